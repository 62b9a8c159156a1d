"""The plants and problems that come with the library."""

import functools
from collections.abc import Callable
from typing import Any

import jax


def jitted(plant: Callable[..., Any]) -> Callable[..., Any]:
    """As ``jax.jit``, but pickle can find the result by its name."""
    compiled = jax.jit(plant)
    return functools.wraps(plant)(lambda *args, **kwargs: compiled(*args, **kwargs))
