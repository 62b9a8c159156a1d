"""Decide whether a plant gets a table on its lattice, and fill it."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop import kernel
from jaxevop.algorithms import Algorithm
from jaxevop.core import ambient
from jaxevop.core.pytree import Frozen, as_arrays, unchecked
from jaxevop.core.snapshot import is_ours
from jaxevop.engine import compiled
from jaxevop.engine.paths import Paths
from jaxevop.problems.plant import may_raise, traits
from jaxevop.problems.problem import Problem, unlabelled
from jaxevop.problems.python_plant import PythonPlant
from jaxevop.simulation.lattice import Lattice, LazyLattice, fixed_spacing
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.sites import Block, Visited, blank_table

MAX_VALUES = 2**20
"""The largest table. A larger lattice falls back on evaluating the plant for each experiment."""

_LOOK_UP = 15  # fetching an output for each lane takes as long as so many operations
_BATCH = 2048


def tabulate(problem: Problem, algorithm: Algorithm, cycles: int, paths: Paths) -> Lattice | None:
    """The table for campaigns of this length; None where there can't be one, or it wouldn't pay."""
    spacing = fixed_spacing(problem, algorithm)
    if spacing is None:
        return None
    block = Block.within_reach(problem, spacing, cycles)
    outputs = 1 + problem.n_constraints
    # The size is the same for every lattice, so that another needs no compiling.
    size = MAX_VALUES // outputs, max(outputs, kernel.ROW)
    fits = block.sites < size[0]
    strides = block.strides if fits else np.zeros(problem.n_inputs)
    numbers = np.array(block.start), block.corner, spacing, strides.astype(float)
    start, corner, step, strides = as_arrays(numbers)
    frame = start, corner, step, strides, np.int32(block.sites if fits else 0)
    # A user's class may inherit a lattice that it doesn't keep to.
    shape = None if is_ours(algorithm) else as_arrays(np.array(block.shape, float))

    if traits(problem.plant).in_python:
        plant = cast(PythonPlant, problem.plant)
        visited = Visited.of(plant, block, problem.params, size, step.dtype)
        number = np.int32(visited.number)
        return LazyLattice(*frame, visited.table(), shape, outputs, number, visited.hashed)
    if not fits:
        return None
    quiet = unchecked(problem, cost_noise=0.0, constraint_noise=np.zeros(0), noise_model=None)
    quiet = unchecked(quiet, relative_noise=None, noise_origin=None, carry_over=None)
    leaves, structure = jax.tree.flatten(as_arrays(unlabelled(quiet)))
    frozen = _Plant(
        structure, tuple(map(Frozen.of, leaves)), (ambient.current(), paths.path), paths
    )
    table = _table(frozen, block, size)
    return None if table is None else Lattice(*frame, table, shape, outputs)


@dataclasses.dataclass(frozen=True)
class _Plant:
    """A problem by value, as the key of a cache, and what evaluates it."""

    structure: Any
    leaves: tuple[Frozen, ...]
    settings: Any
    paths: Paths = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=16)  # a sweep over noise or margins needs the same table again
def _table(plant: _Plant, block: Block, shape: tuple[int, int]) -> np.ndarray | None:
    """None if the plant raises an error, perhaps at a site that no campaign will visit."""
    problem = jax.tree.unflatten(plant.structure, [leaf.array for leaf in plant.leaves])
    shared, paths = (problem, as_arrays(block.spacing)), plant.paths
    row, key = as_arrays(np.zeros(len(block.shape))), (_operations, compiled.signature(shared))
    if compiled.once(key, lambda: _operations(shared, row), paths.notice) < _LOOK_UP * shape[1]:
        return None
    steps = np.column_stack(np.unravel_index(np.arange(block.sites), block.shape, order="F"))
    offsets = (steps - block.below).astype(row.dtype)
    table = blank_table(shape, row.dtype)
    with may_raise():
        values, _ = paths.batch(_site, shared, offsets, size=_BATCH).run(shared, offsets)
        table[block.sites] = np.nan
        table[: block.sites, : values.shape[1]] = values
        return table
    return None


def _operations(shared: Any, offset: np.ndarray) -> float:
    return kernel.operations(jax.make_jaxpr(_site)(shared, offset))


def _site(shared: tuple[Problem, Array], offset: Array) -> tuple[Array, None]:
    problem, spacing = shared
    point = jnp.clip(problem.task.start + offset * spacing, 0, 1)
    return Simulator.evaluate(problem, point[None], jnp.int32(0))[0], None
