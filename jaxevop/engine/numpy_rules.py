"""JAX's common primitives in NumPy. No rule writes to its arguments, so results may be views."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxevop.kernel.program import Step

Function = Callable[..., Any]

_SAME_NAME = "abs ceil exp expm1 floor log log1p sign sqrt square sin cos tan tanh"
_ELEMENTWISE: dict[str, Function] = {
    **{name: vars(np)[name] for name in _SAME_NAME.split()},
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "rem": np.fmod},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    "shift_left": np.left_shift,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
# NumPy has these only for some kinds of number: floats, unsigned integers or signed ones.
_OF_ONE_KIND: dict[tuple[str, str], Function] = {
    ("div", "f"): np.divide,
    ("pow", "f"): np.power,
    ("rsqrt", "f"): lambda x: 1 / np.sqrt(x),
    ("shift_right_logical", "u"): np.right_shift,
    ("shift_right_arithmetic", "i"): np.right_shift,
}
_REDUCTIONS: dict[str, np.ufunc] = {
    **{"reduce_sum": np.add, "reduce_prod": np.multiply},
    **{"reduce_max": np.maximum, "reduce_min": np.minimum},
    **{"reduce_and": np.bitwise_and, "reduce_or": np.bitwise_or},
}


def unchanged(x: Any) -> Any:
    return x


def rule(step: Step) -> Function | None:
    """The function of a step's arguments that gives its results, or None if there is no rule."""
    name, params, given = step.name, step.params, step.inputs
    if not step.outputs or any(x.size == 0 for x in given if name not in _FOR_EMPTY):
        return None
    shape, dtype = step.outputs[0].shape, step.outputs[0].dtype
    if name in _REDUCTIONS:
        return functools.partial(_REDUCTIONS[name].reduce, axis=tuple(params["axes"]), dtype=dtype)
    match name:
        case "stop_gradient" | "copy":
            return unchanged
        case "convert_element_type":
            return _convert(given[0].dtype, dtype)
        case "bitcast_convert_type" if given[0].shape == shape:
            return lambda x: x.view(dtype)
        case "integer_pow":
            return lambda x: x ** params["y"]
        case "select_n" if given[0].dtype == bool and len(given) == 3:
            return lambda which, no, yes: np.where(which, yes, no)
        case "argmin" | "argmax":
            return lambda x: vars(np)[name](x, params["axes"][0]).astype(dtype)
        case "cumsum" if not params["reverse"]:
            return lambda x: np.cumsum(x, params["axis"], dtype)
        case "squeeze" | "reshape" if name == "squeeze" or params["dimensions"] is None:
            return lambda x: x.reshape(shape)
        case "broadcast_in_dim":
            return _broadcast(given[0].shape, shape, params["broadcast_dimensions"])
        case "iota":
            spread = _broadcast((shape[params["dimension"]],), shape, [params["dimension"]])
            return lambda: spread(np.arange(shape[params["dimension"]], dtype=dtype))
        case "transpose":
            return lambda x: x.transpose(params["permutation"])
        case "rev":
            return lambda x: np.flip(x, params["dimensions"])
        case "tile":
            return lambda x: np.tile(x, params["reps"])
        case "concatenate":
            return lambda *x: np.concatenate(x, params["dimension"])
        case "stack":
            return lambda *x: np.stack(x, params["axis"])
        case "unstack":
            return lambda x: list(np.moveaxis(x, params["axis"], 0))
        case "split":
            ends, before = np.cumsum([0, *params["sizes"]]), (slice(None),) * params["axis"]
            return lambda x: [x[(*before, part)] for part in map(slice, ends, ends[1:])]
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            part = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            return lambda x: x[part]
        case "dynamic_slice":
            return lambda x, *starts: x[_window(x.shape, starts, shape)]
        case "dynamic_update_slice":
            return lambda x, new, *starts: _updated(x, _window(shape, starts, new.shape), new)
        case "pad" if min(map(min, params["padding_config"]), default=0) >= 0:
            sides = zip(params["padding_config"], shape, strict=True)
            part = tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in sides)
            return lambda x, fill: _updated(np.full(shape, fill), part, x)
        case "dot_general":
            return _dot(step)
        case "gather":
            return _gather(step)
    return _ELEMENTWISE.get(name) or _OF_ONE_KIND.get((name, dtype.kind))


_FOR_EMPTY = {*_ELEMENTWISE, "div", "select_n", "convert_element_type", "broadcast_in_dim", "slice"}
_FOR_EMPTY |= {"reshape", "squeeze", "transpose", "concatenate", "reduce_sum", "reduce_and"}


def _convert(old: np.dtype, new: np.dtype) -> Function | None:
    if old.kind == "f" and new.kind in "iu":
        return None  # XLA saturates, and takes NaN for 0
    return unchanged if old == new else lambda x: x.astype(new)


def _broadcast(old: tuple[int, ...], new: tuple[int, ...], axes: Sequence[int]) -> Function:
    sizes = dict(zip(axes, old, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(new)))
    if aligned == new:
        return lambda x: x.reshape(new)

    def spread(x: Any) -> np.ndarray:
        """For small arrays, this is several times as quick as ``np.broadcast_to``."""
        result = np.empty(new, x.dtype)
        result[...] = x.reshape(aligned)
        return result

    return spread


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    """A block, moved as far as is needed to lie within the array."""
    firsts = [min(max(int(i), 0), n - k) for i, n, k in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(i, i + k) for i, k in zip(firsts, sizes, strict=True))


def _updated(x: Any, part: tuple[slice, ...], new: Any) -> np.ndarray:
    result = np.array(x)
    result[part] = new
    return result


def _dot(step: Step) -> Function:
    """One product of stacks of matrices."""
    (summed, stacked), (result,) = step.params["dimension_numbers"], step.outputs

    def matrices(x: Any, side: int) -> np.ndarray:
        own = [axis for axis in range(x.ndim) if axis not in (*summed[side], *stacked[side])]
        groups = list(stacked[side]), own, list(summed[side])
        sizes = [np.prod([x.shape[axis] for axis in group], dtype=int) for group in groups]
        ordered = x.transpose([axis for group in groups for axis in group])
        return ordered.reshape(sizes).astype(result.dtype, copy=False)

    return lambda a, b: (matrices(a, 0) @ matrices(b, 1).swapaxes(1, 2)).reshape(result.shape)


def _gather(step: Step) -> Function:
    """Each element's place in the flat array is its block's start plus its offset in the block."""
    numbers, sizes = step.params["dimension_numbers"], step.params["slice_sizes"]
    (source, _), (result,) = step.inputs, step.outputs
    strides = np.cumprod([1, *source.shape[:0:-1]])[::-1]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(sizes)) if axis not in dropped]
    outer = [axis for axis in range(len(result.shape)) if axis not in numbers.offset_dims]
    paired = [outer[axis] for axis in numbers.start_indices_batching_dims]
    along = zip(
        (*numbers.offset_dims, *paired), (*kept, *numbers.operand_batching_dims), strict=True
    )
    grid = np.indices(result.shape, sparse=True)
    offsets = sum((grid[i] * strides[axis] for i, axis in along), np.zeros(result.shape, int))
    indexed = list(numbers.start_index_map)
    last = np.subtract(source.shape, sizes)[indexed]
    aligned = [size if axis in outer else 1 for axis, size in enumerate(result.shape)]
    fills = step.params["mode"].name == "FILL_OR_DROP"

    def gather(x: Any, starts: Any) -> np.ndarray:
        inside = np.minimum(np.maximum(starts.astype(int), 0), last)
        found = x.ravel()[offsets + (inside @ strides[indexed]).reshape(aligned)]
        if not fills:
            return found
        fill = np.array(step.params["fill_value"], result.dtype)
        return np.where((inside == starts).all(-1).reshape(aligned), found, fill)

    return gather
