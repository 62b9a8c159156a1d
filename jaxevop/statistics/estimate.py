"""A simulated quantity with its confidence interval, and the intervals that studies use."""

import dataclasses
import math

import numpy as np

from jaxevop.statistics import dirichlet

UNBOUNDED = (-math.inf, math.inf)

# Cochran's rule trusts Student's interval from 25 values for each unit of the squared skewness. A
# sample that has missed a tail understates its skewness, so four times as many are asked for.
_COCHRAN = 100
# Beyond the largest value of a skewed sample, the next lies farther out. This reach for each unit
# of skewness, up to the most, gives the level on lognormal samples; the manual has the coverages.
_REACH, _MOST_REACH = 0.5, 2.0


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A value and a two-sided interval around it.

    Attributes:
        value: The estimate; NaN if there is none.
        low: The interval's lower end. An end that the sample can't tell is infinite.
        high: Its upper end.
        confidence: The share of samples in which such an interval holds the truth.

    >>> print(Estimate(0.30645, 0.30443, 0.30848))
    0.3065  (95%: 0.3044 to 0.3085)
    """

    value: float
    low: float
    high: float
    confidence: float = 0.95

    def to_dict(self) -> dict[str, float | None]:
        """The estimate as plain data for JSON.

        Returns:
            ``value``, ``low`` and ``high``, with None for what isn't finite.

        >>> Estimate(0.5, 0.25, float("inf")).to_dict()
        {'value': 0.5, 'low': 0.25, 'high': None}
        """
        ends = {"value": self.value, "low": self.low, "high": self.high}
        return {name: x if math.isfinite(x) else None for name, x in ends.items()}

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        width = self.high - self.low
        digits = 6
        if 0 < width < math.inf:
            size = max(abs(self.low), abs(self.high))
            digits = min(
                max(3, math.floor(math.log10(size)) - math.floor(math.log10(width)) + 2), 17
            )
        value, low, high = (f"{x:.{digits}g}" for x in (self.value, self.low, self.high))
        ends = "unknown" if (self.low, self.high) == UNBOUNDED else f"{low} to {high}"
        return f"{value}  ({100 * self.confidence:g}%: {ends})"

    def _repr_html_(self) -> str:
        return f"<span>{self}</span>"


def binomial(hits: int, trials: int, confidence: float) -> Estimate:
    """The exact (Clopper-Pearson) interval for a probability, from a fixed number of trials."""
    tail = (1 - confidence) / 2
    low = _beta_quantile(hits, trials - hits + 1, tail)
    high = _beta_quantile(hits + 1, trials - hits, 1 - tail)
    return Estimate(hits / trials if trials else math.nan, low, high, confidence)


def anytime_binomial(hits: int, trials: int, confidence: float) -> Estimate:
    """An interval for a probability that holds at all numbers of trials at once.

    It is Robbins's confidence sequence: the p under which the data are at least ``1 - confidence``
    times as likely as under Jeffreys's mixture of all p. Any stopping rule keeps its coverage.
    """
    from scipy import optimize, special

    if trials == 0:
        return Estimate(math.nan, 0.0, 1.0, confidence)
    misses = trials - hits
    level = special.betaln(hits + 0.5, misses + 0.5) + math.log((1 - confidence) / math.pi)

    def excess(logit: float) -> float:
        return hits * special.log_expit(logit) + misses * special.log_expit(-logit) - level

    middle = math.log((hits + 0.5) / (misses + 0.5))
    low = special.expit(optimize.brentq(excess, -700, middle)) if hits else 0.0
    high = special.expit(optimize.brentq(excess, middle, 700)) if misses else 1.0
    return Estimate(hits / trials, float(low), float(high), confidence)


def violation_probability(
    violating: int, undecided: int, campaigns: int, confidence: float, anytime: bool = False
) -> Estimate:
    """The share of violating campaigns among those whose outcome is known.

    A campaign that failed before it violated is undecided. The interval's lower end counts it as
    safe and its upper end as violating, so a failure never makes a plant look safer.
    """
    interval = anytime_binomial if anytime else binomial
    value = violating / (campaigns - undecided) if campaigns > undecided else np.nan
    low = interval(violating, campaigns, confidence).low
    return Estimate(
        value, low, interval(violating + undecided, campaigns, confidence).high, confidence
    )


def mean_of_shares(shares: np.ndarray, confidence: float) -> Estimate:
    """An interval for the mean of independent numbers in [0, 1], such as plants' probabilities.

    It is Gaffke's bound: each end is a quantile of the mean under random (Dirichlet) weights, with
    one more share of 0 or of 1. For shares that are all 0 or 1 it is the exact binomial interval.
    """

    def end(extreme: float, level: float) -> float:
        return dirichlet.quantile(np.append(shares, extreme), level)

    tail = (1 - confidence) / 2
    value = float(shares.mean()) if len(shares) else math.nan
    return Estimate(value, end(0.0, tail), end(1.0, 1 - tail), confidence)


def share_of_groups(
    hits: np.ndarray, undecided: np.ndarray, trials: np.ndarray, confidence: float
) -> Estimate:
    """The mean share of hits, with each group of trials as one draw, as a plant's campaigns are.

    The interval allows for either outcome of each undecided trial.
    """
    ran, decided = trials > 0, trials - undecided
    low = mean_of_shares(hits[ran] / trials[ran], confidence).low
    high = mean_of_shares((hits + undecided)[ran] / trials[ran], confidence).high
    shares = hits[decided > 0] / decided[decided > 0]
    return Estimate(float(shares.mean()) if len(shares) else math.nan, low, high, confidence)


def student(mean: float, variance: float, count: int, confidence: float) -> Estimate:
    """Student's interval for a mean, from the unbiased variance of ``count`` values.

    A sample with no spread says nothing of the values that it has missed, so it has no interval.
    """
    from scipy import special

    if count < 2 or not variance > 0:
        return Estimate(mean, *UNBOUNDED, confidence)
    half = float(special.stdtrit(count - 1, (1 + confidence) / 2)) * math.sqrt(variance / count)
    return Estimate(mean, mean - half, mean + half, confidence)


def mean_of(
    values: np.ndarray,
    confidence: float,
    bounds: tuple[float, float] = UNBOUNDED,
    resolution: float = 0.0,
) -> Estimate:
    """The interval of ``mean_of_histogram`` for independent values. NaN values are left out."""
    values = values[~np.isnan(values)]
    mean = float(values.mean()) if len(values) else math.nan
    variance = values.var(ddof=1) if len(values) and values.min() < values.max() else 0.0
    counts = np.ones(len(values))
    return mean_of_histogram(mean, variance, values, counts, confidence, bounds, resolution)


def mean_of_histogram(
    mean: float,
    variance: float,
    values: np.ndarray,
    counts: np.ndarray,
    confidence: float,
    bounds: tuple[float, float] = UNBOUNDED,
    resolution: float = 0.0,
) -> Estimate:
    """An interval for a mean: Student's, widened where the sample is small or skewed.

    Each end then goes as far as Gaffke's bound, which allows for one more value at the end of the
    range. That is taken to lie at or beyond the sample's own end; at the bound, if all values are
    equal.

    Args:
        mean: The sample's mean.
        variance: Its unbiased variance.
        values: The middles of its histogram's bins.
        counts: How many values each bin holds.
        confidence: The interval's level.
        bounds: The least and the most that a value can be.
        resolution: How coarsely the values were rounded.
    """
    count, deviation = int(counts.sum()), math.sqrt(variance)
    usual = student(mean, variance, count, confidence)
    if count == 0 or not math.isfinite(deviation):
        return usual
    standard = (values - mean) / (deviation or 1)
    skewness = float(counts @ standard**3) / count if deviation else 0.0
    ends = []
    for side, end, bound in zip((-1, 1), (usual.low, usual.high), bounds, strict=True):
        reach = side * (end - mean)
        if not deviation or count < _COCHRAN * (1 + skewness**2):
            farthest = side * (bound - mean)
            if deviation:
                beyond = min(max(_REACH * side * skewness, 0), _MOST_REACH)
                seen = deviation * float(np.max(side * standard))
                farthest = min(farthest, (1 + beyond) * seen)
            moments = count, deviation, side * skewness
            gaffke = dirichlet.quantile_by_moments(*moments, farthest, (1 + confidence) / 2)
            reach = max(reach, gaffke) if deviation else gaffke
        if deviation < resolution:  # the rounding errors are then alike, and don't average out
            reach += resolution
        ends.append(mean + side * min(reach, side * (bound - mean)))
    return Estimate(mean, ends[0], ends[1], confidence)


def _beta_quantile(a: float, b: float, level: float) -> float:
    from scipy import special

    return 0.0 if a == 0 else 1.0 if b == 0 else float(special.betaincinv(a, b, level))
