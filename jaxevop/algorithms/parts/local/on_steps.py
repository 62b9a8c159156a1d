"""Probes and moves on inputs that have steps. Each is judged as it is rounded."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.moves import Aim, Moves, Sides, constrained_move
from jaxevop.core.dials import Dials
from jaxevop.core.numerics import safe_max, safe_norm
from jaxevop.core.pytree import choose
from jaxevop.core.task import BOUND_TOLERANCE


@dataclasses.dataclass
class OnSteps(Moves):
    """Probes and moves from a centre that is itself a setting, to other settings.

    Attributes:
        dials: The settings.
        remainder: The way from the centre to where it would be without steps. Moves too short for
            a step add up in it.
    """

    dials: Dials
    remainder: Array

    @property
    def lengths(self) -> Array:
        """That of each input's step, or 0."""
        return self.dials.lengths(self.now.model.centre) / self.now.model.radius

    def spans(self, wanted: Array) -> Array:
        """At least one step."""
        return jnp.maximum(wanted, self.lengths)

    def shortened(self, moves: Array) -> Array:
        """The longest parts of moves, along each axis, that end on a setting."""
        return self._apply(lambda points: self.dials.toward(self.now.model.centre, points), moves)

    def lengthened(self, probes: Sides) -> Sides:
        """Probes, of which those shorter than a step become one where that is safe."""
        down, up = self._safe_steps(jnp.zeros_like(self.now.model.filter.noise))
        longer = jnp.minimum(probes[0], down), jnp.maximum(probes[1], up)
        return choose(jnp.all(self.now.model.state.started[1:]), longer, probes)

    def blind(self, probes: Sides, lost: Array) -> Sides:
        """Probes that aren't shown to be safe, as they can be set.

        One that is shorter than a step becomes a repeat of the centre. Only at the start, or to
        find a way out when ``lost``, is it a whole step, and never one that is expected to violate.
        """
        model, start = self.now.model.filter, self.now.domain.task.start
        dares = lost | jnp.all(jnp.abs(self.now.model.centre - start) <= BOUND_TOLERANCE)

        def settable(wanted: Array, step: Array) -> Array:
            expected = model.axial_bounds(step, 0.0)[1:]
            fine = jnp.all(expected <= jnp.maximum(model.value, 0)[1:, None], axis=0)
            short = jnp.abs(wanted) < jnp.abs(step)
            return jnp.where(short & dares & fine, step, self.shortened(wanted))

        down, up = map(settable, probes, self._beside(0 * probes[0]))
        return down, up

    def with_centre(self, probes: Array) -> Array:
        """The dearest probe gives way to the centre, if a step's worth hangs on the cost there.

        Probes to both sides can't tell a low centre from a high one with less curvature.
        """
        kalman, steps = self.now.model.filter, jnp.stack(self._beside(0 * self.remainder))
        rises = steps * (kalman.slopes[:1] + steps * kalman.curvatures[:1] / 2)
        doubt = kalman.value_deviation[0]
        close = (steps != 0) & (jnp.abs(rises) < constants.LIKELY * doubt)
        needed = jnp.any(close) & (doubt**2 > kalman.noise[0])
        needed &= jnp.all(self.now.model.state.started)
        dearest = jnp.argmax(kalman.means(probes / self.now.model.radius)[:, 0])
        return jnp.where((needed & (np.arange(len(probes)) == dearest))[:, None], 0, probes)

    def best(
        self,
        pull: Array,
        curvature: Array,
        damping: Array,
        normals: Array,
        excess: Array,
        multipliers: Array,
    ) -> Aim:
        """It is sought from where the centre would be without steps."""
        ahead = self.remainder
        there = excess + jnp.sum(normals * ahead[None], axis=1)
        lower, upper = (corner - ahead for corner in self.room)
        move, multipliers = constrained_move(
            pull + curvature * ahead, damping, normals, there, (lower, upper), multipliers
        )
        return Aim(move + ahead, multipliers, damping, normals, excess)

    def toward(self, aim: Aim, slack: Array) -> Array:
        """The move to a setting that is most like the aim, of those that keep a slack."""
        axes = np.eye(len(aim.move), dtype=bool)

        def kept(move: Array) -> Array:
            return self.safe_part(move, slack)

        def improve(move: Array, _: None) -> tuple[Array, Array]:
            changed = self._nearest(move[None] + np.array(constants.TRIALS)[:, None])
            values = jnp.vstack([changed, *self._beside(move)])
            trials = jnp.where(axes[None], values[:, None], move[None, None]).reshape(-1, len(axes))
            best = _most_like(aim, jnp.vstack([move, trials]))
            return best, best

        nearest, parts = self._nearest(aim.move), kept(aim.move)[None] * np.array([[1], [0.5]])
        _, improved = jax.lax.scan(improve, nearest, length=constants.CHANGES)
        moves = jnp.vstack([nearest, improved, self._nearest(parts), self.shortened(parts)])
        safe = safe_norm(jax.vmap(kept)(moves) - moves) <= 1e-5 * safe_norm(moves)
        steps = [jnp.where(axes, side[None], 0) for side in self._safe_steps(slack)]
        moves = jnp.vstack([0 * nearest, jnp.where(safe[:, None], moves, 0), *steps])
        # The centre itself is off the steps if a real campaign has just been given them.
        return _most_like(aim, self._nearest(moves))

    def carried_out(self, aim: Aim, safe: Array, slack: Array) -> tuple[Array, Array, Array]:
        """What is left of the aim after the move is kept, up to the longest step."""
        move, most = self.toward(aim, slack), safe_max(self.lengths, 0)
        remainder = jnp.clip(aim.move - move, -most, most)
        return move, move + remainder - self.remainder, remainder

    def _safe_steps(self, slack: Array) -> Sides:
        """One step of each input where the constraints keep that slack, and elsewhere 0."""
        domain, model, safe_set, _ = self.now

        def kept(steps: Array) -> Array:
            bounds = safe_set.step_bounds(model, steps) + slack[:, None]
            moves = jnp.where(np.eye(len(steps), dtype=bool), steps[None] * model.radius, 0)
            permitted = domain.permits(model.centre[None] + moves)
            safe = jnp.all(((bounds <= 0) & model.state.started[:, None])[1:], axis=0)
            return jnp.where(
                permitted & (safe | (jnp.abs(steps) <= safe_set.depth(model))), steps, 0
            )

        down, up = map(kept, self._beside(0 * model.centre))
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
        centre, radius = jnp.broadcast_to(self.now.model.centre, moves.shape), self.now.model.radius
        change = self.now.domain.placed(jnp.clip(rounded(centre + moves * radius), 0, 1)) - centre
        # Rounding error must not count as a move, which might be refused.
        return jnp.where(jnp.abs(change) > 2 * jnp.finfo(change.dtype).eps, change / radius, 0)


def _most_like(aim: Aim, moves: Array) -> Array:
    """The move that does best in the aim's linear problem, drawn towards its solution."""
    rises = jnp.sum(moves[:, None] * aim.normals[None], axis=2)
    allowed = jnp.maximum(-aim.excess, jnp.sum(aim.normals * aim.move[None], axis=1))
    lacking = jnp.maximum(rises - allowed[None], 0)
    # Room that is left unused costs what its multiplier says.
    limits = jnp.sum(
        constants.PENALTY * lacking - aim.multipliers[None] * (rises - lacking), axis=1
    )
    distance = jnp.sum(aim.damping[None] * (moves - aim.move[None]) ** 2, axis=1) / 2
    return moves[jnp.argmin(distance + limits)]
