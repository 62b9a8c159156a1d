"""The noise that a simulated plant really has, which may differ from what the algorithm assumes."""

import abc
from typing import Any

from jax import Array

from jaxevop.core.pytree import Pytree


class NoiseModel(Pytree, abc.ABC):
    """Turns standard normals into measurement errors, in multiples of each output's stated σ."""

    def init(self, outputs: int, key: Array) -> Any:
        """What the model remembers between experiments, at the start of a campaign."""
        return ()

    @abc.abstractmethod
    def errors(self, memory: Any, normals: Array, made: Array, key: Array) -> tuple[Any, Array]:
        """The new memory and one cycle's errors.

        Args:
            memory: From ``init`` or the previous cycle.
            normals: Independent standard normals, a row for each probe, shape ``(p, 1 + m)``.
            made: Which rows are experiments, shape ``(p,)``.
            key: A fresh JAX key, for a model that needs more than the normals.
        """


class Gaussian(NoiseModel):
    """White Gaussian noise of the stated σ: the paper's assumption."""

    def errors(self, memory: Any, normals: Array, made: Array, key: Array) -> tuple[Any, Array]:
        return memory, normals
