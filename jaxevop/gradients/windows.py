"""The windows over which settings are smoothed, and the pairs of settings drawn from them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings
from jaxevop.statistics import smoothing

DEFAULT_WIDTH = 0.02
"""A window's half-width, as a fraction of the setting's ``scale``."""

MOST_SINGLY = 16
"""The entries of a larger array move together, and those of a smaller one each in its turn."""

_IN_INPUT_UNITS = ("start", "lower", "upper")


def scale(problem: Problem, name: str, value: Numbers) -> Numbers:
    """The size of each entry of a setting: its own, or for a point that of the input's range."""
    return problem.upper - problem.lower if name in _IN_INPUT_UNITS else abs(value)


class Windows(NamedTuple):
    """A fraction for the default half-widths, and those that were given by name."""

    fraction: float
    named: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, given: Any) -> "Windows":
        if checks.is_traced(given):
            raise ValueError("smoothing can't be traced; give it as a Python number")
        if not isinstance(given, Mapping):
            return cls(float(checks.probability("smoothing", given)), ())
        widths = (
            (str(name), float(checks.positive("a smoothing", x))) for name, x in given.items()
        )
        return cls(DEFAULT_WIDTH, tuple(widths))

    def half_widths(self, problem: Problem, algorithm: Algorithm) -> list[Array]:
        """An array for each leaf of ``(algorithm, problem)``."""
        widths, names = [], settings.leaf_names(problem, algorithm)
        for name, leaf in zip(names, jax.tree.leaves((algorithm, problem)), strict=True):
            sizes = jnp.broadcast_to(scale(problem, name, jnp.asarray(leaf, float)), leaf.shape)
            typical = jnp.sqrt(jnp.sum(sizes**2) / max(sizes.size, 1))
            own = (sizes > 0) & (sizes.size <= MOST_SINGLY or name in _IN_INPUT_UNITS)
            widths.append(self.fraction * jnp.where(own, sizes, jnp.where(typical > 0, typical, 1)))
        for name, width in self.named:
            if name == "noise":
                raise ValueError("in smoothing, name cost_noise and constraint_noise, not noise")
            position, index = settings.locate(problem, algorithm, name)
            widths[position] = widths[position].at[... if index is None else index].set(width)
        return widths


class Drawn(NamedTuple):
    """What pairs do with one array. Each field has a row for each entry, a column for each pair.

    Attributes:
        offsets: As in ``smoothing.pairs``.
        weights: The same.
        moved: Whether the pair moves the entry. If not, both of those are 0.
    """

    offsets: Array
    weights: Array
    moved: Array


def count_groups(shapes: Sequence[tuple[int, ...]]) -> int:
    """How many groups of entries take turns."""
    return sum(size if size <= MOST_SINGLY else 1 for size in map(math.prod, shapes))


def draw(key: Array, numbers: Array, shapes: Sequence[tuple[int, ...]]) -> list[Drawn]:
    """The pairs of these numbers, for arrays of some shapes. Each pair moves one group."""
    group, drawn = numbers % max(count_groups(shapes), 1), []
    uniforms = 1 - jax.random.uniform(jax.random.fold_in(key, len(shapes)), (1, len(numbers)))
    for i, size in enumerate(map(math.prod, shapes)):
        first = count_groups(shapes[:i])
        if size <= MOST_SINGLY:
            moved = group[None] == np.arange(first, first + size, dtype=np.uint32)[:, None]
            parts = smoothing.pairs(1, uniforms, 1)
        else:
            moved = jnp.broadcast_to(group[None] == first, (size, len(numbers)))
            directions = _directions(jax.random.fold_in(key, i), size, len(numbers))
            parts = smoothing.pairs(directions, uniforms, size)
        offsets, weights = (jnp.where(moved, x, 0) for x in parts)
        drawn.append(Drawn(offsets, weights, moved))
    return drawn


def _directions(key: Array, size: int, count: int) -> Array:
    """Columns that are each uniform on the sphere.

    Normals for each column would cost more than its campaigns. So column j takes them from place j
    of one long vector, with random signs. No entry then meets the same normal in two columns, which
    keeps the terms of its slope nearly independent, as their standard error assumes.
    """
    first, second = jax.random.split(key)
    vector = jax.random.normal(first, (size + count,))
    normals = vector[jnp.arange(size)[:, None] + jnp.arange(count)[None]]
    words = jax.random.bits(second, (-(-size // 32), 1, count), jnp.uint32)
    bits = (words >> np.arange(32, dtype=np.uint32)[None, :, None]) & 1
    squares = jnp.cumsum(jnp.append(0, vector**2))  # their differences are the columns' lengths²
    scales = jax.lax.rsqrt(squares[size:-1] - squares[:count])[None]
    return normals * jnp.where(bits.reshape(-1, count)[:size] > 0, scales, -scales)
