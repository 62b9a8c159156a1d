"""What ``PooledEvop`` learns from runs of another time: the plant's shape, but not its level.

A plant changes over the months, so all of these runs may be off by one unknown amount, and their
slopes by a part of their size. They can therefore never show that a point is safe today, unless
today's measurements show that there is room.
"""

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.kalman import KalmanFilter, upper_triangle
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.core.numerics import safe_divide
from jaxevop.core.pytree import choose


def with_runs(model: LocalQuadratic, runs: Probes, measured: Array) -> tuple[LocalQuadratic, Array]:
    """The model after such runs, and their standard deviation along each axis."""
    made, ratio = runs.made, model.radius / model.length_scale
    offsets = model.offsets(runs.points, made)
    state = model.state.in_units_of(jnp.where(made[:, None], measured, 0))
    measured = jnp.where(made[:, None], measured / state.units[None], 0)
    # The inputs may have been changed only together, so the prior is as wide as a blind start's.
    change = _spread(measured, made) + state.noise
    first = state.filter.with_prior(state.noise, change, constants.NEAREST)
    prior = choose(state.started, state.filter, first).with_errors(state.noise, ratio)

    # What a quadratic leaves out follows from the coefficients, so a first fit must find those.
    trial = _updated(prior, offsets, measured, made).with_errors(state.noise, ratio)
    history = state.history.updated(trial, model.significance, jnp.array(False))
    prior = prior._replace(noise=trial.noise, mixed=trial.mixed, third=trial.third)
    prior = history.primed(prior, state.history, ~state.started)
    state = state._replace(
        filter=_updated(prior, offsets, measured, made).with_errors(state.noise, ratio),
        history=history,
        started=jnp.array(True),
    )
    return model.with_state(state), jnp.sqrt(_spread(offsets, made))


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
    own = (model.noise[:, None] + left_out)[:, :, None] * jnp.eye(len(made))[None]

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
