"""Arrays as functions from an index to a value, and the loops that compute them.

An array is computed only when it is read, so a chain of operations fuses into its reader. One that
is read several times is *computed* first: a small one into a value for each element, and a large
one in a loop. All large arrays of a like shape share that loop for as long as they can, and one is
stored only if something outside the loop reads it.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import numpy as np

from jaxevop.kernel.code import BOOL, ROW, Buffer, Code, Scope, Value, where
from jaxevop.kernel.program import Shape

Index = tuple[Any, ...]
"""For each axis, an ``int`` or a ``Value`` of type ``INDEX``. It must be within the array."""

TILE = 12
"""The most elements in one pass of a loop: enough independent work to keep a processor busy, and
few enough that two values of each stay in 32 registers."""

_MOST_CHOICES = 32  # choosing among so many elements is about as quick as a gather instruction


class Builder(Code):
    """Code, with arrays and their loops.

    Attributes:
        unrolled: The sizes of array above ``TILE`` that get no loop either.
    """

    def __init__(self, lanes: int, unrolled: Container[int]) -> None:
        super().__init__(lanes)
        self.unrolled = unrolled
        self._nests: dict[Scope, dict[Shape, Nest]] = {}

    def unrolls(self, shape: Shape) -> bool:
        size = math.prod(shape)
        return size <= TILE or size in self.unrolled

    def buffer(self, shape: Shape, dtype: np.dtype, varying: bool = False) -> Buffer:
        return Buffer(math.prod(shape), dtype, varying, self.scope)

    def shared_loop(
        self, shape: Shape, work: Callable[[list[Index]], Any], most: int = TILE
    ) -> tuple["Nest", Any]:
        """Run ``work(indices)`` in the open loop over a shape. It gets the indices of one pass.

        The work may read another element than its own from an array of that very loop. That
        closes the loop, and the work is done again in a new one.
        """
        nests = self._nests.setdefault(self.scope, {})
        tile = _joining(shape, nests) or _tile(shape, most)
        counts = tuple(n // t for n, t in zip(shape, tile, strict=True) if n > t)
        while True:
            if counts not in nests or nests[counts].closed:
                nests[counts] = Nest(self, counts, elementwise=True)
            nest = nests[counts]
            with self.inside(nest.innermost):
                result = work(nest.indices(shape, tile))
            if not nest.closed:
                return nest, result

    def each(self, shape: Shape, most: int = TILE) -> Iterator[Index]:
        """Every index in row-major order, in a loop of its own."""
        for indices in self.passes(shape, most):
            yield from indices

    def passes(self, shape: Shape, most: int) -> Iterator[list[Index]]:
        """The same, with the indices of one pass together."""
        tile = _tile(shape, most)
        nest = Nest(self, tuple(n // t for n, t in zip(shape, tile, strict=True) if n > t))
        with self.inside(nest.innermost):
            yield nest.indices(shape, tile)
        nest.close()

    def close_loops(self) -> None:
        """Place the present scope's open loops, before memory that they read is changed."""
        for nest in self._nests.pop(self.scope, {}).values():
            nest.close()

    @contextlib.contextmanager
    def block(self, kind: str, control: Any = None) -> Iterator[Scope]:
        """A loop or a branch around what follows."""
        with self.inside(self.open(kind, control)) as scope:
            yield scope
            self.close_loops()
        scope.close()


class Nest:
    """Nested loops of some lengths. With none, it is the present scope."""

    def __init__(self, code: Code, counts: Shape, elementwise: bool = False) -> None:
        self.innermost, self.scopes = code.scope, []
        for count in counts:
            with code.inside(self.innermost):
                self.innermost = code.open("for", count)
            self.innermost.is_elementwise = elementwise
            self.scopes.append(self.innermost)

    @property
    def closed(self) -> bool:
        return self.innermost.closed

    def close(self) -> None:
        for scope in reversed(self.scopes):
            scope.close()

    def indices(self, shape: Shape, tile: Shape) -> list[Index]:
        counters = (scope.counter for scope in self.scopes)
        firsts = [next(counters) * t if n > t else 0 for n, t in zip(shape, tile, strict=True)]
        axes = ([first + i for i in range(t)] for first, t in zip(firsts, tile, strict=True))
        return list(itertools.product(*axes))


class Array:
    """An array whose elements are computed when they are read.

    Attributes:
        depth: How many operations reading an element takes in a row; 0 if it only moves data.
        scope: Where it was defined.
        known: Its value, if that is known while compiling.
    """

    known: np.ndarray | None = None

    def __init__(
        self, code: Builder, shape: Shape, dtype: np.dtype, element: Any = None, depth: int = 0
    ) -> None:
        self.code, self.shape, self.dtype, self.depth = code, tuple(shape), dtype, depth
        self.scope, self._element = code.scope, element
        self._stored: Stored | None = None

    def at(self, index: Index) -> Value:
        return self._element(index)

    def view(self, shape: Shape, source: Callable[[Index], Sequence[Any]]) -> "Array":
        """An array whose element at an index is this one's at ``source(index)``."""
        return Array(self.code, shape, self.dtype, lambda i: self.at(tuple(source(i))), self.depth)

    def computed(self) -> "Array":
        """The same, such that reading an element twice doesn't compute it twice."""
        if self.depth == 0:
            return self
        return tabulate(self.code, self.shape, [self.dtype], lambda tile: [map(self.at, tile)])[0]

    def stored(self) -> "Stored":
        """The same in memory."""
        if self._stored is None or self._stored.scope.closed:
            floor = self.code.scope.floor
            with self.code.inside(floor if floor.depth > self.scope.depth else self.scope):
                self._stored = self.copy()
        return self._stored

    def copy(self) -> "Stored":
        """The same in memory of its own."""
        buffer = self.code.buffer(self.shape, self.dtype)
        writers = self.write(buffer, lambda index: offset(index, self.shape))
        return Stored(self.code, self.shape, buffer, writers)

    def write(self, buffer: Buffer, place: Callable[[Index], Any]) -> list[Nest]:
        """Store each element at an offset. Returns the loops that must be closed before a read."""

        def work(indices: list[Index]) -> list[tuple[Any, Value]]:
            return [(place(index), self.at(index)) for index in indices]

        size = math.prod(self.shape)
        most = size if self.code.unrolls(self.shape) else TILE
        nest, elements = self.code.shared_loop(self.shape, work, most)
        with self.code.inside(nest.innermost):
            for element in elements:
                self.code.store(buffer, *element)
        return [nest]


class Computed(Array):
    """An array with a value for each index of one pass of its loop, or for each of all."""

    def __init__(self, code: Builder, shape: Shape, dtype: np.dtype, nest: Nest, values: Any):
        super().__init__(code, shape, dtype)
        self._nest, self._values = nest, values
        # A closed loop can still take a store, but no longer the arithmetic for its address.
        self._offsets = [offset(index, shape) for index in values]

    def at(self, index: Index) -> Value:
        if index in self._values and not self._nest.closed:
            return self._values[index]
        return _read(self, index)

    def stored(self) -> "Stored":
        if not self._nest.scopes:
            return super().stored()
        if self._stored is None:
            with self.code.inside(self.scope):
                self._stored = Stored(self.code, self.shape, self._written(), [self._nest])
        return self._stored

    def copy(self) -> "Stored":
        return (
            super().copy() if self._nest.scopes else Stored(self.code, self.shape, self._written())
        )

    def _written(self) -> Buffer:
        buffer = self.code.buffer(self.shape, self.dtype)
        with self.code.inside(self._nest.innermost if self._nest.scopes else self.code.scope):
            for position, value in zip(self._offsets, self._values.values(), strict=True):
                self.code.store(buffer, position, value)
        return buffer


class Stored(Array):
    """An array in a buffer, which doesn't change while the array is in use."""

    def __init__(self, code: Builder, shape: Shape, buffer: Buffer, writers: Any = ()) -> None:
        super().__init__(code, shape, buffer.dtype)
        self.buffer, self.writers = buffer, writers

    def at(self, index: Index) -> Value:
        return _read(self, index)

    def stored(self) -> "Stored":
        return self

    def finished(self) -> Buffer:
        """The buffer, after the loops that fill it."""
        for nest in self.writers:
            nest.close()
        return self.buffer

    def load(self, position: Any) -> Value:
        """The element at an offset in row-major order."""
        return self.code.load(self.finished(), position, self.scope)


class Constant(Array):
    """An array that is known while compiling."""

    def __init__(self, code: Builder, array: np.ndarray) -> None:
        super().__init__(code, array.shape, array.dtype)
        self.known: np.ndarray = array

    def at(self, index: Index) -> Value:
        if self.known.size == 1 or is_static(index):
            number = self.known[index] if is_static(index) else self.known.flat[0]
            return self.code.constant(number, self.dtype)
        return _read(self, index)

    def stored(self) -> Stored:
        if self._stored is None:
            data = np.ascontiguousarray(self.known)
            with self.code.inside(self.code.root):
                buffer = self.code.argument(data.size, self.dtype, data)
                self._stored = Stored(self.code, self.shape, buffer)
        return self._stored


class Joined(Array):
    """Arrays that follow one another along an axis."""

    def __init__(self, code: Builder, parts: Sequence[Array], axis: int) -> None:
        parts = [part.computed() for part in parts if part.shape[axis]] or parts[:1]
        ends = list(itertools.accumulate(part.shape[axis] for part in parts))
        shape = replaced(parts[0].shape, axis, ends[-1])
        super().__init__(code, shape, parts[0].dtype)
        self._axis, self._parts = axis, list(zip([0, *ends], parts, strict=False))

    def at(self, index: Index) -> Value:
        if not isinstance(along := index[self._axis], int) and len(self._parts) > 1:
            return _read(self, index)
        start, part = next(x for x in reversed(self._parts) if x[0] == 0 or x[0] <= along)
        return part.at(replaced(index, self._axis, along - start))

    def write(self, buffer: Buffer, place: Callable[[Index], Any]) -> list[Nest]:
        def moved(start: int, index: Index) -> Any:
            return place(replaced(index, self._axis, index[self._axis] + start))

        pieces = (part.write(buffer, functools.partial(moved, i)) for i, part in self._parts)
        return [nest for nests in pieces for nest in nests]


def tabulate(
    code: Builder,
    shape: Shape,
    dtypes: Sequence[np.dtype],
    values: Callable[[list[Index]], Any],
    most: int | None = None,
) -> list[Array]:
    """Compute arrays now. ``values(indices)`` gives, for each array, its value at each index."""

    def work(indices: list[Index]) -> list[dict[Index, Value]]:
        rows = (map(Value.rounded, row) for row in values(indices))
        return [dict(zip(indices, row, strict=True)) for row in rows]

    most = most or (math.prod(shape) if code.unrolls(shape) else TILE)
    nest, tables = code.shared_loop(shape, work, most)
    return [Computed(code, shape, t, nest, x) for t, x in zip(dtypes, tables, strict=True)]


def offset(index: Index, shape: Shape) -> Any:
    """An index's position in row-major order, with its constant part added last."""
    total, constant, stride = 0, 0, math.prod(shape)
    for i, length in zip(index, shape, strict=True):
        stride //= length or 1
        moving, fixed = (None, i) if isinstance(i, int) else i.split()
        constant += fixed * stride
        if moving is not None:
            total = moving * stride + total
    return total + constant


def is_static(index: Index) -> bool:
    return all(isinstance(i, int) for i in index)


def replaced(entries: tuple[Any, ...], axis: int, entry: Any) -> tuple[Any, ...]:
    return (*entries[:axis], entry, *entries[axis + 1 :])


def _read(array: Array, index: Index) -> Value:
    """An element that isn't at hand. Along a short axis, lanes that differ choose among all."""
    for axis, (i, length) in enumerate(zip(index, array.shape, strict=True)):
        if isinstance(i, Value) and i.varying and length <= _MOST_CHOICES:
            value = array.at(replaced(index, axis, 0))
            for k in range(1, length):
                value = where(i.eq(k), array.at(replaced(index, axis, k)), value)
            return value
    stored, position = array.stored(), offset(index, array.shape)
    scattered = isinstance(position, Value) and position.varying and not stored.buffer.varying
    if scattered and isinstance(index[-1], int) and array.shape[-1] >= ROW and array.dtype != BOOL:
        first = min(index[-1] // ROW * ROW, array.shape[-1] - ROW)
        position = offset((*index[:-1], first), array.shape)
        return array.code.load_of_row(stored.finished(), position, index[-1] - first, stored.scope)
    return stored.load(position)


def _joining(shape: Shape, nests: dict[Shape, Nest]) -> Shape | None:
    """A tile with which an array joins an open loop along one of its axes, as under ``vmap``."""
    for axis, length in enumerate(shape):
        is_open = (length,) in nests and not nests[length,].closed
        if is_open and TILE < math.prod(shape) <= TILE * length:
            return replaced(shape, axis, 1)
    return None


def _tile(shape: Shape, most: int) -> Shape:
    """How many elements along each axis one pass takes: the last axes whole, then part of one."""
    if math.prod(shape) <= most:
        return shape
    tile: list[int] = []
    for length in reversed(shape):
        room = most // math.prod(tile)
        if length > room:
            # With a few elements a pass already, a whole axis stays one loop, which arrays with
            # other last axes can then share.
            room = room if math.prod(tile) < 4 else 1
            tile.append(max(t for t in range(1, room + 1) if length % t == 0))
            break
        tile.append(length)
    return (1,) * (len(shape) - len(tile)) + tuple(reversed(tile))
