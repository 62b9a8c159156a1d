"""Where one cycle of ``Evop`` probes (step 3), and the slopes and constants that follow (4, 5).

Arrays have a row for each candidate: the reference, then the probes.
"""

import abc
import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes, inside_box
from jaxevop.core.pytree import Numbers
from jaxevop.core.task import Task
from jaxevop.theory import estimate_lipschitz, fit_slopes, local_regression
from jaxevop.theory.designs import axial_levels, factorial_levels


@dataclasses.dataclass
class Design(abc.ABC):
    """The experiments around one reference.

    Attributes:
        task: The process.
        offset: The reference's distance from the start, in spacings.
        spacing: The distance between neighbouring sites of the lattice.
        shrinkage: This cycle's probes along an axis, as a multiple of that.
    """

    task: Task
    offset: Array
    spacing: Numbers
    shrinkage: Numbers

    @staticmethod
    @abc.abstractmethod
    def lattice_spacing(radius: Numbers, inputs: int) -> Numbers:
        """The spacing that keeps the probes in the ball."""

    @property
    @abc.abstractmethod
    def moves(self) -> Numbers:
        """Each candidate's offset from the reference, in units of ``length``."""

    @abc.abstractmethod
    def gradients(self, values: Array, made: Array) -> Array:
        """Step 4: each output's least-squares slopes."""

    @abc.abstractmethod
    def lipschitz(self, gradients: Array, noise: Array, made: Array, margin: Numbers) -> Array:
        """Step 5: each slope's size, plus ``margin`` of its standard deviations."""

    @abc.abstractmethod
    def determined(self, made: Array) -> Array:
        """Which inputs' slopes the experiments give. Only known constraints can leave one out."""

    @functools.cached_property
    def length(self) -> Numbers:
        """How far this cycle's probes go along an axis."""
        return self.spacing * self.shrinkage

    @property
    def stretch(self) -> Array:
        """The factor on each axis that makes the spacing a whole number of the input's steps.

        The algorithm works as if the axes were not stretched, so its slopes are that much smaller.
        """
        assert self.task.dials is not None
        sizes = self.task.dials.step / self.spacing
        counts = jnp.maximum(jnp.floor(1.0001 / jnp.where(sizes > 0, sizes, 1)), 1)
        return jnp.where(sizes > 0, counts * sizes, 1)

    def stretched(self, rows: Array, power: int = 1) -> Array:
        """Offsets, or slopes in scaled inputs, times a power of the stretch."""
        if self.task.dials is None:
            return rows
        return rows * jnp.broadcast_to(self.stretch**power, rows.shape)

    @property
    def reference(self) -> Array:
        """The scaled point in the middle."""
        return jnp.clip(self.task.start + self.stretched(self.offset) * self.spacing, 0, 1)

    def points(self, moves: Numbers) -> Array:
        """The scaled points that some moves lead to."""
        offsets = self.stretched(self.offset[None] + moves * self.shrinkage)
        return self.task.start[None] + offsets * self.spacing

    def probes(self) -> Probes:
        """Step 3."""
        return Probes.permitted(self.task, self.points(self.moves[1:]))


class Axial(Design):
    """The paper's design: a probe to each side along each axis."""

    @staticmethod
    def lattice_spacing(radius: Numbers, inputs: int) -> Numbers:
        return radius

    @property
    def moves(self) -> Numbers:
        return _with_reference(axial_levels(len(self.offset)))

    def gradients(self, values: Array, made: Array) -> Array:
        return local_regression(values[0], values[1:], made[1:], self.length)

    def lipschitz(self, gradients: Array, noise: Array, made: Array, margin: Numbers) -> Array:
        return estimate_lipschitz(gradients, noise, made[1:], self.length, margin)

    def determined(self, made: Array) -> Array:
        return made[1::2] | made[2::2]


class Factorial(Design):
    """Box's design: the corners of the cube inscribed in the ball.

    A level beyond a bound is replaced by the reference's own. Dropping those corners instead would
    confound the slopes of two inputs at their bounds, and leave no move along a bound.
    """

    @staticmethod
    def lattice_spacing(radius: Numbers, inputs: int) -> Numbers:
        return radius / math.sqrt(inputs)

    @functools.cached_property
    def moves(self) -> Numbers:
        levels = _with_reference(factorial_levels(len(self.offset)))
        return jnp.where(inside_box(self.points(levels)[..., None]).made, levels, 0)

    def probes(self) -> Probes:
        # In a corner of the box one point is the reference, which isn't measured again.
        points, made = super().probes()
        return Probes(points, made & jnp.any(self.moves[1:] != 0, axis=1))

    def gradients(self, values: Array, made: Array) -> Array:
        return fit_slopes(self.moves, values, made).gradients / self.length

    def lipschitz(self, gradients: Array, noise: Array, made: Array, margin: Numbers) -> Array:
        fit = fit_slopes(self.moves, self.moves[:, :0], made)
        # A slope that wasn't measured gets the margin of a one-sided difference.
        deviations = jnp.where(fit.determined, fit.deviations, math.sqrt(2)) / self.length
        return jnp.abs(gradients) + margin * noise[:, None] * deviations[None]

    def determined(self, made: Array) -> Array:
        return fit_slopes(self.moves, self.moves[:, :0], made).determined


DESIGNS: dict[str, type[Design]] = {"axial": Axial, "factorial": Factorial}


def _with_reference(levels: np.ndarray) -> np.ndarray:
    return np.concatenate([0 * levels[:1], levels]).astype(jnp.result_type(float))
