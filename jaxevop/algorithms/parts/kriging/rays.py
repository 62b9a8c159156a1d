"""Find the safe part of each of some rays, by bisection."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.kriging import constants
from jaxevop.algorithms.parts.protocols import Situation
from jaxevop.core.numerics import safe_divide, safe_norm


class Candidates(NamedTuple):
    """What is known of p points that can be set.

    Attributes:
        points: Shape ``(p, n)``.
        mean: The outputs' means, shape ``(p, k)``.
        deviation: Their standard deviations.
        bounds: The safe set's bounds, shape ``(p, m)``.
        safe: Which are permitted, and pass the safe set or are safe on the user's word.
        excess: The highest confidence bound in σ; infinite where a point isn't permitted.
    """

    points: Array
    mean: Array
    deviation: Array
    bounds: Array
    safe: Array
    excess: Array

    @classmethod
    def at(cls, now: Situation, points: Array) -> "Candidates":
        """The nearest points that can be set, judged."""
        domain, model, safe_set, _ = now
        prediction = model.predict(points := domain.nearest(points))
        confidence, lipschitz = safe_set.both_bounds(model, prediction)
        store = model.state.store
        radii = jnp.abs(points[:, None] - store.points[None]) / safe_set.radius[None, None]
        safe = jnp.all((bounds := jnp.maximum(confidence, lipschitz)) <= 0, axis=1)
        safe &= jnp.min(jnp.max(radii, axis=2), axis=1) <= 1  # also where there is no constraint
        given = domain.is_given_safe(points) & ~safe_set.state & ~jnp.any(store.doubted[1:] > 0)
        permitted = domain.permits(points) & jnp.all(jnp.isfinite(prediction.mean), axis=1)
        # To repeat a reading risks nothing new, so half the margin will do where nothing is safe.
        repeats = (
            jnp.min(safe_norm(points[:, None] - store.points[None]), axis=1) < constants.BLIND / 2
        )
        confidence -= (
            jnp.where(repeats, safe_set.margin / 2, 0)[:, None] * prediction.deviation[:, 1:]
        )
        excess = jnp.max(confidence / model.state.unit[None, 1:], axis=1, initial=-jnp.inf)
        return cls(
            points,
            prediction.mean,
            prediction.deviation,
            bounds,
            permitted & (safe | given),
            jnp.where(permitted, excess, jnp.inf),
        )

    def best(self, loss: Array) -> "Candidates":
        """The safe one of least loss. If none is safe, the one with the lowest bound."""
        i = jnp.argmin(
            jnp.where(jnp.any(self.safe), jnp.where(self.safe, loss, jnp.inf), self.excess)
        )
        return jax.tree.map(lambda x: x[i], self)


def along_rays(now: Situation, origins: Array, goals: Array) -> Candidates:
    """Points on rays, shape ``(r, n)`` at each end, that close in on where each stops being safe.

    Both ends are among them. A ray from a safe origin is cut at about the radius. One from an
    unsafe origin isn't, and its points close in on where it begins to be safe.
    """
    ways = goals - origins
    radii = jnp.max(jnp.abs(ways) / now.safe_set.radius[None], axis=1)
    reach = jnp.maximum(
        safe_divide(1.0, radii), safe_divide(now.domain.task.safe_radius, safe_norm(ways))
    )

    def bisect(ends: Any, i: Array) -> tuple[Any, Candidates]:
        near, far, began_safe = ends
        root = jnp.where(i == 0, near, jnp.where(i == 1, far, (near + far) / 2))
        # Bisecting the root of the length finds short moves as well as long ones.
        found = Candidates.at(now, origins + root[:, None] ** 2 * ways)
        began_safe = jnp.where(i == 0, found.safe, began_safe)
        far = jnp.where((i == 0) & began_safe, jnp.sqrt(jnp.minimum(0.99 * reach, 1)), far)
        onward = found.safe == began_safe
        near, far = jnp.where((i > 1) & onward, root, near), jnp.where(onward, far, root)
        return (near, far, began_safe), found

    zeros = jnp.zeros(len(ways))
    rounds = np.arange(2 + constants.BISECTIONS)
    found = jax.lax.scan(bisect, (zeros, zeros + 1, zeros > 0), jnp.asarray(rounds))[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
