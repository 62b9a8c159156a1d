"""Named statistics that add up."""

from typing import Any

import numpy as np

from jaxevop.statistics.accumulators import First, Largest, Sample, Total

_KINDS: dict[str, Any] = {"total": Total, "largest": Largest, "first": First, "sample": Sample}


class Tally(dict[str, Any]):
    """Accumulators by name. The empty tally is that of no campaigns."""

    @classmethod
    def of_totals(cls, totals: dict[str, Any]) -> "Tally":
        """The tally of these sums."""
        return cls({name: Total(np.asarray(total)) for name, total in totals.items()})

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self | other | {name: self[name] + other[name] for name in self.keys() & other}
        )

    def count(self, name: str) -> int:
        """A total that is one whole number; 0 if it wasn't kept."""
        return int(self[name].value) if name in self else 0

    def to_json(self) -> dict[str, Any]:
        kinds = {kind: word for word, kind in _KINDS.items()}
        return {name: {kinds[type(part)]: part.to_json()} for name, part in self.items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Tally":
        parts = ((name, *next(iter(part.items()))) for name, part in stored.items())
        return cls({name: _KINDS[word].from_json(data) for name, word, data in parts})


def stacked(tallies: list[Tally]) -> dict[str, np.ndarray]:
    """Each total, with a row for each tally."""
    return {name: np.array([tally[name].value for tally in tallies]) for name in tallies[0]}
