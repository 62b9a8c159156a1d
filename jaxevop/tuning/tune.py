"""Tune an algorithm's settings to a limit on the violation probability."""

import time
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.engine import Engine
from jaxevop.kernel import Path
from jaxevop.problems.plant import traits
from jaxevop.problems.problem import Problem
from jaxevop.simulation.lattice import fixed_spacing
from jaxevop.tuning import search
from jaxevop.tuning.confirm import carry_on, confirm
from jaxevop.tuning.result import TuningResult
from jaxevop.tuning.space import Space
from jaxevop.tuning.trials import Trials

SMALLEST_LIMIT = 1e-6
FEWEST_CAMPAIGNS = 10_000

_STEPS = 45  # the search has about this many, while batches are neither tiny nor huge
_BATCHES = (64, 2**14)
_RESERVES = 10


def tune(
    problem: Problem,
    algorithm: Algorithm,
    cycles: int = 40,
    max_violation_probability: float = 1e-3,
    seed: int = 0,
    *,
    settings: str | Sequence[str] | None = None,
    optimizer: Any = None,
    campaigns: int | None = None,
    confidence: float = 0.95,
    progress: bool | None = None,
    safe_cycles: int | None = None,
    path: Path = "auto",
) -> TuningResult:
    """Minimise the mean final cost, subject to a limit on the risk.

    The search scans the settings coarsely and then follows smoothed gradients of the hard
    statistics. Its answer is confirmed on fresh campaigns, also with the radius up to 2% off.
    It holds for that many cycles alone, so the result also gives the risk over three times as
    many. The risk counts every campaign that violates, recommends a point beyond a limit, or fails.
    Ctrl-C raises ``KeyboardInterrupt``.

    1. **Scan.** A fifth of the campaigns cover 1/5 to 3 times the radius, and 0 to 2.5 times each
       margin.
    2. **Descend** from the best point, on the cost plus a penalty for the risk. The gradients are
       smoothed over a window that narrows, with settings from about 20% to about 3% off, so a
       narrow range of unsafe radii doesn't show in them.
    3. **Confirm.** The candidates are the end point, ever safer points beyond it, the scan's best,
       and the given settings. From the cheapest up, each runs fresh campaigns at 41 radii within
       ±2%, or at 5 for algorithms other than ``Evop``. The first whose exact binomial upper bound
       is under the limit at every radius wins. The bound allows for the number of candidates tried.

    Args:
        problem: The plant and its noise. For an uncertain one, the limit is on the whole family.
        algorithm: Gives the settings that aren't tuned, and the scale of those that are.
        cycles: The length of a campaign.
        max_violation_probability: The limit on the risk, at least 1e-6. The time to confirm it
            grows as its inverse.
        seed: Decides all noise. It is independent of any study's, whatever that one's seed.
        settings: The names of the settings to tune, such as ``"schedule"`` or ``"schedule[0]"``;
            by default ``radius`` and those that end in ``_margin``.
        optimizer: Any optax optimiser; by default Adam with a falling rate. Its gradients have
            a length near 1, and a step of 0.1 changes a setting by about 10%.
        campaigns: How many the search may simulate; by default 300,000 to 2 million, fewer where
            they are slow. The confirmation comes on top.
        confidence: The level of the intervals, whose upper ends must lie under the limit.
        progress: Whether to show a progress bar; by default on a terminal or in a notebook.
        safe_cycles: The limit must hold over this many cycles, which may be more than ``cycles``.
            The cost is still that after ``cycles``.
        path: As in ``study``.

    Returns:
        The tuned algorithm with its check, or the news that no settings were confirmed.
    """
    began = time.perf_counter()
    cycles = checks.cycles(cycles)
    horizon = cycles if safe_cycles is None else safe_cycles
    horizon = checks.integer("safe_cycles", horizon, cycles, checks.MAX_CYCLES)
    engine = Engine("tune", [(problem, algorithm)], horizon, seed, path=path)
    seed = engine.seed
    confidence = checks.probability("confidence", confidence)
    limit = checks.probability("max_violation_probability", max_violation_probability)
    wanted = f"at least {SMALLEST_LIMIT:g}, the least that plain simulation can confirm"
    checks.require("max_violation_probability", limit, lambda x: x >= SMALLEST_LIMIT, wanted)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            "optimizer must be an optax optimiser, such as optax.adam(0.05), "
            f"not {checks.show(optimizer)}"
        )
    space = Space(problem, algorithm, settings)
    if campaigns is None:
        campaigns = default_campaigns(problem, algorithm, horizon)
    campaigns = checks.integer("campaigns", campaigns, FEWEST_CAMPAIGNS, checks.MAX_CAMPAIGNS)

    batch, rng = batch_size(campaigns), np.random.default_rng(seed)
    scanned = int(search.SCAN_SHARE * campaigns / batch)
    steps = (campaigns // batch - scanned) // (4 * search.PAIRS)
    optimizer = search.default_optimizer(steps) if optimizer is None else optimizer
    engine.run_at_most(batch)
    with engine.showing(campaigns, progress) as bar:
        trials = Trials(engine, problem, batch, cycles, planned=campaigns)
        points = np.vstack([space.start, space.scatter(scanned - 1, rng)])
        ranked = search.scan(trials, space, points, limit)
        rungs, history = search.descend(trials, space, ranked[0], limit, optimizer, steps, rng)
        bar.total = None
        bar.set_description("confirming")
        candidates = [algorithm, *distinct(space, rungs + search.spread_out(ranked, _RESERVES))]
        check = confirm(trials, candidates, limit, confidence)
        farther = min(3 * horizon, checks.MAX_CYCLES)
        longer = None if check is None else carry_on(trials, check, farther, seed, confidence, path)
    seconds = time.perf_counter() - began
    run = {"cycles": cycles, "safe_cycles": horizon, "seed": seed}
    found = (
        run,
        check,
        longer,
        engine.warnings(),
        trials.reason,
        float(jnp.finfo(jnp.result_type(float)).eps),
    )
    return TuningResult(
        limit, confidence, history, trials.spent, seconds, problem, algorithm, space.names, *found
    )


def default_campaigns(problem: Problem, algorithm: Algorithm, cycles: int) -> int:
    """A budget that falls with a campaign's work. It doesn't depend on the hardware."""
    measurements = cycles * 2 * problem.n_inputs * (1 + problem.n_constraints)
    tabulated = fixed_spacing(problem, algorithm) and not traits(problem.plant).in_python
    return int(np.clip((1e9 if tabulated else 2e8) / measurements, 300_000, 2_000_000))


def batch_size(campaigns: int) -> int:
    """The power of two at which a budget gives a good number of steps."""
    ideal = (1 - search.SCAN_SHARE) * campaigns / (_STEPS * 4 * search.PAIRS)
    return int(np.clip(2 ** np.round(np.log2(ideal)), *_BATCHES))


def distinct(space: Space, points: Iterable[np.ndarray]) -> list[Algorithm]:
    """The different valid algorithms at some points."""
    algorithms = {str(space.values(point)): space.algorithm(point) for point in points}
    return [algorithm for algorithm in algorithms.values() if algorithm is not None]
