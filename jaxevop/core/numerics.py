"""Small array functions whose gradients stay finite where the plain forms give NaN."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.sqrt(x)


@safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = safe_sqrt(primals[0])
    return root, tangents[0] * safe_divide(0.5, root)


def safe_norm(x: Array) -> Array:
    """The Euclidean norm along the last axis, with gradient 0 at 0."""
    return safe_sqrt(jnp.sum(x * x, axis=-1))


def safe_divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def safe_max(x: Array, axis: int) -> Array:
    """The maximum along an axis, with the derivative of the first largest entry.

    ``jnp.max`` divides by the number of entries that equal its result. That can be 0, since XLA may
    compute the entries twice and round them differently.
    """
    return jnp.max(x, axis=axis)


@safe_max.defjvp
def _safe_max_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    first = jax.nn.one_hot(jnp.argmax(x, axis), x.shape[axis], dtype=bool, axis=axis)
    return safe_max(x, axis), jnp.sum(jnp.where(first, tangent, 0), axis=axis)


def newton_root(residual: Callable[[Array], Array], guess: Array, steps: int) -> Array:
    """The root of a scalar function by a fixed number of Newton steps, or NaN if they fall short.

    Derivatives come from the implicit function theorem, not from the steps.
    """

    def solve(f: Callable[[Array], Array], x: Array) -> Array:
        for _ in range(steps):
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            step = value / slope
            x = x - step
        # The error after a Newton step is about the square of the step.
        return jnp.where(jnp.abs(step) <= jnp.finfo(x.dtype).eps ** 0.4 * jnp.abs(x), x, jnp.nan)

    return jax.lax.custom_root(residual, guess, solve, lambda f, y: y / f(jnp.ones_like(y)))
