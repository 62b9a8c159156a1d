"""Small plants that several test files share, and so share compilations."""

import jax.numpy as jnp
from scipy import integrate, stats

import jaxevop as je


def _ramp(u, params):
    g = -0.01 * params["c"] + 1000 * jnp.maximum(u[0] - 0.57, 0) ** 2
    return -u[0], jnp.where(u[0] > params["broken_above"], jnp.nan, g)


def ramp(c=6.0, broken_above=2.0):
    """One input. In 2 cycles it violates with probability 2.279e-2 at c = 6, by quadrature."""
    params = {"c": c, "broken_above": broken_above}
    return je.Problem(_ramp, [0], [1], [0.5], 0, [0.01], params=params, name="ramp")


RAMP_PROBABILITY = 2.279e-2


def ramp_probability(c):
    """P(w₊ + |w₊ - w₋| / 2 ≤ c - 3 - 3√2), by quadrature. A noise margin of 3 + x takes x off c."""
    level = c - 3 - 3 * 2**0.5

    def density(w):
        room = 2 * (level - w)
        return stats.norm.pdf(w) * (stats.norm.cdf(w + room) - stats.norm.cdf(w - room))

    return integrate.quad(density, -12, level, epsabs=0)[0]


def last_reading(trace):
    return trace.measured_constraints[-1, 0]


def counts(result):
    """Everything in a study that must not depend on how the work was split."""
    data = result.to_dict()
    rounded = ("seconds", "mean_cost_by_cycle", "cost_spread_by_cycle", "versions")
    return {name: value for name, value in data.items() if name not in rounded}
