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
from jaxevop.statistics.accumulators import Sample
from jaxevop.statistics.estimate import Estimate, violation_probability
from jaxevop.statistics.tally import Tally
from jaxevop.studies.counting import risks
from jaxevop.studies.quantity import RISK

RADIUS_ERROR = 0.02
"""Tuned settings must hold while the radius is off by up to this fraction."""

_FIRST_CAMPAIGN = 2**48  # beyond any study, so that a study with the same seed is independent


class Counts(NamedTuple):
    """Sums over campaigns, with an entry for each algorithm.

    Attributes:
        campaigns: How many were run.
        violating: How many made a violating experiment.
        undecided: How many failed before they did.
        exposed: How many violated, or recommended a point beyond a limit.
        unsafe: How many aren't known to have done neither.
        completed: How many ran to their end.
        cost: The sum of their final costs.
        gain: The sum of their costs' falls from the start.
    """

    campaigns: np.ndarray
    violating: np.ndarray
    undecided: np.ndarray
    exposed: np.ndarray
    unsafe: np.ndarray
    completed: np.ndarray
    cost: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, tallies: list[Tally]) -> "Counts":
        """From each algorithm's tally. An empty one counts as 0."""
        return cls(
            *(np.array([x[name].value if x else 0 for x in tallies]) for name in cls._fields)
        )

    def violation_probability(self, i: int, confidence: float) -> Estimate:
        """That of one algorithm."""
        counts = self.violating[i], self.undecided[i], self.campaigns[i]
        return violation_probability(*counts, confidence)

    def risk_interval(self, i: int, confidence: float) -> Estimate:
        """The same with unsafe recommendations."""
        counts = self.exposed[i], self.unsafe[i] - self.exposed[i], self.campaigns[i]
        return violation_probability(*counts, confidence)

    @property
    def risk(self) -> np.ndarray:
        """The share of campaigns that aren't known to be safe."""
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
        self._next = _FIRST_CAMPAIGN + skipped

    def run(self, algorithms: Sequence[Algorithm | None], campaigns: int) -> Counts:
        """Every algorithm's counts. Those of None say that no campaign was safe or completed."""
        return Counts.of(self.tallies(algorithms, campaigns, False))

    def tallies(
        self, algorithms: Sequence[Algorithm | None], campaigns: int, costs: bool
    ) -> list[Tally]:
        """The same as tallies. With ``costs``, each has a ``Sample`` of those under that name."""
        offset, self._next = self._next, self._next + campaigns
        self.spent += campaigns * sum(algorithm is not None for algorithm in algorithms)

        def prepare(case: int) -> Callable[[int, int], Tally]:
            if (algorithm := algorithms[case]) is None:
                return lambda _, count: _totals(count, 0, count, 0, count, 0, 0, 0)
            runner = self._engine.runner(self._summarise, (self.problem, algorithm))
            return lambda first, n: _tally(runner.run(offset + first, n)[0], costs)

        return self._engine.add_up(prepare, [Tally()] * len(algorithms), campaigns)


@dataclasses.dataclass(frozen=True)
class _CostAfter:
    cycle: int

    def __call__(self, trace: Trace) -> Any:
        return trace.reference_cost[self.cycle]


def _totals(*counts: Any) -> Tally:
    return Tally.of_totals(Counts(*counts)._asdict())


def _tally(summary: Any, costs: bool) -> Tally:
    done, violating = summary.completed, summary.violations > 0
    exposed, decided = risks(summary)[RISK]
    cost = (summary.statistics["cost"] if summary.statistics else summary.cost)[done]
    cost = cost.astype(np.float64)
    counts = map(np.count_nonzero, (violating, ~done & ~violating, exposed, exposed | ~decided))
    gain = np.sum(summary.start_cost[done] - cost)
    tally = _totals(len(done), *counts, len(cost), cost.sum(), gain)
    return tally + Tally(costs=Sample.of(cost[np.isfinite(cost)])) if costs else tally


def off_by(algorithm: Algorithm | None, error: float) -> Algorithm | None:
    """The algorithm with its radius off by a fraction; unchanged if it can't have that radius."""
    if algorithm is None or (radius := algorithm.nominal_radius()) is None:
        return algorithm
    try:
        return algorithm.with_nominal_radius(radius * (1 + error))
    except ValueError:
        return algorithm
