"""The settings of inputs that move in steps. A surrogate knows nothing of what lies between."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_TOLERANCE = 1e-3  # of a step


class Steps(NamedTuple):
    """Each input's step, or 0 where any value will do, and one of its settings."""

    sizes: np.ndarray
    origin: np.ndarray

    def nearest(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Rows that begin with the inputs, at the nearest settings in a box."""
        n, step = len(self.sizes), np.where(self.sizes > 0, self.sizes, 1)
        ends = np.trunc((np.array([lower, upper]) - self.origin) / step * (1 + 1e-9))
        inputs = self.origin + np.clip(np.round((rows[:, :n] - self.origin) / step), *ends) * step
        inputs = np.where(self.sizes > 0, np.clip(inputs, lower, upper), rows[:, :n])
        return np.hstack([inputs, rows[:, n:]])

    def hold(self, row: Array, rounding: np.ndarray) -> Array:
        """Whether a row's inputs are on settings, up to each one's ``rounding``."""
        held = jnp.array(True)
        for i in np.flatnonzero(self.sizes):
            size = float(self.sizes[i])
            count = (row[i] - float(self.origin[i])) / size
            held &= jnp.abs(count - jnp.floor(count + 0.5)) <= _TOLERANCE + rounding[i] / size
        return held

    def check(self, start: Any, steps: Any) -> None:
        """Refuse a problem whose start or steps would lead between these settings."""
        for i in np.flatnonzero(self.sizes):
            size, step = self.sizes[i], 0.0 if steps is None else steps[i]
            counts = np.array([step, start[i] - self.origin[i]]) / size
            if counts[0] < 0.5 or np.abs(counts - counts.round()).max() > _TOLERANCE:
                raise ValueError(
                    f"the surrogate knows input {i} only in steps of {size:g} from "
                    f"{self.origin[i]:g}, and steps of {step:g} from {start[i]:g} lead between "
                    "those; use a multiple of its step and a start on one, or make another"
                )
