"""First-order Sobol indices from the draws that a study has made anyway.

The index of X for an outcome Y is ``1 - E[Var(Y | X)] / Var(Y)``. Draws with nearly the same X
differ only by what X leaves unexplained, so half their squared difference estimates ``Var(Y | X)``
(the rank estimator of Gamboa, Gremaud, Klein and Lagnoux). Unlike bins, neighbours resolve a region
of X that holds only a few draws, as that of a small risk does.
"""

import math
from typing import NamedTuple

import numpy as np


class Share(NamedTuple):
    """One index.

    Attributes:
        value: From 0 to 1; NaN if the outcome never varied.
        clear: Whether it is larger than chance would make it.
        events: About how many draws the outcome's variance comes from.
    """

    value: float
    clear: bool
    events: float


def first_order(values: np.ndarray, outcomes: np.ndarray) -> Share:
    """The index of ``values`` for ``outcomes``, from independent draws. NaN draws are left out."""
    kept = ~np.isnan(values) & np.isfinite(outcomes)
    order = np.argsort(values[kept], kind="stable")
    values, outcomes = values[kept][order], outcomes[kept][order].astype(np.float64)
    if len(values) < 2 or not np.ptp(outcomes):
        return Share(math.nan, False, 0.0)
    count, centred = len(values), (outcomes - outcomes.mean()) / outcomes.std(ddof=1)
    events = float(np.sum(centred**2) ** 2 / np.sum(centred**4))

    # Draws that share their value with others need no neighbours.
    level = np.cumsum(np.append(False, values[1:] != values[:-1]))
    sizes = np.bincount(level)[level]
    alone, deviations = (
        np.flatnonzero(sizes == 1),
        centred - np.bincount(level, centred)[level] / sizes,
    )
    tied = np.sum(deviations**2 * sizes / np.maximum(sizes - 1, 1))
    sums = [np.append(0, np.cumsum(x)) for x in (centred, centred**2)]

    def share(reach: int) -> float:
        """With so many neighbours on each side."""
        first, last = np.maximum(alone - reach, 0), np.minimum(alone + reach + 1, count)
        (linear, square), own = (x[last] - x[first] for x in sums), centred[alone]
        differences = square - 2 * own * linear + (last - first) * own**2
        return float(1 - (tied + np.sum(differences / (last - first - 1)) / 2) / count)

    # More neighbours lower the noise, until they blur the effect and the share falls. Lepski's
    # rule stops where it falls by two standard errors; a quarter of that reach has little bias.
    reaches = [2**k for k in range(max(count // 8, 1).bit_length())]
    shares, floor = [], -math.inf
    for reach in reaches:
        if (found := share(reach)) < floor:
            break
        shares.append(found := float(np.clip(found, -1, 1)))
        variance = (1 - found) ** 2 / count + max(found, 0) * (1 - found) / events
        floor = max(floor, found - 2 * math.sqrt(variance / reach))
    chosen = max(len(shares) - 3, 0)
    neighbours = max(reaches[chosen], np.mean(sizes - 1) / 2)
    # Chance gives three standard errors, or two pairs of events that happen to be neighbours.
    chance = 3.1 / math.sqrt(count * neighbours) + 2 / (events * neighbours)
    value = round(max(shares[chosen], 0.0), 12)
    return Share(value, bool(value > chance), events)
