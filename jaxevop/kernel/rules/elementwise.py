"""Primitives that act on each element alone, with JAX's answers where a processor has none."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxevop.kernel.arrays import Array, Builder, Index
from jaxevop.kernel.code import BOOL, Value, where
from jaxevop.kernel.program import Step, UnsupportedError
from jaxevop.kernel.rules import functions
from jaxevop.kernel.rules.functions import from_c, is_nan, whole_type


def convert(x: Value, dtype: Any) -> Value:
    """A float that an integer type can't hold becomes its nearest number, and NaN becomes 0."""
    if x.dtype.kind != "f" or np.dtype(dtype).kind not in "iu":
        return x.cast(dtype)
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    inside = where(x > least, x.cast(dtype), where(is_nan(x), x.code.constant(0, dtype), least))
    return where(x >= most + 1, most, inside)


def ordinal(x: Value) -> Value:
    """An integer in the total order of floats: -NaN, -∞, ..., -0, 0, ..., ∞, NaN."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(whole_type(x))
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _add(a: Value, b: Value) -> Value:
    return a | b if a.dtype == BOOL else a + b


def _extreme(op: str, a: Value, b: Value) -> Value:
    """The larger or the smaller, with NaN if either is, and with -0 below 0.

    x86's own instruction gives its second operand in those cases. Mending that by the bits of both
    orders takes a third of the time of LLVM's remedy, and beside most constants nothing is needed.
    """
    if a.dtype.kind != "f":
        return a.code.binary(op, a, b)
    a, b = (b, a) if b.op == "constant" else (a, b)
    one, other = (where(x > y if op == "max" else x < y, x, y) for x, y in ((a, b), (b, a)))
    if a.op == "constant" and not np.isnan(a.data):
        if a.data != 0 or np.signbit(a.data) == (op == "max"):
            return one
        if op == "max":
            return one + 0.0  # which makes 0 of -0
    whole = whole_type(a)
    either, both = one.view(whole) | other.view(whole), one.view(whole) & other.view(whole)
    return (either if op == "min" else both | (either & np.iinfo(whole).max)).view(a.dtype)


def _divisor(a: Value, b: Value) -> Value:
    """1 in place of an integer divisor that would trap."""
    overflows = a.dtype.kind == "i" and a.eq(np.iinfo(a.dtype).min) & b.eq(-1)
    return where(b.eq(0) | overflows, 1, b)


def _divide(a: Value, b: Value) -> Value:
    return a / b if a.dtype.kind == "f" else where(b.eq(0), ~a.like(0), a // _divisor(a, b))


def _remainder(a: Value, b: Value) -> Value:
    return from_c("fmod")(a, b) if a.dtype.kind == "f" else where(b.eq(0), a, a % _divisor(a, b))


def _shift(op: str, kind: str, x: Value, by: Value) -> Value:
    """A shift by the width or more, or by a negative number, moves all bits out."""
    size = x.dtype.itemsize
    fits, bits = by.view(f"u{size}") < 8 * size, x.view(f"{kind}{size}")
    shifted = bits.apply(op, where(fits, by, 8 * size - 1).view(bits.dtype)).view(x.dtype)
    return shifted if kind == "i" else where(fits, shifted, 0)


def _sign(x: Value) -> Value:
    if x.dtype.kind == "f":
        return where(is_nan(x), x, x.ne(0).cast(x.dtype).apply("copysign", x))
    return (x > 0).cast(x.dtype) - (x < 0).cast(x.dtype)


def _integer_power(x: Value, y: int) -> Value:
    if y <= 0:
        return _divide(x.like(1), _integer_power(x, -y)) if y else x.like(1)
    half = _integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def _next_after(x: Value, target: Value) -> Value:
    bits, towards = x.view(whole_type(x)), target.view(whole_type(x))
    sign = np.iinfo(bits.dtype).min
    size, other = bits & ~sign, towards & ~sign
    shrinks = (size > other) | ((bits ^ towards) < 0)
    moved = where(size.eq(0), (towards & sign) | 1, where(shrinks, bits - 1, bits + 1))
    same = x.eq(target)
    return where(is_nan(x) | is_nan(target), math.nan, where(same, towards, moved).view(x.dtype))


def _select(which: Value, first: Value, *others: Value) -> Value:
    for k, other in enumerate(others, 1):
        first = where(which if which.dtype == BOOL else which >= k, other, first)
    return first


def _round(x: Value, rounding_method: Any) -> Value:
    return x.apply(
        "round" if rounding_method == jax.lax.RoundingMethod.AWAY_FROM_ZERO else "roundeven"
    )


def _instruction(op: str) -> Callable[..., Value]:
    return lambda x, *others: x.apply(op, *others)


_C_NAMES = "tan asin acos atan atan2 sinh cosh asinh acosh atanh cbrt erfc lgamma"

SCALAR: dict[str, Callable[..., Value]] = {
    "add": _add,
    "add_any": _add,
    "sub": operator.sub,
    "mul": lambda a, b: a & b if a.dtype == BOOL else a * b,
    "div": _divide,
    "rem": _remainder,
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "max": functools.partial(_extreme, "max"),
    "min": functools.partial(_extreme, "min"),
    "clamp": lambda low, x, high: _extreme("min", _extreme("max", x, low), high),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fmuladd": lambda a, b, c: a * b + c,
    "integer_pow": _integer_power,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "round": _round,
    "nextafter": _next_after,
    "is_finite": lambda x: abs(x) < math.inf,
    "eq": Value.eq,
    "ne": Value.ne,
    "eq_to": lambda a, b: ordinal(a).eq(ordinal(b)),
    "lt_to": lambda a, b: ordinal(a) < ordinal(b),
    "le_to": lambda a, b: ordinal(a) <= ordinal(b),
    "select_n": _select,
    "not": operator.invert,
    "and": operator.and_,
    "or": operator.or_,
    "shift_left": functools.partial(_shift, "shl", "u"),
    "shift_right_logical": functools.partial(_shift, "shr", "u"),
    "shift_right_arithmetic": functools.partial(_shift, "shr", "i"),
    "convert_element_type": convert,
    "exp2": lambda x: functions.exp(x * math.log(2)),
    "log2": lambda x: functions.log(x) / math.log(2),
    "logistic": lambda x: 1 / (1 + functions.exp(-x)),
    "pow": functions.power,
    "sin": functools.partial(functions.sine, "sin"),
    "cos": functools.partial(functions.sine, "cos"),
    "sinpi": functools.partial(functions.sine_of_half_turns, "sin"),
    "cospi": functools.partial(functions.sine_of_half_turns, "cos"),
    "bessel_i0e": functools.partial(functions.bessel, 0),
    "bessel_i1e": functools.partial(functions.bessel, 1),
    "exp": functions.exp,
    "expm1": functions.expm1,
    "log": functions.log,
    "log1p": functions.log1p,
    "tanh": functions.tanh,
    "erf": functions.erf,
    "erf_inv": functions.erf_inv,
    "digamma": functions.digamma,
    "polynomial": functions.polynomial,
    **{op: getattr(operator, op) for op in ("lt", "le", "gt", "ge", "xor")},
    **{op: _instruction(op) for op in ("sqrt", "floor", "ceil", "fma", "clz", "population_count")},
    **{name: from_c(name) for name in _C_NAMES.split()},
}
"""What each primitive makes of its operands' elements."""

WEIGHTS = {
    **dict.fromkeys(("div", "sqrt", "rsqrt"), 6),
    **dict.fromkeys(("exp", "exp2", "expm1", "log", "log1p", "log2", "logistic", "tanh"), 25),
    **dict.fromkeys(
        ("pow", "erf", "erf_inv", "digamma", "rem", "sin", "cos", *_C_NAMES.split()), 200
    ),
}
"""About how many additions take as long as each of the slower ones."""

_PARAMETERS = {"integer_pow": "y", "round": "rounding_method", "convert_element_type": "new_dtype"}


def mapped(code: Builder, like: Any, function: Callable[..., Value], *operands: Array) -> Array:
    """A function of the operands' elements. An operand may be a scalar, or have axes of 1."""

    def element(index: Index) -> Value:
        return function(*(x.at(index) for x in operands))

    operands = tuple(stretched(x, like.shape) for x in operands)
    return Array(code, like.shape, like.dtype, element, 1 + max(x.depth for x in operands))


def stretched(x: Array, shape: tuple[int, ...]) -> Array:
    if x.shape == shape:
        return x
    lengths = list(enumerate(x.shape))
    return x.computed().view(shape, lambda i: [0 if n == 1 else i[d] for d, n in lengths])


def _apply(code: Builder, step: Step, *operands: Array) -> Array:
    if step.params.get("out_dtype") is not None:
        raise UnsupportedError(f"the kernel has no rule for {step.name!r} with an out_dtype")
    given = [step.params[_PARAMETERS[step.name]]] if step.name in _PARAMETERS else []
    return mapped(code, step.outputs[0], lambda *x: SCALAR[step.name](*x, *given), *operands)


RULES = dict.fromkeys(SCALAR, _apply)
