"""A campaign's settings in the user's names and units, and what they mean to an algorithm."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxevop.algorithms import ALGORITHMS, Algorithm
from jaxevop.core import checks
from jaxevop.core.csv_text import visible
from jaxevop.core.pytree import Numbers
from jaxevop.core.task import Task

DEFAULT_ALGORITHM = "pooled"
EXPERIMENT = "experiment"
"""The name of the column that numbers the experiments."""

_OWN_KEYS = ("algorithm", "seed", "inputs", "responses")
_GOALS = ("maximize", "minimize")


class Input(NamedTuple):
    """A quantity that the operator sets."""

    lower: float
    upper: float
    start: float

    @property
    def width(self) -> float:
        """The length of its range."""
        return self.upper - self.lower

    def rounded(self, value: float, digits: int) -> float:
        """A setting, to so many decimal places below the leading digit of the range."""
        return round(value, digits - math.floor(math.log10(self.width))) + 0.0

    def same(self, first: float, second: float) -> bool:
        """Whether two settings differ by no more than the digits that sheets and records keep."""
        return math.isclose(first, second, rel_tol=1e-14, abs_tol=1e-8 * self.width)


class Response(NamedTuple):
    """A quantity that is measured: the goal, a limited one, or both."""

    noise: float
    goal: str | None = None
    min: float | None = None
    max: float | None = None


class Limit(NamedTuple):
    """One side of a response's allowed range. ``sign`` is 1 for a maximum and -1 for a minimum."""

    response: str
    sign: int
    value: float

    def excess(self, measured: Mapping[str, float]) -> float:
        """The constraint g: how far a measurement is past the limit."""
        return self.sign * (measured[self.response] - self.value)

    def __str__(self) -> str:
        return f"{self.response} {'<=' if self.sign > 0 else '>='} {self.value:.10g}"


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked content of a settings file."""

    algorithm_name: str
    algorithm: Algorithm
    seed: int
    inputs: dict[str, Input]
    responses: dict[str, Response]

    @property
    def goal(self) -> str:
        """The name of the response to improve."""
        return next(name for name, response in self.responses.items() if response.goal)

    @property
    def limits(self) -> list[Limit]:
        """The limits, in the order of the algorithm's constraints."""
        return [
            Limit(name, sign, value)
            for name, response in self.responses.items()
            for sign, value in ((1, response.max), (-1, response.min))
            if value is not None
        ]

    @property
    def radius(self) -> float:
        """The algorithm's nominal step, as a fraction of each input's range."""
        return self.algorithm.nominal_radius()  # type: ignore[return-value]

    @property
    def takes_points_as_run(self) -> bool:
        """Whether the algorithm can use experiments that were run elsewhere than it asked."""
        return self.algorithm.takes_points_as_run

    def task(self, start: Mapping[str, float]) -> Task:
        """What the algorithm is told, for a start in the user's units."""
        lower, upper, _ = np.array(list(self.inputs.values())).T
        names = [self.goal, *(limit.response for limit in self.limits)]
        noise = np.array([self.responses[name].noise for name in names])
        return Task(lower, upper, self.scale(start), noise)

    def outputs(self, measured: Mapping[str, float]) -> np.ndarray:
        """An experiment's responses as a cost to minimise, then constraints to keep below 0."""
        sign = -1 if self.responses[self.goal].goal == "maximize" else 1
        excesses = [limit.excess(measured) for limit in self.limits]
        return np.array([sign * measured[self.goal], *excesses])

    def scale(self, point: Mapping[str, float]) -> np.ndarray:
        """Named inputs as a point of the unit box."""
        return np.array([(point[name] - x.lower) / x.width for name, x in self.inputs.items()])

    def unscale(self, point: Numbers) -> dict[str, float]:
        """A point of the unit box as named inputs, without the digits that are rounding error."""
        named = {}
        for (name, x), fraction in zip(self.inputs.items(), point.tolist(), strict=True):
            value = x.rounded(x.lower + fraction * x.width, 9)
            named[name] = min(max(value, x.lower), x.upper)
        return named

    def distance(self, first: Mapping[str, float], second: Mapping[str, float]) -> float:
        """The largest difference between two points, as a fraction of the input's range."""
        return max(abs(first[name] - second[name]) / x.width for name, x in self.inputs.items())

    def same_point(self, first: Mapping[str, float], second: Mapping[str, float]) -> bool:
        """Whether two points have the same setting of every input."""
        return all(x.same(first[name], second[name]) for name, x in self.inputs.items())

    def as_mapping(self) -> dict[str, Any]:
        """What ``parse`` takes. Defaults are spelled out, since a later release may change them."""
        options = {name: getattr(self.algorithm, name) for name in _options(type(self.algorithm))}
        return {
            "algorithm": self.algorithm_name,
            **{name: np.asarray(value).tolist() for name, value in _given(options).items()},
            "seed": self.seed,
            "inputs": {name: x._asdict() for name, x in self.inputs.items()},
            "responses": {name: _given(y._asdict()) for name, y in self.responses.items()},
        }


def parse(content: Mapping[str, Any]) -> Settings:
    """Check the content of a settings file."""
    if "algorithm" not in content:
        # A mistyped "algorithm" is reported as that, not as a fault of the default algorithm.
        options = {option for kind in ALGORITHMS.values() for option in _options(kind)}
        _check_keys("the settings", content, (*_OWN_KEYS, *sorted(options)))
    name = visible(str(content.get("algorithm", DEFAULT_ALGORITHM))).lower()
    checks.choice("algorithm", name, ALGORITHMS)
    _check_keys("the settings", content, (*_OWN_KEYS, *_options(ALGORITHMS[name])))
    if content.get("anneal", False) not in (False, "radius"):
        raise ValueError(
            f"anneal = {checks.show(content['anneal'])} is not possible here, since a real "
            "plant's noise doesn't shrink; write anneal = \"radius\" to shrink the radius alone"
        )
    algorithm = ALGORITHMS[name](**{k: v for k, v in content.items() if k not in _OWN_KEYS})
    for option in _options(ALGORITHMS[name]):
        if option in content and np.asarray(content[option]).dtype == object:
            raise ValueError(
                f"{option} = {checks.show(content[option])} can't be kept in a campaign's record; "
                "give numbers or a word, or leave it out"
            )
    inputs = {k: _input(k, v) for k, v in _section(content, "inputs").items()}
    responses = {k: _response(k, v) for k, v in _section(content, "responses").items()}
    _check_names([*inputs, *responses])
    goals = [key for key, response in responses.items() if response.goal]
    if len(goals) != 1:
        raise ValueError(
            f'exactly one response needs a goal, not {len(goals)}; write goal = "maximize" or '
            '"minimize" for one, and give the others a min or a max'
        )
    settings = Settings(name, algorithm, checks.seed(content.get("seed", 0)), inputs, responses)
    checks.integer("the number of inputs", len(inputs), 1, checks.MAX_INPUTS)
    checks.integer("the number of limits", len(settings.limits), 0, checks.MAX_CONSTRAINTS)
    return settings


def _options(kind: type[Algorithm]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _check_keys(where: str, table: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key not in known:
            raise ValueError(f"in {where}: {checks.unknown('key', key, known)}")


def _section(content: Mapping[str, Any], section: str) -> Mapping[str, Any]:
    example = {
        "inputs": "feed = { lower = 3, upper = 6, start = 3.5 }",
        "responses": 'profit = { goal = "maximize", noise = 0.5 }',
    }[section]
    entries = content.get(section)
    if not entries or not isinstance(entries, Mapping):
        raise ValueError(f"the settings need a table [{section}], with lines such as {example}")
    for name, entry in entries.items():
        if not isinstance(entry, Mapping):
            raise ValueError(
                f"{section}.{name} must be a table such as {example}, not {checks.show(entry)}; "
                "settings of the whole campaign go above the first [table]"
            )
    return entries


def _number(where: str, entry: Mapping[str, Any], key: str) -> float:
    if key not in entry:
        meaning = ", the standard deviation of one measurement" if key == "noise" else ""
        raise ValueError(f"{where} has no {key}; add {key} = NUMBER{meaning}")
    return checks.number(f"{where}.{key}", entry[key])


def _input(name: str, entry: Mapping[str, Any]) -> Input:
    where = f"inputs.{name}"
    _check_keys(where, entry, Input._fields)
    x = Input(*(_number(where, entry, key) for key in Input._fields))
    if not 0 < x.width < np.inf:
        raise ValueError(
            f"{where}: lower = {x.lower:g} must be below upper = {x.upper:g}; swap them, or leave "
            "out an input that never changes"
        )
    if not x.lower <= x.start <= x.upper:
        raise ValueError(
            f"{where}: start = {x.start:g} is out of range; "
            f"choose a value from {x.lower:g} to {x.upper:g}"
        )
    return x


def _response(name: str, entry: Mapping[str, Any]) -> Response:
    where = f"responses.{name}"
    _check_keys(where, entry, Response._fields)
    noise = checks.non_negative(f"{where}.noise", _number(where, entry, "noise"))
    low, high = (_number(where, entry, key) if key in entry else None for key in ("min", "max"))
    goal = None
    if "goal" in entry:
        word = str(entry["goal"]).strip().lower().replace("ise", "ize")
        goal = checks.choice(f"{where}.goal", word, _GOALS)
    elif low is None and high is None:
        raise ValueError(
            f"{where} has no goal, min or max; give it one, or leave it out and keep it as an "
            "extra column of your sheets"
        )
    if low is not None and high is not None and low >= high:
        raise ValueError(f"{where}: min = {low:g} must be below max = {high:g}; swap them")
    return Response(noise, goal, low, high)


def _check_names(names: list[Any]) -> None:
    taken = set()
    for name in names:
        if not isinstance(name, str) or not visible(name) or not visible(name).isprintable():
            raise ValueError(f"{checks.show(name)} can't head a column; give it a printable name")
        if visible(name) in taken or visible(name).casefold() == EXPERIMENT:
            raise ValueError(f"two columns of the sheets would be called {name!r}; rename one")
        taken.add(visible(name))
