"""A study's results for each plant of a list."""

import numpy as np

from jaxevop.core.display import Displayable, Table
from jaxevop.statistics import estimate
from jaxevop.statistics.estimate import Estimate, violation_probability
from jaxevop.statistics.tally import Tally

_SHOWN = 10


class PlantResults(Displayable):
    """Arrays with an entry for each plant; NaN for a plant that completed no campaign.

    Attributes:
        campaigns: How many campaigns ran on it.
        violating_campaigns: How many of them violated.
        violation_probability: Its ``Estimate``, with the exact binomial interval.
        mean_violations: Violating experiments a campaign.
        mean_cost: The mean true cost at the final reference.
        mean_gap: The same less its optimal cost, or None if that is unknown.
    """

    def __init__(self, tally: Tally, optimal_costs: np.ndarray | None, confidence: float) -> None:
        self.campaigns: np.ndarray = tally["campaigns_by_plant"].value
        self.violating_campaigns: np.ndarray = tally["violating_by_plant"].value
        self._undecided, self._confidence = tally["undecided_by_plant"].value, confidence
        completed = tally["completed_by_plant"].value
        completed = np.where(completed > 0, completed, np.nan)
        decided = np.where(
            self.campaigns > self._undecided, self.campaigns - self._undecided, np.nan
        )
        self.mean_violations: np.ndarray = tally["violations_by_plant"].value / decided
        self.mean_cost: np.ndarray = tally["cost_by_plant"].value / completed
        self.mean_gap = None if optimal_costs is None else self.mean_cost - optimal_costs

    def __len__(self) -> int:
        return len(self.campaigns)

    @property
    def violation_probability(self) -> list[Estimate]:
        counts = zip(self.violating_campaigns, self._undecided, self.campaigns, strict=True)
        return [violation_probability(*map(int, row), self._confidence) for row in counts]  # type: ignore

    def _over_plants(self) -> Estimate:
        """The violation probability, with each plant as one draw."""
        counts = self.violating_campaigns, self._undecided, self.campaigns
        return estimate.share_of_groups(*counts, self._confidence)

    def _table(self) -> Table:
        shares = self.violating_campaigns / np.maximum(self.campaigns, 1)
        probabilities = self.violation_probability
        rows = [
            (str(i), f"{self.campaigns[i]:,}", str(probabilities[i]), f"{self.mean_cost[i]:.6g}")
            for i in np.argsort(-shares, kind="stable")[:_SHOWN]
        ]
        header = ("plant", "campaigns", "violation probability", "mean cost")
        return Table(f"The {len(rows)} riskiest of {len(self):,} plants", [header, *rows])
