"""Bring an algorithm up to date by telling it a record's cycles again.

A record holds no state of the algorithm, only what happened. Normally the algorithm then asks for
just what the record says was asked. After a correction, or a change in its arithmetic, it may
have gone another way; but history stands, so it is restarted at the recorded reference.
"""

import copy
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm, Probes
from jaxevop.campaigns.record import Experiment, Record
from jaxevop.campaigns.settings import Settings
from jaxevop.core import random
from jaxevop.core.task import Task

MAX_DRIFT = 2
"""How many radii from the recorded reference an algorithm that takes any points may wander."""


class Position(NamedTuple):
    """An algorithm between two cycles.

    Attributes:
        task: What it knows; the start is that of its last restart.
        state: Its state.
        probes: What it asks next, scaled.
        reference: What it recommends, scaled.
        info: Its report on the last cycle, or None if it was started since.
    """

    task: Task
    state: Any
    probes: Probes
    reference: np.ndarray
    info: Any

    def asks(self, settings: Settings) -> dict[int, dict[str, float]]:
        """The next experiments in the user's units, by their row among the probes."""
        rows = np.flatnonzero(self.probes.made).tolist()
        return {row: settings.unscale(self.probes.points[row]) for row in rows}


class Retelling:
    """Retells records, and goes on from the last one where a new record only extends it."""

    def __init__(self) -> None:
        self._settings: dict[str, Any] = {}
        self._told: list[tuple[list[Experiment], dict[str, float] | None]] = []
        self._last: tuple[Position, Experiment] | None = None

    def through(self, record: Record, cycle: int) -> Position:
        """The algorithm after a cycle. That cycle and all before it must be complete."""
        settings = record.settings
        centres = [None, *(decision.reference for decision in record.decisions)]
        history = list(zip(record.cycles(), centres, strict=True))[: cycle + 1]
        if self._settings != settings.as_mapping() or self._told != history[: len(self._told)]:
            self._settings, self._told, self._last = settings.as_mapping(), [], None
        with jax.enable_x64(True):
            # Copies, since callers get to see the record's experiments.
            for experiments, centre in copy.deepcopy(history[len(self._told) :]):
                if self._last is None or centre is None:
                    (first,) = experiments
                    self._last = _start(settings, first, first.asked), first
                else:
                    position, anchor = self._last
                    anchor = _anchor(settings, anchor, self._told[-1][0], centre)
                    self._last = _advance(settings, position, experiments, centre, anchor), anchor
                self._told.append((experiments, centre))
        assert self._last is not None
        return self._last[0]


def rehearse(settings: Settings, start: dict[str, float]) -> None:
    """Trace one cycle, so that settings which don't fit the problem fail before any experiment."""
    with jax.enable_x64(True):
        task, algorithm = settings.task(start), settings.algorithm
        state = _init.eval_shape(algorithm, task, task.noise, np.zeros(2, np.uint32))
        probes, _ = _ask.eval_shape(algorithm, task, state)
        measured = np.zeros((len(probes.made), len(task.noise)))
        _tell.eval_shape(algorithm, task, state, *probes, measured)


def _anchor(
    settings: Settings, anchor: Experiment, latest: list[Experiment], reference: dict[str, float]
) -> Experiment:
    """The experiment that stands for a reference: for Algorithm 1, the one that it kept."""

    def distance(experiment: Experiment) -> float:
        point = experiment.point if settings.takes_points_as_run else experiment.asked
        return settings.distance(point, reference)

    return min([anchor, *latest], key=distance)


def _start(settings: Settings, experiment: Experiment, reference: dict[str, float]) -> Position:
    task = settings.task(experiment.point if settings.takes_points_as_run else reference)
    words = np.array([0, settings.seed], np.uint32)
    state = _init(settings.algorithm, task, settings.outputs(experiment.measured), words)
    return _position(settings, task, state, None)


def _advance(
    settings: Settings,
    position: Position,
    experiments: list[Experiment],
    centre: dict[str, float],
    anchor: Experiment,
) -> Position:
    """Tell one cycle, whose probes surround ``centre``."""
    if not _follows(settings, position, experiments, centre):
        fresh = _start(settings, anchor, centre)
        state = settings.algorithm.state_after_restart(fresh.state, position.state)
        position = _position(settings, fresh.task, state, None)
        if not _can_use(settings, position, experiments):
            return position
    made = np.zeros(len(position.probes.made), bool)
    points = np.tile(position.reference, (len(made), 1))
    measured = np.zeros((len(made), len(position.task.noise)))
    asks = position.asks(settings)
    for experiment in experiments:
        row = experiment.probe
        made[row], measured[row] = True, settings.outputs(experiment.measured)
        # The algorithm's own point has the digits that the record's has lost.
        own = row in asks and settings.same_point(asks[row], experiment.point)
        as_run = settings.takes_points_as_run and not own
        points[row] = settings.scale(experiment.point) if as_run else position.probes.points[row]
    task = position.task
    state, info = _tell(settings.algorithm, task, position.state, points, made, measured)
    return _position(settings, task, state, info)


def _follows(
    settings: Settings, position: Position, experiments: list[Experiment], centre: dict[str, float]
) -> bool:
    drift = np.max(np.abs(position.reference - settings.scale(centre)))
    return drift <= MAX_DRIFT * settings.radius and _can_use(settings, position, experiments)


def _can_use(settings: Settings, position: Position, experiments: list[Experiment]) -> bool:
    if settings.takes_points_as_run:
        return all(e.probe < len(position.probes.made) for e in experiments)
    asks = position.asks(settings)
    return asks.keys() == {e.probe for e in experiments} and all(
        settings.same_point(asks[e.probe], e.asked) for e in experiments
    )


def _position(settings: Settings, task: Task, state: Any, info: Any) -> Position:
    probes, reference = _ask(settings.algorithm, task, state)
    return Position(task, state, jax.tree.map(np.asarray, probes), np.asarray(reference), info)


@jax.jit
def _init(algorithm: Algorithm, task: Task, measured: Array, words: Array) -> Any:
    return algorithm.init(task, measured, random.stream_key(words, random.Stream.ALGORITHM))


@jax.jit
def _ask(algorithm: Algorithm, task: Task, state: Any) -> tuple[Probes, Array]:
    return algorithm.ask(task, state), algorithm.reference(task, state)


@jax.jit
def _tell(
    algorithm: Algorithm, task: Task, state: Any, points: Array, made: Array, measured: Array
) -> tuple[Any, Any]:
    return algorithm.tell(task, state, Probes(points, made), measured)
