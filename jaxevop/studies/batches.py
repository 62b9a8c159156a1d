"""Run the same number of campaigns for each of many cases, on all cores."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxevop.studies.accumulators import Total
from jaxevop.studies.engine import Hardware
from jaxevop.studies.stream import Stream
from jaxevop.studies.tally import Tally

Sums = Callable[[int, int], dict[str, Any]]
"""``sums(first, count)``: named sums over consecutive campaigns."""


class _Case(NamedTuple):
    sums: Sums

    def tally(self, first: int, count: int) -> Tally:
        sums = self.sums(first, count) | {"campaigns": count}
        return Tally({name: Total(np.asarray(total)) for name, total in sums.items()})


def add_up(
    prepare: Callable[[int], Sums], cases: int, campaigns: int, hardware: Hardware, bar: Any
) -> dict[str, np.ndarray]:
    """Each sum over campaigns 0 to ``campaigns``, with a row for each case. Ctrl-C is raised."""
    shown = 0
    with Stream(lambda case: _Case(prepare(case)), [Tally()] * cases, hardware) as stream:
        for _ in stream.rounds(campaigns):
            bar.update(stream.done - shown)
            shown = stream.done
    return {name: np.array([t[name].value for t in stream.tallies]) for name in stream.tallies[0]}
