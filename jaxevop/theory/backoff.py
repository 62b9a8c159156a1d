"""Theorem 1: the slack that makes a whole ball of experiments safe."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxevop.core.numerics import safe_norm


def backoff(lipschitz: ArrayLike, radius: ArrayLike) -> Array:
    """The back-off ``b_j = δ ‖κ_j‖₂`` of each constraint.

    Args:
        lipschitz: The constants κ, shape ``(m, n)``, or ``(n,)`` for one constraint.
        radius: The ball's radius δ.

    >>> backoff([[3.0, 4.0]], 0.5).tolist()
    [2.5]
    """
    return jnp.asarray(radius) * safe_norm(jnp.asarray(lipschitz, float))


def satisfies_backoff(values: ArrayLike, lipschitz: ArrayLike, radius: ArrayLike) -> Array:
    """Whether ``g_j ≤ -δ ‖κ_j‖₂`` for every constraint, so that the ball is safe.

    Args:
        values: The constraints at the centre, or upper bounds on them, shape ``(..., m)``.
            NaN and infinite values never pass.
        lipschitz: The constants κ, shape ``(m, n)``.
        radius: The ball's radius δ.

    >>> satisfies_backoff([[-3.0], [-2.0]], [[3.0, 4.0]], 0.5).tolist()
    [True, False]
    """
    values = jnp.atleast_1d(jnp.asarray(values, float))
    limit = jnp.broadcast_to(-backoff(lipschitz, radius), values.shape)
    return jnp.all(jnp.isfinite(values) & (values <= limit), axis=-1)
