"""The ``init``/``ask``/``tell`` protocol that simulations and real campaigns both drive."""

import abc
from typing import Any, ClassVar, NamedTuple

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
    """

    revision: ClassVar[int] = 1

    @abc.abstractmethod
    def init(self, task: Task, measured: Array, key: Array) -> Any:
        """The state after the first experiment, which was made at ``task.start``."""

    @abc.abstractmethod
    def ask(self, task: Task, state: Any) -> Probes:
        """The next cycle's experiments."""

    @abc.abstractmethod
    def tell(self, task: Task, state: Any, probes: Probes, measured: Array) -> tuple[Any, Any]:
        """The next state and a report, from the measurements at ``probes``, shape ``(p, 1 + m)``.

        Rows that were not made hold anything. The report is a named tuple with at least
        ``status`` (a ``Status`` code), ``upper_bound`` (on each measured constraint at the new
        reference) and ``backoff`` (the slack that the algorithm wants below each limit).
        """

    @abc.abstractmethod
    def reference(self, task: Task, state: Any) -> Array:
        """The scaled point that the algorithm would recommend now."""

    def centre(self, task: Task, state: Any) -> Array:
        """The scaled point that the next probes surround. By default it is the reference."""
        return self.reference(task, state)

    def check_steps(self, task: Task) -> None:
        """Raise ``ValueError`` unless every probe and reference will lie on ``task.dials``."""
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
