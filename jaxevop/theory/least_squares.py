"""Slopes from any design, with their standard deviations."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.core.numerics import safe_divide, safe_norm, safe_sqrt
from jaxevop.core.pytree import Numbers

_DEPENDENT = 1e-4  # an input counts as fixed by the others if they leave this share of its variance


class Slopes(NamedTuple):
    """A least-squares plane for each of k outputs.

    Attributes:
        gradients: Shape ``(k, n)``; 0 where not determined.
        deviations: The standard deviation of each input's slope for σ = 1; 0 where not determined.
        determined: Which inputs' slopes the points can tell apart from the others'.
    """

    gradients: Array
    deviations: Array
    determined: Array


def fit_slopes(points: Numbers, values: Numbers, made: Numbers | None = None) -> Slopes:
    """Step 4's regression for any points.

    It fits a plane to each output by least squares. With the design matrix X, a slope's standard
    deviation is ``σ √((XᵀX)⁻¹)_ii``.

    Args:
        points: Where the outputs were measured, shape ``(p, n)``.
        values: The k outputs measured there, shape ``(p, k)``.
        made: Which rows to use, shape ``(p,)``; all by default. The others may hold anything.

    Returns:
        The ``gradients``, shape ``(k, n)``; their standard ``deviations`` for σ = 1, shape
        ``(n,)``; and which inputs' slopes the points have ``determined``. The first two are 0 for
        the other inputs.

    >>> fit = fit_slopes([[0.0, 1.0], [2.0, 1.0]], [[1.0], [4.0]])
    >>> round(float(fit.gradients[0, 0]), 4), fit.determined.tolist()
    (1.5, [True, False])
    """
    points, values = jnp.asarray(points, float), jnp.asarray(values, float)
    chex.assert_rank([points, values], 2)
    used = jnp.ones(len(points), bool) if made is None else jnp.asarray(made, bool)
    chex.assert_equal_shape_prefix([points, values, used], 1)
    return _fit(points, values, used)


@jax.jit
def _fit(points: Array, values: Array, used: Array) -> Slopes:
    inputs, outputs = _centred(points, used), _centred(values, used)
    scale = safe_divide(1.0, safe_norm(inputs.T))
    inputs = inputs * scale[None]
    inverse, determined = _invert(jnp.matmul(inputs.T, inputs, precision="highest"))
    moments = jnp.matmul(outputs.T, inputs, precision="highest")
    scale = jnp.where(determined, scale, 0)
    gradients = jnp.matmul(moments, inverse, precision="highest") * scale[None]
    return Slopes(gradients, safe_sqrt(jnp.diagonal(inverse)) * scale, determined)


def _centred(rows: Array, used: Array) -> Array:
    """The used rows less their mean. A constant column becomes exactly 0."""
    rows = jnp.where(used[:, None], rows - rows[jnp.argmax(used)][None], 0)
    mean = safe_divide(jnp.sum(rows, axis=0), jnp.sum(used, dtype=rows.dtype))
    return jnp.where(used[:, None], rows - mean[None], 0)


def _invert(correlations: Array) -> tuple[Array, Array]:
    """A generalised inverse by Gauss-Jordan sweeps, and the inputs that no dependency involves.

    A batch of tiny matrices runs as plain arithmetic this way, and singular ones have gradients.
    """

    def sweep(matrix: Array, here: Array) -> tuple[Array, Array]:
        column = jnp.sum(jnp.where(here[None], matrix, 0), axis=1)
        pivot = jnp.sum(jnp.where(here, column, 0))
        free = pivot > _DEPENDENT
        column = jnp.where(here, -1, column)
        rest = jnp.where(here[None] | here[:, None], 0, matrix)
        swept = rest - column[None] * column[:, None] / jnp.where(free, pivot, 1)
        return jnp.where(free, swept, matrix), free

    n = len(correlations)
    matrix, free = jax.lax.scan(sweep, correlations, jnp.eye(n, dtype=bool), unroll=n <= 4)
    involved = jnp.any(~free[None] & (matrix**2 > _DEPENDENT), axis=1)
    return jnp.where(free[None] & free[:, None], -matrix, 0), free & ~involved
