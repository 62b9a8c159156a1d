"""How far a local model may be trusted: the lengths of probes and moves that keep its bounds."""

import itertools
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.kalman import deviation
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.algorithms.parts.protocols import Readings, SafeSet
from jaxevop.core.numerics import safe_divide, safe_max, safe_norm
from jaxevop.core.pytree import Numbers, unchecked


class LocalSafeSet(SafeSet):
    """The points where a ``LocalQuadratic``'s upper confidence bounds are at most 0.

    A bound alone misleads in three cases. At a start within the noise of a limit, no slope is known
    yet. At a point that is surely unsafe, waiting for a safe way out is worse than any way. And a
    constraint that keeps getting steeper may be a wall, which outruns any parabola.

    Attributes:
        margin: The standard deviations in a bound.
        safe_radius: The scaled distance from the model's start within which all is safe. That is
            believed until the readings show a violation. The state is what is still believed.
    """

    margin: Numbers
    safe_radius: Numbers = 0.0

    @property
    def lesser(self) -> Self:
        """The safe set for a claim that is made once, such as a recommendation."""
        return unchecked(self, margin=constants.REFERENCE_MARGIN * self.margin)

    def init(self, model: LocalQuadratic, first: Readings) -> Self:
        """The safe radius is believed."""
        return self.with_state(jnp.asarray(self.safe_radius, float))

    def observe(self, model: LocalQuadratic, readings: Readings) -> Self:
        """A plant that has changed voids the safe radius."""
        kalman, level = model.filter, model.state.level
        risen = level > constants.SHIFTED * deviation(kalman.noise) + kalman.slack
        changed = model.state.started & (risen | (kalman.bound_here(-constants.LIKELY) > 0))
        return self.with_state(jnp.where(jnp.any(changed[1:]), 0, self.state))

    def depth(self, model: LocalQuadratic) -> Array:
        """How far the centre lies within the safe radius, in radii; 0 outside it."""
        return jnp.maximum(self.state - safe_norm(model.centre - model.start), 0) / model.radius

    def upper_bounds(self, model: LocalQuadratic, points: Array) -> Array:
        """The mean plus the margin, and the allowance for a wall."""
        _, mean, doubt = model.predict(points)
        squares = jnp.sum(model.offsets(points) ** 2, axis=1, keepdims=True)
        wall = squares * (_wall(model) * model.state.units)[None]
        return (mean + self.margin * doubt + wall)[:, 1:]

    def is_unsure(self, model: LocalQuadratic) -> Array:
        """Whether the centre isn't shown to be safe."""
        unsure = ~model.state.started | (model.filter.bound_here(self.margin) > 0)
        return (jnp.any(unsure[1:]) | ~model.knows_context) & (self.depth(model) == 0)

    def certifies(self, model: LocalQuadratic) -> Array:
        """Whether the centre may be recommended."""
        return ~self.lesser.is_unsure(model)

    def surely_violated(self, model: LocalQuadratic) -> Array:
        """Which outputs are above 0 at the centre, beyond reasonable doubt."""
        return model.filter.bound_here(-constants.REFERENCE_MARGIN * self.margin) > 0

    def probe_fractions(self, model: LocalQuadratic, lengths: Array) -> Array:
        """How much of a signed length along each axis is safe."""
        kalman, sloped, least = model.filter, model.state.history.sloped, constants.REFERENCE_MARGIN
        sigmas = safe_divide(kalman.slack, deviation(kalman.noise))
        part = jnp.clip(least + (sigmas - 1) / constants.MARGIN_RAMP, least, 1)
        margins = self._margins(model) * jnp.where(sloped, 1, part)
        here, wall = kalman.bound_here(margins)[:, None], _wall(model)[:, None]
        ahead = [
            kalman.axial_bounds(t * lengths, margins) + wall * (t * lengths[None]) ** 2
            for t in constants.PROBE_CHECKS
        ]
        return _least_fraction([here, *ahead], constants.PROBE_CHECKS, 0, sloped[:, None])

    def step_bounds(self, model: LocalQuadratic, steps: Array) -> Array:
        """Each output's bound at a single step of each input, which can't be made shorter."""
        kalman = model.filter
        mean = kalman.axial_bounds(steps, 0.0)
        doubt = kalman.axial_bounds(steps, self.margin) - mean
        straight = kalman.straight_doubt(steps, self.margin)
        lesser = jnp.hypot(straight, constants.ONE_STEP_BEND * doubt)
        wall = constants.ONE_STEP_WALL * _wall(model)[:, None] * steps[None] ** 2
        return mean + jnp.minimum(doubt, lesser) + wall

    def safe_move(self, model: LocalQuadratic, aim: Array, slack: Array) -> Array:
        """As much of a move as keeps that slack to each constraint's bound, or loses none."""
        margins, places = self._margins(model), constants.MOVE_CHECKS
        wall = _wall(model) * jnp.sum(aim**2)
        ahead = model.filter.bounds_along(aim, places, margins)
        bounds = [
            model.filter.bound_here(margins),
            *(x + wall * t**2 for x, t in zip(ahead, places, strict=True)),
        ]
        shown = _least_fraction(bounds, places, -slack, model.state.history.sloped)
        # Within the safe radius it keeps room for a blind probe.
        given = safe_divide(self.depth(model) - constants.NEAREST, safe_norm(aim))
        return aim * jnp.clip(given, jnp.where(jnp.all(model.state.started[1:]), shown, 0), 1)

    def _margins(self, model: LocalQuadratic) -> Array:
        return jnp.where(self.surely_violated(model), 0, self.margin)


def _wall(model: LocalQuadratic) -> Array:
    return constants.WALL_CURVATURE * model.state.history.steepening * model.filter.slack


def _least_fraction(
    bounds: list[Array], places: Sequence[float], limit: Numbers, sloped: Array
) -> Array:
    """A bound above 0 may be lowered, but only along a slope that isn't mostly noise."""
    free = sloped | (bounds[0] <= 0)
    fractions = jnp.where(free, safe_fraction(bounds, places, limit), 0)
    return -safe_max(-jnp.concatenate([jnp.ones_like(fractions[:1]), fractions[1:]]), 0)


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
