"""The derivative of a statistic that is smoothed over a window of one setting.

The pairs are those of ``statistics.smoothing``. Their distances come from the midpoints of equal
strata, so the kernel is that parabola in steps. Both sides of a pair run on the same noise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.engine import Engine
from jaxevop.gradients.errors import standard_error
from jaxevop.gradients.moments import Slope, delta, products, statistics, typical_step
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings
from jaxevop.simulation.summary import summarise
from jaxevop.statistics import smoothing
from jaxevop.statistics.tally import Tally, stacked

STRATA = 16
_OFFSETS, _WEIGHTS = smoothing.pairs(1, (np.arange(STRATA) + 0.5) / STRATA, 1)


def smoothed_slope(
    engine: Engine, problem: Problem, algorithm: Algorithm, name: str, width: float, campaigns: int
) -> Slope:
    """The derivatives in one setting, from this many pairs of campaigns."""
    each, cost = -(-campaigns // STRATA), engine.rounding().cost
    centre, steps = float(settings.read(problem, algorithm, name)), width * _OFFSETS

    def prepare(stratum: int) -> Callable[[int, int], Tally]:
        ends = (centre + steps[stratum], centre - steps[stratum])
        pairs = (settings.assign(problem, algorithm, {name: end}) for end in ends)
        runners = [engine.runner(summarise, pair) for pair in pairs]

        def tally(first: int, count: int) -> Tally:
            sides = [runner.run(stratum * each + first, count)[0] for runner in runners]
            failed = np.count_nonzero(~(sides[0].completed & sides[1].completed))
            above, below = (statistics(s.violations, s.cost, s.completed, cost) for s in sides)
            events = np.count_nonzero(above[0][0] != below[0][0])
            terms = products(np.ones(count), *above, *below)
            squares = np.where(above[1] & below[1], above[0] - below[0], 0) ** 2
            powers = np.stack([squares.sum(axis=1), (squares**2).sum(axis=1)])
            sums = {"products": terms, "powers": powers, "events": events, "failed": failed}
            return Tally.of_totals(sums)

        return tally

    totals = stacked(engine.add_up(prepare, [Tally()] * STRATA, each))
    differences, variances = delta(totals["products"], _difference)
    weights = _WEIGHTS[:, None] / (width * STRATA)
    parts, variances = weights * differences, weights**2 * variances
    squares, fourths = (
        np.sum((weights / each) ** (2 * k) * totals["powers"][:, k - 1], axis=0) for k in (1, 2)
    )
    variance = variances.sum(axis=0) + _between_strata(parts, variances)
    errors = standard_error(variance, typical_step(squares, fourths, STRATA * each))
    events, failed = (int(totals[name].sum()) for name in ("events", "failed"))
    return Slope(parts.sum(axis=0), errors, events, failed)


def _between_strata(parts: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The variance that comes of not knowing where, between two distances, the statistic jumps.

    A jump shows as a difference between neighbouring strata, well above its noise. It lies
    anywhere between them, and a uniform place has a variance of 1/12.
    """
    jumps = np.diff(parts, axis=0) ** 2
    jumps = np.where(jumps > 3**2 * (variances[1:] + variances[:-1]), jumps, 0)
    jumps[0] *= 3**2  # the innermost stratum is about three times as wide as the step to the next
    return jumps.sum(axis=0) / 12


def _difference(above: Any, share_above: Any, below: Any, share_below: Any) -> Any:
    """The difference of two means, each over the share of the campaigns that count."""
    high, low = above / share_above, below / share_below
    return high - low, (1 / share_above, -high / share_above, -1 / share_below, low / share_below)
