"""Where a campaign may not go, whatever it measures: past an input limit, or near a trip.

An earlier run with a reading past a limit counts as a trip here.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.campaigns.definition.quantities import ALL_DIGITS, sides
from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.history.record import Record
from jaxevop.core import checks
from jaxevop.core.pytree import Numbers

ZONE = 2.0
"""In radii: the radius of the ball that is ruled out around and behind a run that tripped."""

Numerals = tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class KnownLimits:
    """A campaign's known constraints. Equal ones share a compilation, so they hold tuples.

    Attributes:
        box: The lower corner of the ranges, the upper one, and 1 for each log scale.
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
        trips = [(e.cycle, x) for e in record.experiments if e.tripped for x in (e.asked, e.point)]
        zones = dict.fromkeys(_zone(record, *trip) for trip in trips + _earlier_violations(record))
        rows = [(x.lower, x.upper, float(bool(x.log_range))) for x in settings.inputs.values()]
        return cls(tuple(zip(*rows, strict=True)), tuple(_sums(settings)), tuple(zones))

    def __call__(self, inputs: Array) -> Array:
        """The values, which must be 0 or less, at a point in the user's units."""
        lower, upper = self._ends()
        logs = np.array(self.box[2]) > 0
        warped = jnp.where(logs, jnp.log(jnp.where(logs, inputs, 1)), inputs)
        return self._values(inputs, (warped - lower) / (upper - lower), jnp)

    def permits(self, scaled: np.ndarray) -> bool:
        """Whether a scaled point keeps them all, and lies in the box."""
        if not is_in_box(scaled):
            return False
        lower, upper = self._ends()
        warped, logs = lower + scaled * (upper - lower), np.array(self.box[2]) > 0
        return bool(
            np.all(self._values(np.exp(warped, warped.copy(), where=logs), scaled, np) <= 0)
        )

    def settings_at(self, settings: Settings, scaled: np.ndarray) -> dict[str, float]:
        """A scaled point as it is asked for, with more digits if rounding would cross a limit."""
        resolution = settings.last_digit
        while resolution > ALL_DIGITS:
            point = settings.unscale(scaled, resolution)
            if self.permits(settings.scale(point)):
                return point
            resolution /= 10
        return settings.unscale(scaled)

    def _ends(self) -> np.ndarray:
        """The corners, with logarithms on a log scale."""
        *corners, logs = np.array(self.box)
        return np.log(corners, np.array(corners), where=logs > 0)

    def _values(self, inputs: Numbers, scaled: Numbers, xp: Any) -> Numbers:
        sums, zones = (np.reshape(x, (-1, len(scaled) + 1)) for x in (self.sums, self.zones))
        offsets = scaled[None] - zones[:, :-1]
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


def _earlier_violations(record: Record) -> list[tuple[int, dict[str, float]]]:
    """The cycle and the point of each; of too many, those nearest to the reference.

    One at the very settings that the campaign was probing is only warned of.
    """
    settings = record.settings
    runs = [
        (run.cycle, run.point)
        for run in record.earlier_runs
        if run.tripped
        or (
            settings.is_any_past_a_limit(run.measured)
            and not settings.same_point(run.point, record.centre(run.cycle))
        )
    ]
    if len(runs) > checks.MAX_CONSTRAINTS:
        runs.sort(key=lambda run: settings.distance(run[1], record.reference))
    return runs[: checks.MAX_CONSTRAINTS]


def _zone(record: Record, latest: int, point: Point) -> Numerals:
    """A ball that begins halfway from the last centre elsewhere to a point that tripped."""
    settings = record.settings
    tripped, size = settings.scale(point), ZONE * settings.radius
    for cycle in range(latest, -1, -1):
        way = np.where(settings.is_free, tripped - settings.scale(record.centre(cycle)), 0)
        if np.max(np.abs(way)) > settings.resolution:
            length = float(np.linalg.norm(way))
            half = min(length / 2, size)
            return (*(tripped + way / length * (size - half)).tolist(), size)
    return (*tripped.tolist(), size)
