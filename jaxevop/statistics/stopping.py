"""Rules for ending a study once its answer is good enough."""

import dataclasses
from collections.abc import Iterator

from jaxevop.core import checks
from jaxevop.statistics.estimate import Estimate

_FIRST_LOOK = 2048


@dataclasses.dataclass(frozen=True)
class StoppingRule:
    """Stop when every condition that is given holds.

    Attributes:
        relative_precision: Both ends of the violation probability's interval lie within this
            fraction of its value.
        below: The risk's interval lies wholly to one side of this probability.
    """

    relative_precision: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                vars(self)[name] = checks.probability(name, value)

    def __bool__(self) -> bool:
        return self.relative_precision is not None or self.below is not None

    def looks(self, campaigns: int) -> Iterator[int]:
        """The numbers of campaigns at which to test. They don't depend on the hardware."""
        look = _FIRST_LOOK
        while self and look < campaigns:
            yield look
            look += max(look // 8 // _FIRST_LOOK, 1) * _FIRST_LOOK
        yield campaigns

    def is_below(self, probability: Estimate) -> bool | None:
        """Whether the probability is below ``below``, or None while that isn't settled."""
        if self.below is None or probability.low < self.below <= probability.high:
            return None
        return probability.high < self.below

    def is_met(self, probability: Estimate, risk: Estimate | None = None) -> bool:
        """Whether there is a rule and the study may stop. By default the two are the same."""
        reach = max(probability.high - probability.value, probability.value - probability.low)
        precise = (
            not self.relative_precision or reach <= self.relative_precision * probability.value
        )
        settled = self.below is None or self.is_below(risk or probability) is not None
        return bool(self) and precise and settled
