"""Test candidate settings on fresh campaigns, from the cheapest up, until one holds.

A candidate is confirmed if, at each of many radii around its own, the exact binomial upper bound
lies under the limit. The error rate is split evenly between the candidates and the two sample
sizes at which a radius may pass. It needn't be split between radii: settings that break the limit
at some radius pass only if that radius's own test errs. Giving up early can't confirm anything.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.engine import Engine
from jaxevop.kernel import Path
from jaxevop.statistics.accumulators import Sample
from jaxevop.statistics.estimate import Estimate
from jaxevop.statistics.tally import Tally
from jaxevop.tuning.trials import RADIUS_ERROR, Counts, Trials, off_by

_MORE = 4  # the second sample size over the first
_GROUP = 6  # radii run between two chances to give up


class Check(NamedTuple):
    """The fresh campaigns of a confirmed candidate.

    Attributes:
        algorithm: The candidate.
        errors: How far off the radius was, as fractions, 0 first.
        counts: An entry for each of those.
        level: The confidence at which each interval is computed.
        costs: The final costs at the candidate's own radius.
    """

    algorithm: Algorithm
    errors: np.ndarray
    counts: Counts
    level: float
    costs: Sample


def confirm(
    trials: Trials, candidates: Sequence[Algorithm], limit: float, confidence: float
) -> Check | None:
    """The check of the cheapest candidate that holds, if any does."""
    level = 1 - (1 - confidence) / (2 * len(candidates))
    checks = (_check(trials, each, limit, level) for each in _rank(trials, candidates, limit))
    return next(filter(None, checks), None)


class Longer(NamedTuple):
    """The violation probability and the risk of confirmed settings over more cycles."""

    cycles: int
    probability: Estimate
    risk: Estimate


def carry_on(
    trials: Trials, check: Check, cycles: int, seed: int, confidence: float, path: Path
) -> Longer:
    """Run a confirmed candidate for more cycles, on as many fresh campaigns as its radius had."""
    engine = Engine("tune", [(trials.problem, check.algorithm)], cycles, seed, path=path)
    engine.run_at_most(trials.batch)
    others = Trials(engine, trials.problem, trials.batch, skipped=trials.spent)
    counts = others.run([check.algorithm], int(check.counts.campaigns[0]))
    trials.spent += others.spent
    return Longer(
        cycles, counts.violation_probability(0, confidence), counts.risk_interval(0, confidence)
    )


def radius_errors(algorithm: Algorithm) -> np.ndarray:
    """Where to test: densely if the risk can jump."""
    count = (
        0 if algorithm.nominal_radius() is None else 20 if algorithm.risk_jumps_with_radius else 2
    )
    steps = np.arange(count, 0, -1) / max(count, 1)
    return RADIUS_ERROR * np.append(0, np.stack([steps, -steps], axis=1))


def _rank(trials: Trials, candidates: Sequence[Algorithm], limit: float) -> list[Algorithm]:
    """The candidates by their mean cost over five radii, less those that are plainly unsafe."""
    errors = np.linspace(-RADIUS_ERROR, RADIUS_ERROR, 5)
    counts = trials.run([off_by(a, error) for a in candidates for error in errors], trials.batch)
    cost = counts.mean_cost.reshape(len(candidates), -1).mean(axis=1)
    hopeless = _hopeless(counts, limit).reshape(len(candidates), -1)
    return [candidates[i] for i in np.argsort(cost, kind="stable") if not hopeless[i].any()]


def _hopeless(counts: Counts, limit: float) -> np.ndarray:
    """Where the risk is almost surely above a third of the limit, and so would hardly ever pass."""
    from scipy import special

    chance = special.bdtr(counts.unsafe - 1, counts.campaigns, limit / 3)
    return (counts.unsafe > 0) & (chance > 0.999)


def _check(trials: Trials, algorithm: Algorithm, limit: float, level: float) -> Check | None:
    errors = radius_errors(algorithm)
    algorithms = [off_by(algorithm, error) for error in errors]
    # The first sample size is the least that can pass. Each covers a list of plants evenly.
    unit = trials.problem.n_plants or trials.batch
    enough = math.log((1 - level) / 2) / math.log1p(-limit)
    first = unit * (int(enough // unit) + 1)
    tallies = [Tally()] * len(errors)

    def extend(radii: np.ndarray, campaigns: int) -> Counts:
        more = trials.tallies([algorithms[i] for i in radii], campaigns, 0 in radii)
        for i, tally in zip(radii, more, strict=True):
            tallies[i] = tallies[i] + tally
        return Counts.of(tallies)

    def passes(i: int) -> bool:
        return counts.risk_interval(i, level).high < limit

    groups = -(-len(errors) // _GROUP)
    for group in range(groups):
        counts = extend(np.arange(group, len(errors), groups), first)
        if _hopeless(Counts.of([x for x in tallies if x]), limit).any():
            return None
    # The radius itself always gets the larger sample, for the sake of its interval.
    open_radii = [i for i in np.argsort(-counts.unsafe, kind="stable") if i == 0 or not passes(i)]
    for radii in np.array_split(open_radii, -(-len(open_radii) // (_GROUP // 2))):
        counts = extend(radii, (_MORE - 1) * first)
        if not all(map(passes, radii)):
            return None
    return Check(algorithm, errors, counts, level, tallies[0]["costs"])
