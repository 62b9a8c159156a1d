"""The derivatives of a study's statistics."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any

from jaxevop.core.display import Displayable, Table
from jaxevop.gradients.moments import STATISTICS, Slope
from jaxevop.statistics.estimate import Estimate

_FEW_EVENTS = 30


@dataclasses.dataclass(frozen=True)
class Derivative(Estimate):
    """An ``Estimate`` of a slope, in the statistic's units for each unit of the setting.

    Attributes:
        standard_error: The interval is the normal one with this error. It is infinite if the
            setting changed the statistic in no campaign, since the slope is then unknown. Where it
            did so in only a few, the error is widened as if four more had been seen.
    """

    standard_error: float = math.nan

    def to_dict(self) -> dict[str, float | None]:
        """``value``, ``low``, ``high`` and ``standard_error``, with None for what isn't finite."""
        error = self.standard_error if math.isfinite(self.standard_error) else None
        return super().to_dict() | {"standard_error": error}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Displayable):
    """Each statistic's derivatives, by the setting's name. It prints as a table.

    Attributes:
        smoothing: For each setting, the half-width of the parabolic window over which the
            statistics were smoothed before they were differentiated; 0 if they weren't.
        campaigns: The campaigns, or pairs of them, behind each derivative.
        cycles: The length of each.
        seed: The seed of their noise.
        confidence: The level of the intervals.
    """

    smoothing: dict[str, float]
    campaigns: int
    cycles: int
    seed: int
    confidence: float
    _slopes: dict[str, Slope]
    _notes: list[str]

    @property
    def violation_probability(self) -> dict[str, Derivative]:
        """The derivatives of the probability that a campaign violates, by the setting's name.

        Each is an ``Estimate`` for one unit of the setting, with a ``standard_error``. That is
        infinite, and the slope unknown, if the setting changed the statistic in no campaign.
        """
        return self._derivatives("violation_probability")

    @property
    def mean_violations(self) -> dict[str, Derivative]:
        """The derivatives of the violating experiments a campaign, by the setting's name."""
        return self._derivatives("mean_violations")

    @property
    def mean_cost(self) -> dict[str, Derivative]:
        """The derivatives of the true final cost, by the setting's name.

        They are also those of the gap, unless the setting moves the optimum.
        """
        return self._derivatives("mean_cost")

    @property
    def warnings(self) -> list[str]:
        """Where the derivatives or their standard errors can't be trusted."""
        few = [name for name in self.smoothing if self._slopes[name].events < _FEW_EVENTS]
        warning = (
            f"Fewer than {_FEW_EVENTS} campaigns bear on the violation probability's derivative in "
            f"{', '.join(few)}, so its standard error is unreliable; run more campaigns."
        )
        unknown = "A slope is unknown where the setting changed that statistic in no campaign."
        unseen = any(math.inf in slope.errors for slope in self._slopes.values())
        failed = max(slope.failed for slope in self._slopes.values())
        failures = (
            f"{failed:,} campaigns failed on a NaN or infinite value. Those that hadn't violated "
            "by then are left out, so the risk may change in ways that these derivatives miss."
        )
        texts = (warning, few), (unknown, unseen), (failures, failed)
        return [*(x for x, said in texts if said), *self._notes]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data for JSON.

        Returns:
            The attributes and the ``warnings``, and as ``[statistic][setting]`` each derivative's
            ``value``, ``low``, ``high`` and ``standard_error``.
        """
        simple = ("smoothing", "campaigns", "cycles", "seed", "confidence", "warnings")
        return {name: getattr(self, name) for name in simple} | {
            statistic: {name: d.to_dict() for name, d in self._derivatives(statistic).items()}
            for statistic in STATISTICS
        }

    def _derivatives(self, statistic: str) -> dict[str, Derivative]:
        i, z = STATISTICS.index(statistic), NormalDist().inv_cdf((1 + self.confidence) / 2)

        def derivative(slope: Slope) -> Derivative:
            value, error = float(slope.values[i]), float(slope.errors[i])
            return Derivative(value, value - z * error, value + z * error, self.confidence, error)

        return {name: derivative(self._slopes[name]) for name in self.smoothing}

    def _table(self) -> Table:
        columns = [self._derivatives(statistic) for statistic in STATISTICS]
        rows = [("setting", *(name.replace("_", " ") for name in STATISTICS), "smoothed")]
        for name, width in self.smoothing.items():
            cells = (_cell(column[name]) for column in columns)
            rows.append((name, *cells, f"over ±{width:.3g}" if width else "no"))
        title = (
            f"Derivatives ± standard errors: {self.campaigns:,} campaigns, {self.cycles:,} cycles"
        )
        return Table(title, rows, self.warnings)


def _cell(derivative: Derivative) -> str:
    if derivative.standard_error == math.inf:
        return "unknown"
    return f"{derivative.value:.4g} ± {derivative.standard_error:.2g}"
