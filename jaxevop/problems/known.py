"""Refusing known constraints that an algorithm couldn't use."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers


def check_known_constraints(function: Callable[[Array], Any], start: Numbers) -> None:
    """Require a function that JAX can differentiate, and a start that satisfies it."""
    if not callable(function):
        raise ValueError(
            f"known_constraints must be one function f(u) -> values, not {checks.show(function)}"
        )

    def evaluate(point: Array) -> Array:
        return jnp.asarray(function(point), float)

    point = jnp.asarray(start, float)
    try:
        jax.eval_shape(jax.jacfwd(evaluate), point)
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
        raise ValueError(
            f"JAX can't differentiate known_constraints(u) with {len(point)} inputs ({cause}); "
            "write it with jax.numpy, or return it from the plant as a constraint with σ = 0"
        ) from error
    values = evaluate(point)
    if values.ndim > 1:
        raise ValueError(f"known_constraints must return a flat list, not shape {values.shape}")
    if not checks.is_traced(values):
        for j, value in enumerate(np.ravel(values)):
            if not value <= 0:
                raise ValueError(
                    f"known constraint {j} is {value:g} at the start {checks.show(start)}; "
                    "choose a start at which it is 0 or less"
                )
