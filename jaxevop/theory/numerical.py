"""Section 3.3: constraints that can be computed, and bounds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from jaxevop.core.numerics import magnitude, safe_divide
from jaxevop.core.pytree import Numbers
from jaxevop.theory import arguments
from jaxevop.theory.backoff import backoff
from jaxevop.theory.lipschitz import constraint_vector, model_lipschitz
from jaxevop.theory.search import maximise


class Maximum(NamedTuple):
    """Each constraint's largest value on a ball, shape ``(m,)``, and where, shape ``(m, n)``."""

    values: Array
    points: Array


def linear_maximum(matrix: Numbers, limits: Numbers, centre: Numbers, radius: Numbers) -> Maximum:
    """The exact maximum over the ball of each row of ``matrix @ u - limits``.

    For a row a with the limit b it is ``a·u* - b + δ ‖a‖₂``, at the point ``u* + δ a / ‖a‖₂``.

    Args:
        matrix: A row of slopes for each constraint, shape ``(m, n)``.
        limits: What each row's product with the inputs may reach, shape ``(m,)``.
        centre: The ball's centre, shape ``(n,)``.
        radius: Its radius δ, in the centre's units, or one for each input.

    Returns:
        The largest ``values``, shape ``(m,)``, and the ``points`` that have them, shape ``(m, n)``.

    >>> linear_maximum([[3.0, -4.0]], [1.0], [1.0, 1.0], 0.5).values.tolist()
    [0.5]
    """
    centre, radius = arguments.ball(centre, radius)
    matrix = jnp.atleast_2d(arguments.finite("matrix", matrix))
    limits = jnp.atleast_1d(arguments.finite("limits", limits))
    chex.assert_rank(limits, 1)
    chex.assert_shape(matrix, (len(limits), len(centre)))
    stretched = matrix * radius[None]
    rise = magnitude(stretched)
    offsets = safe_divide(stretched, rise[:, None]) * radius[None]
    return Maximum(jnp.sum(matrix * centre[None], axis=1) - limits + rise, centre[None] + offsets)


def search_maximum(
    constraints: Callable[[Array], Any],
    centre: Numbers,
    radius: Numbers,
    *,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
    starts: int = 16,
    steps: int = 60,
) -> Maximum:
    """The largest value of each constraint that a multistart ascent finds on the ball.

    A value above 0 proves the ball unsafe. One below 0 is an estimate, not a certificate, since
    a search can miss the maximum. A value is NaN if the search met a NaN. The ascents start from
    fixed points, and derivatives are taken at the maximiser. Each call compiles, so put repeated
    calls under ``jit``.

    Args:
        constraints: ``f(u) -> values``, written with ``jax.numpy``.
        centre: The ball's centre, shape ``(n,)``.
        radius: Its radius δ, in the centre's units, or one for each input.
        lower: Lower bounds on the inputs. The function is evaluated only inside them.
        upper: Upper bounds.
        starts: The number of ascents for each constraint. Raise it for a function with many peaks.
        steps: The length of each.

    Returns:
        The largest ``values``, shape ``(m,)``, and the ``points`` that have them, shape ``(m, n)``.

    >>> found = search_maximum(lambda u: u[0] * u[1] - 1, [0.0, 0.0], 1.0)
    >>> round(float(found.values[0]), 4)
    -0.5
    """
    centre, radius = arguments.ball(centre, radius)

    def function(point: Array, _: Array) -> Array:
        return constraint_vector(constraints, point)

    options = {"lower": lower, "upper": upper, "extra": 0, "starts": starts, "steps": steps}
    return Maximum(*maximise(function, centre, radius, **options))


def lipschitz_maximum(
    constraints: Callable[[Array], Any],
    centre: Numbers,
    radius: Numbers,
    lipschitz: Numbers | None = None,
) -> Array:
    """Theorem 1's bound on each constraint over the ball, ``g_j(u*) + b_j``.

    With valid constants it is a certificate. Without any, ``model_lipschitz`` searches for them,
    and the result is a conservative estimate.

    Args:
        constraints: ``f(u) -> values``, written with ``jax.numpy``.
        centre: The ball's centre, shape ``(n,)``.
        radius: Its radius δ, in the centre's units, or one for each input.
        lipschitz: Constants κ that hold on the ball, shape ``(m, n)``.

    Returns:
        The bounds, shape ``(m,)``. The ball is safe if none is above 0.

    >>> lipschitz_maximum(lambda u: u[0] * u[1] - 2, [0.0, 0.0], 0.5, [3.0, 4.0]).tolist()
    [0.5]
    """
    centre, radius = arguments.ball(centre, radius)
    if lipschitz is None:
        lipschitz = model_lipschitz(constraints, centre, radius)
    values = constraint_vector(constraints, centre)
    values, lipschitz = arguments.values_and_constants(values, lipschitz)
    return values + backoff(lipschitz, radius)


def satisfies_bounds(
    points: Numbers, radius: Numbers = 0.0, *, lower: Numbers = 0.0, upper: Numbers = 1.0
) -> Array:
    """Whether points keep the bounds' back-off, which is the radius itself.

    Args:
        points: The balls' centres, shape ``(..., n)``.
        radius: Their radius, or one for each input. With 0, this asks whether they lie in the box.
        lower: The inputs' lower bounds: one number, or shape ``(n,)``. They may be infinite.
        upper: Their upper bounds.

    Returns:
        A boolean for each point, shape ``(...)``.

    >>> satisfies_bounds([[0.5, 0.98], [0.5, 0.9]], 0.05).tolist()
    [False, True]
    """
    points = jnp.atleast_1d(jnp.asarray(points, float))
    lower, upper = arguments.box(lower, upper, points.shape)
    radius = jnp.broadcast_to(arguments.radii(radius, points.shape[-1]), points.shape)
    return jnp.all((points - radius >= lower) & (points + radius <= upper), axis=-1)


def reflect_into_bounds(
    points: Numbers, centre: Numbers, *, lower: Numbers = 0.0, upper: Numbers = 1.0
) -> Array:
    """Use bounds without their back-off: mirror each offending coordinate about the centre.

    The points keep their distance from the centre, and so stay in its ball. Where the box is too
    narrow for the mirror image too, the coordinate is clipped, which brings it nearer.

    Args:
        points: A design around the centre, shape ``(..., n)``.
        centre: The ball's centre, inside the box, shape ``(n,)``.
        lower: The inputs' lower bounds: one number, or shape ``(n,)``. They may be infinite.
        upper: Their upper bounds.

    Returns:
        The points, all inside the box, in the same shape.

    >>> reflect_into_bounds([[1.25, 0.75]], [1.0, 0.5]).tolist()
    [[0.75, 0.75]]
    """
    points = jnp.atleast_1d(jnp.asarray(points, float))
    centre = jnp.atleast_1d(arguments.finite("centre", centre))
    chex.assert_shape(centre, points.shape[-1:])
    lower, upper = arguments.box(lower, upper, points.shape)
    mirrored = jnp.clip(2 * jnp.broadcast_to(centre, points.shape) - points, lower, upper)
    return jnp.where((points < lower) | (points > upper), mirrored, points)
