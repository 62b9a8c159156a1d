"""From a problem to its surrogate: check the arguments, call the plant, and fit it."""

import os
from collections.abc import Mapping
from typing import Any, cast

import jax
import numpy as np

from jaxevop.core import checks
from jaxevop.core.pytree import named_leaves, stored
from jaxevop.problems.plant import numeric_params, outputs, traits
from jaxevop.problems.python_plant import PythonPlant
from jaxevop.problems.surrogates.calls import Simulator, collect, design
from jaxevop.problems.surrogates.modelled import Modelled
from jaxevop.problems.surrogates.plant import Surrogate
from jaxevop.problems.surrogates.steps import Steps

MOST_CALLS = 10_000


def make_surrogate(
    problem: Modelled,
    calls: int,
    ranges: Mapping[str, Any] | None,
    seed: int,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Surrogate:
    """The plant of ``Problem.surrogate``, whose arguments these are."""
    if traits(problem.plant).errors is not None:
        raise ValueError("this is a surrogate already; make another from the simulator's problem")
    params = numeric_params(problem.params)
    ends = _ranges(problem, params, {} if ranges is None else ranges)
    low, high = np.hstack([[problem.lower, problem.upper], np.reshape(ends, (-1, 2)).T])
    fewest = max(20, 5 * int(np.sum(low < high)))
    calls, seed = checks.integer("calls", calls, fewest, MOST_CALLS), checks.seed(seed)
    start = np.append(problem.start, list(params.values()))
    box = {"lower": problem.lower, "upper": problem.upper, "start": problem.start}
    settings = {name: x.tolist() for name, x in box.items()}
    settings |= {"params": params, "ranges": dict(zip(params, ends, strict=True)), "seed": seed}
    rows = design(start, low, high, calls, seed)
    if problem.steps is not None:
        settings["steps"] = problem.steps.tolist()
        rows = Steps(problem.steps, problem.start).nearest(rows, problem.lower, problem.upper)
        rows = rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]
        if len(rows) < fewest:
            raise ValueError(
                f"the steps leave {len(rows)} different settings in {calls} calls, and a fit needs "
                f"{fewest}; allow more calls, or study so small a problem without a surrogate"
            )
    made = collect(simulator_of(problem, list(params)), rows, settings, checkpoint, progress)
    noise = np.append(problem.cost_noise, problem.constraint_noise)
    steps = np.zeros(problem.n_inputs) if problem.steps is None else problem.steps
    return Surrogate.of(made, list(params), low, high, noise, Steps(steps, problem.start))


def _ranges(problem: Modelled, params: dict[str, float], ranges: Any) -> list[list[float]]:
    """Each parameter's two ends. They are equal if it has no range."""
    example = "{'k': (0.8, 1.2)}"
    if not isinstance(ranges, Mapping):
        raise ValueError(f"ranges must be a dict such as {example}, not {checks.show(ranges)}")
    if ranges and not params:
        raise ValueError(
            "ranges are those of the plant's params, and it has none; write it as "
            "simulator(u, params), and give params={...}"
        )
    ends = {name: [value, value] for name, value in params.items()}
    for name, pair in ranges.items():
        nominal = params[checks.choice("plant parameter", name, params)]
        ends[name] = pair = checks.vector(f"the range of {name}", pair).tolist()
        if len(pair) != 2 or not pair[0] <= nominal <= pair[1]:
            raise ValueError(
                f"the range of {name} must be (lowest, highest) around its value {nominal:g}, "
                f"not {pair}"
            )
    family = problem.uncertainty
    varied = [name for name in params if family and family.sets(f"params.{name}")]
    if problem.drift is not None:
        later = (stored(problem, "drift")(problem.params, np.int32(k)) for k in (0, 1, 10, 100))
        for moved in map(named_leaves, later):
            varied += [x for x in params if not np.isclose(moved[x], params[x], 1e-6, 0)]
    if missing := [name for name in varied if name not in ranges]:
        raise ValueError(
            f"{missing[0]} varies in this problem, so the surrogate must know how far; give "
            f"ranges={{{missing[0]!r}: (lowest, highest)}}"
        )
    return list(ends.values())


def simulator_of(problem: Modelled, names: list[str]) -> Simulator:
    """A problem's plant, as a function of a row of its inputs and of the parameters so named."""
    if traits(problem.plant).in_python:
        python = cast(PythonPlant, problem.plant)
        return Simulator(python.answer, python.definition(), python.seconds)
    plant, n = stored(problem, "plant"), problem.n_inputs

    @jax.jit
    def evaluate(row: jax.Array) -> jax.Array:
        params = None if problem.params is None else dict(zip(names, row[n:], strict=True))
        return outputs(plant, row[:n], params)

    def answer(row: np.ndarray) -> tuple[np.ndarray, str | None]:
        values = np.asarray(evaluate(row), np.float64)
        failure = f"the plant gave {checks.show(values)} at {checks.show(row.round(10))}"
        return values, None if np.isfinite(values).all() else failure

    return Simulator(answer, problem.plant, 0.0)
