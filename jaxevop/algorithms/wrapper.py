"""The base of algorithms that run another one."""

from collections.abc import Callable
from typing import Any, Self

from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.protocol import Algorithm
from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, unchecked
from jaxevop.core.task import Task


class Wrapper(Algorithm):
    """An algorithm around another, to which it passes on ``ask``, ``reference`` and every hook.

    A subclass gives ``init`` and ``tell``. Its state is a named tuple with the other's state in
    the field ``inner``, and its report one with the other's report in ``report``. It must override
    what it makes untrue: one that shortens moves has no ``lattice_spacing``, for example. It must
    set ``learns_contexts`` and ``takes_missing_readings`` itself, if its own code can take those.

    Attributes:
        algorithm: The algorithm inside.
    """

    algorithm: Algorithm

    learns_contexts = False
    takes_missing_readings = False

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, Algorithm):
            raise ValueError(
                f"{type(self).__name__} needs an algorithm, such as jaxevop.Evop(), not "
                f"{checks.show(self.algorithm)}"
            )

    def inner(self, state: Any) -> Algorithm:
        """The algorithm inside, as it is just now.

        Args:
            state: The wrapper's state.
        """
        return self.algorithm

    def with_inner_state(self, task: Task, state: Any, inner: Any) -> Any:
        """The wrapper's state after that of the algorithm inside has changed between cycles.

        Args:
            task: The process.
            state: The wrapper's state before.
            inner: The new state of the algorithm inside.
        """
        return state._replace(inner=inner)

    @property
    def revision(self) -> int:  # type: ignore[override]
        return self.algorithm.revision

    @property
    def risk_jumps_with_radius(self) -> bool:  # type: ignore[override]
        return self.algorithm.risk_jumps_with_radius

    @property
    def takes_points_as_run(self) -> bool:  # type: ignore[override]
        return self.algorithm.takes_points_as_run

    def ask(self, task: Task, state: Any) -> Probes:
        return self.inner(state).ask(task, state.inner)

    def reference(self, task: Task, state: Any) -> Array:
        return self.inner(state).reference(task, state.inner)

    def centre(self, task: Task, state: Any) -> Array:
        return self.inner(state).centre(task, state.inner)

    def state_in_context(self, task: Task, state: Any, values: Array) -> Any:
        inner = self.inner(state).state_in_context(task, state.inner, values)
        return self.with_inner_state(task, state, inner)

    def with_inner_algorithm(self, change: Callable[[Algorithm], Algorithm]) -> Self:
        return unchecked(self, algorithm=change(self.algorithm))

    def check_steps(self, task: Task) -> None:
        self.algorithm.check_steps(task)

    def lattice_spacing(self, task: Task) -> Numbers | None:
        return self.algorithm.lattice_spacing(task)

    def noise_factor(self, cycle: Array) -> Numbers:
        return self.algorithm.noise_factor(cycle)

    def nominal_radius(self) -> Numbers | None:
        return self.algorithm.nominal_radius()

    def least_radius(self, cycles: int) -> Numbers | None:
        return self.algorithm.least_radius(cycles)

    def with_nominal_radius(self, radius: Numbers) -> Self:
        return unchecked(self, algorithm=self.algorithm.with_nominal_radius(radius))

    def state_at(self, task: Task, state: Any, centre: Array) -> Any | None:
        inner = self.inner(state).state_at(task, state.inner, centre)
        return None if inner is None else self.with_inner_state(task, state, inner)

    def state_with_earlier_runs(
        self, task: Task, state: Any, runs: Probes, measured: Array
    ) -> Any | None:
        inner = self.inner(state).state_with_earlier_runs(task, state.inner, runs, measured)
        return None if inner is None else self.with_inner_state(task, state, inner)

    def state_after_restart(self, fresh: Any, old: Any) -> Any:
        return fresh._replace(inner=self.inner(fresh).state_after_restart(fresh.inner, old.inner))

    def reported_gradients(self, report: Any) -> Array | None:
        return self.algorithm.reported_gradients(report.report)

    def reported_active(self, report: Any) -> Array | None:
        return self.algorithm.reported_active(report.report)

    def reported_kinks(self, report: Any) -> Array | None:
        return self.algorithm.reported_kinks(report.report)

    def state_from(self, before: Self, state: Any) -> Any:
        return state._replace(inner=self.inner(state).state_from(before.inner(state), state.inner))

    def with_exploration(self, on: Numbers) -> Self | None:
        exploring = self.algorithm.with_exploration(on)
        return None if exploring is None else unchecked(self, algorithm=exploring)

    def log_likelihood(self, report: Any) -> Array:
        return self.algorithm.log_likelihood(report.report)
