"""Hard simulations of many settings on one problem."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.engine import Engine
from jaxevop.problems.problem import Problem
from jaxevop.simulation.statistic import Statistic
from jaxevop.simulation.summary import Summariser
from jaxevop.simulation.trace import Trace
from jaxevop.statistics.tally import Tally, stacked

RADIUS_ERROR = 0.02
"""Tuned settings must hold while the radius is off by up to this fraction."""

_FIRST_CAMPAIGN = 2**48  # beyond any study, so that a study with the same seed is independent


class Counts(NamedTuple):
    """Sums over campaigns, with an entry for each algorithm.

    Attributes:
        campaigns: How many were run.
        violating: How many violated.
        undecided: How many failed before they violated.
        completed: How many ran to their end.
        cost: The sum of their final costs.
        squares: The sum of those costs' squares, measured from ``Trials.centre``.
        gain: The sum of their costs' falls from the start.
    """

    campaigns: np.ndarray
    violating: np.ndarray
    undecided: np.ndarray
    completed: np.ndarray
    cost: np.ndarray
    squares: np.ndarray
    gain: np.ndarray

    @property
    def unsafe(self) -> np.ndarray:
        """The campaigns that aren't known to be safe."""
        return self.violating + self.undecided

    @property
    def risk(self) -> np.ndarray:
        """Their share."""
        return self.unsafe / self.campaigns

    @property
    def mean_cost(self) -> np.ndarray:
        """The mean final cost; NaN if no campaign was completed."""
        return self.cost / np.where(self.completed > 0, self.completed, np.nan)


class Trials:
    """Runs algorithms on common random numbers, which are new in every call.

    Args:
        cost_cycle: The cycle whose cost counts, if that isn't the engine's last.
        skipped: So many campaigns were used by other trials with the same seed.
        planned: At least so many will be simulated.

    Attributes:
        batch: The number of campaigns that is simulated at once.
        centre: A typical cost.
        spent: How many campaigns have been simulated.
        reason: Why they take the plain path, or None.
    """

    def __init__(
        self,
        engine: Engine,
        problem: Problem,
        batch: int,
        cost_cycle: int | None = None,
        skipped: int = 0,
        planned: int = 0,
    ) -> None:
        self._engine, self.problem, self.batch, self.spent = engine, problem, batch, 0
        early = [] if cost_cycle in (None, engine.cycles) else [_CostAfter(cost_cycle or 0)]
        self._summarise = Summariser(tuple(Statistic("cost", function) for function in early))
        engine.verify(self._summarise, planned)
        self.reason = engine.reason(self._summarise)
        self._next, self.centre = _FIRST_CAMPAIGN + skipped, engine.rounding().cost

    def run(self, algorithms: Sequence[Algorithm | None], campaigns: int) -> Counts:
        """Every algorithm's counts. Those of None say that no campaign was safe or completed."""
        offset, self._next = self._next, self._next + campaigns
        self.spent += campaigns * sum(algorithm is not None for algorithm in algorithms)

        def prepare(case: int) -> Callable[[int, int], Tally]:
            if (algorithm := algorithms[case]) is None:
                return lambda _, count: _tally(Counts(count, 0, count, 0, 0, 0, 0))  # type: ignore
            runner = self._engine.runner(self._summarise, (self.problem, algorithm))
            return lambda first, n: _tally(_counts(runner.run(offset + first, n)[0], self.centre))

        empty = [Tally()] * len(algorithms)
        return Counts(**stacked(self._engine.add_up(prepare, empty, campaigns)))


@dataclasses.dataclass(frozen=True)
class _CostAfter:
    cycle: int

    def __call__(self, trace: Trace) -> Any:
        return trace.reference_cost[self.cycle]


def _tally(counts: Counts) -> Tally:
    return Tally.of_totals(counts._asdict())


def _counts(summary: Any, centre: float) -> Counts:
    done, violating = summary.completed, summary.violations > 0
    cost = (summary.statistics["cost"] if summary.statistics else summary.cost)[done]
    cost = cost.astype(np.float64)
    counts: list[Any] = [len(done), violating.sum(), np.sum(~done & ~violating), len(cost)]
    counts += [cost.sum(), np.sum((cost - centre) ** 2), np.sum(summary.start_cost[done] - cost)]
    return Counts(*counts)


def off_by(algorithm: Algorithm | None, error: float) -> Algorithm | None:
    """The algorithm with its radius off by a fraction; unchanged if it can't have that radius."""
    if algorithm is None or (radius := algorithm.nominal_radius()) is None:
        return algorithm
    try:
        return algorithm.with_nominal_radius(radius * (1 + error))
    except ValueError:
        return algorithm
