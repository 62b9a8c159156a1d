"""What an algorithm is told about a process, and how a cycle can end."""

import enum
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core.dials import Dials
from jaxevop.core.pytree import Numbers, Pytree, function, static, unchecked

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
        contexts: The indices of the inputs that the world sets, in rising order. The start holds
            their values in the first experiment.
        relative_noise: The share of a reading that adds to its σ, shape ``(1 + m,)``; or None.
            ``noise`` is then the floor, and ``noise_of`` gives the whole.
        noise_origin: The value of each output at which its instrument reads 0; None for 0.
        reading_noise: For one call of ``init`` or ``tell``, a σ for each of its readings, in their
            shape, with NaN where the stated one holds. ``with_reading_noise`` sets it.
        log_scale: Which inputs are scaled by their logarithm, shape ``(n,)``; None if none is.
            Only a real campaign has such inputs. ``unscale`` and ``widths`` allow for them.
        kinked: The indices of the measured constraints whose slopes may jump, in rising order.
    """

    lower: Numbers
    upper: Numbers
    start: Numbers
    noise: Numbers
    known_constraints: Callable[[Array], Array] | None = function(default=None)
    dials: Dials | None = None
    safe_radius: Numbers = 0.0
    contexts: tuple[int, ...] = static(default=())
    relative_noise: Numbers | None = None
    noise_origin: Numbers | None = None
    reading_noise: Numbers | None = None
    log_scale: Numbers | None = None
    kinked: tuple[int, ...] = static(default=())

    @property
    def widths(self) -> Numbers:
        """The most that each input changes per scaled unit, shape ``(n,)``.

        Times a bound on a slope in the user's units, it bounds that slope in scaled inputs. On a
        log scale it is ``upper · ln(upper / lower)``, and otherwise the length of the range.
        """
        if self.log_scale is None:
            return self.upper - self.lower
        return jnp.where(self.log_scale, self.upper * self._log_ranges, self.upper - self.lower)

    @property
    def _log_ranges(self) -> Array:
        assert self.log_scale is not None
        return jnp.log(jnp.where(self.log_scale, self.upper / self.lower, 1))

    @property
    def free(self) -> tuple[int, ...]:
        """The indices of the inputs that the algorithm sets: all but the contexts."""
        return tuple(i for i in range(np.shape(self.start)[-1]) if i not in self.contexts)

    def context_of(self, points: Array) -> Array:
        """The c contexts' values in some points, shape ``(..., c)``.

        Args:
            points: Shape ``(..., n)``.
        """
        return jnp.asarray(points)[..., np.array(self.contexts, int)]

    def in_context(self, points: Array, values: Array) -> Array:
        """The points, with the contexts set to these values.

        Args:
            points: Shape ``(..., n)``.
            values: In the same units, shape ``(c,)``.
        """
        for place, index in enumerate(self.contexts):
            is_it = np.broadcast_to(np.arange(points.shape[-1]) == index, points.shape)
            points = jnp.where(is_it, values[place], points)
        return points

    @property
    def has_even_noise(self) -> bool:
        """Whether ``noise`` is the σ of every reading."""
        return self.relative_noise is None and self.reading_noise is None

    def noise_of(self, measured: Array) -> Array:
        """The σ of each reading, in the readings' shape.

        It is ``noise + relative_noise · |measured - noise_origin|``, unless the reading has its
        own. A missing reading gets a finite σ too, so that no NaN spreads.

        Args:
            measured: The readings, shape ``(..., 1 + m)``.
        """

        def spread(values: Numbers) -> Array:
            return jnp.broadcast_to(jnp.asarray(values, float), jnp.shape(measured))

        noise = spread(self.noise)
        if self.relative_noise is not None:
            size = measured if self.noise_origin is None else measured - spread(self.noise_origin)
            noise += spread(self.relative_noise) * jnp.abs(jnp.where(jnp.isfinite(size), size, 0))
        if self.reading_noise is not None:
            own = spread(self.reading_noise)
            noise = jnp.where(jnp.isnan(own), noise, own)
        return noise

    def with_reading_noise(self, noise: Numbers) -> "Task":
        """The task to give to ``init`` or ``tell`` where single readings have their own σ.

        Args:
            noise: In the outputs' units and the shape of that call's ``measured``. NaN leaves a
                reading its stated σ.
        """
        return unchecked(self, reading_noise=jnp.asarray(noise, float))

    def unscale(self, point: Array) -> Array:
        """Scaled points in the user's units.

        Args:
            point: Shape ``(..., n)``.
        """
        lower = self.lower.reshape((1,) * (point.ndim - 1) + (-1,))
        upper = self.upper.reshape(lower.shape)
        # This form gives each bound exactly, where lower + point * width can overshoot.
        value = lower * (1 - point) + upper * point
        if self.log_scale is not None:
            grown = lower * jnp.exp(point * self._log_ranges.reshape(lower.shape))
            value = jnp.where(self.log_scale.reshape(lower.shape), grown, value)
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
    UNCERTIFIED = 6

    @property
    def message(self) -> str:
        """What happened, and what to do if that is needed."""
        return _MESSAGES[self]


def recommends(status: Any) -> Any:
    """Which cycles end with a recommendation. After a budget's end, the last one is only kept."""
    return (status != Status.UNCERTIFIED.value) & (status != Status.ENDED.value)


_MESSAGES = {
    Status.MOVED: "moved to a new reference",
    Status.STAYED: "stayed: no point that keeps its safety margins is better than the reference",
    Status.STALLED: "stalled: no point keeps its safety margins; use a smaller radius, measure "
    "with less noise, or start farther from the limits",
    Status.FAILED: "failed: the plant gave NaN or infinity; check it at the last points",
    Status.ENDED: "ended: the next cycle would exceed the budget of experiments",
    Status.CONTRADICTED: "contradicted: the readings don't fit the Lipschitz constants and the "
    "stated noise, so nothing more is certified; raise them, or look for drift or an unsafe start",
    Status.UNCERTIFIED: "uncertified: no setting is known to be safe just now, so none is "
    "recommended; wait for conditions nearer to those seen, or start anew from a safe setting",
}
