"""Which way the centre should go, and how far it can on inputs that take any value."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.protocols import Situation
from jaxevop.core.numerics import safe_norm

Sides = tuple[Array, Array]
"""A length down and a length up along each axis."""


class Aim(NamedTuple):
    """A move and its multipliers, with the arguments of ``constrained_move`` that they solve."""

    move: Array
    multipliers: Array
    damping: Array
    normals: Array
    excess: Array


@dataclasses.dataclass
class Moves:
    """Probes and moves from the centre, on inputs that take any value. ``OnSteps`` rounds them.

    Attributes:
        now: The domain, the ``LocalQuadratic`` and the ``LocalSafeSet``.
    """

    now: Situation

    @property
    def room(self) -> Sides:
        """The box's corners. There is no room along a context."""
        model, placed = self.now.model, self.now.domain.placed
        down, up = (placed(jnp.full_like(model.centre, x)) - model.centre for x in (0, 1))
        return down / model.radius, up / model.radius

    def spans(self, wanted: Array) -> Array:
        """The longest probe along each axis, given the longest that is wanted."""
        return wanted

    def shortened(self, moves: Array) -> Array:
        """The longest parts of moves, along each axis, that can be set."""
        return moves

    def lengthened(self, probes: Sides) -> Sides:
        """Safe probes, of which those that are too short to be set may become longer."""
        return probes

    def blind(self, probes: Sides, lost: Array) -> Sides:
        """Probes that aren't shown to be safe, as they can be set."""
        return probes

    def with_centre(self, probes: Array) -> Array:
        """A cycle's scaled offsets, of which one may become a reading of the centre itself."""
        return probes

    def best(
        self,
        pull: Array,
        curvature: Array,
        damping: Array,
        normals: Array,
        excess: Array,
        multipliers: Array,
    ) -> Aim:
        """The ``constrained_move`` in the box. ``curvature`` is the model's part of the damping."""
        solution = constrained_move(pull, damping, normals, excess, self.room, multipliers)
        return Aim(*solution, damping, normals, excess)

    def safe_part(self, move: Array, slack: Array) -> Array:
        """As much of a move as keeps a slack to each bound, and keeps the known constraints."""
        domain, model, safe_set, _ = self.now
        move = safe_set.safe_move(model, move, slack)
        return move * domain.permitted_fraction(model.centre, move[None] * model.radius)

    def toward(self, aim: Aim, slack: Array) -> Array:
        """The move that can be set and is most like the aim, of those that keep a slack."""
        return self.safe_part(aim.move, slack)

    def carried_out(self, aim: Aim, safe: Array, slack: Array) -> tuple[Array, Array, Array | None]:
        """The centre's move, the same without rounding, and the new remainder.

        ``safe`` is the part of the aim that is safe.
        """
        return safe, safe, None


def constrained_move(
    gradient: Array,
    damping: Array,
    normals: Array,
    excess: Array,
    box: tuple[Array, Array],
    multipliers: Array,
) -> tuple[Array, Array]:
    """Minimise ``gradient·d + ½ Σ damping·d²`` with ``excess + normals·d ≤ 0`` and ``‖d‖ ≤ 1``.

    A few sweeps of dual coordinate ascent from the given multipliers, which are returned improved.
    The move is approximate, but always in the box and the ball. If no move meets the constraints,
    it leads towards them.
    """

    def move(pull: Array, give: Array) -> Array:
        return jnp.clip(-pull * give, *box)

    def shortened(pull: Array, give: Array) -> Array:
        return jnp.minimum(give / jnp.maximum(safe_norm(move(pull, give)), 0.5), 1 / damping)

    def sweep(
        carry: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], None]:
        pull, give, multipliers = carry
        give = shortened(pull, give)

        def ascend(pull: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            normal, excess, old = row
            miss = excess + jnp.sum(normal * move(pull, give))
            stiffness = 1 / (jnp.sum(normal**2 * give) + 1e-6)  # this needn't wait for the miss
            new = jnp.clip(old + miss * stiffness, 0, constants.MAX_MULTIPLIER)
            return pull + (new - old) * normal, new

        pull, multipliers = jax.lax.scan(ascend, pull, (normals, excess, multipliers))
        return (pull, give, multipliers), None

    pull = gradient + jnp.sum(multipliers[:, None] * normals, axis=0)
    start = (pull, shortened(pull, shortened(pull, 1 / damping)), multipliers)
    sweeps = int(np.clip(len(normals), *constants.SWEEPS))
    (pull, give, multipliers), _ = jax.lax.scan(sweep, start, length=sweeps)
    best = move(pull, give)
    return best / jnp.maximum(safe_norm(best), 1), multipliers
