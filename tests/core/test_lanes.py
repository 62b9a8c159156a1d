"""Lanes must agree with ``jax.vmap`` on whatever a user's plant may do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxevop.core import lanes

pytestmark = pytest.mark.compiler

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


def long_axes(x, a):
    waves = jnp.sin(jnp.tile(a * x, (47, 7)))
    row = (x[0] * 50).astype(int)
    return (
        waves.sum(axis=0),
        waves.max(axis=1),
        (waves > -0.999).all(),
        waves.argmin(0),
        waves.argmax(1),
        waves.T @ waves[:, 0],
        waves @ waves[0],
        waves[row],
        waves[:, row],
    )


def permuted(x, a):
    return (
        lax.broadcast_in_dim(a * x, (3, 3, 2), (1, 0)),
        lax.broadcast_in_dim((a * x)[:2], (3, 4, 2), (2, 0)),
        lax.reshape(a * x, (9,), (1, 0)),
        lax.dot_general(a[:2] * x, (a * x)[:, :2], (((1,), (0,)), ((0,), (1,)))),
    )


def bit_patterns(x, a):
    halves = lax.bitcast_convert_type(a * x, np.uint16)
    return halves, lax.bitcast_convert_type(halves, x.dtype), lax.bitcast_convert_type(x, np.int32)


def extremes(x, a):
    holes = jnp.where(x > 0.5, jnp.nan, jnp.where(x < -1, -jnp.inf, x))
    return (
        jnp.maximum(holes, a),
        jnp.minimum(a, holes),
        jnp.maximum(holes, holes[::-1]),
        jnp.clip(holes, -0.3, 0.2),
        holes.min(),
        holes[(x[0] * 9).astype(int)],
        (x > 0)[(x[1] * 2).astype(int)],
    )


def tables(x, a):
    places, table = (x * 900).astype(int), jnp.asarray(TABLE[:1024])
    modes = [table.at[places].get(mode=mode) for mode in ("clip", "fill")]
    grid = table.reshape(32, 32)
    return *modes, table[places], grid[places % 32], grid[places[0] % 32, places[1] % 32]


def updates(x, a):
    def fill(u):
        return jnp.zeros(4).at[0].set(u[1]).at[2:].add(u[:2]).at[np.array([3, 3])].add(u[2])

    return jax.vmap(fill)(a * x), lax.dynamic_update_slice(a, x[None], (1, 0))


def nested(x, a):
    def step(carry, row):
        shared, own = carry
        own = lax.while_loop(lambda v: v[0] < row[0] ** 2, lambda v: v + 0.25, own)
        own = lax.cond(shared.sum() > 0, lambda v: v * row + x, lambda v: row, own)
        return (shared + row, own), lax.switch(own.argmax(), [jnp.sin, jnp.cos, jnp.abs], shared)

    late = lax.fori_loop(0, 3, lambda _, c: (c[1], c[2], c[2] + x), (a[0], a[1], a[2]))
    return lax.scan(step, (a[0], a[1]), a), late, lax.scan(lambda c, _: (a[0], c), x, length=2)


def small_ode(x, a):
    def step(y, t):
        slope = jnp.stack([y[:, 1], -y[:, 0] * x[:2], jnp.broadcast_to(t, 2)], axis=1)
        return y + 0.1 * jnp.where(slope > x, slope, a[0]), (slope * y).sum(0)

    def cycle(y, _):
        y, sums = lax.scan(step, y, a[0])
        return lax.while_loop(lambda v: v[0, 0] < 1, lambda v: step(v, 1.0)[0] + 1, y), sums

    return lax.scan(cycle, a[:2], length=2)


def marked(x, a):
    @jax.jit
    def together(y, z):  # a user's function may have the marker's name
        return z, y

    pair = lanes.together(x * 2, (x * 7).astype(int))
    return pair, lanes.together(x, a[0]), lanes.together(-x), together(x, x + 1)


FUNCTIONS = [shapes, reductions, products, indexing, control, library]
FUNCTIONS += [long_axes, permuted, extremes, tables, updates, nested, marked, bit_patterns]
FUNCTIONS += [small_ode]


@pytest.mark.parametrize("f", FUNCTIONS)
@pytest.mark.parametrize("target", ["cpu", "cpu without options", "cuda"])
def test_agrees_with_vmap(f, target):
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(3, 259)).astype("f"), rng.normal(size=(3, 3)).astype("f")
    options = lanes.compiler_options(target)
    batched = lanes.vmap(f, (1, None), 0, platform=target.split()[0], with_options=bool(options))
    got = jax.jit(batched, compiler_options=options)(x, a)
    expected = jax.jit(jax.vmap(f, (1, None), axis_name=lanes.AXIS))(x, a)
    for one, other in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-4)


def test_the_lanes_are_the_last_axis_of_every_step():
    jaxpr = jax.make_jaxpr(lanes.vmap(lambda x: jnp.sin(x) @ x, 0))(np.ones((37, 3), "f"))
    steps = [e for e in jaxpr.eqns if e.primitive.name in ("sin", "mul", "add", "dot_general")]
    assert [e.outvars[0].aval.shape for e in steps] == [(3, 37), (3, 37), (1, 37), (1, 37)]


def test_a_rule_that_breaks_falls_back_on_vmap(monkeypatch):
    monkeypatch.setattr("jaxevop.core.lanes.rules.apply", None)
    with pytest.warns(UserWarning, match="running more slowly"):
        assert lanes.vmap(jnp.negative)(np.arange(3.0)).tolist() == [0, -1, -2]
