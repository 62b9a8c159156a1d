"""What ``PooledEvop`` learns from runs of another time: the plant's shape, but not its level.

A plant changes over the months, so all of these runs may be off by one unknown amount, and their
slopes by a part of their size. They can therefore never show that a point is safe today, unless
today's measurements show that there is room.
"""

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.local_model import LocalModel
from jaxevop.algorithms.pooled_state import NEAREST, PooledState, with_units
from jaxevop.algorithms.steps import choose
from jaxevop.core.numerics import safe_divide
from jaxevop.core.pytree import Numbers

STALENESS = 0.25
"""The standard deviation of the change in a slope since then, as a part of the slopes' size."""

_ANY_LEVEL = 1e4  # the variance of their offset, over that of the differences at hand


def with_runs(
    state: PooledState, offsets: Array, measured: Array, made: Array, ratio: Array, margin: Numbers
) -> PooledState:
    """The state after runs at offsets in radii. ``ratio`` is the radius over the length scale."""
    state = with_units(state, jnp.where(made[:, None], measured, 0))
    measured = jnp.where(made[:, None], measured / state.units[None], 0)
    # The inputs may have been changed only together, so the prior is as wide as a blind start's.
    first = state.model.with_prior(state.noise, _spread(measured, made) + state.noise, NEAREST)
    prior = choose(state.started, state.model, first).with_errors(state.noise, ratio)

    # What a quadratic leaves out follows from the coefficients, so a first fit must find those.
    trial = _updated(prior, offsets, measured, made).with_errors(state.noise, ratio)
    caution = state.caution.updated(trial, margin, jnp.array(False))
    prior = prior._replace(noise=trial.noise, mixed=trial.mixed, third=trial.third)
    prior = caution.primed(prior, state.caution, ~state.started)
    return state._replace(
        model=_updated(prior, offsets, measured, made).with_errors(state.noise, ratio),
        caution=caution,
        spans=jnp.clip(2 * jnp.sqrt(_spread(offsets, made)), state.spans, 1),
        started=jnp.array(True),
    )


def _spread(values: Array, made: Array) -> Array:
    """The variance of each column over the rows that were made."""
    return jnp.var(values, axis=0, where=made[:, None])


def _updated(model: LocalModel, offsets: Array, measured: Array, made: Array) -> LocalModel:
    """The model after one update by all the runs. Runs that scatter too much count for less."""
    features, left_out = model.design(offsets)
    residuals = jnp.where(made[None], measured.T - model.mean @ features.T, 0)
    features = jnp.where(made[:, None], features, 0)
    offsets, both = jnp.where(made[:, None], offsets, 0), made[:, None] & made[None]

    change = _spread(measured, made)
    slopes = safe_divide(change, jnp.sum(_spread(offsets, made))) * offsets.shape[1]
    level = _ANY_LEVEL * (change + model.noise + jnp.max(residuals**2, axis=1))
    shared = features @ model.covariance
    common = shared @ features.T + level[:, None, None] * both[None]
    common += (STALENESS**2 * slopes)[:, None, None] * (offsets @ offsets.T)[None]
    own = (model.noise[:, None] + left_out)[:, :, None] * jnp.eye(len(made))[None]

    for _ in range(3):
        weighted = jnp.linalg.solve(common + own, residuals[..., None])[..., 0]
        misfit = jnp.sum(residuals * weighted, axis=1) / jnp.maximum(jnp.sum(made) - 1, 1)
        own *= jnp.maximum(misfit, 1)[:, None, None]
    gain = jnp.linalg.solve(common + own, shared).swapaxes(1, 2)
    covariance = model.covariance - gain @ shared
    return model._replace(
        mean=model.mean + (gain @ residuals[..., None])[..., 0],
        covariance=(covariance + covariance.swapaxes(1, 2)) / 2,
    )
