"""Evolutionary operation with a Gaussian process, for plants whose experiments are dear."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes, coarsest_step, rounded_up, too_coarse
from jaxevop.algorithms.model_based import ModelBased, ModelBasedState
from jaxevop.algorithms.parts.kriging import constants
from jaxevop.algorithms.parts.kriging.model import Kriging
from jaxevop.algorithms.parts.kriging.proposal import InteriorProposal
from jaxevop.algorithms.parts.kriging.safe_set import KrigingSafeSet
from jaxevop.algorithms.parts.protocols import Readings
from jaxevop.algorithms.protocol import cycle_status
from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, function, static, stored
from jaxevop.core.task import Status, Task

MAX_CAPACITY = 1024
"""One decision then takes about 10⁹ operations for each output."""


class GpInfo(NamedTuple):
    """The workings of one cycle of ``GpEvop``, in scaled inputs and the outputs' own units.

    Attributes:
        status: A ``Status`` code.
        upper_bound: The bound on each measured constraint at the new reference, shape ``(m,)``.
        backoff: Zeros, since the reference keeps no slack beyond its bounds.
        gradients: The slopes of the cost and the constraints at the latest experiment, shape
            ``(1 + m, n)``.
        noise: The σ that it assumes for each output, shape ``(1 + m,)``. It is a little above the
            stated one, and far above it where the readings scatter more.
        amplitude: The standard deviation of each output's departure from a tangent plane, at a
            distance of 1, that it expects from a steady curvature.
        length_scale: The distance beyond which that outweighs the output's rough part.
        trust: The factor on the rough model for each output: about 1 where the model is right,
            0 where it is useless or absent, and below 0 where its slopes have the wrong sign.
    """

    status: Array
    upper_bound: Array
    backoff: Array
    gradients: Array
    noise: Array
    amplitude: Array
    length_scale: Array
    trust: Array


@runtime_checkable
class _Evaluates(Protocol):
    """A ``Problem``, of which algorithms know nothing more."""

    def evaluate(self, point: Any) -> Any: ...


class GpEvop(ModelBased):
    """One experiment at a time, chosen by a Gaussian process that learns its own amplitudes.

    It is for budgets of some dozens of experiments. A point counts as safe only if the process's
    upper confidence bound says so, and a Lipschitz bound from a reading nearby too. That safety is
    measured, not proved. A wild reading is measured again before it counts. Its decisions have no
    derivatives.

    Attributes:
        model: A rough model, ``model(u) -> (cost, constraints)`` in the user's units, written like
            a plant; or a ``Problem``, such as the ``surrogate`` of a SciPy model. It learns a
            factor on each output of the model, and the difference that is left. The model's own
            limits never certify a point, and no point is tried where it gives NaN.
        caution: The factor on its margins. Below 1 it is quicker, and violates more often.
        radius: No experiment lies farther than this from an earlier one along any axis, as a
            fraction of the input's range. Lower it for a plant whose limits rise like walls.
        batch: The experiments in a cycle. Each is safe on its own.
        capacity: The most experiments that it keeps; by default 8 (n + 1) for n inputs, and at
            least 48. Memory grows with its square, and the time for an experiment with its cube.

    >>> GpEvop(batch=4)
    GpEvop(caution=1.0, radius=0.05, batch=4)
    """

    model: Callable[[Array], Any] | None = function(default=None)
    _: KW_ONLY
    caution: Numbers = 1.0
    radius: Numbers = 0.05
    batch: int = static(default=1)
    capacity: int | None = static(default=None)

    learns_contexts = True

    def __post_init__(self) -> None:
        self._store(
            caution=checks.positive("caution", self.caution),
            radius=checks.radius(self.radius),
            batch=checks.integer("batch", self.batch, 1, MAX_CAPACITY // 2),
        )
        if self.capacity is not None:
            self._store(capacity=checks.integer("capacity", self.capacity, 4, MAX_CAPACITY))
        if isinstance(self.model, _Evaluates) and not callable(self.model):
            object.__setattr__(self, "model", self.model.evaluate)
        if self.model is not None and not callable(self.model):
            raise ValueError(
                "model must be a function, model(u) -> (cost, constraints), or a Problem, not "
                f"{checks.show(self.model)}; give other settings by name, as in GpEvop(radius=0.1)"
            )

    def parts(self, task: Task) -> tuple[Kriging, KrigingSafeSet, InteriorProposal]:
        """Universal kriging, its bounds with Lipschitz bounds, and moves inside the limits."""
        n = len(task.start)
        # Eight readings for each term of a plane bring its error to about a third of σ.
        capacity = self.capacity or max(48, 8 * (n + 1), 2 * self.batch)
        if capacity < (least := max(2 * (n + 1), 2 * self.batch)):
            raise ValueError(
                f"capacity = {capacity} is too small for {n} inputs and a batch of {self.batch}; "
                f"give at least {least}, or leave it out"
            )
        rough = None if self.model is None else functools.partial(self._modelled, task)
        is_context = np.isin(np.arange(n), task.contexts)
        radius = self.radius * jnp.where(is_context, constants.CONTEXT_RADII, 1.0)
        steps = jnp.zeros(n) if task.dials is None else task.dials.lengths(jnp.asarray(task.start))
        # The next batch repeats a wild reading, and the one after it if that reading is missing.
        model = Kriging(task, rough, capacity, patience=3 * self.batch - 1)
        return model, KrigingSafeSet(self.caution, radius, steps), InteriorProposal(self.batch)

    def tell(
        self, task: Task, state: ModelBasedState, probes: Probes, measured: Array
    ) -> tuple[ModelBasedState, GpInfo]:
        """Learn from the points as they were run, and recommend. NaN is a missing reading."""
        state, stalled, moved = self._cycle(task, state, Readings.of(task, probes, measured))
        known, plan = state.model, state.proposal
        status = cycle_status(jnp.array(True), stalled, moved)
        return state, GpInfo(
            status=jnp.where(plan.certified, status, Status.UNCERTIFIED.value),
            upper_bound=plan.upper_bound,
            backoff=jnp.zeros_like(plan.upper_bound),
            gradients=known.slopes,
            noise=jnp.sqrt(known.variances[:, 3]) * known.unit,
            amplitude=jnp.sqrt(known.variances[:, 0]) * known.unit,
            length_scale=known.variances[:, 1] / known.variances[:, 0],
            trust=known.trust,
        )

    def check_steps(self, task: Task) -> None:
        """A step may be as long as the radius."""
        step = coarsest_step(task)
        if not checks.is_traced(self) and step > self.radius * 1.0001:
            raise too_coarse(step, f"radius = {rounded_up(step)}")

    def state_at(self, task: Task, state: ModelBasedState, centre: Array) -> ModelBasedState:
        """Its model holds everywhere, so only the reference changes."""
        return state._replace(reference=centre)

    def reported_gradients(self, report: GpInfo) -> Array:
        """The model's slopes."""
        return report.gradients

    def _modelled(self, task: Task, points: Array) -> Array:
        """The rough model's outputs at scaled points, shape ``(1 + m, p)``."""

        def outputs(point: Array) -> Array:
            returned = stored(self, "model")(point)
            parts = returned if isinstance(returned, tuple | list) else [returned]
            return jnp.concatenate(
                [jnp.asarray(x, float).reshape(-1) for x in parts if x is not None]
            )

        try:
            values = jax.vmap(outputs, out_axes=1)(task.unscale(points))
        except Exception as error:
            raise ValueError(
                f"JAX can't trace model(u) for {points.shape[1]} inputs ({checks.cause(error)}); "
                "write it with jax.numpy, or give Problem.from_python(...).surrogate()"
            ) from error
        if len(values) != len(task.noise):
            raise ValueError(
                f"model gives {len(values) - 1} constraints but the plant has "
                f"{len(task.noise) - 1}; give 0 for an output of which you have no model"
            )
        return values
