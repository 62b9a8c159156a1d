"""A table of the plant's values on the lattice ``start + h·Zⁿ``.

At a fixed radius every experiment lies on that lattice, so one evaluation for each site serves
all campaigns, with no approximation.
"""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core import ambient, lanes
from jaxevop.core.pytree import Frozen, Numbers, Pytree, as_arrays, static, unchecked
from jaxevop.problems.plant import traits
from jaxevop.problems.problem import Problem, unlabelled
from jaxevop.problems.python_plant import PythonPlant, on_host
from jaxevop.simulation.sites import Block, Visited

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

    @property
    def has_gaps(self) -> bool:
        """Whether it has a table that may lack some sites."""
        return False

    def renewed(self, asking: bool) -> "Lattice":
        """Itself, or a copy with the gaps that have since been filled and the rest to be asked."""
        return self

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
        sites: How many of them the table holds.
        asks: If False, a site that the table lacks stays NaN, and its campaigns fail.
    """

    width: int = static()
    number: Numbers
    sites: Numbers
    asks: Numbers

    @property
    def has_gaps(self) -> bool:
        return bool(self.columns)

    def renewed(self, asking: bool) -> Lattice:
        sites, values = Visited.by_number[int(self.number)].known
        if not self.columns or (len(sites), asking) == (self.sites, self.asks):
            return self
        table = np.stack(self.columns)
        table[:, sites] = values.T
        known = {"columns": tuple(table), "sites": np.int32(len(sites))}
        return unchecked(self, asks=np.bool_(asking), **known)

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
    block = Block.within_reach(problem, spacing, cycles)
    outputs = 1 + problem.n_constraints
    capacity = min((2 * cycles + 1) ** problem.n_inputs, MAX_VALUES // outputs)
    fits = block.sites <= capacity
    capacity = 1 << (capacity - 1).bit_length()  # lanes read such a table fastest
    strides = block.strides if fits else np.zeros(problem.n_inputs)
    corner, step, strides = as_arrays((block.corner, spacing, strides.astype(float)))

    if traits(problem.plant).in_python:
        number = np.int32(Visited.of(cast(PythonPlant, problem.plant), block).number)
        table = tuple(np.full((outputs * fits, capacity), np.nan, step.dtype))
        return LazyLattice(corner, step, strides, table, outputs, number, np.int32(0), np.True_)
    if not fits:
        return None
    quiet = unchecked(problem, cost_noise=0.0, constraint_noise=np.zeros(0), noise_model=None)
    leaves, structure = jax.tree.flatten(as_arrays(unlabelled(quiet)))
    columns = _columns(block, capacity, structure, tuple(map(Frozen.of, leaves)), ambient.current())
    return Lattice(corner, step, strides, columns)


@functools.lru_cache(maxsize=32)  # a sweep over noise or margins needs the same table again
def _columns(
    block: Block, capacity: int, structure: Any, leaves: tuple[Frozen, ...], settings: Any
) -> tuple[np.ndarray, ...]:
    problem = jax.tree.unflatten(structure, [leaf.array for leaf in leaves])
    spacing = np.asarray(block.spacing, jnp.result_type(float))
    sites = np.arange(-(-block.sites // _BATCH) * _BATCH).clip(max=block.sites - 1)
    steps = np.column_stack(np.unravel_index(sites, block.shape, order="F"))
    batches = (steps - block.below).astype(spacing.dtype).reshape(-1, _BATCH, len(block.shape))
    values = np.hstack([_evaluate(problem, spacing, offsets) for offsets in batches])
    return tuple(np.pad(values[:, : block.sites], ((0, 0), (0, capacity - block.sites))))


@jax.jit
def _evaluate(problem: Problem, spacing: Array, offsets: Array) -> Array:
    task = problem.task
    points = jnp.clip(task.start[None] + offsets * spacing, 0, 1)
    cost, constraints = problem.evaluate(task.unscale(points))
    return jnp.concatenate([cost[None], constraints.T])
