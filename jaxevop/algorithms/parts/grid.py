"""A grid of candidates, and the sums and distances that are quick to take over all of it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Domain
from jaxevop.core import checks

MOST_NUMBERS = 2**23
"""That a campaign may keep of its grid. A study holds several copies for each of many campaigns."""

_USUAL_COUNTS = (501, 51, 21, 13, 7, 5, 4)
"""Points an axis for 1, 2, ... inputs. 501 is LoSBO's. Up to four inputs, neighbours are well
within the usual length scale; beyond that the time allows no more than about 20,000 points."""


class Grid(NamedTuple):
    """Every combination of some values of each input. The last input's value changes fastest.

    Attributes:
        axes: Each input's scaled values.
    """

    axes: tuple[Array, ...]

    @classmethod
    def even(cls, domain: Domain, counts: int | Sequence[int] | None = None) -> Self:
        """Evenly spaced values from bound to bound, each rounded to its input's steps.

        A context has one value, whatever its count: the domain's, or else the start's.

        Args:
            domain: The box and the steps.
            counts: The number of values of every input, or of each. By default it is 501, 51, 21,
                13, 7 and 5 for one to six inputs, and 4 for more.

        Raises:
            ValueError: If the grid is too large for memory.
        """
        n, outputs = len(domain.task.start), len(domain.task.noise)
        counts = checked_counts(counts) or _USUAL_COUNTS[min(n, len(_USUAL_COUNTS)) - 1]
        each = np.full(n, counts).tolist() if np.ndim(counts) == 0 else np.ravel(counts).tolist()
        if len(each) != n:
            raise ValueError(
                f"grid has {len(each)} counts; give one, or one for each of {n} inputs"
            )
        each = [1 if i in domain.task.contexts else count for i, count in enumerate(each)]
        most = MOST_NUMBERS // (2 * outputs + n)  # a mean and a variance of each output, a point
        if (size := math.prod(each)) > most:
            fits = int(most ** (1 / n))
            smaller = f"set grid={fits} or less, " if fits > 1 else ""
            raise ValueError(
                f"a grid of {size:,} points is too large for memory, which allows {most:,} with "
                f"{n} inputs and {outputs} outputs; {smaller}hold some inputs fixed, or use "
                "SafeLineBO, which needs no grid"
            )
        if domain.context is None:
            domain = Domain.around(domain.task, domain.task.start)
        gaps = np.maximum(np.array(each) - 1, 1)
        values = domain.nearest(np.arange(max(each))[:, None] / gaps[None])  # type: ignore[arg-type]
        return cls(tuple(values[:count, i] for i, count in enumerate(each)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each input."""
        return tuple(map(len, self.axes))

    @property
    def points(self) -> Array:
        """All of them, scaled, shape ``(G, n)``."""
        return jnp.stack(jnp.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(self.axes))

    def least_sums(self, targets: Array, weights: Array, power: int) -> Array:
        """For each point x, the least ``Σ (w_i |x_i - t_i|)^power`` over some targets t.

        It is a distance transform, taken one axis at a time, so it needs G Σ g_i operations for g_i
        values an axis, where all pairs would need G².

        Args:
            targets: Which points are targets, shape ``(G,)``. With none, the result is infinite.
            weights: Rows of w, shape ``(m, n)``.
            power: 1 or 2.

        Returns:
            Shape ``(G, m)``.
        """
        m, size = len(weights), len(targets)
        sums = jnp.broadcast_to(jnp.where(targets, 0.0, jnp.inf)[None], (m, size))
        for i, axis in enumerate(self.axes):
            terms = (weights[:, i, None, None] * jnp.abs(axis[:, None] - axis[None])[None]) ** power
            # The leading axis is used up and comes back last, so that all are in order at the end.
            sums = sums.reshape(m, len(axis), size // len(axis))
            sums = jnp.min(sums[:, :, :, None] + terms[:, :, None], axis=1)
        return sums.reshape(m, size).T


def checked_counts(counts: Any) -> int | tuple[int, ...] | None:
    """The setting ``grid``, as something that can be hashed."""
    if counts is None:
        return None
    if np.ndim(counts) == 0:
        return checks.integer("grid", counts, 2, MOST_NUMBERS)
    return tuple(checks.integer("grid", count, 2, MOST_NUMBERS) for count in counts)
