"""The noise that a simulated plant really has, which may differ from what the algorithm assumes.

A problem's ``cost_noise`` and ``constraint_noise`` are the σ that the algorithm is told. Its
``noise_model`` gives the true errors, in multiples of those σ.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks, random
from jaxevop.core.numerics import safe_sqrt
from jaxevop.core.pytree import Numbers, Pytree, function, stored
from jaxevop.core.snapshot import Fixed

__all__ = ["Gaussian", "NoiseModel", "Sampled", "StudentT", "Uniform"]


class NoiseModel(Pytree, abc.ABC):
    """White noise of variance 1, then correlated, scaled and biased. The options combine.

    Outputs are in the order cost, constraint 1, constraint 2, ...

    Attributes:
        scale: The true σ over the stated one: one number, or one for each output.
        bias: The errors' mean in stated σ: one number, or one for each output.
        correlation: Between the outputs of one experiment: one number for all pairs, or a matrix.
        autocorrelation: Between one experiment's error and the next one's, as in a stationary
            first-order autoregression: one number, or one for each output.
    """

    _: KW_ONLY
    scale: Numbers = 1.0
    bias: Numbers = 0.0
    correlation: Numbers = None
    autocorrelation: Numbers = None

    def __post_init__(self) -> None:
        for name in ("scale", "bias", "correlation", "autocorrelation"):
            if getattr(self, name) is not None or name in ("scale", "bias"):
                values = checks.array(name, getattr(self, name))
                self._store(**{name: values if values.ndim else checks.number(name, values)})
        checks.require("scale", self.scale, lambda x: x >= 0, "0 or more")
        if self.autocorrelation is not None:
            checks.require(
                "autocorrelation", self.autocorrelation, lambda x: x**2 < 1, "in (-1, 1)"
            )

    @abc.abstractmethod
    def white(self, normals: Array, key: Array) -> Array:
        """Independent errors of mean 0 and variance 1, from standard normals or a fresh key."""

    def check(self, outputs: int) -> None:
        """Refuse options that don't fit a plant with this many outputs."""
        for name in ("scale", "bias", "autocorrelation"):
            if np.shape(getattr(self, name)) not in ((), (outputs,)):
                raise ValueError(
                    f"the noise model's {name} needs one number, or {outputs} for the cost and "
                    f"each constraint, not {checks.show(getattr(self, name))}"
                )
        if np.shape(self.correlation) not in ((), (outputs, outputs)):
            raise ValueError(
                f"correlation needs one number or a matrix of shape {(outputs, outputs)}, "
                f"not shape {np.shape(self.correlation)}"
            )
        if self.correlation is not None and not checks.is_traced(self.correlation):
            matrix = self._correlations(outputs)
            proper = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
            if not proper or np.linalg.eigvalsh(matrix)[0] < 1e-6:
                raise ValueError(
                    "correlation must be symmetric and positive definite, with 1 on the diagonal, "
                    f"not {checks.show(matrix)}"
                )

    def init(self, outputs: int, key: Array) -> Any:
        """What the model remembers at the start of a campaign: a draw of the error before it."""
        if self.autocorrelation is None:
            return ()
        normals = random.normals(random.key_words(key), 1, (1, outputs))
        return self._across_outputs(self.white(normals, key))[0]

    def errors(self, memory: Any, normals: Array, made: Array, key: Array) -> tuple[Any, Array]:
        """The new memory and one cycle's errors.

        Args:
            memory: From ``init`` or the previous cycle.
            normals: Independent standard normals, a row for each probe, shape ``(p, 1 + m)``.
            made: Which rows are experiments, shape ``(p,)``. They are made in this order.
            key: A fresh JAX key.
        """
        errors = self._across_outputs(self.white(normals, key))
        if self.autocorrelation is not None:
            kept = self.autocorrelation

            def follow(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
                error = jnp.where(row[1], kept * last + jnp.sqrt(1 - kept**2) * row[0], last)
                return error, error

            memory, errors = jax.lax.scan(follow, memory, (errors, made))
        scale, bias = (jnp.asarray(x, float).reshape(1, -1) for x in (self.scale, self.bias))
        return memory, errors * scale + bias

    def _correlations(self, outputs: int) -> Numbers:
        if np.ndim(self.correlation):
            return self.correlation
        return np.eye(outputs) + self.correlation * (1 - np.eye(outputs))

    def _across_outputs(self, errors: Array) -> Array:
        if self.correlation is None:
            return errors
        factor = jnp.linalg.cholesky(jnp.asarray(self._correlations(errors.shape[1]), float))
        return jnp.sum(errors[:, None, :] * factor[None], axis=2)


class Gaussian(NoiseModel):
    """Gaussian noise. Without options it is what the paper assumes."""

    def white(self, normals: Array, key: Array) -> Array:
        return normals


class Uniform(NoiseModel):
    """Noise that is uniform on ±√3 σ."""

    def white(self, normals: Array, key: Array) -> Array:
        return math.sqrt(3) * jax.lax.erf(normals / math.sqrt(2))


class StudentT(NoiseModel):
    """Heavy-tailed noise with ``dof`` degrees of freedom, scaled so that σ is its deviation."""

    dof: Numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        dof = checks.number("dof", self.dof)
        self._store(dof=checks.require("dof", dof, lambda x: x > 2, "above 2, for σ to be finite"))

    def white(self, normals: Array, key: Array) -> Array:
        # Bailey's polar method: stretch a pair of normals to a t distribution's radius.
        square = normals**2 + random.normals(random.key_words(key), 0, normals.shape) ** 2 + 1e-20
        return normals * safe_sqrt((self.dof - 2) * jnp.expm1(square / self.dof) / square)


class Sampled(NoiseModel):
    """Your own noise: ``sampler(key, shape)`` gives errors in multiples of the stated σ.

    ``shape`` is ``(experiments, 1 + m)``. The sampler is written with ``jax.random``.
    """

    sampler: Callable[[Array, tuple[int, ...]], Array] = function()

    def check(self, outputs: int) -> None:
        super().check(outputs)
        shape = (2, outputs)
        try:
            drawn = jax.eval_shape(lambda: self.white(jnp.zeros(shape), jax.random.key(0)))
        except Exception as error:
            raise ValueError(
                f"JAX can't trace sampler(key, shape) ({checks.cause(error)}); write it with "
                "jax.random"
            ) from error
        if drawn.shape != shape:
            raise ValueError(f"sampler(key, {shape}) must return that shape, not {drawn.shape}")

    def white(self, normals: Array, key: Array) -> Array:
        return jnp.asarray(stored(self, "sampler")(key, tuple(map(Fixed, normals.shape))), float)
