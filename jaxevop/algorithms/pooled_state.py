"""What ``PooledEvop`` keeps and reports, and how it keeps its outputs' units and σ up to date."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.caution import Caution
from jaxevop.algorithms.local_model import LocalModel
from jaxevop.algorithms.steps import permitted_fraction
from jaxevop.core.numerics import power_of_two, safe_divide, safe_sqrt
from jaxevop.core.pytree import Numbers
from jaxevop.core.task import Task

NEAREST = 0.025
"""In radii: how near a reference comes to a limit, and so how long a blind probe may be."""

GUESS_WEIGHT = 2.0
"""How many measurements a first guess of σ is worth."""

GUESS_CAUTION = 2.0
"""An estimate of σ from ν measurements is used times 1 + this/√ν."""


class PooledState(NamedTuple):
    """What ``PooledEvop`` carries from one cycle to the next.

    Attributes:
        centre: The scaled centre of the next probes, and the model's origin.
        reference: The recommendation, which needs no room for probes and so lies nearer the limits.
        model: What all measurements so far say about the outputs at the centre.
        caution: How far that may be trusted.
        multipliers: The last ones of the centre's step and of the reference's, a row for each.
        step: The centre's last move, in radii.
        spans: The longest probe allowed along each axis, in radii.
        brake: The factor on the model's curvature, which is noisy and lacks its mixed terms.
        noise: Each output's σ², stated or estimated.
        evidence: How many measurements the estimates of σ² are worth.
        started: Whether a cycle has been told.
        units: Each output's unit in the model and in ``noise``, so that variances stay in range.
        remainder: Where inputs have steps, the way from the centre to where it would be without
            them, in radii. Moves too short for a step add up in it.
    """

    centre: Array
    reference: Array
    model: LocalModel
    caution: Caution
    multipliers: Array
    step: Array
    spans: Array
    brake: Array
    noise: Array
    evidence: Array
    started: Array
    units: Array
    remainder: Array | None = None


class PooledInfo(NamedTuple):
    """The workings of one cycle, in scaled inputs.

    Attributes:
        status: A ``Status`` code.
        upper_bound: The bound on each measured constraint at the new reference.
        backoff: The slack that the reference aims to leave between each bound and its limit.
        gradients: The slopes of the cost and the constraints at the centre, shape ``(1 + m, n)``.
        noise: The σ of the cost and the constraints, stated or estimated.
        surprise: The recent size of each output's residuals, over the size that the model
            expects. Far above 1, σ is understated or the plant is rough.
        centre: The centre of the next probes.
        drift: Each output's estimated change in a cycle.
    """

    status: Array
    upper_bound: Array
    backoff: Array
    gradients: Array
    noise: Array
    surprise: Array
    centre: Array
    drift: Array


def safe_part(
    task: Task, state: PooledState, reach: Array, move: Array, margin: Numbers, slack: Array
) -> Array:
    """As much of a move, in radii of length ``reach``, as all constraints allow."""
    move = state.caution.safe_move(state.model, move, margin, slack)
    return move * permitted_fraction(task, state.centre, move[None] * reach)


def with_units(state: PooledState, measured: Array) -> PooledState:
    """The same knowledge in units that suit these measurements."""
    model = state.model
    known = jnp.abs(model.value) + safe_sqrt(state.noise + model.noise)
    units = power_of_two(known * state.units + jnp.sum(jnp.abs(measured), axis=0))
    ratio = state.units / units
    return state._replace(
        model=model.scaled(ratio),
        caution=state.caution.scaled(ratio),
        noise=state.noise * ratio * ratio,
        units=units,
    )


def with_radius(state: PooledState, ratio: Array) -> PooledState:
    """The same knowledge for a radius that is so many times as long."""
    return state._replace(
        model=state.model.stretched(ratio),
        caution=state.caution.scaled(ratio),
        step=state.step / ratio,
        spans=state.spans / ratio,
        remainder=None if state.remainder is None else state.remainder / ratio,
    )


def with_learnt_noise(
    state: PooledState, squares: Array, shares: Array
) -> tuple[PooledState, Array]:
    """The state after the residuals of ``LocalModel.observe``, and the σ² to use for now."""
    model, evidence = state.model, state.evidence + jnp.sum(shares, axis=0)
    errors = squares * model.noise[None] - state.noise[None]
    noise = state.noise + jnp.sum(shares * errors, axis=0) / evidence
    cautious = noise * (1 + GUESS_CAUTION / jnp.sqrt(evidence)) ** 2
    # What was learnt under too small a σ is less certain than it seemed.
    growth = jnp.maximum(safe_divide(cautious, model.noise), 1)
    model = model._replace(covariance=model.covariance * growth[:, None, None])
    return state._replace(model=model, noise=noise, evidence=evidence), cautious
