"""How each array primitive reads in scalars. Arrays here are NumPy arrays of graph nodes."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevop.core.lanes.graph import Graph, Node

_ELEMENTWISE = frozenset(
    """abs add add_any and atan2 cbrt ceil clamp complex convert_element_type cos cosh div eq erf
    erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p logistic lt max
    min mul ne neg not or pow real rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
_LONGEST_CHOICE = 32  # among more elements than this, indexing beats a chain of selects
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def elements(nodes: Iterable[Node], shape: Sequence[int]) -> np.ndarray:
    """Nodes, in row-major order, as an array."""
    return np.fromiter(nodes, object, math.prod(shape)).reshape(shape)


def bind(equation: Any) -> Callable[..., Any]:
    """The equation's primitive as a function of its operands."""
    primitive = equation.primitive
    return lambda *operands: primitive.bind(*operands, **primitive.get_bind_params(equation.params))


def apply(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Sequence[np.ndarray] | None:
    """The equation's results, or None if it has no rule."""
    name, params = equation.primitive.name, equation.params
    avals = [var.aval for var in equation.outvars]
    if name == "optimization_barrier":
        return [elements(map(graph.stored, x.flat), x.shape) for x in inputs]
    if name in _REARRANGEMENTS:
        moved = _REARRANGEMENTS[name](inputs, params, avals[0].shape)
        return moved if isinstance(moved, list) else [moved]
    result: Iterable[Node] | None
    if name in _ELEMENTWISE:
        result = _elementwise(graph, equation, inputs)
    elif name in _REDUCTIONS or name in ("argmin", "argmax"):
        result = _reduce(graph, name, inputs[0], params)
    else:
        result = _OTHERS[name](graph, equation, inputs) if name in _OTHERS else None
    return None if result is None else [elements(result, avals[0].shape)]


def look_up(graph: Graph, equation: Any, table: Node, indices: Any) -> np.ndarray | None:
    """``table[indices]`` for a long vector, one index at a time; None for any other gather."""
    params = equation.params
    plain = equation.invars[0].aval.ndim == 1 and params["slice_sizes"] == (1,)
    if not plain or isinstance(indices, Node) or indices.shape != (indices.size, 1):
        return None
    options = {"mode": params["mode"], "fill_value": params["fill_value"]}

    def get(whole: Any, index: Any) -> Any:
        return jnp.asarray(whole).at[index].get(**options, wrap_negative_indices=False)

    # A gather's loop isn't vectorised, so the barrier keeps the arithmetic of the index out of it.
    places = (graph.stored(index) for index in indices.flat)
    return elements((graph.add(get, [table, place]) for place in places), (indices.size,))


def _broadcast(inputs: list[np.ndarray], params: Any, shape: tuple[int, ...]) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=True))
    return np.broadcast_to(inputs[0].reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(inputs: list[np.ndarray], params: Any, shape: tuple[int, ...]) -> np.ndarray:
    strides = params["strides"] or [1] * len(shape)
    index: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return inputs[0][index]


# Each takes the operands, the parameters and the shape of the first result.
_REARRANGEMENTS: dict[str, Callable[[list[np.ndarray], Any, tuple[int, ...]], Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda x, p, shape: (
        x[0].transpose(p["dimensions"] or range(x[0].ndim)).reshape(shape)
    ),
    "squeeze": lambda x, p, shape: x[0].reshape(shape),
    "transpose": lambda x, p, shape: x[0].transpose(p["permutation"]),
    "rev": lambda x, p, shape: np.flip(x[0], p["dimensions"]),
    "tile": lambda x, p, shape: np.tile(x[0], p["reps"]),
    "concatenate": lambda x, p, shape: np.concatenate(x, p["dimension"]),
    "stack": lambda x, p, shape: np.stack(x, p["axis"]),
    "split": lambda x, p, shape: np.split(x[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda x, p, shape: [
        part.reshape(shape) for part in np.split(x[0], x[0].shape[p["axis"]], p["axis"])
    ],
    "stop_gradient": lambda x, p, shape: x[0],
    "copy": lambda x, p, shape: x[0],
}


def _elementwise(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Iterable[Node]:
    name, compute = equation.primitive.name, bind(equation)
    if name == "convert_element_type":
        dtype = equation.params["new_dtype"]
        if dtype == equation.invars[0].aval.dtype:
            return inputs[0].flat
        compute = functools.partial(lax.convert_element_type, new_dtype=dtype)
    key = (name, repr(equation.params))

    def one(first: Node, *rest: Node) -> Node:
        if name == "select_n":
            # Masking again what is masked already adds nothing.
            rest = tuple(
                case.inputs[1 + i] if case.name == key and case.inputs[0] is first else case
                for i, case in enumerate(rest)
            )
            if first.constant or len(set(rest)) == 1:
                return rest[int(first.known()) if first.constant else 0]
        return graph.fused(key, compute, first, *rest)

    shape = equation.outvars[0].aval.shape
    return map(one, *(np.broadcast_to(x, shape).flat for x in inputs))


def _fold(graph: Graph, combine: Callable[..., Any], nodes: Iterable[Node]) -> Node:
    return functools.reduce(functools.partial(graph.fused, combine, combine), nodes)


def _reduce(graph: Graph, name: str, x: np.ndarray, params: Any) -> Iterable[Node] | None:
    axes = params["axes"]
    length = math.prod(x.shape[axis] for axis in axes)
    if length == 0:
        return None
    rows = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim)).reshape(-1, length)
    if name in _REDUCTIONS:
        return (_fold(graph, _REDUCTIONS[name], row) for row in rows)
    dtype = np.dtype(params["index_dtype"])
    beats = lax.lt if name == "argmin" else lax.gt

    def position(*values: Any) -> Any:
        best, place = values[0], dtype.type(0)
        for i, value in enumerate(values[1:], 1):
            wins = beats(value, best) | (lax.ne(value, value) & lax.eq(best, best))  # NaN wins
            best, place = lax.select(wins, value, best), lax.select(wins, dtype.type(i), place)
        return lax.optimization_barrier(place)

    return (graph.add(position, row) for row in rows)


def _iota(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Iterable[Node]:
    params = equation.params
    counts = np.indices(params["shape"])[params["dimension"]]
    return map(graph.outside, counts.astype(params["dtype"]).flat)


def _dot(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Iterable[Node] | None:
    contracted, batch = equation.params["dimension_numbers"]
    dtypes = {var.aval.dtype for var in (*equation.invars, *equation.outvars)}
    if len(dtypes) > 1 or np.dtype(bool) in dtypes or not all(x.size for x in inputs):
        return None

    def arranged(side: int) -> np.ndarray:
        """An operand with the axes (batch, free, contracted)."""
        x, last, first = inputs[side], contracted[side], batch[side]
        free = [axis for axis in range(x.ndim) if axis not in (*first, *last)]
        sizes = [math.prod(x.shape[axis] for axis in group) for group in (first, free, last)]
        return x.transpose([*first, *free, *last]).reshape(sizes)

    multiply = functools.partial(graph.fused, lax.mul, lax.mul)
    return (
        _fold(graph, lax.add, map(multiply, row, column))
        for rows, columns in zip(arranged(0), arranged(1), strict=True)
        for row in rows
        for column in columns
    )


def _dynamic_slice(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Iterable[Node] | None:
    x = inputs[0]
    if max(x.shape, default=0) > _LONGEST_CHOICE:
        return None
    for axis, size in enumerate(equation.params["slice_sizes"]):
        start: Node = inputs[1 + axis].item()
        dtype = equation.invars[1 + axis].aval.dtype
        windows = [x.take(range(i, i + size), axis) for i in range(x.shape[axis] - size + 1)]
        x = windows[0]
        for i, window in enumerate(windows[1:], 1):
            reached = graph.fused(lax.ge, lax.ge, start, graph.outside(dtype.type(i)))
            select = functools.partial(graph.fused, lax.select, lax.select, reached)
            x = elements(map(select, window.flat, x.flat), x.shape)
    return x.flat


def _fixed_indexing(graph: Graph, equation: Any, inputs: list[np.ndarray]) -> Iterable[Node] | None:
    """Gather, scatter and pad at constant places: let JAX move the elements' numbers about."""
    places = None if equation.primitive.name == "pad" else 1
    if places and not all(node.constant for node in inputs[places].flat):
        return None
    if equation.params.get("fill_value") is not None:
        return None
    pool: list[Node] = []
    operands = []
    for i, x in enumerate(inputs):
        if i == places:
            known = [node.known() for node in x.flat]
            operands.append(np.array(known, equation.invars[i].aval.dtype).reshape(x.shape))
        else:
            operands.append(
                np.arange(len(pool), len(pool) + x.size, dtype=np.int32).reshape(x.shape)
            )
            pool.extend(x.flat)
    with jax.ensure_compile_time_eval():
        return [pool[i] for i in np.asarray(bind(equation)(*operands)).flat]


_OTHERS: dict[str, Callable[[Graph, Any, list[np.ndarray]], Iterable[Node] | None]] = {
    "iota": _iota,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "gather": _fixed_indexing,
    "scatter": _fixed_indexing,
    "pad": _fixed_indexing,
}
