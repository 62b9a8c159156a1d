"""The rejection samplers that newer versions of JAX keep inside a primitive.

Each splits its key just as JAX does, so that a campaign draws the same numbers on both paths.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxevop.kernel.rules.expansions import batched

_LEAST_FOR_REJECTION = 10  # the mean from which Hörmann's constants hold


def _gamma(key: Array, shapes: Array, *, log_space: bool, **_: Any) -> Array:
    keys = random.split(key, shapes.size)
    draw = functools.partial(_one_gamma, log_space=log_space)
    return jax.vmap(draw)(keys, shapes.reshape(-1)).reshape(shapes.shape)


def _one_gamma(key: Array, shape: Array, log_space: bool) -> Array:
    """Marsaglia and Tsang's method (2000). A shape below 1 is raised by 1, and the draw scaled."""
    small, zero = shape < 1, jnp.zeros_like(shape)
    d = jnp.where(small, shape + 1, shape) - 1 / 3
    c = 1 / 3 / jnp.sqrt(d)

    def normal(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, own = random.split(carry[0])
        return key, random.normal(own, (), shape.dtype)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, for_normal, for_uniform = random.split(carry[0], 3)
        x = lax.while_loop(lambda y: 1 + c * y[1] <= 0, normal, (for_normal, zero - jnp.inf))[1]
        u, v = random.uniform(for_uniform, (), shape.dtype), (1 + c * x) ** 3
        squeezed = u < 1 - 0.0331 * x**4
        return key, v, ~squeezed & (jnp.log(u) >= x**2 / 2 + d * (1 - v + jnp.log(v)))

    key, for_scale = random.split(key)
    v = lax.while_loop(lambda carry: carry[2], attempt, (key, zero, jnp.array(True)))[1]
    u = 1 - random.uniform(for_scale, (), shape.dtype)
    if log_space:
        return jnp.log(d) + jnp.log(v) + jnp.where(small & (u < 1), jnp.log(u) / shape, 0)
    return d * v * jnp.where(small, u ** (1 / shape), 1)


def _poisson(key: Array, means: Array, *, dtype: np.dtype, **_: Any) -> Array:
    large = jnp.isfinite(means) & (means >= _LEAST_FOR_REJECTION)
    few = _by_products(key, jnp.where(means < _LEAST_FOR_REJECTION, means, 0))
    many = _by_rejection(key, jnp.where(large, means, 1e5))
    return jnp.where(means == 0, 0, jnp.where(large, many, few)).astype(dtype)


def _by_products(key: Array, means: Array) -> Array:
    """Knuth's method: how many uniform numbers keep their product above ``exp(-mean)``."""

    def multiply(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (key, own), (count, logarithm) = random.split(carry[0]), carry[1:]
        factor = random.uniform(own, means.shape, means.dtype)
        return key, jnp.where(logarithm > -means, count + 1, count), logarithm + jnp.log(factor)

    start = key, jnp.full_like(means, -1), jnp.zeros_like(means)
    return lax.while_loop(lambda carry: jnp.any(carry[2] > -means), multiply, start)[1]


def _by_rejection(key: Array, means: Array) -> Array:
    """Hörmann's transformed rejection with squeeze (1993), with that paper's constants."""
    b = 0.931 + 2.53 * jnp.sqrt(means)
    a, height, squeeze = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, *own = random.split(carry[0], 3)
        u, v = (random.uniform(x, means.shape, means.dtype) for x in own)
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + means + 0.43)
        density = -means + k * jnp.log(means) - lax.lgamma(k + 1)
        under = (jnp.log(v * height / (a / edge**2 + b)) <= density) & (k >= 0)
        accepted = ((edge >= 0.07) & (v <= squeeze)) | (under & ((edge >= 0.013) | (v <= edge)))
        return key, jnp.where(accepted & (carry[1] < 0), k, carry[1])

    return lax.while_loop(lambda x: jnp.any(x[1] < 0), attempt, (key, jnp.full_like(means, -1)))[1]


def _for_each_key(sampler: Callable[..., Array], keys: Array, given: Array, **params: Any) -> Array:
    return batched(functools.partial(sampler, **params), keys.ndim)(keys, given)


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "random_gamma": functools.partial(_for_each_key, _gamma),
    "random_poisson": functools.partial(_for_each_key, _poisson),
}
