"""Tell an algorithm one cycle of a record, under today's settings.

Normally the algorithm asks for just what the record says was asked. After a correction, an
amendment or a change in its arithmetic, it may have gone another way; but history stands, so it is
brought back to the recorded centre: with what it has learnt if it can be, and otherwise afresh.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm, Probes
from jaxevop.algorithms.adapters import adapted
from jaxevop.algorithms.domain import Domain
from jaxevop.algorithms.settings import sizes_explained
from jaxevop.campaigns.decisions.adapter import adapter
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.decisions.lessons import Lesson, Runs
from jaxevop.campaigns.history.record import Record
from jaxevop.core import random
from jaxevop.core.pytree import Numbers, unchecked
from jaxevop.core.snapshot import Program
from jaxevop.core.task import Status, Task
from jaxevop.engine import uncompiled

NEAR = 3.0
"""In radii: an earlier run is used once the centre has come so near to it."""

BATCH = 64
"""The most earlier runs that one cycle takes in."""

_SAME = 1e-7  # scaled: a recorded centre has lost digits


class Account(NamedTuple):
    """What a campaign reads of any algorithm's report. The last three may be None."""

    status: Any
    upper_bound: Any
    backoff: Any
    gradients: Any
    active: Any
    kinks: Any


class Knowledge(NamedTuple):
    """All that is carried from one cycle to the next.

    Attributes:
        start: The scaled point at which the algorithm last started.
        state: Its state.
        latest: The runs of its last cycle, and the one that stood for that cycle's centre.
        waiting: The earlier runs that it hasn't yet come near.
    """

    start: np.ndarray
    state: Any
    latest: Runs
    waiting: Runs


class Position(NamedTuple):
    """What an algorithm says between two cycles, in scaled inputs.

    Attributes:
        probes: What it asks next.
        reference: What it recommends.
        centre: What its probes surround.
        account: Its report on the last cycle, or None if it couldn't be told that cycle.
    """

    probes: Probes
    reference: Numbers
    centre: Numbers
    account: Account | None = None

    def asks(self) -> dict[int, np.ndarray]:
        """The next experiments, by their row among the probes."""
        points = np.asarray(self.probes.points)
        return {row: points[row] for row in np.flatnonzero(self.probes.made).tolist()}


Standing = tuple[Knowledge, Position]


class Teller:
    """Calls a record's algorithm, in float64."""

    def __init__(self, record: Record) -> None:
        self.adapter, self.known = adapter(record), KnownLimits.of(record)
        self._settings = settings = record.settings
        # An algorithm that knows of constraints is ready for an axis without any probe.
        gaps = self.adapter.restarts and any(e.dropped == "given up" for e in record.experiments)
        needed = self.known.sums or self.known.zones or gaps
        self._task = settings.task(settings.start, self.known if needed else None)
        self.algorithm = adapted(settings.algorithm, self._task.contexts)

    def task(self, start: np.ndarray) -> Task:
        """The task from a scaled start. The ball about that lies within the safe one."""
        left = self._task.safe_radius - float(np.linalg.norm(start - self._task.start))
        return unchecked(self._task, start=start, safe_radius=max(left, 0.0))

    def rehearse(self) -> None:
        """Trace one cycle, so that settings which don't fit fail before any experiment."""
        with jax.enable_x64(True), sizes_explained(self._settings.algorithm):
            _traced_cycle.eval_shape(self.algorithm, self._task)

    def code_digest(self) -> str | None:
        """That of all that the algorithm computes in a cycle, or None if it can't be told."""
        with jax.enable_x64(True):
            return Program.of(_one_cycle, self.algorithm, self._task).stored_digest

    def learns_from_earlier_runs(self) -> bool:
        """Whether the algorithm has any use for them."""
        with jax.enable_x64(True):
            return _one_import.eval_shape(self.algorithm, self._task) is not None

    def begin(self, lesson: Lesson) -> Standing:
        """The algorithm after the experiment at the start."""
        start = self.adapter.start(lesson.runs)
        known = self._afresh(lesson.runs, start, lesson.imported)
        if np.max(np.abs(self._settable(start) - start)) > self._settings.resolution:
            known = self._brought_to(known, self._settable(start))
        known = self._with_earlier_runs(known, start)
        return known, self.position(known)

    def advance(self, standing: Standing, lesson: Lesson, earlier: Runs) -> Standing:
        """The algorithm after one more cycle, in which more earlier runs became known."""
        (before, position), centre = standing, np.clip(lesson.centre, 0, 1)
        known = before
        if np.max(np.abs(position.centre - centre)) > _SAME:  # a narrowed range clips it
            known = self._brought_to(known, centre)
        latest = self._nearest(known, centre).join(lesson.runs)
        known = known._replace(latest=latest, waiting=known.waiting.join(earlier))
        known = self.in_context(self._with_earlier_runs(known, centre), lesson.context)
        if known.state is not before.state:
            position = self.position(known)
        permitted = np.array([self.known.permits(x) for x in lesson.runs.asked], bool)
        if (told := self.adapter.told(position.probes, permitted, lesson.runs)) is None:
            return known, position._replace(account=None)
        (rows, runs), size = told, len(position.probes.made)
        while size <= max(rows, default=0):  # doubling keeps the shapes, and so the traces, few
            size *= 2
        points, made = np.tile(position.reference, (size, 1)), np.isin(np.arange(size), rows)
        measured, noise = (np.full((size, runs.measured.shape[1]), x) for x in (0.0, np.nan))
        points[rows], measured[rows], noise[rows] = runs.points, runs.measured, runs.noise
        task = _with_noise(self.task(known.start), noise)
        state, account = self._call(tell, task, known.state, Probes(points, made), measured)  # type: ignore[arg-type]
        known = known._replace(state=state)
        return known, self.position(known)._replace(account=account)

    def position(self, known: Knowledge) -> Position:
        """What the algorithm says now, without a report."""
        return self._call(ask, self.task(known.start), known.state)

    def in_context(self, known: Knowledge, values: np.ndarray) -> Knowledge:
        """The same knowledge at the contexts' scaled values, if there are contexts."""
        if not self._task.contexts:
            return known
        state = self._call(_in_context, self.task(known.start), known.state, values)
        return known._replace(state=state)

    def recommends(self, known: Knowledge, position: Position) -> bool:
        """Whether the reference is a recommendation now, as the report of an empty cycle says."""
        none = position.probes._replace(made=position.probes.made & False)
        blank = np.zeros((len(none.made), len(self._task.noise)))
        _, account = self._call(tell, self.task(known.start), known.state, none, blank)
        return int(account.status) != Status.UNCERTIFIED

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(True):
            return uncompiled.call(function, self.algorithm, *arguments)

    def _nearest(self, known: Knowledge, centre: np.ndarray) -> Runs:
        """The run that stands for a centre: for Algorithm 1, the one that it kept."""
        offsets = np.abs(known.latest.asked - centre)[:, self._settings.is_free]
        return known.latest.take([int(np.argmin(np.max(offsets, axis=1)))])

    def _brought_to(self, known: Knowledge, centre: np.ndarray) -> Knowledge:
        state = self._call(_state_at, self.task(known.start), known.state, centre)
        if state is not None or not self.adapter.restarts:
            return known if state is None else known._replace(state=state)
        fresh = self._afresh(self._nearest(known, centre), self._settable(centre), known.waiting)
        return fresh._replace(state=self._call(_restarted, fresh.state, known.state))

    def _settable(self, scaled: np.ndarray) -> np.ndarray:
        """The point with its stepped inputs on their steps."""
        has_steps = [x.step is not None for x in self._settings.inputs.values()]
        return np.where(has_steps, self._settings.scale(self._settings.unscale(scaled)), scaled)

    def _afresh(self, run: Runs, start: np.ndarray, waiting: Runs) -> Knowledge:
        task = _with_noise(self.task(start), run.noise[0])
        words = np.array([0, self._settings.seed], np.uint32)
        return Knowledge(start, self._call(_init, task, run.measured[0], words), run, waiting)

    def _with_earlier_runs(self, known: Knowledge, centre: np.ndarray) -> Knowledge:
        """Take in the nearest of the runs that are waiting. One alone shows no slope."""
        waiting = known.waiting
        distances = np.linalg.norm(waiting.points - centre, axis=1) / self._settings.radius
        near = np.argsort(distances, kind="stable")[: min(BATCH, np.sum(distances <= NEAR))]
        if len(near) < 2:
            return known
        runs, made = waiting.take(np.resize(near, BATCH)), np.arange(BATCH) < len(near)
        given = self.task(known.start), known.state, Probes(runs.points, made), runs.measured  # type: ignore[arg-type]
        if (state := self._call(_with_runs, *given)) is None:
            return known._replace(waiting=waiting.take([]))
        rest = np.setdiff1d(np.arange(waiting.size), near)
        return known._replace(state=state, waiting=waiting.take(rest))


def ask(algorithm: Algorithm, task: Task, state: Any) -> Position:
    """A user's algorithm may ignore the known limits, so its probes are held to them here."""
    points, made = algorithm.ask(task, state)
    probes = Probes(points, made & Domain(task).permits(points))
    return Position(probes, algorithm.reference(task, state), algorithm.centre(task, state))


def tell(
    algorithm: Algorithm, task: Task, state: Any, probes: Probes, measured: Array
) -> tuple[Any, Account]:
    """The algorithm's ``tell``, with only what a campaign reads of its report."""
    state, report = algorithm.tell(task, state, probes, measured)
    optional = algorithm.reported_gradients(report), algorithm.reported_active(report)
    kinks = algorithm.reported_kinks(report)
    return state, Account(report.status, report.upper_bound, report.backoff, *optional, kinks)


def _with_noise(task: Task, noise: np.ndarray) -> Task:
    return task if np.isnan(noise).all() else unchecked(task, reading_noise=noise)


def _init(algorithm: Algorithm, task: Task, measured: Array, words: Array) -> Any:
    return algorithm.init(task, measured, random.stream_key(words, random.Stream.ALGORITHM))


def _in_context(algorithm: Algorithm, task: Task, state: Any, values: Array) -> Any:
    return algorithm.state_in_context(task, state, values)


def _state_at(algorithm: Algorithm, task: Task, state: Any, centre: Array) -> Any:
    return algorithm.state_at(task, state, centre)


def _restarted(algorithm: Algorithm, fresh: Any, old: Any) -> Any:
    return algorithm.state_after_restart(fresh, old)


def _with_runs(algorithm: Algorithm, task: Task, state: Any, runs: Probes, measured: Array) -> Any:
    return algorithm.state_with_earlier_runs(task, state, runs, measured)


def _one_cycle(algorithm: Algorithm, task: Task) -> Any:
    state = algorithm.init(task, task.noise, jax.random.key(0))
    if task.contexts:
        state = algorithm.state_in_context(task, state, task.context_of(task.start))
    position = ask(algorithm, task, state)
    measured = task.noise[None] * position.probes.points[:, :1]
    return position, tell(algorithm, task, state, position.probes, measured)


_traced_cycle = jax.jit(_one_cycle)


@jax.jit
def _one_import(algorithm: Algorithm, task: Task) -> Any:
    state = algorithm.init(task, task.noise, jax.random.key(0))
    runs = Probes(np.zeros((BATCH, len(task.start))), np.ones(BATCH, bool))  # type: ignore[arg-type]
    return _with_runs(algorithm, task, state, runs, np.zeros((BATCH, len(task.noise))))  # type: ignore[arg-type]
