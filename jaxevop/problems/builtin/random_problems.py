"""Random problems whose global optimum is known by construction.

In scaled inputs, with d the offset from the optimum, each constraint is a plane, a quadratic form
and a ripple::

    g_j = a_j·d + d·B_j·d + c_j (sin(w_j·d) - w_j·d) - slack_j

The cost is ``d·H·d - Σ λ_j g_j`` with H positive definite, where ``λ_j > 0`` if ``slack_j = 0``
and ``λ_j = 0`` otherwise. At a feasible point it is at least ``d·H·d``, and at ``d = 0`` it is 0.
So that is the only global optimum, however the constraints bend.

A limit with kinks is the largest of several g_j, each times a positive number. It is kept just
where they all are, so the optimum is the same.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.problems.problem import Problem

_RADIUS = 0.05  # the start has room for the first cycle at this radius
_CURVATURES = ((0.0, 0.0), (0.2, 2.0), (-1.5, 1.5), (-1.2, -0.2))  # flat, convex, saddle, concave
_STEEPEST_PIECE = 4.0  # the pieces of a limit differ in steepness by up to this factor
_MOST_PIECES = 16

_Terms = dict[str, Numbers]


def random_problem(
    seed: int = 0, *, inputs: int | None = None, constraints: int | None = None, pieces: int = 1
) -> Problem:
    """A random problem with a safe start and a known global optimum.

    The constraints are flat, convex, saddle-shaped or concave, and some of the curved ones ripple.
    At least one is active at the optimum. The straight path from the start to the optimum is
    feasible, and the start has slack for two steps of radius 0.05 and for the paper's noise
    margins. Boxes span five orders of magnitude and outputs eight. Problems of equal size share a
    compilation, and the same arguments always give the same problem.

    Args:
        seed: Which problem.
        inputs: The number of inputs; by default the seed chooses from 2 to 10.
        constraints: The number of constraints; by default the seed chooses from 1 to 6.
        pieces: Each constraint is the largest of so many smooth ones, as a peak temperature or an
            overshoot is. With more than 1 it has kinks, where one piece overtakes another that may
            be a quarter as steep. The cost stays smooth. Those constraints are marked as
            ``kinked``; ``replace(kinked=None)`` keeps that from the algorithm.

    Returns:
        A problem with its ``optimum`` and ``optimal_cost``.

    >>> problem = random_problem(7, inputs=4, constraints=3)
    >>> problem.n_inputs, problem.n_constraints
    (4, 3)
    """
    # NumPy promises that RandomState's streams never change; it doesn't for Generator's.
    rng = np.random.RandomState(checks.seed(seed))
    n, m = rng.randint(2, 11), rng.randint(1, 7)
    if inputs is not None:
        n = checks.integer("inputs", inputs, 1, checks.MAX_INPUTS)
    if constraints is not None:
        m = checks.integer("constraints", constraints, 0, checks.MAX_CONSTRAINTS)
    pieces = checks.integer("pieces", pieces, 1, _MOST_PIECES)
    smooth = m * pieces

    to_start = rng.uniform(0.5, 0.7) * _unit(rng.standard_normal(n))
    optimum = rng.uniform(0.1 - np.minimum(to_start, 0), 0.9 - np.maximum(to_start, 0))
    active = rng.permutation(smooth) <= rng.randint(max(min(n, smooth), 1))
    noise = _log_uniform(rng, 0.002, 0.01, 1 + m) * np.sqrt(2 / n)
    pairs = zip(np.repeat(noise[1:], pieces), active, strict=True)
    rows = [_constraint(rng, to_start, *pair) for pair in pairs]
    shapes = {"normal": (n,), "bend": (n, n), "ripple": (), "wave": (n,), "slack": ()}
    terms = {key: np.reshape([row[key] for row in rows], (smooth, *shapes[key])) for key in shapes}
    multipliers = active * rng.uniform(0.5, 1.5, smooth) / max(active.sum(), 1)

    width = _log_uniform(rng, 1e-2, 1e3, n)
    lower = width * rng.uniform(-1, 2, n)
    scale = _log_uniform(rng, 1e-3, 1e5, 1 + m)
    params = terms | {
        "centre": lower + width * optimum,
        "width": width,
        "curvature": _symmetric(rng, _log_uniform(rng, 0.5, 3, n)),
        "multipliers": multipliers,
        "scale": scale,
        "level": scale[0] * rng.uniform(-2, 2),
    }
    if pieces > 1:  # none is made flatter, which would take from the start's room for noise
        params["steepness"] = _log_uniform(rng, 1, _STEEPEST_PIECE, smooth).reshape(m, pieces)
    return Problem(
        _plant,
        lower=lower,
        upper=lower + width,
        start=lower + width * (optimum + to_start),
        cost_noise=scale[0] * noise[0],
        constraint_noise=scale[1:] * noise[1:],
        params=params,
        optimum=params["centre"],
        optimal_cost=params["level"],
        name="random",
        kinked=tuple(range(m)) if pieces > 1 else None,
    )


def _plant(u: Array, params: _Terms) -> tuple[Array, Array]:
    d = (u - params["centre"]) / params["width"]
    constraints = _constraints(jnp, d, params)
    bowl = jnp.sum(params["curvature"] * d[None] * d[:, None])
    cost = bowl - jnp.sum(params["multipliers"] * constraints)
    if "steepness" in params:
        steepness = params["steepness"]
        constraints = jnp.max(steepness * constraints.reshape(steepness.shape), axis=1)
    return params["level"] + params["scale"][0] * cost, params["scale"][1:] * constraints


def _constraints(xp: Any, d: Numbers, terms: _Terms) -> Numbers:
    """The g_j in NumPy or ``jax.numpy``: of one constraint at many d, or many at one d."""
    d = xp.atleast_2d(d)
    slope = terms["normal"] + xp.sum(terms["bend"] * d[:, None], axis=-1)
    phase = xp.sum(terms["wave"] * d, axis=-1)
    return xp.sum(slope * d, axis=-1) + terms["ripple"] * (xp.sin(phase) - phase) - terms["slack"]


def _constraint(
    rng: np.random.RandomState, to_start: np.ndarray, noise: float, active: bool
) -> _Terms:
    """One constraint, with unit slope at the optimum, that leaves the start and the path safe."""
    n, ahead = len(to_start), -_unit(to_start)
    normal = _unit(rng.standard_normal(n))
    if active:
        across = normal - (normal @ ahead) * ahead
        cosine = rng.uniform(0.55, 0.95)
        normal = cosine * ahead + np.sqrt(1 - cosine**2) * _unit(across) if n > 1 else ahead
    kind, frequency = rng.randint(len(_CURVATURES)), rng.uniform(3, 8)
    terms = {
        "normal": normal,
        "bend": _symmetric(rng, rng.uniform(*_CURVATURES[kind], n)),
        "ripple": (kind > 0) * rng.randint(2) * rng.uniform(-0.5, 0.5) / frequency,
        "wave": frequency * _unit(rng.standard_normal(n)),
        "slack": 0.0,
    }
    if not active:
        return terms | {"slack": _shortfall(terms, to_start, noise) + rng.uniform(0.03, 0.3)}
    # The plane alone leaves enough room, so this ends.
    while _shortfall(terms, to_start, noise) > 0:
        terms |= {"bend": 0.8 * terms["bend"], "ripple": 0.8 * terms["ripple"]}
    return terms


def _shortfall(terms: _Terms, to_start: np.ndarray, noise: float) -> float:
    """The slack that a constraint lacks for a safe path and for room at the start; 0 or more."""
    n = len(to_start)
    path = _constraints(np, np.linspace(0, 1, 33)[:, None] * to_start, terms)
    probes = _constraints(np, to_start + _RADIUS * np.vstack([np.eye(n), -np.eye(n)]), terms)
    rise = np.abs(probes - path[-1]).reshape(2, n).max(axis=0)
    margins = (3 + 3 * np.sqrt(2 * n)) * noise
    return max(path.max(), path[-1] + 2 * np.linalg.norm(rise) + margins)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def _log_uniform(rng: np.random.RandomState, low: float, high: float, size: int) -> np.ndarray:
    return low * (high / low) ** rng.uniform(size=size)


def _symmetric(rng: np.random.RandomState, eigenvalues: np.ndarray) -> np.ndarray:
    """A symmetric matrix with these eigenvalues and random axes."""
    axes, _ = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))
    return (axes * eigenvalues) @ axes.T
