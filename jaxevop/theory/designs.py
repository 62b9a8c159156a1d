"""Experiment designs inside a ball. If its centre passes the check, all their points are safe."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.numerics import safe_divide, safe_norm
from jaxevop.core.pytree import Numbers
from jaxevop.theory import arguments

MAX_FACTORIAL_INPUTS = 10


def axial_design(centre: Numbers, radius: Numbers) -> Array:
    """The paper's 2n points, at ``±δ`` along each axis in the order +1, -1, +2, -2, ...

    Args:
        centre: The ball's centre, shape ``(n,)``.
        radius: Its radius δ, in the centre's units, or one for each input.

    Returns:
        The points, shape ``(2n, n)``.

    >>> axial_design([0.5], 0.25).tolist()
    [[0.75], [0.25]]
    """
    centre, radius = arguments.ball(centre, radius)
    return _placed(axial_levels(len(centre)), centre, radius)


def factorial_design(centre: Numbers, radius: Numbers) -> Array:
    """The 2ⁿ corners of the cube inscribed in the ball, at ``±δ/√n`` along every axis.

    Args:
        centre: The ball's centre, shape ``(n,)``. There may be up to 10 inputs.
        radius: Its radius δ, in the centre's units, or one for each input.

    Returns:
        The points, shape ``(2ⁿ, n)``: + before -, with the last input changing fastest.

    >>> factorial_design([0.0] * 4, 1.0)[:2].tolist()
    [[0.5, 0.5, 0.5, 0.5], [0.5, 0.5, 0.5, -0.5]]
    """
    centre, radius = arguments.ball(centre, radius)
    return _placed(factorial_levels(len(centre)) / math.sqrt(len(centre)), centre, radius)


def simplex_design(centre: Numbers, radius: Numbers) -> Array:
    """The n + 1 corners of a regular simplex inscribed in the ball: the fewest that give a plane.

    Args:
        centre: The ball's centre, shape ``(n,)``.
        radius: Its radius δ, in the centre's units, or one for each input.

    Returns:
        The points, shape ``(n + 1, n)``.

    >>> simplex_design([0.5, 0.5], 0.1).shape
    (3, 2)
    """
    centre, radius = arguments.ball(centre, radius)
    n = len(centre)
    corners = np.vstack([np.eye(n), np.full(n, (1 - math.sqrt(n + 1)) / n)])
    corners -= corners.mean(axis=0)
    return _placed(corners / np.linalg.norm(corners[0]), centre, radius)


def random_design(centre: Numbers, radius: Numbers, key: Array, count: int) -> Array:
    """``count`` independent points, uniform in the ball's volume.

    Args:
        centre: The ball's centre, shape ``(n,)``.
        radius: Its radius δ, in the centre's units, or one for each input.
        key: A JAX key.
        count: How many points to draw. Under ``jit`` it is static.

    Returns:
        The points, shape ``(count, n)``.

    >>> random_design([0.5, 0.5], 0.1, jax.random.key(0), 7).shape
    (7, 2)
    """
    centre, radius = arguments.ball(centre, radius)
    n = len(centre)
    # Dropping two coordinates of a uniform point on a sphere leaves a uniform point in a ball.
    normals = jax.random.normal(key, (checks.integer("count", count, 1, 10**8), n + 2))
    return _placed(safe_divide(normals[:, :n], safe_norm(normals)[:, None]), centre, radius)


def axial_levels(inputs: int) -> np.ndarray:
    """The axial design as rows of 0 and ±1."""
    return np.kron(np.eye(inputs), [[1], [-1]])


def factorial_levels(inputs: int) -> np.ndarray:
    """The factorial design as rows of ±1, + before -, with the last input changing fastest."""
    if inputs > MAX_FACTORIAL_INPUTS:
        raise ValueError(
            f"a factorial design of {inputs} inputs has 2^{inputs} points; use at most "
            f"{MAX_FACTORIAL_INPUTS} inputs, or the axial design, which has {2 * inputs}"
        )
    return 1.0 - 2 * np.indices((2,) * inputs).reshape(inputs, -1).T


def _placed(unit_points: Numbers, centre: Array, radius: Array) -> Array:
    return centre[None] + radius[None] * jnp.asarray(unit_points, float)
