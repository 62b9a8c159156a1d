"""What an algorithm is told about a process, and how a cycle can end."""

import enum
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.core.dials import Dials
from jaxevop.core.pytree import Numbers, Pytree, function

BOUND_TOLERANCE = 1e-6
"""A scaled point this near the unit box counts as inside it."""


def beyond_limit(constraints: Any) -> Any:
    """Which true constraint values are violations. It takes NumPy or JAX arrays.

    An infinity, like a NaN, is how a solver says that it has failed, and so shows no violation.
    """
    return (constraints > 0) & (constraints < math.inf)


class Task(Pytree):
    """All that an algorithm knows before it measures. It holds no plant.

    Algorithms work in scaled inputs, in which the box is [0, 1] along each axis.

    Attributes:
        lower: The box's lower corner in the user's units, shape ``(n,)``.
        upper: Its upper corner.
        start: The safe first point, scaled.
        noise: The stated σ of the cost and then of each measured constraint, shape ``(1 + m,)``.
        known_constraints: Constraints that can be computed, as a function of the user's units.
        dials: The settings that inputs with steps can take, or None if no input has steps.
        safe_radius: Every point within this scaled Euclidean distance of the start is safe.
    """

    lower: Numbers
    upper: Numbers
    start: Numbers
    noise: Numbers
    known_constraints: Callable[[Array], Array] | None = function(default=None)
    dials: Dials | None = None
    safe_radius: Numbers = 0.0

    def unscale(self, point: Array) -> Array:
        """Scaled points of shape ``(..., n)`` in the user's units."""
        lower = self.lower.reshape((1,) * (point.ndim - 1) + (-1,))
        upper = self.upper.reshape(lower.shape)
        # This form gives each bound exactly, where lower + point * width can overshoot.
        value = lower * (1 - point) + upper * point
        if self.dials is None:
            return value
        # A plant may count with an input, so a whole number must not come out as 2.9999998.
        error = jax.lax.stop_gradient(jnp.round(value) - value)
        near = jnp.abs(error) <= BOUND_TOLERANCE * (upper - lower)
        return jnp.where(near & (self.dials.step.reshape(lower.shape) > 0), value + error, value)


class Status(enum.IntEnum):
    """How a cycle ended. Arrays hold the integer; ``Status(code).message`` explains it."""

    MOVED = 0
    STAYED = 1
    STALLED = 2
    FAILED = 3
    ENDED = 4
    CONTRADICTED = 5

    @property
    def message(self) -> str:
        """What happened, and what to do if that is needed."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.MOVED: "moved to a new reference",
    Status.STAYED: "stayed: no point that keeps its safety margins is better than the reference",
    Status.STALLED: "stalled: no point keeps its safety margins; use a smaller radius, measure "
    "with less noise, or start farther from the limits",
    Status.FAILED: "failed: a measurement was NaN or infinite; check the plant at the last points",
    Status.ENDED: "ended: the next cycle would exceed the budget of experiments",
    Status.CONTRADICTED: "contradicted: the readings don't fit the Lipschitz constants and the "
    "stated noise, so nothing more is certified; raise them, or look for drift or an unsafe start",
}
