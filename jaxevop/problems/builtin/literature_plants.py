"""The equations of constrained test problems from the literature. See ``literature``."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

Outputs = tuple[Array, Array]


def gaussian2(u: Array) -> Outputs:
    """A Gaussian well that lies outside an ellipse."""
    off = u - math.sqrt(0.5)
    return -jnp.exp(-4 * jnp.sum(u**2)), 0.2 * jnp.sum(off**2) + 10 * off[1] ** 2 - 0.25


def camel(u: Array) -> Outputs:
    """The six-hump camel, capped at 2.5, as both the cost and the constraint."""
    x, y = u
    height = x**2 * (4 - 2.1 * x**2 + x**4 / 3) + x * y + 4 * y**2 * (y**2 - 1)
    return jnp.minimum(height, 2.5), jnp.minimum(height, 2.5)


def williams_otto2(u: Array) -> Outputs:
    """The loss, and the mass fractions of A and of G less their limits."""
    feed_a, feed_b, kelvin = 1.8275, u[0], u[1] + 273.15
    flow, holdup = feed_a + feed_b, 2105.2
    k1 = holdup * 1.6599e6 * jnp.exp(-6666.7 / kelvin)
    k2 = holdup * 7.2117e8 * jnp.exp(-8333.3 / kelvin)
    k3 = holdup * 2.6745e12 * jnp.exp(-11111.0 / kelvin)

    def state(b: Array) -> tuple[Array, ...]:
        """For a fraction of B: the balance of C, then A, the second rate, P and the third rate."""
        a = feed_a / (flow + k1 * b)
        first = k1 * a * b
        second = jnp.maximum(feed_b - flow * b - first, 0)
        c = second / (k2 * b)
        p = second / (flow + k3 * c / 2)
        return 2 * (first - second) - flow * c - k3 * c * p, a, second, p, k3 * c * p

    def bisect(balance: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            below = balance(middle) < 0
            return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

        ends = jnp.full_like(flow, 1e-3), feed_b / flow
        return jax.lax.fori_loop(0, jnp.finfo(flow.dtype).nmant + 4, halve, ends)[0]

    b = jax.lax.custom_root(
        lambda b: state(b)[0], feed_b / flow, bisect, lambda f, y: y / f(jnp.ones_like(y))
    )
    _, a, second, p, third = state(b)
    loss = 79.23 * feed_a + 118.34 * feed_b - 1043.38 * flow * p - 2 * 20.92 * second
    return loss, jnp.stack([a - 0.12, 1.5 * third / flow - 0.08])


def two_reactions(u: Array) -> Outputs:
    """A model of ``williams_otto2`` with only A + 2B → P + 2E and A + B + P → 3G."""
    feed_a, feed_b, z = 1.8275, u[0], 383.15 / (u[1] + 273.15) - 1
    flow, holdup = feed_a + feed_b, 2105.2
    k1, k2 = holdup * jnp.exp(-3 - 17 * z), holdup * jnp.exp(-4 - 29 * z)

    def settle(fractions: Array, _: None) -> tuple[Array, None]:
        """Each balance is solved for its own fraction. Halving the change makes that converge."""
        a, b, p = fractions
        a = feed_a / (flow + k1 * b**2 + k2 * b * p)
        linear = flow + k2 * a * p
        b = 2 * feed_b / (linear + jnp.sqrt(linear**2 + 8 * k1 * a * feed_b))
        return (fractions + jnp.stack([a, b, k1 * a * b**2 / (flow + k2 * a * b)])) / 2, None

    a, b, p = jax.lax.scan(settle, jnp.array([0.1, 0.4, 0.1]), length=60)[0]
    loss = 79.23 * feed_a + 118.34 * feed_b - 1043.38 * flow * p - 2 * 20.92 * k1 * a * b**2
    return loss, jnp.stack([a - 0.12, 3 * k2 * a * b * p / flow - 0.08])


def benoit(u: Array) -> Outputs:
    """A bowl behind a parabola."""
    a, b = u
    return a**2 + b**2 + a * b, 1 - a + b**2 + 2 * b


def benoit_model(u: Array) -> Outputs:
    """The same without a term of each."""
    a, b = u
    return a**2 + b**2, 1 - a + b**2


def gramacy(u: Array) -> Outputs:
    """A plane, behind a wavy limit and inside a circle."""
    x, y = u
    wave = 0.5 * jnp.sin(2 * math.pi * (x**2 - 2 * y))
    return x + y, jnp.stack([1.5 - x - 2 * y - wave, x**2 + y**2 - 1.5])


def g04(u: Array) -> Outputs:
    """A quadratic cost, and three quadratics that each have a lower and an upper limit."""
    x1, x2, x3, x4, x5 = u
    first = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    second = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    third = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    cost = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    return cost, jnp.stack([first - 92, -first, second - 110, 90 - second, third - 25, 20 - third])


def g09(u: Array) -> Outputs:
    """Polynomials of up to the sixth degree."""
    x1, x2, x3, x4, x5, x6, x7 = u
    cost = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    cost += 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    constraints = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return cost, jnp.stack(constraints)


def welded_beam(u: Array) -> Outputs:
    """The cost; shear, bending, the weld's fit, a cost limit, deflection and buckling."""
    weld, length, height, width = u
    load, span = 6000, 14
    arm = jnp.sqrt(length**2 + (weld + height) ** 2) / 2
    inertia = math.sqrt(8) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    primary = load / (math.sqrt(2) * weld * length)
    torsion = load * (span + length / 2) * arm / inertia
    shear = jnp.sqrt(primary**2 + primary * torsion * length / arm + torsion**2)
    critical = 4.013 * 30e6 * height * width**3 / (6 * span**2)
    critical *= 1 - height / (2 * span) * math.sqrt(30 / 48)
    steel = 0.04811 * height * width * (span + length)
    constraints = [
        shear - 13600,
        6 * load * span / (width * height**2) - 30000,
        weld - width,
        0.10471 * weld**2 + steel - 5,
        2.1952 / (width * height**3) - 0.25,
        load - critical,
    ]
    return 1.10471 * weld**2 * length + steel, jnp.stack(constraints)


def reducer(u: Array) -> Outputs:
    """The weight, and eleven ratios that must stay below 1."""
    face, module, teeth = u[:3]
    lengths, diameters, pitch = u[3:5], u[5:], module * teeth
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    shafts = diameters**2 * (7.4777 * diameters + 0.7854 * lengths - 1.508 * face)
    moments = jnp.sqrt((745 * lengths / pitch) ** 2 + jnp.array([16.9e6, 157.5e6]))
    ratios = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * lengths**3 / (pitch * diameters**4),
        moments / (jnp.array([110, 85]) * diameters**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (jnp.array([1.5, 1.1]) * diameters + 1.9) / lengths,
    ]
    return gears + jnp.sum(shafts), jnp.hstack(ratios) - 1
