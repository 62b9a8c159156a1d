"""The rules for arrays against JAX, at sizes that are unrolled and at sizes that get loops."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
from jax import lax

from jaxevop.kernel import costs
from tests.kernel.both import assert_same, awkward, compiling_for, in_kernel, processors

ROWS = 35  # a whole block of the widest lanes, and some to spare
SHAPES = [(3, 2), (5, 7), (41, 14)]


@pytest.fixture(params=SHAPES, ids=str)
def shape(request, monkeypatch):
    """The first is unrolled, the second has loops, and the third has long axes as well."""
    monkeypatch.setattr(costs, "_UNROLLING", 0)
    return request.param


def whole(shape, seed=0):
    """Small whole numbers, whose sums are exact in any order."""
    return np.random.default_rng(seed).integers(-9, 10, (ROWS, *shape)).astype(np.float32)


def with_awkward(shape):
    x, rng = whole(shape), np.random.default_rng(1)
    special = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, -np.nan], np.float32)
    return np.where(rng.random(x.shape) < 1.5 / x[0].size, rng.choice(special, x.shape), x)


def indices(length, count=(), dtype=np.int32):
    """Most are inside the array, and some are as far outside as a number can be."""
    rng = np.random.default_rng(2)
    near = rng.integers(-length - 2, length + 3, (ROWS, *count)).astype(dtype)
    return np.where(rng.random(near.shape) < 0.2, rng.choice(awkward(dtype), near.shape), near)


def rearranged(x):
    y = x * 2 + 1
    n, m = x.shape
    return (
        [y.T, y.reshape(m, n), y.T.ravel(), y[::-1, ::2], y[1:, :1].squeeze(1), y[:0]],
        [jnp.tile(y, (2, 3)), jnp.stack([x, y], 1), jnp.stack([x, y], 2).reshape(-1)[1:]],
        [jnp.concatenate([x, y[:0], y + x], 0) * 3, jnp.concatenate([y[:, :1], x], 1) * 3],
        [*jnp.split(y, [1]), *jnp.unstack(y, axis=1)[:2], jnp.roll(y, 1, 0), jnp.tril(y)],
        [
            lax.pad(y, y[0, 0], config)
            for config in ([(1, 2, 0), (0, -1, 0)], [(-1, 1, 2), (2, 0, 1)])
        ],
        [lax.reshape(y, (n * m,), (1, 0)), y[:, None] - y[None], jnp.arange(m) * y[0]],
        [lax.stop_gradient(y), *lax.optimization_barrier((x, y)), jnp.copy(y), jnp.empty(2) * 0],
    )


def test_rearranging(shape):
    assert_same(rearranged, whole(shape))


def reductions(x):
    functions = jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin
    found = [f(x, axis) for f in functions for axis in (None, 0, 1)]
    found += [f(x > 3, axis) for f in (*functions, jnp.any, jnp.all) for axis in (None, 0)]
    bits = x.astype(jnp.int32) * 100_000_007
    found += [f(bits, 0) for f in (*functions, jnp.prod, jnp.bitwise_xor.reduce)]
    return found, jnp.prod(x[:3], 0), jnp.sum(x[:0], 0), jnp.max(x[:0], 0, initial=-1)


def test_reductions(shape):
    assert_same(reductions, with_awkward(shape), atol=1e-30)


def test_a_sum_of_negative_zeros_and_the_larger_zero():
    zeros = np.array([[-0.0, -0.0], [-0.0, 0.0], [0.0, -0.0]], np.float32)
    assert_same(lambda x: (x.max(), x.min(), x.argmax(), x.argmin()), zeros)


@pytest.mark.parametrize("length", [2000, 10_007])
def test_a_long_sum_is_accurate(length):
    x = np.full((2, length), 0.45, np.float32)
    for found in in_kernel(lambda x: (x.sum(), x @ (x / x)), x):
        np.testing.assert_allclose(found, length * float(x[0, 0]), 2e-6)


def test_products(shape):
    def products(w, x):
        cube = x[:, :, None] * w[0][None, None]
        batched = jnp.einsum("ijk,ik->ij", cube, x), jnp.einsum("ijk,jk->i", cube, w.T @ w)
        return (
            x @ w.T,
            w.T @ x,
            x[0] @ x[1],
            batched,
            x.astype(int) @ x[0].astype(int),
            x[:, :0] @ x[:, :0].T,
        )

    assert_same(products, whole(shape), shared=(whole(shape, 1)[0],), atol=1e-30)


def test_convolutions():
    def convolutions(w, x):
        layout = "NHWC", "HWIO", "NCHW"
        image = lax.conv_general_dilated(x, w, (2, 1), [(1, 2), (-1, 0)], (1, 2), (2, 1), layout)
        return image, [jnp.convolve(x.ravel(), x[0, 0, 0], mode) for mode in ("valid", "full")]

    assert_same(convolutions, whole((2, 7, 5, 3)), shared=(whole((3, 2, 3, 4))[0],), atol=1e-30)


def test_cumulative_sums(shape):
    def cumulative(x):
        found = [
            f(x, 0, reverse) for f in (lax.cumsum, lax.cummax, lax.cummin) for reverse in (0, 1)
        ]
        return found, jnp.cumprod(jnp.sign(x), 1), jnp.cumsum(x > 0), lax.cumlogsumexp(x, 1)

    assert_same(cumulative, with_awkward(shape), ulps=4, atol=1e-6)


def test_sorting(shape):
    def sorts(x):
        keys = lax.sort((jnp.sign(x), x, x * 2), 0, num_keys=2)
        return (
            jnp.sort(x, 0),
            jnp.argsort(x, 1),
            jnp.argsort(x.ravel()),
            keys,
            jnp.median(x),
            jnp.sort(x[:1], 0),
            lax.top_k(x, 2),
        )

    assert_same(sorts, with_awkward(shape), atol=1e-30)


def reads(table, x, i, many):
    found = [
        lax.dynamic_slice(y, (i, i * 3), (2, 1), allow_negative_indices=False) for y in (x, table)
    ]
    for y in (x + 1, table):
        found += [y.at[many].get(mode=mode) for mode in ("clip", "fill", "promise_in_bounds")]
        found += [y[i], y[:, i], y[many, many[::-1]], (y > 0).at[many].get(mode="fill")]
    along = jnp.take_along_axis(x, jnp.resize(many, (len(x), 2)), 1)
    return found, along, jnp.asarray(np.arange(100.0))[many], x[np.array([1, 0, 77])]


@pytest.mark.parametrize("dtype", ["int32", "uint8", "int64"])
def test_reading_at_any_index(shape, dtype):
    with jax.enable_x64(dtype == "int64"):
        given = indices(shape[0], (), dtype), indices(shape[0], (4,), dtype)
        given = [np.clip(x, -(2**29), 2**29) if dtype == "int64" else x for x in given]
        assert_same(reads, whole(shape), *given, shared=(whole(shape, 1)[0],))


def writes(k, x, i, many):
    found = [
        lax.dynamic_update_slice(x, -x[:2, :1], (j, j)) for j in (i, k.astype(i.dtype), i * 0 + 99)
    ]
    for mode in ("drop", "clip"):
        at, rows = x.at[many], x[:1] * jnp.arange(4)[:, None]
        found += [f(rows, mode=mode) for f in (at.add, at.subtract, at.min, at.max)]
        found += [
            at.multiply(2, mode=mode),
            x.at[i].set(7, mode=mode),
            x.at[k, many].add(1, mode=mode),
        ]
    each = jax.vmap(lambda row, j: row.at[j].set(0))(x, jnp.resize(many, len(x)))
    return found, each, x.at[1].set(x[0]).at[0, 1].add(5), x.at[np.array([99, 1])].set(3), x


def test_writing_at_any_index(shape):
    given = indices(shape[0]), indices(shape[0], (4,))
    assert_same(writes, whole(shape), *given, shared=(np.int32(1),), atol=1e-30)


def test_an_index_of_64_bits_is_clamped_before_it_is_narrowed(float64):
    far = np.array([2**32 + 1, -(2**32) + 1, 2**40, 1])
    assert_same(
        lambda i: lax.dynamic_slice(jnp.arange(50.0), (i,), (2,), allow_negative_indices=False), far
    )


@pytest.mark.parametrize("processor", processors(), ids=lambda x: f"{x.lanes} lanes")
def test_every_width(processor):
    def everything(table, x, i, many):
        return reads(table, x, i, many), writes(i, x, i, many), jnp.argsort(x, 0), x.T @ table

    x, given = whole((41, 5)), (indices(41), indices(41, (4,)))
    with compiling_for(processor):
        assert_same(everything, x, *given, shared=(x[3],), atol=1e-30)


@pytest.mark.parametrize("n", [1, 3, 9])
def test_linear_algebra(n, float64):
    def solves(a, b):
        square, tall = a @ a.T + jnp.eye(n), jnp.concatenate([a, b[None]])
        triangular = [
            lax.linalg.triangular_solve(
                square, a, left_side=left, lower=lower, transpose_a=turned, unit_diagonal=unit
            )
            for left, lower, turned, unit in [
                (1, 1, 0, 0),
                (1, 0, 1, 1),
                (0, 1, 1, 0),
                (0, 0, 0, 0),
            ]
        ]
        plain = (
            jnp.linalg.solve(a, b),
            jnp.linalg.inv(a),
            jnp.linalg.slogdet(a),
            lax.linalg.lu(tall),
        )
        factors = jnp.linalg.cholesky(jnp.stack([square, -square]))
        plain += (jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a), b),)
        slopes = jax.grad(lambda a: jnp.linalg.solve(a, b).sum())(a)
        return plain, triangular, factors, slopes, jax.scipy.linalg.expm(a)

    rng = np.random.default_rng(0)
    assert_same(
        solves, rng.normal(size=(ROWS, n, n)), rng.normal(size=(ROWS, n)), ulps=1e6, atol=1e-9
    )


def test_a_singular_system_has_no_finite_solution():
    a = np.array([[[1, 2], [2, 4]], [[0, 0], [0, 0]], [[np.nan, 1], [1, 1]]], np.float32)
    assert_same(lambda a: jnp.isfinite(jnp.linalg.solve(a, jnp.ones(2))).all(), a)


@pytest.mark.parametrize(("partitionable", "wide"), [(True, False), (False, True)])
def test_random_numbers(partitionable, wide):
    fixed = jax.random.key(5)

    def draws(seed):
        first, *keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 3), 4)
        bits = [jax.random.bits(first, (3, 5), kind) for kind in ("uint8", "uint32")]
        whole = jax.random.randint(keys[0], (40,), -5, 9), jax.random.permutation(keys[1], 7)
        chosen = jax.random.categorical(keys[2], jnp.arange(3.0)), jax.random.bernoulli(first)
        several = jax.vmap(jax.random.uniform)(jnp.stack([*keys, jax.random.fold_in(fixed, seed)]))
        return (
            bits,
            whole,
            chosen,
            several,
            jax.random.normal(first, (7,)),
            jax.random.exponential(first),
        )

    with jax.threefry_partitionable(partitionable), jax.enable_x64(wide):
        assert_same(
            draws, np.arange(ROWS, dtype=np.int32) - 3, ulps=300
        )  # XLA's log1p is off by 120


@pytest.mark.parametrize("last", [39, 40, 2**30, -1])
def test_constant_indices_go_unclamped_only_if_they_all_fit(last):
    indices = np.append(np.arange(3999) % 40, last).astype(np.int32)[:, None]
    axes = jax.lax.GatherDimensionNumbers((), (0,), (0,))
    rows = np.random.default_rng(0).normal(size=(3, 40)).astype(np.float32)
    assert_same(lambda x: jax.lax.gather(x, indices, axes, (1,), mode="clip"), rows)


def test_rejection_samplers_draw_what_jax_does():
    def draws(seed):
        key, shapes = jax.random.key(seed), jnp.array([[0.3, 1.0], [2.5, 40.0]])
        means = jnp.array([0.0, 0.7, 9.5, 10.0, 60.0])
        counts = jax.vmap(jax.random.poisson)(jax.random.split(key, 5), means)
        return counts, jax.random.gamma(key, shapes), jax.random.loggamma(key, shapes)

    assert_same(draws, np.arange(200, dtype=np.int32), ulps=300, atol=1e-5)
