"""The optimum of the model's mean near the readings, whether or not it is known to be safe."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.parts.kriging import constants
from jaxevop.algorithms.parts.local.moves import constrained_move
from jaxevop.algorithms.parts.protocols import Situation
from jaxevop.core.numerics import magnitude, safe_divide, safe_norm


class Target(NamedTuple):
    """A point, with the tangent planes of the measured and then the known constraints there.

    Attributes:
        point: Shape ``(n,)``.
        step: The length of the search's next step.
        multipliers: The Lagrange multipliers of its last one.
        normals: The planes' slopes, of length 1, or less where a slope is in doubt.
        excess: How far the point lies beyond each plane.
    """

    point: Array
    step: Array
    multipliers: Array
    normals: Array
    excess: Array

    @classmethod
    def at_start(cls, now: Situation) -> Self:
        """Where the search begins."""
        start = now.reference
        zeros = jnp.zeros(len(now.model.state.unit) - 1 + len(now.domain.known_values(start)))
        return cls(start, jnp.ones(()), zeros, jnp.zeros((len(zeros), len(start))), zeros)

    def improved(self, now: Situation) -> Self:
        """Some steps of sequential quadratic programming, whose length adapts."""
        (domain, model, _, reference), state = now, now.model.state
        latest, first = domain.placed(state.origin), domain.placed(self.point)
        anchor = jnp.where(
            safe_norm(first - reference) < safe_norm(first - latest), reference, latest
        )
        doubt = jnp.max(state.doubt, axis=1)
        sizes = magnitude(state.slopes) + doubt
        curvatures = jnp.sqrt(state.variances[:, 0]) * state.unit / sizes
        weights = jnp.append(1, jnp.minimum(self.multipliers, 1))[: len(sizes)]
        proximity = constants.PROXIMITY * (jnp.sum(weights * curvatures) + constants.LEAST_DAMPING)
        slack = constants.TARGET_MARGIN * state.unit + jnp.max(state.store.doubted, axis=1)

        def improve(carry: tuple[Self, Array], i: Array) -> tuple[tuple[Self, Array], None]:
            (point, step, multipliers, _, _), before = carry
            values, slopes = model.tangents(point)
            values = jnp.append(values + slack, domain.known_values(point))
            slopes = jnp.vstack([slopes, domain.known_gradients(point)])
            slopes = jnp.where(now.model.is_free[None] & jnp.isfinite(slopes), slopes, 0)
            pull = slopes[0] + proximity * sizes[0] * (point - anchor)
            least = jnp.pad(sizes / 10, (0, len(values) - len(sizes)))  # noise has no direction
            units = safe_divide(1.0, jnp.maximum(magnitude(slopes), least))
            excess = jnp.where(units > 0, values * units, -1)[1:]
            planes = type(self)(point, step, multipliers, (slopes * units[:, None])[1:], excess)
            move, multipliers = planes.move(now, pull * units[0], step, multipliers)
            way = point + move - anchor
            way *= jnp.minimum(constants.REACH / jnp.maximum(safe_norm(way), 1e-9), 1)
            move = jnp.where(jnp.all(jnp.isfinite(way)), anchor + way, anchor) - point
            step *= jnp.where(jnp.sum(move * before) < 0, *constants.STEP_FACTORS)
            step = jnp.clip(step, constants.BLIND, constants.REACH)
            multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, 0)
            return (planes.moved(move)._replace(step=step, multipliers=multipliers), move), None

        # New readings move the optimum, so the steps grow again.
        step = jnp.clip(2 * self.step, constants.REACH / 20, constants.REACH / 2)
        start = self._replace(point=first, step=step), jnp.zeros_like(first)
        return jax.lax.scan(improve, start, length=constants.ITERATIONS)[0][0]

    def moved(self, move: Array) -> Self:
        """Another point, with the same planes."""
        excess = self.excess + jnp.sum(self.normals * move[None], axis=1)
        return self._replace(point=self.point + move, excess=excess)

    def inside(self, now: Situation, point: Array, depth: Array) -> Array:
        """The nearest point to another that lies so far inside every plane, as far as one does."""
        there = self.moved(now.domain.placed(jnp.clip(point, 0, 1)) - self.point)
        there = there._replace(excess=there.excess + depth * safe_norm(self.normals))
        # Between two planes that meet at 60°, the way is twice as long as the depth.
        longest = jnp.maximum(2 * jnp.max(there.excess, initial=0), constants.LEAST_MOVE)
        return there.point + there.move(now, 0 * point, longest, 0 * self.multipliers)[0]

    def move(
        self, now: Situation, pull: Array, longest: Array, multipliers: Array
    ) -> tuple[Array, Array]:
        """The best move of at most that length against a slope, and its multipliers."""
        down, up = (
            jnp.where(now.model.is_free, x / longest, 0) for x in (-self.point, 1 - self.point)
        )
        damping, excess = jnp.full_like(pull, constants.LEAST_DAMPING), self.excess / longest
        problem = pull, damping, self.normals, jnp.minimum(excess, 1), (down, up)
        move, multipliers = constrained_move(*problem, multipliers)
        return move * longest, multipliers
