"""NumPy gives what XLA gives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxevop.engine import uncompiled


def mixture(x, i, key):
    def countdown(carry):
        return carry[0] - 1, carry[1] * 1.5

    return {
        "gathers": (x[i], x[:, i], x[i, i], x.at[i].get(mode="fill"), x.at[i].get(mode="clip")),
        "batched": (jnp.take_along_axis(x, i[:, None] % 4, 1), jax.vmap(lambda r, k: r[k])(x, i)),
        "windows": (
            lax.dynamic_slice(x, (i[1], i[0]), (2, 2)),
            lax.dynamic_update_slice(x, x[:2, :1], (i[1], i[0])),
            lax.pad(x, 7.0, [(1, 0, 1), (0, 2, 0)]),
        ),
        "products": (x @ x.T, jnp.einsum("ij,ik,i->kji", x, x, x[:, 0]), jnp.cumsum(x, 1)),
        "shapes": (
            jnp.tile(x, (2, 1)),
            x[::-1, 1::2],
            *jnp.split(x, 2, 1),
            jnp.eye(3),
            x[:0].sum(),
        ),
        "words": (i // 2, i % 3, (x * 9).astype(int), i.astype("uint32") >> 3, i >> 1, ~(x > 0)),
        "nan": (jnp.log(x).max(0), jnp.argmin(jnp.log(x), 1), jnp.clip(x, 0, 1) ** 2.5, x**-2),
        "loops": (
            lax.scan(lambda c, r: (c + r, c * r), x[0], x, reverse=True),
            lax.while_loop(lambda c: c[0] > 0, countdown, (i[1], x)),
            lax.switch(i[1], [jnp.sin, jnp.cos], x),
        ),
        "left to XLA": (jnp.sort(x), jax.random.key_data(jax.random.fold_in(key, i[0]))),
    }


def test_each_kind_of_primitive_agrees_with_jit():
    x = np.random.default_rng(0).normal(size=(3, 4)).astype(np.float32)
    arguments = x, np.array([2, 7, -1], np.int32), jax.random.key(3)
    expected, found = jax.jit(mixture)(*arguments), uncompiled.call(mixture, *arguments)
    for (path, a), b in zip(
        jax.tree.leaves_with_path(expected), jax.tree.leaves(found), strict=True
    ):
        assert (a.dtype, a.shape) == (b.dtype, b.shape), path
        np.testing.assert_allclose(b, a, rtol=1e-5, atol=1e-6, err_msg=str(path))


def test_a_long_loop_is_compiled_after_all():
    def count(x):
        return lax.scan(lambda c, _: (c + 1, None), x, length=10**7)[0]

    assert uncompiled.call(count, 0) == 10**7
