"""Check the content of a settings file."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.algorithms.adapters import adapted
from jaxevop.campaigns.definition.algorithm import check_keys, chosen
from jaxevop.campaigns.definition.quantities import FixedInput, Input, InputLimit, Response, sides
from jaxevop.campaigns.definition.settings import CONFIRMATION_RUNS, EXPERIMENT, Point, Settings
from jaxevop.core import checks
from jaxevop.core.csv_text import visible

_EXAMPLES = {
    "inputs": "feed = { lower = 3, upper = 6, start = 3.5 }",
    "responses": 'profit = { goal = "maximize", noise = 0.5 }',
    "input_limits": "total = { weights = { acid = 1, alcohol = 1 }, max = 10 }",
}
TABLES = tuple(_EXAMPLES)
OWN_KEYS = ("seed", "on_doubt", "safe_radius", "budget", "confirmation_runs", *TABLES)
"""The keys that aren't an algorithm's settings."""


def parse(content: Mapping[str, Any], passed: Algorithm | None = None) -> Settings:
    """The settings. Their start may be history, so ``check_start`` is a step of its own.

    Args:
        content: Those of a file, a dict or a record.
        passed: The algorithm, where a record holds only its description.
    """
    algorithm = chosen(content, OWN_KEYS, passed)
    entries = _section(content, "inputs")
    inputs = {k: _input(k, v) for k, v in entries.items() if "fixed" not in v}
    fixed = {k: _fixed_input(k, v) for k, v in entries.items() if "fixed" in v}
    responses = {k: _response(k, v) for k, v in _section(content, "responses").items()}
    _check_names([*entries, *responses])
    goals = [key for key, response in responses.items() if response.goal]
    if len(goals) != 1:
        raise ValueError(
            f'exactly one response needs a goal, not {len(goals)}; write goal = "maximize" or '
            '"minimize" for one, and give the others a min or a max'
        )
    sums = _section(content, "input_limits") if content.get("input_limits") else {}
    safe_radius = checks.non_negative("safe_radius", content.get("safe_radius", 0))
    settings = Settings(
        algorithm,
        checks.seed(content.get("seed", 0)),
        _word("on_doubt", content.get("on_doubt", "warn"), ("warn", "hold")),
        inputs,
        fixed,
        responses,
        {k: _input_limit(k, v, entries) for k, v in sums.items()},
        checks.number("safe_radius", safe_radius) or None,
        *_budget(content),
    )
    checks.integer("the number of inputs that vary", len(inputs), 1, checks.MAX_INPUTS)
    if not settings.is_free.any():
        raise ValueError("every input is a context; add one that the campaign may set")
    checks.integer("the number of limits", len(settings.limits), 0, checks.MAX_CONSTRAINTS)
    checks.integer("the number of input limits", len(sums), 0, checks.MAX_CONSTRAINTS)
    return settings


def check_start(settings: Settings) -> None:
    """Require a start that is in range, on its steps and within the input limits."""
    for name, x in settings.inputs.items():
        if not x.lower <= x.start <= x.upper:
            raise ValueError(
                f"inputs.{name}: start = {x.start:g} is out of range; "
                f"choose a value from {x.lower:g} to {x.upper:g}"
            )
        if not x.is_on_step(x.start):
            raise ValueError(
                f"inputs.{name}: start = {x.start:.12g} is no whole number of steps of {x.step:g} "
                f"from 0 or from lower; choose a start such as {x.settable(x.start, 1):.12g}"
            )
    for name, limit in settings.input_limits.items():
        total = limit.total(settings.start)
        for sign, value in sides(limit):
            if sign * (total - value) > 0 and not math.isclose(total, value, rel_tol=1e-12):
                raise ValueError(
                    f"input_limits.{name}: the sum is {total:.12g} at the start, past its limit of "
                    f"{value:.12g}; choose a start that keeps it"
                )


def check_steps(settings: Settings, point: Point) -> None:
    """Require steps that the algorithm can keep to, near a point. The coarsest is named."""
    task = settings.task(point)
    if task.dials is None:
        return
    with jax.enable_x64(True):
        name = list(settings.inputs)[int(np.argmax(task.dials.lengths(task.start)))]
        try:
            adapted(settings.algorithm, task.contexts).check_steps(task)
        except ValueError as error:
            raise ValueError(
                f"inputs.{name} has step = {settings.inputs[name].step:g}: {error}"
            ) from None


def _budget(content: Mapping[str, Any]) -> tuple[int | None, int]:
    runs = content.get("confirmation_runs", CONFIRMATION_RUNS)
    runs = checks.integer("confirmation_runs", runs, 0, 1000)
    if "budget" not in content:
        return None, runs
    return checks.integer("budget", content["budget"], 1 + runs, 10**9), runs


def _section(content: Mapping[str, Any], section: str) -> Mapping[str, Any]:
    entries, example = content.get(section), _EXAMPLES[section]
    if not entries or not isinstance(entries, Mapping):
        raise ValueError(f"the settings need a table [{section}], with lines such as {example}")
    for name, entry in entries.items():
        if not isinstance(entry, Mapping):
            raise ValueError(
                f"{section}.{name} must be a table such as {example}, not {checks.show(entry)}; "
                "settings of the whole campaign go above the first [table]"
            )
    return entries


def _word(name: str, value: Any, words: Collection[str]) -> str:
    return checks.choice(name, visible(str(value)).lower().replace("ise", "ize"), words)


def _number(where: str, entry: Mapping[str, Any], key: str) -> float:
    if key not in entry:
        meaning = ", the standard deviation of one measurement" if key == "noise" else ""
        raise ValueError(f"{where} has no {key}; add {key} = NUMBER{meaning}")
    return checks.number(f"{where}.{key}", entry[key])


def _unit(where: str, entry: Mapping[str, Any]) -> str | None:
    unit = entry.get("unit", "")
    if not isinstance(unit, str) or not visible(unit).isprintable():
        raise ValueError(f'{where}.unit must be text such as "kg/h", not {checks.show(unit)}')
    return " ".join(unit.split()) or None


def _bounds(where: str, entry: Mapping[str, Any]) -> tuple[float | None, float | None]:
    low, high = (_number(where, entry, key) if key in entry else None for key in ("min", "max"))
    if low is not None and high is not None and low >= high:
        remedy = "swap them" if low > high else "leave room between them"
        raise ValueError(f"{where}: min = {low:g} must be below max = {high:g}; {remedy}")
    return low, high


def _input(name: str, entry: Mapping[str, Any]) -> Input:
    where = f"inputs.{name}"
    check_keys(where, entry, (*Input._fields, "fixed"))
    if (context := entry.get("context", False)) not in (True, False):
        raise ValueError(f"{where}.context must be true or false, not {checks.show(context)}")
    if context and "step" in entry:
        raise ValueError(f"{where} is a context, which is measured and not set; leave out its step")
    lower, upper = (_number(where, entry, key) for key in ("lower", "upper"))
    is_open = context and "start" not in entry  # the first ask gives it
    start = (lower + upper) / 2 if is_open else _number(where, entry, "start")
    if not 0 < upper - lower < np.inf:
        raise ValueError(
            f"{where}: lower = {lower:g} must be below upper = {upper:g}; swap them, or write "
            f"{{ fixed = {start:g} }} for an input that never changes"
        )
    step = checks.positive(f"{where}.step", entry["step"]) if "step" in entry else None
    if step is not None and not 1e-7 * (upper - lower) <= step <= upper - lower:
        remedy = "use a finer step" if step > upper - lower else "leave it out"
        raise ValueError(f"{where}: step = {step:g} doesn't suit the range; {remedy}")
    log = _word(f"{where}.scale", entry.get("scale", "linear"), ("linear", "log")) == "log"
    if log and min(lower, start) <= 0:
        raise ValueError(f'{where}: scale = "log" needs lower and start above 0; raise them')
    scale = "log" if log else None
    return Input(lower, upper, start, step, _unit(where, entry), scale, bool(context) or None)


def _fixed_input(name: str, entry: Mapping[str, Any]) -> FixedInput:
    where = f"inputs.{name}"
    if others := [key for key in entry if key not in FixedInput._fields]:
        raise ValueError(
            f"{where} is fixed, so it takes no {others[0]}; write {{ fixed = NUMBER }}, with a "
            "unit if you like"
        )
    return FixedInput(_number(where, entry, "fixed"), _unit(where, entry))


def _response(name: str, entry: Mapping[str, Any]) -> Response:
    where = f"responses.{name}"
    check_keys(where, entry, Response._fields)
    low, high = _bounds(where, entry)
    goal = None
    if "goal" in entry:
        goal = _word(f"{where}.goal", entry["goal"], ("maximize", "minimize"))
    elif low is None and high is None:  # it is only tracked, so nothing depends on its noise
        entry = {"noise": 0.0, **entry}
    noise = checks.non_negative(f"{where}.noise", _number(where, entry, "noise"))
    share = _number(where, {"relative_noise": 0, **entry}, "relative_noise")
    if not 0 <= share < 1:
        raise ValueError(
            f"{where}.relative_noise must be a share of the reading, such as 0.02 for 2%, not "
            f"{share:g}"
        )
    if (kinked := entry.get("kinked", False)) not in (True, False):
        raise ValueError(f"{where}.kinked must be true or false, not {checks.show(kinked)}")
    return Response(noise, goal, low, high, _unit(where, entry), share or None, kinked or None)


def _input_limit(name: str, entry: Mapping[str, Any], inputs: Collection[str]) -> InputLimit:
    where = f"input_limits.{name}"
    check_keys(where, entry, InputLimit._fields)
    weights, bounds = entry.get("weights"), _bounds(where, entry)
    if not weights or not isinstance(weights, Mapping) or bounds == (None, None):
        raise ValueError(
            f"{where} needs weights and a min or a max, as in {_EXAMPLES['input_limits']}"
        )
    check_keys(f"{where}.weights", weights, inputs)
    return InputLimit({key: _number(f"{where}.weights", weights, key) for key in weights}, *bounds)


def _check_names(names: list[Any]) -> None:
    taken = set()
    for name in names:
        if not isinstance(name, str) or not visible(name) or not visible(name).isprintable():
            raise ValueError(f"{checks.show(name)} can't head a column; give it a printable name")
        if visible(name) in taken or visible(name).casefold() == EXPERIMENT:
            raise ValueError(f"two columns of the sheets would be called {name!r}; rename one")
        taken.add(visible(name))
