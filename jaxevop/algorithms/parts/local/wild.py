"""What a local model makes of readings that lie far from what it expects.

Such a *wild* reading is a slip, or else the plant has shifted, or the model is wrong there. It is
kept out of the filter, and what the other readings and the next cycle's show then settles which.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.kalman import Cycle, Doubts, KalmanFilter
from jaxevop.core.numerics import safe_divide, safe_norm, safe_sqrt


class Verdict(NamedTuple):
    """What a cycle's residuals say of each of the k outputs.

    Attributes:
        suspects: How far out each wild reading lay that is still to be measured again, with the
            sign of its residual; or 0. Its rows are the axes, up and then down: shape ``(2n, k)``.
        shift: How far the level has jumped, or 0.
        doubts: What the model must forget.
        surprise: What those add to its surprise that can't be put down to a slip or a shift.
        bent: Whether a high one has come twice in one place, as at a kink.
    """

    suspects: Array
    shift: Array
    doubts: Doubts
    surprise: Array
    bent: Array

    def applied(self, model: KalmanFilter) -> KalmanFilter:
        """The model with the new level and surprise. The ``doubts`` are still to be added."""
        surprise = model.surprise + self.surprise
        return model.at_value(model.value + self.shift)._replace(surprise=surprise)


def limits(cycle: Cycle, suspects: Array, second_try: Array) -> tuple[Array, Array]:
    """The least and the greatest score at which each reading is taken in, shape ``(p, k)``.

    A high one is believed when it comes again, and any in the ``second_try`` of a first cycle.
    """

    def again() -> Array:
        return jnp.any(_sides(cycle.offsets)[:, :, None] & (suspects > 0)[None], axis=1)

    high = jax.lax.cond(jnp.any(suspects > 0), again, lambda: jnp.zeros_like(cycle.usable))
    most = jnp.where(second_try, jnp.inf, constants.WILD)[None]
    return -most, jnp.where(high, jnp.inf, most)


def reaches(suspects: Array) -> Array:
    """How far up and down each axis a probe may go: no farther than a high reading of a limit."""
    return jnp.min(jnp.where(suspects > 0, suspects, 1)[:, 1:], axis=1, initial=1).reshape(2, -1)


def judged(model: KalmanFilter, cycle: Cycle, scores: Array, suspects: Array) -> Verdict:
    """The verdict on a cycle.

    Args:
        model: It has taken in the cycle's readings, but for the wild ones.
        cycle: The readings.
        scores: Their residuals in standard deviations, from ``KalmanFilter.observe``.
        suspects: Those of the last verdict.
    """
    zeros, axial = jnp.zeros_like(model.noise), jnp.zeros_like(model.slopes)
    calm = Verdict(suspects, zeros, Doubts(zeros, zeros, axial, axial), zeros, zeros > 0)
    troubled = jnp.any(jnp.abs(scores) > constants.WILD) | jnp.any(suspects != 0)
    troubled |= jnp.any(_stand_out(scores, cycle.usable))
    return jax.lax.cond(troubled, lambda: _verdict(model, cycle, scores, suspects), lambda: calm)


def _verdict(model: KalmanFilter, cycle: Cycle, scores: Array, suspects: Array) -> Verdict:
    wild, usable = jnp.abs(scores) > constants.WILD, cycle.usable
    residuals = jnp.where(usable, cycle.values - model.means(cycle.offsets), 0)
    sides = _sides(cycle.offsets)[:, :, None] & jnp.any(usable, axis=1)[:, None, None]
    signs = jnp.sum(jnp.where(sides & wild[:, None], jnp.sign(scores)[:, None], 0), axis=0)
    # A slip doesn't come twice in one place. A suspect whose repeat is missing stays one.
    repeated = (jnp.abs(signs + jnp.sign(suspects)) > 1) & (signs != 0)
    confirmed = wild & jnp.any(sides & repeated[None], axis=1)
    lacking = jnp.any(sides, axis=0) & ~jnp.any(sides & usable[:, None], axis=0)
    lengths = jnp.maximum(jax.lax.stop_gradient(safe_norm(cycle.offsets)), constants.NEAREST)
    farthest = jnp.max(jnp.where(sides & wild[:, None], lengths[:, None, None], 0), axis=0)
    suspects = jnp.where(lacking, suspects, jnp.where(repeated, 0, jnp.sign(signs) * farthest))

    shifted, shift, doubt = _shift(cycle, residuals, scores, jnp.any(confirmed, axis=0))
    # Along the axis of a confirmed reading, the slope or the curvature may be off by all of it.
    squares = jnp.where(confirmed & ~shifted[None], residuals**2, 0)
    levers = jnp.maximum(lengths, constants.SHORTEST_LEVER)[:, None] ** 2
    slopes = cycle.offsets**2 / levers**2
    axial = [jnp.sum(squares[:, :, None] * x[:, None], 0) for x in (slopes, 4 * slopes / levers)]
    count, twice = jnp.sum(wild, axis=0, dtype=float), jnp.sum(confirmed, axis=0, dtype=float)
    unexplained = safe_divide(jnp.maximum(count - 1, twice), jnp.sum(usable, axis=0, dtype=float))
    surprise = (1 - constants.MEMORY) * constants.WILD**2 * jnp.maximum(model.surprise, 1)
    # What looks like a jump may be the onset of a drift.
    level = (jnp.where(shifted, x, 0) for x in (doubt, constants.PRIOR_DRIFT**2 * model.noise))
    return Verdict(
        suspects=jnp.where(shifted[None], 0, suspects),
        shift=jnp.where(shifted, shift, 0),
        doubts=Doubts(*level, *axial),
        surprise=jnp.where(shifted, 0, surprise * unexplained),
        bent=jnp.any(confirmed & (scores > 0), axis=0) & ~shifted,
    )


def _shift(
    cycle: Cycle, residuals: Array, scores: Array, confirmed: Array
) -> tuple[Array, Array, Array]:
    """Whether each output's readings agree on a new level, how far off, and with what variance."""

    def mean(values: Array, kept: Array) -> Array:
        total = jnp.sum(jnp.where(kept, values, 0), axis=0)
        return safe_divide(total, jnp.sum(kept, axis=0, dtype=float))

    # The most unlike the rest may be a slip. Of two, that is the one farther from the model.
    wild, usable = jnp.abs(scores) > constants.WILD, cycle.usable
    unlike = jnp.where(usable, jnp.abs(residuals - 0.9 * mean(residuals, usable)[None]), -1)
    slip = np.arange(len(usable))[:, None] == jnp.argmax(unlike, axis=0)[None]
    kept = usable & ~(slip & (jnp.any(wild, axis=0) & ~confirmed)[None])
    shift, count = mean(residuals, kept), jnp.sum(kept, axis=0, dtype=float)
    scatter = mean((residuals - shift[None]) ** 2, kept)

    # A limit that seems to have receded would certify much, so all must say so, and twice.
    falls = jnp.all(wild | ~kept, axis=0) & confirmed
    rises = _stand_out(jnp.clip(scores, -constants.WILD, constants.WILD), kept)
    shifted = jnp.where(shift > 0, rises, falls) & (shift**2 > scatter)
    return shifted, shift, safe_divide(scatter + mean(cycle.noise, kept), count)


def _stand_out(scores: Array, kept: Array) -> Array:
    """Whether each output's readings together lie higher than chance would have them."""
    total = jnp.sum(jnp.where(kept, scores, 0), axis=0)
    return total > constants.SHIFTED * safe_sqrt(jnp.sum(kept, axis=0, dtype=float))


def _sides(offsets: Array) -> Array:
    """The side of the axis along which each offset mostly lies, shape ``(p, 2n)``."""
    both = jnp.concatenate([offsets, -offsets], axis=1)
    return np.arange(both.shape[1])[None] == jnp.argmax(both, axis=1)[:, None]
