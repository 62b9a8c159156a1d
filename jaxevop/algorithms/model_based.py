"""The algorithm that a model, a safe set and a proposal make together."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.domain import Domain, Probes
from jaxevop.algorithms.parts.protocols import Model, Proposal, Readings, SafeSet, Situation
from jaxevop.algorithms.protocol import Algorithm, Report, cycle_status
from jaxevop.core.task import Status, Task


class ModelBasedState(NamedTuple):
    """The state of each part, and the scaled recommendation."""

    model: Any
    safe_set: Any
    proposal: Any
    reference: Array


class ModelBased(Algorithm):
    """An algorithm that is a choice of three parts. A subclass gives its settings and ``parts``.

    A cycle tries the proposal's points, shows the readings to the model and the safe set, and lets
    the proposal decide. A reading that isn't finite is missing, and is passed over.

    Set ``learns_contexts = True`` if the proposal holds the contexts at ``domain.context``, and
    makes no probe that isn't safe there. A cycle whose reference isn't safe is ``UNCERTIFIED``.
    """

    takes_points_as_run = True
    takes_missing_readings = True

    @abc.abstractmethod
    def parts(self, task: Task) -> tuple[Model, SafeSet, Proposal]:
        """The model, the safe set and the proposal, made from the settings and without states.

        Args:
            task: The process.
        """

    def init(self, task: Task, measured: Array, key: Array | None = None) -> ModelBasedState:
        """Each part's state after the first experiment. Only a random proposal needs the key."""
        (model, safe_set, proposal), first = self.parts(task), Readings.first(task, measured)
        model = model.init(first)
        start = first.points[0]
        now = Situation(Domain.around(task, start), model, safe_set.init(model, first), start)
        proposal = proposal.init(now, key)  # type: ignore[arg-type]
        return ModelBasedState(now.model.state, now.safe_set.state, proposal.state, now.reference)

    def ask(self, task: Task, state: ModelBasedState) -> Probes:
        """The proposal's probes, where the box and the known constraints permit them."""
        now, proposal = self.situation(task, state)
        wanted = proposal.probes(now)
        points, permitted = now.domain.probes(wanted.points)
        return Probes(points, wanted.made & permitted)

    def tell(
        self, task: Task, state: ModelBasedState, probes: Probes, measured: Array
    ) -> tuple[ModelBasedState, Any]:
        """Learn from the points as they were run, and decide."""
        readings = Readings.of(task, probes, measured)
        state, stalled, moved = self._cycle(task, state, readings)
        now, _ = self.situation(task, state)
        (bound,) = now.safe_set.upper_bounds(now.model, now.reference[None])
        status = cycle_status(jnp.array(True), stalled, moved)
        if task.contexts:
            safe = now.is_safe(now.reference[None]) | now.domain.is_given_safe(now.reference)
            status = jnp.where(safe[0], status, Status.UNCERTIFIED.value)
        return state, Report(status, bound, jnp.zeros_like(bound))

    def state_in_context(
        self, task: Task, state: ModelBasedState, values: Array
    ) -> ModelBasedState:
        """The reference takes the new values, and the proposal's ``in_context`` does the rest."""
        state = state._replace(reference=task.in_context(state.reference, values))
        now, proposal = self.situation(task, state)
        proposal, model, reference = proposal.in_context(now)
        reference = now.domain.placed(reference)
        return ModelBasedState(model.state, state.safe_set, proposal.state, reference)

    def reference(self, task: Task, state: ModelBasedState) -> Array:
        """The proposal's last recommendation."""
        return state.reference

    def check_steps(self, task: Task) -> None:
        """It keeps to steps if its proposal does."""
        if not (proposal := self.parts(task)[2]).keeps_to_steps:
            raise ValueError(
                f"{type(proposal).__name__} doesn't keep to steps; pass its points through "
                "domain.nearest and set keeps_to_steps = True, or leave the steps out"
            )

    def situation(self, task: Task, state: ModelBasedState) -> tuple[Situation, Any]:
        """The parts with their states: what the proposal chooses from, and the proposal.

        Args:
            task: The process.
            state: From ``init`` or the last ``tell``.
        """
        model, safe_set, proposal = self.parts(task)
        known = model.with_state(state.model), safe_set.with_state(state.safe_set)
        # The reference holds the contexts' present values.
        now = Situation(Domain.around(task, state.reference), *known, state.reference)
        return now, proposal.with_state(state.proposal)

    def _cycle(
        self, task: Task, state: ModelBasedState, readings: Readings
    ) -> tuple[ModelBasedState, Array, Array]:
        """The next state, whether the cycle stalled, and whether it moved."""
        now, proposal = self.situation(task, state)
        model = now.model.observe(readings)
        safe_set = now.safe_set.observe(model, readings)
        proposal, model, reference, moved, stalled = proposal.decide(
            now._replace(model=model, safe_set=safe_set), readings
        )
        reference = now.domain.placed(reference)
        state = ModelBasedState(model.state, safe_set.state, proposal.state, reference)
        return state, stalled, moved
