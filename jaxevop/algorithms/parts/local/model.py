"""A quadratic for each output about a moving centre, with its units and its σ kept up to date."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.local import constants, wild
from jaxevop.algorithms.parts.local.kalman import Axes, Cycle, Doubts, KalmanFilter, blank_filter
from jaxevop.algorithms.parts.local.slopes import SlopeHistory
from jaxevop.algorithms.parts.protocols import Model, Prediction, Readings
from jaxevop.core.numerics import power_of_two, safe_divide, safe_max, safe_norm, safe_sqrt
from jaxevop.core.pytree import Numbers, choose, static


class Seen(NamedTuple):
    """The contexts' scaled values at which there are readings, each of shape ``(c,)``.

    Attributes:
        lowest: The least so far.
        highest: The greatest.
        pace: The recent mean square of their change from one cycle to the next.
    """

    lowest: Array
    highest: Array
    pace: Array


class LocalState(NamedTuple):
    """What a ``LocalQuadratic`` has learnt.

    Attributes:
        centre: The scaled origin of the quadratics.
        filter: What all measurements so far say about the outputs there.
        history: What is remembered of their past slopes.
        noise: Each output's σ², stated or estimated.
        stated: The mean of the σ² that were stated with its last readings.
        evidence: How many measurements the estimates of σ² are worth.
        measured: Whether each output's value rests on any measurement.
        started: Whether each has had more than the first.
        suspects: The wild readings that are to be measured again, as in ``wild.Verdict``.
        bent: Whether the last cycle's readings of each output rose as at a kink.
        level: How far each output has drifted and shifted since the start, at any one point.
        seen: The contexts so far.
        units: Each output's unit in all of these, so that variances stay in range.
    """

    centre: Array
    filter: KalmanFilter
    history: SlopeHistory
    noise: Array
    stated: Array
    evidence: Array
    measured: Array
    started: Array
    suspects: Array
    bent: Array
    level: Array
    seen: Seen
    units: Array

    def in_units_of(self, measured: Array) -> Self:
        """The same knowledge in units that suit these measurements."""
        known = jnp.abs(self.filter.value) + safe_sqrt(self.noise + self.filter.noise)
        known, size = jnp.where(self.measured, known * self.units, 0), jnp.sum(jnp.abs(measured), 0)
        # In the units of an absurd reading, all that is known would round to nothing.
        most = jnp.where(self.started & (known > 0), constants.ABSURD * known, jnp.inf)
        most = jnp.minimum(most, jnp.finfo(most.dtype).max / constants.UNIT_LEEWAY)
        units = power_of_two(known + jnp.minimum(size, most))
        ratio = jnp.where(self.measured, self.units / units, 0)
        return self._replace(
            filter=self.filter.scaled(ratio),
            history=self.history.scaled(ratio),
            noise=self.noise * ratio * ratio,
            stated=self.stated * ratio * ratio,
            level=self.level * ratio,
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

    Its state doesn't grow, however long the campaign. It passes over a reading that is missing or
    wild, and follows a shift of the plant on which a cycle's readings agree.

    Attributes:
        start: The scaled start. Near it, curvatures that no probe has measured get a wide prior.
        radius: The scaled length over which it is used, and the unit of its offsets.
        length_scale: The scaled length over which a slope may change by its own size.
        significance: The standard deviations by which a slope must stand out from its noise.
        estimate_noise: Whether to learn σ from the residuals.
        contexts: The indices of the inputs that the world sets.
    """

    start: Numbers
    radius: Numbers
    length_scale: Numbers
    significance: Numbers
    estimate_noise: bool = static(default=False)
    contexts: tuple[int, ...] = static(default=())

    @property
    def centre(self) -> Array:
        """The scaled origin of the quadratics."""
        return self.state.centre

    @property
    def filter(self) -> KalmanFilter:
        """The coefficients and their covariance, in radii and in ``state.units``."""
        return self.state.filter

    @property
    def free(self) -> Axes:
        """The index of the inputs that aren't contexts."""
        return np.flatnonzero(~self.is_context) if self.contexts else slice(None)

    @property
    def is_context(self) -> np.ndarray:
        """Which inputs are."""
        return np.isin(np.arange(len(self.start)), self.contexts)

    @property
    def radii(self) -> Numbers:
        """The unit of an offset along each axis, shape ``(n,)``. A context's is longer."""
        return self.radius * np.where(self.is_context, constants.CONTEXT_RADIUS, 1)

    @property
    def knows_context(self) -> Array:
        """Whether the contexts are near values at which there are readings."""
        seen, present = self.state.seen, self.centre[self.is_context]
        beyond = jnp.maximum(seen.lowest - present, present - seen.highest)
        return jnp.all(beyond <= constants.UNSEEN * self.radius + safe_sqrt(seen.pace))

    def offsets(self, points: Array, made: Array | None = None) -> Array:
        """Scaled points, shape ``(p, n)``, in radii from the centre; 0 if they weren't made.

        Args:
            points: In the unit box.
            made: Which of them were tried, shape ``(p,)``; by default all.
        """
        offsets = points - self.centre[None]
        offsets = offsets if made is None else jnp.where(made[:, None], offsets, 0)
        return offsets * (1 / self.radii[None])

    def init(self, first: Readings) -> Self:
        """It knows each output's value. The next readings set the size of the prior."""
        start, noise, usable = first.points[0], first.noise[0], first.usable[0]
        measured, contexts = jnp.where(usable, first.values[0], 0), start[self.is_context]
        units = power_of_two(jnp.maximum(noise, jnp.abs(measured)))
        state = LocalState(
            centre=start,
            filter=blank_filter(measured / units, len(start)),
            history=SlopeHistory.blank(len(measured)),
            noise=(noise / units) ** 2,
            stated=(noise / units) ** 2,
            evidence=jnp.full_like(measured, constants.GUESS_WEIGHT),
            measured=usable,
            started=jnp.zeros_like(usable),
            suspects=jnp.zeros((2 * len(start), len(measured))),
            bent=jnp.zeros_like(usable),
            level=jnp.zeros_like(measured),
            seen=Seen(contexts, contexts, jnp.zeros_like(contexts)),
            units=units,
        )
        return self.with_state(state)

    def observe(self, readings: Readings) -> Self:
        """Put a cycle's measurements into the filter, and into σ if that is learnt."""
        state, cycle = self._converted(self._prepared(readings), readings)
        prior, count = state.filter, jnp.sum(cycle.usable, axis=0, dtype=float)
        noise = jnp.maximum(cycle.noise, prior.resolution[None])
        if self.estimate_noise:
            parts = safe_divide(cycle.noise, state.stated[None])
            noise = jnp.where(parts > 0, parts, 1) * prior.noise[None]
        cycle = cycle._replace(noise=noise)
        # With no model to judge them by, first readings that disagree are all taken again, once.
        # Those of the cost do too little harm to be worth a cycle.
        is_cost = np.arange(len(count)) == 0
        second_try = ~state.started & (is_cost | jnp.any(state.suspects != 0, axis=0))
        limits = wild.limits(cycle, state.suspects, second_try)
        kalman, scores, squares, shares = prior.observe(cycle, limits)
        scores = jnp.where(second_try[None], 0, scores)
        spoilt = ~state.started & jnp.any(jnp.abs(scores) > constants.WILD, axis=0)
        started = state.started | ((count > 0) & ~spoilt)

        verdict = wild.judged(kalman, cycle, scores, state.suspects)
        state, cautious = state._replace(filter=verdict.applied(kalman)), state.noise
        shift = jnp.where(state.started & (verdict.shift != 0), state.filter.value - prior.value, 0)
        if self.estimate_noise:
            state, cautious = state.with_learnt_noise(squares, shares)
        kalman = state.filter.with_errors(cautious, self.radius / self.length_scale, self.free)

        history = state.history.updated(kalman, self.significance, state.started, self.free)
        history = choose(started, history, state.history)
        near_start = jnp.sum((state.centre - self.start)[self.free] ** 2) < self.radius**2
        state = state._replace(
            filter=history.primed(kalman, state.history, near_start, verdict.doubts),
            history=history,
            measured=started | (state.measured & ~spoilt),
            started=started,
            suspects=jnp.where(spoilt[None], 1, verdict.suspects),
            bent=verdict.bent & state.started,
            level=state.level + shift,
            seen=self._seen(jnp.any(cycle.usable)),
        )
        return self.with_state(state)

    def predict(self, points: Array) -> Prediction:
        """With the doubt of the terms that it lacks. After one reading, it knows nothing."""
        (mean, doubt), units = self.filter.predict(self.offsets(points)), self.state.units[None]
        doubt = jnp.where(self.state.started[None], doubt * units, jnp.inf)
        return Prediction(points, mean * units, doubt)

    def centred(self, point: Array) -> Self:
        """The same as ``moved``, to a scaled point."""
        return self.moved(self.offsets(point[None])[0])

    def moved(self, move: Array, passing: Array | bool = True) -> Self:
        """The model after a move of so many radii, and a cycle later if time is ``passing``.

        Args:
            move: Shape ``(n,)``.
            passing: Whether the outputs drift meanwhile.
        """
        state, centre = self.state, jnp.clip(self.centre + move * self.radii, 0, 1)
        drifting = passing & state.history.can_learn_drift(self.filter)
        level = state.level + jnp.where(drifting, self.filter.drift, 0)
        # The first reading says nothing of another point until there are slopes.
        measured = state.started | (state.measured & jnp.all(move == 0))
        state = state._replace(centre=centre, level=level, measured=measured)
        return self.with_state(state._replace(filter=self.filter.moved(move, drifting)))

    def carried_to(self, centre: Array) -> Self:
        """The model about another scaled centre, with no time passing.

        Args:
            centre: Shape ``(n,)``.
        """
        (move,) = self.offsets(centre[None])
        state = self.moved(move, False).state._replace(centre=centre)
        if self.contexts:
            # No probe shows how an output bends with a context, so that has its own errors.
            ratio, step = self.radius / self.length_scale, jnp.where(self.is_context, move, 0)
            third = (constants.THIRD_DERIVATIVE * ratio) ** 2 * self.filter.likely_curvatures(ratio)
            bends = third * step[None] ** 2
            value = jnp.sum(bends * step[None] ** 4, axis=1) / 36
            state = state._replace(filter=state.filter.doubted(Doubts(value, curvature=bends)))
        return self.with_state(state)

    def in_context(self, centre: Array) -> Self:
        """The model about the same settings under the contexts' next values, given as a point.

        Args:
            centre: The old centre with those values, shape ``(n,)``.
        """
        state = self.state
        known = self.with_state(state._replace(centre=centre)).knows_context
        # Far beyond what was seen, a parabola is a worse guess than a line. And that jump must not
        # widen the range within which it would count as seen.
        square, pace = (centre - self.centre)[self.is_context] ** 2, state.seen.pace
        pace = jnp.where(known, pace + constants.PACE_RATE * (square - pace), pace)
        kalman = state.filter.straightened(self.is_context & ~known)
        state = state._replace(filter=kalman, seen=state.seen._replace(pace=pace))
        return self.with_state(state).carried_to(centre)

    def restarted(self, centre: Array, visited: Array, value: Array, variance: Array) -> Self:
        """The model about a distant centre. Its slopes and curvatures stay, as rough guesses.

        Args:
            centre: Scaled.
            visited: The same settings, under the contexts that they were read in.
            value: What the constraints would be there now. The cost is as good as unknown.
            variance: That of each.
        """
        kalman, (way, back) = self.filter, self.offsets(jnp.stack([centre, visited]))
        distance, steepness = safe_norm(way), safe_max(kalman.slopes[:, self.free] ** 2, 1)
        change = jnp.minimum(distance * self.radius / self.length_scale, 1) ** 2
        unknown = (steepness + kalman.noise + kalman.mixed * distance**2) * (1 + distance**2)
        value, variance = jnp.append(kalman.value[0], value), jnp.append(unknown[0], variance)
        curvatures = (kalman.curvatures**2 + steepness[:, None]) * change
        kalman = kalman.doubted(Doubts(slope=(steepness * change)[:, None], curvature=curvatures))
        kalman = kalman.anchored(back - way, value, variance)
        suspects = jnp.zeros_like(self.state.suspects)
        return self.with_state(self.state._replace(centre=centre, filter=kalman, suspects=suspects))

    def _prepared(self, readings: Readings) -> LocalState:
        """The state in units that suit some readings, with a prior for an output's first ones."""
        values, state = jnp.where(readings.usable, readings.values, 0), self.state

        def anew() -> LocalState:
            rescaled, cycle = self._converted(state.in_units_of(values), readings)
            first = _first_prior(rescaled, cycle)
            return rescaled._replace(filter=rescaled.filter.where(state.started, first))

        # Most cycles need neither, and a study then skips the work.
        size, leeway = jnp.sum(jnp.abs(values), axis=0), constants.UNIT_LEEWAY
        suits = (size < leeway * state.units) & (size * leeway > state.units)
        return jax.lax.cond(jnp.all(state.started & suits), lambda: state, anew)

    def _converted(self, state: LocalState, readings: Readings) -> tuple[LocalState, Cycle]:
        """A state with the σ of some readings, and those readings in its units."""
        usable, per_unit = readings.usable, 1 / state.units[None]
        offsets = self.offsets(readings.points, jnp.any(usable, axis=1))
        most = 2 * constants.UNIT_LEEWAY  # only an absurd reading is larger
        values = jnp.clip(jnp.where(usable, readings.values, 0) * per_unit, -most, most)
        noise = jnp.where(usable, readings.noise * per_unit, 0) ** 2
        count = jnp.sum(usable, axis=0, dtype=float)
        stated = jnp.where(count > 0, jnp.sum(noise, axis=0) / jnp.maximum(count, 1), state.stated)
        usual = stated
        if self.estimate_noise:  # what is learnt is the factor on the stated σ
            ratio = safe_divide(stated, state.stated)
            usual = jnp.where(state.started, state.noise * jnp.where(ratio > 0, ratio, 1), stated)
        return state._replace(noise=usual, stated=stated), Cycle(offsets, values, noise, usable)

    def _seen(self, read: Array) -> Seen:
        seen, present = self.state.seen, self.centre[self.is_context]
        lowest, highest = jnp.minimum(seen.lowest, present), jnp.maximum(seen.highest, present)
        return choose(read, seen._replace(lowest=lowest, highest=highest), seen)


def _first_prior(state: LocalState, cycle: Cycle) -> KalmanFilter:
    """The filter of an output's first cycle, whose readings set the size of its prior."""
    mean = jnp.sum(cycle.values, axis=0) / jnp.maximum(jnp.sum(cycle.usable, 0, float), 1)
    value, rows = jnp.where(state.measured, state.filter.value, mean), len(cycle.values)
    change = jnp.mean(jnp.where(cycle.usable, cycle.values - value[None], 0) ** 2, axis=0)
    length = jnp.maximum(safe_norm(cycle.offsets.ravel()) / rows**0.5, constants.NEAREST)
    blank = blank_filter(value, cycle.offsets.shape[1])
    return blank.with_prior(state.noise, change + state.noise, length, state.measured)
