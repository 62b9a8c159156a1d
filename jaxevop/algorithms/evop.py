"""Algorithm 1 of the paper: feasible-side evolutionary operation."""

from dataclasses import KW_ONLY
from statistics import NormalDist
from typing import Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.designs import DESIGNS, Design
from jaxevop.algorithms.domain import (
    Domain,
    Probes,
    coarsest_step,
    inside_box,
    largest_noise,
    rounded_up,
    too_coarse,
)
from jaxevop.algorithms.priors import LipschitzModel, checked_prior, prior_constants
from jaxevop.algorithms.protocol import Algorithm
from jaxevop.core import checks
from jaxevop.core.numerics import exact_ratio, tempering
from jaxevop.core.pytree import Numbers, static, unchecked
from jaxevop.core.task import Status, Task
from jaxevop.theory import backoff, chebyshev_margin, fit_multipliers

TIE_THRESHOLD = 1e-4
"""A Lagrangian gradient this much shorter than the cost's counts as zero."""

THREE_SIGMA = NormalDist().cdf(3)
"""The confidence of the paper's noise margin."""


class EvopState(NamedTuple):
    """What Algorithm 1 carries from one cycle to the next.

    Attributes:
        offset: The reference's distance from the start, in lattice spacings. At a fixed radius
            these are whole numbers, so rounding can't pile up.
        measured: The measurement with which the reference was chosen.
        cycle: The number of the next cycle, from 1.
        gradients: The last measured slopes, kept only where known constraints can block an axis.
    """

    offset: Array
    measured: Array
    cycle: Array
    gradients: Array | None = None


class EvopInfo(NamedTuple):
    """The workings of one cycle, in scaled inputs.

    Attributes:
        status: A ``Status`` code.
        upper_bound: Each constraint's measurement at the new reference, plus its noise margin.
        backoff: ``δ‖κ_j‖`` for each constraint.
        gradients: Step 4's slopes of the cost and the constraints, shape ``(1 + m, n)``.
        lipschitz: Step 5's κ, shape ``(m, n)``.
        active: Step 6's nearly active constraints: the measured ones, then the known ones.
        multipliers: Step 7's λ, in the same order.
        lagrangian_gradient: Step 7's ∇L, set to 0 in a tie.
        admissible: Which candidates pass step 8's check: the reference, then each probe.
    """

    status: Array
    upper_bound: Array
    backoff: Array
    gradients: Array
    lipschitz: Array
    active: Array
    multipliers: Array
    lagrangian_gradient: Array
    admissible: Array


class Evop(Algorithm):
    """Feasible-side evolutionary operation: with the defaults, Algorithm 1 of Bunin (2016).

    Each cycle probes at ±δ along every axis from the reference, and fits slopes to the readings. It
    takes the Lipschitz constants ``κ_ji = |∂g_j/∂u_i| + slope_margin · σ_j √2 / (s_i δ)``, with s_i
    probes on axis i. It then moves to the point that is lowest along the Lagrangian's gradient,
    among those whose readings have ``g_j + noise_margin · σ_j ≤ -δ ‖κ_j‖`` for every j. The
    constants lag a cycle behind a sharply curved limit, so it can violate. A trace's ``info`` has
    each cycle's ``gradients``, ``lipschitz``, ``backoff``, ``active``, ``multipliers``,
    ``lagrangian_gradient``, ``admissible`` and ``upper_bound``, in scaled inputs.

    **Known constraints** need no back-off and no margin: a probe at which one is above 0 or NaN, in
    the working precision, is not made. It is then nearly active, and enters step 7 with its true
    gradient. ``info.active`` and ``info.multipliers`` list the known constraints after the measured
    ones. If the remaining probes can't determine an input's slopes, those keep their last measured
    values (0 before the first), with the margin of a one-sided difference. So start where each
    input can be probed. A cycle with no probe at all stalls.

    **The factorial design** probes at ``±δ/√n`` along every axis, which is then the lattice's
    spacing. The corners estimate each slope β independently, so ``κ_ji = |β_ji| + slope_margin ·
    (σ_j / δ) √(n / 2ⁿ)``. For one or two inputs that margin equals the axial one, and for six it is
    0.43 of it. Half of it is the only allowance for curvature, so with many inputs and curved
    limits, raise ``slope_margin`` or give ``lipschitz``. At a bound, a level that would leave the
    box is replaced by the reference's own, since dropping those corners would confound two inputs
    at their bounds and leave no move along a bound. There, and where known constraints remove
    corners, the slopes are a least-squares fit with the design matrix X, and the margin is
    ``slope_margin · σ_j √((XᵀX)⁻¹)_ii``.

    Attributes:
        radius: The probes' distance δ from the reference, as a fraction of each input's range, up
            to 0.5.
        noise_margin: The multiple of σ added to a measured constraint in steps 6 and 8.
            ``"chebyshev"`` is the multiple, 27.2, that has the confidence of 3σ for any noise, and
            often stalls a campaign; ``theory.chebyshev_margin`` gives it for another confidence.
        slope_margin: The multiple of a slope's standard deviation added to κ in step 5.
        backoff: False puts 0 for the back-off in steps 6 and 8, and keeps the noise margin.
        anneal: True divides the radius and all noise, the plant's too, by √k in cycle k.
            ``"radius"`` shrinks the radius alone, since a real plant's noise doesn't shrink.
        schedule: Factors on the radius for cycles 1, 2, ...; the last one then stays.
        design: ``"axial"`` for the paper's 2n probes, or ``"factorial"`` for the 2ⁿ corners of the
            cube inscribed in the ball, with up to 10 inputs.
        lipschitz: Prior constants, below which step 5's κ never falls: numbers in scaled inputs,
            shape ``(m, n)``, or a ``LipschitzModel``. With ``slope_margin=0`` they are used as they
            stand, unless a measured slope exceeds them.

    Example:
        ```python
        trace = je.run(je.problems.cstr(), je.Evop(radius=0.04), jax.random.key(0), cycles=40)
        trace.info.lipschitz[0]  # κ in cycle 1
        ```
    """

    radius: Numbers = 0.05
    _: KW_ONLY
    noise_margin: Numbers = 3.0
    slope_margin: Numbers = 6.0
    backoff: bool = static(default=True)
    anneal: bool | Literal["radius"] = static(default=False)
    schedule: Numbers | None = None
    design: Literal["axial", "factorial"] = static(default="axial")
    lipschitz: Numbers | LipschitzModel | None = None

    risk_jumps_with_radius = True  # as its points cross a limit

    def __post_init__(self) -> None:
        if isinstance(self.noise_margin, str):
            checks.choice("noise_margin", self.noise_margin, ["chebyshev"])
            self._store(noise_margin=chebyshev_margin(THREE_SIGMA))
        self._store(
            radius=checks.radius(self.radius),
            noise_margin=checks.non_negative("noise_margin", self.noise_margin),
            slope_margin=checks.non_negative("slope_margin", self.slope_margin),
        )
        checks.choice("design", self.design, DESIGNS)
        if self.lipschitz is not None:
            self._store(lipschitz=checked_prior(self.lipschitz))
        if self.backoff not in (True, False):
            raise ValueError(f"backoff must be True or False, not {self.backoff!r}")
        if self.anneal not in (True, False, "radius"):
            raise ValueError(f"anneal must be True, False or 'radius', not {self.anneal!r}")
        if self.schedule is not None:
            self._store(schedule=checks.vector("schedule", self.schedule))
            if len(self.schedule) == 0:
                raise ValueError("schedule is empty; give at least one factor, or leave it out")
            radii = self.radius * self.schedule
            checks.require(
                "radius * schedule", radii, lambda x: (x > 0) & (x <= 0.5), "in (0, 0.5]"
            )

    def init(self, task: Task, measured: Array, key: Array | None = None) -> EvopState:
        """Step 2."""
        can_be_blocked = Domain(task).has_known_constraints
        slopes = jnp.zeros((len(task.noise), len(task.start))) if can_be_blocked else None
        offset = jnp.zeros_like(task.start)
        return EvopState(offset, jnp.asarray(measured, float), jnp.int32(1), slopes)

    def ask(self, task: Task, state: EvopState) -> Probes:
        """Step 3: the design's probes, where the box and the known constraints allow them."""
        return self._design(task, state).probes()

    def tell(
        self, task: Task, state: EvopState, probes: Probes, measured: Array
    ) -> tuple[EvopState, EvopInfo]:
        """Steps 4 to 8. A measurement that isn't finite keeps the reference, with ``FAILED``."""
        design = self._design(task, state)
        radius = self.radius * design.shrinkage
        noise = largest_noise(task, probes, measured)
        if not task.has_even_noise:  # the reference's reading is among the candidates too
            noise = jnp.maximum(noise, unchecked(task, reading_noise=None).noise_of(state.measured))
        noise = noise[1:] * self.noise_factor(state.cycle)
        made = jnp.concatenate([jnp.ones(1, bool), probes.made])
        measured = jnp.where(probes.made[:, None], measured, 0)
        values = jnp.concatenate([state.measured[None], measured])
        margin = self.noise_margin * noise
        bounds = values[:, 1:] + margin[None]
        finite = jnp.all(jnp.isfinite(measured)) & jnp.all(jnp.isfinite(state.measured))
        moves = design.moves

        gradients = self._regression(design, values, made, state.gradients)
        lipschitz = self._lipschitz(design, gradients[1:], noise, made, radius)
        backoffs = backoff(lipschitz, radius if self.backoff else 0.0)
        active = self._nearly_active(bounds, made, backoffs)
        all_gradients, active = _with_known(design, gradients, active)
        multipliers, direction = self._lagrangian(all_gradients, active)
        admissible = self._admissible(bounds, finite & _candidates(task, made), backoffs)
        choice = self._choose(moves, direction, admissible)
        move, kept = self._move(choice, moves, values)

        offset = state.offset + move * design.shrinkage
        info = EvopInfo(
            status=self._status(finite, admissible, choice),
            upper_bound=kept[1:] + margin,
            backoff=backoffs,
            gradients=design.stretched(gradients, -1),
            lipschitz=design.stretched(lipschitz, -1),
            active=active,
            multipliers=multipliers,
            lagrangian_gradient=direction,
            admissible=admissible,
        )
        slopes = None if state.gradients is None else gradients
        return EvopState(offset, kept, state.cycle + 1, slopes), info

    def reference(self, task: Task, state: EvopState) -> Array:
        """The point that step 8 chose last."""
        return DESIGNS[self.design](task, state.offset, self._spacing(task), 1.0).reference

    def lattice_spacing(self, task: Task) -> Numbers | None:
        """The radius, over √n for the factorial design, while fixed and without steps."""
        return self._spacing(task) if self._is_fixed and not Domain(task).has_steps else None

    def check_steps(self, task: Task) -> None:
        """Each probe is shortened to a whole number of steps, so the radius must be fixed."""
        if not self._is_fixed or (task.dials is not None and task.dials.log_range is not None):
            raise ValueError(
                "Evop keeps to steps only with a fixed radius and a linear scale; use PooledEvop, "
                "or leave out anneal, schedule and the log scale"
            )
        step, spacing = coarsest_step(task), self._spacing(task)
        if not checks.is_traced(self) and step > spacing * 1.0001:
            raise too_coarse(step, f"radius = {rounded_up(step * self.radius / spacing)}")

    def noise_factor(self, cycle: Array) -> Numbers:
        """1/√k under the paper's annealing."""
        return (
            1 / jnp.sqrt(jnp.asarray(cycle, float)) if self.anneal not in (False, "radius") else 1.0
        )

    def nominal_radius(self) -> Numbers:
        """The radius, times the schedule's largest factor."""
        return self.radius * self._largest_factor

    def with_nominal_radius(self, radius: Numbers) -> Self:
        """A copy whose schedule leads to that radius."""
        return self.replace(radius=radius / self._largest_factor)

    def least_radius(self, cycles: int) -> float:
        """The radius, as far as annealing and the schedule shrink it."""
        return float(self.radius * self._factors(cycles).min())

    def state_after_restart(self, fresh: EvopState, old: EvopState) -> EvopState:
        """The count of cycles goes on, lest a shrinking radius grow again."""
        return fresh._replace(cycle=old.cycle)

    def state_from(self, before: "Evop", state: EvopState) -> EvopState:
        """The same reference, in spacings of this radius."""
        return state._replace(offset=state.offset * exact_ratio(before.radius, self.radius))

    def reported_gradients(self, report: EvopInfo) -> Array:
        """Step 4's slopes."""
        return report.gradients

    def reported_active(self, report: EvopInfo) -> Array:
        """Step 6's constraints."""
        return report.active

    # The steps are methods so that a variant can replace them. Each array has a row for each
    # candidate: the reference, then the probes.

    def _regression(self, design: Design, values: Array, made: Array, last: Array | None) -> Array:
        """Step 4. A slope that this cycle couldn't measure stays as it last was."""
        gradients = design.gradients(values, made)
        if last is None:
            return gradients
        return jnp.where(design.determined(made)[None], gradients, last)

    def _lipschitz(
        self, design: Design, gradients: Array, noise: Array, made: Array, radius: Numbers
    ) -> Array:
        """Step 5, raised to the prior if there is one."""
        estimate = design.lipschitz(gradients, noise, made, self.slope_margin)
        if self.lipschitz is None:
            return estimate
        prior = prior_constants(self.lipschitz, design.task, design.reference, radius)
        return jnp.maximum(estimate, design.stretched(prior))

    def _nearly_active(self, bounds: Array, made: Array, backoffs: Array) -> Array:
        """Step 6: the constraints whose back-off some measurement of this cycle reaches."""
        return jnp.any(made[:, None] & (bounds >= -backoffs[None]), axis=0)

    def _lagrangian(self, gradients: Array, active: Array) -> tuple[Array, Array]:
        """Step 7: λ and ∇L, from the gradients of the cost and then of the constraints."""
        multipliers, direction = fit_multipliers(gradients[0], gradients[1:], active)
        return multipliers, zero_if_tied(direction, gradients[0])

    def _admissible(self, bounds: Array, made: Array, backoffs: Array) -> Array:
        """Step 8 (ii): the candidates whose upper bounds keep every back-off."""
        return made & jnp.all(bounds <= -backoffs[None], axis=1)

    def _choose(self, moves: Numbers, direction: Array, admissible: Array) -> Array:
        """Step 8 (i): the first admissible candidate with the lowest score, else the reference."""
        scores = jnp.sum(moves * direction[None], axis=1)
        return jnp.argmin(jnp.where(admissible, scores, jnp.inf))

    def _move(self, choice: Array, moves: Numbers, values: Array) -> tuple[Array, Array]:
        """The chosen candidate's offset and the measurement that it keeps."""
        return jnp.asarray(moves)[choice], values[choice]

    def _status(self, finite: Array, admissible: Array, choice: Array) -> Array:
        outcome = jnp.where(choice > 0, Status.MOVED.value, Status.STAYED.value)
        outcome = jnp.where(jnp.any(admissible), outcome, Status.STALLED.value)
        return jnp.where(finite, outcome, Status.FAILED.value).astype(jnp.int32)

    @property
    def _is_fixed(self) -> bool:
        return not self.anneal and self.schedule is None

    @property
    def _largest_factor(self) -> Numbers:
        return 1.0 if self.schedule is None else self._factors(len(self.schedule)).max()

    def _factors(self, cycles: int) -> Numbers:
        """The ``_shrinkage`` of so many cycles, on the host unless the schedule is traced."""
        numbers = np.arange(1, cycles + 1)
        factors = numbers**-0.5 if self.anneal else np.ones(cycles)
        if self.schedule is None:
            return factors
        return self.schedule[np.minimum(numbers, len(self.schedule)) - 1] * factors

    def _shrinkage(self, cycle: Array) -> Numbers:
        """A cycle's radius as a multiple of ``radius``."""
        factor: Numbers = 1 / jnp.sqrt(cycle.astype(float)) if self.anneal else 1.0
        if self.schedule is not None:
            factor = factor * jnp.asarray(self.schedule)[jnp.minimum(cycle, len(self.schedule)) - 1]
        return factor

    def _spacing(self, task: Task) -> Numbers:
        return DESIGNS[self.design].lattice_spacing(self.radius, len(task.start))

    def _design(self, task: Task, state: EvopState) -> Design:
        shrinkage = self._shrinkage(state.cycle)
        return DESIGNS[self.design](task, state.offset, self._spacing(task), shrinkage)


def _with_known(design: Design, gradients: Array, active: Array) -> tuple[Array, Array]:
    """Append the known constraints. As in step 6, one is nearly active if it rules out a probe."""
    domain, (points, inside) = Domain(design.task), inside_box(design.points(design.moves[1:]))
    forbids = jnp.any(inside[:, None] & ~(domain.known_values(points) <= 0), axis=0)
    exact = design.stretched(domain.known_gradients(design.reference))
    return jnp.concatenate([gradients, exact]), jnp.append(active, forbids.astype(active.dtype))


def _candidates(task: Task, made: Array) -> Array:
    """The experiments made; or none, which stalls, if known constraints forbade every probe."""
    return made & jnp.any(made[1:]) if Domain(task).has_known_constraints else made


def zero_if_tied(lagrangian_gradient: Array, cost_gradient: Array) -> Array:
    """Drop a Lagrangian gradient that is only rounding error, which must not pick the move."""
    factor, _ = tempering(jnp.sum(jnp.abs(cost_gradient)))
    left, whole = (jnp.sum((x * factor) ** 2) for x in (lagrangian_gradient, cost_gradient))
    tied = left <= TIE_THRESHOLD**2 * whole
    return jnp.where(tied, 0, lagrangian_gradient)
