"""The host's view of a lattice: where its sites are, and which a Python plant has answered."""

import itertools
import math
import mmap
import threading
import weakref
from collections.abc import MutableMapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxevop.core.pytree import as_arrays
from jaxevop.core.task import BOUND_TOLERANCE
from jaxevop.problems.plant import numeric_params
from jaxevop.problems.problem import Problem
from jaxevop.problems.python_plant import PythonPlant


class Block(NamedTuple):
    """A block of lattice sites, numbered with the first axis running fastest.

    Attributes:
        box: The lower corner, the upper corner and the start, in the user's units.
        start: The scaled start, rounded as a campaign has it.
        spacing: The scaled distance between neighbours.
        below: How many sites lie below the start along each axis.
        shape: How many there are along each axis.
    """

    box: tuple[tuple[float, ...], ...]
    start: tuple[float, ...]
    spacing: float
    below: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def within_reach(cls, problem: Problem, spacing: float, cycles: int) -> "Block":
        """The sites inside the box that a campaign can probe in so many cycles."""
        box = np.array([problem.lower, problem.upper, problem.start], np.float64)
        lower, upper, start = as_arrays(tuple(box))
        start = np.nan_to_num((start - lower) / (upper - lower)).astype(np.float64)
        slack = 2 * BOUND_TOLERANCE  # rounding must not leave out a site that an algorithm lets in
        below = np.minimum((start + slack) // spacing, cycles).astype(int)
        shape = below + 1 + np.minimum((1 - start + slack) // spacing, cycles).astype(int)
        sizes = tuple(below.tolist()), tuple(shape.tolist())
        return cls(tuple(map(tuple, box)), tuple(start), spacing, *sizes)

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> np.ndarray:
        return np.cumprod([1, *self.shape[:-1]])

    @property
    def corner(self) -> np.ndarray:
        """The scaled position of site 0."""
        return np.array(self.start) - np.array(self.below) * self.spacing

    def points(self, steps: np.ndarray) -> np.ndarray:
        """Sites, given by their steps from site 0, in the user's units."""
        lower, upper, start = np.array(self.box)
        return np.clip(start + (steps - self.below) * self.spacing * (upper - lower), lower, upper)


def blank_table(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Zeros straight from the operating system, so that rows that are never written take no room."""
    pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype).reshape(shape)


class Visited:
    """The sites of one block at which a Python plant has been evaluated.

    Attributes:
        number: Its key in ``by_number``, where compiled code finds it while the plant lives.
    """

    by_number: ClassVar[MutableMapping[int, "Visited"]] = weakref.WeakValueDictionary()
    _numbers = itertools.count()

    def __init__(self, plant: PythonPlant, block: Block, params: tuple[float, ...]) -> None:
        self._plant, self._block, self._lock = plant, block, threading.Lock()
        self._params = params
        self._known = np.empty(0, np.int64), np.empty((0, plant.width))
        self._tables: dict[np.dtype, np.ndarray] = {}
        self.number = next(self._numbers)
        self.by_number[self.number] = self

    @classmethod
    def of(cls, plant: PythonPlant, block: Block, params: Any) -> "Visited":
        """The plant's record for this block, at these parameters."""
        key = block, tuple(numeric_params(params).values())
        return plant.lattices.get(key) or plant.lattices.setdefault(key, cls(plant, *key))

    def table(self, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
        """The outputs by site, with NaN where they aren't known. New answers are written into it."""
        with self._lock:
            if dtype not in self._tables:
                self._tables[dtype] = table = blank_table(shape, dtype)
                table[: self._block.sites] = np.nan
                table[self._known[0], : self._plant.width] = self._known[1]
            return self._tables[dtype]

    def values(self, steps: np.ndarray) -> np.ndarray:
        """The outputs at some sites, given by their steps from site 0."""
        if self._block.sites >= 2**63:  # too many to number
            return self._ask(steps)
        numbers = steps.astype(np.int64) @ self._block.strides
        wanted, rows, places = np.unique(numbers, return_index=True, return_inverse=True)
        with self._lock:
            sites, values = self._known
            at = np.searchsorted(sites, wanted)
            new = at == np.searchsorted(sites, wanted, side="right")
            if new.any():
                fresh = self._ask(steps[rows[new]])
                sites = np.insert(sites, at[new], wanted[new])
                values = np.insert(values, at[new], fresh, axis=0)
                self._known = sites, values
                for table in self._tables.values():
                    table[wanted[new], : self._plant.width] = fresh
        return values[np.searchsorted(sites, wanted)][places]

    def _ask(self, steps: np.ndarray) -> np.ndarray:
        params = np.tile(self._params, (len(steps), 1))
        return self._plant.values(np.hstack([self._block.points(steps), params]))
