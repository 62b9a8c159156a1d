"""Smooth functions of means, with their variances by the delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

STATISTICS = ("violation_probability", "mean_violations", "mean_cost")


class Slope(NamedTuple):
    """One setting's estimates.

    Attributes:
        values: The derivative of each of the ``STATISTICS``.
        errors: Their standard errors.
        events: How many campaigns bear on the derivative of the violation probability.
        failed: How many campaigns failed.
    """

    values: np.ndarray
    errors: np.ndarray
    events: int
    failed: int


def statistics(
    violations: Any, cost: Any, done: Any, centre: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each campaign's term in each of the ``STATISTICS``, and whether a study counts it there.

    Costs are measured from ``centre``, lest their squares lose the variance to rounding.
    """
    decided = done | (violations > 0)
    counted, terms = np.stack([decided, decided, done]), [violations > 0, violations, cost - centre]
    return np.where(counted, np.stack(terms), 0.0), counted


def products(*terms: np.ndarray) -> np.ndarray:
    """The sums over the last axis of all products of two terms, shape ``(..., k, k)``."""
    rows = np.stack(np.broadcast_arrays(*terms), axis=-2).astype(np.float64)
    return np.einsum("...in,...jn->...ij", rows, rows)


def delta(sums: np.ndarray, function: Callable[..., Any]) -> tuple[np.ndarray, np.ndarray]:
    """A function of the terms' means, and its variance. The first term must be 1 or 0.

    Args:
        sums: From ``products``. The first term says which campaigns count, and isn't passed on.
        function: From the means to the value and its partial derivatives.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        count = sums[..., 0, 0]
        moments = sums / count[..., None, None]
        means = moments[..., 0, 1:]
        covariance = moments[..., 1:, 1:] - means[..., :, None] * means[..., None, :]
        value, partials = function(*np.moveaxis(means, -1, 0))
        slopes = np.stack(np.broadcast_arrays(*partials), axis=-1)
        variance = np.einsum("...i,...ij,...j->...", slopes, covariance, slopes) / (count - 1)
    return value, np.maximum(variance, 0)


def typical_step(squares: np.ndarray, fourths: np.ndarray, count: Any) -> np.ndarray:
    """The size of a sum's larger terms, from the sums of their second and fourth powers.

    It is exact if the terms are 0 or ± one value. Unlike a maximum, those sums can be shifted to a
    centre that is only known at the end.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        square = np.clip(fourths / squares, squares / count, squares)  # whatever the rounding
        return np.where(squares == 0, 0, np.sqrt(square))
