"""The derivative of a statistic that is smoothed over a window of one setting.

A central difference of half-width h is exactly the derivative of the statistic's mean over ±h.
Half-widths ``w·U^(1/3)``, with U uniform, add those boxes up to the parabolic kernel
``3 (1 - (t/w)²) / 4w``. U takes the midpoints of equal strata, so the kernel is that parabola in
steps. Both sides of a difference run on the same noise.
"""

from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings
from jaxevop.studies.batches import Sums, add_up
from jaxevop.studies.engine import Engine, Hardware
from jaxevop.studies.gradients.moments import Slope, delta, products, statistics
from jaxevop.studies.tally import completed

STRATA = 16
HALF_WIDTHS = ((np.arange(STRATA) + 0.5) / STRATA) ** (1 / 3)


def smoothed_slope(
    problem: Problem,
    algorithm: Algorithm,
    name: str,
    width: float,
    *,
    campaigns: int,
    cycles: int,
    seed: int,
    bar: Any,
) -> Slope:
    """The derivatives in one setting, from this many pairs of campaigns."""
    hardware, each = Hardware(problem, None, None), -(-campaigns // STRATA)
    centre, steps = float(settings.read(problem, algorithm, name)), width * HALF_WIDTHS

    def prepare(stratum: int) -> Sums:
        ends = (centre + steps[stratum], centre - steps[stratum])
        pairs = (settings.assign(problem, algorithm, {name: end}) for end in ends)
        engines = [Engine(*pair, cycles, seed, hardware) for pair in pairs]

        def sums(first: int, count: int) -> dict[str, Any]:
            sides = (engine.simulate(stratum * each + first, count)[0] for engine in engines)
            above, below = (statistics(s.violations, s.cost, completed(s)) for s in sides)
            return {
                "products": products(np.ones(count), *above, *below),
                "events": np.count_nonzero(above[0][0] != below[0][0]),
            }

        return sums

    totals = add_up(prepare, STRATA, each, hardware, bar)
    differences, variances = delta(totals["products"], _difference)
    weights = 1 / (2 * steps * STRATA)
    return Slope(weights @ differences, weights**2 @ variances, int(totals["events"].sum()))


def _difference(above: Any, share_above: Any, below: Any, share_below: Any) -> Any:
    """The difference of two means, each over the share of the campaigns that count."""
    high, low = above / share_above, below / share_below
    return high - low, (1 / share_above, -high / share_above, -1 / share_below, low / share_below)
