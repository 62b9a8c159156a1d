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
        bounds, offsets = jnp.maximum(confidence, lipschitz), model.offsets(points)
        # The second test matters only where there is no constraint.
        safe = jnp.all(bounds <= 0, axis=1) & (jnp.min(safe_set.radii(offsets), axis=1) <= 1)
        safe |= domain.is_given_safe(points) & safe_set.trusts_the_user(model)
        permitted = domain.permits(points) & jnp.all(jnp.isfinite(prediction.mean), axis=1)
        # To repeat a reading risks nothing new, so half the margin will do where nothing is safe.
        repeats = jnp.min(safe_norm(offsets), axis=1, keepdims=True) < constants.BLIND / 2
        confidence -= jnp.where(repeats, safe_set.margin / 2, 0) * prediction.deviation[:, 1:]
        excess = jnp.max(confidence / model.state.unit[None, 1:], axis=1, initial=-jnp.inf)
        judged = bounds, permitted & safe, jnp.where(permitted, excess, jnp.inf)
        return cls(points, prediction.mean, prediction.deviation, *judged)

    def best(self, loss: Array) -> "Candidates":
        """The safe one of least loss. If none is safe, the one with the lowest bound."""
        loss = jnp.where(jnp.any(self.safe), jnp.where(self.safe, loss, jnp.inf), self.excess)
        i = jnp.argmin(loss)
        return jax.tree.map(lambda x: x[i], self)


def origins(now: Situation) -> tuple[Array, Array, Array]:
    """Three readings' settings: the latest, the best safe one, and a near one with much slack."""
    (domain, model, safe_set, reference), known = now, now.model.state
    store, costs, bounds = known.store, model.at_readings()[0][0], safe_set.at_readings(model)
    for i in domain.task.contexts:
        changes = known.slopes[:, i, None] * (reference[i] - store.points[None, :, i])
        costs, bounds = costs + changes[0], bounds + changes[1:]
    room = jnp.min(-bounds / known.scale[1:, None], axis=0, initial=1)
    best = jnp.argmin(jnp.where(store.usable[0] & (room >= 0), costs, jnp.inf))
    useful = jnp.minimum(room, jnp.min(safe_set.radius))  # more allows no longer move
    deepest = jnp.argmax(useful - constants.CENTRING * safe_norm(store.points - reference[None]))
    found = domain.placed(jnp.stack([known.origin, store.points[best], store.points[deepest]]))
    return found[0], found[1], found[2]


def along_rays(now: Situation, starts: Array, goals: Array) -> Candidates:
    """Points on rays, shape ``(r, n)`` at each end, that close in on where each stops being safe.

    Both ends are among them. A ray from a safe start is cut at about the radius. One from an
    unsafe start isn't, and its points close in on where it begins to be safe.
    """
    ways, safe_set = goals - starts, now.safe_set
    radii = jnp.max(jnp.abs(ways) / (safe_set.radius + safe_set.steps)[None], axis=1)
    given = safe_divide(now.domain.task.safe_radius, safe_norm(ways))
    reach = jnp.minimum(0.99 * jnp.maximum(safe_divide(1.0, radii), given), 1)  # just inside both

    def bisect(ends: Any, i: Array) -> tuple[Any, Candidates]:
        near, far, began_safe = ends
        root = jnp.where(i == 0, near, jnp.where(i == 1, far, (near + far) / 2))
        # Bisecting the root of the length finds short moves as well as long ones.
        found = Candidates.at(now, starts + root[:, None] ** 2 * ways)
        began_safe = jnp.where(i == 0, found.safe, began_safe)
        far = jnp.where((i == 0) & began_safe, jnp.sqrt(reach), far)
        onward = found.safe == began_safe
        near, far = jnp.where((i > 1) & onward, root, near), jnp.where(onward, far, root)
        return (near, far, began_safe), found

    zeros = jnp.zeros(len(ways))
    rounds = np.arange(2 + constants.BISECTIONS)
    found = jax.lax.scan(bisect, (zeros, zeros + 1, zeros > 0), jnp.asarray(rounds))[1]
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), found)
