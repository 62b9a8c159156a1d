"""Primitives that combine elements along some axes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxevop.kernel.arrays import Array, Builder, Index, tabulate
from jaxevop.kernel.code import Buffer, Value, where
from jaxevop.kernel.program import Shape, Step, Variable
from jaxevop.kernel.rules.elementwise import SCALAR, convert
from jaxevop.kernel.rules.functions import is_nan

_RESULTS = 6  # so many independent sums hide the latency of an addition
_TERMS = 128  # the most that get no loop, for all results together
_SHORT = 24  # a longer sum gets a loop in any case, since large programs have hundreds of them
_PASS = 32  # terms in one pass of that loop, which makes its own cost small

Combine = Callable[[list[Value], Index, list[Index]], list[Value]]
"""``combine(totals, index, inner indices)`` gives the totals with those terms taken in."""


def identity(op: str, dtype: np.dtype) -> Any:
    """The number that an operation leaves every other unchanged with."""
    if op in ("max", "min") and dtype.kind != "b":
        ends = (
            (-math.inf, math.inf)
            if dtype.kind == "f"
            else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return ends[op == "min"]
    return ~np.zeros((), dtype) if op in ("and", "min") else int(op == "mul")


def _fold(
    code: Builder,
    out: Variable,
    inner: Shape,
    start: list[Value],
    combine: Combine,
    is_sum: bool = False,
) -> Array:
    """For each index, combine the terms at all inner indices, and keep the first total."""
    terms = math.prod(inner)
    # Rounding errors would pile up in a long sum, so its passes are added up in float64.
    wide = is_sum and terms > _TERMS and out.dtype == np.float32
    first = [start[0].cast(np.float64)] if wide else start

    def unrolled(indices: list[Index]) -> list[list[Value]]:
        return [[combine(start, i, list(np.ndindex(inner)))[0] for i in indices]]

    def looped(indices: list[Index]) -> list[list[Value]]:
        if terms <= _SHORT and terms * len(indices) <= _TERMS:
            return unrolled(indices)
        cells = [[Buffer(1, x.dtype, out.varying, code.scope) for x in first] for _ in indices]

        def put(row: list[Buffer], totals: list[Value]) -> None:
            for cell, total in zip(row, totals, strict=True):
                code.store(cell, 0, total)

        for row in cells:
            put(row, first)
        for some in code.passes(inner, max(_PASS // len(indices), 1)):
            for row, i in zip(cells, indices, strict=True):
                totals = [code.load(cell, 0, None) for cell in row]
                if wide:
                    put(row, [totals[0] + combine(start, i, some)[0].cast(np.float64)])
                else:
                    put(row, combine(totals, i, some))
        return [[code.load(row[0], 0, None).cast(out.dtype) for row in cells]]

    if code.unrolls((*out.shape, *inner)) and not wide:
        return tabulate(code, out.shape, [out.dtype], unrolled, max(out.size, 1))[0]
    return tabulate(code, out.shape, [out.dtype], looped, _RESULTS)[0]


def _merged(axes: Sequence[int], along: Index, others: Index) -> Index:
    """An index with some entries on these axes, and the rest on the other axes in their order."""
    given, rest = dict(zip(axes, along, strict=True)), iter(others)
    return tuple(given[d] if d in given else next(rest) for d in range(len(along) + len(others)))


def _reduce(code: Builder, step: Step, x: Array) -> Array:
    op = {"reduce_sum": "add", "reduce_prod": "mul"}.get(step.name, step.name[len("reduce_") :])
    return reduced(code, op, x, step.params["axes"], step.outputs[0].varying)


def reduced(code: Builder, op: str, x: Array, axes: Any, varying: bool) -> Array:
    """An array's elements along some axes, combined by the primitive ``op``."""
    axes = sorted(axes)
    out = Variable(None, tuple(n for d, n in enumerate(x.shape) if d not in axes), x.dtype)
    out.varying = varying
    start = code.constant(identity(op, x.dtype), x.dtype)

    def combine(totals: list[Value], i: Index, some: list[Index]) -> list[Value]:
        terms = (x.at(_merged(axes, j, i)) for j in some)
        if x.dtype.kind == "f" and op in ("add", "mul"):  # in one order, whatever the loops are
            return [functools.reduce(SCALAR[op], terms, totals[0])]
        found = [_in_pairs(SCALAR[op], list(terms))] if some else [start]
        return found if totals[0] is start else [SCALAR[op](totals[0], found[0])]

    return _fold(code, out, tuple(x.shape[d] for d in axes), [start], combine, op == "add")


def _in_pairs(op: Callable[..., Value], terms: list[Value]) -> Value:
    """As a tree, whose branches a processor works on at the same time."""
    half = len(terms) // 2
    return op(_in_pairs(op, terms[:half]), _in_pairs(op, terms[half:])) if half else terms[0]


def _one_by_one(take: Callable[[list[Value], Index, Index], list[Value]]) -> Combine:
    return lambda totals, i, some: functools.reduce(lambda x, j: take(x, i, j), some, totals)


def _argument(code: Builder, step: Step, x: Array) -> Array:
    """The place of the first NaN, or else of the first extreme."""
    (out,), (axis,), op = step.outputs, step.params["axes"], step.name[len("arg") :]

    @_one_by_one
    def combine(totals: list[Value], i: Index, j: Index) -> list[Value]:
        (place, best), value = totals, x.at(_merged([axis], j, i))
        better = ~(value <= best if op == "max" else value >= best)
        if x.dtype.kind == "f":
            better &= ~is_nan(best)
        here = (code.constant(0) + j[0]).cast(out.dtype)
        return [where(better, here, place), where(better, value, best)]

    start = [code.constant(0, out.dtype), code.constant(identity(op, x.dtype), x.dtype)]
    return _fold(code, out, (x.shape[axis],), start, combine)


def _dot(code: Builder, step: Step, a: Array, b: Array) -> Array:
    (out,), (summed, batch) = step.outputs, step.params["dimension_numbers"]
    a, b, shared = a.computed(), b.computed(), len(batch[0])
    middle = len(a.shape) - len(summed[0])

    @_one_by_one
    def combine(totals: list[Value], i: Index, j: Index) -> list[Value]:
        left = a.at(_merged([*batch[0], *summed[0]], i[:shared] + j, i[shared:middle]))
        right = b.at(_merged([*batch[1], *summed[1]], i[:shared] + j, i[middle:]))
        product = SCALAR["mul"](convert(left, out.dtype), convert(right, out.dtype))
        return [SCALAR["add"](totals[0], product)]

    inner = tuple(a.shape[d] for d in summed[0])
    return _fold(code, out, inner, [code.constant(0, out.dtype)], combine, True)


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{op}": _reduce for op in ("sum", "prod", "max", "min", "and", "or", "xor")},
    "argmax": _argument,
    "argmin": _argument,
    "dot_general": _dot,
}
