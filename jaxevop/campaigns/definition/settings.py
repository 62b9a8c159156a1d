"""A campaign's settings in the user's names and units, and what they mean to an algorithm."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.algorithms.shielded import Shielded
from jaxevop.campaigns.definition.algorithm import as_keys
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

USUAL_RADIUS = 0.05
"""It stands in where an algorithm has none, for what counts as near and as rounding."""

CONFIRMATION_RUNS = 3
"""Three show a scatter of their own, and their mean is good to about one σ, 19 times in 20."""

Point = Mapping[str, float]


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked content of a settings file. ``inputs`` are those that vary."""

    algorithm: Algorithm
    seed: int
    on_doubt: str
    inputs: dict[str, Input]
    fixed: dict[str, FixedInput]
    responses: dict[str, Response]
    input_limits: dict[str, InputLimit]
    safe_radius: float | None = None
    budget: int | None = None
    confirmation_runs: int = CONFIRMATION_RUNS

    @functools.cached_property
    def algorithm_keys(self) -> dict[str, Any]:
        """The keys that stand for the algorithm in a record."""
        return as_keys(self.algorithm)

    @property
    def holds_code(self) -> bool:
        """Whether the algorithm must be passed again when the campaign is opened."""
        return not isinstance(self.algorithm_keys["algorithm"], str)

    @property
    def is_shielded(self) -> bool:
        """Whether the algorithm is a shield around another."""
        return type(self.algorithm) is Shielded

    @property
    def algorithm_name(self) -> str:
        """What messages call the algorithm."""
        if self.holds_code:
            return type(self.algorithm).__name__
        return ("shielded " if self.is_shielded else "") + self.algorithm_keys["algorithm"]

    @functools.cached_property
    def contexts(self) -> list[str]:
        """The inputs that the world sets."""
        return [name for name, x in self.inputs.items() if x.context]

    @functools.cached_property
    def is_free(self) -> np.ndarray:
        """Which inputs the campaign sets."""
        return np.array([not x.context for x in self.inputs.values()])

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
        return [name for name, y in self.responses.items() if name in self.needed or y.noise_at(1)]

    @property
    def direction(self) -> int:
        """1 if more of the goal is better, and -1 if less is."""
        return 1 if self.responses[self.goal].goal == "maximize" else -1

    @functools.cached_property
    def limits(self) -> list[Limit]:
        """The limits, in the order of the algorithm's constraints."""
        return [Limit(name, *side) for name, y in self.responses.items() for side in sides(y)]

    @functools.cached_property
    def output_names(self) -> list[str]:
        """The response behind each of the algorithm's outputs."""
        return [self.goal, *(limit.response for limit in self.limits)]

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

    @functools.cached_property
    def radius(self) -> float:
        """The algorithm's nominal step, as a fraction of each input's range."""
        return float(self.algorithm.nominal_radius() or USUAL_RADIUS)

    @functools.cached_property
    def resolution(self) -> float:
        """The fraction of a range that a setting's digits resolve, even after 100 cycles."""
        return RESOLUTION * float(self.algorithm.least_radius(100) or self.radius)

    @property
    def is_exact(self) -> bool:
        """Whether a point may be at the very edge of what is certified, and so mustn't move."""
        return self.is_shielded or self.algorithm.nominal_radius() is None

    @property
    def last_digit(self) -> float:
        """The fraction of a range that the settings on a sheet resolve."""
        return ALL_DIGITS if self.is_exact else self.resolution

    def task(self, start: Point, known: Callable[..., Any] | None = None) -> Task:
        """What the algorithm is told."""
        inputs = self.inputs.values()
        responses = [self.responses[name] for name in self.output_names]
        dials = None
        if any(x.step for x in inputs):
            rows = [
                ((x.step or 0) / x.width, (x.settable(x.lower, 1) - x.lower) / x.width, x.log_range)
                for x in inputs
            ]
            step, origin, log_range = np.array(rows).T
            dials = Dials(step, origin, log_range * (step > 0) if step @ log_range else None)
        lower, upper, logs = np.array([(x.lower, x.upper, x.log_range) for x in inputs]).T
        shares = np.array([y.relative_noise or 0.0 for y in responses])
        return Task(
            lower,
            upper,
            self.scale(start),
            np.array([y.noise for y in responses]),
            known,
            dials,
            safe_radius=self.safe_radius or 0.0,
            contexts=tuple(np.flatnonzero(~self.is_free).tolist()),
            kinked=tuple(j for j, y in enumerate(responses[1:]) if y.kinked),
            relative_noise=shares if shares.any() else None,
            noise_origin=self.outputs(dict.fromkeys(self.needed, 0.0)) if shares.any() else None,
            log_scale=logs > 0 if logs.any() else None,
        )

    def outputs(self, measured: Mapping[str, Any]) -> np.ndarray:
        """Responses as a cost to minimise, then constraints to keep below 0; NaN where missing."""
        excesses = [x.excess(measured.get(x.response, math.nan)) for x in self.limits]
        return np.array([-self.direction * measured.get(self.goal, math.nan), *excesses])

    def is_as_fixed(self, point: Point) -> bool:
        """Whether a point has today's values of the fixed inputs."""
        return self.held.items() <= point.items()

    def is_past_a_limit(self, name: str, reading: float) -> bool:
        """Whether a reading of a response violates one of its limits."""
        return any(sign * (reading - value) > 0 for sign, value in sides(self.responses[name]))

    def is_any_past_a_limit(self, measured: Mapping[str, float]) -> bool:
        """Whether any of a run's readings violates a limit."""
        return any(self.is_past_a_limit(name, reading) for name, reading in measured.items())

    def is_off_scale(self, marks: Mapping[str, str]) -> bool:
        """Whether any reading is known only to be beyond a value, on the side of a limit."""
        limits = {(limit.response, ">" if limit.sign > 0 else "<") for limit in self.limits}
        return not limits.isdisjoint(marks.items())

    def scale(self, point: Point) -> np.ndarray:
        """Named inputs as a point of the unit box."""
        return np.array([x.scaled(point[name]) for name, x in self.inputs.items()])

    def scale_context(self, point: Point) -> np.ndarray:
        """The same for the contexts alone."""
        return np.array([self.inputs[name].scaled(point[name]) for name in self.contexts])

    def unscale(self, point: Numbers, resolution: float = ALL_DIGITS) -> dict[str, float]:
        """A point of the unit box as settings, with the digits that resolve so much of a range."""
        pairs = zip(self.inputs.items(), point.tolist(), strict=True)
        return {name: x.settable(x.unscaled(u), resolution) for (name, x), u in pairs} | self.held

    def distance(self, first: Point, second: Point) -> float:
        """The largest difference of a setting, as a fraction of its range. Contexts don't count."""
        return float(np.max(np.abs(self.scale(first) - self.scale(second))[self.is_free]))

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
        """What ``parse`` takes."""
        ending = {"budget": self.budget, "confirmation_runs": self.confirmation_runs}
        tables: dict[str, Mapping[str, Any]] = {
            "inputs": {**self.inputs, **self.fixed},
            "responses": self.responses,
            "input_limits": self.input_limits,
        }
        return {
            **self.algorithm_keys,
            "seed": self.seed,
            "on_doubt": self.on_doubt,
            **_given({"safe_radius": self.safe_radius}),
            **(ending if self.budget else {}),
            **{
                title: {name: _given(entry._asdict()) for name, entry in table.items()}
                for title, table in tables.items()
                if table
            },
        }


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
