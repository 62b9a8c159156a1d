"""Calling a user's plant, and explaining why when that fails."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.core import checks


class _BadOutputsError(ValueError):
    """The plant ran, but what it returned isn't a cost and constraints."""


def outputs(plant: Callable[..., Any], point: Array, params: Any) -> Array:
    """The plant's cost and constraints at one point, as one vector."""
    returned = plant(point) if params is None else plant(point, params)
    pair = returned if isinstance(returned, tuple | list) else (returned, ())
    if len(pair) != 2 or pair[0] is None:
        raise _BadOutputsError(
            f"the plant must return (cost, constraints), not {checks.show(returned)}"
        )
    cost = jnp.asarray(pair[0], float)
    constraints = jnp.asarray(() if pair[1] is None else pair[1], float)
    if cost.size != 1 or constraints.ndim > 1:
        raise _BadOutputsError(
            f"the plant must return one cost and a flat list of constraints, not shapes "
            f"{cost.shape} and {constraints.shape}"
        )
    return jnp.concatenate([cost.reshape(1), constraints.reshape(-1)])


def count_constraints(plant: Callable[..., Any], inputs: int, params: Any) -> int:
    """Trace the plant once, to learn its number of constraints and to refuse it early."""
    if not callable(plant):
        raise ValueError(f"plant must be a function of the inputs, not {checks.show(plant)}")
    point = jax.ShapeDtypeStruct((inputs,), jnp.result_type(float))
    try:
        values = jax.eval_shape(lambda u, p: outputs(plant, u, p), point, params)
    except _BadOutputsError as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        call = "plant(u)" if params is None else "plant(u, params)"
        raise ValueError(
            f"JAX can't trace {call} with {inputs} inputs ({checks.cause(error)}); write it with "
            "jax.numpy, or wrap it with Problem.from_python"
        ) from error
    return checks.integer("the number of constraints", values.size - 1, 0, checks.MAX_CONSTRAINTS)
