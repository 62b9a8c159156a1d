"""Log-barrier SGD with zeroth-order gradients, a peer to compare with.

The method is from Usmanova, As, Kamgarpour and Krause, "Log Barriers for Safe Black-box
Optimization with Application to Safe Reinforcement Learning".
"""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.domain import Domain, Probes, largest_noise
from jaxevop.algorithms.protocol import Algorithm, cycle_status
from jaxevop.core import checks, random
from jaxevop.core.numerics import magnitude, safe_divide, safe_max, safe_norm, safe_sqrt
from jaxevop.core.pytree import Numbers, choose
from jaxevop.core.task import Task

LEAST_SLACK = 1e-4
"""The floor on a slack α. A campaign that reaches it hardly moves."""

DECAY = 0.7
"""The factor on the barrier's weight at the end of each stage."""


class LogBarrierState(NamedTuple):
    """What ``LogBarrier`` carries from one cycle to the next.

    Attributes:
        reference: The scaled iterate x.
        key: The two words from which each cycle's directions are drawn.
        cycle: The number of the next cycle, from 1.
        sizes: The root of the sum over past cycles of each output's estimated squared slope.
    """

    reference: Array
    key: Array
    cycle: Array
    sizes: Array


class LogBarrierInfo(NamedTuple):
    """The workings of one cycle, in scaled inputs and the outputs' own units.

    Attributes:
        status: A ``Status`` code.
        upper_bound: Each constraint's F + cσ, plus the most that the step should add to it.
        backoff: Each constraint's slope times the radius.
        gradients: The estimates G at the old reference, shape ``(1 + m, n)``.
    """

    status: Array
    upper_bound: Array
    backoff: Array
    gradients: Array


class LogBarrier(Algorithm):
    """Gradient steps on a logarithmic barrier, each short enough to keep half of every slack.

    With n inputs, a cycle measures n times at the reference and once in each of n random
    directions, then takes one step.

    It follows Usmanova, As, Kamgarpour and Krause, "Log Barriers for Safe Black-box Optimization
    with Application to Safe Reinforcement Learning". Output 0 is the cost, F_i is the mean reading
    at the reference x, and ``c = √(ln(1/δ) / n)``. With the unit directions s, the step is
    ``-γ g``:

        G_i = Σ_s s (f_i(x + ν s) - F_i) / ν
        α_i = max(1e-4, -F_i - c σ_i - ν)
        g   = G_0 + η Σ_i G_i / α_i
        θ_i = |G_i · g| / ‖g‖ + c σ_i √(2n) / ν
        M   = M_0 + 2η Σ_i M_i / α_i + 4η Σ_i θ_i² / α_i²
        γ   = min(min_i α_i / (2θ_i + √(α_i M_i)) / ‖g‖, 1 / M)

    Four things are added to their method: directions are mirrored at the box, steps are projected
    onto it, known constraints join the barrier, and ``slopes`` that aren't given are estimated. The
    defaults are only a starting point, since the method is meant to be given its plant's constants.

    Attributes:
        radius: The probes' distance ν from the reference, as a fraction of each input's range.
        slopes: The size of the gradient of the cost and of each constraint, in scaled inputs; one
            number for all, or 1 + m. Each output is divided by its own. By default they are
            estimated from the probes.
        smoothness: A bound M on each output's curvature after that division; one number or 1 + m.
        barrier_weight: The first weight η of the barrier.
        stage_cycles: The cycles after which η is multiplied by 0.7.
        failure_probability: The δ of each confidence bound.
    """

    radius: Numbers = 0.05
    _: KW_ONLY
    slopes: Numbers | None = None
    smoothness: Numbers = 5.0
    barrier_weight: Numbers = 0.1
    stage_cycles: Numbers = 7.0
    failure_probability: Numbers = 0.01

    def __post_init__(self) -> None:
        self._store(
            radius=checks.radius(self.radius),
            smoothness=_positive_vector("smoothness", self.smoothness),
            barrier_weight=checks.positive("barrier_weight", self.barrier_weight),
            stage_cycles=checks.positive("stage_cycles", self.stage_cycles),
            failure_probability=checks.probability("failure_probability", self.failure_probability),
        )
        if self.slopes is not None:
            self._store(slopes=_positive_vector("slopes", self.slopes))

    def init(self, task: Task, measured: Array, key: Array) -> LogBarrierState:
        """Start at the safe point. The first measurement isn't used."""
        outputs = len(task.noise)
        for name, values in (("slopes", self.slopes), ("smoothness", self.smoothness)):
            if values is not None and jnp.size(values) not in (1, outputs):
                raise ValueError(
                    f"{name} has {jnp.size(values)} values; give one, or {outputs}: "
                    "one for the cost and one for each constraint"
                )
        start = jnp.asarray(task.start, float)
        return LogBarrierState(start, random.key_words(key), jnp.int32(1), jnp.zeros(outputs))

    def ask(self, task: Task, state: LogBarrierState) -> Probes:
        """n repeats, then n random directions, mirrored along any axis where they leave the box."""
        x = state.reference[None]
        normals = random.normals(state.key, state.cycle, (x.size, x.size))
        moves = self.radius * safe_divide(normals, safe_norm(normals)[:, None])
        moves = jnp.where((x + moves < 0) | (x + moves > 1), -moves, moves)
        return Probes.permitted(task, x + jnp.concatenate([jnp.zeros_like(moves), moves]))

    def tell(
        self, task: Task, state: LogBarrierState, probes: Probes, measured: Array
    ) -> tuple[LogBarrierState, LogBarrierInfo]:
        """Estimate values and gradients, and step. A NaN or infinity changes nothing."""
        x, n = state.reference, len(state.reference)
        finite = jnp.all(jnp.isfinite(measured) | ~probes.made[:, None])
        measured = jnp.where(probes.made[:, None] & finite, measured, 0)
        noise = largest_noise(task, probes, measured)
        values = _mean(measured[:n], probes.made[:n])
        directions = (probes.points[n:] - x[None]) / self.radius
        rises = (measured[n:] - values[None]) / self.radius
        gradients = n * _mean(rises[:, :, None] * directions[:, None], probes.made[n:])
        weights = jnp.sqrt(n * probes.made[n:] / jnp.maximum(jnp.sum(probes.made[n:]), 1))
        sizes = magnitude(jnp.vstack([state.sizes, rises * weights[:, None].astype(float)]).T)

        slopes = sizes / jnp.sqrt(state.cycle.astype(float))
        if self.slopes is not None:
            slopes = jnp.broadcast_to(self.slopes, slopes.shape)
        slopes = jnp.where(slopes > 0, slopes, 1)
        margins = jnp.sqrt(-jnp.log(self.failure_probability) / n) * noise
        slacks = (-(values + margins) / slopes - self.radius)[1:]
        step, rise = self._step(task, state, gradients / slopes[:, None], slacks, margins / slopes)

        stalled = jnp.any(slacks <= LEAST_SLACK)
        info = LogBarrierInfo(
            status=cycle_status(finite, stalled, jnp.any(step != 0)),
            upper_bound=(values + margins)[1:] + rise * slopes[1:],
            backoff=self.radius * slopes[1:],
            gradients=gradients,
        )
        moved = LogBarrierState(jnp.clip(x + step, 0, 1), state.key, state.cycle + 1, sizes)
        return choose(finite, moved, state), info

    def reference(self, task: Task, state: LogBarrierState) -> Array:
        """The current iterate."""
        return state.reference

    def state_after_restart(self, fresh: LogBarrierState, old: LogBarrierState) -> LogBarrierState:
        """The barrier's weight and the sizes of the slopes go on, lest a back-off shrink."""
        return fresh._replace(cycle=old.cycle, sizes=old.sizes)

    def reported_gradients(self, report: LogBarrierInfo) -> Array:
        """The estimates G."""
        return report.gradients

    def _step(
        self, task: Task, state: LogBarrierState, gradients: Array, slacks: Array, margins: Array
    ) -> tuple[Array, Array]:
        """The move -γg and the most it adds to each constraint, for outputs of unit slope."""
        x, m, domain = state.reference, len(slacks), Domain(task)
        known = domain.known_gradients(x)
        units = safe_divide(1.0, safe_norm(known))
        distances = jnp.where(units > 0, -domain.known_values(x) * units, 1)
        normals = jnp.concatenate([gradients[1:], known * units[:, None]])
        alpha = jnp.maximum(jnp.append(slacks, distances), LEAST_SLACK)
        smoothness = jnp.pad(jnp.broadcast_to(self.smoothness, (1 + m,)), (0, len(known)))
        gradient_margins = jnp.pad(margins[1:], (0, len(known))) * (2 * x.size) ** 0.5 / self.radius
        stage = jnp.floor((state.cycle - 1).astype(float) / self.stage_cycles)
        eta = self.barrier_weight * DECAY**stage

        g = gradients[0] + eta * jnp.sum(normals / alpha[:, None], axis=0)
        g = jnp.where(((x <= 0) & (g > 0)) | ((x >= 1) & (g < 0)), 0, g)
        direction = safe_divide(g, safe_norm(g))
        theta = jnp.abs(jnp.sum(normals * direction[None], axis=1)) + gradient_margins
        barrier = smoothness[0] + eta * jnp.sum(
            2 * smoothness[1:] / alpha + 4 * (theta / alpha) ** 2
        )
        inverse_limits = (2 * theta + safe_sqrt(alpha * smoothness[1:])) / alpha
        # No step needs to be longer than the box's diagonal.
        longest = 1 / safe_max(jnp.append(inverse_limits, x.size**-0.5), 0)
        length = jnp.minimum(longest, safe_norm(g) / barrier)
        step = jnp.clip(-length * direction, -x, 1 - x)
        step *= domain.permitted_fraction(x, step[None])
        return step, (length * theta + length**2 * smoothness[1:] / 2)[:m]


def _mean(rows: Array, made: Array) -> Array:
    """The mean of the rows that were made, or 0."""
    kept = jnp.where(made.reshape((-1,) + (1,) * (rows.ndim - 1)), rows, 0)
    return jnp.sum(kept, axis=0) / jnp.maximum(jnp.sum(made, dtype=float), 1)


def _positive_vector(name: str, value: Numbers) -> Numbers:
    return checks.require(name, checks.vector(name, value), lambda x: x > 0, "above 0")
