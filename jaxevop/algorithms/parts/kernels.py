"""Stationary covariance functions, with a variance of 1."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.parts.grid import Grid
from jaxevop.core.numerics import safe_sqrt

_BLOCK = 42  # centres in a partial sum: fewer add up more often, and more skip fewer free slots


class Kernel(NamedTuple):
    """A correlation as a function of r², the squared distance in length scales.

    The methods take a row of inverse length scales for each of k outputs, or one row for all.

    Attributes:
        of_square: That function.
        is_separable: Whether it turns a sum into a product, so that the axes can be taken apart.
    """

    of_square: Callable[[Array], Array]
    is_separable: bool = False

    def between(self, inverse: Array, first: Array, second: Array) -> Array:
        """The correlations of t points with p others, shape ``(k or 1, t, p)``."""
        offsets = (first[:, None] - second[None])[None] * inverse[:, None, None]
        return self.of_square(jnp.sum(offsets**2, axis=3))

    def sums(self, inverse: Array, centres: Array, weights: Array, points: Array) -> Array:
        """``Σ_t weights[k, t] · correlation(centres[t], x)`` at p points x, shape ``(p, k)``."""

        def of_block(centres: Array, weights: Array) -> Array:
            return jnp.sum(self.between(inverse, points, centres) * weights[:, None], axis=2).T

        return _in_blocks(of_block, centres, weights, len(points))

    def grid_sums(self, inverse: Array, centres: Array, weights: Array, grid: Grid) -> Array:
        """The same on a grid. A separable kernel makes it one product of two small matrices."""
        if not self.is_separable:
            return self.sums(inverse, centres, weights, grid.points)
        half, size = len(grid.axes) // 2, math.prod(grid.shape)

        def of_block(centres: Array, weights: Array) -> Array:
            factors = [
                self.between(inverse[:, i : i + 1], axis[:, None], centres[:, i : i + 1])
                for i, axis in enumerate(grid.axes)
            ]
            left = functools.reduce(_outer, factors[:half], jnp.ones_like(weights[:1, None]))
            right = functools.reduce(_outer, factors[half:]) * weights[:, None]
            if len(inverse) == 1:  # each number that is loaded then serves all outputs
                sums = jnp.einsum("it,jkt->ijk", left[0], right.swapaxes(0, 1), precision="highest")
            else:
                left = jnp.broadcast_to(left, (len(right), *left.shape[1:]))
                sums = jnp.einsum("kit,kjt->ijk", left, right, precision="highest")
            return sums.reshape(size, len(weights))

        return _in_blocks(of_block, centres, weights, size)


def _in_blocks(
    of_block: Callable[[Array, Array], Array], centres: Array, weights: Array, size: int
) -> Array:
    """A sum over blocks of centres. One whose weights are all 0, as free slots' are, is skipped."""
    (k, count), n = weights.shape, centres.shape[1]
    blocks = -(-count // _BLOCK)
    length = -(-count // blocks)
    spare = blocks * length - count
    centres = jnp.pad(centres, ((0, spare), (0, 0))).reshape(blocks, length, n)
    weights = jnp.pad(weights, ((0, 0), (0, spare))).reshape(k, blocks, length).swapaxes(0, 1)

    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        needed = jnp.any(block[1] != 0)
        return jax.lax.cond(needed, lambda: total + of_block(*block), lambda: total), None

    return jax.lax.scan(add, jnp.zeros((size, k)), (centres, weights))[0]


def _outer(first: Array, second: Array) -> Array:
    """Each row of one times each row of the other, for arrays of shape ``(k, rows, t)``."""
    products = first[:, :, None] * second[:, None]
    return products.reshape(len(products), first.shape[1] * second.shape[1], products.shape[3])


def _squared_exponential(square: Array) -> Array:
    return jnp.exp(-square / 2)


def _matern32(square: Array) -> Array:
    r = safe_sqrt(3 * square)
    return (1 + r) * jnp.exp(-r)


def _matern52(square: Array) -> Array:
    r = safe_sqrt(5 * square)
    return (1 + r + r * r / 3) * jnp.exp(-r)


KERNELS = {
    "rbf": Kernel(_squared_exponential, is_separable=True),
    "matern32": Kernel(_matern32),
    "matern52": Kernel(_matern52),
}
