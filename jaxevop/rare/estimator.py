"""Spend a budget on plain campaigns, a pilot and weighted populations, and weigh the evidence."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.algorithms.adapters import adapted
from jaxevop.core import checks
from jaxevop.engine import Engine
from jaxevop.kernel import Path
from jaxevop.problems.problem import Problem
from jaxevop.rare import result
from jaxevop.rare.guide import PLAIN
from jaxevop.rare.population import Sampler, Score
from jaxevop.rare.result import ENOUGH, RareEstimate
from jaxevop.statistics import estimate
from jaxevop.studies.description import describe, versions

FEWEST_CAMPAIGNS = 1000

_FIRST_LOOK = 0.1  # of the budget, on plain campaigns
_COMMON = 400  # violations among them, from which plain campaigns are precise enough
_LESSONS = 14  # pilot populations with a violation: this many, or this share of the budget
_PILOT = 0.15
_LONGEST_PILOT = 0.45
_HEALTHY = 0.3  # of the weighted populations, the effective number below which tails are too heavy
_SURPRISE = 100  # an unbiased estimate is this many times the truth once in so many runs at most
_STRICT = 0.9999  # the confidence with which plain campaigns must contradict weighted ones


class _Runs(NamedTuple):
    """The populations of each kind, all of ``size`` campaigns."""

    size: int
    plain: list[Score]
    pilot: list[Score]
    weighted: list[Score]

    @property
    def spent(self) -> int:
        return len(self.plain) + len(self.pilot) + len(self.weighted)

    @property
    def plain_violations(self) -> int:
        return sum(score.hits for score in self.plain)

    def counted(self, confidence: float) -> estimate.Estimate:
        """The exact interval from the plain campaigns alone."""
        failed = round(self.size * sum(score.failed for score in self.plain))
        trials = self.size * len(self.plain)
        return estimate.violation_probability(self.plain_violations, failed, trials, confidence)


def rare_violation_probability(
    problem: Problem,
    algorithm: Algorithm,
    cycles: int = checks.USUAL_CYCLES,
    seed: int = 0,
    *,
    experiments: int | None = None,
    recommendations: bool = False,
    campaigns: int = 1_000_000,
    confidence: float = 0.95,
    progress: bool | None = None,
    path: Path = "auto",
    cross_check: bool | None = None,
) -> RareEstimate:
    """The probability that a campaign violates a constraint, even far below ``1 / campaigns``.

    Campaigns are split where they do something improbable, their noise is tilted towards wrong
    decisions, and weights undo both. If violations are common, they are simply counted. If no
    route to one is found, or a few weights carry the result, ``reliable`` is False, the value is
    NaN, and ``message`` says what to do.

    The work is cut into at least 48 *populations*, each of up to 8,192 campaigns that run together.

    1. A tenth goes to plain campaigns. If 400 of them violate, or one in ten, the rest goes there
       too, and the interval is the exact binomial one.
    2. Another 15% to 45% goes to a pilot, which learns how violations come about. If it finds none,
       or does no better than plain campaigns, the rest goes to those.
    3. Each remaining population gives an independent, unbiased estimate, and the value is their
       mean. The interval is Gaffke's bound, which allows for one more estimate that is larger than
       any seen.

    *Splitting* groups campaigns by where their reference is, by how near their next probes are to a
    limit, and by how lucky their recent noise has been. Four fifths of the copies go to rare
    groups, and to those that earlier violations passed through. So a sudden cliff is found by its
    place, although the constraint gives no warning of it.

    *Importance sampling* changes the noise of two copies in five. At first it enlarges that of a
    few measurements, chosen at random. When such a draw leads towards a violation, later draws are
    centred on it. The cross-entropy method then moves that centre to the likeliest noise with the
    same effect, and up to 16 centres are kept. Weights are in float64, so the precision of the
    simulation doesn't limit the probability.

    Only the measurements' Gaussian noise is tilted. Any other draw, such as a plant for each
    campaign or an algorithm's own, is made as usual. The upper end then includes the chance of
    draws too rare to have come up, about 1.5e-5 at the default budget, and the message says so. On
    an uncertain problem the value is the mean over its plants, and a list of them is taken as the
    whole population. A campaign that meets a NaN counts as a violation in the upper end only.

    Args:
        problem: The plant and its noise.
        algorithm: What chooses the experiments.
        cycles: The length of a campaign.
        seed: The same seed and budget give the same result. The noise isn't that of a study with
            this seed.
        experiments: A budget for each campaign in place of ``cycles``, as in ``study``.
        recommendations: Whether a recommendation beyond a limit counts too. The result is then a
            study's ``risk``. Otherwise its message says so if it has met any.
        campaigns: The most work to do, pilot included, in campaigns of full length. At least 1,000;
            give 100,000 or more.
        confidence: The level of the interval.
        progress: Whether to show a progress bar; by default on a terminal or in a notebook.
        path: As in ``study``.
        cross_check: As in ``study``.

    Returns:
        An ``Estimate`` with its diagnostics. It prints as a table.
    """
    began = time.perf_counter()
    pairs = [(problem, algorithm)]
    engine = Engine(
        "rare_violation_probability",
        pairs,
        cycles,
        seed,
        None,
        None,
        path,
        cross_check,
        experiments,
    )
    if recommendations not in (True, False):
        raise ValueError(f"recommendations must be True or False, not {recommendations!r}")
    campaigns = checks.integer("campaigns", campaigns, FEWEST_CAMPAIGNS, checks.MAX_CAMPAIGNS)
    confidence = checks.probability("confidence", confidence)

    with engine.showing(campaigns, progress):
        engine.verify(campaigns=campaigns)
    sampler = Sampler(engine, problem, algorithm, campaigns, recommendations)
    budget = campaigns // sampler.size
    with engine.showing(budget * sampler.size, progress) as bar:
        runs = _spend(sampler, budget, bar.update)
    if runs.weighted:
        verdict = _weigh(runs, _untilted_chance(problem, algorithm, runs), confidence)
    else:
        verdict = _count(runs, confidence)
    scores = runs.weighted or runs.plain
    failed = float(np.mean([score.failed for score in scores]))
    notes = [verdict.message, *(f"Warning: {text}." for text in engine.warnings())]
    if failed:
        notes.append(
            f"With probability about {failed:.2g} a campaign meets a value that isn't finite; the "
            "interval's upper end counts that as a violation."
        )
    if sampler.left_out:
        notes.append(
            "Some campaigns recommended a point beyond a limit before any violating experiment. "
            "This probability leaves that out; give recommendations=True (--recommendations)."
        )
    reliable = not math.isnan(verdict.value)
    by_cycle = np.sum([score.violated for score in scores], axis=0)
    by_cycle = np.append(by_cycle[: engine.cycles - 1], by_cycle[engine.cycles - 1 :].sum())
    by_cycle = by_cycle / by_cycle.sum() * verdict.value if reliable else by_cycle[:0]
    return RareEstimate(
        value=verdict.value,
        low=verdict.low,
        high=verdict.high,
        confidence=confidence,
        reliable=reliable,
        message=" ".join(filter(None, notes)),
        method="splitting" if runs.weighted else "plain",
        campaigns=runs.spent * runs.size,
        plain_campaigns=len(runs.plain) * runs.size,
        plain_violations=runs.plain_violations,
        populations=len(runs.weighted),
        effective_populations=result.effective_count(_totals(runs.weighted)),
        relative_error=verdict.relative_error,
        first_violation_by_cycle=tuple(by_cycle.tolist()),
        seconds=time.perf_counter() - began,
        settings=describe(problem, algorithm, engine.cycles, engine.seed, engine.experiments),
        versions=versions(),
        path="kernel" if sampler.reason is None else "plain",
        path_reason=sampler.reason,
        recommendations=bool(recommendations),
    )


def _spend(sampler: Sampler, budget: int, report: Callable[[int], Any]) -> _Runs:
    """Run ``budget`` populations: plain ones, a pilot if need be, then the better kind."""
    runs = _Runs(sampler.size, [], [], [])

    def run(kind: str) -> None:
        getattr(runs, kind).append(getattr(sampler, kind)())
        report(sampler.size)

    while runs.spent < _FIRST_LOOK * budget:
        run("plain")
    if runs.plain_violations < min(_COMMON, runs.spent * runs.size / 10):
        lessons = max(_LESSONS, _PILOT * budget)
        while lessons > 0 and len(runs.pilot) < _LONGEST_PILOT * budget:
            run("pilot")
            lessons -= runs.pilot[-1].hits > 0
    kind = "weighted" if _beats_plain(_late(runs.pilot), runs.size) else "plain"
    while runs.spent < budget:
        run(kind)
    return runs


def _beats_plain(late: np.ndarray, size: int) -> bool:
    """Whether the pilot found a route, and ended with less variance than plain campaigns have."""
    return bool(late.any() and late.var() * size < late.mean() / 2)


def _totals(scores: list[Score]) -> np.ndarray:
    return np.array([score.violated.sum() for score in scores])


def _late(pilot: list[Score]) -> np.ndarray:
    """The estimates of the pilot's second half, which had most of its lessons to go by."""
    return _totals(pilot[len(pilot) // 2 :])


class _Verdict(NamedTuple):
    value: float
    low: float
    high: float
    relative_error: float
    message: str


def _count(runs: _Runs, confidence: float) -> _Verdict:
    """The answer from plain campaigns."""
    counted, hits = runs.counted(confidence), runs.plain_violations
    if hits >= ENOUGH:
        error = math.sqrt((1 - counted.value) / hits)
        return _Verdict(counted.value, counted.low, counted.high, error, "")
    if hits or _totals(runs.pilot).any():
        message = (
            f"Violations are possible, but weights did no better than plain campaigns, of which "
            f"only {hits} violated. Give more campaigns."
        )
    else:
        message = (
            "No route to a violation was found, even with greatly inflated noise. The probability "
            "may be 0, but only the plain campaigns' bound is shown. More campaigns lower it."
        )
    return _Verdict(math.nan, counted.low, counted.high, math.nan, message)


def _weigh(runs: _Runs, untilted: str, confidence: float) -> _Verdict:
    """The answer from weighted populations, unless something speaks against it."""
    totals = _totals(runs.weighted)
    failed = np.array([score.failed for score in runs.weighted])
    low = result.mean_of_populations(totals, confidence).low
    high = result.mean_of_populations(totals + failed, confidence, _late(runs.pilot).max()).high
    effective, strict = result.effective_count(totals), runs.counted(_STRICT)
    doubt = ""
    if effective < max(ENOUGH, _HEALTHY * len(totals)):
        doubt = f"The weights degenerated: {effective:.1f} of {len(totals)} populations count."
    elif _totals(runs.pilot).mean() > _SURPRISE * high:
        doubt = "The pilot found a likelier route, which the weighted populations then missed."
    elif strict.low > high or strict.high < low:
        doubt = "The plain campaigns contradict the weighted ones."
    if doubt:
        counted = runs.counted(confidence)
        least = result.least_mean(totals, confidence)
        advice = " The upper end is that of the plain campaigns alone. Give more campaigns."
        low = least if least < counted.high else counted.low
        return _Verdict(math.nan, low, counted.high, math.nan, doubt + advice)

    message = ""
    if untilted:
        ordinary = round(runs.size * (len(runs.plain) + PLAIN * len(totals)))
        unseen = estimate.binomial(0, ordinary, confidence).high
        high += unseen
        message = (
            f"The chance in {untilted} can't be tilted, so the interval's upper end includes "
            f"{unseen:.2g} for draws too rare to have come up."
        )
    value = float(np.clip(totals.mean() / max(1 - failed.mean(), totals.mean()), low, high))
    return _Verdict(value, min(low, 1), min(high, 1), result.relative_error(totals), message)


def _untilted_chance(problem: Problem, algorithm: Algorithm, runs: _Runs) -> str:
    """What draws random numbers other than the standard normals, in words; empty if nothing."""
    task, noise, uncertainty = problem.task, problem.noise_model, problem.uncertainty
    normals, made = jnp.zeros((1, len(task.noise))), jnp.ones(1, bool)
    blind = adapted(algorithm, task.contexts)
    sources = {
        # Each plant of a short list comes up many times.
        "the plant's draw": uncertainty is not None
        and (bool(uncertainty.samplers) or (uncertainty.plants or 0) > runs.size),
        "the contexts' course": _uses_key(lambda key: _courses(problem, key)),
        "the noise model's own draws": _uses_key(
            lambda key: noise.errors(noise.init(len(task.noise), key), normals, made, key)
        ),
        "the algorithm's own draws": _uses_key(lambda key: blind.init(task, task.noise, key)),
    }
    return " and ".join(name for name, present in sources.items() if present)


def _courses(problem: Problem, key: jax.Array) -> list[Any]:
    return [course(key, jnp.int32(1)) for course in (problem.contexts or {}).values()]


def _uses_key(function: Callable[[jax.Array], Any]) -> bool:
    program = jax.make_jaxpr(function)(jax.random.key(0)).jaxpr
    used = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
    return any(x is program.invars[0] for x in used)
