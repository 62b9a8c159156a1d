"""The toolkit's arguments as float arrays. Bad values are refused unless JAX is tracing them."""

import chex
import jax.numpy as jnp
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers


def finite(name: str, value: Numbers) -> Array:
    """Finite numbers of any shape."""
    return jnp.asarray(checks.array(name, value), float)


def non_negative(name: str, value: Numbers) -> Array:
    """Finite numbers that are 0 or more."""
    numbers = checks.require(name, checks.array(name, value), lambda x: x >= 0, "0 or more")
    return jnp.asarray(numbers, float)


def positive(name: str, value: Numbers) -> Array:
    """Finite numbers above 0."""
    numbers = checks.require(name, checks.array(name, value), lambda x: x > 0, "above 0")
    return jnp.asarray(numbers, float)


def constants(lipschitz: Numbers) -> Array:
    """Lipschitz constants. NaN and infinity are let in: a failed estimate just passes no check."""
    checks.require("lipschitz", lipschitz, lambda x: ~(x < 0), "0 or more (use absolute slopes)")
    return jnp.atleast_1d(jnp.asarray(lipschitz, float))


def values_and_constants(values: Numbers, lipschitz: Numbers) -> tuple[Array, Array]:
    """Constraint values ``(..., m)`` and their constants ``(..., m, n)``, of equal batch shape."""
    values = jnp.atleast_1d(jnp.asarray(values, float))
    lipschitz = jnp.atleast_2d(constants(lipschitz))
    chex.assert_axis_dimension(lipschitz, -2, values.shape[-1])
    shape = jnp.broadcast_shapes(values.shape, lipschitz.shape[:-1])
    lipschitz = jnp.broadcast_to(lipschitz, (*shape, lipschitz.shape[-1]))
    return jnp.broadcast_to(values, shape), lipschitz


def radii(radius: Numbers, inputs: int) -> Array:
    """One radius, or one for each input."""
    radius = non_negative("radius", radius)
    chex.assert_shape(radius, (inputs,) if radius.ndim else ())
    return radius


def ball(centre: Numbers, radius: Numbers) -> tuple[Array, Array]:
    """A centre and its radius along each input, both of shape ``(n,)``."""
    centre = jnp.atleast_1d(finite("centre", centre))
    chex.assert_rank(centre, 1)
    return centre, jnp.broadcast_to(radii(radius, len(centre)), centre.shape)


def box(lower: Numbers, upper: Numbers, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Bounds, which may be infinite, spread to a shape."""
    if not checks.is_traced(upper):
        checks.require("lower", lower, lambda x: x <= upper, f"at most {checks.show(upper)}")
    lower, upper = jnp.asarray(lower, float), jnp.asarray(upper, float)
    return jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)
