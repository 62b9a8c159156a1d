"""A table of the plant's values on the lattice ``start + h·Zⁿ``.

At a fixed radius every experiment lies on that lattice, so one evaluation for each site serves
all campaigns, with no approximation.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core import ambient, lanes
from jaxevop.core.pytree import Frozen, Numbers, Pytree, as_arrays, static, unchecked
from jaxevop.core.snapshot import is_ours
from jaxevop.core.task import BOUND_TOLERANCE
from jaxevop.problems.plant import may_raise, traits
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
        start: The scaled start, which is a site.
        corner: The scaled position of site 0.
        spacing: The scaled distance between neighbours.
        strides: How far apart neighbours along each axis are in the table.
        columns: For each output, its value at each site. The length depends on shapes alone, so
            that another radius doesn't compile anew.
        shape: The number of sites along each axis, where the algorithm isn't trusted to stay on
            them; else None.
    """

    start: Numbers
    corner: Numbers
    spacing: Numbers
    strides: Numbers
    columns: tuple[Numbers, ...]
    shape: Numbers | None

    @property
    def has_gaps(self) -> bool:
        """Whether it may lack some sites, and can be told not to ask the plant for any."""
        return False

    def renewed(self, asking: bool) -> "Lattice":
        """Itself, or a copy with the gaps that have since been filled and the rest to be asked."""
        return self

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

        strays = jax.lax.psum(jnp.any(~listed).astype(jnp.int32), lanes.AXIS)
        return jax.lax.cond(strays > 0, mended, lambda: known)

    def _look_up(self, points: Array) -> Array:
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
        return bool(self.columns) and self.shape is None

    def renewed(self, asking: bool) -> Lattice:
        sites, values = Visited.by_number[int(self.number)].known
        if not self.columns or (len(sites), asking) == (self.sites, self.asks):
            return self
        table = np.stack(self.columns)
        table[:, sites] = values.T
        known = {"columns": tuple(table), "sites": np.int32(len(sites))}
        return unchecked(self, asks=np.bool_(asking), **known)

    def _look_up(self, points: Array) -> Array:
        def ask_host() -> Array:
            numbers = jnp.broadcast_to(self.number, (len(points), 1))
            rows = jnp.concatenate([numbers, self._steps(points).astype(jnp.int32)], axis=1)
            return on_host(answer, rows, points.dtype, self.width)

        def answer(rows: np.ndarray) -> np.ndarray:
            return Visited.by_number[rows[0, 0]].values(rows[:, 1:])

        if not self.columns:
            return ask_host()
        known = Lattice._look_up(self, points)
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
    numbers = np.array(block.start), block.corner, spacing, strides.astype(float)
    start, corner, step, strides = as_arrays(numbers)
    frame = start, corner, step, strides
    # A user's class may inherit a lattice that it doesn't keep to.
    shape = None if is_ours(algorithm) else as_arrays(np.array(block.shape, float))

    if traits(problem.plant).in_python:
        number = np.int32(
            Visited.of(cast(PythonPlant, problem.plant), block, problem.params).number
        )
        table = tuple(np.full((outputs * fits, capacity), np.nan, step.dtype))
        return LazyLattice(*frame, table, shape, outputs, number, np.int32(0), np.True_)
    if not fits:
        return None
    quiet = unchecked(problem, cost_noise=0.0, constraint_noise=np.zeros(0), noise_model=None)
    leaves, structure = jax.tree.flatten(as_arrays(unlabelled(quiet)))
    columns = _columns(block, capacity, structure, tuple(map(Frozen.of, leaves)), ambient.current())
    return None if columns is None else Lattice(*frame, columns, shape)


@functools.lru_cache(maxsize=32)  # a sweep over noise or margins needs the same table again
def _columns(
    block: Block, capacity: int, structure: Any, leaves: tuple[Frozen, ...], settings: Any
) -> tuple[np.ndarray, ...] | None:
    """None if the plant raises an error, perhaps at a site that no campaign will visit."""
    problem = jax.tree.unflatten(structure, [leaf.array for leaf in leaves])
    spacing = np.asarray(block.spacing, jnp.result_type(float))
    sites = np.arange(-(-block.sites // _BATCH) * _BATCH).clip(max=block.sites - 1)
    steps = np.column_stack(np.unravel_index(sites, block.shape, order="F"))
    batches = (steps - block.below).astype(spacing.dtype).reshape(-1, _BATCH, len(block.shape))
    with may_raise():
        values = np.hstack([_evaluate(problem, spacing, offsets) for offsets in batches])
        padding = (0, 0), (0, capacity - block.sites)
        return tuple(np.pad(values[:, : block.sites], padding, constant_values=np.nan))
    return None


@jax.jit
def _evaluate(problem: Problem, spacing: Array, offsets: Array) -> Array:
    task = problem.task
    points = jnp.clip(task.start[None] + offsets * spacing, 0, 1)
    cost, constraints = problem.evaluate(task.unscale(points))
    return jnp.concatenate([cost[None], constraints.T])
