"""Where a campaign may not go, whatever it measures: past an input limit, or near a trip."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.campaigns.definition.quantities import ALL_DIGITS, sides
from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.history.record import Record
from jaxevop.core.pytree import Numbers

ZONE = 2.0
"""In radii: the radius of the ball that is ruled out around and behind a run that tripped."""

Numerals = tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class KnownLimits:
    """A campaign's known constraints. Equal ones share a compilation, so they hold tuples.

    Attributes:
        box: The lower corner of the algorithm's box, the upper one, and 1 for each log scale.
        sums: Each side of an input limit: its weights in the user's units, then a constant.
        zones: Each ball that is ruled out: its scaled centre, then its radius.
    """

    box: tuple[Numerals, ...]
    sums: tuple[Numerals, ...]
    zones: tuple[Numerals, ...]

    @classmethod
    def of(cls, record: Record) -> Self:
        """Those that hold now."""
        settings = record.settings
        task = settings.task(settings.start)
        logs = [float(bool(x.log_range)) for x in settings.inputs.values()]
        trips = [(e.cycle, x) for e in record.experiments if e.tripped for x in (e.asked, e.point)]
        trips += [(run.cycle, run.point) for run in record.earlier_runs if run.tripped]
        zones = dict.fromkeys(_zone(record, *trip) for trip in trips)
        box = tuple(task.lower.tolist()), tuple(task.upper.tolist()), tuple(logs)
        return cls(box, tuple(_sums(settings)), tuple(zones))

    def __call__(self, point: Array) -> Array:
        """The values, which must be 0 or less, at a point of the algorithm's box."""
        return self._values(point, jnp)

    def permits(self, scaled: np.ndarray) -> bool:
        """Whether a scaled point keeps them all, and lies in the box."""
        lower, upper, _ = np.array(self.box)
        values = self._values(lower + scaled * (upper - lower), np)
        return is_in_box(scaled) and bool(np.all(values <= 0))

    def settings_at(self, settings: Settings, scaled: np.ndarray) -> dict[str, float]:
        """A scaled point as it is asked for, with more digits if rounding would cross a limit."""
        resolution = settings.resolution
        while resolution > ALL_DIGITS:
            point = settings.unscale(scaled, resolution)
            if self.permits(settings.scale(point)):
                return point
            resolution /= 10
        return settings.unscale(scaled)

    def _values(self, point: Numbers, xp: Any) -> Numbers:
        lower, upper, logs = np.array(self.box)
        sums, zones = (np.reshape(x, (-1, len(lower) + 1)) for x in (self.sums, self.zones))
        inputs = xp.where(logs > 0, xp.exp(point * logs), point)
        offsets = ((point - lower) / (upper - lower))[None] - zones[:, :-1]
        depths = zones[:, -1] - xp.sqrt(xp.sum(offsets**2, axis=1) + 1e-30)
        return xp.concatenate([sums[:, :-1] @ inputs + sums[:, -1], depths])


def is_in_box(scaled: np.ndarray) -> bool:
    """Whether a scaled point is within the ranges."""
    return bool(np.all(np.abs(scaled - 0.5) <= 0.5 + 1e-9))


def _sums(settings: Settings) -> Iterator[Numerals]:
    for limit in settings.input_limits.values():
        weights = np.array([limit.weights.get(name, 0.0) for name in settings.inputs])
        constant = limit.total(dict.fromkeys(settings.inputs, 0.0) | settings.held)
        # A point exactly on the limit is allowed, whichever way its sum is rounded.
        sizes = [max(abs(x.lower), abs(x.upper)) for x in settings.inputs.values()]
        tolerance = 1e-12 * float(np.abs(weights) @ sizes + abs(constant))
        for sign, value in sides(limit):
            yield (*(sign * weights).tolist(), sign * (constant - value) - tolerance)


def _zone(record: Record, latest: int, point: Point) -> Numerals:
    """A ball that begins halfway from the last centre elsewhere to a point that tripped."""
    settings = record.settings
    tripped, size = settings.scale(point), ZONE * settings.radius
    for cycle in range(latest, -1, -1):
        way = tripped - settings.scale(record.centre(cycle))
        if np.max(np.abs(way)) > settings.resolution:
            length = float(np.linalg.norm(way))
            half = min(length / 2, size)
            return (*(tripped + way / length * (size - half)).tolist(), size)
    return (*tripped.tolist(), size)
