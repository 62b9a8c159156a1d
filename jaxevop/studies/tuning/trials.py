"""Hard simulations of many settings on one problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.problems.problem import Problem
from jaxevop.studies.batches import Sums, add_up
from jaxevop.studies.engine import Engine, Hardware
from jaxevop.studies.tally import completed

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
        squares: The sum of those costs' squares.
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

    Attributes:
        batch: The number of campaigns that is simulated at once.
        spent: How many campaigns have been simulated.
    """

    def __init__(self, problem: Problem, cycles: int, seed: int, batch: int, bar: Any) -> None:
        self.problem, self.batch, self.spent = problem, batch, 0
        self._cycles, self._seed, self._bar = cycles, seed, bar
        usual = Hardware(problem, None, None)
        share = max(batch // len(usual.devices), 1)
        self._hardware = Hardware(problem, None, min(usual.chunk_size, share))
        self._next = _FIRST_CAMPAIGN

    def run(self, algorithms: Sequence[Algorithm | None], campaigns: int) -> Counts:
        """Every algorithm's counts. Those of None say that no campaign was safe or completed."""
        offset, self._next = self._next, self._next + campaigns
        self.spent += campaigns * sum(algorithm is not None for algorithm in algorithms)

        def prepare(case: int) -> Sums:
            algorithm = algorithms[case]
            if algorithm is None:
                return lambda _, count: dict.fromkeys(Counts._fields, 0) | {"undecided": count}
            engine = Engine(self.problem, algorithm, self._cycles, self._seed, self._hardware)
            return lambda first, count: _sums(engine.simulate(offset + first, count)[0])

        return Counts(**add_up(prepare, len(algorithms), campaigns, self._hardware, self._bar))


def _sums(summary: Any) -> dict[str, Any]:
    done, violating = completed(summary), summary.violations > 0
    cost = summary.cost[done].astype(np.float64)
    return {
        "violating": np.count_nonzero(violating),
        "undecided": np.count_nonzero(~done & ~violating),
        "completed": len(cost),
        "cost": cost.sum(),
        "squares": np.sum(cost**2),
        "gain": np.sum(summary.start_cost[done] - cost),
    }


def off_by(algorithm: Any, error: float) -> Any:
    """The algorithm with its radius off by a fraction; unchanged if it can't have that radius."""
    try:
        return algorithm.replace(radius=algorithm.radius * (1 + error))
    except (AttributeError, ValueError):
        return algorithm
