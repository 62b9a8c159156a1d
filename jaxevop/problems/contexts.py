"""Inputs that the world sets, such as the quality of a feed or the weather."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, Pytree, function, stored
from jaxevop.core.task import BOUND_TOLERANCE

_TRIALS = 32  # a course that begins in bounds half of the time is refused in one of 4 billion cases


class Context(Pytree):
    """How one context changes during a campaign. Call it like the function that it holds.

    Attributes:
        course: ``course(key, cycle)`` gives the value in the user's units.
    """

    course: Callable[[Array, Array], Numbers] = function()

    def __call__(self, key: Array, cycle: Numbers) -> Array:
        value = stored(self, "course")(key, jnp.asarray(cycle, jnp.int32))
        return jnp.asarray(value, float).reshape(())


def checked_contexts(
    given: Any, lower: Numbers, upper: Numbers, steps: Numbers | None
) -> dict[int, Context] | None:
    """The argument ``contexts`` of a problem, in the order of the inputs; None if it is empty."""
    if not isinstance(given, Mapping):
        raise ValueError(
            "contexts must be a dict such as {2: f}, where f(key, cycle) gives the value of input "
            f"2, not {checks.show(given)}"
        )
    found, inputs = {}, len(lower)
    for index, course in given.items():
        index = checks.integer("a context's index among the inputs", index, 0, inputs - 1)
        if not callable(course):
            raise ValueError(
                f"contexts[{index}] must be a function f(key, cycle), not {checks.show(course)}"
            )
        found[index] = course if isinstance(course, Context) else Context(course)
        try:
            first = _first_values(found[index])
        except Exception as error:
            raise ValueError(
                f"JAX can't trace contexts[{index}] ({checks.cause(error)}); write it with "
                "jax.numpy and jax.random, as f(key, cycle) that gives one number"
            ) from error
        # Values are clipped to the bounds, which would hide a function in the wrong units.
        if not checks.is_traced(first, lower, upper):
            first, slack = np.asarray(first), BOUND_TOLERANCE * (upper - lower)[index]
            if not np.any((first >= lower[index] - slack) & (first <= upper[index] + slack)):
                raise ValueError(
                    f"contexts[{index}] gives {first[0]:g} in cycle 0, outside its bounds; "
                    f"give values from {lower[index]:g} to {upper[index]:g}, in its own units"
                )
        if steps is not None and not checks.is_traced(steps) and steps[index] > 0:
            raise ValueError(f"input {index} is a context, which nobody sets; give it a step of 0")
    if len(found) == inputs:
        raise ValueError("every input is a context; leave at least one for the algorithm to set")
    return dict(sorted(found.items())) or None


@jax.jit
def _first_values(context: Context) -> Array:
    return jax.vmap(lambda key: context(key, 0))(jax.random.split(jax.random.key(0), _TRIALS))


def check_moving_optimum(optimal_cost_at: Any, contexts: Any, optimal_cost: Any) -> None:
    """Require that the optimum is stated in one way, and that a function of contexts traces."""
    if callable(optimal_cost):
        raise ValueError("optimal_cost is one number; give a function as optimal_cost_at")
    if optimal_cost_at is None:
        return
    if not contexts or optimal_cost is not None:
        raise ValueError(
            "optimal_cost_at is for a problem with contexts, and optimal_cost for an optimum that "
            "stays; give only the one that fits"
        )
    try:
        jax.eval_shape(lambda: jnp.reshape(optimal_cost_at(jnp.zeros(len(contexts))), ()))
    except Exception as error:
        raise ValueError(
            f"JAX can't trace optimal_cost_at(values) ({checks.cause(error)}); write it with "
            f"jax.numpy, as a function of {len(contexts)} contexts' values that gives one number"
        ) from error
