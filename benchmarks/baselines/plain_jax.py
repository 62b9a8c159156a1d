"""``jit(vmap(scan))`` with ``lstsq`` and 100 projected-gradient steps; and the noise alone.

Both run in cache-sized chunks. The noise gets a thread for each core. The campaigns get one, since
batched LAPACK calls from several threads deadlock; JAX spreads them over the cores itself.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.baselines import CYCLES, RADIUS, SIGMA, START, above_root, balance, outputs

CHUNK = 1000
MOVES = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]], np.float32)


def plant(x):
    feeds = 1 + 49 * x[..., 0], 1 + 49 * x[..., 1]
    b = above_root(*feeds)
    for _ in range(8):
        value, slope = balance(b, *feeds)
        b -= value / slope
    return jnp.stack(outputs(b, *feeds), axis=-1)


def lagrangian_gradient(cost, columns):
    gram, pull = columns @ columns.T, columns @ cost
    step = 1 / jnp.maximum(jnp.abs(gram).sum(axis=1), 1)

    def iterate(k, carry):
        weights, ahead = carry
        better = jnp.maximum(ahead - step * ((gram * ahead).sum(axis=1) + pull), 0)
        turned = ((ahead - better) * (better - weights)).sum() > 0
        return better, better + jnp.where(turned, 0, k / (k + 3)) * (better - weights)

    return cost + jax.lax.fori_loop(0, 100, iterate, (jnp.zeros(2), jnp.zeros(2)))[0] @ columns


def campaign(key):
    sigma, start = jnp.array(SIGMA), jnp.array(START)

    def cycle(state, key):
        offset, kept = state
        points = start + (offset + MOVES) * RADIUS
        made = ((points > -1e-6) & (points < 1 + 1e-6)).all(axis=1)
        true = plant(jnp.clip(points[1:], 0, 1))
        values = jnp.vstack([kept, true + sigma * jax.random.normal(key, (4, 3))])
        design = jnp.column_stack([MOVES, jnp.ones(5)]) * made[:, None]
        slopes = jnp.linalg.lstsq(design, values * made[:, None])[0][:2].T / RADIUS
        sides = made[1:].reshape(2, 2).sum(axis=1)
        kappa = jnp.abs(slopes[1:]) + 6 * 2**0.5 * sigma[1:, None] / (sides * RADIUS)
        room = -RADIUS * jnp.linalg.norm(kappa, axis=1) - 3 * sigma[1:] - values[:, 1:]
        active = (made[:, None] & (room <= 0)).any(axis=0)
        columns = slopes[1:] * (active / jnp.linalg.norm(slopes[1:], axis=1))[:, None]
        direction = lagrangian_gradient(slopes[0], columns)
        direction *= jnp.linalg.norm(direction) > 1e-4 * jnp.linalg.norm(slopes[0])
        best = jnp.where(made & (room >= 0).all(axis=1), MOVES @ direction, jnp.inf).argmin()
        violated = (made[1:, None] & (true[:, 1:] > 0)).any()
        return (offset + jnp.asarray(MOVES)[best], values[best]), violated

    keys = jax.random.split(key, CYCLES + 1)
    first = plant(start) + sigma * jax.random.normal(keys[0], (3,))
    return jax.lax.scan(cycle, (jnp.zeros(2), first), keys[1:])[1].any()


@jax.jit
def campaigns_of_chunk(index):
    return jax.vmap(campaign)(jax.random.split(jax.random.key(index), CHUNK)).sum()


@jax.jit
def noise_of_chunk(index):
    def cycle(largest, key):
        return jnp.maximum(largest, jax.random.normal(key, (12 * CHUNK,))), None

    keys = jax.random.split(jax.random.key(index), CYCLES)
    return jax.lax.scan(cycle, jnp.zeros(12 * CHUNK), keys)[0].max()


def in_chunks(function, campaigns, threads):
    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(lambda i: function(i).item(), range(campaigns // CHUNK)))


def run(campaigns):
    return in_chunks(campaigns_of_chunk, campaigns, 1)


def draw_noise(campaigns):
    in_chunks(noise_of_chunk, campaigns, os.cpu_count() + 1)
