"""Moves off the lattice: which way to go, how far it is safe, and how the cycle ended."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.protocol import Probes
from jaxevop.core.numerics import safe_divide, safe_norm
from jaxevop.core.pytree import Numbers
from jaxevop.core.task import Status, Task

MAX_MULTIPLIER = 30.0
"""Rows have unit length, so a multiplier this large means that no step meets the constraints."""

SWEEPS = 5
"""Few are enough, since each cycle goes on from the multipliers of the last."""

Tree = TypeVar("Tree")


class Aim(NamedTuple):
    """A move and its multipliers, with the arguments of ``constrained_step`` that they solve."""

    move: Array
    multipliers: Array
    damping: Array
    normals: Array
    excess: Array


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

        pull, multipliers = jax.lax.scan(ascend, pull, (normals, excess, multipliers))
        return (pull, give, multipliers), None

    pull = gradient + jnp.sum(multipliers[:, None] * normals, axis=0)
    start = (pull, shortened(pull, shortened(pull, 1 / damping)), multipliers)
    (pull, give, multipliers), _ = jax.lax.scan(sweep, start, length=SWEEPS)
    best = step(pull, give)
    return best / jnp.maximum(safe_norm(best), 1), multipliers


def safe_fraction(bounds: Sequence[Array], places: Sequence[float], limit: Numbers) -> Array:
    """How far along a line each bound stays below the limit, or below its own first value.

    Args:
        bounds: At 0 and at each of the places. They are interpolated in between.
        places: Rising fractions of the line, up to 1.
        limit: One number, or one for each bound.
    """
    limit = jnp.maximum(bounds[0], limit)
    fraction, clear = jnp.zeros_like(limit), jnp.ones_like(limit, bool)
    for (near, far), width in zip(itertools.pairwise(bounds), np.diff([0, *places]), strict=True):
        crosses = far > limit
        part = jnp.where(crosses, safe_divide(limit - near, jnp.where(crosses, far - near, 0)), 1)
        fraction += jnp.where(clear, part, 0) * float(width)
        clear &= ~crosses
    return fraction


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
