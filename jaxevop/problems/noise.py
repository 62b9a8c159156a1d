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
from jaxevop.core.snapshot import Fixed, is_ours

__all__ = ["Gaussian", "NoiseModel", "Sampled", "StudentT", "Uniform"]

OUTLIER_SIZE = 20.0
"""In σ: about what a slipped digit or a fouled sensor gives, and far beyond any margin."""

_SPOILING = np.uint32(2**31)  # a counter that neither jax.random nor random.normals reaches

_BY_OUTPUT = ("scale", "bias", "autocorrelation", "missing", "outliers", "outlier_size", "relative")

A_SHARE = "at least 0 and below 1, such as 0.02 for 2%"


def is_share(values: Numbers) -> Numbers:
    """Which values are ``A_SHARE``."""
    return (values >= 0) & (values < 1)


def for_each_output(name: str, given: Numbers, outputs: int) -> Numbers:
    """A setting that is one number, or one for the cost and each constraint."""
    values = checks.array(name, given)
    if values.shape not in ((), (outputs,)):
        raise ValueError(
            f"{name} needs one number, or {outputs} for the cost and each constraint, not "
            f"{checks.show(given)}"
        )
    return values if values.ndim else checks.number(name, values)


class NoiseModel(Pytree, abc.ABC):
    """White noise of variance 1, then correlated, scaled and biased. The options combine.

    Outputs are in the order cost, constraint 1, constraint 2, ...

    Attributes:
        scale: The true σ over the stated one: one number, or one for each output.
        bias: The errors' mean in stated σ: one number, or one for each output.
        correlation: Between the outputs of one experiment: one number for all pairs, or a matrix.
            It mixes the errors linearly, which keeps their variance but no shape save the Gaussian.
        autocorrelation: Between one experiment's error and the next one's, as in a stationary
            first-order autoregression: one number, or one for each output.
        missing: The probability that a reading is lost, and comes as NaN: one number, or one for
            each output. The campaign goes on, and the truth there still counts for violations.
        outliers: The probability that a reading is off by ``outlier_size``, likewise.
        outlier_size: In stated σ, upward or downward with equal chances; 20 by default.
        relative: The share of the true value that adds to the true σ, where that differs from the
            problem's ``relative_noise``, which is what the algorithm is told.

    >>> Gaussian(missing=0.01, outliers=0.01).outlier_size
    20.0
    """

    _: KW_ONLY
    scale: Numbers = 1.0
    bias: Numbers = 0.0
    correlation: Numbers = None
    autocorrelation: Numbers = None
    missing: Numbers = None
    outliers: Numbers = None
    outlier_size: Numbers = None
    relative: Numbers = None

    def __post_init__(self) -> None:
        if self.outliers is not None and self.outlier_size is None:
            self._store(outlier_size=OUTLIER_SIZE)
        for name in (*_BY_OUTPUT, "correlation"):
            if getattr(self, name) is not None or name in ("scale", "bias"):
                values = checks.array(name, getattr(self, name))
                self._store(**{name: values if values.ndim else checks.number(name, values)})
        checks.require("scale", self.scale, lambda x: x >= 0, "0 or more")
        if self.autocorrelation is not None:
            checks.require(
                "autocorrelation", self.autocorrelation, lambda x: x**2 < 1, "in (-1, 1)"
            )
        for name, chance in (("missing", self.missing), ("outliers", self.outliers)):
            if chance is not None:
                checks.require(name, chance, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
        if self.outlier_size is not None:
            checks.require("outlier_size", self.outlier_size, lambda x: x >= 0, "0 or more")
        if self.relative is not None:
            checks.require("relative", self.relative, is_share, A_SHARE)

    @property
    def may_miss(self) -> bool:
        """Whether a reading may be NaN. A user's own code may always give one."""
        return self.missing is not None or not is_ours(self)

    @abc.abstractmethod
    def white(self, normals: Array, key: Array) -> Array:
        """Independent errors of mean 0 and variance 1, in the shape of the normals.

        Args:
            normals: Standard normals, shape ``(p, 1 + m)``. Rare events are found sooner where the
                errors are made from these alone.
            key: A fresh JAX key, for any other draws.
        """

    def check(self, outputs: int) -> None:
        """Refuse options that don't fit a plant with so many outputs.

        Args:
            outputs: Their number, 1 + m.
        """
        for name in _BY_OUTPUT:
            if (given := vars(self)[name]) is not None:
                for_each_output(f"the noise model's {name}", given, outputs)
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
        """What the model remembers at the start of a campaign: a draw of the error before it.

        Args:
            outputs: The number of outputs, 1 + m.
            key: A fresh JAX key.
        """
        if self.autocorrelation is None:
            return ()
        normals = random.normals(random.key_words(key), 1, (1, outputs))
        white = self.white(normals, key)
        return self._across_outputs(_without_gaps(white) if self.may_miss else white)[0]

    def errors(self, memory: Any, normals: Array, made: Array, key: Array) -> tuple[Any, Array]:
        """The new memory and one cycle's errors, in stated σ; NaN for a missing reading.

        Args:
            memory: From ``init`` or the previous cycle.
            normals: Independent standard normals, a row for each probe, shape ``(p, 1 + m)``.
            made: Which rows are experiments, shape ``(p,)``. They are made in this order.
            key: A fresh JAX key.
        """
        white = self.white(normals, key)
        # A gap must not spread to the other outputs, or to later readings.
        errors = self._across_outputs(_without_gaps(white) if self.may_miss else white)
        if self.autocorrelation is not None:
            kept = self.autocorrelation

            def follow(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
                error = jnp.where(row[1], kept * last + jnp.sqrt(1 - kept**2) * row[0], last)
                return error, error

            memory, errors = jax.lax.scan(follow, memory, (errors, made))
        errors = errors * _row(self.scale) + _row(self.bias)
        if self.may_miss:
            errors = jnp.where(jnp.isfinite(white), errors, jnp.nan)
        return memory, self._spoilt(errors, key)

    def _spoilt(self, errors: Array, key: Array) -> Array:
        """The errors with outliers and gaps, whose draws leave the rest of the noise as it is."""
        if self.missing is None and self.outliers is None:
            return errors
        slots = np.arange(errors.size, dtype=np.uint32).reshape(errors.shape)
        lost, wild = random.threefry(random.key_words(key), _SPOILING, slots)
        if self.outliers is not None:
            size = jnp.where(wild & 1 == 0, _row(self.outlier_size), -_row(self.outlier_size))
            errors = jnp.where(_uniform(wild) < _row(self.outliers), errors + size, errors)
        if self.missing is not None:
            errors = jnp.where(_uniform(lost) < _row(self.missing), jnp.nan, errors)
        return errors

    def _correlations(self, outputs: int) -> Numbers:
        if np.ndim(self.correlation):
            return self.correlation
        return np.eye(outputs) + self.correlation * (1 - np.eye(outputs))

    def _across_outputs(self, errors: Array) -> Array:
        if self.correlation is None:
            return errors
        factor = jnp.linalg.cholesky(jnp.asarray(self._correlations(errors.shape[1]), float))
        return jnp.sum(errors[:, None, :] * factor[None], axis=2)


def _row(values: Numbers) -> Array:
    return jnp.asarray(values, float).reshape(1, -1)


def _without_gaps(errors: Array) -> Array:
    return jnp.where(jnp.isfinite(errors), errors, 0)


def _uniform(words: Array) -> Array:
    """Numbers in [0, 1) from the top 24 bits, which are the same in float32 and float64."""
    return (words >> 8).astype(jnp.int32).astype(float) * 2.0**-24


class Gaussian(NoiseModel):
    """Gaussian noise. Without options it is what the paper assumes."""

    def white(self, normals: Array, key: Array) -> Array:
        return normals


class Uniform(NoiseModel):
    """Noise that is uniform on ±√3 σ."""

    def white(self, normals: Array, key: Array) -> Array:
        return math.sqrt(3) * jax.lax.erf(normals / math.sqrt(2))


class StudentT(NoiseModel):
    """Heavy-tailed noise with ``dof`` degrees of freedom, scaled so that σ is its deviation.

    Attributes:
        dof: Above 2. The fewer, the heavier the tails.
    """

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

    Attributes:
        sampler: Written with ``jax.random``. ``shape`` is ``(experiments, 1 + m)``. An error that
            is NaN or infinite is a missing reading.
    """

    sampler: Callable[[Array, tuple[int, ...]], Array] = function()

    @property
    def may_miss(self) -> bool:
        return True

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
