"""Primitives that only rearrange elements. They cost nothing until the result is read."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevop.kernel.arrays import Array, Builder, Constant, Index, Joined, Stored, offset, replaced
from jaxevop.kernel.code import Value
from jaxevop.kernel.program import Shape, Step
from jaxevop.kernel.rules.elementwise import mapped


def reshaped(x: Array, shape: Shape) -> Array:
    """The same elements in row-major order."""
    if x.shape == shape:
        return x
    if [n for n in x.shape if n != 1] == [n for n in shape if n != 1]:

        def source(index: Index) -> list[Any]:
            rest = (i for i, n in zip(index, shape, strict=True) if n != 1)
            return [0 if n == 1 else next(rest) for n in x.shape]

        return x.view(shape, source)

    def element(index: Index) -> Value:
        position = offset(index, shape)
        if isinstance(position, int):
            return x.at(tuple(map(int, np.unravel_index(position, x.shape))))
        return x.stored().load(position)

    if isinstance(x, Stored) or not x.code.unrolls(shape):
        memory = x.stored()
        return Stored(x.code, shape, memory.buffer, memory.writers)
    return Array(x.code, shape, x.dtype, element, x.depth)


def transposed(x: Array, permutation: Any) -> Array:
    inverse = np.argsort(permutation).tolist()
    return x.view(tuple(x.shape[d] for d in permutation), lambda i: [i[d] for d in inverse])


def sliced(x: Array, axis: int, start: int, length: int, stride: int = 1) -> Array:
    if (start, length, stride) == (0, x.shape[axis], 1):
        return x
    shape = replaced(x.shape, axis, length)
    return x.view(shape, lambda i: replaced(i, axis, i[axis] * stride + start))


def _reshape(code: Builder, step: Step, x: Array) -> Array:
    if step.name == "reshape" and step.params["dimensions"] is not None:
        x = transposed(x, step.params["dimensions"])
    return reshaped(x, step.outputs[0].shape)


def _broadcast(code: Builder, step: Step, x: Array) -> Array:
    shape, axes = step.outputs[0].shape, step.params["broadcast_dimensions"]
    x = x.computed() if math.prod(shape) > math.prod(x.shape) else x
    pairs = list(zip(axes, x.shape, strict=True))
    return x.view(shape, lambda i: [0 if n == 1 else i[d] for d, n in pairs])


def _slice(code: Builder, step: Step, x: Array) -> Array:
    shape, strides = step.outputs[0].shape, step.params["strides"]
    for axis, start in enumerate(step.params["start_indices"]):
        x = sliced(x, axis, int(start), shape[axis], int(strides[axis]) if strides else 1)
    return x


def _reverse(code: Builder, step: Step, x: Array) -> Array:
    for axis in step.params["dimensions"]:
        x = sliced(x, axis, x.shape[axis] - 1, x.shape[axis], -1)
    return x


def _split(code: Builder, step: Step, x: Array) -> list[Array]:
    axis = step.params["axis"]
    sizes = [int(n) for n in step.params["sizes"]] if step.name == "split" else [1] * x.shape[axis]
    parts = zip(itertools.accumulate([0, *sizes]), sizes, step.outputs, strict=False)
    return [reshaped(sliced(x, axis, start, n), out.shape) for start, n, out in parts]


def _stack(code: Builder, step: Step, *parts: Array) -> Array:
    axis = step.params["axis"]
    shape = replaced(step.outputs[0].shape, axis, 1)
    return Joined(code, [reshaped(x.computed(), shape) for x in parts], axis)


def _tile(code: Builder, step: Step, x: Array) -> Array:
    def source(index: Index) -> list[Any]:
        lengths = zip(index, x.shape, step.outputs[0].shape, strict=True)
        return [0 if n == 1 else i if n == tiled else i % n for i, n, tiled in lengths]

    return x.computed().view(step.outputs[0].shape, source)


def _pad(code: Builder, step: Step, x: Array, filler: Array) -> Array:
    filler = filler.computed()

    def filling(axis: int, length: int) -> Array:
        return filler.view(replaced(x.shape, axis, max(length, 0)), lambda _: ())

    for axis, (low, high, between) in enumerate(np.reshape(step.params["padding_config"], (-1, 3))):
        low, high, between, n = int(low), int(high), int(between), x.shape[axis]
        if between and n > 1:
            before, after = x.shape[:axis], x.shape[axis + 1 :]
            gaps = filler.view((*before, n, between, *after), lambda _: ())
            x = Joined(code, [reshaped(x, (*before, n, 1, *after)), gaps], axis + 1)
            x = reshaped(x, (*before, n * (1 + between), *after))
            x = sliced(x, axis, 0, x.shape[axis] - between)
        x = Joined(code, [filling(axis, low), x, filling(axis, high)], axis)
        x = sliced(x, axis, max(-low, 0), step.outputs[0].shape[axis])
    return x


def _iota(code: Builder, step: Step) -> Array:
    (out,), axis = step.outputs, step.params["dimension"]
    numbers = Constant(code, np.arange(out.shape[axis]).astype(out.dtype))
    return numbers.view(out.shape, lambda i: [i[axis]])


def _bitcast(code: Builder, step: Step, x: Array) -> Array:
    """A wide number is a last axis of narrow ones, with its lowest bits first."""
    (out,) = step.outputs
    old, new = (np.dtype(f"u{dtype.itemsize}") for dtype in (x.dtype, out.dtype))
    if old == new:
        return mapped(code, out, lambda value: value.view(out.dtype), x)
    x = x.computed()

    def piece(index: Index) -> Value:
        shift = code.constant(8 * new.itemsize) * index[-1]
        return (x.at(index[:-1]).view(old) >> shift.cast(old)).cast(new).view(out.dtype)

    def whole(index: Index) -> Value:
        pieces = [x.at((*index, k)).view(old).cast(new) for k in range(x.shape[-1])]
        shifted = [bits << 8 * old.itemsize * k for k, bits in enumerate(pieces)]
        return sum(shifted[1:], shifted[0]).view(out.dtype)

    return Array(code, out.shape, out.dtype, piece if new.itemsize < old.itemsize else whole, 1)


_UNCHANGED = (
    "copy stop_gradient device_put optimization_barrier name sharding_constraint random_clone"
)

RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_UNCHANGED.split(), lambda code, step, *x: list(x)),
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "transpose": lambda code, step, x: transposed(x, step.params["permutation"]),
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "unstack": _split,
    "concatenate": lambda code, step, *parts: Joined(code, parts, step.params["dimension"]),
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "iota": _iota,
    "bitcast_convert_type": _bitcast,
}
