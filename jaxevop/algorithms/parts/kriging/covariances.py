"""The covariances of an output's departure from its present tangent plane at a point, the origin.

All are 0 there, with their slopes. So they are small where precision matters most, and the
posterior doesn't depend on the origin, since the plane's own prior is flat.
"""

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.parts.kriging import constants
from jaxevop.core.numerics import safe_norm


def covariances(first: Array, second: Array) -> tuple[Array, Array]:
    """Those of a steady curvature and of a rough rest, each of shape ``(a, b)``.

    The first is that of a random quadratic form, ``((x·y)² + Σ x_i² y_i²) / 2``. It favours the
    axes, as plants do. The second is that of a cubic spline, ``‖x - y‖³ / 4``, less its tangent
    planes: a slope wanders like Brownian motion. It is what a Matérn 3/2 kernel becomes when its
    length scale is long.

    Args:
        first: Offsets from the origin, shape ``(a, n)``.
        second: Shape ``(b, n)``.
    """
    x, y = first[:, None], second[None]
    inner, length_x, length_y = jnp.sum(x * y, axis=2), safe_norm(x), safe_norm(y)
    curved = (inner**2 + jnp.sum(x**2 * y**2, axis=2)) / 2
    planes = length_x**3 + length_y**3 - 3 * (length_x + length_y) * inner
    return curved, (safe_norm(x - y) ** 3 - planes) / 4


def variances(offsets: Array) -> tuple[Array, Array]:
    """The same of each offset with itself, shape ``(a,)``."""
    length = safe_norm(offsets)
    return (length**4 + jnp.sum(offsets**4, axis=1)) / 2, length**3


def drift(ages: Array) -> Array:
    """That of a level that wanders and also moves steadily, between readings of these ages."""
    return random_walk(ages) + ages[:, None] * ages[None] / constants.STEADY_DRIFT


def random_walk(variances: Array) -> Array:
    """That of a random walk that is 0 now, from its variances when each reading was made."""
    return jnp.minimum(variances[:, None], variances[None])
