"""Bring an algorithm up to date by telling it a record's cycles again, under today's settings.

A record holds no state of the algorithm, only what happened. Normally the algorithm then asks for
just what the record says was asked. After a correction, an amendment or a change in its
arithmetic, it may have gone another way; but history stands, so it is brought back to the recorded
centre: with what it has learnt if it can be, and otherwise afresh.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm, Probes
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.decisions.lessons import Lesson, Run, lessons
from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.history.record import Record
from jaxevop.core import random
from jaxevop.core.task import Task

NEAR = 3.0
"""In radii: an earlier run is used once the centre has come so near to it."""

BATCH = 64
"""The most earlier runs that one cycle takes in."""

_SAME = 1e-7  # scaled: a recorded centre has lost digits


class Position(NamedTuple):
    """An algorithm between two cycles.

    Attributes:
        task: What it knows; the start is that of its last restart.
        state: Its state.
        probes: What it asks next, scaled.
        reference: What it recommends, scaled.
        centre: What its probes surround, scaled.
        info: Its report on the last cycle, or None if it couldn't be told that cycle.
        latest: The runs of its last cycle, and the one that stood for that cycle's centre.
        waiting: The earlier runs that it hasn't yet come near.
    """

    task: Task
    state: Any
    probes: Probes
    reference: np.ndarray
    centre: np.ndarray
    info: Any
    latest: tuple[Run, ...]
    waiting: tuple[Run, ...]

    def asks(self) -> dict[int, np.ndarray]:
        """The next experiments, scaled, by their row among the probes."""
        points = np.asarray(self.probes.points)
        return {row: points[row] for row in np.flatnonzero(self.probes.made).tolist()}


class Retelling:
    """Retells records, and goes on from the last one as far as a new record agrees with it."""

    def __init__(self) -> None:
        self._rules: Any = None
        self._lessons: list[Lesson] = []
        self._positions: list[Position] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Retelling, ()

    def through(self, record: Record, cycle: int) -> list[Position]:
        """The algorithm after each cycle up to one. None of them may have pending experiments."""
        teller = _Teller(record)
        history, rules = lessons(record, cycle), (record.settings.as_mapping(), teller.known)
        kept = 0
        for old, new in zip(self._lessons if rules == self._rules else [], history, strict=False):
            if old != new:
                break
            kept += 1
        positions = self._positions[:kept]
        with jax.enable_x64(True):
            for number, lesson in enumerate(history[kept:], kept):
                if number == 0:
                    positions.append(teller.begin(lesson))
                    continue
                base = positions[-1 if lesson.resumes is None else lesson.resumes]
                # After a retreat, the cycles that were left behind are earlier runs too.
                left = [] if lesson.resumes is None else history[lesson.resumes + 1 : number]
                extra = [run for old in left for run in old.runs + old.imported]
                waiting = (*base.waiting, *extra, *lesson.imported)
                positions.append(teller.advance(base._replace(waiting=waiting), lesson))
        self._rules, self._lessons, self._positions = rules, history, positions
        return positions


def rehearse(record: Record) -> None:
    """Trace one cycle, so that settings which don't fit the problem fail before any experiment."""
    with jax.enable_x64(True):
        task, algorithm = _Teller(record).task(record.reference), record.settings.algorithm
        state = _init.eval_shape(algorithm, task, task.noise, np.zeros(2, np.uint32))
        probes, *_ = _ask.eval_shape(algorithm, task, state)
        measured = np.zeros((len(probes.made), len(task.noise)))
        _tell.eval_shape(algorithm, task, state, *probes, measured)


class _Teller:
    def __init__(self, record: Record) -> None:
        self._settings: Settings = record.settings
        self._algorithm = record.settings.algorithm
        known = KnownLimits.of(record)
        # An algorithm that knows of constraints is ready for an axis without any probe.
        gaps = any(e.dropped == "given up" for e in record.experiments)
        needed = known.sums or known.zones or (gaps and not self._settings.takes_points_as_run)
        self.known = known if needed else None

    def task(self, start: Point) -> Task:
        return self._settings.task(start, self.known)

    def begin(self, lesson: Lesson) -> Position:
        """The algorithm after the experiment at the start."""
        (run,) = lesson.runs
        if not self._settings.takes_points_as_run:
            return self._afresh(run, run.asked, lesson.imported)
        position = self._afresh(run, run.point, lesson.imported)
        if not self._settings.same_point(run.point, self._settable(run.point)):
            position = self._brought_to(position, self._settable(run.point))
        return self._with_earlier_runs(position)

    def advance(self, position: Position, lesson: Lesson) -> Position:
        """The algorithm after one more cycle."""
        if np.max(np.abs(position.centre - self._in_box(lesson.centre))) > _SAME:
            position = self._brought_to(position, lesson.centre)
        latest = (self._nearest(position, lesson.centre), *lesson.runs)
        position = self._with_earlier_runs(position)._replace(latest=latest)
        rows = self._rows(position, lesson)
        if rows is None:
            return position._replace(info=None)
        # Replicates add rows. Doubling their number keeps the compilations few.
        size = len(position.probes.made)
        while size <= max(rows, default=0):
            size *= 2
        made, measured = np.zeros(size, bool), np.zeros((size, len(position.task.noise)))
        points = np.tile(position.reference, (size, 1))
        for row, run in rows.items():
            made[row], measured[row] = True, self._settings.outputs(run.measured)
            as_run = self._settings.takes_points_as_run
            points[row] = self._settings.scale(run.point) if as_run else position.probes.points[row]
        state, info = _tell(self._algorithm, position.task, position.state, points, made, measured)
        return self._with_state(position, state)._replace(info=info)

    def _rows(self, position: Position, lesson: Lesson) -> dict[int, Run] | None:
        """The run for each row of ``tell``, or None if the algorithm can't use this cycle."""
        settings, asks = self._settings, position.asks()
        if settings.takes_points_as_run:
            return dict(enumerate(lesson.runs)) if lesson.runs or not asks else None
        rows = {run.probe: run for run in lesson.runs}
        for row, run in rows.items():
            point = settings.scale(run.asked)
            wanted = row in asks or (self.known is not None and not self.known.permits(point))
            if not wanted or row >= len(position.probes.made):
                return None
            if np.max(np.abs(position.probes.points[row] - point)) > settings.resolution:
                return None
        lacking = len(asks.keys() - rows.keys())
        return rows if lacking == 0 or (lacking == 1 and len(rows) > 1) else None

    def _nearest(self, position: Position, centre: Point) -> Run:
        """The run that stands for a centre: for Algorithm 1, the one that it kept."""
        return min(position.latest, key=lambda run: self._settings.distance(run.asked, centre))

    def _brought_to(self, position: Position, centre: Point) -> Position:
        state = _state_at(self._algorithm, position.task, position.state, self._in_box(centre))
        if state is not None:
            return self._with_state(position, state)
        fresh = self._afresh(self._nearest(position, centre), centre, position.waiting)
        state = self._algorithm.state_after_restart(fresh.state, position.state)
        return self._with_state(fresh, state)

    def _in_box(self, centre: Point) -> np.ndarray:
        """A scaled centre. One outside a range that was narrowed since is put at its edge."""
        return np.clip(self._settings.scale(centre), 0, 1)

    def _settable(self, point: Point) -> Point:
        inputs = self._settings.inputs
        return {k: x.settable(point[k], 1) if x.step else point[k] for k, x in inputs.items()}

    def _afresh(self, run: Run, start: Point, waiting: tuple[Run, ...]) -> Position:
        settings = self._settings
        task = self.task(start if settings.takes_points_as_run else self._settable(start))
        words = np.array([0, settings.seed], np.uint32)
        state = _init(self._algorithm, task, settings.outputs(run.measured), words)
        return Position(task, state, *self._view(task, state), None, (run,), waiting)

    def _with_earlier_runs(self, position: Position) -> Position:
        """Take in the nearest of the runs that are waiting. One alone shows no slope."""
        settings, waiting = self._settings, position.waiting
        if len(waiting) < 2:
            return position
        points = np.array([run.scaled for run in waiting])
        distances = np.linalg.norm(points - position.centre, axis=1) / settings.radius
        near = np.argsort(distances, kind="stable")[: min(BATCH, np.sum(distances <= NEAR))]
        if len(near) < 2:
            return position
        rows, made = np.resize(near, BATCH), np.arange(BATCH) < len(near)
        measured = np.array([settings.outputs(waiting[row].measured) for row in rows])
        runs = Probes(points[rows], made)  # type: ignore[arg-type]
        state = _with_runs(self._algorithm, position.task, position.state, runs, measured)
        if state is None:
            return position._replace(waiting=())
        used = set(near.tolist())
        rest = tuple(run for row, run in enumerate(waiting) if row not in used)
        return self._with_state(position, state)._replace(waiting=rest)

    def _with_state(self, position: Position, state: Any) -> Position:
        probes, reference, centre = self._view(position.task, state)
        return position._replace(state=state, probes=probes, reference=reference, centre=centre)

    def _view(self, task: Task, state: Any) -> tuple[Probes, np.ndarray, np.ndarray]:
        return jax.tree.map(np.asarray, _ask(self._algorithm, task, state))


@jax.jit
def _init(algorithm: Algorithm, task: Task, measured: Array, words: Array) -> Any:
    return algorithm.init(task, measured, random.stream_key(words, random.Stream.ALGORITHM))


@jax.jit
def _ask(algorithm: Algorithm, task: Task, state: Any) -> tuple[Probes, Array, Array]:
    probes = Probes(*algorithm.ask(task, state))
    return probes, algorithm.reference(task, state), algorithm.centre(task, state)


@jax.jit
def _tell(
    algorithm: Algorithm, task: Task, state: Any, points: Array, made: Array, measured: Array
) -> tuple[Any, Any]:
    return algorithm.tell(task, state, Probes(points, made), measured)


@jax.jit
def _state_at(algorithm: Algorithm, task: Task, state: Any, centre: Array) -> Any:
    return algorithm.state_at(task, state, centre)


@jax.jit
def _with_runs(algorithm: Algorithm, task: Task, state: Any, runs: Probes, measured: Array) -> Any:
    return algorithm.state_with_earlier_runs(task, state, runs, measured)
