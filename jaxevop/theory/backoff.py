"""Lemma 1 and Theorem 1: the slack that makes a whole ball of experiments safe.

Wherever the toolkit takes a radius it also takes one for each input, which makes the ball an
ellipsoid. Constants κ have shape ``(m, n)``, or ``(n,)`` for one constraint.
"""

import chex
import jax.numpy as jnp
from jax import Array

from jaxevop.core.numerics import magnitude, safe_divide
from jaxevop.core.pytree import Numbers
from jaxevop.theory import arguments


def lipschitz_bound(values: Numbers, lipschitz: Numbers, centre: Numbers, points: Numbers) -> Array:
    """Lemma 1's upper bound ``g_j(u*) + Σ_i κ_ji |u_i - u*_i|``.

    Args:
        values: The constraints at the centre, or upper bounds on them, shape ``(m,)``.
        lipschitz: The constants κ, shape ``(m, n)``. They must hold between the centre and the
            points.
        centre: The point u*, shape ``(n,)``.
        points: Where to bound the constraints, shape ``(..., n)``.

    Returns:
        The most that each constraint can be at each point, shape ``(..., m)``.

    >>> lipschitz_bound([-3.0], [[3.0, 4.0]], [0.0, 0.0], [0.5, -0.25]).tolist()
    [-0.5]
    """
    values, lipschitz = arguments.values_and_constants(values, lipschitz)
    centre = jnp.atleast_1d(arguments.finite("centre", centre))
    points = jnp.atleast_1d(jnp.asarray(points, float))
    chex.assert_rank(centre, 1)
    chex.assert_shape(lipschitz, (None, len(centre)))
    chex.assert_axis_dimension(points, -1, len(centre))

    def bound(point: Array) -> Array:
        return values + jnp.sum(lipschitz * jnp.abs(point - centre)[None], axis=1)

    return jnp.vectorize(bound, signature="(n)->(m)")(points)


def in_polytope(values: Numbers, lipschitz: Numbers, centre: Numbers, points: Numbers) -> Array:
    """Whether points lie in every constraint's Lipschitz polytope: no ``lipschitz_bound`` above 0.

    Such a point is safe if it also lies in the ball on which the constants hold.

    Args:
        values: The constraints at the centre, or upper bounds on them, shape ``(m,)``.
        lipschitz: The constants κ, shape ``(m, n)``.
        centre: The point u*, shape ``(n,)``.
        points: The points to judge, shape ``(..., n)``.

    Returns:
        A boolean for each point, shape ``(...)``.

    >>> in_polytope([-3.0], [[3.0, 4.0]], [0.0, 0.0], [[1.0, 0.0], [0.0, 1.0]]).tolist()
    [True, False]
    """
    bounds = lipschitz_bound(values, lipschitz, centre, points)
    return jnp.all(jnp.isfinite(bounds) & (bounds <= 0), axis=-1)


def backoff(lipschitz: Numbers, radius: Numbers) -> Array:
    """Theorem 1's back-off ``b_j = δ ‖κ_j‖₂``: the most that a constraint can rise within a ball.

    With a radius δ_i for each input, the ball is an ellipsoid. Its points are
    ``u_i = u*_i + δ_i z_i`` with ``‖z‖₂ ≤ 1``, so the Cauchy-Schwarz inequality gives

        Σ_i κ_ji |u_i - u*_i| = Σ_i δ_i κ_ji |z_i| ≤ √(Σ_i (δ_i κ_ji)²) = b_j

    For a linear constraint some point attains this, so no smaller back-off would do.

    Args:
        lipschitz: The constants κ, shape ``(..., m, n)``, in a constraint's units for each unit of
            an input.
        radius: The ball's radius δ, or one for each input, shape ``(n,)``.

    Returns:
        Each constraint's back-off in its own units, shape ``(..., m)``.

    >>> backoff([[3.0, 4.0]], 0.5).tolist(), backoff([[3.0, 8.0]], [1.0, 0.5]).tolist()
    ([2.5], [5.0])
    """
    lipschitz = arguments.constants(lipschitz)
    radius = arguments.radii(radius, lipschitz.shape[-1])
    if radius.ndim == 0:
        return radius * magnitude(lipschitz)
    return magnitude(lipschitz * jnp.broadcast_to(radius, lipschitz.shape))


def satisfies_backoff(values: Numbers, lipschitz: Numbers, radius: Numbers) -> Array:
    """Whether ``g_j ≤ -b_j`` for every constraint, so that the ball is safe.

    Args:
        values: The constraints at the centre, or upper bounds on them, shape ``(..., m)``.
            NaN and infinite values never pass.
        lipschitz: The constants κ, shape ``(m, n)``. They may have the values' batch axes.
        radius: The ball's radius δ, or one for each input.

    Returns:
        A boolean for each row of values, shape ``(...)``.

    >>> satisfies_backoff([[-3.0], [-2.0]], [[3.0, 4.0]], 0.5).tolist()
    [True, False]
    """
    values, lipschitz = arguments.values_and_constants(values, lipschitz)
    return jnp.all(jnp.isfinite(values) & (values <= -backoff(lipschitz, radius)), axis=-1)


def safe_radius(values: Numbers, lipschitz: Numbers, *, axes: Numbers = 1.0) -> Array:
    """The largest radius that passes the check, ``min_j -g_j / ‖κ_j‖₂``.

    It is 0 if no radius passes, and infinite if every radius does. Don't go beyond the ball on
    which the constants hold.

    Args:
        values: The constraints at the centre, or upper bounds on them, shape ``(..., m)``.
        lipschitz: The constants κ, shape ``(m, n)``.
        axes: An ellipsoid's proportions, shape ``(n,)``. Its radii are the result times these.

    Returns:
        A radius for each row of values, shape ``(...)``, rounded down so that it passes the check.

    >>> round(float(safe_radius([-2.5, -1.0], [[3.0, 4.0], [1.0, 0.0]])), 5)
    0.5
    """
    values, lipschitz = arguments.values_and_constants(values, lipschitz)
    slope = backoff(lipschitz, arguments.positive("axes", axes))
    usable = jnp.isfinite(values) & (values <= 0) & jnp.isfinite(slope)
    reach = safe_divide(jnp.where(usable, jnp.abs(values), 0), jnp.where(usable, slope, 1))
    # Rounded down, so that the result itself passes the check.
    reach = reach * (1 - 8 * jnp.finfo(reach.dtype).eps)
    return jnp.min(jnp.where(usable & (slope == 0), jnp.inf, reach), axis=-1, initial=jnp.inf)
