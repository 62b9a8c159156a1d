"""How each array primitive reads with the lanes last."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevop.core.lanes.graph import Graph, Node
from jaxevop.core.lanes.loops import stored

Results = Node | Sequence[Node] | None
"""An equation's result or results, or None where the rule doesn't apply."""

_LONGEST = 128  # along a longer axis, XLA's own searches, products and indexing do better
_CHEAP = """abs add add_any and ceil clamp complex eq floor ge gt imag integer_pow is_finite le lt
    mul ne neg not or real round shift_left shift_right_arithmetic shift_right_logical sign square
    sub xor"""
_DEAR = """atan2 cbrt cos cosh div erf erf_inv erfc exp exp2 expm1 log log1p logistic pow rem rsqrt
    sin sinh sqrt tan tanh"""
_WORK = dict.fromkeys(_CHEAP.split(), 1) | dict.fromkeys(_DEAR.split(), 16)


def bind(equation: Any) -> Callable[..., Any]:
    """The equation's primitive as a function of its operands."""
    primitive = equation.primitive
    return lambda *operands: primitive.bind(*operands, **primitive.get_bind_params(equation.params))


def apply(graph: Graph, equation: Any, inputs: list[Node]) -> Results:
    """The equation's results, or None if it has no rule."""
    name = equation.primitive.name
    if name not in _RULES or (name != "concatenate" and not all(x.size for x in inputs)):
        return None
    return _RULES[name](graph, equation, *inputs)


# Arithmetic


def _elementwise(graph: Graph, equation: Any, *inputs: Node) -> Node:
    name, result = equation.primitive.name, equation.outvars[0].aval
    key = (name, repr(equation.params))
    return graph.each(key, bind(equation), inputs, result.shape, result.dtype, _WORK[name])


def _convert(graph: Graph, equation: Any, x: Node) -> Node:
    dtype = equation.params["new_dtype"]
    compute = functools.partial(lax.convert_element_type, new_dtype=dtype)
    return x if dtype == x.dtype else graph.each(("convert", dtype), compute, [x], x.shape, dtype)


def _bitcast(graph: Graph, equation: Any, x: Node) -> Results:
    """To a wider type it joins the last axis, even where ``jax.vmap`` has the batch there."""
    convert, result = jax.vmap(bind(equation), out_axes=-1), equation.outvars[0].aval
    if result.shape == x.shape:
        return graph.each(("bitcast", result.dtype), bind(equation), [x], x.shape, result.dtype)
    if not x.batched:
        return None
    return graph.opaque(lambda a: [convert(jnp.moveaxis(a, -1, 0))], [x], [result], [True])


def _larger(x: Any, y: Any) -> Any:
    """``lax.max`` in half the instructions, which don't tell -0 from 0."""
    return (
        lax.select(lax.bitwise_or(lax.gt(x, y), lax.ne(x, x)), x, y)
        if _is_real(x)
        else lax.max(x, y)
    )


def _smaller(x: Any, y: Any) -> Any:
    return (
        lax.select(lax.bitwise_or(lax.lt(x, y), lax.ne(x, x)), x, y)
        if _is_real(x)
        else lax.min(x, y)
    )


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _extreme(graph: Graph, equation: Any, *inputs: Node) -> Node:
    # What all lanes share goes first, so that it is tested for NaN only once.
    compute = _larger if equation.primitive.name == "max" else _smaller
    inputs = tuple(sorted(inputs, key=lambda x: x.batched))
    return graph.each((compute,), compute, inputs, equation.outvars[0].aval.shape, work=2)


def _reduce(combine: Callable[..., Any], graph: Graph, equation: Any, x: Node) -> Node:
    for axis in sorted(equation.params["axes"], reverse=True):
        x = graph.fold(combine, x, axis)
    return x


def _position(beats: Callable[..., Any], graph: Graph, equation: Any, x: Node) -> Results:
    """``argmin`` or ``argmax``. The first NaN wins."""
    (axis,), result = equation.params["axes"], equation.outvars[0].aval
    length = x.shape[axis]
    if length > _LONGEST:
        return None

    def chain(rows: Any) -> Any:
        best, *others = lax.split(rows, [1] * length, axis)
        place = lax.full(best.shape, 0, result.dtype)
        for i, row in enumerate(others, 1):
            wins = beats(row, best) | (lax.ne(row, row) & lax.eq(best, best))
            best = lax.select(wins, row, best)
            place = lax.select(wins, lax.full(best.shape, i, result.dtype), place)
        return lax.squeeze(place, [axis])

    name = (beats, axis, result.dtype)
    return graph.shared(name, chain, [x], result.shape, result.dtype, work=6 * length, reads=length)


def _dot(graph: Graph, equation: Any, *inputs: Node) -> Results:
    contracted, batch = equation.params["dimension_numbers"]
    result, summed = equation.outvars[0].aval, [inputs[0].shape[axis] for axis in contracted[0]]
    plain = {x.dtype for x in inputs} == {result.dtype} and result.dtype != bool
    if not plain or math.prod(summed) > _LONGEST:
        return None
    shape, factors, at = (*summed, *result.shape), [], len(summed) + len(batch[0])
    for x, first, then in zip(inputs, contracted, batch, strict=True):
        free = [axis for axis in range(len(x.shape)) if axis not in (*first, *then)]
        places = [*range(len(first) + len(then)), *range(at, at + len(free))]
        x = graph.transpose(x, [*first, *then, *free])
        factors.append(graph.broadcast(x, shape, places, x.batched))
        at += len(free)
    product = graph.each((lax.mul,), lax.mul, factors, shape)
    for axis in reversed(range(len(summed))):
        product = graph.fold(lax.add, product, axis)
    return product


# Rearrangements


def _broadcast(graph: Graph, equation: Any, x: Node) -> Node:
    axes = equation.params["broadcast_dimensions"]  # they may come in any order
    x = graph.transpose(x, np.argsort(axes).tolist())
    return graph.broadcast(x, equation.params["shape"], sorted(axes), x.batched)


def _reshape(graph: Graph, equation: Any, x: Node) -> Node:
    x = graph.transpose(x, equation.params["dimensions"] or ())
    return graph.reshape(x, equation.outvars[0].aval.shape)


def _slice(graph: Graph, equation: Any, x: Node) -> Node:
    params = equation.params
    steps = params["strides"] or [1] * len(x.shape)
    for axis, rows in enumerate(
        map(range, params["start_indices"], params["limit_indices"], steps)
    ):
        x = graph.cut(x, axis, rows)
    return x


def _split(graph: Graph, equation: Any, x: Node) -> list[Node]:
    """``split``, or ``unstack``, which has no sizes."""
    axis = equation.params["axis"]
    ends = np.cumsum([0, *equation.params.get("sizes", [1] * x.shape[axis])])
    return [
        graph.reshape(graph.cut(x, axis, rows), var.aval.shape)
        for rows, var in zip(map(range, ends, ends[1:]), equation.outvars, strict=True)
    ]


def _stack(graph: Graph, equation: Any, *inputs: Node) -> Node:
    axis, shape = equation.params["axis"], inputs[0].shape
    rows = [graph.reshape(x, (*shape[:axis], 1, *shape[axis:])) for x in inputs]
    if graph.cpu and len(rows) == 2 and axis:  # a choice needs no loop of its own
        both = equation.outvars[0].aval.shape
        rows = [graph.broadcast(x, both, range(len(both)), x.batched) for x in rows]
        second = graph.broadcast(graph.constant([False, True], bool), both, [axis], False)
        return graph.select(second, rows)
    return graph.concatenate(rows, axis)


def _tile(graph: Graph, equation: Any, x: Node) -> Node:
    paired = tuple(n for pair in zip(equation.params["reps"], x.shape, strict=True) for n in pair)
    copies = graph.broadcast(x, paired, range(1, len(paired), 2), x.batched)
    return graph.reshape(copies, equation.outvars[0].aval.shape)


def _iota(graph: Graph, equation: Any) -> Node:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    return graph.iota(shape, axis, equation.params["dtype"])


# Indexing


def _dynamic_slice(graph: Graph, equation: Any, x: Node, *starts: Node) -> Results:
    """Each lane's own row is the sum of all rows, with the others masked out."""
    sizes = equation.params["slice_sizes"]
    if not any(start.batched for start in starts):
        whole = (*sizes, graph.lanes) if x.batched else sizes

        def window(array: Any, *at: Any) -> Any:
            corner = [*at, *[at[0].dtype.type(0)] * x.batched]
            return lax.dynamic_slice(array, corner, whole, allow_negative_indices=False)

        return graph.shared(("window",), window, [x, *starts], sizes, work=1)
    axes = [axis for axis, size in enumerate(sizes) if size < x.shape[axis]]
    numeric = isinstance(x.dtype, np.dtype)
    if not numeric or any(sizes[i] > 1 or x.shape[i] > _LONGEST for i in axes):
        return None
    for axis in axes:
        start, length = starts[axis], x.shape[axis]
        if np.iinfo(start.dtype).max < length:
            return None
        start = _clamped(graph, start, length - 1)
        rows = graph.iota(x.shape, axis, start.dtype)
        here = graph.each((lax.eq,), lax.eq, [start, rows], x.shape, np.dtype(bool))
        masked = graph.select(here, [graph.constant(0, x.dtype), x])
        total = graph.fold(lax.bitwise_or if x.dtype == bool else lax.add, masked, axis)
        x = graph.reshape(total, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
    return x


def _gather(graph: Graph, equation: Any, table: Node, indices: Node) -> Results:
    """Each lane's places in a shared table, or shared places in each lane's table."""
    params, result = equation.params, equation.outvars[0].aval
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    if table.batched == indices.batched:
        return None
    if table.batched:
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, result.ndim))
        sizes = (*sizes, graph.lanes)

    # XLA clamps each place in the gather's loop, unless a mask shows the compiler that it needn't.
    last = table.size - 1
    masked = graph.cpu and sizes == (1,) and table.size & last == 0 and indices.dtype == np.int32
    masked &= params["mode"] in (
        lax.GatherScatterMode.CLIP,
        lax.GatherScatterMode.PROMISE_IN_BOUNDS,
    )
    if masked:
        indices = _clamped(graph, indices, last)

    def gather(whole: Any, places: Any) -> list[Any]:
        places = places if table.batched else jnp.swapaxes(places, -1, -2)
        places = lax.bitwise_and(places, np.int32(last)) if masked else places
        options = {name: params[name] for name in ("mode", "fill_value")}
        return [lax.gather(whole, places, numbers, sizes, **options)]

    # That loop isn't vectorised, so all other arithmetic is kept out of it.
    operands = [stored(graph, x) if x.batched else x for x in (table, indices)]
    return stored(graph, *graph.opaque(gather, operands, [result], [True]))


def _clamped(graph: Graph, index: Node, last: int) -> Node:
    operands = [graph.constant(0, index.dtype), index, graph.constant(last, index.dtype)]
    return graph.each((lax.clamp,), lax.clamp, operands, index.shape, work=2)


def _scatter(graph: Graph, equation: Any, x: Node, indices: Node, updates: Node) -> Results:
    """At places that all lanes share, the lanes are one more axis of each update."""
    if indices.batched or not (x.batched or updates.batched):
        return None
    numbers = equation.params["dimension_numbers"]
    window = (*numbers.update_window_dims, len(updates.shape))
    params = equation.params | {"dimension_numbers": numbers._replace(update_window_dims=window)}
    scatter = bind(equation.replace(params=params))
    operands = [graph.spread(x), indices, graph.spread(updates)]
    return graph.opaque(lambda *arrays: [scatter(*arrays)], operands, [x], [True])


_RULES: dict[str, Callable[..., Results]] = dict.fromkeys(_WORK, _elementwise) | {
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "max": _extreme,
    "min": _extreme,
    "select_n": lambda graph, _, which, *cases: graph.select(which, cases),
    "reduce_sum": functools.partial(_reduce, lax.add),
    "reduce_prod": functools.partial(_reduce, lax.mul),
    "reduce_max": functools.partial(_reduce, _larger),
    "reduce_min": functools.partial(_reduce, _smaller),
    "reduce_and": functools.partial(_reduce, lax.bitwise_and),
    "reduce_or": functools.partial(_reduce, lax.bitwise_or),
    "argmin": functools.partial(_position, lax.lt),
    "argmax": functools.partial(_position, lax.gt),
    "dot_general": _dot,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda graph, equation, x: graph.reshape(x, equation.outvars[0].aval.shape),
    "transpose": lambda graph, equation, x: graph.transpose(x, equation.params["permutation"]),
    "slice": _slice,
    "split": _split,
    "unstack": _split,
    "concatenate": lambda graph, equation, *x: graph.concatenate(x, equation.params["dimension"]),
    "stack": _stack,
    "tile": _tile,
    "iota": _iota,
    "stop_gradient": lambda graph, _, x: x,
    "copy": lambda graph, _, x: x,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
