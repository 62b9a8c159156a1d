"""Safe sets from a model's confidence bounds, and from Lipschitz constants."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.grid import Grid
from jaxevop.algorithms.parts.protocols import Model, Prediction, Readings, SafeSet
from jaxevop.core import checks
from jaxevop.core.numerics import magnitude, safe_divide, safe_sqrt
from jaxevop.core.pytree import Numbers, Pytree, static
from jaxevop.core.task import Task

NOISE_BOUND = 5.0
"""In σ. Gaussian noise has no bound, but is this far below 0 in only 3 of 10 million readings."""

ROUNDING = 4
"""Each bound allows for points that are off by so many rounding errors along every axis. Without
that, exact constants and exact readings could let in a point just beyond a limit."""


class ConfidenceSet(SafeSet):
    """The points where each constraint's mean plus ``beta`` standard deviations is at most 0.

    It is as safe as the model is right.

    Attributes:
        beta: That number of deviations.
    """

    beta: Numbers = 2.0

    def upper_bounds(self, model: Model, points: Array) -> Array:
        """The upper confidence bounds."""
        return self._of(model.predict(points))

    def tracked_bounds(self, model: Any) -> Array:
        """The same at the model's tracked points."""
        return self._of(model.tracked)

    def _of(self, prediction: Prediction) -> Array:
        return (prediction.mean + self.beta * prediction.deviation)[:, 1:]


class Lipschitz(Pytree):
    """How far each of m constraints can rise over a scaled offset d: by ``‖constants · d‖``.

    Attributes:
        constants: In scaled inputs, shape ``(m, n)``.
        power: That of the norm: 1 where the constants bound each slope, and 2 where they bound the
            length of the gradient.
    """

    constants: Numbers
    power: int = static(default=1)

    @classmethod
    def of(cls, task: Task, given: Numbers) -> Self:
        """From constants in the user's units.

        Args:
            task: The process.
            given: Bounds κ on each constraint's slope along each input, shape ``(m, n)``, for a
                rise of ``Σ κ_i |d_i|``. Or bounds L on the gradients' lengths, one number or shape
                ``(m, 1)``, for a rise of ``L ‖d‖``. A flat list may be the rows of either.
        """
        (m, n), given = (len(task.noise) - 1, len(task.start)), jnp.asarray(given, float)
        # With as many constraints as inputs, such a list could also be meant for the inputs.
        if given.ndim == 1 and (given.size == m * n or (given.size == m and m != n)):
            given = given.reshape(m, given.size // max(m, 1))
        if given.shape not in ((), (m, 1), (m, n)):
            raise ValueError(
                f"lipschitz has shape {given.shape} but the problem has {m} constraints and {n} "
                f"inputs; give a row of slopes for each constraint, shape {(m, n)}, or the length "
                f"of each one's gradient, shape {(m, 1)}"
            )
        widths = jnp.asarray(task.widths, float)[None]
        return cls(jnp.broadcast_to(given, (m, n)) * widths, 1 if given.shape == (m, n) else 2)

    def rise(self, offsets: Array) -> Array:
        """The most that each constraint changes over some offsets, shape ``(..., m)``.

        Args:
            offsets: Scaled, shape ``(..., n)``.
        """
        constants = jnp.expand_dims(self.constants, range(offsets.ndim - 1))
        terms = jnp.abs(offsets[..., None, :] * constants)
        return jnp.sum(terms, axis=-1) if self.power == 1 else magnitude(terms)

    def least_rise(self, grid: Grid, targets: Array) -> Array:
        """The rise from each point of a grid to the nearest of some others, shape ``(G, m)``.

        Args:
            grid: Of G points.
            targets: Which of them are those others, shape ``(G,)``.
        """
        units = jnp.max(self.constants, axis=1, keepdims=True)  # lest squares overflow
        sums = grid.least_sums(targets, safe_divide(self.constants, units), self.power)
        rises = (sums if self.power == 1 else safe_sqrt(sums)) * units.T
        return jnp.where(jnp.any(targets), rises, jnp.inf)


class LipschitzState(NamedTuple):
    """What a ``LipschitzSet`` keeps.

    Attributes:
        points: The latest experiments' points, shape ``(capacity, n)``.
        bounds: The bound on each constraint there, shape ``(capacity, m)``; at first infinite.
        stored: How many experiments have been stored.
        on_grid: The bounds on its grid, shape ``(G, m)``, if it has one.
    """

    points: Array
    bounds: Array
    stored: Array
    on_grid: Array | None


class LipschitzSet(SafeSet):
    """The points that some reading shows to be safe, by the triangle inequality alone.

    A reading y at a point p bounds its constraint at x by ``y + noise_bound + rise(x - p)``. If the
    constants and the noise bound hold, every point of the set is safe, whatever the model says.
    Its methods may be given None for the model.

    Attributes:
        lipschitz: The constants.
        noise_bound: How far a reading may lie below the truth, in each constraint's units: one
            number or m. By default it is 5 σ.
        capacity: It keeps the bounds at so many of the latest experiments. Forgetting the others
            can only shrink the set.
        grid: That of the model, if it has one. The bounds there are kept for good.
    """

    lipschitz: Lipschitz
    noise_bound: Numbers | None = None
    _: KW_ONLY
    capacity: int = static(default=64)
    grid: Grid | None = None

    def __post_init__(self) -> None:
        self._store(capacity=checks.integer("capacity", self.capacity, 1, checks.MAX_CYCLES))
        if self.noise_bound is not None:
            self._store(noise_bound=checked_noise_bound(self.noise_bound))

    def init(self, model: Any, first: Readings) -> Self:
        """The set of the first reading."""
        m, n = self.lipschitz.constants.shape
        if self.noise_bound is not None and len(self.noise_bound) not in (1, m):
            raise ValueError(
                f"noise_bound has {len(self.noise_bound)} values; give one, or one for each of {m} "
                "constraints"
            )
        on_grid = None if self.grid is None else jnp.full((len(self.grid.points), m), jnp.inf)
        points, bounds = jnp.zeros((self.capacity, n)), jnp.full((self.capacity, m), jnp.inf)
        blank = LipschitzState(points, bounds, jnp.int32(0), on_grid)
        return self.with_state(blank).observe(model, first)

    def observe(self, model: Any, readings: Readings) -> Self:
        """Store each experiment with the least bound that it, or one stored before, gives there."""
        usable, margins = readings.usable[:, 1:], NOISE_BOUND * readings.noise[:, 1:]
        if self.noise_bound is not None:
            margins = jnp.asarray(self.noise_bound, float)[None]
        across_box = jnp.sum(self.lipschitz.constants, axis=1)[None]
        margins += ROUNDING * jnp.finfo(margins.dtype).eps * across_box
        bounds = jnp.where(usable, readings.values[:, 1:] + margins, jnp.inf)
        points = jnp.where(jnp.any(usable, axis=1, keepdims=True), readings.points, 0)

        def store(state: LipschitzState, row: tuple[Array, Array]) -> tuple[LipschitzState, None]:
            (point, bound), on_grid = row, state.on_grid
            counts = jnp.any(bound < jnp.inf)
            if self.grid is not None and on_grid is not None:
                cone = self._cones(point[None], bound[None], self.grid.points)
                on_grid = jnp.minimum(on_grid, cone)
            bound = jnp.minimum(bound, self._cones(state.points, state.bounds, point[None])[0])
            here = ((np.arange(self.capacity) == state.stored % self.capacity) & counts)[:, None]
            kept = (
                jnp.where(here, point[None], state.points),
                jnp.where(here, bound[None], state.bounds),
            )
            return LipschitzState(*kept, state.stored + counts, on_grid), None

        return self.with_state(jax.lax.scan(store, self.state, (points, bounds))[0])

    def upper_bounds(self, model: Any, points: Array) -> Array:
        """The least bound from any stored point."""
        bounds = self._cones(self.state.points, self.state.bounds, points)
        if self.grid is None:
            return bounds
        return jnp.minimum(bounds, self._cones(self.grid.points, self.state.on_grid, points))

    def tracked_bounds(self, model: Any) -> Array:
        """The bounds on the grid, which cost nothing; without one, those at the model's points."""
        return super().tracked_bounds(model) if self.grid is None else self.state.on_grid

    def _cones(self, apexes: Array, bounds: Array, points: Array) -> Array:
        return jnp.min(bounds[None] + self.lipschitz.rise(points[:, None] - apexes[None]), axis=1)


def checked_noise_bound(value: Any) -> Numbers:
    """One number that is 0 or more, or a list of them."""
    bounds = checks.vector("noise_bound", value)
    return checks.require("noise_bound", bounds, lambda x: x >= 0, "0 or more")
