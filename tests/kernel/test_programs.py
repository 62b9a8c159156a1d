"""Random programs, in the kernel and by JAX.

They compute with integers that wrap around, so any order of the operations gives the same bits, and
the least slip in fusing loops, reusing memory or masking lanes shows.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxevop.kernel import costs
from tests.kernel.both import by_jax, compiling_for, in_kernel, processors

PROGRAMS = int(os.environ.get("JAXEVOP_PROGRAMS", 16))
LENGTHS = [1, 2, 3, 4, 5, 6, 13, 20, 35]


class Writer:
    """Builds a program from a seed. JAX may trace a body twice, so each has a seed of its own."""

    def __init__(self, seed, values, depth=0):
        self.rng, self.values, self.depth = np.random.default_rng(seed), list(values), depth

    def choose(self, items):
        return items[self.rng.integers(len(items))]

    def pick(self, shape=None):
        """A recent value, or any; made to fit a shape."""
        x = self.choose(self.values[-3:] if self.rng.random() < 0.6 else self.values)
        fitting = [y for y in self.values if y.shape == shape]
        if fitting and x.shape != shape and self.rng.random() < 0.7:
            return self.choose(fitting)
        if shape is None or x.shape == shape:
            return x
        return jnp.broadcast_to(x, shape) if x.size == 1 and shape else jnp.resize(x, shape)

    def index(self):
        return self.pick().ravel()[-1] % 41 - 3

    def inner(self, shapes):
        """A function of some arrays that gives arrays of these shapes."""
        seed, around = self.rng.integers(2**32), list(self.values)

        def body(*given):
            writer = Writer(seed, [*around, *(jnp.atleast_2d(x) for x in given)], self.depth + 1)
            writer.write(writer.rng.integers(4))
            return tuple(writer.pick(shape) for shape in shapes)

        return body

    def write(self, steps):
        kinds = [self.arithmetic] * 3 + [self.rearrange, self.reduce, self.look_up, self.update] * 2
        kinds += [self.scan, self.loop, self.branch] * (self.depth < 2)
        for _ in range(steps):
            made = self.choose(kinds)(self.pick())
            self.values += [x for x in map(jnp.atleast_2d, jax.tree.leaves(made)) if x.size <= 1500]

    def arithmetic(self, x):
        y = self.pick(self.choose([x.shape, x.shape, (1, x.shape[1]), (x.shape[0], 1)]))
        options = [lambda: x + y, lambda: x * y + 1, lambda: x ^ (y >> 3), lambda: x - 7 * y]
        return self.choose([*options, lambda: jnp.where(x % 3 == y % 2, x, y + 1)])()

    def rearrange(self, x):
        axis = int(self.rng.integers(2))
        options = [
            lambda: x.T,
            lambda: x.reshape(x.shape[::-1]),
            lambda: x[::-1],
            lambda: x[:, ::2],
        ]
        options += [lambda: jnp.roll(x, 1, axis), lambda: jnp.pad(x, ((1, 0), (0, 2)))]
        return self.choose([*options, lambda: jnp.concatenate([x, self.pick(x.shape)], axis)])()

    def reduce(self, x):
        axis = self.choose([0, 1])
        options = [lambda f=f: f(x, axis, keepdims=True) for f in (jnp.sum, jnp.max, jnp.argmin)]
        options += [x.sum, lambda: jnp.cumsum(x, axis), lambda: jnp.sort(x, axis)]
        return self.choose([*options, lambda: x @ self.pick((x.shape[1], self.choose(LENGTHS)))])()

    def look_up(self, x):
        i, many = self.index(), self.pick()[0] % 41 - 3
        sizes = [int(self.rng.integers(n)) + 1 for n in x.shape]
        options = [lambda: x[i], lambda: x[:, many], lambda: x.at[many].get(mode="fill")]
        return self.choose([*options, lambda: lax.dynamic_slice(x, (i, self.index()), sizes)])()

    def update(self, x):
        i, many, row = self.index(), self.pick()[0] % 41 - 3, self.pick((1, x.shape[1]))
        options = [lambda: x.at[i].set(row[0]), lambda: x.at[many].add(row), lambda: x.at[0].add(i)]
        return self.choose([*options, lambda: lax.dynamic_update_slice(x, row, (i, 0))])()

    def scan(self, x):
        carry = x, self.pick(self.choose([x.shape, None]))
        body = self.inner([*(y.shape for y in carry), (1, self.choose(LENGTHS))])

        def step(carry, row):
            *carry, y = body(row, *carry)
            return tuple(carry), y[0]

        return lax.scan(step, carry, self.pick()[:5], reverse=self.choose([False, True]))

    def loop(self, x):
        carry = x, self.pick(self.choose([x.shape, None]))
        body = self.inner([y.shape for y in carry])
        return lax.fori_loop(0, self.index() % 4, lambda i, carry: body(i, *carry), carry)

    def branch(self, x):
        shapes = [x.shape, self.pick().shape]
        return lax.switch(self.index() % 3, [self.inner(shapes) for _ in range(3)], x)


@pytest.mark.parametrize("seed", range(PROGRAMS))
def test_a_random_program(seed, monkeypatch):
    def program(*given):
        writer = Writer(seed, given)
        writer.write(14)
        return writer.values[len(given) :: 2], writer.values[-1]

    rng = np.random.default_rng(seed)
    n, m = rng.choice(LENGTHS, 2)
    shared, *rows = (
        rng.integers(-50, 50, shape, np.int32) for shape in [(m, n), (21, n, m), (21, n, n)]
    )
    monkeypatch.setattr(costs, "_UNROLLING", int(rng.choice([0, 300, 3000])))
    with compiling_for(processors()[seed % len(processors())]):
        found = in_kernel(program, *rows, shared=(shared,))
    expected = by_jax(program, *rows, shared=(shared,))
    if not all(map(np.array_equal, found, expected)):
        # XLA's optimiser gets the odd one wrong itself, so JAX's single operations decide.
        with jax.disable_jit():
            each = [program(*map(jnp.asarray, (shared, *row))) for row in zip(*rows, strict=True)]
        expected = jax.tree.leaves(jax.tree.map(lambda *x: np.stack(x), *each))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
