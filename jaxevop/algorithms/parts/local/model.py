"""A quadratic for each output about a moving centre, with its units and its σ kept up to date."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.kalman import KalmanFilter, blank_filter
from jaxevop.algorithms.parts.local.slopes import SlopeHistory
from jaxevop.algorithms.parts.protocols import Model, Prediction, Readings
from jaxevop.core.numerics import power_of_two, safe_divide, safe_norm, safe_sqrt
from jaxevop.core.pytree import Numbers, choose, static


class LocalState(NamedTuple):
    """What a ``LocalQuadratic`` has learnt.

    Attributes:
        centre: The scaled origin of the quadratics.
        filter: What all measurements so far say about the outputs there.
        history: What is remembered of their past slopes.
        noise: Each output's σ², stated or estimated.
        evidence: How many measurements the estimates of σ² are worth.
        started: Whether it has had more than the first measurement.
        units: Each output's unit in all of these, so that variances stay in range.
    """

    centre: Array
    filter: KalmanFilter
    history: SlopeHistory
    noise: Array
    evidence: Array
    started: Array
    units: Array

    def in_units_of(self, measured: Array) -> Self:
        """The same knowledge in units that suit these measurements."""
        known = jnp.abs(self.filter.value) + safe_sqrt(self.noise + self.filter.noise)
        units = power_of_two(known * self.units + jnp.sum(jnp.abs(measured), axis=0))
        ratio = self.units / units
        return self._replace(
            filter=self.filter.scaled(ratio),
            history=self.history.scaled(ratio),
            noise=self.noise * ratio * ratio,
            units=units,
        )

    def stretched(self, ratio: Array) -> Self:
        """The same knowledge for a radius that is so many times as long."""
        kalman, history = self.filter.stretched(ratio), self.history.scaled(ratio)
        return self._replace(filter=kalman, history=history)

    def with_learnt_noise(self, squares: Array, shares: Array) -> tuple[Self, Array]:
        """The state after the residuals of ``KalmanFilter.observe``, and the σ² to use for now."""
        kalman, evidence = self.filter, self.evidence + jnp.sum(shares, axis=0)
        errors = squares * kalman.noise[None] - self.noise[None]
        noise = self.noise + jnp.sum(shares * errors, axis=0) / evidence
        cautious = noise * (1 + constants.GUESS_MARGIN / jnp.sqrt(evidence)) ** 2
        # What was learnt under too small a σ is less certain than it seemed.
        growth = jnp.maximum(safe_divide(cautious, kalman.noise), 1)
        kalman = kalman._replace(triangle=kalman.triangle * growth[None])
        return self._replace(filter=kalman, noise=noise, evidence=evidence), cautious


class LocalQuadratic(Model):
    """Each output's value, drift, slopes and curvatures at a centre, from a Kalman filter.

    Its state doesn't grow, however long the campaign. It takes one σ for each output, that of the
    first reading, and passes over an experiment that lacks any output.

    Attributes:
        start: The scaled start. Near it, curvatures that no probe has measured get a wide prior.
        radius: The scaled length over which it is used, and the unit of its offsets.
        length_scale: The scaled length over which a slope may change by its own size.
        significance: The standard deviations by which a slope must stand out from its noise.
        estimate_noise: Whether to learn σ from the residuals.
    """

    start: Numbers
    radius: Numbers
    length_scale: Numbers
    significance: Numbers
    estimate_noise: bool = static(default=False)

    @property
    def centre(self) -> Array:
        """The scaled origin of the quadratics."""
        return self.state.centre

    @property
    def filter(self) -> KalmanFilter:
        """The coefficients and their covariance, in radii and in ``state.units``."""
        return self.state.filter

    def offsets(self, points: Array, made: Array | None = None) -> Array:
        """Scaled points, shape ``(p, n)``, in radii from the centre; 0 if they weren't made."""
        offsets = points - self.centre[None]
        return (offsets if made is None else jnp.where(made[:, None], offsets, 0)) / self.radius

    def init(self, first: Readings) -> Self:
        """It knows each output's value. The next readings set the size of the prior."""
        start, measured, noise = first.points[0], first.values[0], first.noise[0]
        units = power_of_two(jnp.maximum(noise, jnp.abs(measured)))
        state = LocalState(
            centre=start,
            filter=blank_filter(measured / units, len(start)),
            history=SlopeHistory.blank(len(measured)),
            noise=(noise / units) ** 2,
            evidence=jnp.full_like(measured, constants.GUESS_WEIGHT),
            started=jnp.zeros((), bool),
            units=units,
        )
        return self.with_state(state)

    def observe(self, readings: Readings) -> Self:
        """Put a cycle's measurements into the filter, and into σ if that is learnt."""
        made = jnp.all(readings.usable, axis=1)
        offsets = self.offsets(readings.points, made)
        measured = jnp.where(made[:, None], readings.values, 0)
        state = self.state.in_units_of(measured)
        value = state.filter.value[None]
        measured = jnp.where(made[:, None], measured * (1 / state.units[None]), value)

        change = jnp.mean((measured - value) ** 2, axis=0) + state.noise
        length = jnp.maximum(safe_norm(offsets.ravel()) / len(made) ** 0.5, constants.NEAREST)
        first = state.filter.with_prior(state.noise, change, length)
        prior = choose(state.started, state.filter, first)
        kalman, squares, shares = prior.observe(offsets, measured, made)
        state, cautious = state._replace(filter=kalman), state.noise
        if self.estimate_noise:
            state, cautious = state.with_learnt_noise(squares, shares)
        kalman = state.filter.with_errors(cautious, self.radius / self.length_scale)

        history = state.history.updated(kalman, self.significance, state.started)
        near_start = safe_norm(state.centre - self.start) < self.radius
        kalman = history.primed(kalman, state.history, near_start)
        state = state._replace(filter=kalman, history=history, started=jnp.array(True))
        return self.with_state(state)

    def predict(self, points: Array) -> Prediction:
        """With the doubt of the terms that it lacks. After one reading, it knows nothing."""
        (mean, doubt), units = self.filter.predict(self.offsets(points)), self.state.units[None]
        doubt = jnp.where(self.state.started, doubt * units, jnp.inf)
        return Prediction(points, mean * units, doubt)

    def centred(self, point: Array) -> Self:
        """The same as ``moved``, to a scaled point."""
        return self.moved(self.offsets(point[None])[0])

    def moved(self, move: Array) -> Self:
        """The model a cycle later, about a centre that has moved by so many radii."""
        centre = jnp.clip(self.centre + move * self.radius, 0, 1)
        kalman = self.filter.moved(move, self.state.history.can_learn_drift(self.filter))
        return self.with_state(self.state._replace(centre=centre, filter=kalman))

    def carried_to(self, centre: Array) -> Self:
        """The model about another scaled centre, with no time passing."""
        still = jnp.zeros(len(self.state.noise), bool)
        kalman = self.filter.moved(self.offsets(centre[None])[0], still)
        return self.with_state(self.state._replace(centre=centre, filter=kalman))
