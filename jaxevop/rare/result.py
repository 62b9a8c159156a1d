"""The estimate of a rare probability, and the judgement of whether to trust it."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxevop.core.display import Displayable, Table
from jaxevop.statistics.estimate import Estimate, mean_of_shares
from jaxevop.studies import report

ENOUGH = 10
"""The effective populations, or the violating plain campaigns, that a value needs behind it."""


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class RareEstimate(Displayable, Estimate):
    """A violation probability from ``rare_violation_probability``, with its diagnostics.

    It isn't ``reliable`` in these cases, and its upper end is then the exact binomial bound of the
    plain campaigns. More campaigns are the remedy.

    - No way to a violation was found. The probability may be 0, which simulation can't prove.
    - Plain campaigns were the better method, but fewer than 10 violated.
    - A few estimates dominate: fewer than 10 populations, or than 30% of them, are effective.
    - The plain campaigns or the pilot contradict the later populations.

    Attributes:
        reliable: False if there is too little behind a value. It is then NaN, and the interval
            holds only what can be shown without it.
        message: Why it isn't reliable and what to do, or what widened the interval; else empty.
        method: ``"splitting"``, or ``"plain"`` if ordinary campaigns gave the answer.
        campaigns: The work done, pilot included, in campaigns of full length.
        plain_campaigns: How many of them were ordinary ones.
        plain_violations: How many of those violated.
        populations: The independent weighted populations after the pilot.
        effective_populations: ``(Σx)²/Σx²`` of their estimates x. Far below their number, a few
            weights carry the result.
        relative_error: The standard error over the value.
        first_violation_by_cycle: The probability that the first violation comes in cycle 1, 2, ...
            The first experiment counts with cycle 1, and an unsafe recommendation with the cycle
            after it, or the last. Empty if the value isn't reliable.
        seconds: The time taken, compilation included.
        settings: The problem, the algorithm, the cycles, the seed and the precision.
        versions: Those of Python and the libraries.
        path: How the campaigns ran, as in ``StudyResult``.
        path_reason: Why they took the plain path, or None.
        recommendations: Whether an unsafe recommendation counted as a violation.
    """

    reliable: bool
    message: str
    method: str
    campaigns: int
    plain_campaigns: int
    plain_violations: int
    populations: int
    effective_populations: float
    relative_error: float
    first_violation_by_cycle: tuple[float, ...]
    seconds: float = dataclasses.field(compare=False)
    settings: dict[str, Any] = dataclasses.field(compare=False)
    versions: dict[str, str] = dataclasses.field(compare=False)
    path: str | None = dataclasses.field(default=None, compare=False)
    path_reason: str | None = dataclasses.field(default=None, compare=False)
    recommendations: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Every field as plain data, and the three numbers also under a study's name for them."""
        name = "risk" if self.recommendations else "violation_probability"
        return report.jsonable({name: super().to_dict(), **vars(self)})

    def __str__(self) -> str:
        return repr(self)

    def _table(self) -> Table:
        answer = Estimate.__str__(self)
        if not self.reliable:
            answer = f"unknown  ({100 * self.confidence:g}%: {self.low:.3g} to {self.high:.3g})"
        name = (
            "violation or unsafe recommendation"
            if self.recommendations
            else "violation probability"
        )
        rows = [(name, answer), ("reliable", "yes" if self.reliable else "no")]
        if self.reliable:
            likeliest = 1 + int(np.argmax(self.first_violation_by_cycle))
            rows.append(("standard error", f"{100 * self.relative_error:.2g}% of the value"))
            rows.append(("likeliest first violation", f"in cycle {likeliest:,}"))
        if self.populations:
            effective = f"{self.effective_populations:.1f} effective"
            rows.append(("weighted populations", f"{self.populations:,} ({effective})"))
        violating = f"{self.plain_violations:,} violating"
        rows.append(("plain campaigns", f"{self.plain_campaigns:,} ({violating})"))
        rows.append(("time", f"{self.seconds:.3g} s"))
        rows += report.path_rows([self])
        return Table(report.heading(self), rows, [self.message] if self.message else [])


def effective_count(estimates: np.ndarray) -> float:
    """How many equal numbers would make as steady a mean; 0 if all are 0."""
    if not estimates.any():
        return 0.0
    scaled = estimates / estimates.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def relative_error(estimates: np.ndarray) -> float:
    """The standard error of their mean, over the mean."""
    return float(np.std(estimates / estimates.mean(), ddof=1)) / math.sqrt(len(estimates))


def mean_of_populations(estimates: np.ndarray, confidence: float, largest: float = 0) -> Estimate:
    """An interval for the mean of independent estimates that may be skewed.

    It is Gaffke's, which allows for one more estimate at either end of their range. The range
    isn't known, so it is taken to reach twice as far from the mean as the estimates did (or as
    ``largest``, one from elsewhere). Upwards it reaches farther still if they are widely spread,
    since that is how a tail shows which the sample has barely touched.
    """
    mean = float(estimates.mean())
    reach = 2 + 10 * float(np.var(estimates / (mean or 1)))
    least = max(2 * estimates.min() - mean, 0)
    most = mean + reach * (max(estimates.max(), largest) - mean)
    if most <= least:
        return Estimate(mean, 0.0, 1.0, confidence)  # equal estimates show nothing of the others
    unit = mean_of_shares((estimates - least) / (most - least), confidence)
    low, high = (float(least + x * (most - least)) for x in (unit.low, unit.high))
    return Estimate(mean, low, high, confidence)


def least_mean(estimates: np.ndarray, confidence: float) -> float:
    """The lower end of Gaffke's interval, which asks only that no estimate be negative."""
    most = float(estimates.max(initial=0))
    return most * mean_of_shares(estimates / most, confidence).low if most else 0.0
