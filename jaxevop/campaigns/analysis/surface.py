"""A smooth fit to one response's readings, with its errors, whichever algorithm made them.

It is a Gaussian process. Its height, its length scale and the true noise are averaged over a grid,
each by how well it explains the readings, and older readings may have drifted. It informs the
operator and checks what is told; the algorithm has its own model.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.history.record import Experiment, Record

DRIFT = 0.25
"""In σ: the standard deviation of the change in a response's level from one cycle to the next."""

_RECENT = 90  # readings, or two cycles if those are more
_LENGTHS = (0.125, 0.25, 0.5, 1.0)  # as fractions of the ranges
_HEIGHTS, _NOISES = (
    x.ravel() for x in np.meshgrid(np.logspace(0, 12, 25), np.array([1, 1.5, 2.5, 4, 8, 16]) ** 2)
)
_TRUST = 3.0  # the log of the odds on the stated σ against each larger one


class Reading(NamedTuple):
    """One value of a response, and the experiment that gave it."""

    experiment: Experiment
    value: float


def readings_of(experiments: Sequence[Experiment], name: str) -> list[Reading]:
    """A response's readings, less those that are only bounds or come from a run that tripped."""
    usable = [e for e in experiments if name not in e.beyond and not e.tripped]
    return [Reading(e, value) for e in usable for value in e.grouped(name)]


def trusted(record: Record, name: str, last: int) -> list[Reading]:
    """The readings to fit: of the latest cycles up to ``last``, and of the first two.

    Doubted readings are left out. But if most of a cycle's are doubted, and are confirmed or
    follow another such cycle, the process has changed: they count, and all before them don't.
    """
    cycles: list[list[Reading]] = []
    was_odd = False
    for experiments in record.cycles(withdrawn=True)[: last + 1]:
        readings = readings_of(experiments, name)
        clean = [r for r in readings if not _is_doubted(r.experiment, name, record.settings)]
        doubted = [r.experiment for r in readings if name in r.experiment.doubts]
        is_odd = 2 * len(doubted) > len(readings) > 1
        if is_odd and (was_odd or all(e.verdict == "confirmed" for e in doubted)):
            cycles, clean = [], readings
        cycles.append(clean)
        was_odd = is_odd
    recent: list[Reading] = []
    for count in range(len(cycles) - 2):
        if count >= 2 and len(recent) >= _RECENT:
            break
        recent = cycles[-1 - count] + recent
    return [reading for cycle in cycles[:2] for reading in cycle] + recent


def _is_doubted(experiment: Experiment, name: str, settings: Settings) -> bool:
    """A doubted reading past a limit stays in, lest the fit be too hopeful."""
    if name not in experiment.doubts or experiment.verdict == "confirmed":
        return False
    return not any(settings.is_past_a_limit(name, x) for x in experiment.grouped(name))


class Surface:
    """The fit as of a cycle. It needs at least one reading."""

    def __init__(
        self, settings: Settings, name: str, readings: Sequence[Reading], cycle: int
    ) -> None:
        values = np.array([reading.value for reading in readings])
        self._settings, self._level = settings, float(np.mean(values))
        least = 1e-4 * np.ptp(values) + 1e-9 * abs(self._level) + 1e-100
        self._unit = max(settings.responses[name].noise, float(least))
        self._points = np.array([settings.scale(r.experiment.point) for r in readings])
        ages = np.array([max(cycle - r.experiment.cycle, 0) for r in readings], float)
        self._parts, evidence = [], []
        for length, sizes, basis in _bases(self._points.tobytes(), ages.tobytes()):
            data = basis @ ((values - self._level) / self._unit)
            variances = np.outer(_HEIGHTS, np.maximum(sizes, 0)) + _NOISES[:, None]
            self._parts.append((length, basis, data, _HEIGHTS[:, None] / variances))
            misfit = np.sum(data**2 / variances + np.log(variances), axis=1)
            evidence.append(_TRUST * (_NOISES == 1) - misfit / 2)
        weights = np.exp(np.array(evidence) - np.max(evidence))
        self._weights = weights / weights.sum()

    @classmethod
    def of(cls, record: Record, name: str, cycle: int) -> Self | None:
        """The fit to a record up to a cycle, or None if there is no reading."""
        readings = trusted(record, name, cycle)
        return cls(record.settings, name, readings, cycle) if readings else None

    @property
    def noise(self) -> float:
        """The standard deviation of a reading: the stated one, unless they scatter more."""
        return self._unit * float(np.sqrt(self._weights.sum(axis=0) @ _NOISES))

    def at(self, points: Sequence[Point]) -> tuple[np.ndarray, np.ndarray]:
        """The true response at each point, and its standard error."""
        means, errors = self._sums(points, np.eye(len(points)))
        return self._level + means, errors

    def changes(
        self, firsts: Sequence[Point], seconds: Sequence[Point]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rise from each point to its second, and its standard error."""
        identity = np.eye(len(firsts))
        return self._sums([*firsts, *seconds], np.vstack([-identity, identity]))

    def _sums(self, points: Sequence[Point], factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and standard errors of weighted sums over the points, one for each column."""
        scaled = np.array([self._settings.scale(point) for point in points])
        means, variances = [], []
        for length, basis, data, gains in self._parts:
            shared = basis @ _kernel(self._points, scaled, length) @ factors
            prior = np.sum(factors * (_kernel(scaled, scaled, length) @ factors), axis=0)
            means.append((gains * data) @ shared)
            variances.append(_HEIGHTS[:, None] * np.maximum(prior - gains @ shared**2, 0))
        mean = np.tensordot(self._weights, means, 2)
        variance = np.tensordot(self._weights, np.array(variances) + (means - mean) ** 2, 2)
        return self._unit * mean, self._unit * np.sqrt(variance)


@functools.lru_cache(2)
def _bases(points: bytes, ages: bytes) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """For each length scale, the variances and the rows that make readings independent.

    They cost the most, and every response that was read in the same runs has the same.
    """
    age = np.frombuffer(ages)
    scaled = np.frombuffer(points).reshape(len(age), -1)
    noise = np.eye(len(age)) + DRIFT**2 * np.minimum.outer(age, age)
    whiten, found = np.linalg.inv(np.linalg.cholesky(noise)), []
    for length in _LENGTHS:
        sizes, vectors = np.linalg.eigh(whiten @ _kernel(scaled, scaled, length) @ whiten.T)
        found.append((length, sizes, vectors.T @ whiten))
    return found


def _kernel(first: np.ndarray, second: np.ndarray, length: float) -> np.ndarray:
    """A constant and a rational quadratic, which allows for bends of several sizes."""
    from scipy.spatial.distance import cdist

    return 1 + (1 + cdist(first, second, "sqeuclidean") / (4 * length**2)) ** -2
