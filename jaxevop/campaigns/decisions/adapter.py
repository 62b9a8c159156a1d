"""What a campaign does otherwise for an algorithm that can use only the points that it asked for.

On a real plant, runs are replicated, left out and made at other settings. Everything that depends
on whether an algorithm ``takes_points_as_run`` is here.
"""

import numpy as np

from jaxevop.algorithms import Probes
from jaxevop.campaigns.decisions.lessons import Lesson, Runs, lessons
from jaxevop.campaigns.history.record import MOST_GROUPS, Experiment, Record

Told = tuple[np.ndarray, Runs]
"""The rows of ``tell`` that hold a run, and those runs."""


def adapter(record: Record) -> "AnyPoints":
    """The adapter for a record's algorithm."""
    return (AnyPoints if record.settings.algorithm.takes_points_as_run else OwnPoints)(record)


class AnyPoints:
    """Serves an algorithm that takes any number of runs, wherever they were made."""

    def __init__(self, record: Record) -> None:
        self._record, self._settings = record, record.settings

    def lessons(self, last: int) -> list[Lesson]:
        """The cycles up to one."""
        cycles = self._record.cycles(withdrawn=True)[: last + 1]
        return list(lessons(self._record, cycles, MOST_GROUPS))

    def start(self, first: Runs) -> np.ndarray:
        """The scaled start that the algorithm is given."""
        return first.points[0]

    def told(self, asked: Probes, permitted: np.ndarray, runs: Runs) -> Told | None:
        """What to tell of a cycle, or None if the algorithm can't use it.

        Args:
            asked: The probes that the algorithm asks for now.
            permitted: Which of the runs the known limits allow now.
            runs: The cycle's.
        """
        return (np.arange(runs.size), runs) if runs.size or not asked.made.any() else None

    def step(self, experiment: Experiment) -> float:
        """The fraction of the ranges against which a setting's rounding is judged."""
        return self._settings.radius

    def check_setting(self, name: str, complaint: str) -> None:
        """Refuse a run whose setting was more than rounded, if the algorithm can't use it."""

    def serves(self, experiment: Experiment, distance: float, tolerance: float) -> bool:
        """Whether an experiment can stand for one so far from it. The tolerance is in radii."""
        leeway = max(tolerance * self._settings.radius, self._settings.resolution)
        return distance <= leeway or bool(tolerance and experiment.measured)

    uses_withdrawn_runs = True
    """Whether a run teaches it anything once it no longer asks for that point."""

    restarts = False
    """Whether it must start afresh at a recorded centre to which it can't be brought."""

    sizes_its_probes = True
    """Whether it shortens its probes near a limit, and so is safe even when it has stalled."""


class OwnPoints(AnyPoints):
    """Serves one that takes a single result for each point that it asked for."""

    uses_withdrawn_runs, restarts, sizes_its_probes = False, True, False

    def lessons(self, last: int) -> list[Lesson]:
        return list(lessons(self._record, self._record.cycles()[: last + 1], 1))

    def start(self, first: Runs) -> np.ndarray:
        return self._seen(first, first.asked)[0]

    def told(self, asked: Probes, permitted: np.ndarray, runs: Runs) -> Told | None:
        rows, made = runs.probe, np.asarray(asked.made)
        if np.any(rows >= len(made)) or np.any(~made[rows] & permitted):
            return None
        own, free = np.asarray(asked.points)[rows], self._settings.is_free
        if np.any(np.abs(own - runs.asked)[:, free] > self._settings.resolution):
            return None
        # An axial design still gives every slope without one of its probes.
        lacking = np.sum(made) - np.sum(made[rows])
        is_enough = lacking == 0 or (lacking == 1 and runs.size > 1)
        return (rows, runs._replace(points=self._seen(runs, own))) if is_enough else None

    def step(self, experiment: Experiment) -> float:
        if experiment.cycle == 0:
            return self._settings.radius
        centre = self._record.centre(experiment.cycle)
        probes = [experiment, *self._record.cycles()[experiment.cycle]]
        return max(self._settings.distance(e.asked, centre) for e in probes)

    def check_setting(self, name: str, complaint: str) -> None:
        if name not in self._settings.contexts:
            raise ValueError(
                f"{complaint}, and the algorithm {self._settings.algorithm_name!r} can only use "
                "the points that it asked for; mend the cell, or mark the experiment failed and "
                "repeat it"
            )

    def serves(self, experiment: Experiment, distance: float, tolerance: float) -> bool:
        return distance <= self._settings.resolution

    def _seen(self, runs: Runs, own: np.ndarray) -> np.ndarray:
        """A shield certifies from the true settings, and gives the algorithm inside its own."""
        return np.where(self._settings.is_free & (not self._settings.is_shielded), own, runs.points)
