"""A smooth fit to one response's readings, with its errors, whichever algorithm made them.

It is a Gaussian process. Its height, its length scale and the true noise are averaged over a grid,
each by how well it explains the readings, and older readings may have drifted. It informs the
operator and checks what is told; the algorithm has its own model.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxevop.campaigns.definition.quantities import Limit
from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.history.record import Experiment, Record


class Prior(NamedTuple):
    """What a fit allows for. The first three are standard deviations, in σ.

    Attributes:
        walks: Of the change in a response's level from one cycle to the next; each is tried.
        trend: Of a steady drift, per cycle.
        slope: Of the rise of a plane over an input's whole range.
        stretch: The factor on the variance of the bends that the readings suggest.
        tilt: Each height of the bends is as likely, beforehand, as this power of its size.
    """

    walks: tuple[float, ...]
    trend: float
    slope: float
    stretch: float
    tilt: float = 0.0


LIKELY = Prior((0.25,), 0.0, 0.0, 1.0)
"""For telling which readings are odd: what the readings don't show is taken to be small."""

WARY = Prior((0.25, 1.5), 2.0, 1e4, 4.0)
"""For error limits: a slope or a drift that the readings can't show may be large.

The first probes leave a slope uncertain by about 600σ, so 10,000σ is as good as no assumption. The
others were chosen for their coverage; see docs/evidence/campaigns.md.
"""

DRAWN = Prior((0.25, 1.5), 2.0, 0.0, 2.0, 1.25)
"""For drawing plants. A slope that the readings can't show may be of any order of size.

The kernel's constant alone would weigh each height by 1 / its size, which a tilt of 1 undoes. The
rest was chosen for the coverage of forecasts; see docs/evidence/campaigns.md.
"""

_FEATURES = 48  # waves in a drawn plant; each plant has its own, so no error is shared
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


def readings_of(
    experiments: Sequence[Experiment], name: str, bounds: bool = False
) -> list[Reading]:
    """A response's readings in runs that didn't trip. ``bounds`` adds those such as <0.05."""
    usable = [e for e in experiments if (bounds or name not in e.beyond) and not e.tripped]
    return [Reading(e, value) for e in usable for value in e.grouped(name)]


def stated_noise(settings: Settings, name: str, readings: Sequence[Reading]) -> np.ndarray:
    """The σ of each reading: the one that its sheet gave, or else that of the settings."""
    response = settings.responses[name]
    return np.array([e.noise.get(name) or response.noise_at(value) for e, value in readings])


def broken_limits(record: Record, point: Point, margin: float = 0) -> list[tuple[Limit, float]]:
    """The limits that the fit doesn't expect a point to keep by so many standard errors.

    Each comes with its prediction.
    """
    cycle, found = len(record.decisions), []
    for limit in record.settings.limits:
        if (surface := Surface.of(record, limit.response, cycle)) is not None:
            (mean,), (error,) = surface.at([point])
            if limit.excess(mean) + margin * error > 0:
                found.append((limit, float(mean)))
    return found


def trusted(record: Record, name: str, last: int, bounds: bool = False) -> list[Reading]:
    """The readings to fit: of the latest cycles up to ``last``, and of the first two.

    Doubted readings are left out. But if most of a cycle's are doubted, and are confirmed or
    follow another such cycle, the process has changed: they count, and all before them don't.
    """
    cycles: list[list[Reading]] = []
    was_odd = False
    for experiments in record.cycles(withdrawn=True)[: last + 1]:
        readings = readings_of(experiments, name, bounds)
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
        self,
        settings: Settings,
        name: str,
        readings: Sequence[Reading],
        cycle: int,
        prior: Prior = LIKELY,
    ) -> None:
        values = np.array([reading.value for reading in readings])
        self._settings, self._prior, self._level = settings, prior, float(np.mean(values))
        least = 1e-4 * np.ptp(values) + 1e-9 * abs(self._level) + 1e-100
        noise = np.maximum(stated_noise(settings, name, readings), least)
        self._unit = float(np.median(noise))
        self._points = np.array([settings.scale(r.experiment.point) for r in readings])
        runs = tuple(
            (max(cycle - e.cycle, 0), e.number, x)
            for (e, _), x in zip(readings, (noise / self._unit).tolist(), strict=True)
        )
        self._parts, evidence = [], []
        for length, sizes, basis, volume in _bases(self._points.tobytes(), runs, prior):
            data = basis @ ((values - self._level) / self._unit)
            variances = np.outer(_HEIGHTS, sizes) + _NOISES[:, None]
            self._parts.append((length, sizes, basis, data))
            misfit = volume + np.sum(data**2 / variances + np.log(variances), axis=1)
            evidence.append(_TRUST * (_NOISES == 1) + (prior.tilt * np.log(_HEIGHTS) - misfit) / 2)
        weights = np.exp(np.array(evidence) - np.max(evidence))
        self._weights = weights / weights.sum()

    @classmethod
    def of(cls, record: Record, name: str, cycle: int) -> Self | None:
        """The fit to a record up to a cycle, or None if there is no reading."""
        readings = trusted(record, name, cycle)
        return cls(record.settings, name, readings, cycle) if readings else None

    @property
    def has_moved(self) -> bool:
        """Whether its readings are from more than one point, and so say anything of a slope."""
        return bool(np.ptp(self._points, axis=0).any())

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

    def draw(self, count: int, rng: np.random.Generator) -> "Draws":
        """So many responses that fit the readings, for a prior without a plane.

        Each is a sum of random waves from the prior, plus the fit to what it misses of the
        readings (Wilson and others, "Efficiently sampling functions from Gaussian process
        posteriors", 2020).
        """
        chosen = rng.choice(self._weights.size, count, p=self._weights.ravel())
        parts, cells = np.unravel_index(chosen, self._weights.shape)
        heights, noises = self._prior.stretch * _HEIGHTS[cells, None], _NOISES[cells, None]
        lengths = np.array([length for length, *_ in self._parts])[parts, None, None]
        # The kernel is a mixture of Gaussian ones, whose precisions have a gamma distribution.
        sizes = np.sqrt(rng.gamma(2, 1 / 2, (count, 1, _FEATURES))) / lengths
        waves = sizes * rng.normal(size=(count, self._points.shape[1], _FEATURES))
        waves[:, :, 0] = 0  # the kernel's constant
        shares = np.sqrt(np.append(2, np.full(_FEATURES - 1, 2 / (_FEATURES - 1))))
        amplitudes = self._unit * np.sqrt(heights) * shares * rng.normal(size=(count, _FEATURES))
        phases = rng.uniform(0, 2 * np.pi, (count, 1, _FEATURES))
        weights = np.zeros((count, len(self._points)))
        draws = Draws(
            0.0, waves, phases, amplitudes, self._points, lengths, weights, noises[:, 0] ** 0.5
        )
        own = draws(np.broadcast_to(self._points, (count, *self._points.shape))) / self._unit
        errors = np.sqrt(noises) * rng.normal(size=own.shape)
        for part, (_, variances, basis, data) in enumerate(self._parts):
            i = parts == part
            missed = (data - own[i] @ basis.T - errors[i]) / (heights[i] * variances + noises[i])
            weights[i] = self._unit * heights[i] * (missed @ basis)
        return draws._replace(level=self._level)

    def _sums(self, points: Sequence[Point], factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and standard errors of weighted sums over the points, one for each column."""
        scaled = np.array([self._settings.scale(point) for point in points])
        heights, noises = self._prior.stretch * _HEIGHTS[:, None], _NOISES[:, None]
        plane = functools.partial(_plane, self._points.mean(axis=0), self._prior.slope)
        own_plane = np.sum(factors * (plane(scaled, scaled) @ factors), axis=0)
        means, variances = [], []
        for length, sizes, basis, data in self._parts:
            # The covariance of each sum with the data is heights * bend + noises * tilt.
            bend = basis @ _kernel(self._points, scaled, length) @ factors
            tilt = basis @ plane(self._points, scaled) @ factors
            own_bend = np.sum(factors * (_kernel(scaled, scaled, length) @ factors), axis=0)
            precisions = 1 / (heights * sizes + noises)
            means.append((heights * precisions * data) @ bend + (noises * precisions * data) @ tilt)
            explained = (
                (heights**2 * precisions) @ bend**2
                + (2 * heights * noises * precisions) @ (bend * tilt)
                + (noises**2 * precisions) @ tilt**2
            )
            variances.append(np.maximum(heights * own_bend + noises * own_plane - explained, 0))
        mean = np.tensordot(self._weights, means, 2)
        variance = np.tensordot(self._weights, np.array(variances) + (means - mean) ** 2, 2)
        return self._unit * mean, self._unit * np.sqrt(variance)


class Draws(NamedTuple):
    """Some responses, with a row for each. ``excess`` is its true σ over the stated one."""

    level: float
    waves: np.ndarray
    phases: np.ndarray
    amplitudes: np.ndarray
    points: np.ndarray
    lengths: np.ndarray
    weights: np.ndarray
    excess: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Each at its own p scaled points: from shape ``(rows, p, n)`` to ``(rows, p)``."""
        values = np.cos(points @ self.waves + self.phases) @ self.amplitudes[..., None]
        if self.weights.any():
            values += _kernel(points, self.points, self.lengths) @ self.weights[..., None]
        return self.level + values[..., 0]


@functools.lru_cache(2)
def _bases(
    points: bytes, runs: tuple[tuple[int, int, float], ...], prior: Prior
) -> list[tuple[float, np.ndarray, np.ndarray, float]]:
    """For each walk and length scale, the variances and the rows that make readings independent.

    With them comes the log determinant of what was divided out. They cost the most, and every
    response that was read in the same runs has the same. ``runs`` has each one's age, number and
    relative σ.
    """
    age, number, noise = np.array(runs).T
    scaled = np.frombuffer(points).reshape(len(age), -1)
    # A cycle's runs are made in the order of their numbers, and the present is its middle.
    together = age[:, None] == age
    time = (np.sum(together & (number < number[:, None]), 1) + 0.5) / together.sum(1) - 0.5 - age
    steady = np.diag(noise**2) + prior.trend**2 * np.outer(time, time)
    steady += _plane(scaled.mean(axis=0), prior.slope, scaled, scaled)
    found = []
    for walk in prior.walks:
        root = np.linalg.cholesky(steady + walk**2 * np.minimum.outer(age, age))
        whiten, volume = np.linalg.inv(root), 2 * float(np.log(np.diag(root)).sum())
        for length in _LENGTHS:
            sizes, vectors = np.linalg.eigh(whiten @ _kernel(scaled, scaled, length) @ whiten.T)
            found.append((length, np.maximum(sizes, 0), vectors.T @ whiten, volume))
    return found


def _plane(middle: np.ndarray, slope: float, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance of a plane whose level is as uncertain as its rise over a tenth of a range."""
    return slope**2 * (0.1**2 + (first - middle) @ (second - middle).T)


def _kernel(first: np.ndarray, second: np.ndarray, length: float | np.ndarray) -> np.ndarray:
    """A constant and a rational quadratic, which allows for bends of several sizes."""
    squares = sum((first[..., i, None] - second[:, i]) ** 2 for i in range(second.shape[1]))
    return 1 + (1 + np.asarray(squares) / (4 * length**2)) ** -2
