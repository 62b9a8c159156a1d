"""Inputs that can be set only in steps, as seen from the unit box."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxevop.core.pytree import Numbers, Pytree

_TOLERANCE = 1e-6  # of the range: a point so near a setting is on it


class Dials(Pytree):
    """The settings that each input can take. The methods take and give scaled points.

    Attributes:
        step: The distance between settings, as a fraction of the range; 0 where any value will do.
        origin: One of the settings, as a fraction of the range.
        log_range: ``ln(upper / lower)`` of an input that is scaled by its logarithm, and 0 of the
            others; None if there is no such input. Its steps are still even in the user's units.
    """

    step: Numbers
    origin: Numbers
    log_range: Numbers | None = None

    def nearest(self, points: Array) -> Array:
        """The nearest settings in the box."""
        return self._rounded(points, lambda counts, _: jnp.floor(counts + 0.5))

    def toward(self, centre: Array, points: Array) -> Array:
        """The settings nearest to points that are no farther from a centre, itself a setting."""
        down = self._rounded(points, lambda counts, slack: jnp.floor(counts + slack))
        up = self._rounded(points, lambda counts, slack: jnp.ceil(counts - slack))
        return jnp.where(points > jnp.broadcast_to(centre, points.shape), down, up)

    def beside(self, points: Array, side: int) -> Array:
        """The next settings above (1) or below (-1), or the last ones in the box."""
        return self._rounded(points, lambda counts, _: jnp.floor(counts + 0.5) + side)

    def lengths(self, point: Array) -> Array:
        """The scaled length of the longer of the two steps from a point along each axis."""
        here = self.nearest(point)
        return jnp.maximum(self.beside(point, 1) - here, here - self.beside(point, -1))

    def _rounded(self, points: Array, whole: Callable[[Array, Array], Array]) -> Array:
        size, origin = (jnp.broadcast_to(x, points.shape) for x in (self.step, self.origin))
        step = jnp.where(size > 0, size, 1)
        slack = jnp.minimum(_TOLERANCE / step, 0.01)
        first, last = jnp.ceil(-origin / step - slack), jnp.floor((1 - origin) / step + slack)
        counts = whole((self._warped(points, to_linear=True) - origin) / step, slack)
        settings = jnp.clip(origin + jnp.clip(counts, first, last) * step, 0, 1)
        return jnp.where(size > 0, self._warped(settings, to_linear=False), points)

    def _warped(self, points: Array, to_linear: bool) -> Array:
        if self.log_range is None:
            return points
        given = jnp.broadcast_to(self.log_range, points.shape)
        span = jnp.where(given > 0, given, 1)
        if to_linear:
            return jnp.where(given > 0, jnp.expm1(points * span) / jnp.expm1(span), points)
        return jnp.where(given > 0, jnp.log1p(points * jnp.expm1(span)) / span, points)
