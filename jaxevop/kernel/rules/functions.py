"""Elementary and special functions of a value, to within a few units in the last place.

Those that campaigns spend their time in are computed in all lanes at once. The rest call the C
library for each lane.
"""

import functools
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxevop.kernel.code import BOOL, Value, where

# ln 2 in two parts. The first has nine bits, so that a whole multiple of it isn't rounded.
_LN2 = (355 / 512, -2.121944400546905827679e-4)


def from_c(name: str, needed: Value | None = None) -> Callable[..., Value]:
    """A function of the C library. With ``needed``, lanes skip it unless one of them needs it."""

    def call(*x: Value) -> Value:
        mask = x[0].code.constant(True, BOOL) if needed is None else needed
        return x[0].code.pure("call", x[0].dtype, (mask, *x), name)

    return call


def is_nan(x: Value) -> Value:
    return x.ne(x)


def whole_type(x: Value) -> np.dtype:
    """The signed integers of the same size."""
    return np.dtype(f"i{x.dtype.itemsize}")


def polynomial(x: Value, *coefficients: Any) -> Value:
    """By Horner's rule, with the constant term first."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _reduced(x: Value) -> tuple[Value, Value, Value]:
    """``a, b, q`` with exp(x) = a b (1 + q). Each of a and b is a power of 2 that is in range."""
    kind = np.finfo(x.dtype)
    edge = (kind.maxexp + 2) * math.log(2)  # beyond this the result is 0 or infinite
    x = where(x > edge, edge, where(x < -edge, -edge, x))
    # Adding this rounds to a whole number, and leaves it in the last bits.
    shifter = x.like(1.5 * 2.0**kind.nmant)
    shifted = x * (1 / math.log(2)) + shifter
    n, power = shifted - shifter, shifted.view(whole_type(x)) - shifter.view(whole_type(x))
    r = x - n * _LN2[0] - n * _LN2[1]
    terms = 7 if kind.bits == 32 else 13  # of Taylor's series, for |r| ≤ ln(2)/2
    q = r + r * r * polynomial(r, *(1 / math.factorial(k) for k in range(2, terms + 1)))
    a, b = (
        ((half + (kind.maxexp - 1)) << kind.nmant).view(x.dtype)
        for half in (power >> 1, power - (power >> 1))
    )
    return a, b, q


def exp(x: Value) -> Value:
    a, b, q = _reduced(x)
    return (a * q + a) * b


def expm1(x: Value) -> Value:
    a, b, q = _reduced(x)
    return where(x > 1, (a * q + a) * b - 1, where(x.eq(0), x, a * b * q + (a * b - 1)))


def tanh(x: Value) -> Value:
    t = expm1(-2 * abs(x))
    return (t / (t + 2)).apply("copysign", x)


def log(x: Value) -> Value:
    """With x = 2ⁿ m and m near 1, ln m = 2 atanh(s) for s = (m - 1)/(m + 1)."""
    kind, whole = np.finfo(x.dtype), whole_type(x)
    least = np.array(math.sqrt(0.5), x.dtype).view(whole)
    bits = x.view(whole) - least
    m = ((bits & (2**kind.nmant - 1)) + least).view(x.dtype)
    s = (m - 1) / (m + 1)
    terms = 5 if kind.bits == 32 else 11  # of the series, for |s| < 0.172
    series = s * polynomial(s * s, *(2 / (2 * k + 1) for k in range(terms)))
    value = (bits >> kind.nmant).cast(np.int32).cast(x.dtype) * math.log(2) + series
    return where(x > 0, where(x < math.inf, value, x), where(x.eq(0), -math.inf, x.like(math.nan)))


def log1p(x: Value) -> Value:
    """The quotient makes up for the rounding of 1 + x."""
    u = x + 1
    return where(u.eq(1) | u.eq(math.inf), x, log(u) * (x / (u - 1)))


def power(x: Value, y: Value) -> Value:
    """In float32 by way of float64, whose rounding errors are too small to be seen."""
    y = y.cast(x.dtype)
    if x.dtype.itemsize == 8:
        return from_c("pow")(x, y)
    size = exp(y.cast(np.float64) * log(abs(x).cast(np.float64))).cast(x.dtype)
    size = where(y.eq(0) | x.eq(1) | (x.eq(-1) & abs(y).eq(math.inf)), 1, size)
    whole, half = y.eq(y.apply("floor")), y * 0.5
    signed = where(whole & half.ne(half.apply("floor")), size.apply("copysign", x), size)
    return where((x < 0) & (x > -math.inf) & ~whole, math.nan, signed)


def sine(name: str, x: Value) -> Value:
    """``"sin"`` or ``"cos"``. In float32, whole quarter turns are taken off in float64."""
    if x.dtype.itemsize == 8:
        return from_c(name)(x)
    wide = x.cast(np.float64)
    turns = (wide * (2 / math.pi)).apply("roundeven")
    r = (wide - turns * (math.pi / 2) - turns * math.cos(math.pi / 2)).cast(x.dtype)
    near = abs(x) < 2**20  # farther out, that has too few digits
    quarter = where(near, turns, 0).cast(np.int32) + int(name == "cos")
    cos, sinc = (
        polynomial(r * r, *((-1) ** k / math.factorial(2 * k + odd) for k in range(6 - odd)))
        for odd in (0, 1)
    )
    size = where((quarter & 1).eq(0), r * sinc, cos)
    value = where((quarter & 2).eq(0), size, -size)
    value = where(x.eq(0), x, value) if name == "sin" else value
    return where(near, value, from_c(name, ~near)(x))


def sine_of_half_turns(name: str, x: Value) -> Value:
    """``"sin"`` or ``"cos"`` of πx, with the whole half turns taken off exactly."""
    whole = x.apply("roundeven")
    rest = x - whole if name == "sin" else 0.5 - abs(x - whole)
    value = sine("sin", rest * math.pi)
    value = where((whole * 0.5).eq((whole * 0.5).apply("floor")), value, -value)
    return where(rest.eq(0), x.like(0).apply("copysign", x if name == "sin" else 0), value)


def bessel(order: int, x: Value) -> Value:
    """exp(-|x|) I(x) of order 0 or 1: a series in x up to 8, and one in 1/x beyond."""
    size, (near, far) = abs(x), _bessel_parts(order)
    inside = _series(near, 8, size) * (size if order else 1)
    value = where(size <= 8, inside, _series(far, 1 / 8, 1 / size) / size.apply("sqrt"))
    return value.apply("copysign", x) if order else value


@functools.cache
def _bessel_parts(order: int) -> tuple[Callable[[float], float], ...]:
    from scipy import special

    scaled = special.i1e if order else special.i0e
    return lambda x: scaled(x) / x**order, lambda u: scaled(1 / u) / math.sqrt(u)


def erf(x: Value) -> Value:
    if x.dtype.itemsize == 8:
        return from_c("erf")(x)
    size = abs(x).min(4)  # float32 can't tell erf(4) from 1
    return tanh(size * _series(_erf_stretch, 4, size)).apply("copysign", x)


def _erf_stretch(x: float) -> float:
    """atanh(erf x) / x."""
    return math.log1p(2 * math.erf(x) / math.erfc(x)) / (2 * x)


def erf_inv(x: Value) -> Value:
    """As in Giles (2010), erf⁻¹(x)/x is a smooth function of the root of -ln(1 - x²)."""
    farthest = math.sqrt(-math.log(np.finfo(x.dtype).eps))
    root = abs(log((1 - x) * (1 + x))).apply("sqrt")
    return x * where(abs(x).eq(1), math.inf, _series(_erf_inv_stretch, farthest, root))


def _erf_inv_stretch(root: float) -> float:
    x = math.sqrt(-math.expm1(-root * root))
    y = -NormalDist().inv_cdf(math.exp(-root * root) / (2 + 2 * x)) / math.sqrt(2)
    if x < 0.5:  # near 0 the quantile has lost digits, which a step of Newton's method wins back
        y -= (math.erf(y) - x) * math.exp(y * y) * math.sqrt(math.pi) / 2
    return y / x


def _series(function: Callable[[float], float], end: float, x: Value) -> Value:
    """A smooth function on [0, end], as its Chebyshev series, by Clenshaw's recurrence."""
    t = x * (4 / end) - 2
    first, *rest = _coefficients(function, end, x.dtype)
    b, c = x.like(rest.pop()), x.like(0)
    for coefficient in reversed(rest):
        b, c = t * b + (coefficient - c), b
    return t * 0.5 * b + (first - c)


@functools.cache
def _coefficients(function: Any, end: float, dtype: np.dtype) -> Sequence[float]:
    count = 72  # these functions reach the rounding errors of float64 before this degree
    odd = 2 * np.arange(count) + 1
    # Whole turns are taken off while the angles are still exact.
    cosines = np.cos(np.outer(np.arange(count), odd) % (4 * count) * (math.pi / (2 * count)))
    found = cosines @ [function(end * (1 + x) / 2) for x in cosines[1]] * (2 / count)
    found[0] /= 2
    return found[: 1 + np.flatnonzero(np.abs(found) > np.finfo(dtype).eps / 4)[-1]].tolist()


def digamma(x: Value) -> Value:
    """By reflection to x ≥ 1/2, ten steps of ψ(x) = ψ(x + 1) - 1/x, and Stirling's series."""
    y = where(x < 0.5, 1 - x, x)
    z = y + 10
    stirling = 0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12
    value = log(z) - 0.5 / z - polynomial(1 / (z * z), *stirling)
    for k in range(10):
        value -= 1 / (y + k)
    turn = x - x.apply("roundeven")
    reflected = where(turn.eq(0), math.nan, value - math.pi / from_c("tan")(turn * math.pi))
    return where(x.eq(0), -1 / x, where(x < 0.5, reflected, value))
