"""The scalar rewrite must agree with ``jax.vmap`` on whatever a user's plant may do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxevop.core import lanes

TABLE = np.linspace(0, 1, 2000, dtype=np.float32)


def shapes(x, a):
    y = jnp.stack([x, x[::-1]], axis=1).T.reshape(3, 2)
    parts = jnp.split(jnp.tile(x, 2), [1, 4])
    return y, *parts, *a, jnp.pad(x, (1, 2), constant_values=x[0]), a[:, ::2], x[:0], jnp.triu(a)


def reductions(x, a):
    holes = jnp.where(a * x[None] > 0.3, jnp.nan, a)
    folded = (
        (a * x).sum(0),
        (a * x).prod(),
        (x > 0).any(),
        (a > x).all(1),
        holes.max(1),
        x[:0].sum(),
    )
    return *folded, holes.argmin(1), holes.argmax(0), jnp.round(x).argmax(), jnp.cumsum(x)


def products(x, a):
    cube = a[:, :, None] * x[None, None]
    return (
        a @ x,
        x @ a @ a.T,
        jnp.einsum("bij,bkj->bik", cube, cube),
        jnp.linalg.solve(a + 9 * jnp.eye(3), x),
    )


def indexing(x, a):
    i = (x[0] * 3).astype(int)
    picked = a[i], lax.dynamic_slice(x, (i,), (2,)), x[np.array([2, 0, 2])], a[x.argsort()]
    table = jnp.asarray(TABLE)
    looked_up = table[(x * 1800).astype(int)], table.at[(x * 1800).astype(int)].get(mode="fill")
    return (
        *picked,
        *looked_up,
        x.at[1].set(a[0, 0]),
        x.at[i].add(1),
        jnp.interp(x[0], table, table**2),
    )


def control(x, a):
    last, rows = lax.scan(lambda c, row: (c * row + x, c.sum()), x, a, reverse=True)
    grown = lax.while_loop(lambda v: v.sum() < 9, lambda v: 2 * v + 1, jnp.abs(x))
    chosen = lax.cond(x[0] > 0, lambda: x @ a, lambda: -x)
    return last, rows, grown, chosen, lax.fori_loop(0, 3, lambda i, v: v + a[i], x)


def library(x, a):
    key = jax.random.fold_in(jax.random.key(0), (x[0] > 0).astype(int))
    total = lax.psum(x, lanes.AXIS)
    return (
        jax.nn.softplus(x),
        jax.random.normal(key, (2,)),
        total,
        jax.grad(lambda v: jnp.sin(v @ a).sum())(x),
    )


def too_large(x, a):
    return jnp.sin(jnp.tile(a * x, (20, 20))).sum(axis=0)[:3]


@pytest.mark.parametrize("f", [shapes, reductions, products, indexing, control, library, too_large])
def test_agrees_with_vmap(f):
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(3, 37)).astype("f"), rng.normal(size=(3, 3)).astype("f")
    options = lanes.compiler_options("cpu")
    got = jax.jit(lanes.vmap(f, (1, None)), compiler_options=options)(x, a)
    expected = jax.jit(jax.vmap(f, (1, None), axis_name=lanes.AXIS))(x, a)
    for one, other in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-4)


def test_small_arrays_become_one_vector_for_each_element():
    jaxpr = jax.make_jaxpr(lanes.vmap(lambda x: jnp.sin(x) @ x))(np.ones((37, 3), "f"))
    sines = [e.outvars[0].aval.shape for e in jaxpr.eqns if e.primitive.name == "sin"]
    assert sines == [(37,)] * 3
