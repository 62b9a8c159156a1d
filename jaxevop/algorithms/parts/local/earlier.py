"""What ``PooledEvop`` learns from runs of another time: the shape of the cost, and nothing else.

A plant changes over the months, so all of these runs may be off by one unknown amount, and their
slopes by a part of their size. They say nothing of the constraints: those on record are the ones
that went well, so a fit to them is flat just where a limit rises between them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.kalman import Doubts, KalmanFilter, blank_filter, upper_triangle
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.core.numerics import safe_divide
from jaxevop.core.pytree import choose


def with_runs(model: LocalQuadratic, runs: Probes, measured: Array) -> LocalQuadratic:
    """The model after such runs."""
    made, ratio = runs.made & jnp.isfinite(measured[:, 0]), model.radius / model.length_scale
    is_cost, free = np.arange(measured.shape[1]) == 0, model.free
    offsets = model.offsets(runs.points, made)
    measured = jnp.where(made[:, None] & is_cost[None], measured, 0)
    state = model.state.in_units_of(measured)
    measured /= state.units[None]
    # The inputs may have been changed only together, so the prior is as wide as a blind start's.
    change = _spread(measured, made) + state.noise
    blank = blank_filter(state.filter.value, len(model.centre))
    first = blank.with_prior(state.noise, change, constants.NEAREST)
    prior = state.filter.where(state.started, first).with_errors(state.noise, ratio, free)

    # What a quadratic leaves out follows from the coefficients, so a first fit must find those.
    trial = _updated(prior, offsets, measured, made).with_errors(state.noise, ratio, free)
    history = state.history.updated(trial, model.significance, jnp.array(False), free)
    prior = prior._replace(noise=trial.noise, mixed=trial.mixed, third=trial.third)
    prior = history.primed(prior, state.history, ~state.started, Doubts())
    fitted = _updated(prior, offsets, measured, made).with_errors(state.noise, ratio, free)
    # Without a reading of today's level they can't be placed, and one alone shows no slope.
    learns = is_cost & state.measured & (jnp.sum(made) > 1)
    state = state._replace(
        filter=fitted.where(learns, state.filter),
        history=choose(learns, history, state.history),
        started=state.started | learns,
    )
    return model.with_state(state)


def _spread(values: Array, made: Array) -> Array:
    """The variance of each column over the rows that were made."""
    return jnp.var(values, axis=0, where=made[:, None])


def _updated(model: KalmanFilter, offsets: Array, measured: Array, made: Array) -> KalmanFilter:
    """The model after one update by all the runs. Runs that scatter too much count for less."""
    features, left_out = model.design(offsets)
    residuals = jnp.where(made[None], measured.T - model.mean @ features.T, 0)
    features = jnp.where(made[:, None], features, 0)
    offsets, both = jnp.where(made[:, None], offsets, 0), made[:, None] & made[None]

    change = _spread(measured, made)
    slopes = safe_divide(change, jnp.sum(_spread(offsets, made))) * offsets.shape[1]
    level = constants.ANY_LEVEL * (change + model.noise + jnp.max(residuals**2, axis=1))
    shared = features @ model.covariance
    common = shared @ features.T + level[:, None, None] * both[None]
    common += (constants.STALENESS**2 * slopes)[:, None, None] * (offsets @ offsets.T)[None]
    # Beside so wide a prior, float32 would round the noise away and leave the system singular.
    rounding = len(made) * jnp.finfo(common.dtype).eps * jnp.max(common, axis=(1, 2))
    own = ((model.noise + rounding)[:, None] + left_out)[:, :, None] * jnp.eye(len(made))[None]

    for _ in range(constants.REFITS):
        weighted = jnp.linalg.solve(common + own, residuals[..., None])[..., 0]
        misfit = jnp.sum(residuals * weighted, axis=1) / jnp.maximum(jnp.sum(made) - 1, 1)
        own *= jnp.maximum(misfit, 1)[:, None, None]
    gain = jnp.linalg.solve(common + own, shared).swapaxes(1, 2)
    covariance = model.covariance - gain @ shared
    return model._replace(
        mean=model.mean + (gain @ residuals[..., None])[..., 0],
        triangle=upper_triangle((covariance + covariance.swapaxes(1, 2)) / 2),
    )
