"""Steps 4 and 5 of Algorithm 1: slopes and Lipschitz constants from one cycle's measurements."""

import math

import chex
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def local_regression(
    reference: ArrayLike, probes: ArrayLike, made: ArrayLike, radius: ArrayLike
) -> Array:
    """Least-squares slopes of several outputs around a reference, from axial probes.

    The intercept ``b₀`` is the mean of the reference and of both probes of each two-sided axis.
    A two-sided slope is ``(y₊ - y₋) / 2δ``, a one-sided one ``(y₊ - b₀) / δ`` or ``(b₀ - y₋) / δ``.
    An axis without a probe has slope 0.

    Args:
        reference: The k outputs measured at the reference, shape ``(k,)``.
        probes: The same at the probes, in the order +1, -1, +2, -2, ..., shape ``(2n, k)``.
        made: Which probes were made, shape ``(2n,)``. The values of the others are ignored.
        radius: The distance δ of each probe from the reference.

    Returns:
        The gradient of each output, shape ``(k, n)``.

    >>> local_regression([1.0], [[2.0], [0.0], [4.0], [0.0]], [1, 1, 1, 0], 0.5).tolist()
    [[2.0, 6.0]]
    """
    reference, probes = jnp.asarray(reference, float), jnp.asarray(probes, float)
    made = jnp.asarray(made, bool)
    chex.assert_shape(probes, (len(made), len(reference)))
    plus, minus = probes[0::2].T, probes[1::2].T
    has_plus, has_minus = made[None, 0::2], made[None, 1::2]
    both = has_plus & has_minus
    total = reference + jnp.sum(jnp.where(both, plus + minus, 0), axis=1)
    intercept = total[:, None] * (1 / (1 + 2 * jnp.sum(both, dtype=float)))
    rise = jnp.where(has_plus, plus, intercept) - jnp.where(has_minus, minus, intercept)
    step = 1 / jnp.asarray(radius, float)
    return rise * jnp.where(both, step / 2, step)


def estimate_lipschitz(
    gradients: ArrayLike,
    noise: ArrayLike,
    made: ArrayLike,
    radius: ArrayLike,
    margin: ArrayLike = 6.0,
) -> Array:
    """Step 5's constants, ``κ_ji = |∂g_j/∂u_i| + margin · σ_j √2 / (s_i δ)``.

    Args:
        gradients: The constraints' estimated gradients, shape ``(m, n)``.
        noise: Their σ, shape ``(m,)``.
        made: Which axial probes were made, shape ``(2n,)``; ``s_i`` counts those of axis i.
        radius: The probes' distance δ.
        margin: How many standard deviations of a slope to add.

    Returns:
        The constants κ in the gradients' units, shape ``(m, n)``. They are estimates: the margin is
        their only allowance for curvature.

    >>> estimate_lipschitz([[-2.0]], [0.0], [True, True], 0.05).tolist()
    [[2.0]]
    """
    gradients, noise = jnp.asarray(gradients, float), jnp.asarray(noise, float)
    made = jnp.asarray(made, bool)
    chex.assert_shape(gradients, (len(noise), len(made) // 2))
    one_sided = (noise * margin * math.sqrt(2) / radius)[:, None]
    return jnp.abs(gradients) + jnp.where((made[0::2] & made[1::2])[None], one_sided / 2, one_sided)
