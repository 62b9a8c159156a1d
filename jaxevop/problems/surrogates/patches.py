"""Local corrections that keep a surrogate from being safe at a call that violated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.problems.surrogates.fit import squared_distances

_HARMLESS = 0.1  # in σ: a fit that crosses a limit so near to a call has only moved it a little


class Patches(NamedTuple):
    """What is added to a fit around such calls.

    How far a violation reaches is unknown, so it is taken to fill all that is nearer to its call
    than to any other. From there it fades, to nothing where another call is twice as near.

    Attributes:
        centres: The scaled points of those calls, shape ``(k, d)``.
        heights: What each output lacks there, shape ``(k, 1 + m)``.
        others: The points of all other calls, whose values stay as they are.
    """

    centres: np.ndarray
    heights: np.ndarray
    others: np.ndarray

    @classmethod
    def of(
        cls, points: np.ndarray, values: np.ndarray, fitted: np.ndarray, noise: np.ndarray
    ) -> "Patches":
        """For the simulator's ``values`` at scaled points, and a fit's."""
        wrong = (values > 0) & (fitted <= 0) & (values - fitted > _HARMLESS * noise)
        wrong[:, 0] = False  # the cost has no limit
        rows = wrong.any(axis=1)
        return cls(points[rows], np.where(wrong, values - fitted, 0)[rows], points[~rows])

    def __call__(self, z: Array) -> Array:
        """What to add to each output at one point."""
        nearest = jnp.maximum(squared_distances(z, self.others).min(), 1e-12)
        shares = jnp.clip((4 - squared_distances(z, self.centres) / nearest) / 3, 0, 1)
        return jnp.max(shares[:, None] * self.heights.astype(z.dtype), axis=0)
