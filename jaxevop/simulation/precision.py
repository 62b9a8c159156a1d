"""Whether the floating-point precision can resolve a campaign's steps and its noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.problems.problem import Problem

_OF_NOISE = 0.1  # beyond this much of σ, rounding changes the chance of a 3σ error by over 2%
_OF_CHANGE = 0.01  # of a noise-free output's change during a campaign
_OF_STEP = 0.02


class Rounding(NamedTuple):
    """What some points of a campaign show of the outputs: the cost, then the constraints.

    Attributes:
        sizes: The largest value of each, in size.
        ranges: How much each changed.
        measured: How far each was from its value in float64.
        cost: A typical cost.
    """

    sizes: np.ndarray
    ranges: np.ndarray
    measured: np.ndarray
    cost: np.float64

    @classmethod
    def of(cls, values: np.ndarray, exact: np.ndarray) -> "Rounding":
        """From a row for each point. The median ignores a few points that lie on a jump."""
        usable = np.isfinite(values).all(axis=1) & np.isfinite(exact).all(axis=1)
        if not usable.any():
            zeros = np.zeros(values.shape[1])
            return cls(zeros, zeros, zeros, zeros[0])
        values, exact = values[usable], exact[usable]
        errors = 2 * np.median(np.abs(values - exact), axis=0)
        return cls(np.abs(exact).max(axis=0), np.ptp(exact, axis=0), errors, exact[-1, 0])

    def with_cost(self, size: float) -> "Rounding":
        """The same, where some campaign's cost was this large."""
        return self._replace(sizes=np.append(np.fmax(self.sizes[0], size), self.sizes[1:]))

    @property
    def errors(self) -> np.ndarray:
        """About how far rounding moves each output."""
        kind = _kind()
        return np.maximum(self.measured, self.sizes * float(kind.eps) / 2 + float(kind.tiny))

    @property
    def doubt(self) -> np.ndarray:
        """How far above 0 rounding alone may put each output. Nothing measures it in float64."""
        return (
            self.errors * (4 if _kind().bits < 64 else 4096) + 4 * float(_kind().eps) * self.sizes
        )


def shortfalls(problem: Problem, algorithm: Algorithm, cycles: int, seen: Rounding) -> list[str]:
    """What the precision can't resolve, with the remedy."""
    kind, found = _kind(), []
    wider = "compute in float64 (--float64, or jax.enable_x64), or " if kind.bits < 64 else ""
    if (step := algorithm.least_radius(cycles)) is not None:
        size = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
        width = problem.upper - problem.lower
        grain = float(kind.eps) * np.maximum(size, width)
        for i in np.flatnonzero(grain > _OF_STEP * float(step) * width)[:1]:
            found.append(
                f"{kind.dtype} can't resolve a probe's step: input {i + 1} is rounded by about "
                f"{grain[i]:.2g}, and the step is {float(step) * width[i]:.2g}; {wider}measure the "
                "input from the middle of its range, or use a larger radius"
            )
    noise = np.append(problem.cost_noise, problem.constraint_noise)
    noise = noise * min(1.0, float(algorithm.noise_factor(np.int32(cycles))))  # type: ignore
    needed = np.where(noise > 0, _OF_NOISE * noise, _OF_CHANGE * seen.ranges)
    for j in np.flatnonzero((seen.errors > needed) & (needed > 0))[:3]:
        what = f"its noise is {noise[j]:.2g}" if noise[j] else f"it varies by {seen.ranges[j]:.2g}"
        found.append(
            f"{kind.dtype} can't resolve {f'constraint {j}' if j else 'the cost'}: it is rounded "
            f"by about {seen.errors[j]:.2g}, and {what}; {wider}take large constants out of the "
            "plant's inputs and outputs"
        )
    return found


def _kind() -> np.finfo:
    return np.finfo(jnp.result_type(float))
