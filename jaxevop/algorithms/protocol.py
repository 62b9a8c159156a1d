"""The ``init``/``ask``/``tell`` protocol that simulations and real campaigns both drive."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, Pytree, stored
from jaxevop.core.task import BOUND_TOLERANCE, Task


class Probes(NamedTuple):
    """The experiments of one cycle. Their number p is fixed, so some rows may be unused.

    Attributes:
        points: Scaled points inside the unit box, shape ``(p, n)``.
        made: Which rows are experiments, shape ``(p,)``.
    """

    points: Array
    made: Array

    @staticmethod
    def permitted(task: Task, points: Array) -> "Probes":
        """Probes at the scaled points that lie in the box and satisfy every known constraint."""
        probes = inside_box(points)
        if task.known_constraints is None:
            return probes
        allowed = jnp.all(known_values(task, probes.points) <= 0, axis=-1)
        return Probes(probes.points, probes.made & allowed)


def inside_box(points: Array) -> Probes:
    """Probes at the scaled points that lie in the box, up to its tolerance."""
    inside = (points >= -BOUND_TOLERANCE) & (points <= 1 + BOUND_TOLERANCE)
    return Probes(jnp.clip(points, 0, 1), jnp.all(inside, axis=-1))


def known_values(task: Task, points: Array) -> Array:
    """The k known constraints at scaled points, shape ``(..., k)``; k is 0 if there are none."""

    def at(point: Array) -> Array:
        values = () if task.known_constraints is None else stored(task, "known_constraints")(point)
        return jnp.asarray(values, float).reshape(-1)

    return jnp.vectorize(at, signature="(n)->(k)")(task.unscale(points))


def known_gradients(task: Task, point: Array) -> Array:
    """Their gradients in scaled inputs, shape ``(k, n)``, with 0 where a slope doesn't exist."""
    gradients = jax.jacfwd(lambda x: known_values(task, x))(point)
    return jnp.where(jnp.isfinite(gradients), gradients, 0)


def coarsest_step(task: Task) -> float:
    """The longest step of any input at the start, scaled; 0 while JAX is tracing the task."""
    if task.dials is None or checks.is_traced(task):
        return 0.0
    with jax.ensure_compile_time_eval():
        return float(np.max(task.dials.lengths(jnp.asarray(task.start))))


def too_coarse(step: float, settings: str) -> ValueError:
    """The error for a scaled step that is longer than a probe. ``settings`` would allow it."""
    remedy = f"set {settings} if a step of that size is safe, " * (step <= 0.5)
    return ValueError(
        f"one step is {step:.3g} of the range, which is too coarse for the radius; {remedy}"
        "use a finer step, or hold the input fixed"
    )


def rounded_up(value: float) -> str:
    """A least value for a message, to three digits that are enough."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return f"{np.ceil(value / unit - 1e-3) * unit:.3g}"


class Algorithm(Pytree, abc.ABC):
    """A way to choose experiments. Subclasses are dataclasses whose fields are the settings.

    The methods are pure functions for a single campaign. A measurement is an array of shape
    ``(1 + m,)``: the cost, then the constraints. A state is any pytree of fixed shapes.
    A subclass must give ``init``, ``ask``, ``tell`` and ``reference``; the rest is optional.

    Attributes:
        takes_points_as_run: Whether ``tell`` can use experiments that were run elsewhere than
            ``ask`` said, and any number of them.
        risk_jumps_with_radius: Whether a slightly different radius may have a very different
            risk. Tuning then checks many radii.
        revision: Raise it when the same settings come to decide otherwise. A checkpoint of
            another revision is refused.
    """

    takes_points_as_run: ClassVar[bool] = False
    risk_jumps_with_radius: ClassVar[bool] = False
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

    def lattice_spacing(self, task: Task) -> Numbers | None:
        """The h for which every probe and reference lies on ``task.start + h·Zⁿ``, or None.

        A cycle may move at most one step along each axis. Studies then evaluate the plant once
        for each site.
        """
        return None

    def noise_factor(self, cycle: Array) -> Numbers:
        """The factor on the plant's own noise in a cycle (from 1). Only a simulation obeys it."""
        return 1.0

    def nominal_radius(self) -> Numbers | None:
        """The probes' usual scaled distance, or None. By default it is the setting ``radius``."""
        return getattr(self, "radius", None)

    def least_radius(self, cycles: int) -> Numbers | None:
        """The least that it becomes in so many cycles. The precision must resolve that."""
        return self.nominal_radius()

    def with_nominal_radius(self, radius: Numbers) -> Self:
        """A copy with another ``nominal_radius``; ``ValueError`` if it can't have that one."""
        return self.replace(radius=radius)

    def check_steps(self, task: Task) -> None:
        """Raise ``ValueError`` unless every probe and reference will lie on ``task.dials``."""
        raise ValueError(
            f"{type(self).__name__} doesn't keep to steps; use PooledEvop, or leave the steps out"
        )

    def centre(self, task: Task, state: Any) -> Array:
        """The scaled point that the next probes surround. By default it is the reference."""
        return self.reference(task, state)

    def state_at(self, task: Task, state: Any, centre: Array) -> Any | None:
        """The same knowledge with another ``centre``, or None if it can only start afresh there."""
        return None

    def state_with_earlier_runs(
        self, task: Task, state: Any, runs: Probes, measured: Array
    ) -> Any | None:
        """The state after runs of another time near its centre, or None if it can't use them."""
        return None

    def state_after_restart(self, fresh: Any, old: Any) -> Any:
        """A real campaign's new state from ``init``, with what still holds of its old one."""
        return fresh

    def state_from(self, before: Self, state: Any) -> Any:
        """The state of ``before``, which had other numbers, as these numbers need it.

        A ``Policy`` calls it. Give it if a state is in units of a setting, such as the radius.
        """
        return state

    def with_exploration(self, on: Numbers) -> Self | None:
        """A copy that adds noise to its own decisions where ``on`` is true, or None if it can't.

        ``expectation`` then takes the score gradient in the numbers that ``log_likelihood`` reads.
        Those must act on a campaign through such decisions alone.
        """
        return None

    def log_likelihood(self, report: Any) -> Array:
        """The log density, up to a constant, of the noisy decisions in a report of ``tell``."""
        raise NotImplementedError(f"{type(self).__name__} explores, so it needs a log_likelihood")

    def reported_gradients(self, report: Any) -> Array | None:
        """The outputs' scaled slopes in a report of ``tell``, shape ``(1 + m, n)``, or None."""
        return None

    def reported_active(self, report: Any) -> Array | None:
        """Which constraints such a report calls nearly active, or None if it doesn't say."""
        return None
