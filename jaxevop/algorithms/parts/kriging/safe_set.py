"""Bounds that hold if either the Gaussian process or the slopes seen so far are right."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.kriging import constants
from jaxevop.algorithms.parts.kriging.model import Kriging
from jaxevop.algorithms.parts.protocols import Prediction, Readings, SafeSet
from jaxevop.core.numerics import magnitude, safe_norm
from jaxevop.core.pytree import Numbers


class KrigingSafeSet(SafeSet):
    """The points that pass two tests, since a model of a smooth plant misses kinks and walls.

    The first is the upper confidence bound. The second is the paper's Lipschitz bound, with the
    slope κ seen lately for a constant. From a reading whose bound is b, an offset d adds
    ``κ ‖d‖ + |b| max_i |d_i| / radius``. The last term lets a constraint that looks flat use up
    its whole slack within one radius. A high reading that waits for its repeat raises both.

    Its state says whether the readings have shown that the plant is no longer as the user said.

    Attributes:
        caution: The factor on the standard deviations, and on κ.
        radius: That length, for each input.
        steps: Each input's step, or 0. The first step doesn't count toward the radius, or a coarse
            input could never move.
        slack: What both bounds must leave besides, in σ.
    """

    caution: Numbers
    radius: Numbers
    steps: Numbers
    slack: Numbers = 0.0

    def init(self, model: Kriging, first: Readings) -> Self:
        """The user's word on the start stands until readings speak against it."""
        return self.with_state(jnp.array(False)).observe(model, first)

    def observe(self, model: Kriging, readings: Readings) -> Self:
        """They do once the plant has shifted, or is surely beyond a limit."""
        store, (mean, deviation) = model.state.store, model.at_readings()
        beyond = store.usable & (mean > constants.WILDLY_LOW * deviation)
        return self.with_state(self.state | jnp.any((beyond | (store.shifts > 0))[1:]))

    def upper_bounds(self, model: Kriging, points: Array) -> Array:
        """The higher of the two bounds."""
        return jnp.maximum(*self.both_bounds(model, model.predict(points)))

    def both_bounds(self, model: Kriging, prediction: Prediction) -> tuple[Array, Array]:
        """The confidence bounds and the Lipschitz bounds, each of shape ``(p, m)``."""
        state, task = model.state, model.task
        offsets = model.offsets(prediction.points)
        lengths = safe_norm(jnp.where(model.is_free[None, None], offsets, 0))[:, None]
        rises = self.lipschitz_constants(model)[None, :, None] * lengths
        for i in task.contexts:  # the model alone must say what a context does
            rises += state.slopes[None, 1:, i, None] * offsets[:, None, :, i]
        bounds, radii = self.at_readings(model)[None], self.radii(offsets)[:, None]
        hidden = jnp.where(bounds < 0, -bounds * radii, 0)
        lipschitz = jnp.min(bounds + rises + hidden, axis=2)
        lipschitz -= constants.ALLOWANCE * state.unit[None, 1:]
        confidence = prediction.mean + self.margin * prediction.deviation
        raised = (jnp.max(state.store.doubted, axis=1) + self.slack * state.unit)[None, 1:]
        return confidence[:, 1:] + raised, lipschitz + raised

    def radii(self, offsets: Array) -> Array:
        """The lengths of offsets of shape ``(p, T, n)`` along their longest axis, in radii."""
        beyond = jnp.maximum(jnp.abs(offsets) - self.steps[None, None], 0)
        return jnp.max(beyond / self.radius[None, None], axis=2)

    def trusts_the_user(self, model: Kriging) -> Array:
        """Whether the start and its ``safe_radius`` count as safe just now."""
        return ~self.state & ~jnp.any(model.state.store.doubted[1:] > 0)

    @property
    def margin(self) -> Numbers:
        """The standard deviations in a bound."""
        return constants.MARGIN * self.caution

    def lipschitz_constants(self, model: Kriging) -> Array:
        """Each constraint's κ."""
        state = model.state
        free = np.array(model.task.free)
        doubt = magnitude(state.doubt[:, free]) / len(free) ** 0.5
        slopes = magnitude(state.slopes[:, free]) + doubt
        is_kinked = np.isin(np.arange(len(slopes) - 1), model.task.kinked)
        factor = jnp.where(is_kinked, constants.KINK_MARGIN, constants.SLOPE_MARGIN)
        return factor * self.caution * jnp.maximum(slopes, state.steepness)[1:]

    def at_readings(self, model: Kriging) -> Array:
        """The bounds at the stored points, shape ``(m, T)``; infinite where there is no reading."""
        mean, deviation = model.at_readings()
        return jnp.where(model.state.store.usable, mean + self.margin * deviation, jnp.inf)[1:]
