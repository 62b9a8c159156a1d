"""Section 3.4: choosing the excitation radius.

A slope from a difference quotient has standard deviation ``σ√2 / (s δ √r)``, with s = 2 for probes
on both sides, s = 1 for one side, and r repeats of each. Arguments broadcast, so a slope or
curvature for each input gives a radius for each input.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxevop.core import checks
from jaxevop.core.numerics import safe_sqrt
from jaxevop.core.pytree import Numbers
from jaxevop.theory import arguments


def snr_radius(
    slope: Numbers,
    noise: Numbers,
    ratio: Numbers = 3.0,
    *,
    sides: int = 2,
    repeats: Numbers = 1,
    largest: Numbers = 0.5,
) -> Array:
    """The smallest radius at which a slope is ``ratio`` times its estimate's standard deviation.

    A difference quotient has the standard deviation ``σ√2 / (s δ √r)``, so the radius is
    ``δ = ratio · σ√2 / (s √r |slope|)`` (section 3.4).

    Args:
        slope: The expected slope, in the output's units for each unit of the input.
        noise: The σ of a measurement.
        ratio: The signal-to-noise ratio to reach.
        sides: s, which is 2 for a probe on each side and 1 for one side.
        repeats: r, the number of measurements at each probe.
        largest: The cap on the result, which a slope of 0 gets.

    Returns:
        The radius δ in the input's units. The arguments broadcast, so a slope for each input gives
        a radius for each input.

    >>> round(float(snr_radius(1.0, 0.02, 3.0)), 4)
    0.0424
    """
    ratio, error = jnp.broadcast_arrays(
        arguments.positive("ratio", ratio), _quotient_error(noise, sides, repeats)
    )
    slope = jnp.abs(arguments.finite("slope", slope))
    return _capped(ratio * error, slope, arguments.positive("largest", largest))


def balanced_radius(
    curvature: Numbers,
    noise: Numbers,
    *,
    sides: int = 2,
    repeats: Numbers = 1,
    largest: Numbers = 0.5,
) -> Array:
    """The radius with the least worst-case squared error of a slope, ``(Mδ/2)² + 2σ²/(s²δ²r)``.

    There the error from curvature equals that from noise: ``δ = √(2√2 σ / (s √r M))``.

    Args:
        curvature: M, a bound on the second derivative's size along an input.
        noise: The σ of a measurement.
        sides: s, which is 2 for a probe on each side and 1 for one side.
        repeats: r, the number of measurements at each probe.
        largest: The cap on the result, which a curvature of 0 gets.

    Returns:
        The radius δ in the input's units. The arguments broadcast, so a curvature for each input
        gives a radius for each input.

    >>> round(float(balanced_radius(10.0, 0.02)), 4)
    0.0532
    """
    curvature = jnp.abs(arguments.finite("curvature", curvature))
    error = _quotient_error(noise, sides, repeats)
    return safe_sqrt(_capped(2 * error, curvature, arguments.positive("largest", largest) ** 2))


def _quotient_error(noise: Numbers, sides: int, repeats: Numbers) -> Array:
    """A slope's standard deviation at radius 1."""
    noise, repeats = jnp.broadcast_arrays(
        arguments.non_negative("noise", noise), arguments.positive("repeats", repeats)
    )
    return noise * (math.sqrt(2) / checks.integer("sides", sides, 1, 2)) / jnp.sqrt(repeats)


def _capped(numerator: Array, denominator: Array, cap: Array) -> Array:
    numerator, denominator, cap = jnp.broadcast_arrays(numerator, denominator, cap)
    over = numerator >= cap * denominator
    return jnp.where(over, cap, numerator / jnp.where(over, 1, denominator))
