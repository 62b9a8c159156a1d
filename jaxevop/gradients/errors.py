"""Standard errors that still hold when a mean rests on a few campaigns."""

from typing import Any

_UNSEEN = 4  # about 1.96², as in Agresti and Coull's interval for a proportion
_AMPLE = 100  # from so many events on, those would add under 2% to an error


def standard_error(variance: Any, step: Any) -> Any:
    """The standard error of a mean, in NumPy or JAX.

    A sample with few events understates its own spread just when it has too few of them. So the
    variance is taken as if four more had been seen. With no event at all, nothing tells how large
    one would be, and the error is infinite.

    Args:
        variance: That of the mean, from the sample.
        step: How far one of the larger terms moves the mean; 0 if all terms are 0.
    """
    numbers = variance.__array_namespace__()
    unseen = numbers.where(variance < _AMPLE * step**2, _UNSEEN * step**2, 0)
    return numbers.where(step == 0, numbers.inf, numbers.sqrt(variance + unseen))
