"""The host's view of a lattice: where its sites are, and which a Python plant has answered."""

import itertools
import math
import mmap
import threading
import weakref
from collections.abc import Callable, MutableMapping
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
    """Zeros straight from the operating system, so that unwritten rows take no room."""
    pages = mmap.mmap(-1, math.prod(shape) * dtype.itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, dtype).reshape(shape)


def homes(steps: Any, rows: int) -> list[Any]:
    """The two rows of a hash table in which each site may be kept. It takes NumPy or JAX arrays.

    With one row a site, some campaign in a block would nearly always meet a site that had none.
    """
    factors = np.random.default_rng(0).integers(2**32, size=(2, 1, steps.shape[1]), dtype=np.uint32)
    words = [(steps.astype(np.uint32) * (x | 1)).sum(axis=1, dtype=np.uint32) for x in factors]
    shift = np.uint32(33 - rows.bit_length())
    return [((x ^ (x >> 15)) * np.uint32(0x9E3779B1)) >> shift for x in words]


class Visited:
    """The sites of one block at which a Python plant has been evaluated.

    Attributes:
        hashed: Whether the block has too many sites for a row each. A row then ends with its
            site's steps, and is one of its ``homes``.
        number: Its key in ``by_number``, where compiled code finds it while the plant lives.
    """

    by_number: ClassVar[MutableMapping[int, "Visited"]] = weakref.WeakValueDictionary()
    _numbers = itertools.count()

    def __init__(
        self,
        plant: PythonPlant,
        block: Block,
        params: tuple[float, ...],
        shape: tuple[int, int],
        dtype: np.dtype,
    ) -> None:
        self._plant, self._block, self._lock = plant, block, threading.Lock()
        self._params, self.hashed = params, block.sites >= shape[0]
        if self.hashed:
            width = plant.width + len(block.shape)
            shape = 2 ** (shape[0] * plant.width // width).bit_length(), width
        self._shape, self._dtype = shape, dtype
        self._table: Callable[[], np.ndarray | None] = lambda: None
        self.number = next(self._numbers)
        self.by_number[self.number] = self

    @classmethod
    def of(
        cls, plant: PythonPlant, block: Block, params: Any, shape: tuple[int, int], dtype: np.dtype
    ) -> "Visited":
        """The plant's record for this block and these parameters. Its table is about that large."""
        key = block, tuple(numeric_params(params).values()), shape, dtype
        return plant.lattices.get(key) or plant.lattices.setdefault(key, cls(plant, *key))

    def table(self) -> np.ndarray:
        """A row for each site, with NaN where it isn't known.

        Answers are written into it while kernels read it, and are never replaced. It lasts while
        a study holds it, or it is the plant's latest. Another is filled from the plant's answers.
        """
        with self._lock:
            if (table := self._table()) is None:
                self._table = weakref.ref(table := blank_table(self._shape, self._dtype))
                table[: None if self.hashed else self._block.sites + 1] = np.nan
        self._plant.latest_table = table
        return table

    def values(self, steps: np.ndarray) -> np.ndarray:
        """The outputs at some sites, given by their steps from site 0."""
        table, width = self.table(), self._plant.width
        if self.hashed:
            first, second = (table[rows] for rows in homes(steps, len(table)))
            found = np.where((first[:, width:] == steps).all(axis=1)[:, None], first, second)
            found[(found[:, width:] != steps).any(axis=1)] = np.nan
        else:
            found = table[steps @ self._block.strides]
        missing = np.isnan(found[:, :width]).any(axis=1)
        if missing.any():
            new, places = np.unique(steps[missing], axis=0, return_inverse=True)
            params = np.tile(self._params, (len(new), 1))
            answers = self._plant.values(np.hstack([self._block.points(new), params]))
            self._keep(table, new, answers)
            found[missing, :width] = answers[places.reshape(-1)]
        return found[:, :width]

    def _keep(self, table: np.ndarray, steps: np.ndarray, answers: np.ndarray) -> None:
        if not self.hashed:
            table[steps @ self._block.strides, : self._plant.width] = answers
            return
        rows = np.hstack([answers, steps])
        with self._lock:
            for row, *choices in zip(rows, *homes(steps, len(table)), strict=True):
                for home in [x for x in choices if np.isnan(table[x, -1])][:1]:
                    table[home] = row
