"""What the readings say about the reference: each response, each input's effect, and the gain."""

import functools
import math
from typing import NamedTuple

from jaxevop.campaigns.analysis.surface import WARY, Surface, trusted
from jaxevop.campaigns.definition.quantities import Input, Limit
from jaxevop.campaigns.history.record import Record

ERROR_LIMIT = 2.0
"""In standard errors, as on Box's worksheet. The truth is within it about 19 times in 20."""

RECENT_CYCLES = 8
"""Whether cycles still pay is judged on the gain of so many."""

SMALL_GAIN = (0.03, 0.15)
"""As parts of the whole gain: a recent one that doesn't pay, and the most that it may truly be."""


class Prediction(NamedTuple):
    """An estimate in a response's units. The truth is usually within ``error`` of ``value``."""

    value: float
    error: float


class Effect(NamedTuple):
    """What raising one input by ``change``, near the reference, adds to each response."""

    change: float
    responses: dict[str, Prediction]


class Worksheet:
    """The estimates for a record. Each is worked out when it is first wanted."""

    def __init__(self, record: Record) -> None:
        self._record, self._settings = record, record.settings
        self._cycles = max(len(record.decisions) - 1, 0)

    @functools.cached_property
    def predictions(self) -> dict[str, Prediction]:
        """Each response that has been measured, at the reference."""
        found = {}
        for name, fit in self._fits.items():
            (mean,), (error,) = fit.at([self._record.reference])
            is_chosen = name == self._settings.goal and fit.has_moved
            found[name] = _prediction(mean, error, self._goal_limit if is_chosen else ERROR_LIMIT)
        return found

    @functools.cached_property
    def effects(self) -> dict[str, Effect]:
        """Each input's effect, from the first cycle on."""
        fits = {name: fit for name, fit in self._fits.items() if fit.has_moved}
        if not self._cycles or not fits:
            return {}
        settings, reference = self._settings, self._record.reference
        changes = {
            k: _round_change(x, settings.radius, reference[k]) for k, x in settings.inputs.items()
        }
        lows = {
            k: max(min(reference[k] - changes[k] / 2, x.upper - changes[k]), x.lower)
            for k, x in settings.inputs.items()
        }
        below = [reference | {k: low} for k, low in lows.items()]
        above = [reference | {k: low + changes[k]} for k, low in lows.items()]
        rises = {name: fit.changes(below, above) for name, fit in fits.items()}
        return {
            k: Effect(changes[k], {y: _prediction(m[i], e[i]) for y, (m, e) in rises.items()})
            for i, k in enumerate(settings.inputs)
        }

    @functools.cached_property
    def gain(self) -> Prediction | None:
        """How much better the goal is at the reference than at the start."""
        return self._gain_since(0) if self._cycles else None

    @functools.cached_property
    def recent_gain(self) -> Prediction | None:
        """The same since some cycles ago, once there are so many under the present settings."""
        amended = max((a.cycle for a in self._record.amendments if a.decides), default=0)
        first = self._cycles - RECENT_CYCLES
        return self._gain_since(first) if first >= max(amended, RECENT_CYCLES // 2) else None

    @property
    def pays(self) -> bool | None:
        """Whether the recent cycles gained more than a little; None if that isn't clear."""
        if self.recent_gain is None or self.gain is None:
            return None
        value, error = self.recent_gain
        standard_error = error / self._goal_limit
        if value > max(standard_error, SMALL_GAIN[0] * self.gain.value):
            return True if self.gain.value > self.gain.error else None  # or it may all be noise
        if not self.keeps_limits:  # stopping would leave the process there
            return None
        error = ERROR_LIMIT * standard_error
        if value + error < SMALL_GAIN[1] * self.gain.value:
            return False
        # With next to no gain at all, it has either begun at the best or not yet got under way.
        settings, centre = self._settings, self._record.centre(self._cycles)
        lengths = [settings.distance(e.point, centre) for e in self._record.cycles()[self._cycles]]
        is_under_way = max(lengths, default=0) > settings.radius / 2
        is_slight = value + error < self._fits[settings.goal].noise
        return False if is_under_way and is_slight else None

    @property
    def doubtful_limits(self) -> list[Limit]:
        """Those that the reference isn't predicted to keep by the whole error limit."""
        found = ((limit, self.predictions.get(limit.response)) for limit in self._settings.limits)
        return [limit for limit, y in found if y is None or limit.excess(y.value) + y.error > 0]

    @property
    def keeps_limits(self) -> bool:
        """Whether no limit is in doubt at the reference, or was passed in the latest runs."""
        record, cycles = self._record, (self._cycles, self._cycles + 1)
        was_passed = any(record.was_passed(x, k) for x in self._settings.limits for k in cycles)
        stops = record.knows_nothing_safe
        return not (was_passed or stops or self.doubtful_limits)

    @functools.cached_property
    def _fits(self) -> dict[str, Surface]:
        cycle = max((e.cycle for e in self._record.experiments if e.measured), default=0)
        fits = {}
        for name in self._settings.fitted:
            # Readings at another value of a fixed input are of another process.
            readings = trusted(self._record, name, cycle)
            if readings := [r for r in readings if self._settings.is_as_fixed(r.experiment.asked)]:
                fits[name] = Surface(self._settings, name, readings, cycle, WARY)
        return fits

    @property
    def _goal_limit(self) -> float:
        """In standard errors: Scheffé's limit, which holds in every direction at once.

        The reference moved the way that these same readings favoured, so noise alone flatters the
        goal there by up to about √n standard errors with n inputs.
        """
        from scipy.special import chdtri

        return max(ERROR_LIMIT, math.sqrt(chdtri(len(self._settings.inputs), 0.05)))

    def _gain_since(self, cycle: int) -> Prediction | None:
        record = self._record
        if (fit := self._fits.get(self._settings.goal)) is None or not fit.has_moved:
            return None
        present = {name: record.reference[name] for name in self._settings.contexts}
        then = record.decisions[cycle].reference | present
        (rise,), (error,) = fit.changes([then], [record.reference])
        return _prediction(self._settings.direction * rise, error, self._goal_limit)


def _prediction(mean: float, standard_error: float, limit: float = ERROR_LIMIT) -> Prediction:
    return Prediction(float(mean), limit * float(standard_error))


def _round_change(x: Input, radius: float, value: float) -> float:
    """About a radius: 1, 2 or 5 times a power of ten, or a whole number of steps."""
    length = x.length(radius, value) * (1 + 1e-9)
    power = 10.0 ** math.floor(math.log10(length))
    change = max(k * power for k in (1, 2, 5) if k * power <= length)
    return float(f"{max(round(change / x.step), 1) * x.step if x.step else change:.12g}")
