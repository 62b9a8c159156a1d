"""What a study is asked beyond its built-in statistics: the user's own, and a row each."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.problems.problem import Problem
from jaxevop.simulation.run import trace_shapes
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.statistic import Statistic
from jaxevop.simulation.summary import Summariser
from jaxevop.simulation.trace import Trace
from jaxevop.studies import per_campaign, report

Statistics = Mapping[str, Callable[[Trace], Any]]

_TAKEN = {*per_campaign.COLUMNS, *report.ESTIMATES, *report.COUNTS, "axes", "partial", "warnings"}


class Questions:
    """The checked arguments ``statistics`` and ``keep_campaigns``, for pairs like these.

    Attributes:
        summariser: What runs one campaign.
        kinds: For each statistic, ``"boolean"`` or ``"number"``.
        stored: How many numbers of its trace a campaign must store.
    """

    def __init__(
        self,
        statistics: Statistics | None,
        keep_campaigns: bool,
        pairs: list[tuple[Problem, Algorithm]],
        cycles: int,
    ) -> None:
        if not isinstance(statistics, Mapping | None):
            raise ValueError(
                "statistics must be a dict of functions by name, such as "
                f"{{'worst': lambda trace: trace.constraints.max()}}, not {checks.show(statistics)}"
            )
        if keep_campaigns not in (True, False):
            raise ValueError(f"keep_campaigns must be True or False, not {keep_campaigns!r}")
        given = statistics or {}
        own = tuple(Statistic.of(_checked(name, given), f) for name, f in given.items())
        drawn = tuple(per_campaign.drawn(pairs[0][0])) if keep_campaigns else None
        self.summariser = Summariser(own, drawn)
        self.kinds: dict[str, str] = {}
        self.stored = 0
        for pair in pairs if own else []:
            shapes = trace_shapes(Simulator(*pair).current().normalised(), cycles)
            seen = {statistic.name: statistic.examine(shapes) for statistic in own}
            self.kinds = {name: "boolean" if x.boolean else "number" for name, x in seen.items()}
            reads = np.max([x.reads for x in seen.values()], axis=0)
            self.stored = max(self.stored, int(reads.sum()))

    def settings(self) -> dict[str, Any]:
        """What a result's settings say of them."""
        asked = {"statistics": self.kinds, "keep_campaigns": self.summariser.drawn is not None}
        return {name: value for name, value in asked.items() if value}


def _checked(name: Any, others: Statistics) -> str:
    """A name must not hide another column of a table."""
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"a statistic's name must be some text, not {checks.show(name)}")
    base = re.sub(r"(_low|_high|\[\d+\])$", "", name)
    if base in _TAKEN or name.startswith("params.") or (base != name and base in others):
        raise ValueError(f"results have a column named {name!r} already; rename that statistic")
    return name
