"""Steady state of the Williams-Otto reactor: A + B → C, B + C → P + E, C + P → G."""

import jax.numpy as jnp
from jax import Array

from jaxevop.core.numerics import newton_root
from jaxevop.problems.builtin import jitted

NOMINAL = {
    "feed_a": 1.8275,  # kg/s
    "holdup": 2105.0,  # kg
    "k1": 1.6599e6,  # pre-exponential factors, 1/s
    "k2": 7.2117e8,
    "k3": 2.6745e12,
    "price_p": 1143.38,
    "price_e": 25.92,
    "price_a": 76.23,
    "price_b": 114.34,
    "waste_limit": 0.08,  # mass fraction of G
}


@jitted
def plant(u: Array, p: dict[str, Array]) -> tuple[Array, Array]:
    """The negated profit, and the mass fraction of G less its limit."""
    feed_a, feed_b, kelvin = p["feed_a"], u[0], u[1] + 273.15
    flow = feed_a + feed_b
    k1 = p["holdup"] * p["k1"] * jnp.exp(-6666.7 / kelvin)
    k2 = p["holdup"] * p["k2"] * jnp.exp(-8333.3 / kelvin)
    k3 = p["holdup"] * p["k3"] * jnp.exp(-11111.0 / kelvin)

    def rates(b: Array) -> tuple[Array, Array, Array]:
        """The three reaction rates at a fraction b of B. That of C solves a quadratic."""
        r1 = k1 * b * feed_a / (flow + k1 * b)
        square = k3 * (flow / 2 + 2 * k2 * b)
        linear = flow * (flow + 2 * k2 * b) - k3 * r1
        c = 4 * r1 * flow / (linear + jnp.sqrt(linear * linear + 8 * square * r1 * flow))
        r2 = k2 * b * c
        return r1, r2, k3 * c * r2 / (flow + k3 * c / 2)

    def balance_b(b: Array) -> Array:
        r1, r2, _ = rates(b)
        return flow * b + r1 + r2 - feed_b

    # B is used up at most twice as fast as by the first reaction, so this lies below the root.
    below = feed_b / (flow + 2 * k1 * feed_a / flow)
    _, r2, r3 = rates(newton_root(balance_b, below, steps=6))
    sales = p["price_p"] * (r2 - r3 / 2) + p["price_e"] * 2 * r2
    cost = p["price_a"] * feed_a + p["price_b"] * feed_b - sales
    return cost, jnp.stack([1.5 * r3 / flow - p["waste_limit"]])
