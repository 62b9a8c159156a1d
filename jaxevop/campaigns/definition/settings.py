"""A campaign's settings in the user's names and units, and what they mean to an algorithm."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.campaigns.definition.quantities import (
    ALL_DIGITS,
    FixedInput,
    Input,
    InputLimit,
    Limit,
    Response,
    sides,
)
from jaxevop.core.dials import Dials
from jaxevop.core.pytree import Numbers
from jaxevop.core.task import Task

EXPERIMENT = "experiment"
"""The name of the column that numbers the experiments."""

RESOLUTION = 1 / 200
"""In radii: the last digit of a setting without steps. The shortest probe is five times as long."""

ROUNDING = 0.1
"""A setting within this fraction of a cycle's step from the one asked was only rounded."""

Point = Mapping[str, float]


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked content of a settings file. ``inputs`` are those that vary."""

    algorithm_name: str
    algorithm: Algorithm
    seed: int
    on_doubt: str
    inputs: dict[str, Input]
    fixed: dict[str, FixedInput]
    responses: dict[str, Response]
    input_limits: dict[str, InputLimit]

    @functools.cached_property
    def goal(self) -> str:
        """The name of the response to improve."""
        return next(name for name, response in self.responses.items() if response.goal)

    @functools.cached_property
    def needed(self) -> list[str]:
        """The responses that a decision waits for: the goal, and those with a limit."""
        return [name for name, y in self.responses.items() if y.goal or sides(y)]

    @functools.cached_property
    def fitted(self) -> list[str]:
        """Those, and the ones that are only tracked if their noise is stated."""
        return [name for name, y in self.responses.items() if name in self.needed or y.noise]

    @property
    def direction(self) -> int:
        """1 if more of the goal is better, and -1 if less is."""
        return 1 if self.responses[self.goal].goal == "maximize" else -1

    @functools.cached_property
    def limits(self) -> list[Limit]:
        """The limits, in the order of the algorithm's constraints."""
        return [Limit(name, *side) for name, y in self.responses.items() for side in sides(y)]

    @functools.cached_property
    def units(self) -> dict[str, str]:
        """The unit of each input and response that has one."""
        named: dict[str, Any] = {**self.inputs, **self.fixed, **self.responses}
        return {name: quantity.unit for name, quantity in named.items() if quantity.unit}

    @property
    def start(self) -> dict[str, float]:
        """Every input's first setting."""
        return {name: x.start for name, x in self.inputs.items()} | self.held

    @property
    def held(self) -> dict[str, float]:
        """The settings of the fixed inputs."""
        return {name: x.fixed for name, x in self.fixed.items()}

    @property
    def radius(self) -> float:
        """The algorithm's nominal step, as a fraction of each input's range."""
        return self.algorithm.nominal_radius()  # type: ignore[return-value]

    @functools.cached_property
    def resolution(self) -> float:
        """The fraction of a range that a setting's digits resolve, even after 100 cycles."""
        return RESOLUTION * float(self.algorithm.least_radius(100) or self.radius)

    @property
    def takes_points_as_run(self) -> bool:
        """Whether the algorithm can use experiments that were run elsewhere than it asked."""
        return self.algorithm.takes_points_as_run

    def task(self, start: Point, known: Callable[..., Any] | None = None) -> Task:
        """What the algorithm is told. It sees the logarithm of an input on a log scale."""
        inputs = self.inputs.values()
        box = [np.log([x.lower, x.upper]) if x.log_range else [x.lower, x.upper] for x in inputs]
        names = [self.goal, *(limit.response for limit in self.limits)]
        noise = np.array([self.responses[name].noise for name in names])
        dials = None
        if any(x.step for x in inputs):
            rows = [
                ((x.step or 0) / x.width, (x.settable(x.lower, 1) - x.lower) / x.width, x.log_range)
                for x in inputs
            ]
            step, origin, log_range = np.array(rows).T
            dials = Dials(step, origin, log_range * (step > 0) if step @ log_range else None)
        lower, upper = np.array(box).T
        return Task(lower, upper, self.scale(start), noise, known, dials)

    def outputs(self, measured: Mapping[str, float]) -> np.ndarray:
        """An experiment's responses as a cost to minimise, then constraints to keep below 0."""
        excesses = [limit.excess(measured[limit.response]) for limit in self.limits]
        return np.array([-self.direction * measured[self.goal], *excesses])

    def is_as_fixed(self, point: Point) -> bool:
        """Whether a point has today's values of the fixed inputs."""
        return self.held.items() <= point.items()

    def is_past_a_limit(self, name: str, reading: float) -> bool:
        """Whether a reading of a response violates one of its limits."""
        return any(sign * (reading - value) > 0 for sign, value in sides(self.responses[name]))

    def is_off_scale(self, marks: Mapping[str, str]) -> bool:
        """Whether any reading is known only to be beyond a value, on the side of a limit."""
        limits = {(limit.response, ">" if limit.sign > 0 else "<") for limit in self.limits}
        return not limits.isdisjoint(marks.items())

    def scale(self, point: Point) -> np.ndarray:
        """Named inputs as a point of the unit box."""
        return np.array([x.scaled(point[name]) for name, x in self.inputs.items()])

    def unscale(self, point: Numbers, resolution: float = ALL_DIGITS) -> dict[str, float]:
        """A point of the unit box as settings, with the digits that resolve so much of a range."""
        pairs = zip(self.inputs.items(), point.tolist(), strict=True)
        return {name: x.settable(x.unscaled(u), resolution) for (name, x), u in pairs} | self.held

    def distance(self, first: Point, second: Point) -> float:
        """The largest difference between two points, as a fraction of the input's range."""
        return float(np.max(np.abs(self.scale(first) - self.scale(second))))

    def same_point(self, first: Point, second: Point) -> bool:
        """Whether two points differ by no more than the last digits that are asked for."""
        return self.distance(first, second) <= self.resolution

    def shown(self, name: str, value: float, digits: int = 12) -> str:
        """A setting or a reading with its unit, and without the digits that nobody could set."""
        x = self.inputs.get(name)
        if x is not None and x.step is None and math.isfinite(value):
            value = x.rounded(value, self.resolution)
        return f"{value:.{digits}g} {self.units.get(name, '')}".rstrip()

    def as_mapping(self) -> dict[str, Any]:
        """What ``parse`` takes. Defaults are spelled out, since a later release may change them."""
        chosen = {name: vars(self.algorithm)[name] for name in options(type(self.algorithm))}
        tables: dict[str, Mapping[str, Any]] = {
            "inputs": {**self.inputs, **self.fixed},
            "responses": self.responses,
            "input_limits": self.input_limits,
        }
        return {
            "algorithm": self.algorithm_name,
            **{name: np.asarray(value).tolist() for name, value in _given(chosen).items()},
            "seed": self.seed,
            "on_doubt": self.on_doubt,
            **{
                title: {name: _given(entry._asdict()) for name, entry in table.items()}
                for title, table in tables.items()
                if table
            },
        }


def options(kind: type[Algorithm]) -> list[str]:
    """The names of an algorithm's settings."""
    return [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
