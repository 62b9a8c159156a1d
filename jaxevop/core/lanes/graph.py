"""A graph of array operations, in which an array that differs between lanes has them last."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax import lax

Shape = tuple[int, ...]
Name = tuple[Any, ...]

MOST_COPIES = 14
"""XLA copies an operation into one loop about this often at most. Longer sums go in blocks."""

_SHORT = 8
_SHARED_CONSTANT = 64  # equal constants of up to this many elements become one node


class Node:
    """``compute(*inputs)``, or the given ``value`` if there is nothing to compute.

    Attributes:
        shape: That of one lane.
        batched: Whether lanes differ. The array then has one more axis, at its end.
        depth: How many loops and branches deep it has to be computed.
        name: Which operation it is, with all that tells it from another on the same inputs.
        work: The arithmetic for one element, if XLA can do it inside the loop of whatever uses the
            result. None for any other operation.
        reads: How many elements of an input make one element; 0 if each stays in its place.
    """

    _orders = itertools.count()

    def __init__(self, shape: Sequence[int], dtype: Any, batched: bool, depth: int) -> None:
        self.shape, self.dtype, self.batched, self.depth = tuple(shape), dtype, batched, depth
        self.size, self.order = math.prod(shape), next(self._orders)
        self.compute: Callable[..., Any] | None = None
        self.inputs: tuple[Node, ...] = ()
        self.value: Any = None
        self.name: Name = (None,)
        self.work: int | None = None
        self.reads = 0


class Graph:
    """Makes the nodes of one function. Equal ones are made once.

    Attributes:
        lanes: How many there are.
        cpu: Whether to arrange XLA's loops for a CPU. Other compilers fuse well by themselves.
        with_options: Whether XLA will get the options that suit lanes.
        depth: That of the body which is being read.
        effects: Its nodes that must run even if nothing uses them.
    """

    def __init__(self, lanes: int, cpu: bool, with_options: bool) -> None:
        self.lanes, self.cpu, self.with_options, self.depth = lanes, cpu, with_options, 0
        self.effects: list[Node] = []
        self._shared: dict[Hashable, Node] = {}

    def given(self, value: Any, like: Any, batched: bool = False) -> Node:
        """A value that is there already, with the shape and type of ``like`` in each lane."""
        node = Node(like.shape, like.dtype, batched, 0)
        node.value = value
        if isinstance(value, np.ndarray) and node.size <= _SHARED_CONSTANT and not batched:
            return self._shared.setdefault((value.dtype, value.shape, value.tobytes()), node)
        return node

    def iota(self, shape: Shape, axis: int, dtype: Any) -> Node:
        """Each element's place along an axis."""
        length, zero = shape[axis], self.constant(0, dtype)
        places = self.shared(("iota",), lambda _: lax.iota(dtype, length), [zero], [length])
        return self.broadcast(places, shape, [axis], False)

    def constant(self, value: Any, dtype: Any) -> Node:
        array = np.asarray(value, dtype)
        return self.given(array, array)

    def shared(
        self,
        name: Name,
        compute: Callable[..., Any],
        inputs: Sequence[Node],
        shape: Sequence[int],
        dtype: Any = None,
        *,
        work: int | None = 0,
        reads: int = 1,
        batched: bool = False,
    ) -> Node:
        """A pure operation with one result. It stays outside any loop that doesn't change it."""
        batched = batched or any(x.batched for x in inputs)
        key = (name, tuple(shape), batched, *inputs)
        if key not in self._shared:
            dtype = inputs[0].dtype if dtype is None else dtype
            node = self._shared[key] = Node(shape, dtype, batched, max(x.depth for x in inputs))
            node.name, node.compute, node.inputs = name, compute, tuple(inputs)
            node.work, node.reads = work, reads
        return self._shared[key]

    def opaque(
        self,
        compute: Callable[..., Sequence[Any]],
        inputs: Sequence[Node],
        like: Sequence[Any],
        batched: Sequence[bool],
        effect: bool = False,
        name: Name = (None,),
    ) -> list[Node]:
        """The results of any other operation, with the shapes and types of ``like``."""
        call = Node((), None, False, self.depth)
        call.name, call.compute, call.inputs = name, compute, tuple(inputs)
        if effect:
            self.effects.append(call)
        results = [
            Node(x.shape, x.dtype, b, self.depth) for x, b in zip(like, batched, strict=True)
        ]
        for i, node in enumerate(results):
            node.compute, node.inputs = operator.itemgetter(i), (call,)
        return results

    # Arithmetic

    def each(
        self,
        name: Name,
        compute: Callable[..., Any],
        inputs: Sequence[Node],
        shape: Shape,
        dtype: Any = None,
        work: int = 1,
    ) -> Node:
        """An operation on each element. An input may be a scalar, or have axes of length 1."""
        batched = any(x.batched for x in inputs)
        inputs = [self.broadcast(x, shape, range(len(x.shape)), batched) for x in inputs]
        if (axis := self.stacked_along(*inputs)) is not None:
            rows = zip(*(self.rows(x, axis) for x in inputs), strict=True)
            done = [self.each(name, compute, row, row[0].shape, dtype, work) for row in rows]
            return self.concatenate(done, axis)
        return self.shared(name, compute, inputs, shape, dtype, work=work, reads=0)

    def select(self, which: Node, cases: Sequence[Node]) -> Node:
        """``lax.select_n``. Masking again what is masked already adds nothing."""
        shape, batched = max((x.shape for x in cases), key=len), any(x.batched for x in cases)
        which = self.broadcast(which, shape, range(len(which.shape)), batched or which.batched)
        cases = [
            x.inputs[1 + i] if x.name == ("select",) and x.inputs[0] is which else x
            for i, x in enumerate(cases)
        ]
        return self.each(("select",), lax.select_n, [which, *cases], shape, cases[0].dtype)

    def fold(self, combine: Callable[..., Any], x: Node, axis: int) -> Node:
        """Reduce an axis as a chain of operations on its rows, which leaves the lanes innermost."""
        length, shape = x.shape[axis], x.shape[:axis] + x.shape[axis + 1 :]
        if length == 1:
            return self.reshape(x, shape)
        if length > MOST_COPIES:
            part = -(-length // (MOST_COPIES - 1))
            count = length // part
            blocks = self.cut(x, axis, range(count * part))
            blocks = self.reshape(blocks, (*shape[:axis], count, part, *shape[axis:]))
            pieces = [
                self.fold(combine, blocks, axis),
                self.cut(x, axis, range(count * part, length)),
            ]
            totals = [self.fold(combine, piece, axis) for piece in pieces if piece.size]
            return self.each((combine,), combine, totals, shape) if totals[1:] else totals[0]

        def chain(rows: Any) -> Any:
            return lax.squeeze(
                functools.reduce(combine, lax.split(rows, [1] * length, axis)), [axis]
            )

        return self.shared((combine, axis), chain, [x], shape, work=length - 1, reads=length)

    # Rearrangements

    def broadcast(self, x: Node, shape: Shape, axes: Sequence[int], batched: bool) -> Node:
        """``x`` along some axes of a shape, in rising order, and in every lane if ``batched``."""
        shape, axes = tuple(shape), tuple(axes)
        if (x.shape, x.batched) == (shape, batched):
            return x
        if x.name[0] == "broadcast":
            return self.broadcast(x.inputs[0], shape, [axes[i] for i in x.name[1]], batched)
        whole = (*shape, self.lanes) if batched else shape
        places = (*axes, len(shape)) if x.batched else axes

        def compute(array: Any) -> Any:
            return lax.broadcast_in_dim(array, whole, places)

        return self.shared(("broadcast", axes), compute, [x], shape, batched=batched)

    def spread(self, x: Node, batched: bool = True) -> Node:
        """``x`` with a value for each lane, if ``batched``."""
        return self.broadcast(x, x.shape, range(len(x.shape)), batched or x.batched)

    def reshape(self, x: Node, shape: Sequence[int]) -> Node:
        x = x.inputs[0] if x.name == ("reshape",) else x
        if x.shape == tuple(shape):
            return x
        whole = (*shape, self.lanes) if x.batched else shape
        return self.shared(("reshape",), lambda array: lax.reshape(array, whole), [x], shape)

    def transpose(self, x: Node, axes: Sequence[int]) -> Node:
        if list(axes) == sorted(axes):
            return x
        if (axis := self.stacked_along(x)) is not None:
            return self.concatenate([self.transpose(y, axes) for y in x.inputs], axes.index(axis))
        whole, shape = (*axes, len(axes)) if x.batched else axes, [x.shape[i] for i in axes]
        if (moving := [i for i in axes if x.shape[i] != 1]) == sorted(moving):
            return self.reshape(x, shape)
        return self.shared(("transpose", *axes), lambda a: lax.transpose(a, whole), [x], shape)

    def cut(self, x: Node, axis: int, rows: range) -> Node:
        """Some rows along an axis. Those that come from one piece of a join are cut from it."""
        shape = (*x.shape[:axis], len(rows), *x.shape[axis + 1 :])
        if shape == x.shape:
            return x
        if x.name[0] == "broadcast" and (axis not in x.name[1] or x.inputs[0].size == 1):
            return self.broadcast(x.inputs[0], shape, x.name[1], x.batched)
        if x.name == ("concatenate", axis) and rows:
            first, last = rows[0], rows[-1]
            for piece in x.inputs:
                if first >= 0 and last < piece.shape[axis]:
                    return self.cut(piece, axis, range(first, last + 1, rows.step))
                first, last = first - piece.shape[axis], last - piece.shape[axis]

        def compute(array: Any) -> Any:
            return lax.slice_in_dim(array, rows.start, rows.stop, rows.step, axis)

        return self.shared(("cut", axis, rows), compute, [x], shape)

    def rows(self, x: Node, axis: int) -> list[Node]:
        return [self.cut(x, axis, range(i, i + 1)) for i in range(x.shape[axis])]

    def stacked_along(self, *nodes: Node) -> int | None:
        """The axis along which one is a short stack whose rows are better kept apart, if any.

        That is so in an inner loop, such as the steps of an ODE with a few states.
        """
        for x in nodes if self.cpu else ():
            joined = x.name[0] == "concatenate" and x.batched and x.depth > 1
            if joined and len(x.inputs) == x.shape[x.name[1]] <= _SHORT:
                return x.name[1]
        return None

    def concatenate(self, pieces: Sequence[Node], axis: int) -> Node:
        pieces = [x for x in pieces if x.shape[axis]] or pieces[:1]
        if len(pieces) == 1:
            return pieces[0]
        batched, shape = any(x.batched for x in pieces), list(pieces[0].shape)
        shape[axis] = sum(x.shape[axis] for x in pieces)
        pieces = [self.spread(x, batched) for x in pieces]
        name, work = ("concatenate", axis), None if batched else 0
        return self.shared(name, lambda *a: lax.concatenate(a, axis), pieces, shape, work=work)
