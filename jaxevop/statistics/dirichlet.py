"""Quantiles of a mean whose weights are uniform on the simplex, as Gaffke's bound needs them."""

import math

import numpy as np

_LEVELS = 256
_BLOCK = 256
_NEGLIGIBLE = 1e-13


def quantile(values: np.ndarray, level: float) -> float:
    """The quantile of ``Σ D_i · values_i``, where D is Dirichlet(1, ..., 1)."""
    from scipy import optimize, special

    distinct, counts = np.unique(values, return_counts=True)
    least, span = distinct[0], distinct[-1] - distinct[0]
    if len(distinct) == 1:
        return float(least)
    if len(distinct) == 2:
        return float(least + span * special.betaincinv(counts[1], counts[0], level))
    places, weights = _coarsened((distinct - least) / span, counts)
    # Cantelli's inequality brackets the quantile.
    mean = np.average(places, weights=weights)
    deviation = math.sqrt(np.average((places - mean) ** 2, weights=weights) / (len(values) + 1))
    low = max(mean - deviation * math.sqrt(2 / level), 0)
    high = min(mean + deviation * math.sqrt(2 / (1 - level)), 1)

    def excess(t: float) -> float:
        return (t if t in (0, 1) else _below_zero(places - t, weights)) - level

    return float(least + span * optimize.brentq(excess, low, high, xtol=1e-7 * deviation))


def quantile_by_moments(
    count: int, deviation: float, skewness: float, extra: float, level: float
) -> float:
    """The same for a sample of mean 0 and one ``extra`` value, in a time that doesn't grow with it.

    It is the quantile of the shifted gamma distribution (Pearson's type III) that has the weighted
    mean's first three moments. For a count of rare events, that is the exact Poisson bound.
    """
    from scipy import special

    unit, n = max(deviation, abs(extra)), count + 1
    if unit in (0, math.inf):
        return extra
    deviation, extra = deviation / unit, extra / unit
    mean, square = extra / n, ((count - 1) * deviation**2 + extra**2) / n
    cube = (count * skewness * deviation**3 + extra**3) / n
    spread = math.sqrt((square - mean**2) / (n + 1))
    lean = 2 * (cube - 3 * mean * square + 2 * mean**3) / ((n + 1) * (n + 2) * spread**3)
    if abs(lean) < 1e-4:  # the gamma distribution is then the normal one, to four digits
        return unit * (mean + spread * float(special.ndtri(level)))
    shape = 4 / lean**2
    gamma = float(special.gammaincinv(shape, level if lean > 0 else 1 - level))
    return unit * (mean + spread * lean / 2 * (gamma - shape))


def _coarsened(places: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of many values, each is shared between two levels: the mean stays and the spread grows."""
    if len(places) <= _LEVELS:
        return places, counts
    levels = np.union1d(np.linspace(0, 1, _LEVELS // 2), places[:: 2 * len(places) // _LEVELS])
    below = np.minimum(np.searchsorted(levels, places, "right"), len(levels) - 1) - 1
    up = counts * (places - levels[below]) / np.diff(levels)[below]
    size = len(levels)
    return levels, np.bincount(below, counts - up, size) + np.bincount(below + 1, up, size)


def _below_zero(factors: np.ndarray, shapes: np.ndarray) -> float:
    """The chance that ``Σ factors · Gamma(shapes)`` is negative, by Imhof's integral.

    With ``u = sinh(v)`` the integrand is smooth and dies fast, so the midpoint rule is exact to
    about 1e-12. Its phase turns by at most 8√n for each unit of v, which sets the step.
    """
    factors = factors / math.sqrt(shapes @ factors**2)
    step, total, size, first = min(0.1, 0.4 / math.sqrt(shapes.sum())), 0.0, np.ones(1), 0
    while size[-1] > _NEGLIGIBLE:
        v = (first + np.arange(_BLOCK) + 0.5) * step
        turns = np.sinh(v)[:, None] * factors
        size = np.exp(-np.log1p(turns**2) @ shapes / 2)
        total += step * np.sum(np.sin(np.arctan(turns) @ shapes) * size / np.tanh(v))
        first += _BLOCK
    return 0.5 - total / math.pi
