"""Numba with ``prange`` over campaigns: float64, fast math, closed forms, no allocation in a cycle.

It is written for this one problem. ``tabulated`` also gives it jaxevop's lattice table.
"""

import math

import numpy as np
from numba import njit, prange, typed

from benchmarks import baselines
from benchmarks.baselines import CYCLES, RADIUS, SIGMA, START

compiled = njit(fastmath=True, error_model="numpy", inline="always")
balance, above_root = compiled(baselines.balance), compiled(baselines.above_root)
outputs = compiled(baselines.outputs)
DX, DY = (0, 1, -1, 0, 0), (0, 0, 0, 1, -1)
MIDDLE = 20  # the start's place in the table


@compiled
def plant(i, j):
    feed_a, feed_b = 1 + 49 * (START[0] + i * RADIUS), 1 + 49 * (START[1] + j * RADIUS)
    b = above_root(feed_a, feed_b)
    for _ in range(20):
        value, slope = balance(b, feed_a, feed_b)
        b -= value / slope
        if value < 1e-4 * b * slope:
            break
    return outputs(b, feed_a, feed_b)


@compiled
def lagrangian_gradient(cx, cy, ax, ay, bx, by):
    """The shortest of c + λ a + μ b over λ, μ >= 0."""
    det = ax * by - ay * bx
    if det != 0 and (cy * bx - cx * by) * det > 0 and (cx * ay - cy * ax) * det > 0:
        return 0.0, 0.0
    wa = max(-(cx * ax + cy * ay), 0.0) / (ax * ax + ay * ay + 1e-300)
    wb = max(-(cx * bx + cy * by), 0.0) / (bx * bx + by * by + 1e-300)
    if wa * (cx * ax + cy * ay) <= wb * (cx * bx + cy * by):
        return cx + wa * ax, cy + wa * ay
    return cx + wb * bx, cy + wb * by


@njit(fastmath=True, error_model="numpy")
def campaign(rng, table, y, made, slopes, limit):
    i = j = 0
    violated = False
    true = plant(0, 0)
    for k in range(3):
        y[0, k] = true[k] + SIGMA[k] * rng.standard_normal()
    for _ in range(CYCLES):
        for p in range(1, 5):
            a, b = i + DX[p], j + DY[p]
            made[p] = (
                max(abs(START[0] + a * RADIUS - 0.5), abs(START[1] + b * RADIUS - 0.5)) < 0.500001
            )
            if made[p]:
                if table is None:
                    true = plant(a, b)
                else:
                    a, b = a + MIDDLE, b + MIDDLE
                    true = table[a, b, 0], table[a, b, 1], table[a, b, 2]
                violated |= (true[1] > 0) | (true[2] > 0)
                for k in range(3):
                    y[p, k] = true[k] + SIGMA[k] * rng.standard_normal()
        two_x, two_y = made[1] & made[2], made[3] & made[4]
        for k in range(3):
            total = y[0, k] + two_x * (y[1, k] + y[2, k]) + two_y * (y[3, k] + y[4, k])
            mean = total / (1 + 2 * two_x + 2 * two_y)
            square = 0.0
            for axis in range(2):
                up, down = 2 * axis + 1, 2 * axis + 2
                rise = (y[up, k] if made[up] else mean) - (y[down, k] if made[down] else mean)
                per_step = 0.5 if made[up] & made[down] else 1.0
                slopes[k, axis] = rise * per_step
                square += ((abs(rise) + 6 * math.sqrt(2) * SIGMA[k]) * per_step) ** 2
            if k > 0:
                limit[k] = -math.sqrt(square) - 3 * SIGMA[k]
                active = False
                for p in range(5):
                    active |= made[p] & (y[p, k] >= limit[k])
                slopes[k, 0] *= active
                slopes[k, 1] *= active
        s = slopes
        gx, gy = lagrangian_gradient(s[0, 0], s[0, 1], s[1, 0], s[1, 1], s[2, 0], s[2, 1])
        if gx * gx + gy * gy <= 1e-8 * (s[0, 0] ** 2 + s[0, 1] ** 2):
            gx = gy = 0.0
        best, lowest = 0, 1e300
        for p in range(5):
            score = gx * DX[p] + gy * DY[p]
            if made[p] & (y[p, 1] <= limit[1]) & (y[p, 2] <= limit[2]) & (score < lowest):
                best, lowest = p, score
        i, j = i + DX[best], j + DY[best]
        for k in range(3):
            y[0, k] = y[best, k]
    return violated


@njit(parallel=True)
def count(generators, table):
    violating = 0
    for block in prange(len(generators)):
        rng = generators[np.int64(block)]
        y, made, slopes, limit = (
            np.zeros((5, 3)),
            np.ones(5, np.bool_),
            np.zeros((3, 2)),
            np.zeros(3),
        )
        for _ in range(1000):
            violating += campaign(rng, table, y, made, slopes, limit)
    return violating


def generators(campaigns):
    """One for each 1,000 campaigns. They are several times as fast as Numba's ``np.random``."""
    return typed.List(np.random.default_rng(0).spawn(campaigns // 1000))


def run(campaigns):
    return count(generators(campaigns), None)


def tabulated(campaigns):
    steps = range(-MIDDLE, MIDDLE + 1)
    return count(generators(campaigns), np.array([[plant(i, j) for j in steps] for i in steps]))
