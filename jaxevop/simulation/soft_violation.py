"""A differentiable stand-in for whether a campaign violated."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.relaxed import soft_step, spread, warn_deprecated
from jaxevop.core import checks
from jaxevop.core.numerics import safe_max
from jaxevop.core.pytree import Numbers
from jaxevop.simulation.trace import Trace


def soft_violation(trace: Trace, temperature: Numbers = 1.0) -> Array:
    """Deprecated: take ``jaxevop.expectation`` of ``trace.violated``, whose gradient is unbiased.

    This is the sigmoid of the campaign's highest true constraint value.

    Args:
        trace: Of any algorithm. It may be a batch.
        temperature: The sigmoid's width, over that constraint's root-mean-square difference
            between the measurements of the first cycle and of the start.

    Returns:
        For each campaign a number from 0 to 1, which tends to ``trace.violated`` as the
        temperature falls.
    """
    warn_deprecated("soft_violation", stacklevel=2)
    if not isinstance(trace, Trace):
        raise ValueError(f"trace must come from jaxevop.run, not {checks.show(trace)}")
    temperature = checks.positive("temperature", temperature)

    @functools.partial(jnp.vectorize, signature="(r,m),(r,m),(r),(r)->()")
    def of_campaign(true: Array, measured: Array, made: Array, cycle: Array) -> Array:
        highest = safe_max(jnp.where(made[:, None], true, true[:1]), 0)
        width = temperature * spread(measured, made & (cycle <= 1))
        shares = jnp.where(width > 0, soft_step(highest, width), highest > 0)
        return safe_max(jnp.append(shares, 0), 0)

    return of_campaign(trace.constraints, trace.measured_constraints, trace.made, trace.cycle)
