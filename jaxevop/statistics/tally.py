"""Named statistics that add up."""

from typing import Any

import numpy as np

from jaxevop.statistics.accumulators import First, Largest, Rows, Sample, Total

_KINDS: dict[str, Any] = {
    kind.__name__.lower(): kind for kind in (First, Largest, Rows, Sample, Total)
}


class Tally(dict[str, Any]):
    """Accumulators by name. The empty tally is that of no campaigns."""

    @classmethod
    def of_totals(cls, totals: dict[str, Any]) -> "Tally":
        """The tally of these sums."""
        return cls({name: Total(np.asarray(total)) for name, total in totals.items()})

    def __add__(self, other: "Tally") -> "Tally":
        both = {name: self[name] + other[name] for name in self.keys() & other}
        return Tally(self | other | both)

    def count(self, name: str) -> int:
        """A total that is one whole number; 0 if it wasn't kept."""
        return int(self[name].value) if name in self else 0

    def under(self, prefix: str) -> "Tally":
        """The parts whose names begin so, without that beginning."""
        names = (name for name in self if name.startswith(prefix))
        return Tally({name.removeprefix(prefix): self[name] for name in names})

    def prefixed(self, prefix: str) -> "Tally":
        """The same with every name lengthened, so that ``under`` finds them again."""
        return Tally({prefix + name: part for name, part in self.items()})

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
