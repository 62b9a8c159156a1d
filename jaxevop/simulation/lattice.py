"""A table of the plant's values on the lattice ``start + h·Zⁿ``.

At a fixed radius every experiment lies on that lattice, so one evaluation for each site serves
all campaigns, with no approximation.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core import lanes
from jaxevop.core.pytree import Frozen, Numbers, Pytree, as_arrays, static, unchecked
from jaxevop.problems.problem import Problem, unlabelled
from jaxevop.problems.python_plant import PythonPlant, on_host
from jaxevop.simulation.sites import Grid, Visited

MAX_VALUES = 2**20
"""The largest table. A larger lattice falls back on evaluating the plant for each experiment."""

_FINEST = 1e-5  # below this spacing, float32 can't tell a point's site
_BATCH = 2048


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
        site = jnp.sum(self._steps(points) * self.strides[None], axis=1).astype(jnp.int32)
        values = [
            column.at[site].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for column in self.columns
        ]
        return jnp.stack(values, axis=1)

    def _steps(self, points: Array) -> Array:
        return jnp.floor((points - self.corner[None]) * (1 / self.spacing) + 0.5)


class LazyLattice(Lattice):
    """The lattice of a Python plant, filled in as campaigns reach its sites.

    The table holds NaN for a site that isn't known, and is left out where it would be too large.
    A cycle goes to the host only if some campaign needs that. Use it under ``lanes.vmap``.

    Attributes:
        width: The number of outputs.
        number: Names the record of the sites visited so far. It is traced, so that all Python
            plants of one shape share a compilation.
        asks: If False, a site that the table lacks stays NaN, and its campaigns fail.
    """

    width: int = static()
    number: Numbers
    asks: Numbers

    def asking(self) -> "LazyLattice":
        """The same with ``asks`` set."""
        return unchecked(self, asks=np.bool_(True))

    def look_up(self, points: Array) -> Array:
        def ask_host() -> Array:
            numbers = jnp.broadcast_to(self.number, (len(points), 1))
            rows = jnp.concatenate([numbers, self._steps(points).astype(jnp.int32)], axis=1)
            return on_host(answer, rows, points.dtype, self.width)

        def answer(rows: np.ndarray) -> np.ndarray:
            return Visited.by_number[rows[0, 0]].values(rows[:, 1:])

        if not self.columns:
            return ask_host()
        known = Lattice.look_up(self, points)
        missing = jax.lax.psum(jnp.isnan(known[:, 0]).any().astype(jnp.int32), lanes.AXIS)
        return jax.lax.cond(self.asks & (missing > 0), ask_host, lambda: known)


def fixed_spacing(problem: Problem, algorithm: Algorithm) -> float | None:
    """The lattice's spacing, if all campaigns share one lattice and one plant."""
    spacing = algorithm.lattice_spacing(problem.task)
    one_plant = problem.drift is None and problem.uncertainty is None
    return float(spacing) if spacing is not None and one_plant and spacing >= _FINEST else None


def tabulate(problem: Problem, algorithm: Algorithm, cycles: int) -> Lattice | None:
    """The table for campaigns of this length, or None where there can't be one."""
    spacing = fixed_spacing(problem, algorithm)
    if spacing is None:
        return None
    grid = Grid.within_reach(problem, spacing, cycles)
    outputs = 1 + problem.n_constraints
    capacity = min((2 * cycles + 1) ** problem.n_inputs, MAX_VALUES // outputs)
    fits = grid.sites <= capacity
    capacity = 1 << (capacity - 1).bit_length()  # lanes read such a table fastest
    strides = grid.strides if fits else np.zeros(problem.n_inputs)
    corner, step, strides = as_arrays((grid.corner, spacing, strides.astype(float)))

    if isinstance(problem.plant, PythonPlant):
        visited = Visited.of(problem.plant, grid)
        table = np.full((outputs * fits, capacity), np.nan, step.dtype)
        if fits:
            sites, values = visited.known
            table[:, sites] = values.T
        return LazyLattice(
            corner, step, strides, tuple(table), outputs, np.int32(visited.number), np.bool_(False)
        )
    if not fits:
        return None
    quiet = unchecked(problem, cost_noise=0.0, constraint_noise=np.zeros(0), noise_model=None)
    leaves, structure = jax.tree.flatten(as_arrays(unlabelled(quiet)))
    columns = _columns(grid, capacity, structure, tuple(map(Frozen.of, leaves)))
    return Lattice(corner, step, strides, columns)


@functools.lru_cache(maxsize=32)  # a sweep over noise or margins needs the same table again
def _columns(
    grid: Grid, capacity: int, structure: Any, leaves: tuple[Frozen, ...]
) -> tuple[np.ndarray, ...]:
    problem = jax.tree.unflatten(structure, [leaf.array for leaf in leaves])
    spacing = np.asarray(grid.spacing, jnp.result_type(float))
    sites = np.arange(-(-grid.sites // _BATCH) * _BATCH).clip(max=grid.sites - 1)
    steps = np.column_stack(np.unravel_index(sites, grid.shape, order="F"))
    batches = (steps - grid.below).astype(spacing.dtype).reshape(-1, _BATCH, len(grid.shape))
    values = np.hstack([_evaluate(problem, spacing, offsets) for offsets in batches])
    return tuple(np.pad(values[:, : grid.sites], ((0, 0), (0, capacity - grid.sites))))


@jax.jit
def _evaluate(problem: Problem, spacing: Array, offsets: Array) -> Array:
    task = problem.task
    points = jnp.clip(task.start[None] + offsets * spacing, 0, 1)
    cost, constraints = problem.evaluate(task.unscale(points))
    return jnp.concatenate([cost[None], constraints.T])
