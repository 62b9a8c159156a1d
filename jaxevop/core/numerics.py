"""Small array functions whose gradients stay finite where the plain forms give NaN."""

import functools
from collections.abc import Callable
from typing import Any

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


def tempering(size: Array) -> tuple[Array, Array]:
    """A factor that keeps the squares of numbers of this size in range, and its inverse.

    It is a power of two, which rounds nothing, and it is 1 for all but extreme sizes.
    """
    edge = 2.0 ** (jnp.finfo(size.dtype).maxexp // 3)

    def factor(huge: float) -> Array:
        chosen = jnp.where(size > edge, huge, jnp.where(size < 1 / edge, 1 / huge, 1.0))
        return chosen.astype(size.dtype)

    return factor(edge**-2), factor(edge**2)


def power_of_two(size: Array) -> Array:
    """The power of two just below a size, or 1 for 0: a unit that rounds nothing."""
    digits, whole = jnp.finfo(size.dtype).nmant, f"int{8 * size.dtype.itemsize}"
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(size), whole) >> digits << digits
    return jnp.where(bits > 0, jax.lax.bitcast_convert_type(bits, size.dtype), 1)


def if_needed(needed: Array, compute: Callable[[], Any], known: Any) -> Any:
    """Like ``cond``, but ``vmap`` too skips the work unless some campaign needs it.

    Reverse mode can't differentiate it.
    """
    done = jnp.zeros_like(needed)
    return jax.lax.while_loop(lambda x: x[0], lambda _: (done, compute()), (needed, known))[1]


def whole_number(x: Array) -> Array:
    """A float that is a whole number from 0 to 2²³, as an integer; any other gives some integer.

    After this addition its last bits are that number. ``astype`` would first test its range.
    """
    shifter, whole = 2.0 ** jnp.finfo(x.dtype).nmant, f"int{8 * x.dtype.itemsize}"
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x) + shifter, whole)
    return bits.astype(jnp.int32) & (2**23 - 1)


def safe_norm(x: Array) -> Array:
    """The Euclidean norm along the last axis, of numbers near 1, with gradient 0 at 0."""
    return safe_sqrt(jnp.sum(x * x, axis=-1))


def magnitude(x: Array) -> Array:
    """The same for numbers in the user's units, whose squares may overflow or vanish."""
    factor, inverse = tempering(jnp.sum(jnp.abs(x), axis=-1))
    return safe_norm(x * factor[..., None]) * inverse


def safe_divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def exact_ratio(numerator: Any, denominator: Any) -> Array:
    """The quotient, and exactly 1 of equal numbers however XLA divides."""
    return jnp.where(numerator == denominator, 1, numerator / denominator)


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
