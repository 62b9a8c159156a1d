"""Where experiments can be made at all: the box, the inputs' steps and the known constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.numerics import safe_norm
from jaxevop.core.pytree import Numbers, stored
from jaxevop.core.task import BOUND_TOLERANCE, Task

FRACTIONS = (1, 0.75, 0.5, 0.25, 0.125)
"""The parts of a move that are tried against known constraints. Each costs an evaluation."""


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
        """Probes at the scaled points that lie in the box and satisfy every known constraint.

        Args:
            task: The process.
            points: Scaled, shape ``(p, n)``.
        """
        return Domain(task).probes(points)


class Domain(NamedTuple):
    """A task's box, steps and known constraints. Points are scaled, of shape ``(..., n)``.

    Every method works, and costs nothing, where the task has no steps or known constraints.

    Attributes:
        task: The process.
        context: The present scaled values of ``task.contexts``, at which ``placed`` and ``nearest``
            hold those inputs; None leaves them as they are.

    >>> task = Task(np.zeros(1), np.ones(1), np.zeros(1), np.zeros(1), lambda u: u - 0.5)
    >>> Domain(task).permits(jnp.array([[-0.1], [0.4], [0.6]])).tolist()
    [False, True, False]
    """

    task: Task
    context: Array | None = None

    @classmethod
    def around(cls, task: Task, point: Array) -> "Domain":
        """The domain while the contexts have the values that they have in a scaled point.

        Args:
            task: The process.
            point: Shape ``(n,)``.
        """
        return cls(task, task.context_of(point) if task.contexts else None)

    def placed(self, points: Array) -> Array:
        """The points with the contexts at their present values.

        Args:
            points: Scaled, shape ``(..., n)``.
        """
        return points if self.context is None else self.task.in_context(points, self.context)

    @property
    def has_steps(self) -> bool:
        """Whether some input can be set only in steps."""
        return self.task.dials is not None

    @property
    def has_known_constraints(self) -> bool:
        """Whether anything but the box can forbid a point."""
        return self.task.known_constraints is not None

    def probes(self, points: Array) -> Probes:
        """Probes at the points, made where the box and the known constraints permit them.

        Args:
            points: Scaled, shape ``(..., n)``.
        """
        probes = inside_box(points)
        if not self.has_known_constraints:
            return probes
        allowed = jnp.all(self.known_values(probes.points) <= 0, axis=-1)
        return Probes(probes.points, probes.made & allowed)

    def permits(self, points: Array) -> Array:
        """Which points lie in the box and satisfy every known constraint, shape ``(...)``.

        Args:
            points: Scaled, shape ``(..., n)``.
        """
        return self.probes(points).made

    def is_given_safe(self, points: Array) -> Array:
        """Which permitted points are safe on the user's word: the start, and the ball about it.

        Args:
            points: Scaled, shape ``(..., n)``.
        """
        offsets = points - jnp.broadcast_to(self.task.start, points.shape)
        return self.permits(points) & (
            safe_norm(offsets) <= self.task.safe_radius + BOUND_TOLERANCE
        )

    def nearest(self, points: Array) -> Array:
        """The nearest points in the box that the inputs can be set to. Judge safety there.

        Args:
            points: Scaled, shape ``(..., n)``.
        """
        inside = jnp.clip(points, 0, 1)
        return self.placed(inside if self.task.dials is None else self.task.dials.nearest(inside))

    def toward(self, setting: Array, points: Array) -> Array:
        """The points nearest to these that can be set, and that lie no farther along any axis.

        Args:
            setting: The point from which that is counted, which can be set; shape ``(n,)``.
            points: Scaled, shape ``(..., n)``.
        """
        return points if self.task.dials is None else self.task.dials.toward(setting, points)

    def permitted_fraction(self, origin: Array, moves: Array) -> Numbers:
        """The most of 1, ¾, ½, ¼ and ⅛ of each move that the known constraints permit, or 0.

        Args:
            origin: Where the moves begin, shape ``(n,)``.
            moves: Scaled offsets that end in the box, shape ``(p, n)``.
        """
        if not self.has_known_constraints:
            return 1.0
        fractions = jnp.array(FRACTIONS)
        points = origin[None, None] + moves[:, None] * fractions[None, :, None]
        return jnp.max(jnp.where(self.permits(points), fractions[None], 0), axis=1)

    def known_values(self, points: Array) -> Array:
        """The k known constraints, shape ``(..., k)``; k is 0 if there are none.

        Args:
            points: Scaled, shape ``(..., n)``.
        """
        if not self.has_known_constraints:
            return jnp.zeros((*points.shape[:-1], 0))

        def at(point: Array) -> Array:
            return jnp.asarray(stored(self.task, "known_constraints")(point), float).reshape(-1)

        return jnp.vectorize(at, signature="(n)->(k)")(self.task.unscale(points))

    def known_gradients(self, point: Array) -> Array:
        """Their gradients in scaled inputs, shape ``(k, n)``, with 0 where there is no slope.

        Args:
            point: Scaled, shape ``(n,)``.
        """
        if not self.has_known_constraints:
            return jnp.zeros((0, len(point)))
        gradients = jax.jacfwd(self.known_values)(point)
        return jnp.where(jnp.isfinite(gradients), gradients, 0)


def inside_box(points: Array) -> Probes:
    """Probes at the scaled points that lie in the box, up to its tolerance."""
    inside = (points >= -BOUND_TOLERANCE) & (points <= 1 + BOUND_TOLERANCE)
    return Probes(jnp.clip(points, 0, 1), jnp.all(inside, axis=-1))


def largest_noise(task: Task, probes: Probes, measured: Array) -> Array:
    """Each output's largest σ in a cycle, for an algorithm that works with one σ for all."""
    if task.has_even_noise:
        return task.noise
    return jnp.max(jnp.where(probes.made[:, None], task.noise_of(measured), 0), axis=0)


def coarsest_step(task: Task) -> float:
    """The longest step of any input at the start, scaled; 0 while JAX is tracing the task."""
    if task.dials is None or checks.is_traced(task):
        return 0.0
    with jax.ensure_compile_time_eval():
        return float(np.max(task.dials.lengths(jnp.asarray(task.start))))


def too_coarse(step: float, settings: str) -> ValueError:
    """The error for a scaled step that is longer than a probe. ``settings`` would allow it."""
    remedy = f"set {settings} if a step of that size is safe, " if step <= 0.5 else ""
    return ValueError(
        f"one step is {step:.3g} of the range, which is too coarse for the radius; {remedy}"
        "use a finer step, or hold the input fixed"
    )


def rounded_up(value: float) -> str:
    """A least value for a message, to three digits that are enough."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return f"{np.ceil(value / unit - 1e-3) * unit:.3g}"
