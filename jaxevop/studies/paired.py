"""The difference between two algorithms in any quantity, taken campaign by campaign."""

import math

import numpy as np

from jaxevop.statistics import estimate
from jaxevop.statistics.accumulators import Total
from jaxevop.statistics.estimate import Estimate
from jaxevop.statistics.tally import Tally
from jaxevop.studies import quantity
from jaxevop.studies.quantity import Column


def tally_pairs(a: Column, b: Column, first: int, plants: int | None) -> Tally:
    """The tally of consecutive campaigns, each run by both."""
    known = quantity.known(*a), quantity.known(*b)
    if a.values.dtype != bool:
        with np.errstate(invalid="ignore"):
            differences = np.subtract(b.values, a.values, dtype=np.float64)
        tally = quantity.tally_values(differences, known[0] & known[1], first, plants)
        return tally + Tally.of_totals({"unmatched": np.count_nonzero(known[0] != known[1])})
    # For each plant: how often only the first holds, both or neither, and only the second. An
    # undecided campaign is counted once for the least difference, and once for the most.
    surely = a.values & known[0], b.values & known[1]
    perhaps = surely[0] | ~known[0], surely[1] | ~known[1]
    places, tally = 3 * ((first + np.arange(len(a.values))) % (plants or 1)) + 1, Tally()
    for end, one, other in (("least", perhaps[0], surely[1]), ("most", surely[0], perhaps[1])):
        counts = np.bincount(places + other - one, minlength=3 * (plants or 1))
        tally[end] = Total(counts.reshape(-1, 3) if plants else counts)
    return tally


def difference(pairs: Tally, a: Estimate, b: Estimate, rounding: float, most: float) -> Estimate:
    """The second's estimate ``b`` less the first's.

    Args:
        pairs: From ``tally_pairs``.
        a: The first's estimate.
        b: The second's.
        rounding: The relative precision in which the values were computed.
        most: The most by which two values can differ, which may be infinite.
    """
    if "least" in pairs:
        low, high = (_of_booleans(pairs[end].value, a.confidence) for end in ("least", "most"))
        return Estimate(b.value - a.value, low.low, high.high, a.confidence)
    size = max(abs(a.value), abs(b.value))
    found = quantity.Quantity(pairs, False, a.confidence, False, rounding).mean((-most, most), size)
    if pairs.count("unmatched") or not math.isfinite(found.high - found.low):
        # The two means are over different campaigns, or all differences are equal. This interval
        # holds however the two are correlated.
        return Estimate(b.value - a.value, b.low - a.high, b.high - a.low, a.confidence)
    return found


def _of_booleans(counts: np.ndarray, confidence: float) -> Estimate:
    """With a row for each plant, each is one draw.

    Otherwise the exact intervals of "only the first" and "only the second" are joined, by the
    method of variance estimates recovery, with the two shares' correlation.
    """
    if counts.ndim == 2:
        counts = counts[counts.any(axis=1)]
        halved = estimate.mean_of_shares(counts @ [0, 0.5, 1] / counts.sum(axis=1), confidence)
        return Estimate(2 * halved.value - 1, 2 * halved.low - 1, 2 * halved.high - 1, confidence)
    only_first, same, only_second = counts.tolist()
    pairs = only_first + same + only_second
    a, b = (estimate.binomial(count, pairs, confidence) for count in (only_first, only_second))
    odds = only_first * only_second / ((pairs - only_first) * (pairs - only_second) or 1)

    def reach(x: float, y: float) -> float:
        return math.sqrt(x * x + y * y + 2 * math.sqrt(odds) * x * y)

    value = b.value - a.value
    low = value - reach(b.value - b.low, a.high - a.value)
    return Estimate(value, low, value + reach(b.high - b.value, a.value - a.low), confidence)
