"""Step 7 of Algorithm 1: Lagrange multipliers by non-negative least squares."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevop.core.numerics import magnitude, safe_divide, tempering
from jaxevop.theory.nnls import nnls


class MultiplierFit(NamedTuple):
    """The multipliers λ, which may not be unique, and the Lagrangian's gradient, which is."""

    multipliers: Array
    lagrangian_gradient: Array


def fit_multipliers(
    cost_gradient: ArrayLike, constraint_gradients: ArrayLike, active: ArrayLike | None = None
) -> MultiplierFit:
    """Minimise ``‖∇φ + Σ λ_j ∇g_j‖`` over ``λ ≥ 0``, with ``λ_j = 0`` where j isn't active.

    The gradients are normalised first, so their scales don't matter. One or two constraints have
    a closed form. More are fitted by pivoting on the normal equations, and by exact active-set
    steps wherever that isn't shown to be optimal. Derivatives are those of the solution, not of
    the iterations.

    Args:
        cost_gradient: ∇φ, shape ``(n,)``.
        constraint_gradients: ∇g, shape ``(m, n)``.
        active: Which constraints may have a multiplier, shape ``(m,)``; all by default.

    Returns:
        The ``multipliers`` λ, shape ``(m,)``, which may not be unique, and the
        ``lagrangian_gradient``, shape ``(n,)``, which is.

    >>> fit = fit_multipliers([-1.0, -1.0], [[2.0, 0.0]])
    >>> fit.multipliers.tolist(), fit.lagrangian_gradient.tolist()
    ([0.5], [0.0, -1.0])
    """
    gradient = jnp.asarray(cost_gradient, float)
    columns = jnp.asarray(constraint_gradients, float)
    chex.assert_rank(gradient, 1)
    chex.assert_shape(columns, (None, len(gradient)))
    if len(columns) == 0:
        return MultiplierFit(jnp.zeros(0, gradient.dtype), gradient)
    if active is not None:
        columns = jnp.where(jnp.asarray(active, bool)[:, None], columns, 0)
    scale = safe_divide(1.0, magnitude(columns))
    factor, inverse = tempering(jnp.sum(jnp.abs(gradient)))
    weights, residual = nnls(columns * scale[:, None], gradient * factor)
    return MultiplierFit(weights * inverse * scale, residual * inverse)
