"""The tuned settings as a vector of coordinates in which a step of 0.1 is a modest change."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.pytree import named_leaves
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings

DIGITS = 4
"""Settings are rounded to this many digits, so that what is printed is what was simulated."""

_FACTORS = (1 / 5, 3)  # how far the scan takes a positive setting
_SCAN_TOP = 2.3  # and one that may be 0: to 2.5 times its first value


class _Setting(NamedTuple):
    """``first · exp(x)``, or ``unit · sinh(x)`` for a setting that may be 0."""

    name: str
    first: np.ndarray
    unit: float | None
    signed: bool

    def value(self, x: np.ndarray) -> Any:
        x = x.reshape(self.first.shape)
        exact = self.first * np.exp(x) if self.unit is None else self.unit * np.sinh(x)
        return np.reshape([float(f"{v:.{DIGITS}g}") for v in exact.flat], x.shape).tolist()

    def limits(self) -> np.ndarray:
        """Rows for the first point, the lowest allowed, and the two ends of the scan."""
        if self.unit is None:
            rows = [0, -np.inf, *np.log(_FACTORS)]
        else:
            floor = -np.inf if self.signed else 0
            start = np.arcsinh(self.first.ravel() / self.unit)
            rows = [start, floor, max(floor, -_SCAN_TOP), _SCAN_TOP]
        return np.array([np.broadcast_to(row, self.first.size) for row in rows], float)


class Space:
    """Some settings of an algorithm. By default they are the radius and the margins.

    Attributes:
        names: The settings.
        start: The coordinates of the algorithm as given.
        floor: The lowest coordinates that are allowed.
        low: The lower corner of the region worth scanning.
        high: Its upper corner.
        margins: Which coordinates belong to settings that may be 0.
    """

    def __init__(
        self, problem: Problem, algorithm: Algorithm, names: str | Sequence[str] | None
    ) -> None:
        self._problem, self._algorithm = problem, algorithm
        self.names = _checked_names(algorithm, names)
        self._settings = [self._setting(name) for name in self.names]
        limits = np.concatenate([setting.limits() for setting in self._settings], axis=1)
        self.start, self.floor, self.low, self.high = limits
        self._sizes = [setting.first.size for setting in self._settings]
        self.margins = np.repeat([s.unit is not None for s in self._settings], self._sizes)

    def values(self, point: np.ndarray) -> dict[str, Any]:
        """The settings at some coordinates, by name."""
        parts = np.split(np.maximum(point, self.floor), np.cumsum(self._sizes)[:-1])
        return {s.name: s.value(x) for s, x in zip(self._settings, parts, strict=True)}

    def algorithm(self, point: np.ndarray) -> Algorithm | None:
        """The algorithm at some coordinates, or None if it refuses those settings."""
        return self._with(self.values(point))

    def scatter(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points spread evenly over the region. An array's entries lie on a ramp."""
        from scipy.stats import qmc

        shapes = [min(size, 2) for size in self._sizes]
        draws = qmc.Halton(sum(shapes), seed=rng).random(count)
        ends = np.split(draws, np.cumsum(shapes)[:-1], axis=1)
        ramps = [np.linspace(e[:, 0], e[:, -1], n) for e, n in zip(ends, self._sizes, strict=True)]
        return self.low + np.concatenate(ramps).T * (self.high - self.low)

    def _with(self, values: dict[str, Any]) -> Algorithm | None:
        try:
            return settings.assign(self._problem, self._algorithm, values)[1]
        except ValueError:
            return None

    def _setting(self, name: str) -> _Setting:
        first = np.asarray(settings.read(self._problem, self._algorithm, name), np.float64)
        if self._with({name: 0.0}) is None:
            return _Setting(name, first, None, False)
        unit = float(np.max(np.abs(first))) / 2 or 1.5
        return _Setting(name, first, unit, self._with({name: -unit}) is not None)


def _checked_names(algorithm: Algorithm, names: str | Sequence[str] | None) -> list[str]:
    numbers, kind = list(named_leaves(algorithm)), type(algorithm).__name__
    if names is None:  # a wrapper's are those of the algorithm inside
        names = [x for x in numbers if re.fullmatch(r"(algorithm\.)*(radius|\w*_margin)", x)]
    names = list(dict.fromkeys([names] if isinstance(names, str) else names))
    if not names:
        raise ValueError(f"there is nothing to tune; name some settings of {kind}: {numbers}")
    for name in names:
        base = str(name).partition("[")[0]
        settings.refuse_unset(algorithm, base)
        checks.choice(f"{kind} setting", base, numbers)
        if base != name and base in names:
            raise ValueError(f"{name} is part of {base}; name only one of them")
    return names
