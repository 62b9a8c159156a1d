"""Evolutionary operation that pools every measurement in a local model."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.local_model import LocalModel, blank_model
from jaxevop.algorithms.protocol import Algorithm, Probes, known_gradients, known_values
from jaxevop.algorithms.steps import (
    choose,
    constrained_step,
    cycle_status,
    permitted_fraction,
    safe_fraction,
)
from jaxevop.core import checks
from jaxevop.core.numerics import power_of_two, safe_divide, safe_norm, safe_sqrt
from jaxevop.core.pytree import Numbers, static
from jaxevop.core.task import Task

FIRST_LENGTH = 0.5
"""The first cycle's probes, in radii. Nothing is known yet, so they are taken to be safe."""

BLOCKED = 0.02
"""A probe this much shorter than its opposite goes to the opposite side, at half the length."""

DOUBT_DAMPING = 3.0
LEAST_DAMPING = 0.1
"""Beside the curvature, a step is resisted by these times the cost slope's doubt and its size."""

BRAKE_RANGE = (0.2, 8.0)
BRAKE_RATE = 0.3
"""The factor on the curvature falls at this rate while moves agree, and rises while they don't."""

GUESS_WEIGHT = 2.0
"""How many measurements a first guess of σ is worth."""

GUESS_CAUTION = 2.0
"""An estimate of σ from ν measurements is used times 1 + this/√ν."""


class PooledState(NamedTuple):
    """What ``PooledEvop`` carries from one cycle to the next.

    Attributes:
        reference: The scaled centre of the next probes, and the model's origin.
        model: What all measurements so far say about the outputs there.
        multipliers: The last step's, for constraints and cost scaled to unit slope.
        step: The last move, in radii.
        brake: The factor on the model's curvature, which is noisy and lacks its mixed terms.
        noise: Each output's σ², stated or estimated.
        evidence: How many measurements the estimates of σ² are worth.
        started: Whether a cycle has been told.
        units: Each output's unit in the model and in ``noise``, so that variances stay in range.
    """

    reference: Array
    model: LocalModel
    multipliers: Array
    step: Array
    brake: Array
    noise: Array
    evidence: Array
    started: Array
    units: Array


class PooledInfo(NamedTuple):
    """The workings of one cycle, in scaled inputs.

    Attributes:
        status: A ``Status`` code.
        upper_bound: The bound on each measured constraint at the new reference.
        backoff: The slack that the move aimed to leave between each bound and its limit.
        gradients: The slopes of the cost and the constraints there, shape ``(1 + m, n)``.
        noise: The σ of the cost and the constraints, stated or estimated.
        surprise: The recent size of each output's residuals, over the size that the model
            expects. Far above 1, σ is understated or the plant is rough or drifting.
    """

    status: Array
    upper_bound: Array
    backoff: Array
    gradients: Array
    noise: Array
    surprise: Array


class PooledEvop(Algorithm):
    """Axial probes as in Algorithm 1, with every measurement pooled in a local model.

    Each probe and each move goes only as far as the model's upper bounds on the constraints allow.
    Its safety is measured, not proved.

    Attributes:
        radius: The longest probe and the longest move, as a fraction of each input's range.
            More than half of ``length_scale`` counts as that half.
        noise_margin: The standard deviations, of noise and model error together, in a bound.
        probe_margin: The room for probes that the reference keeps from a limit, in radii.
        length_scale: The fraction of the box over which a slope may change by its own size.
            Lower it for a plant with sharp bends.
        estimate_noise: True takes the stated σ as a first guess, and learns σ from the residuals.
    """

    radius: Numbers = 0.05
    _: KW_ONLY
    noise_margin: Numbers = 5.0
    probe_margin: Numbers = 0.15
    length_scale: Numbers = 0.25
    estimate_noise: bool = static(default=False)

    takes_points_as_run = True

    def __post_init__(self) -> None:
        self._store(
            radius=checks.radius(self.radius),
            noise_margin=checks.non_negative("noise_margin", self.noise_margin),
            probe_margin=checks.non_negative("probe_margin", self.probe_margin),
            length_scale=checks.positive("length_scale", self.length_scale),
        )
        if self.estimate_noise not in (True, False):
            raise ValueError(f"estimate_noise must be True or False, not {self.estimate_noise!r}")

    def init(self, task: Task, measured: Array, key: Array | None = None) -> PooledState:
        """A model that knows only the first measurement."""
        measured, start = jnp.asarray(measured, float), jnp.asarray(task.start, float)
        noise = jnp.asarray(task.noise, float)
        units = power_of_two(jnp.maximum(noise, jnp.abs(measured)))
        return PooledState(
            reference=start,
            model=blank_model(measured / units, len(start)),
            multipliers=jnp.zeros(len(measured) - 1 + len(known_values(task, start))),
            step=jnp.zeros_like(start),
            brake=jnp.full((), 2, float),
            noise=(noise / units) ** 2,
            evidence=jnp.full_like(measured, GUESS_WEIGHT),
            started=jnp.zeros((), bool),
            units=units,
        )

    def ask(self, task: Task, state: PooledState) -> Probes:
        """A probe to each side along each axis, each as long as its upper bounds allow."""
        axes = np.eye(len(state.reference), dtype=bool)
        margins = state.model.margins_here(self.noise_margin)

        def moves(lengths: Array) -> Array:
            return jnp.where(axes, lengths[:, None] * self._reach, 0)

        def longest(room: Array) -> Array:
            full = jnp.clip(room, -1, 1)
            bounds = [state.model.axial_bounds(t * full, margins)[1:] for t in (0, 0.5, 1)]
            first = jnp.clip(room, -FIRST_LENGTH, FIRST_LENGTH)
            lengths = jnp.where(state.started, full * safe_fraction(bounds), first)
            return lengths * permitted_fraction(task, state.reference, moves(lengths))

        down, up = map(longest, self._room(state))
        sides = (
            moves(jnp.where(up < -BLOCKED * down, down / 2, up)),
            moves(jnp.where(-down < BLOCKED * up, up / 2, down)),
        )
        offsets = jnp.stack(sides, axis=1).reshape(-1, len(axes))
        return Probes.permitted(task, state.reference[None] + offsets)

    def tell(
        self, task: Task, state: PooledState, probes: Probes, measured: Array
    ) -> tuple[PooledState, PooledInfo]:
        """Learn from the points as given, then move. A NaN or infinity changes nothing."""
        made = probes.made[:, None]
        finite = jnp.all(jnp.isfinite(measured) | ~made) & jnp.all(jnp.isfinite(state.model.value))
        state = _with_units(state, jnp.where(made & finite, measured, 0))
        units = state.units
        measured = jnp.where(made & finite, measured * (1 / units[None]), state.model.value[None])
        offsets = jnp.where(made, probes.points - state.reference[None], 0) / self._reach

        learnt = self._learn(state, offsets, measured, probes.made)
        aim, multipliers, backoff = self._aim(task, learnt)
        margins = learnt.model.margins_here(self.noise_margin)
        ahead = [learnt.model.bound(t * aim, margins)[1:] for t in (0.5, 1)]
        step = aim * safe_fraction([learnt.model.bound_here(margins)[1:], *ahead])
        step *= permitted_fraction(task, state.reference, step[None] * self._reach)
        cosine = safe_divide(jnp.sum(step * state.step), safe_norm(step) * safe_norm(state.step))
        moved = learnt._replace(
            reference=jnp.clip(state.reference + step * self._reach, 0, 1),
            model=learnt.model.moved(step),
            multipliers=multipliers,
            step=step,
            brake=jnp.clip(state.brake * jnp.exp(-BRAKE_RATE * cosine), *BRAKE_RANGE),
        )

        state = choose(finite, moved, state)
        bound = state.model.bound_here(self.noise_margin)[1:]
        stalled = jnp.any((bound > 0) & (learnt.model.bound_here(self.noise_margin)[1:] > 0))
        info = PooledInfo(
            status=cycle_status(finite, stalled, jnp.any(step != 0)),
            upper_bound=bound * units[1:],
            backoff=backoff * units[1:],
            gradients=state.model.slopes * units[:, None] / self._reach,
            noise=safe_sqrt(state.noise) * units,
            surprise=safe_sqrt(state.model.surprise),
        )
        return state, info

    def reference(self, task: Task, state: PooledState) -> Array:
        """The centre of the next probes."""
        return state.reference

    def reported_gradients(self, report: PooledInfo) -> Array:
        """The model's slopes."""
        return report.gradients

    @property
    def _reach(self) -> Array:
        """The radius in use. Farther than half a length scale the model says next to nothing."""
        return jnp.minimum(self.radius, self.length_scale / 2)

    def _learn(
        self, state: PooledState, offsets: Array, measured: Array, made: Array
    ) -> PooledState:
        """The state with one cycle's measurements in its model, and in its σ if that is learnt."""
        change = jnp.mean((measured - state.model.value[None]) ** 2, axis=0) + state.noise
        first = state.model.with_prior(state.noise, change / FIRST_LENGTH**2)
        model, squares, shares = choose(state.started, state.model, first).observe(
            offsets, measured, made
        )
        noise = cautious = state.noise
        evidence = state.evidence
        if self.estimate_noise:
            evidence += jnp.sum(shares, axis=0)
            errors = squares * model.noise[None] - noise[None]
            noise += jnp.sum(shares * errors, axis=0) / evidence
            cautious = noise * (1 + GUESS_CAUTION / jnp.sqrt(evidence)) ** 2
            # What was learnt under too small a σ is less certain than it seemed.
            growth = jnp.maximum(safe_divide(cautious, model.noise), 1)
            model = model._replace(covariance=model.covariance * growth[:, None, None])
        model = model.with_errors(cautious, self._reach / self.length_scale)
        return state._replace(model=model, noise=noise, evidence=evidence, started=jnp.array(True))

    def _aim(self, task: Task, state: PooledState) -> tuple[Array, Array, Array]:
        """The model's best step in radii, its multipliers, and the back-offs that it keeps."""
        model, outputs = state.model, len(state.noise)
        known = known_gradients(task, state.reference) * self._reach
        slopes = jnp.concatenate([model.slopes, known])
        doubt = jnp.pad(safe_sqrt(jnp.mean(model.slope_variances, axis=1)), (0, len(known)))
        bounds = jnp.append(
            model.bound_here(self.noise_margin), known_values(task, state.reference)
        )
        steepness = safe_norm(slopes)
        backoffs = self.probe_margin * (steepness + self.noise_margin * doubt / 2)
        # No step of one radius makes up more than the steepness.
        excess = jnp.minimum(bounds + backoffs, steepness)

        units = safe_divide(1.0, steepness + doubt)
        weights = jnp.append(1, state.multipliers) * units
        curvature = jnp.sum(weights[:outputs, None] * model.curvatures, axis=0)
        damping = state.brake * jnp.maximum(curvature, 0)
        damping += DOUBT_DAMPING * doubt[0] * units[0] + LEAST_DAMPING
        slopes, excess = slopes * units[:, None], excess * units
        step, multipliers = constrained_step(
            slopes[0], damping, slopes[1:], excess[1:], self._room(state), state.multipliers
        )
        return step, multipliers, backoffs[1:outputs]

    def _room(self, state: PooledState) -> tuple[Array, Array]:
        """The box's corners, in radii from the reference."""
        return -state.reference / self._reach, (1 - state.reference) / self._reach


def _with_units(state: PooledState, measured: Array) -> PooledState:
    """The same knowledge in units that suit these measurements."""
    model = state.model
    known = jnp.abs(model.value) + safe_sqrt(state.noise + model.noise)
    units = power_of_two(known * state.units + jnp.sum(jnp.abs(measured), axis=0))
    ratio = state.units / units
    noise = state.noise * ratio * ratio
    return state._replace(model=model.scaled(ratio), noise=noise, units=units)
