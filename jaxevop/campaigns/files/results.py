"""What the rows of a sheet say."""

import dataclasses
from typing import Literal

Ending = Literal["failed", "given up", "tripped"] | None
ENDINGS: tuple[Ending, ...] = (None, "failed", "given up", "tripped")
"""How a run can end without its readings. Of two that are told, the later in this list holds."""


@dataclasses.dataclass(slots=True)
class Result:
    """What one row says about one run.

    Attributes:
        place: Where the row is, for messages.
        number: The experiment's; 0 for an earlier run.
        settings: The inputs that the row gives.
        measured: The responses that it gives.
        beyond: ``">"`` or ``"<"`` for each of those that is only a bound.
        notes: What the operators wrote.
        ending: How it ended, if not as planned.
        missing: The responses whose readings were lost.
        noise: The standard deviation that it gives for a reading, by its response.
    """

    place: str
    number: int
    settings: dict[str, float] = dataclasses.field(default_factory=dict)
    measured: dict[str, float] = dataclasses.field(default_factory=dict)
    beyond: dict[str, Literal[">", "<"]] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    ending: Ending = None
    missing: list[str] = dataclasses.field(default_factory=list)
    noise: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def is_idle(self) -> bool:
        """Whether it has no result."""
        return not (self.measured or self.missing) and self.ending is None

    def cell(self, name: str) -> str:
        """Where a value is. In a transposed sheet the names head the rows."""
        return f"{self.place}, {'row' if self.place.startswith('column') else 'column'} {name!r}"
