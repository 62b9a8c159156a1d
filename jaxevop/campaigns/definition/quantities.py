"""The inputs, responses and limits of a campaign, in the user's units."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

ALL_DIGITS = 1e-9
"""The part of a range below which a setting's digits are rounding error."""


class Input(NamedTuple):
    """A quantity that the campaign varies; or a ``context``, which the world sets."""

    lower: float
    upper: float
    start: float
    step: float | None = None
    unit: str | None = None
    scale: str | None = None
    context: bool | None = None

    @property
    def width(self) -> float:
        """The length of its range."""
        return self.upper - self.lower

    @property
    def log_range(self) -> float:
        """``ln(upper / lower)`` on a log scale, and otherwise 0."""
        return math.log(self.upper / self.lower) if self.scale == "log" else 0.0

    @property
    def origin(self) -> float:
        """The value from which steps are counted: 0, or ``lower`` if only that gives the start."""
        from_lower = self._is_multiple(self.start - self.lower)
        return self.lower if from_lower and not self._is_multiple(self.start) else 0.0

    def is_on_step(self, value: float) -> bool:
        """Whether a value is one that the steps allow."""
        return self._is_multiple(value - self.origin)

    def scaled(self, value: float) -> float:
        """A setting as a fraction of the range."""
        if self.log_range:
            return math.log(max(value / self.lower, 1e-300)) / self.log_range
        return (value - self.lower) / self.width

    def unscaled(self, fraction: float) -> float:
        """The reverse of ``scaled``."""
        if self.log_range:
            return self.lower * math.exp(fraction * self.log_range)
        return self.lower + fraction * self.width

    def length(self, fraction: float, value: float) -> float:
        """About how much a fraction of the range is, near a setting."""
        return fraction * (max(value, self.lower) * self.log_range or self.width)

    def rounded(self, value: float, fraction: float) -> float:
        """A setting with the digits that resolve a fraction of the range."""
        return round(value, -math.floor(math.log10(self.length(fraction, value)) + 1e-9)) + 0.0

    def settable(self, value: float, fraction: float) -> float:
        """The nearest setting in range: on its steps, or else ``rounded``."""
        if self.step is None:
            return min(max(self.rounded(value, fraction), self.lower), self.upper)
        first = math.ceil((self.lower - self.origin) / self.step - 1e-6)
        last = math.floor((self.upper - self.origin) / self.step + 1e-6)
        count = min(max(round((value - self.origin) / self.step), first), last)
        return round(self.origin + count * self.step, 8 - math.floor(math.log10(self.step))) + 0.0

    def same(self, first: float, second: float) -> bool:
        """Whether two settings differ by no more than the digits that sheets and records keep."""
        return math.isclose(first, second, rel_tol=1e-14, abs_tol=self.length(1e-8, first))

    def _is_multiple(self, value: float) -> bool:
        return self.step is None or abs(math.remainder(value, self.step)) <= 1e-6 * self.step


class FixedInput(NamedTuple):
    """A quantity that the operator sets, always to the same value."""

    fixed: float
    unit: str | None = None


class Response(NamedTuple):
    """A quantity that is measured: the goal, a limited one, both, or one that is only tracked."""

    noise: float
    goal: str | None = None
    min: float | None = None
    max: float | None = None
    unit: str | None = None
    relative_noise: float | None = None
    kinked: bool | None = None

    def noise_at(self, reading: Any) -> Any:
        """The stated standard deviation of a reading of this size."""
        return self.noise + (self.relative_noise or 0.0) * abs(reading)


class Limit(NamedTuple):
    """One side of a response's allowed range. ``sign`` is 1 for a maximum and -1 for a minimum."""

    response: str
    sign: int
    value: float

    def excess(self, reading: float) -> float:
        """The constraint g: how far a reading is past the limit."""
        return self.sign * (reading - self.value)

    def __str__(self) -> str:
        return f"{self.response} {'<=' if self.sign > 0 else '>='} {self.value:.10g}"


class InputLimit(NamedTuple):
    """A limit on a weighted sum of inputs."""

    weights: dict[str, float]
    min: float | None = None
    max: float | None = None

    def total(self, point: Mapping[str, float]) -> float:
        """The sum at a point."""
        return sum(weight * point[name] for name, weight in self.weights.items())


def sides(limited: Response | InputLimit) -> list[tuple[int, float]]:
    """The sign and the value of each bound that is given, the maximum first."""
    return [(s, value) for s, value in ((1, limited.max), (-1, limited.min)) if value is not None]
