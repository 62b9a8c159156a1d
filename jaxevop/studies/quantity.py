"""One number or boolean for each campaign: its tally, and the estimates from that."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxevop.statistics import estimate
from jaxevop.statistics.accumulators import First, Sample, Total
from jaxevop.statistics.estimate import Estimate
from jaxevop.statistics.tally import Tally

EXPERIMENT_COST = "experiment_cost"

RISK, RECOMMENDATION = "risk.", "recommendation."
"""Where a study's tally keeps two booleans of its own, apart from any statistic of that name."""


class Column(NamedTuple):
    """A value for each campaign, and whether it stands. A failure may leave it open."""

    values: np.ndarray
    decided: np.ndarray

    @classmethod
    def of_event(cls, happened: np.ndarray, completed: np.ndarray) -> "Column":
        """What has happened stays so, whatever fails later."""
        return cls(happened, happened | completed)


def prefix(name: str) -> str:
    """Where a study's tally keeps a quantity. No name's prefix begins another's."""
    return f"{name!r}:"


def known(values: np.ndarray, completed: np.ndarray) -> np.ndarray:
    """Which campaigns have a value: those that didn't fail, and gave a finite one."""
    return completed & np.isfinite(values)


def tally_values(
    values: np.ndarray, completed: np.ndarray, first: int, plants: int | None
) -> Tally:
    """The tally of consecutive campaigns' values."""
    kept = known(values, completed)
    strange = first + np.flatnonzero(completed & ~kept)
    tally = Tally(
        campaigns=Total(np.array(len(values))),
        sample=Sample.of(values[kept]),
        not_finite=Total(np.array(len(strange))),
        first_not_finite=First(strange[: First.KEPT]),
    )
    if plants:
        plant = (first + np.arange(len(values))) % plants
        sums = [np.bincount(plant, x, plants) for x in (None, kept, np.where(kept, values, 0))]
        tally["by_plant"] = Total(np.array(sums, np.float64))
    return tally


@dataclasses.dataclass(frozen=True)
class Quantity:
    """What such a tally says.

    Attributes:
        anytime: Whether a rule chose the number of campaigns.
        rounding: The relative precision in which the values were computed.
    """

    tally: Tally
    boolean: bool
    confidence: float
    anytime: bool = False
    rounding: float = 0.0

    @property
    def missing(self) -> int:
        """How many campaigns have no value."""
        return self.tally.count("campaigns") - self.tally["sample"].size if self.tally else 0

    def mean(self, bounds: tuple[float, float] = estimate.UNBOUNDED, size: float = 0.0) -> Estimate:
        """A boolean's interval allows for either value in each campaign that has none.

        Args:
            bounds: The least and the most that a number can be.
            size: That of the numbers from which these were computed, if those were larger.
        """
        if not self.tally:
            return estimate.mean_of(np.empty(0), self.confidence)
        sample = self.tally["sample"]
        if not self.boolean:
            resolution = self.rounding * max(size, abs(sample.average))
            if "by_plant" in self.tally:
                return estimate.mean_of(self.plant_means(), self.confidence, bounds, resolution)
            return sample.mean(self.confidence, bounds, resolution)
        if "by_plant" in self.tally:
            campaigns, valued, sums = self.tally["by_plant"].value
            return estimate.share_of_groups(sums, campaigns - valued, campaigns, self.confidence)
        counts = int(sample.total), self.missing, self.tally.count("campaigns")
        return estimate.violation_probability(*counts, self.confidence, self.anytime)

    def plant_means(self) -> np.ndarray:
        """Each listed plant's mean; NaN where it has no value."""
        _, valued, sums = self.tally["by_plant"].value
        return sums / np.where(valued > 0, valued, np.nan)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.tally["sample"].quantiles(levels) if self.tally else levels * np.nan

    def warnings(self, name: str) -> list[str]:
        if not (count := self.tally.count("not_finite")):
            return []
        return [
            f"the statistic {name!r} is NaN or infinite in {count:,} campaigns that didn't fail, "
            "which its mean and quantiles leave out; replay campaign "
            f"{self.tally['first_not_finite'].value[0]} to see why"
        ]
