"""Evolutionary operation that pools every measurement in a local model."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import earlier
from jaxevop.algorithms.caution import LOWER_MARGIN, Caution, surely_violated
from jaxevop.algorithms.local_model import LocalModel, blank_model, deviation
from jaxevop.algorithms.pooled_state import (
    GUESS_WEIGHT,
    NEAREST,
    PooledInfo,
    PooledState,
    safe_part,
    with_learnt_noise,
    with_radius,
    with_units,
)
from jaxevop.algorithms.protocol import (
    Algorithm,
    Probes,
    coarsest_step,
    known_gradients,
    known_values,
    rounded_up,
    too_coarse,
)
from jaxevop.algorithms.rounding import Rounding
from jaxevop.algorithms.steps import Aim, choose, constrained_step, cycle_status, permitted_fraction
from jaxevop.core import checks
from jaxevop.core.numerics import (
    exact_ratio,
    power_of_two,
    safe_divide,
    safe_max,
    safe_norm,
    safe_sqrt,
)
from jaxevop.core.pytree import Numbers, static
from jaxevop.core.task import Task

REPEATED = 1.2
"""Probes go up to their bounds in every cycle, so these have a wider margin than one would need."""

GROWTH = 4.0
"""A probe is at most so many times as long as the last along its axis."""

FORESIGHT = 8.0
"""The cycles of drift for which the centre keeps room, since it needs probes to retreat."""

BLOCKED = 0.02
"""A probe this much shorter than its opposite goes to the opposite side, at half the length."""

DOUBT_DAMPING = 5.0
LEAST_DAMPING = 0.1
"""Beside the curvature, a step is resisted by these times the cost slope's doubt and its size."""

BRAKE_RANGE = (0.2, 8.0)
BRAKE_RATE = 0.3
"""The factor on the curvature falls at this rate while moves agree, and rises while they don't."""


class PooledEvop(Algorithm):
    """Axial probes as in Algorithm 1, with every measurement pooled in a local model.

    Each probe and each move goes only as far as the model's upper bounds on the constraints allow.
    The probes surround a centre that keeps room for them, and the reference is the best point near
    it that is safe. That safety is measured, not proved.

    Attributes:
        radius: The longest probe and the longest move, as a fraction of each input's range.
            More than half of ``length_scale`` counts as that half.
        noise_margin: The standard deviations, of noise and model error together, in a bound. An
            experiment keeps 1.2 times as many, and the reference 0.8 times.
        probe_margin: The room for probes that their centre keeps from a limit, in radii. It is
            two thirds of this at rest, and twice this at full speed.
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
    revision = 2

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
        constraints = len(measured) - 1 + len(known_values(task, start))
        return PooledState(
            centre=start,
            reference=start,
            model=blank_model(measured / units, len(start)),
            caution=Caution.blank(len(measured)),
            multipliers=jnp.zeros((2, constraints)),
            step=jnp.zeros_like(start),
            spans=jnp.full_like(start, NEAREST if len(measured) > 1 else 1),
            brake=jnp.full((), 2, float),
            noise=(noise / units) ** 2,
            evidence=jnp.full_like(measured, GUESS_WEIGHT),
            started=jnp.zeros((), bool),
            units=units,
            remainder=None if task.dials is None else jnp.zeros_like(start),
        )

    def ask(self, task: Task, state: PooledState) -> Probes:
        """Step 1: a probe to each side along each axis, as long as its upper bounds allow."""
        axes, room = np.eye(len(state.centre), dtype=bool), self._room(state)
        rounding = self._rounding(task, state)
        spans = state.spans if rounding is None else jnp.maximum(state.spans, rounding.lengths)

        def settable(lengths: Array) -> Array:
            return lengths if rounding is None else rounding.shortened(lengths)

        def moves(lengths: Array) -> Array:
            return jnp.where(axes, lengths[:, None] * self._reach, 0)

        def longest(room: Array) -> Array:
            full = settable(jnp.clip(room, -spans, spans))
            safe = state.caution.probe_fractions(state.model, full, self._margin)
            lengths = jnp.where(state.started, full * safe, full)
            return settable(lengths * permitted_fraction(task, state.centre, moves(lengths)))

        down, up = map(longest, room)
        if rounding is not None:
            down, up = rounding.lengthened((down, up), self._margin)
        # Where nothing is shown to be safe, the probes are as blind as the first ones. Where the
        # centre is shown to be unsafe, they must find the way out quickly.
        lost = state.started & jnp.any(surely_violated(state.model, self._margin)[1:])
        least = jnp.where(lost, 0.5, NEAREST)
        blind = jnp.maximum(up, -down) < least
        tries = jnp.maximum(room[0], -least), jnp.minimum(room[1], least)
        if rounding is not None:
            tries = rounding.blind(tries, lost)
        down, up = choose(blind, tries, (down, up))
        sides = (
            moves(settable(jnp.where(up < -BLOCKED * down, down / 2, up))),
            moves(settable(jnp.where(-down < BLOCKED * up, up / 2, down))),
        )
        offsets = jnp.stack(sides, axis=1).reshape(-1, len(axes))
        return Probes.permitted(task, state.centre[None] + offsets)

    def tell(
        self, task: Task, state: PooledState, probes: Probes, measured: Array
    ) -> tuple[PooledState, PooledInfo]:
        """Steps 2 to 4, from the points as given. A NaN or infinity changes nothing."""
        made = probes.made[:, None]
        finite = jnp.all(jnp.isfinite(measured) | ~made) & jnp.all(jnp.isfinite(state.model.value))
        offsets = jnp.where(made, probes.points - state.centre[None], 0) / self._reach

        learnt = self._learn(
            task, state, offsets, jnp.where(made & finite, measured, 0), probes.made
        )
        moved, blocked = self._move(task, learnt)
        # A campaign whose probes are still getting much longer hasn't stalled.
        stalled = (blocked & jnp.all(learnt.spans < 2 * state.spans)) | ~jnp.any(made)
        stalled |= self._unsure(learnt.model) & self._unsure(moved.model)
        state = choose(finite, self._recommend(task, moved), state)

        model, units = state.model, state.units
        step = moved.step if task.dials is None else (moved.centre - learnt.centre) / self._reach
        offset = (state.reference - state.centre) / self._reach
        (bound,) = model.bounds_along(offset, [1.0], LOWER_MARGIN * self._margin)
        info = PooledInfo(
            status=cycle_status(finite, stalled, safe_norm(step) > NEAREST / 100),
            upper_bound=(bound * units)[1:],
            backoff=(_blind_rise(model.slopes) * units)[1:],
            gradients=model.slopes * units[:, None] / self._reach,
            noise=safe_sqrt(state.noise) * units,
            surprise=safe_sqrt(model.surprise),
            centre=state.centre,
            drift=model.drift * units,
        )
        return state, info

    def reference(self, task: Task, state: PooledState) -> Array:
        """The best point near the centre that is safe, with room for the shortest probes."""
        return state.reference

    def check_steps(self, task: Task) -> None:
        """A step may be as long as the radius."""
        step = coarsest_step(task)
        if checks.is_traced(self) or step <= min(self.radius, self.length_scale / 2) * 1.0001:
            return
        needs = [f"radius = {rounded_up(step)}"] * (step > self.radius)
        needs += [f"length_scale = {rounded_up(2 * step)}"] * (2 * step > self.length_scale)
        raise too_coarse(step, " and ".join(needs))

    def nominal_radius(self) -> Numbers:
        """The radius in use: at most half of ``length_scale``."""
        return self._reach if checks.is_traced(self) else min(self.radius, self.length_scale / 2)

    def with_nominal_radius(self, radius: Numbers) -> "PooledEvop":
        """A copy with that radius, if it would be used."""
        if not checks.is_traced(self, radius) and radius > self.length_scale / 2:
            raise ValueError(
                f"radius must be at most half of length_scale, {self.length_scale / 2:g}, to be "
                f"used, not {radius:g}; raise length_scale too"
            )
        return self.replace(radius=radius)

    def centre(self, task: Task, state: PooledState) -> Array:
        """The point that keeps room for probes."""
        return state.centre

    def state_at(self, task: Task, state: PooledState, centre: Array) -> PooledState:
        """The model is carried over, with the doubt of that distance."""
        step = (centre - state.centre) / self._reach
        model = state.model.moved(step, jnp.zeros(len(state.noise), bool))
        remainder = None if task.dials is None else 0 * step
        return state._replace(centre=centre, reference=centre, model=model, remainder=remainder)

    def state_with_earlier_runs(
        self, task: Task, state: PooledState, runs: Probes, measured: Array
    ) -> PooledState:
        """They teach slopes and curvatures. Each output's level comes from today's runs alone."""
        offsets = jnp.where(runs.made[:, None], runs.points - state.centre[None], 0) / self._reach
        ratio = self._reach / self.length_scale
        return earlier.with_runs(state, offsets, measured, runs.made, ratio, self.noise_margin)

    def state_from(self, before: "PooledEvop", state: PooledState) -> PooledState:
        """The same knowledge, in lengths of this radius."""
        state = with_radius(state, exact_ratio(self._reach, before._reach))
        return state._replace(spans=jnp.clip(state.spans, NEAREST, 1))

    def reported_gradients(self, report: PooledInfo) -> Array:
        """The model's slopes."""
        return report.gradients

    @property
    def _reach(self) -> Array:
        """The radius in use. Farther than half a length scale the model says next to nothing."""
        return jnp.minimum(self.radius, self.length_scale / 2)

    @property
    def _margin(self) -> Numbers:
        """The standard deviations in an experiment's bound."""
        return REPEATED * self.noise_margin

    def _learn(
        self, task: Task, state: PooledState, offsets: Array, measured: Array, made: Array
    ) -> PooledState:
        """Step 2: put a cycle's measurements into the model, and into σ if that is learnt."""
        state = with_units(state, measured)
        value = state.model.value[None]
        measured = jnp.where(made[:, None], measured * (1 / state.units[None]), value)
        change = jnp.mean((measured - value) ** 2, axis=0) + state.noise
        length = jnp.maximum(safe_norm(offsets.ravel()) / len(made) ** 0.5, NEAREST)
        first = state.model.with_prior(state.noise, change, length)
        model, squares, shares = choose(state.started, state.model, first).observe(
            offsets, measured, made
        )
        state, cautious = state._replace(model=model), state.noise
        if self.estimate_noise:
            state, cautious = with_learnt_noise(state, squares, shares)
        model = state.model.with_errors(cautious, self._reach / self.length_scale)

        caution = state.caution.updated(model, self.noise_margin, state.started)
        near_start = safe_norm(state.centre - task.start) < self._reach
        return state._replace(
            model=caution.primed(model, state.caution, near_start),
            caution=caution,
            spans=jnp.clip(GROWTH * safe_max(jnp.abs(offsets), 0), NEAREST, 1),
            started=jnp.array(True),
        )

    def _move(self, task: Task, state: PooledState) -> tuple[PooledState, Array]:
        """Step 3: move the centre, keeping room for probes. Also says whether it is blocked."""
        model, margin = state.model, self._margin
        slopes, doubt, bounds = self._linearised(task, state, margin)
        room = self.probe_margin * (2 + 4 * safe_norm(state.step)) / 3
        backoffs = room * (safe_norm(slopes) + margin * doubt / 2)
        backoffs += FORESIGHT * jnp.pad(
            jnp.maximum(model.drift, 0), (0, len(slopes) - len(state.noise))
        )
        aim = self._aim(state, slopes, doubt, bounds + backoffs, 0)
        # A move along a limit adds doubt, so it may use up some of the room, but never all.
        slack = backoffs[: len(state.noise)] / 3
        step = safe_part(task, state, self._reach, aim.move, margin, slack)
        blocked = safe_norm(step) < jnp.minimum(NEAREST / 2, safe_norm(aim.move) / 10)
        step = move = jnp.where(blocked, 0, step)
        remainder = None
        if (rounding := self._rounding(task, state)) is not None:
            move = rounding.move(aim, margin, slack)
            remainder = rounding.remainder(aim, move)
            assert state.remainder is not None
            step = move + remainder - state.remainder

        cosine = safe_divide(jnp.sum(step * state.step), safe_norm(step) * safe_norm(state.step))
        moved = state._replace(
            centre=jnp.clip(state.centre + move * self._reach, 0, 1),
            model=model.moved(move, state.caution.has_footing(model)),
            multipliers=jnp.stack([aim.multipliers, state.multipliers[1]]),
            remainder=remainder,
            step=step,
            brake=jnp.clip(state.brake * jnp.exp(-BRAKE_RATE * cosine), *BRAKE_RANGE),
        )
        return moved, blocked

    def _recommend(self, task: Task, state: PooledState) -> PooledState:
        """Step 4: from the centre, go on to the best point that a blind probe could start from."""
        margin = LOWER_MARGIN * self._margin
        slopes, doubt, bounds = self._linearised(task, state, margin)
        backoffs = _blind_rise(slopes)
        aim = self._aim(state, slopes, doubt, bounds + backoffs, 1)
        slack = backoffs[: len(state.noise)]
        if (rounding := self._rounding(task, state)) is None:
            offset = safe_part(task, state, self._reach, aim.move, margin, slack)
        else:
            offset = rounding.move(aim, margin, slack)
        return state._replace(
            reference=jnp.clip(state.centre + offset * self._reach, 0, 1),
            multipliers=jnp.stack([state.multipliers[0], aim.multipliers]),
        )

    def _rounding(self, task: Task, state: PooledState) -> Rounding | None:
        return None if task.dials is None else Rounding(task, task.dials, state, self._reach)

    def _linearised(self, task: Task, state: PooledState, margin: Numbers) -> tuple[Array, ...]:
        """The slopes, their doubt and the bounds at the centre, with the known constraints last."""
        model, known = state.model, known_gradients(task, state.centre) * self._reach
        doubt = jnp.pad(deviation(jnp.mean(model.slope_variances, axis=1)), (0, len(known)))
        bounds = jnp.append(model.bound_here(margin), known_values(task, state.centre))
        return jnp.concatenate([model.slopes, known]), doubt, bounds

    def _aim(self, state: PooledState, slopes: Array, doubt: Array, excess: Array, row: int) -> Aim:
        """The model's best step in radii that makes up each excess."""
        model, multipliers, steepness = state.model, state.multipliers[row], safe_norm(slopes)
        units = safe_divide(1.0, steepness + doubt)
        weights = (jnp.append(1, multipliers) * units)[: len(state.noise), None]
        curvature = jnp.maximum(jnp.sum(weights * model.curvatures, axis=0), 0)
        damping = state.brake * curvature
        damping += DOUBT_DAMPING * doubt[0] * units[0] + LEAST_DAMPING
        # No step of one radius makes up more than the steepness.
        slopes, excess = slopes * units[:, None], jnp.minimum(excess, steepness) * units
        pull = jnp.where(self._unsure(model), 0, slopes[0])  # a retreat ignores the cost
        normals, excess, box, ahead = slopes[1:], excess[1:], self._room(state), state.remainder
        if ahead is None:
            move, multipliers = constrained_step(pull, damping, normals, excess, box, multipliers)
        else:
            there = excess + jnp.sum(normals * ahead[None], axis=1)
            box = box[0] - ahead, box[1] - ahead
            move, multipliers = constrained_step(
                pull + curvature * ahead, damping, normals, there, box, multipliers
            )
            move += ahead
        return Aim(move, multipliers, damping, normals, excess)

    def _unsure(self, model: LocalModel) -> Array:
        """Whether the centre isn't shown to be safe."""
        return jnp.any(model.bound_here(self._margin)[1:] > 0)

    def _room(self, state: PooledState) -> tuple[Array, Array]:
        """The box's corners, in radii from the centre."""
        return -state.centre / self._reach, (1 - state.centre) / self._reach


def _blind_rise(slopes: Array) -> Array:
    """The most that a blind probe adds to each output."""
    return NEAREST * safe_max(jnp.abs(slopes), 1)
