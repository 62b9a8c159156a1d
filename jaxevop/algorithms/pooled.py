"""Evolutionary operation that pools every measurement in a local model."""

from dataclasses import KW_ONLY
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes, coarsest_step, rounded_up, too_coarse
from jaxevop.algorithms.model_based import ModelBased, ModelBasedState
from jaxevop.algorithms.parts.local import earlier
from jaxevop.algorithms.parts.local.axial import AxialProposal, blind_rise
from jaxevop.algorithms.parts.local.constants import PROBE_MARGIN
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.algorithms.parts.local.safe_set import LocalSafeSet
from jaxevop.algorithms.parts.protocols import Readings
from jaxevop.algorithms.protocol import cycle_status
from jaxevop.core import checks
from jaxevop.core.numerics import exact_ratio, safe_norm, safe_sqrt
from jaxevop.core.pytree import Numbers, static
from jaxevop.core.task import Status, Task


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
        kinks: Which constraints, not marked as ``kinked``, have just read far above the smooth fit
            for the second time in one place.
    """

    status: Array
    upper_bound: Array
    backoff: Array
    gradients: Array
    noise: Array
    surprise: Array
    centre: Array
    drift: Array
    kinks: Array = None  # type: ignore[assignment]


class PooledEvop(ModelBased):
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

    revision = 3
    learns_contexts = True

    def __post_init__(self) -> None:
        self._store(
            radius=checks.radius(self.radius),
            noise_margin=checks.non_negative("noise_margin", self.noise_margin),
            probe_margin=checks.non_negative("probe_margin", self.probe_margin),
            length_scale=checks.positive("length_scale", self.length_scale),
        )
        if self.estimate_noise not in (True, False):
            raise ValueError(f"estimate_noise must be True or False, not {self.estimate_noise!r}")

    def parts(self, task: Task) -> tuple[LocalQuadratic, LocalSafeSet, AxialProposal]:
        """A quadratic for each output, its upper bounds, and probes along the axes."""
        settings = self._radius, self.length_scale, self.noise_margin, self.estimate_noise
        model = LocalQuadratic(task.start, *settings, task.contexts)
        safe_set = LocalSafeSet(PROBE_MARGIN * self.noise_margin, task.safe_radius, task.kinked)
        return model, safe_set, AxialProposal(self.probe_margin)

    def tell(
        self, task: Task, state: ModelBasedState, probes: Probes, measured: Array
    ) -> tuple[ModelBasedState, PooledInfo]:
        """Learn, move the centre, and recommend. NaN is missing; infinity voids the whole cycle."""
        readings = Readings.of(task, probes, measured)
        finite = ~jnp.any(jnp.isinf(readings.values) & probes.made[:, None])
        state, stalled, moved = self._cycle(
            task, state, readings._replace(usable=readings.usable & finite)
        )

        (_, model, safe_set, reference), _ = self.situation(task, state)
        kalman, units = model.filter, model.state.units
        margin, status = safe_set.lesser.margin, cycle_status(finite, stalled, moved)
        (bound,) = kalman.bounds_along(model.offsets(reference[None])[0], [1.0], margin)
        given = safe_norm(reference - task.start) < safe_set.state.safe_radius
        bound = jnp.where(model.state.started, bound * units, jnp.inf)
        return state, PooledInfo(
            status=jnp.where(finite & state.proposal.trail.lost, Status.UNCERTIFIED.value, status),
            upper_bound=jnp.where(given, jnp.minimum(bound, 0), bound)[1:],
            backoff=(blind_rise(kalman.slopes[:, model.free]) * units)[1:],
            gradients=kalman.slopes * units[:, None] / model.radii[None],
            noise=safe_sqrt(model.state.noise) * units,
            surprise=safe_sqrt(kalman.surprise),
            centre=model.centre,
            drift=kalman.drift * units,
            kinks=model.state.bent[1:] & ~np.isin(np.arange(len(units) - 1), task.kinked),
        )

    def centre(self, task: Task, state: ModelBasedState) -> Array:
        """The point that keeps room for probes."""
        return state.model.centre

    def check_steps(self, task: Task) -> None:
        """A step may be as long as the radius."""
        step = coarsest_step(task)
        if checks.is_traced(self) or step <= self.nominal_radius() * 1.0001:
            return
        needs = [f"radius = {rounded_up(step)}"] if step > self.radius else []
        needs += [f"length_scale = {rounded_up(2 * step)}"] if 2 * step > self.length_scale else []
        raise too_coarse(step, " and ".join(needs))

    def nominal_radius(self) -> Numbers:
        """The radius in use: at most half of ``length_scale``."""
        return self._radius if checks.is_traced(self) else min(self.radius, self.length_scale / 2)

    def with_nominal_radius(self, radius: Numbers) -> Self:
        """A copy with that radius, if it would be used."""
        if not checks.is_traced(self, radius) and radius > self.length_scale / 2:
            raise ValueError(
                f"radius must be at most half of length_scale, {self.length_scale / 2:g}, to be "
                f"used, not {radius:g}; raise length_scale too"
            )
        return self.replace(radius=radius)

    def state_at(self, task: Task, state: ModelBasedState, centre: Array) -> ModelBasedState:
        """The model is carried over, with the doubt of that distance."""
        now, proposal = self.situation(task, state)
        model = now.model.carried_to(centre)
        proposal = proposal.at_rest(now._replace(model=model))
        return state._replace(model=model.state, proposal=proposal.state, reference=centre)

    def state_with_earlier_runs(
        self, task: Task, state: ModelBasedState, runs: Probes, measured: Array
    ) -> ModelBasedState:
        """They teach the cost's slopes and curvatures. Safety rests on today's readings alone."""
        now, proposal = self.situation(task, state)
        model = earlier.with_runs(now.model, runs, measured)
        return state._replace(model=model.state, proposal=proposal.prompted().state)

    def state_from(self, before: "PooledEvop", state: ModelBasedState) -> ModelBasedState:
        """The same knowledge, in lengths of this radius."""
        ratio = exact_ratio(self._radius, before._radius)
        model, proposal = state.model.stretched(ratio), state.proposal.stretched(ratio)
        return state._replace(model=model, proposal=proposal)

    def reported_gradients(self, report: PooledInfo) -> Array:
        """The model's slopes."""
        return report.gradients

    def reported_kinks(self, report: PooledInfo) -> Array:
        """Those that a repeated high reading shows."""
        return report.kinks

    @property
    def _radius(self) -> Array:
        """The radius in use. Farther than half a length scale the model says next to nothing."""
        return jnp.minimum(self.radius, self.length_scale / 2)
