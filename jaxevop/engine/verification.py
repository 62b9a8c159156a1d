"""Check the fast path against plain evaluation, at the points that one campaign visited."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxevop.core import random
from jaxevop.core.pytree import as_arrays, unchecked, widened
from jaxevop.problems.plant import may_raise, traits
from jaxevop.problems.problem import Problem, unlabelled
from jaxevop.simulation.precision import Rounding
from jaxevop.simulation.simulator import Simulator

_POINTS = 32


def verify(
    simulator: Simulator, seed: int, visits: np.ndarray, call: Callable[..., Any]
) -> tuple[bool, Rounding]:
    """Whether the two agree on campaign 0's ``CycleSums.visits``, and how much is rounded.

    Values that agree with float64 need no more, so usually the plant is compiled only for that.
    """
    problem = unlabelled(simulator.problem)
    made = np.flatnonzero(visits[:, 0])
    cycles = made[np.linspace(0, len(made) - 1, _POINTS).round().astype(int)].astype(np.int32)
    points, fast = np.split(visits[cycles, 1:], [problem.n_inputs], axis=1)
    fast = fast.astype(np.float64)
    if traits(problem.plant).in_python:  # its answers are the table, and each costs a call
        return True, Rounding.of(fast, fast)
    if problem.uncertainty is not None:
        params = call(_first_params, simulator.normalised(), np.uint32(seed))
        problem = unchecked(problem, uncertainty=None, params=jax.device_get(params))
    noise = np.append(problem.cost_noise, problem.constraint_noise)

    def agrees(other: np.ndarray, slack: Any = 0.0) -> bool:
        seen = Rounding.of(other, other)
        tolerance = 0.05 * noise + 1e-4 * seen.ranges + 32 * seen.errors + slack
        return bool(np.isclose(fast, other, 0, tolerance, equal_nan=True).all())

    exact = None
    with may_raise(), jax.enable_x64(True):
        exact = np.asarray(call(_outputs, *widened(as_arrays((problem, points))), cycles))
    if exact is not None and agrees(exact):
        return True, Rounding.of(fast, exact)
    plain = np.asarray(call(_outputs, *as_arrays((problem, points)), cycles), np.float64)
    seen = Rounding.of(plain, plain if exact is None else exact)
    return agrees(plain, 4 * seen.measured), seen


def _first_params(simulator: Simulator, seed: Array) -> Any:
    zero = np.uint32(0)
    return simulator.for_campaign(random.campaign_words(seed, zero, zero), zero).problem.params  # type: ignore


def _outputs(problem: Problem, points: Array, cycles: Array) -> Array:
    return jax.vmap(lambda x, cycle: Simulator.evaluate(problem, x[None], cycle)[0])(points, cycles)
