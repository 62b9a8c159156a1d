"""The ``init``/``ask``/``tell`` protocol that simulations and real campaigns both drive."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.hooks import CampaignHooks, GradientHooks, StudyHooks
from jaxevop.core.task import Status, Task


class Algorithm(StudyHooks, CampaignHooks, GradientHooks, abc.ABC):
    """A way to choose experiments. Subclasses are dataclasses whose fields are the settings.

    The methods are pure functions for a single campaign. A measurement is an array of shape
    ``(1 + m,)``: the cost, then the constraints. A state is any pytree of fixed shapes.
    A subclass must give ``init``, ``ask``, ``tell`` and ``reference``; the rest is optional, as
    are the hooks that it inherits from ``StudyHooks``, ``CampaignHooks`` and ``GradientHooks``.
    Declare a setting that is a size or a word with ``static``, and a function with ``function``.

    Attributes:
        revision: Raise it when the same settings come to decide otherwise. A checkpoint of
            another revision is refused.
        learns_contexts: Whether it takes a task with ``contexts``, and gives ``state_in_context``.
            If not, it sees a task without those inputs, and its settings must leave them out too.
        takes_missing_readings: Whether ``init`` and ``tell`` pass over a reading that is NaN. If
            not, an experiment that lacks one is repeated before the algorithm hears of its cycle.
    """

    revision: ClassVar[int] = 1
    learns_contexts: ClassVar[bool] = False
    takes_missing_readings: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, task: Task, measured: Array, key: Array) -> Any:
        """The state after the first experiment, which was made at ``task.start``.

        Args:
            task: The process.
            measured: Its readings, shape ``(1 + m,)``: the cost, then the constraints.
            key: A JAX key that is the campaign's own, for an algorithm that draws.

        Returns:
            Any pytree of arrays, whose shapes then stay as they are.
        """

    @abc.abstractmethod
    def ask(self, task: Task, state: Any) -> Probes:
        """The next cycle's experiments.

        Args:
            task: The process.
            state: From ``init`` or the last ``tell``.

        Returns:
            The same number p of rows in every cycle, of which any may be left out.
        """

    @abc.abstractmethod
    def tell(self, task: Task, state: Any, probes: Probes, measured: Array) -> tuple[Any, Any]:
        """Learn from one cycle's experiments, and decide.

        Args:
            task: The process.
            state: That from which they were asked.
            probes: The experiments. Fewer may have been made than were asked for.
            measured: Their readings, shape ``(p, 1 + m)``. Rows that weren't made hold anything.
                ``task.noise_of(measured)`` gives each one's σ.

        Returns:
            The next state, and a report: a named tuple with at least the fields of
            ``parts.Report``.
        """

    @abc.abstractmethod
    def reference(self, task: Task, state: Any) -> Array:
        """The scaled point that the algorithm would recommend now, shape ``(n,)``.

        Args:
            task: The process.
            state: From ``init`` or the last ``tell``.
        """

    def centre(self, task: Task, state: Any) -> Array:
        """The scaled point that the next probes surround. By default it is the reference.

        Args:
            task: The process.
            state: From ``init`` or the last ``tell``.
        """
        return self.reference(task, state)

    def state_in_context(self, task: Task, state: Any, values: Array) -> Any:
        """The state for the contexts' present values. It is called before each ``ask``.

        ``ask`` and ``reference`` must then give whole points with the contexts at these values.
        Where none is known to be safe, make no probe, and report ``Status.UNCERTIFIED``.

        Args:
            task: The process, which has ``contexts``.
            state: From ``init`` or ``tell``.
            values: Scaled, shape ``(len(task.contexts),)``.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a state_in_context")

    def with_inner_algorithm(self, change: Callable[["Algorithm"], "Algorithm"]) -> Self:
        """A copy that runs ``change(inner)``, if this algorithm runs another one inside it.

        Args:
            change: Gives the algorithm to run in place of the one inside.
        """
        return self

    def check_steps(self, task: Task) -> None:
        """Raise ``ValueError`` unless every probe and reference will lie on ``task.dials``.

        Args:
            task: A process whose inputs have steps.
        """
        raise ValueError(
            f"{type(self).__name__} doesn't keep to steps; use PooledEvop, or leave the steps out"
        )


class Report(NamedTuple):
    """The least that ``tell`` reports of a cycle.

    Attributes:
        status: A ``Status`` code.
        upper_bound: The bound on each measured constraint at the new reference, shape ``(m,)``.
        backoff: The slack that the algorithm wants between each bound and its limit.
    """

    status: Array
    upper_bound: Array
    backoff: Array


def cycle_status(finite: Array, stalled: Array, moved: Array) -> Array:
    """The ``Status`` code of a cycle."""
    outcome = jnp.where(moved, Status.MOVED.value, Status.STAYED.value)
    outcome = jnp.where(stalled, Status.STALLED.value, outcome)
    return jnp.where(finite, outcome, Status.FAILED.value).astype(jnp.int32)
