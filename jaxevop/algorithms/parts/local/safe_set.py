"""How far a local model may be trusted: the lengths of probes and moves that keep its bounds."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.kalman import deviation
from jaxevop.algorithms.parts.local.kinks import Hull
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.algorithms.parts.protocols import Readings, SafeSet
from jaxevop.core.numerics import safe_divide, safe_max, safe_norm
from jaxevop.core.pytree import Numbers, choose, static, unchecked


class Explored(NamedTuple):
    """What a ``LocalSafeSet`` knows beside its model.

    Attributes:
        safe_radius: What is still believed of the one that was given.
        hull: The last probes, if some constraint has kinks.
    """

    safe_radius: Array
    hull: Hull | None


class LocalSafeSet(SafeSet):
    """The points where a ``LocalQuadratic``'s upper confidence bounds are at most 0.

    A bound alone misleads in three cases. At a start within the noise of a limit, no slope is known
    yet. At a point that is surely unsafe, waiting for a safe way out is worse than any way. And a
    constraint that keeps getting steeper may be a wall, which outruns any parabola.

    Attributes:
        margin: The standard deviations in a bound.
        safe_radius: The scaled distance from the model's start within which all is safe. That is
            believed until the readings show a violation.
        kinked: The indices of the constraints whose slopes may jump.
    """

    margin: Numbers
    safe_radius: Numbers = 0.0
    kinked: tuple[int, ...] = static(default=())

    @property
    def lesser(self) -> Self:
        """The safe set for a claim that is made once, such as a recommendation."""
        return unchecked(self, margin=constants.REFERENCE_MARGIN * self.margin)

    def init(self, model: LocalQuadratic, first: Readings) -> Self:
        """The safe radius is believed."""
        hull = Hull.of(model, first) if self.kinked else None
        return self.with_state(Explored(jnp.asarray(self.safe_radius, float), hull))

    def observe(self, model: LocalQuadratic, readings: Readings) -> Self:
        """A plant that has changed, or a reading clearly past a limit, voids the safe radius."""
        risen = model.state.level > constants.SHIFTED * deviation(model.filter.noise)
        past = readings.usable & (readings.values > constants.WITHIN_NOISE * readings.noise)
        radius = jnp.where(jnp.any((risen | jnp.any(past, axis=0))[1:]), 0, self.state.safe_radius)
        return self.with_state(Explored(radius, Hull.of(model, readings) if self.kinked else None))

    def depth(self, model: LocalQuadratic) -> Array:
        """How far the centre lies within the safe radius, in radii; 0 outside it.

        Args:
            model: The ``LocalQuadratic`` about that centre.
        """
        left = self.state.safe_radius - safe_norm(model.centre - model.start)
        return jnp.maximum(left, 0) / model.radius

    def slope_jumps(self, model: LocalQuadratic) -> Array:
        """How much each output's gradient may change at a kink; 0 if it has none.

        Args:
            model: The ``LocalQuadratic``, in whose units and radii the result is.
        """
        kalman, marked = model.filter, np.isin(np.arange(len(model.filter.noise)) - 1, self.kinked)
        return jnp.where(marked, constants.KINK * safe_norm(kalman.slopes[:, model.free]), 0)

    def upper_bounds(self, model: LocalQuadratic, points: Array) -> Array:
        """The mean plus the margin, and the allowances for a wall and for kinks."""
        _, mean, doubt = model.predict(points)
        more = jax.vmap(lambda x: self._allowance(model, x))(model.offsets(points))
        return (mean + self.margin * doubt + more * model.state.units[None])[:, 1:]

    def is_unsure(self, model: LocalQuadratic) -> Array:
        """Whether the centre isn't shown to be safe.

        Args:
            model: The ``LocalQuadratic`` about that centre.
        """
        unsure = ~model.state.started | (model.filter.bound_here(self.margin) > 0)
        return jnp.any(unsure[1:] | ~model.knows_context) & (self.depth(model) == 0)

    def certifies(self, model: LocalQuadratic) -> Array:
        """Whether the centre may be recommended.

        Args:
            model: The ``LocalQuadratic`` about that centre.
        """
        return ~self.lesser.is_unsure(model)

    def surely_violated(self, model: LocalQuadratic) -> Array:
        """Which outputs are above 0 at the centre, beyond reasonable doubt.

        Args:
            model: The ``LocalQuadratic`` about that centre.
        """
        return model.filter.bound_here(-constants.REFERENCE_MARGIN * self.margin) > 0

    def probe_fractions(self, model: LocalQuadratic, lengths: Array) -> Array:
        """How much of a signed length along each axis is safe.

        Args:
            model: The ``LocalQuadratic``, from whose centre all is measured.
            lengths: In radii, shape ``(n,)``.
        """
        kalman, sloped, least = model.filter, model.state.history.sloped, constants.REFERENCE_MARGIN
        sigmas = safe_divide(kalman.slack, deviation(kalman.noise))
        part = jnp.clip(least + (sigmas - 1) / constants.MARGIN_RAMP, least, 1)
        margins = self._margins(model) * jnp.where(sloped, 1, part)
        here = (kalman.bound_here(margins) + self._kinks(model, 0 * lengths))[:, None]
        ahead = [
            kalman.axial_bounds(t * lengths, margins) + self._axial_allowance(model, t * lengths)
            for t in constants.PROBE_CHECKS
        ]
        return _least_fraction([here, *ahead], constants.PROBE_CHECKS, 0, sloped[:, None])

    def step_bounds(self, model: LocalQuadratic, steps: Array) -> Array:
        """Each output's bound at a single step of each input, which can't be made shorter.

        Args:
            model: The ``LocalQuadratic``, from whose centre all is measured.
            steps: Signed, in radii, shape ``(n,)``.
        """
        kalman = model.filter
        mean = kalman.axial_bounds(steps, 0.0)
        doubt = kalman.axial_bounds(steps, self.margin) - mean
        straight = kalman.straight_doubt(steps, self.margin)
        lesser = jnp.hypot(straight, constants.ONE_STEP_BEND * doubt)
        more = self._axial_allowance(model, steps, constants.ONE_STEP_WALL)
        return mean + jnp.minimum(doubt, lesser) + more

    def safe_move(self, model: LocalQuadratic, aim: Array, slack: Array) -> Array:
        """As much of a move as keeps that slack to each constraint's bound, or loses none.

        Args:
            model: The ``LocalQuadratic``, from whose centre all is measured.
            aim: The move, in radii, shape ``(n,)``.
            slack: For each output, in the model's units, shape ``(1 + m,)``.
        """
        margins, places = self._margins(model), constants.MOVE_CHECKS
        ahead = model.filter.bounds_along(aim, places, margins)
        bounds = [
            model.filter.bound_here(margins) + self._kinks(model, 0 * aim),
            *(x + self._allowance(model, t * aim) for x, t in zip(ahead, places, strict=True)),
        ]
        shown = _least_fraction(bounds, places, -slack, model.state.history.sloped)
        # Within the safe radius it keeps room for a blind probe.
        given = safe_divide(self.depth(model) - constants.NEAREST, safe_norm(aim))
        return aim * jnp.clip(given, jnp.where(jnp.all(model.state.started[1:]), shown, 0), 1)

    def _allowance(self, model: LocalQuadratic, offset: Array) -> Array:
        """What a wall and kinks may add to each output at an offset."""
        return _wall(model) * jnp.sum(offset**2) + self._kinks(model, offset)

    def _axial_allowance(self, model: LocalQuadratic, lengths: Array, part: float = 1) -> Array:
        """The same at a length along each axis in turn, with a part of the wall's."""
        wall = part * _wall(model)[:, None] * lengths[None] ** 2
        if not self.kinked:
            return wall
        distances = self.state.hull.axial_distances(model, lengths)
        return wall + self.slope_jumps(model)[:, None] * distances[None]

    def _kinks(self, model: LocalQuadratic, offset: Array) -> Numbers:
        if not self.kinked:
            return 0
        return self.slope_jumps(model) * self.state.hull.distance(model, offset)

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
    # The first stretch that crosses the limit is picked out, so that one division serves.
    begin, way, rise = jnp.ones_like(limit), jnp.zeros_like(limit), jnp.ones_like(limit)
    stretches = zip(itertools.pairwise(bounds), itertools.pairwise([0, *places]), strict=True)
    for (near, far), (start, end) in reversed(list(stretches)):
        crossing = jnp.full_like(limit, start), (limit - near) * (end - start), far - near
        begin, way, rise = choose(far > limit, crossing, (begin, way, rise))
    return begin + way / rise
