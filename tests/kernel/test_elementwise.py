"""Each rule for single numbers against JAX, on the numbers where processors differ from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxevop.kernel.rules.elementwise import SCALAR
from tests.kernel.both import (
    assert_same,
    awkward,
    by_jax,
    compiling_for,
    in_kernel,
    pairs,
    processors,
)

pytestmark = pytest.mark.usefixtures("float64")

FLOATS = ["float32", "float64"]
INTEGERS = ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
ORDER = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]


@pytest.fixture(params=processors(), ids=lambda x: f"{x.lanes} lanes")
def width(request):
    with compiling_for(request.param):
        yield


def flushed(x):
    """XLA takes a subnormal for 0, but may hand it on where it only chooses among numbers."""
    return jnp.where(x == 0, jnp.copysign(0, x), x)


def on_floats(a, b):
    exact = [f(a, b) for f in (lax.add, lax.sub, lax.mul, lax.div, lax.nextafter, *ORDER)]
    exact += [f(a) for f in (lax.neg, lax.abs, lax.is_finite, lax.floor, lax.ceil, lax.square)]
    exact += [lax.round(a, method) for method in lax.RoundingMethod]
    chosen = lax.max(a, b), lax.min(a, b), lax.clamp(b, a, 2 * b), lax.sign(a), lax.sqrt(a)
    bounded = jnp.maximum(a, 0), jnp.minimum(a, 0), jnp.maximum(-0.0, a), jnp.clip(a, -1, 1)
    return exact, lax.rem(flushed(a), flushed(b)), [flushed(x) for x in chosen + bounded]


def on_integers(a, b):
    two = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, *ORDER]
    two += [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor, jnp.floor_divide, jnp.mod]
    shifts = [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
    one = [lax.neg, jnp.abs, lax.sign, lax.bitwise_not, lax.clz, lax.population_count]
    fixed = [np.array(x).astype(a.dtype) for x in (0, 1, 3, -1, 8 * a.dtype.itemsize)]
    by_constants = [f(a, x) for f in (*shifts, lax.div, lax.rem, lax.mul, lax.add) for x in fixed]
    return [f(a, b) for f in two + shifts], [f(a) for f in one], by_constants, a**3, a + 1 + 2


@pytest.mark.parametrize("dtype", FLOATS)
def test_arithmetic_on_floats(dtype, width):
    assert_same(on_floats, *pairs(dtype))


@pytest.mark.parametrize("dtype", INTEGERS)
def test_arithmetic_on_integers(dtype):
    assert_same(on_integers, *pairs(dtype))


def test_integers_at_every_width(width):
    assert_same(on_integers, *pairs("int32"))


@pytest.mark.parametrize(("function", "dtype"), [(on_floats, "float32"), (on_integers, "int32")])
def test_shared_and_constant_operands_give_the_same(function, dtype):
    """The first are scalars in the kernel, and the second are folded while it is built."""
    a, b = pairs(dtype)
    expected, row = by_jax(function, a, b), np.zeros(1)
    found = in_kernel(lambda a, b, _: jax.vmap(function)(a, b), row, shared=(a, b))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours[0], theirs)
    usual = ~((a != 0) & (np.abs(a / 2) < 1e-38)) & ~((b != 0) & (np.abs(b / 2) < 1e-38))
    for i in np.random.default_rng(0).choice(np.flatnonzero(usual), 12):
        found = in_kernel(lambda _, i=i: function(jnp.asarray(a[i]), jnp.asarray(b[i])), row)
        np.testing.assert_array_equal([x[0] for x in found], [x[i] for x in expected])


def test_booleans(width):
    def logic(a, b):
        two = [jnp.logical_and, jnp.logical_or, jnp.logical_xor, lax.max, lax.min, *ORDER]
        return [f(a, b) for f in two], ~a, a & True, a | False, a | True, lax.select(a, b, ~b)

    assert_same(logic, *pairs(bool))


@pytest.mark.parametrize("dtype", ["bool", *INTEGERS, *FLOATS])
def test_conversions(dtype):
    def converted(x):
        kinds = ["bool", *INTEGERS, *FLOATS]
        return [lax.convert_element_type(x, kind) for kind in kinds]

    assert_same(converted, awkward(dtype))


def test_choices_and_bits(width):
    def choose(which, x):
        words = lax.bitcast_convert_type(x, np.uint8)
        back = lax.bitcast_convert_type(words[::-1].reshape(2, 4), np.int32)
        return lax.select_n(which, x, -x, 2 * x), words, back, lax.bitcast_convert_type(x, "i8")

    x = awkward("float64")
    assert_same(choose, np.arange(len(x), dtype=np.int32) % 3, x)


@pytest.mark.parametrize("dtype", FLOATS)
def test_the_total_order_of_floats(dtype):
    def places(a, b):
        return [jnp.searchsorted(a[None], b, side, method="scan") for side in ("left", "right")]

    assert_same(places, *pairs(dtype))


def test_subnormals_count_as_zero_but_the_processor_is_left_as_it_was():
    tiny = np.array([1e-40], np.float32)
    assert in_kernel(lambda x: x * 2, tiny)[0] == by_jax(lambda x: x * 2, tiny)[0] == 0
    assert tiny * 2 > 0


EXACT = {
    lax.exp: (np.exp, -80, 80),
    lax.exp2: (np.exp2, -4, 4),
    lax.expm1: (np.expm1, -20, 20),
    lax.log: (np.log, 0, 1e6),
    lax.log1p: (np.log1p, -1, 1e3),
    jnp.log2: (np.log2, 0, 1e6),
    lax.tanh: (np.tanh, -12, 12),
    lax.logistic: (special.expit, -40, 40),
    lax.rsqrt: (lambda x: x**-0.5, 0, 1e6),
    lax.cbrt: (np.cbrt, -1e3, 1e3),
    lax.erf: (special.erf, -6, 6),
    lax.erfc: (special.erfc, -3, 3),
    lax.erf_inv: (special.erfinv, -1, 1),
    lax.lgamma: (special.gammaln, 2.5, 100),
    lax.digamma: (special.digamma, 2.5, 100),
    lax.bessel_i0e: (special.i0e, -50, 50),
    lax.bessel_i1e: (special.i1e, -50, 50),
    lax.acosh: (np.arccosh, 1.5, 100),
    **{getattr(lax, name): (getattr(np, name), -1, 1) for name in ("asin", "acos", "atanh")},
    **{getattr(lax, name): (getattr(np, name), -30, 30) for name in ("sinh", "cosh", "asinh")},
    **{getattr(lax, name): (getattr(np, name), -1.4, 1.4) for name in ("tan", "atan")},
    **{getattr(lax, name): (getattr(np, name), -100, 2e6) for name in ("sin", "cos")},
}


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("function", EXACT, ids=lambda f: f.__name__)
def test_functions_are_accurate_and_have_jaxs_special_values(function, dtype):
    exact, low, high = EXACT[function]
    rng, kind = np.random.default_rng(0), np.finfo(dtype)
    near = 2.0 ** -rng.uniform(1, kind.nmant - 1, 500) * (high - low)
    x = np.concatenate([rng.uniform(low, high, 2000), low + near, high - near, near / (high - low)])
    x = x.astype(dtype)[(x > low) & (x < high)]
    (found,) = in_kernel(function, np.append(x, edges := awkward(dtype)))
    tolerance = (64 if function in (lax.erf_inv, lax.bessel_i0e, lax.bessel_i1e) else 8) * kind.eps
    np.testing.assert_allclose(found[: len(x)], exact(x.astype(float)), tolerance)

    # Where the C library takes a subnormal number for itself, XLA's own formulas take it for 0.
    usual = (edges == 0) | ~(np.abs(edges) <= kind.tiny)
    usual &= (edges != 0) | (function is not lax.digamma)  # on which JAX's versions differ
    (expected,), found = by_jax(function, edges[usual]), found[len(x) :][usual]
    np.testing.assert_allclose(found, expected, 1e-5, 1e-6 if function is lax.lgamma else 1e-30)
    zeros = (edges[usual] == 0) & (expected == 0)
    assert (np.signbit(found) == np.signbit(expected))[zeros].all()


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_of_two_numbers(dtype, width):
    a, b = pairs(dtype)
    usual = ~((np.abs(a) <= np.finfo(dtype).tiny) & (a != 0)) & ~((np.abs(b) < 1e-30) & (b != 0))
    a, b = a[usual], b[usual]
    assert_same(lambda a, b: (lax.pow(a, b), lax.atan2(a, b)), a, b, ulps=4)
    assert_same(lambda a: [lax.integer_pow(a, k) for k in (-3, -1, 0, 1, 2, 5)], a, ulps=4)
    assert_same(lax.pow, a, np.arange(len(a), dtype=np.int32) % 9 - 4, ulps=4)


def test_digamma_of_negative_numbers_and_what_is_built_from_these_rules():
    x = np.linspace(-6.9, 6.9, 48)
    built = jax.scipy.special.ndtr, jax.nn.softplus, jax.nn.gelu, jnp.sinc, jax.grad(jnp.tanh)
    assert_same(lambda x: [f(x) for f in (lax.digamma, *built)], x, ulps=200, atol=1e-14)
    assert_same(jax.scipy.special.ndtri, np.linspace(0, 1, 21), ulps=50)
    assert_same(jax.grad(lambda x: jnp.arcsin(x) * x + jnp.hypot(x, 2)), x / 7, ulps=50)


@pytest.mark.parametrize("dtype", FLOATS)
def test_the_incomplete_gamma_function(dtype):
    sizes = [0.01, 0.5, 1, 2, 3.3, 10, 60]
    a, x = (
        y.ravel().astype(dtype) for y in np.meshgrid([-1, np.nan, *sizes], [-1, 0, np.inf, *sizes])
    )
    found = in_kernel(lambda a, x: (lax.igamma(a, x), lax.igammac(a, x)), a, x)
    for ours, exact in zip(found, (special.gammainc, special.gammaincc), strict=True):
        eps = np.finfo(dtype).eps
        complement = (x < a + 1) == (exact is special.gammaincc)  # 1 less the other, as in JAX
        assert np.isclose(ours, exact(a, x), 1000 * eps, 1e-36 + 8 * eps * complement, True).all()


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="a primitive of later versions of JAX")
def test_sines_of_half_turns():
    x = np.array([*np.arange(-12, 13) / 4, 0.1, -7.3, 1e30, np.inf, np.nan])
    assert_same(lambda x: (lax.sinpi(x), lax.cospi(x)), x, ulps=4, atol=1e-300)


def test_every_rule_that_this_jax_has_is_tested_here():
    def names(jaxpr):
        inner = (name for x in jax.extend.core.subjaxprs(jaxpr) for name in names(x))
        return {*(equation.primitive.name for equation in jaxpr.eqns), *inner}

    def tested(x, n):
        rest = lax.pow(x, x), lax.atan2(x, x), jnp.searchsorted(x[None], x, "right", method="scan")
        more = jnp.searchsorted(x[None], x, method="scan"), jax.grad(lambda y: y * jnp.arcsin(y))(x)
        return on_floats(x, x), on_integers(n, n), [f(x) for f in EXACT], rest, more, n * x

    seen = names(jax.make_jaxpr(tested)(1.0, 1).jaxpr)
    # Only some of JAX's versions make these, and only inside other functions.
    inner = {"eq_to", "lt_to", "le_to", "fma", "fmuladd", "polynomial", "one_minus_square", "log2"}
    inner |= {"sinpi", "cospi"}
    assert set(SCALAR) - seen - inner <= {name for name in SCALAR if not hasattr(lax, name)}
