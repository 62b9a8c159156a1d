"""A table of the plant's values on the lattice ``start + h·Zⁿ``.

At a fixed radius every experiment lies on that lattice, so one evaluation for each site serves
all campaigns, with no approximation.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core.pytree import Numbers, Pytree
from jaxevop.core.task import BOUND_TOLERANCE
from jaxevop.problems.problem import Problem

MAX_VALUES = 2**20
"""The largest table. A larger lattice falls back on evaluating the plant for each experiment."""

_FINEST = 1e-5  # below this spacing, float32 can't tell a point's site
_BATCH = 512


class Lattice(Pytree):
    """The plant's outputs at each site that is inside the box and within a campaign's reach.

    Attributes:
        corner: The scaled position of site 0.
        spacing: The scaled distance between neighbours.
        strides: How far apart neighbours along each axis are in the table.
        columns: For each output, its value at each site. The length depends on shapes alone, so
            that another radius doesn't compile anew.
    """

    corner: Numbers
    spacing: Numbers
    strides: Numbers
    columns: tuple[Numbers, ...]

    def look_up(self, points: Array) -> Array:
        """The outputs at scaled points on the lattice, shape ``(p, 1 + m)``."""
        steps = (points - self.corner[None]) * (1 / self.spacing) + 0.5
        site = jnp.sum(steps.astype(jnp.int32) * self.strides[None], axis=1, dtype=jnp.int32)
        values = [
            column.at[site].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for column in self.columns
        ]
        return jnp.stack(values, axis=1)


def tabulate(problem: Problem, algorithm: Algorithm, cycles: int) -> Lattice | None:
    """The table for campaigns of this length, or None where there can't be one."""
    task = problem.task
    spacing = algorithm.lattice_spacing(task)
    one_plant = problem.drift is None and problem.uncertainty is None
    if spacing is None or not one_plant or float(spacing) < _FINEST:
        return None
    start, spacing = np.asarray(task.start, np.float64), float(spacing)
    slack = 2 * BOUND_TOLERANCE  # rounding must not leave out a site that the algorithm lets in
    below = np.minimum((start + slack) // spacing, cycles).astype(int)
    above = np.minimum((1 - start + slack) // spacing, cycles).astype(int)
    shape = (below + above + 1).tolist()
    outputs, sites = len(task.noise), math.prod(shape)
    capacity = min((2 * cycles + 1) ** len(shape), MAX_VALUES // outputs)
    if sites > capacity:
        return None

    dtype = jnp.result_type(float)
    strides = np.cumprod([1, *shape[:-1]])
    table = np.zeros((outputs, capacity), dtype)
    for first in range(0, sites, _BATCH):
        site = np.minimum(first + np.arange(_BATCH), sites - 1)
        offsets = site[:, None] // strides % shape - below
        table[:, site] = _evaluate(problem, np.asarray(spacing, dtype), offsets.astype(dtype))
    corner = (start - below * spacing).astype(dtype)
    return Lattice(corner, np.asarray(spacing, dtype), strides.astype(np.int32), tuple(table))


@jax.jit
def _evaluate(problem: Problem, spacing: Array, offsets: Array) -> Array:
    task = problem.task
    points = jnp.clip(task.start[None] + offsets * spacing, 0, 1)
    cost, constraints = problem.evaluate(task.unscale(points))
    return jnp.concatenate([cost[None], constraints.T])
