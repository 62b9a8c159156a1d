"""What a local model remembers of its past slopes, to judge how far the present ones hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.kalman import Axes, Doubts, KalmanFilter, deviation
from jaxevop.core.numerics import safe_divide, safe_max, safe_norm
from jaxevop.core.pytree import Numbers


class SlopeHistory(NamedTuple):
    """What is remembered of each output's slopes, shape ``(k,)``.

    Attributes:
        sloped: Whether one has ever stood out from its noise by the whole margin.
        steepest: The largest that has been fairly sure. Until ``sloped``, it may be taken back.
        steepness: The length of the last cycle's gradient.
        steepening: The squared part of that length which was new, fading from cycle to cycle.
    """

    sloped: Array
    steepest: Array
    steepness: Array
    steepening: Array

    @classmethod
    def blank(cls, outputs: int) -> "SlopeHistory":
        """Before any probe. The cost has no limit to be near."""
        return cls(jnp.arange(outputs) == 0, *[jnp.zeros(outputs)] * 3)

    def scaled(self, ratio: Array) -> "SlopeHistory":
        """The same of each output times a number."""
        return self._replace(steepest=self.steepest * ratio, steepness=self.steepness * ratio)

    def updated(
        self, model: KalmanFilter, margin: Numbers, started: Array, free: Axes
    ) -> "SlopeHistory":
        """The same after a cycle's measurements, along the axes that are probed."""
        sizes, doubts = jnp.abs(model.slopes[:, free]), deviation(model.slope_variances[:, free])
        steepness = safe_norm(sizes)
        growth = steepness - self.steepness - deviation(jnp.mean(doubts**2, axis=1)) / 2
        new = jnp.where(started, safe_divide(jnp.maximum(growth, 0), steepness), 0)
        sloped = self.sloped | jnp.any(sizes > margin * doubts, axis=1)
        most = jnp.where(sloped, self.steepest, safe_max(sizes + doubts, 1))
        return SlopeHistory(
            sloped=sloped,
            steepest=jnp.maximum(
                jnp.minimum(self.steepest, most),
                safe_max(sizes - constants.FAIRLY_SURE * doubts, 1),
            ),
            steepness=steepness,
            steepening=jnp.maximum(new**2, constants.WALL_MEMORY * self.steepening),
        )

    def primed(
        self, model: KalmanFilter, before: "SlopeHistory", near_start: Array, doubts: Doubts
    ) -> KalmanFilter:
        """The model with a prior for its curvatures that follows the slopes found meanwhile.

        Other ``doubts`` are added in the same pass over its covariance.
        """
        added = jnp.where(near_start, jnp.maximum(self.steepest**2 - before.steepest**2, 0), 0)
        lower = self.steepest < before.steepest
        kept = jnp.where(lower, self.steepest / jnp.where(lower, before.steepest, 1), 1)
        curvature = doubts.curvature + constants.PRIOR_CURVATURE**2 * added[:, None]
        return model.with_curvatures(kept).doubted(doubts._replace(curvature=curvature))

    def can_learn_drift(self, model: KalmanFilter) -> Array:
        """Which outputs can spare measurements to learn a drift."""
        return self.sloped | (model.value**2 > constants.WITHIN_NOISE**2 * model.noise)
