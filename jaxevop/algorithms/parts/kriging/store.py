"""A fixed number of readings, and what becomes of one that is far from its prediction."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.kriging import constants


class Store(NamedTuple):
    """Readings of k outputs in T slots. All but the first two have shape ``(k, T)``.

    Attributes:
        points: Shape ``(T, n)``.
        age: How many readings came later, shape ``(T,)``.
        values: In the outputs' units.
        modelled: What the rough model gives there; 0 without one.
        noise: The stated σ.
        usable: Which readings count.
        doubted: The residual of one that waits to be measured again, and otherwise 0.
        shifts: The standard deviation of the plant's sudden shifts since then.
    """

    points: Array
    age: Array
    values: Array
    modelled: Array
    noise: Array
    usable: Array
    doubted: Array
    shifts: Array

    @classmethod
    def empty(cls, point: Array, outputs: int, capacity: int) -> Self:
        """A store without readings."""
        zeros = jnp.zeros((outputs, capacity))
        points = jnp.tile(point, (capacity, 1))
        return cls(points, zeros[0], zeros, zeros, zeros, zeros > 0, zeros, zeros)

    def judged(
        self, residual: Array, near: Array, leverage: Array, patience: int
    ) -> tuple[Self, Array, Array]:
        """The store after a new reading's verdict on the doubted ones.

        A doubted reading counts once another is off by half as much in the same direction, and is
        dropped once a repeat isn't. If no repeat comes, a high constraint counts and any other is
        dropped. When one counts, the prediction was wrong. If that rested on readings which nothing
        bore out, as the first ones, those are dropped. If not, a high constraint may mean that the
        plant has shifted, and the level of all earlier readings becomes as doubtful as it was high.

        Args:
            residual: The new reading less its prediction, shape ``(k,)``; NaN where it is missing.
            near: Which slots it repeats, shape ``(T,)``.
            leverage: How much of the plane rests on each stored reading.
            patience: How many readings a doubted one waits for its repeat.

        Returns:
            The store, the outputs in which the reading confirms a doubted one, and those that lost
            readings thereby.
        """
        age, waiting = self.age + 1, self.doubted != 0
        is_limit = (np.arange(len(residual)) > 0)[:, None]
        agrees = waiting & (residual[:, None] / jnp.where(waiting, self.doubted, 1) > 1 / 2)
        repeated = near[None] & jnp.isfinite(residual)[:, None]
        high, overdue = (self.doubted > 0) & is_limit, (age > patience)[None]
        believed = agrees | (high & overdue & ~repeated)
        violated = jnp.any(believed & is_limit & (self.values > 0), axis=1, keepdims=True)
        blamed = jnp.any(agrees, axis=1, keepdims=True) & ~violated & self.usable
        # Later on, precise readings have much leverage only because the plant bends between them.
        early = jnp.sum(self.usable, axis=1, keepdims=True) <= 2 * (self.points.shape[1] + 2)
        blamed &= early & (leverage > constants.UNSUPPORTED)
        shifted = believed & high & ~jnp.any(blamed, axis=1, keepdims=True)
        shift = jnp.max(jnp.where(shifted, self.doubted, 0), axis=1, keepdims=True)
        since = jnp.max(jnp.where(believed, age[None], 0), axis=1, keepdims=True)
        store = self._replace(
            age=age,
            usable=(self.usable & ~blamed) | believed,
            doubted=jnp.where(believed | repeated | overdue, 0, self.doubted),
            shifts=jnp.where(age[None] > since, jnp.hypot(self.shifts, shift), self.shifts),
        )
        return store, jnp.any(agrees, axis=1), jnp.any(blamed, axis=1)

    def spare_slot(self, leverage: Array) -> Array:
        """A free slot, or else an old one on which no slope rests alone.

        The first is kept, since the start is where to go back to if the plant shifts.
        """
        needed = jnp.clip(jnp.max(jnp.where(self.usable, leverage, 0), axis=0), 0, 1)
        kept = jnp.any(self.doubted != 0, axis=0) | (np.arange(len(needed)) == 0)
        spare = jnp.where(kept, -1, self.age * (1 - needed) ** 2)
        return jnp.argmax(jnp.where(jnp.any(self.usable | (self.doubted != 0), 0), spare, jnp.inf))

    def with_reading(self, slot: Array, point: Array, row: Array, doubted: Array) -> Self:
        """The store with one more: its values, modelled values and σ, shape ``(3, k)``."""
        read = jnp.all(jnp.isfinite(row), axis=0)
        here = (np.arange(len(self.age)) == slot) & jnp.any(read)
        new = (*jnp.where(read[None], row, 0), read & (doubted == 0), doubted, 0 * doubted)
        return type(self)(
            jnp.where(here[:, None], point[None], self.points),
            jnp.where(here, 0, self.age),
            *(jnp.where(here[None], x[:, None], y) for x, y in zip(new, self[2:], strict=True)),
        )


def is_wild(deviations: Array, values: Array, noise: Array) -> Array:
    """Which outputs of a reading are measured again before they count.

    Args:
        deviations: The residuals in standard deviations, shape ``(k,)``.
        values: The readings. One clearly beyond a limit is a surprise, whatever was predicted.
        noise: Their σ.
    """
    beyond = (values > constants.WILDLY_LOW * noise) & (deviations > 0)
    of_limit = (beyond | (deviations < -constants.WILDLY_LOW)) & (np.arange(len(values)) > 0)
    return of_limit | (jnp.abs(deviations) > constants.WILD)
