"""Moves off the lattice: which way to go, how far it is safe, and how the cycle ended."""

import itertools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.protocol import Probes
from jaxevop.core.numerics import safe_divide, safe_max, safe_norm
from jaxevop.core.pytree import Numbers
from jaxevop.core.task import Status, Task

MAX_MULTIPLIER = 30.0
"""Rows have unit length, so a multiplier this large means that no step meets the constraints."""

Tree = TypeVar("Tree")


def constrained_step(
    gradient: Array,
    damping: Array,
    normals: Array,
    excess: Array,
    box: tuple[Array, Array],
    multipliers: Array,
) -> tuple[Array, Array]:
    """Minimise ``gradient·d + ½ Σ damping·d²`` with ``excess + normals·d ≤ 0`` and ``‖d‖ ≤ 1``.

    A few sweeps of dual coordinate ascent from the given multipliers, which are returned improved.
    The step is approximate, but always in the box and the ball. If no step meets the constraints,
    it leads towards them.
    """

    def step(pull: Array, give: Array) -> Array:
        return jnp.clip(-pull * give, *box)

    def shortened(pull: Array, give: Array) -> Array:
        return jnp.minimum(give / jnp.maximum(safe_norm(step(pull, give)), 0.5), 1 / damping)

    def sweep(
        carry: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], None]:
        pull, give, multipliers = carry
        give = shortened(pull, give)

        def ascend(pull: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            normal, excess, old = row
            miss = excess + jnp.sum(normal * step(pull, give))
            response = jnp.sum(normal**2 * give) + 1e-6
            new = jnp.clip(old + miss / response, 0, MAX_MULTIPLIER)
            return pull + (new - old) * normal, new

        pull, multipliers = jax.lax.scan(ascend, pull, (normals, excess, multipliers), unroll=few)
        return (pull, give, multipliers), None

    few = normals.size <= 6
    pull = gradient + jnp.sum(multipliers[:, None] * normals, axis=0)
    start = (pull, 1 / damping, multipliers)
    (pull, give, multipliers), _ = jax.lax.scan(sweep, start, length=4 if few else 12, unroll=few)
    best = step(pull, give)
    return best / jnp.maximum(safe_norm(best), 1), multipliers


def safe_fraction(bounds: Sequence[Array]) -> Array:
    """How far along a line every constraint's bound stays below 0, or below its first value.

    Args:
        bounds: At equally spaced fractions from 0 to 1; each has the constraints along axis 0.
    """
    limit = jnp.maximum(bounds[0], 0)
    fraction, clear = jnp.zeros_like(limit), jnp.ones_like(limit, bool)
    for near, far in itertools.pairwise(bounds):
        crosses = far > limit
        part = jnp.where(crosses, safe_divide(limit - near, jnp.where(crosses, far - near, 0)), 1)
        fraction += jnp.where(clear, part, 0)
        clear &= ~crosses
    if len(fraction) == 0:
        return jnp.ones(fraction.shape[1:])
    return -safe_max(-fraction / (len(bounds) - 1), 0)


def permitted_fraction(task: Task, origin: Array, moves: Array) -> Numbers:
    """The most of 1, ¾, ½, ¼ and ⅛ of each scaled move that the known constraints permit, or 0."""
    if task.known_constraints is None:
        return 1.0
    fractions = jnp.array([1, 0.75, 0.5, 0.25, 0.125])
    points = origin[None, None] + moves[:, None] * fractions[None, :, None]
    return jnp.max(jnp.where(Probes.permitted(task, points).made, fractions[None], 0), axis=1)


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """``jnp.where`` on two states."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def cycle_status(finite: Array, stalled: Array, moved: Array) -> Array:
    """The ``Status`` code of a cycle."""
    outcome = jnp.where(moved, Status.MOVED.value, Status.STAYED.value)
    outcome = jnp.where(stalled, Status.STALLED.value, outcome)
    return jnp.where(finite, outcome, Status.FAILED.value).astype(jnp.int32)
