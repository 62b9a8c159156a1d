"""``PooledEvop``'s probes and moves on inputs that have steps. Each is judged as it is rounded.

Lengths are in radii from the centre, which is itself a setting.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.pooled_state import PooledState, safe_part
from jaxevop.algorithms.protocol import Probes
from jaxevop.algorithms.steps import Aim, choose
from jaxevop.core.dials import Dials
from jaxevop.core.numerics import safe_max, safe_norm
from jaxevop.core.pytree import Numbers
from jaxevop.core.task import BOUND_TOLERANCE, Task

CHANGES = 3
"""So many inputs may be changed, one after another, to make up for the rounding of a move."""

TRIALS = np.array([-0.5, -0.2, -0.08, -0.03, 0.03, 0.08, 0.2, 0.5])
"""The changes that are tried on each input, beside one step to each side."""

PENALTY = 100.0
"""The weight of room that is lacking, against the cost. Both have slopes of about 1."""

Sides = tuple[Array, Array]
"""A length down and a length up along each axis."""


class Rounding(NamedTuple):
    """The settings around a state's centre. ``reach`` is the scaled length of a radius."""

    task: Task
    dials: Dials
    state: PooledState
    reach: Array

    @property
    def lengths(self) -> Array:
        """That of each input's step, or 0."""
        return self.dials.lengths(self.state.centre) / self.reach

    def shortened(self, moves: Array) -> Array:
        """The longest parts of moves, along each axis, that end on a setting."""
        return self._apply(lambda points: self.dials.toward(self.state.centre, points), moves)

    def lengthened(self, probes: Sides, margin: Numbers) -> Sides:
        """Probes, of which those shorter than a step become one where that is safe."""
        down, up = self._safe_steps(margin, jnp.zeros_like(self.state.noise))
        longer = jnp.minimum(probes[0], down), jnp.maximum(probes[1], up)
        return choose(self.state.started, longer, probes)

    def blind(self, probes: Sides, lost: Array) -> Sides:
        """Probes that aren't shown to be safe, as they can be set.

        One that is shorter than a step becomes a repeat of the centre. Only at the start, or to
        find a way out when ``lost``, is it a whole step, and never one that is expected to violate.
        """
        model = self.state.model
        dares = lost | jnp.all(jnp.abs(self.state.centre - self.task.start) <= BOUND_TOLERANCE)

        def settable(wanted: Array, step: Array) -> Array:
            expected = model.axial_bounds(step, 0.0)[1:]
            fine = jnp.all(expected <= jnp.maximum(model.value, 0)[1:, None], axis=0)
            short = jnp.abs(wanted) < jnp.abs(step)
            return jnp.where(short & dares & fine, step, self.shortened(wanted))

        down, up = map(settable, probes, self._beside(0 * probes[0]))
        return down, up

    def move(self, aim: Aim, margin: Numbers, slack: Array) -> Array:
        """The move to a setting that is most like the aim, of those that keep a slack."""
        axes = np.eye(len(aim.move), dtype=bool)

        def kept(move: Array) -> Array:
            return safe_part(self.task, self.state, self.reach, move, margin, slack)

        def improve(move: Array, _: None) -> tuple[Array, Array]:
            values = jnp.vstack([self._nearest(move[None] + TRIALS[:, None]), *self._beside(move)])
            trials = jnp.where(axes[None], values[:, None], move[None, None]).reshape(-1, len(axes))
            best = _most_like(aim, jnp.vstack([move, trials]))
            return best, best

        nearest, parts = self._nearest(aim.move), kept(aim.move)[None] * np.array([[1], [0.5]])
        _, improved = jax.lax.scan(improve, nearest, length=CHANGES)
        moves = jnp.vstack([nearest, improved, self._nearest(parts), self.shortened(parts)])
        safe = safe_norm(jax.vmap(kept)(moves) - moves) <= 1e-5 * safe_norm(moves)
        steps = [jnp.where(axes, side[None], 0) for side in self._safe_steps(margin, slack)]
        moves = jnp.vstack([0 * nearest, jnp.where(safe[:, None], moves, 0), *steps])
        # The centre itself is off the steps if a real campaign has just been given them.
        return _most_like(aim, self._nearest(moves))

    def remainder(self, aim: Aim, move: Array) -> Array:
        """What is left of an aim after a move, up to the longest step."""
        most = safe_max(self.lengths, 0)
        return jnp.clip(aim.move - move, -most, most)

    def _safe_steps(self, margin: Numbers, slack: Array) -> Sides:
        """One step of each input where the constraints keep that slack, and elsewhere 0."""
        state = self.state

        def kept(steps: Array) -> Array:
            bounds = state.caution.step_bounds(state.model, steps, margin) + slack[:, None]
            moves = jnp.where(np.eye(len(steps), dtype=bool), steps[None] * self.reach, 0)
            permitted = Probes.permitted(self.task, state.centre[None] + moves).made
            return jnp.where(permitted & jnp.all(bounds[1:] <= 0, axis=0), steps, 0)

        down, up = map(kept, self._beside(0 * state.centre))
        return down, up

    def _nearest(self, moves: Array) -> Array:
        return self._apply(self.dials.nearest, moves)

    def _beside(self, move: Array) -> Sides:
        """A move with one step less, and one with one step more, along every axis."""
        return (
            self._apply(lambda points: self.dials.beside(points, -1), move),
            self._apply(lambda points: self.dials.beside(points, 1), move),
        )

    def _apply(self, rounded: Callable[[Array], Array], moves: Array) -> Array:
        centre = jnp.broadcast_to(self.state.centre, moves.shape)
        change = jnp.clip(rounded(centre + moves * self.reach), 0, 1) - centre
        # Rounding error must not count as a move, which might be refused.
        return jnp.where(jnp.abs(change) > 2 * jnp.finfo(change.dtype).eps, change / self.reach, 0)


def _most_like(aim: Aim, moves: Array) -> Array:
    """The move that does best in the aim's linear problem, drawn towards its solution."""
    rises = jnp.sum(moves[:, None] * aim.normals[None], axis=2)
    allowed = jnp.maximum(-aim.excess, jnp.sum(aim.normals * aim.move[None], axis=1))
    lacking = jnp.maximum(rises - allowed[None], 0)
    # Room that is left unused costs what its multiplier says.
    limits = jnp.sum(PENALTY * lacking - aim.multipliers[None] * (rises - lacking), axis=1)
    distance = jnp.sum(aim.damping[None] * (moves - aim.move[None]) ** 2, axis=1) / 2
    return moves[jnp.argmin(distance + limits)]
