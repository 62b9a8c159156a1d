"""Steady state of a continuous stirred tank with the reactions A + B → C and 2B → D."""

import jax.numpy as jnp
from jax import Array

from jaxevop.core.numerics import newton_root
from jaxevop.problems.builtin import jitted

NOMINAL = {
    "k1": 1.4,  # L/(mol min)
    "k2": 0.4,  # L/(mol min)
    "inlet_a": 2.5,  # mol/L
    "inlet_b": 1.5,  # mol/L
    "volume": 500.0,  # L
    "heat_limit": 110.0,
    "byproduct_limit": 0.1,  # mole fraction of D
}


@jitted
def plant(u: Array, p: dict[str, Array]) -> tuple[Array, Array]:
    """Feed cost less productivity; the heat released and the share of D, over their limits."""
    flow = u[0] + u[1]
    fed_a, fed_b = u[0] * p["inlet_a"], u[1] * p["inlet_b"]
    rate_1, rate_2 = p["volume"] * p["k1"], p["volume"] * p["k2"]

    def balance_b(b: Array) -> Array:
        """B's balance with A's put in: a cubic that is convex for positive b."""
        return (flow * b + 2 * rate_2 * b * b - fed_b) * (flow + rate_1 * b) + rate_1 * fed_a * b

    # Newton converges from above. Leaving out the first reaction gives a point above the root.
    above = 2 * fed_b / (flow + jnp.sqrt(flow * flow + 8 * rate_2 * fed_b))
    b = newton_root(balance_b, above, steps=9)
    a = fed_a / (flow + rate_1 * b)
    made_c, made_d = rate_1 * a * b, rate_2 * b * b
    cost = 0.004 * (u[0] ** 2 + u[1] ** 2) - made_c**2 / fed_a
    heat = 3.5 * made_c + 1.5 * made_d
    byproduct = made_d / (flow * (a + b) + made_c + made_d)
    return cost, jnp.stack([heat / p["heat_limit"] - 1, byproduct / p["byproduct_limit"] - 1])
