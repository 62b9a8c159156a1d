"""Section 3.2: upper bounds on a value that is measured with noise."""

import jax.numpy as jnp
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.theory import arguments


def gaussian_margin(confidence: Numbers) -> Numbers:
    """The multiple of σ that bounds a value from above at this confidence, for Gaussian noise.

    Args:
        confidence: The probability c that the bound holds, between 0 and 1. It may be an array.

    Returns:
        The standard normal's quantile at c, in the same shape.

    >>> round(float(gaussian_margin(0.99865)), 3)
    3.0
    """
    confidence = _confidence(confidence)
    if checks.is_traced(confidence):
        from jax.scipy import special
    else:
        from scipy import special  # type: ignore[no-redef]
    return special.ndtri(confidence)


def chebyshev_margin(confidence: Numbers) -> Numbers:
    """The multiple of σ that bounds a value from above, for any noise of known mean and variance.

    This is the one-sided (Cantelli) form of Chebyshev's inequality: a measurement is more than kσ
    too low with a probability of at most ``1 / (1 + k²)``. No smaller margin holds for every
    distribution.

    Args:
        confidence: The probability c that the bound holds, between 0 and 1. It may be an array.

    Returns:
        ``k = √(c / (1 - c))``, in the same shape.

    >>> round(float(chebyshev_margin(0.9)), 3)
    3.0
    """
    confidence = _confidence(confidence)
    return (confidence / (1 - confidence)) ** 0.5


_MARGINS = {"gaussian": gaussian_margin, "chebyshev": chebyshev_margin}


def upper_bound(
    measured: Numbers,
    noise: Numbers,
    confidence: Numbers,
    *,
    method: str = "gaussian",
    repeats: Numbers = 1,
    bias: Numbers = 0.0,
) -> Array:
    """``measured - bias + margin · σ / √repeats``: at or above the true value at this confidence.

    The confidence c is that of each bound alone. For k bounds together, ask each for
    ``1 - (1 - c) / k``. Choosing the lowest of many measurements counts as using them all.

    Args:
        measured: A measurement, or the mean of ``repeats`` independent ones.
        noise: The σ of a single measurement.
        confidence: The probability that the bound holds.
        method: ``"gaussian"``, or ``"chebyshev"`` for noise of unknown distribution.
        repeats: How many measurements were averaged.
        bias: The noise's mean.

    Returns:
        The bounds in the measurement's units, in the shape to which the arguments broadcast.

    >>> round(float(upper_bound(-1.0, 0.2, 0.9, method="chebyshev", repeats=4)), 3)
    -0.7
    """
    margin = _MARGINS[checks.choice("method", method, _MARGINS)](confidence)
    repeats = checks.array("repeats", repeats)
    measured, noise, margin, repeats, bias = jnp.broadcast_arrays(
        jnp.asarray(measured, float),
        arguments.non_negative("noise", noise),
        jnp.asarray(margin, float),
        jnp.asarray(checks.require("repeats", repeats, lambda x: x >= 1, "1 or more"), float),
        arguments.finite("bias", bias),
    )
    return measured - bias + margin * noise / jnp.sqrt(repeats)


def _confidence(value: Numbers) -> Numbers:
    """A confidence, kept in float64 unless it is traced: float32 rounds 1 - 1e-8 to 1."""
    wanted = "between 0 and 1, such as 0.99"
    value = checks.array("confidence", value)
    return checks.require("confidence", value, lambda x: (x > 0) & (x < 1), wanted)
