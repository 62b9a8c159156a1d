"""How far a limit with kinks may outrun a smooth fit.

The largest of several smooth pieces bends only upward at a kink, so between points that have been
read it holds no surprise. Beyond them another piece may take over, with a slope of its own. So its
bound gains a Lipschitz term in the distance from the convex hull of the last probes.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.parts.local.kalman import deviation
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.algorithms.parts.protocols import Readings
from jaxevop.core.numerics import safe_max, safe_norm

_NO_REACH = 1e-6  # in radii; it keeps a quotient finite along an axis without any probe


class Hull(NamedTuple):
    """The last probes, in scaled inputs of shape ``(n,)``. Distances from them are in radii.

    Attributes:
        centre: What they surrounded.
        down: How far they reached below it along each axis.
        up: And above it.
    """

    centre: Array
    down: Array
    up: Array

    @classmethod
    def of(cls, model: LocalQuadratic, readings: Readings) -> Self:
        """That of the experiments which gave every constraint."""
        whole = jnp.all(readings.usable[:, 1:], axis=1)[:, None]
        ways = jnp.where(whole, readings.points - model.centre[None], 0)
        return cls(model.centre, *(jnp.maximum(safe_max(x, 0), 0) for x in (-ways, ways)))

    def distance(self, model: LocalQuadratic, offset: Array) -> Array:
        """At least that of an offset from the model's centre: along a ray, or to an axis."""
        point, down, up = self._in_radii(model)
        point += offset
        reach = jnp.maximum(jnp.where(point > 0, up, down), _NO_REACH)
        inside = 1 / jnp.maximum(jnp.sum(jnp.abs(point) / reach), 1)
        to_arms = _from_arms(point, point, down, up)
        return jnp.minimum(safe_norm(point) * (1 - inside), -safe_max(-to_arms, 0))

    def axial_distances(self, model: LocalQuadratic, lengths: Array) -> Array:
        """The same for a signed length along each axis in turn."""
        point, down, up = self._in_radii(model)
        by_the_centre = self.distance(model, 0 * point) + jnp.abs(lengths)
        return jnp.minimum(_from_arms(point, point + lengths, down, up), by_the_centre)

    def _in_radii(self, model: LocalQuadratic) -> tuple[Array, Array, Array]:
        """The model's centre as seen from this one, and the reaches."""
        return -model.offsets(self.centre[None])[0], self.down / model.radii, self.up / model.radii


def _from_arms(point: Array, along: Array, down: Array, up: Array) -> Array:
    """For each axis, the distance from its probes' segment once the point is moved ``along`` it."""
    past = jnp.maximum(jnp.maximum(along - up, -along - down), 0)
    return deviation(jnp.sum(point**2) - point**2 + past**2)
