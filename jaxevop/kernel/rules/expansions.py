"""Primitives that are written in terms of others, as ordinary JAX code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jax.extend.random import threefry_prng_impl

from jaxevop.kernel.rules.reductions import identity


def batched(function: Callable[..., Any], axes: int) -> Callable[..., Any]:
    """The function over so many leading axes."""
    return function if axes == 0 else jax.vmap(batched(function, axes - 1))


def _cumulative(op: Any, name: str, x: Array, *, axis: int, reverse: bool) -> Array:
    def add(total: Array, row: Array) -> tuple[Array, Array]:
        return (op(total, row),) * 2

    rows = jnp.moveaxis(x, axis, 0)
    start = jnp.full(rows.shape[1:], identity(name, x.dtype), x.dtype)
    return jnp.moveaxis(lax.scan(add, start, rows, reverse=reverse)[1], 0, axis)


def _top_k(x: Array, *, k: int, axis: int, **others: Any) -> list[Array]:
    order = x
    if x.dtype.kind == "f":  # the total order, in which -0 is below 0
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        order = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    places = lax.broadcasted_iota(np.int32, x.shape, axis)
    _, *found = lax.sort((~order, x, places), dimension=axis)
    return [lax.slice_in_dim(y, 0, k, axis=axis) for y in found]


def _convolution(x: Array, weights: Array, **params: Any) -> Array:
    """As products of the weights with each window, which a gather reads."""
    if params["feature_group_count"] * params["batch_group_count"] > 1:
        raise NotImplementedError("groups")
    numbers, axes = params["dimension_numbers"], range(x.ndim - 2)
    x, weights = x.transpose(numbers.lhs_spec), weights.transpose(numbers.rhs_spec)
    padding = [(*params["padding"][d], params["lhs_dilation"][d] - 1) for d in axes]
    x = lax.pad(x, x.dtype.type(0), [(0, 0, 0), (0, 0, 0), *padding])
    for d in reversed(axes):
        taps = np.arange(weights.shape[2 + d]) * params["rhs_dilation"][d]
        starts = np.arange(0, x.shape[2 + d] - taps[-1], params["window_strides"][d])
        x = jnp.take(x, starts[:, None] + taps[None], 2 + d, mode="clip")
    summed = [1, *(3 + 2 * d for d in axes)], range(1, weights.ndim)
    kind = params["preferred_element_type"]
    result = lax.dot_general(x, weights, (summed, ((), ())), preferred_element_type=kind)
    return jnp.moveaxis(result, -1, 1).transpose(np.argsort(numbers.out_spec))


def _swapped(x: Array, i: Array, j: Array) -> Array:
    """With two rows exchanged. Lanes differ in j, and masks are then quicker than stores."""
    rows = lax.broadcasted_iota(np.int32, x.shape, 0)
    return jnp.where(rows == i, x[j][None], jnp.where(rows == j, x[i][None], x))


def _lu(a: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting, in LAPACK's layout."""
    rows, columns = (jnp.arange(n, dtype=np.int32) for n in a.shape)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(carry[0][:, k]), -1)).astype(np.int32)
        a, order = (_swapped(x, k, pivot) for x in carry)
        factors = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        rest = jnp.where(columns[None] > k, a - factors * a[k][None], a)
        return (
            jnp.where(rows[:, None] > k, jnp.where(columns[None] == k, factors, rest), a),
            order,
        ), pivot

    (a, order), pivots = lax.scan(eliminate, (a, rows), rows[: min(a.shape)])
    return a, pivots, order


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    """The order of the rows after those exchanges."""

    def one(pivots: Array) -> Array:
        rows = jnp.arange(permutation_size, dtype=np.int32)
        exchanges = rows[: len(pivots)], pivots
        return lax.scan(lambda order, pair: (_swapped(order, *pair), None), rows, exchanges)[0]

    return batched(one, pivots.ndim - 1)(pivots)


def _incomplete_gamma(upper: bool, a: Array, x: Array) -> Array:
    """The lower part by its series below x = a + 1, and the upper by its continued fraction above.

    Both are sums of terms that shrink, since the fraction is evaluated by Steed's method.
    """
    a, x = jnp.broadcast_arrays(a, x)
    series, usual = x < a + 1, (a > 0) & (x > 0) & jnp.isfinite(a + x)

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, total, term, ratio = carry
        b, k = x - a + 2 * k + 3, k + 1
        ratio = 1 / (b - k * (k - a) * ratio)
        term *= jnp.where(series, x / (a + k), b * ratio - 1)
        return k, total + term, term, ratio

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return jnp.any(usual & (jnp.abs(carry[2]) > jnp.finfo(x.dtype).eps / 4 * carry[1]))

    first = 1 / jnp.where(series, a, x - a + 1)
    start: tuple[Array, ...] = jnp.zeros_like(x), first, first, first
    total = lax.while_loop(unfinished, add, start)[1]
    part = total * jnp.exp(a * jnp.log(x) - x - lax.lgamma(a))
    part = jnp.where(usual, part, jnp.where((a < 0) | (x < 0) | jnp.isnan(a - x), jnp.nan, 0))
    return jnp.where(jnp.where(usual, series, x < a) == upper, 1 - part, part)


def _cholesky(a: Array) -> Array:
    """From the lower triangle. All of it is NaN unless the matrix is positive definite."""
    places = jnp.arange(len(a), dtype=np.int32)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jnp.where(places >= k, rest[:, k] / jnp.sqrt(rest[k, k]), 0)
        return rest - column[:, None] * column[None], column

    factor = lax.scan(eliminate, a, places)[1].T
    return jnp.where(jnp.all(jnp.diag(factor) > 0), factor, jnp.nan)


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **options: Any
) -> Array:
    """By substitution. x a = b is the transpose of aᵀ xᵀ = bᵀ."""
    if transpose_a == left_side:
        a, lower = a.T, not lower
    places = jnp.arange(len(a), dtype=np.int32)

    def substitute(rest: Array, k: Array) -> tuple[Array, Array]:
        row = rest[k] if options["unit_diagonal"] else rest[k] / a[k, k]
        return rest - a[:, k, None] * row[None], row

    x = lax.scan(substitute, b if left_side else b.T, places, reverse=not lower)[1]
    return x if left_side else x.T


def _on_matrices(function: Callable[..., Any]) -> Callable[..., Any]:
    def expansion(*matrices: Array, **params: Any) -> Any:
        return batched(functools.partial(function, **params), matrices[0].ndim - 2)(*matrices)

    return expansion


def _linear_solve(*operands: Array, const_lengths: Any, jaxprs: Any) -> Any:
    first = const_lengths.matvec + const_lengths.vecmat
    constants = operands[first : first + const_lengths.solve]
    return jaxpr_as_fun(jaxprs.solve)(*constants, *operands[sum(const_lengths) :])


def _as_keys(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _random_bits(keys: Array, *, bit_width: int, shape: Any, **_: Any) -> Array:
    bits = batched(lambda key: threefry_prng_impl.random_bits(key, bit_width, shape), keys.ndim)
    return bits(jax.random.key_data(keys))


def _random_split(keys: Array, *, shape: Any, **_: Any) -> Array:
    split = batched(lambda key: threefry_prng_impl.split(key, shape), keys.ndim)
    return _as_keys(split(jax.random.key_data(keys)))


def _random_fold_in(keys: Array, data: Array) -> Array:
    fold_in = jnp.vectorize(threefry_prng_impl.fold_in, signature="(2),()->(2)")
    return _as_keys(fold_in(jax.random.key_data(keys), data))


def _random_seed(seeds: Array, *, impl: Any) -> Array:
    return jax.random.wrap_key_data(batched(impl.seed, seeds.ndim)(seeds), impl=impl)


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "cumsum": functools.partial(_cumulative, jnp.add, "add"),
    "cumprod": functools.partial(_cumulative, jnp.multiply, "mul"),
    "cummax": functools.partial(_cumulative, jnp.maximum, "max"),
    "cummin": functools.partial(_cumulative, jnp.minimum, "min"),
    "cumlogsumexp": functools.partial(_cumulative, jnp.logaddexp, "max"),
    "conv_general_dilated": _convolution,
    "top_k": _top_k,
    "lu": _on_matrices(_lu),
    "lu_pivots_to_permutation": _permutation,
    "igamma": functools.partial(_incomplete_gamma, False),
    "igammac": functools.partial(_incomplete_gamma, True),
    "cholesky": _on_matrices(_cholesky),
    "triangular_solve": _on_matrices(_triangular_solve),
    "custom_linear_solve": _linear_solve,
    "random_bits": _random_bits,
    "random_split": _random_split,
    "random_fold_in": _random_fold_in,
    "random_seed": _random_seed,
    "platform_index": lambda **_: np.int32(0),  # its branch is chosen while the jaxpr is read
    "empty": lambda *, shape, dtype, **_: jnp.zeros(shape, dtype),
}
