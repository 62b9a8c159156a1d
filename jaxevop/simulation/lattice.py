"""A table of the plant's values on the lattice ``start + h·Zⁿ``.

At a fixed radius every experiment lies on that lattice, so one evaluation for each site serves
all campaigns, with no approximation.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core.numerics import if_needed, whole_number
from jaxevop.core.pytree import Numbers, Pytree, static
from jaxevop.core.task import BOUND_TOLERANCE
from jaxevop.problems.problem import Problem
from jaxevop.problems.python_plant import on_host
from jaxevop.simulation.sites import Visited, homes

_FINEST = 1e-5  # below this spacing, float32 can't tell a point's site


class Lattice(Pytree):
    """The plant's outputs at each site that is inside the box and within a campaign's reach.

    Attributes:
        start: The scaled start, which is a site.
        corner: The scaled position of site 0.
        spacing: The scaled distance between neighbours.
        strides: How far apart neighbours along each axis are in the table.
        sites: Their number. The row after the last site holds NaN, for points that have none.
        table: A row for each site, with the outputs there, and perhaps spare columns.
        width: The number of outputs.
        shape: The number of sites along each axis, where the algorithm isn't trusted to stay on
            them; else None.
    """

    start: Numbers
    corner: Numbers
    spacing: Numbers
    strides: Numbers
    sites: Numbers
    table: Numbers
    shape: Numbers | None
    width: int = static()

    def values(self, points: Array, evaluate: Callable[[Array], Array]) -> Array:
        """The outputs at scaled points, shape ``(p, 1 + m)``; by ``evaluate`` off the lattice."""
        if self.shape is None:
            return self._look_up(points)
        steps = self._steps(points)
        near = jnp.abs(self.corner[None] + steps * self.spacing - points) <= 2 * BOUND_TOLERANCE
        listed = jnp.all(near & (steps >= 0) & (steps < self.shape[None]), axis=1, keepdims=True)
        known = self._look_up(jnp.where(listed, points, self.start[None]))

        def mended() -> Array:
            return jnp.where(listed, known, evaluate(jnp.where(listed, self.start[None], points)))

        return if_needed(jnp.any(~listed), mended, known)

    def _look_up(self, points: Array) -> Array:
        site = whole_number(jnp.sum(self._steps(points) * self.strides[None], axis=1))
        site = jnp.minimum(site, self.sites)
        rows = jnp.asarray(self.table).at[site].get(mode="clip", wrap_negative_indices=False)
        return rows[:, : self.width]

    def _steps(self, points: Array) -> Array:
        return jnp.floor((points - self.corner[None]) * (1 / self.spacing) + 0.5)


class LazyLattice(Lattice):
    """The lattice of a Python plant, filled in as campaigns reach its sites.

    The table holds NaN for a site that isn't known. A cycle goes to the host only if some campaign
    needs that.

    Attributes:
        number: Names the record of the sites visited so far. It is traced, so that all Python
            plants of one shape share a compilation.
        hashed: As in that record.
    """

    number: Numbers
    hashed: bool = static()

    def _look_up(self, points: Array) -> Array:
        def ask_host() -> Array:
            numbers = jnp.broadcast_to(self.number, (len(points), 1))
            rows = jnp.concatenate([numbers, self._steps(points).astype(jnp.int32)], axis=1)
            return on_host(answer, rows, points.dtype, self.width)

        def answer(rows: np.ndarray) -> np.ndarray:
            return Visited.by_number[rows[0, 0]].values(rows[:, 1:])

        known = self._from_homes(points) if self.hashed else Lattice._look_up(self, points)
        # Another thread may be writing a site's outputs just now, so each of them is looked at.
        return if_needed(jnp.isnan(known).any(), ask_host, known)

    def _from_homes(self, points: Array) -> Array:
        steps, known = self._steps(points), jnp.full((len(points), self.width), jnp.nan)
        for home in homes(steps, len(self.table)):
            row = jnp.asarray(self.table).at[home].get(mode="clip")
            there = jnp.all(row[:, self.width :] == steps, axis=1, keepdims=True)
            known = jnp.where(there, row[:, : self.width], known)
        return known


def fixed_spacing(problem: Problem, algorithm: Algorithm) -> float | None:
    """The lattice's spacing, if all campaigns share one lattice and one plant."""
    spacing = algorithm.lattice_spacing(problem.task)
    one_plant = problem.drift is None and problem.uncertainty is None and not problem.contexts
    return float(spacing) if spacing is not None and one_plant and spacing >= _FINEST else None
