"""Primitives whose indices are data. Each index is clamped here, so none leaves its array."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxevop.kernel.arrays import (
    Array,
    Builder,
    Index,
    Stored,
    is_static,
    offset,
    replaced,
    tabulate,
)
from jaxevop.kernel.code import BOOL, INDEX, Buffer, Value, where
from jaxevop.kernel.program import Shape, Step, UnsupportedError, Variable
from jaxevop.kernel.rules.elementwise import SCALAR, ordinal
from jaxevop.kernel.rules.functions import is_nan

Mode = jax.lax.GatherScatterMode

_LONGEST_SORT = 2**13  # a longer network takes seconds to list, and leaves the caches


def assign(code: Builder, buffer: Buffer, x: Array) -> None:
    """Write a whole array to a buffer of its size, now."""
    if not code.unrolls(x.shape) and x.stored().buffer.varying == buffer.varying:
        code.effect("copy", (), [buffer, x.stored().finished()])
        return
    for nest in x.write(buffer, lambda index: offset(index, x.shape)):
        nest.close()


def mutable(code: Builder, x: Array, varying: bool) -> Buffer:
    """A buffer that starts as the array. Where that isn't needed again, the two are merged."""
    assign(code, buffer := code.buffer(x.shape, x.dtype, varying), x)
    return buffer


def _clamped(start: Value, last: int) -> tuple[Any, Value]:
    """A start within [0, last], and whether it was that already."""
    last = min(last, np.iinfo(start.dtype).max)
    if start.op == "constant":
        return min(max(int(start.data), 0), last), start.code.constant(
            0 <= start.data <= last, BOOL
        )
    inside = (start >= 0) & (start <= last)
    return start.max(0).min(last).cast(INDEX) if last else 0, inside


def _window(
    starts: Any, shape: Shape, sizes: Shape, within: Index, fit: bool = False
) -> tuple[Index, Any]:
    """An index within a window that is moved into the array, and whether it lay inside.

    ``starts`` has the window's start on some axes. With ``fit``, all are known to lie inside.
    """
    index, inside = list(within), None
    for axis, start in starts:
        if fit and start.op != "constant":
            index[axis] = start.cast(INDEX) + index[axis]
            continue
        first, fits = _clamped(start, shape[axis] - sizes[axis])
        index[axis], inside = first + index[axis], fits if inside is None else inside & fits
    return tuple(index), inside


def _dynamic_slice(code: Builder, step: Step, x: Array, *starts: Array) -> Array:
    x, shape, values = x.computed(), step.outputs[0].shape, [s.at(()) for s in starts]
    moved = x.view(shape, lambda i: _window(enumerate(values), x.shape, shape, i)[0])
    moved.depth = 1
    return moved


def _located(
    indices: Array,
    shape: Shape,
    sizes: Shape,
    index: Index,
    axes: tuple[Any, ...],
    fit: bool = False,
) -> tuple[Index, Any]:
    """Where an element of a gather's result, or of a scatter's updates, lies in the operand."""
    window_axes, dropped, started, batched, batched_indices = axes
    outer = tuple(i for d, i in enumerate(index) if d not in window_axes)
    fixed = dict.fromkeys(dropped, 0)
    fixed |= {d: outer[k] for d, k in zip(batched, batched_indices, strict=True)}
    rest = (index[d] for d in window_axes)
    within = tuple(fixed[d] if d in fixed else next(rest) for d in range(len(shape)))
    starts = [(d, indices.at((*outer, k))) for k, d in enumerate(started)]
    return _window(starts, shape, sizes, within, fit)


def _gather(code: Builder, step: Step, x: Array, indices: Array) -> Array:
    x, indices, (out,), params = x.computed(), indices.computed(), step.outputs, step.params
    axes, fills = tuple(params["dimension_numbers"]), params["mode"] == Mode.FILL_OR_DROP
    if 0 in x.shape or (fills and not isinstance(out.aval.dtype, np.dtype)):
        raise UnsupportedError("the kernel can't fill a gather from an empty array, or of keys")

    known, sizes = indices.known, params["slice_sizes"]
    lasts = [x.shape[d] - sizes[d] for d in axes[2]]
    fit = known is not None and bool(np.all((known >= 0) & (known <= lasts)))

    def element(i: Index) -> Value:
        index, inside = _located(indices, x.shape, sizes, i, axes, fit)
        if fills and inside is not None:
            return where(inside, x.at(index), np.array(params["fill_value"]).astype(x.dtype))
        return x.at(index)

    return Array(code, out.shape, out.dtype, element, 1)


def _updated(
    code: Builder,
    out: Variable,
    x: Array,
    updates: Array,
    locate: Callable[[Index], tuple[Index, Any]],
    combine: Callable[[Value, Value], Value] = lambda old, new: new,
) -> Array:
    """The array after each update in turn. ``locate`` gives its target, and whether it counts."""

    def changed(old: Value, i: Index, counts: Any) -> Value:
        new = combine(old, updates.at(i))
        return new if counts is None else where(counts, new, old)

    updates = updates.computed()
    if code.unrolls(x.shape) and code.unrolls(updates.shape):
        targets = [(i, *locate(i)) for i in np.ndindex(updates.shape)]
        if all(is_static(target) for _, target, _ in targets):
            values = {i: x.at(i) for i in np.ndindex(x.shape)}
            for i, target, counts in targets:
                values[target] = changed(values[target], i, counts)
            return tabulate(code, x.shape, [x.dtype], lambda tile: [map(values.get, tile)])[0]
    buffer = mutable(code, x, out.varying)
    for i in code.each(updates.shape):
        target, counts = locate(i)
        position = offset(target, x.shape)
        code.store(buffer, position, changed(code.load(buffer, position, None), i, counts))
    return Stored(code, x.shape, buffer)


def _dynamic_update(code: Builder, step: Step, x: Array, updates: Array, *starts: Array) -> Array:
    values = [start.at(()) for start in starts]

    def locate(i: Index) -> tuple[Index, None]:
        return _window(enumerate(values), x.shape, updates.shape, i)[0], None

    return _updated(code, step.outputs[0], x, updates, locate)


def _scatter(code: Builder, step: Step, x: Array, indices: Array, updates: Array) -> Array:
    axes, indices = tuple(step.params["dimension_numbers"]), indices.computed()
    if step.name == "scatter" and step.params["update_jaxpr"] is not None:
        raise UnsupportedError("the kernel has no rule for x.at[...].apply")
    lengths = (updates.shape[d] for d in axes[0])
    sizes = tuple(1 if d in (*axes[1], *axes[3]) else next(lengths) for d in range(len(x.shape)))

    def locate(i: Index) -> tuple[Index, Any]:
        target, inside = _located(indices, x.shape, sizes, i, axes)
        return target, None if step.params["mode"] == Mode.CLIP else inside

    combine = [SCALAR[op] for op in step.name.split("-")[1:]]
    return _updated(code, step.outputs[0], x, updates, locate, *combine)


def _sort(code: Builder, step: Step, *operands: Array) -> list[Array]:
    """By a sorting network, which is the same in every lane. Ties keep their order."""
    shape, axis, keys = operands[0].shape, step.params["dimension"], step.params["num_keys"]
    if shape[axis] > _LONGEST_SORT:
        raise UnsupportedError(f"the kernel is slower at sorting {shape[axis]:,} numbers")
    pairs = np.array(list(_network(shape[axis])), INDEX)
    if len(pairs) == 0:
        return list(operands)
    places = Array(code, shape, INDEX, lambda i: code.constant(0) + i[axis])
    buffers = [mutable(code, x, step.outputs[0].varying) for x in (*operands, places)]
    table = code.argument(pairs.size, INDEX, pairs)
    for *row, k in code.each((*replaced(shape, axis, 1), len(pairs)), 1):
        ends = [code.load(table, k * 2 + side, code.root) for side in (0, 1)]
        ends = [offset(replaced(tuple(row), axis, end), shape) for end in ends]
        first, second = ([code.load(buffer, end, None) for buffer in buffers] for end in ends)
        swap = second[-1] < first[-1]
        for a, b in zip(map(_key, first[:keys][::-1]), map(_key, second[:keys][::-1]), strict=True):
            swap = (b < a) | (b.eq(a) & swap)
        for buffer, a, b in zip(buffers, first, second, strict=True):
            code.store(buffer, ends[0], where(swap, b, a))
            code.store(buffer, ends[1], where(swap, a, b))
    return [Stored(code, shape, buffer) for buffer in buffers[:-1]]


def _key(x: Value) -> Value:
    """JAX sorts both zeros as equal, and every NaN last."""
    if x.dtype.kind == "f":
        x = where(is_nan(x), math.nan, where(x.eq(0), 0, x))
    return ordinal(x)


def _network(n: int) -> Iterator[tuple[int, int]]:
    """The pairs of Batcher's odd-even merge sort."""
    for level in range(max(n - 1, 0).bit_length()):
        run = 2**level
        for gap in (run >> k for k in range(level + 1)):
            for first in range(gap % run, n - gap, 2 * gap):
                for i in range(first, min(first + gap, n - gap)):
                    if i // (2 * run) == (i + gap) // (2 * run):
                        yield i, i + gap


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    **{f"scatter{op}": _scatter for op in ("", "-add", "-sub", "-mul", "-min", "-max")},
    "sort": _sort,
}
