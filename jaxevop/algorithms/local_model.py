"""A Kalman filter for each output's value, slopes and curvatures at a moving point.

Offsets from that point are in radii. Each output is modelled as ``v + Σ g_i x_i + ½ Σ h_i x_i²``.
What this leaves out, mixed and third derivatives, is treated as noise whose size follows from the
coefficients themselves, so nothing depends on the outputs' units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core.numerics import safe_divide, safe_max, safe_sqrt
from jaxevop.core.pytree import Numbers

THIRD_DERIVATIVE = 5.0
"""The standard deviation of a third derivative, in curvatures per length scale."""

HIDDEN_CURVATURE = 4.0
"""A constraint that looks flat may still curve by this many slacks per squared length scale."""

RESOLUTION = 0.01
"""The least noise, as a part of an output's change over a radius. It bounds the conditioning."""

AGEING = 0.05
"""How far a value may wander in a cycle, in σ. It keeps a long campaign learning."""

MEMORY = 0.7
"""The part of the surprise that outlives a cycle."""

PRIOR_SLOPE = 3.0
PRIOR_CURVATURE = 1.5
"""The priors' standard deviations, in units of the change that the first cycle saw."""


class LocalModel(NamedTuple):
    """All that past measurements say about the k outputs: the cost, then the constraints.

    Attributes:
        mean: Each output's ``(v, g, h)``, shape ``(k, 1 + 2n)``.
        covariance: Their covariance, shape ``(k, 1 + 2n, 1 + 2n)``.
        noise: The variance of a measurement, shape ``(k,)`` like the rest.
        mixed: The variance of a mixed second derivative.
        third: The variance of a third derivative.
        surprise: The recent mean of the squared standardised residuals; about 1 or less if the
            model is sound.
    """

    mean: Array
    covariance: Array
    noise: Array
    mixed: Array
    third: Array
    surprise: Array

    @property
    def value(self) -> Array:
        """v, shape ``(k,)``."""
        return self.mean[:, 0]

    @property
    def slopes(self) -> Array:
        """g, shape ``(k, n)``."""
        return _parts(self.mean, 1)[1]

    @property
    def curvatures(self) -> Array:
        """h, shape ``(k, n)``."""
        return _parts(self.mean, 1)[2]

    @property
    def slope_variances(self) -> Array:
        """The variances of g."""
        return _parts(_diagonal(self.covariance), 1)[1]

    def bound_here(self, margin: Numbers) -> Array:
        """Each output's mean plus ``margin`` standard deviations, at the origin."""
        return self.value + self._widen(margin) * _deviation(self.covariance[:, 0, 0])

    def bound(self, offset: Array, margin: Numbers) -> Array:
        """The same at an offset."""
        mean, variance, _ = self._predict(offset)
        return mean + self._widen(margin) * _deviation(variance)

    def axial_bounds(self, lengths: Array, margin: Numbers) -> Array:
        """The same at a signed length along each axis in turn, shape ``(k, n)``."""
        x, half = lengths[None], lengths[None] ** 2 / 2
        vv, gg, hh = _parts(_diagonal(self.covariance), 1)
        _, vg, vh = _parts(self.covariance[:, 0], 1)
        gh = _diagonal(_parts(_parts(self.covariance, 1)[1], 2)[2])
        variance = vv + x * (2 * vg + x * gg) + half * (2 * vh + 2 * x * gh + half * hh)
        variance += self.third[:, None] * x**6 / 36
        mean = self.value[:, None] + self.slopes * x + self.curvatures * half
        return mean + self._widen(margin)[:, None] * _deviation(variance)

    def margins_here(self, margin: Numbers) -> Array:
        """For each output, as much of ``margin`` as keeps its bound at the origin at or below 0.

        Where staying isn't safe either, this lets the algorithm go wherever is no riskier. With
        the whole margin it could wait for ever at an unsafe point.
        """
        deviation = self._widen(1.0) * _deviation(self.covariance[:, 0, 0])
        short = self.value + margin * deviation > 0
        slack = jnp.where(short, jnp.maximum(-self.value, 0), 0)
        return jnp.where(short, safe_divide(slack, deviation), margin)

    def observe(
        self, offsets: Array, measured: Array, made: Array
    ) -> tuple["LocalModel", Array, Array]:
        """Take in one cycle's measurements.

        Returns:
            The new model; the squared standardised residuals, shape ``(p, k)``; and the part of
            each residual's variance that is noise. Both are 0 in rows that were not made.
        """

        def update(
            model: LocalModel, row: tuple[Array, Array, Array]
        ) -> tuple[LocalModel, tuple[Array, Array]]:
            offset, values, counts = row
            mean, variance, shared = model._predict(offset)
            weight = jnp.where(counts, safe_divide(1.0, _deviation(variance + model.noise)), 0)
            residual, gain = (values - mean) * weight, shared * weight[:, None]
            model = model._replace(
                mean=model.mean + gain * residual[:, None],
                covariance=model.covariance - gain[:, :, None] * gain[:, None],
            )
            return model, (residual**2, model.noise * weight**2)

        rows = (offsets, measured, made)
        model, residuals = jax.lax.scan(update, self, rows, unroll=len(made) <= 4)
        squares, shares = residuals
        latest = jnp.sum(squares, axis=0) / jnp.maximum(jnp.sum(made, dtype=float), 1)
        surprise = MEMORY * self.surprise + (1 - MEMORY) * latest
        return model._replace(surprise=surprise), squares, shares

    def moved(self, step: Array) -> "LocalModel":
        """The same knowledge about a new origin, less what the move and the wait put in doubt."""
        square = jnp.sum(step**2)
        covariance = _shifted(_shifted(self.covariance, step, 1), step, 2)
        model = self._replace(
            mean=_shifted(self.mean, step, 1),
            covariance=(covariance + covariance.swapaxes(1, 2)) / 2,
        )
        ageing = AGEING**2 * self.noise * jnp.maximum(self.surprise, 1)
        return model._doubted(
            self._left_out(step) + ageing, self.mixed * square, self.third * square
        )

    def scaled(self, ratio: Array) -> "LocalModel":
        """The model of each output times a number."""
        noise, mixed, third = (x * ratio * ratio for x in (self.noise, self.mixed, self.third))
        covariance = self.covariance * ratio[:, None, None] * ratio[:, None, None]
        return LocalModel(
            self.mean * ratio[:, None], covariance, noise, mixed, third, self.surprise
        )

    def with_prior(self, noise: Array, change: Array) -> "LocalModel":
        """A blank model made ready to learn, given each output's squared change over a radius."""
        noise = jnp.maximum(noise, RESOLUTION**2 * change)
        model = self._replace(noise=noise)
        return model._doubted(noise, PRIOR_SLOPE**2 * change, PRIOR_CURVATURE**2 * change)

    def with_errors(self, noise: Array, ratio: Numbers) -> "LocalModel":
        """The model with errors that suit its coefficients; ``ratio`` is radius / length scale."""
        slack = jnp.where(np.arange(len(noise)) > 0, jnp.minimum(self.value, 0), 0)
        # Noise in h must not count as roughness, which would shorten the probes that measure h.
        curvatures = jnp.maximum(self.curvatures**2 - _parts(_diagonal(self.covariance), 1)[2], 0)
        curvatures += (ratio * self.slopes) ** 2
        curvatures += (HIDDEN_CURVATURE * ratio**2 * slack[:, None]) ** 2
        change = safe_max(self.slopes**2 + curvatures, 1)
        rounding = 4 * jnp.finfo(change.dtype).eps * self.value
        return self._replace(
            noise=jnp.maximum(noise, RESOLUTION**2 * change + rounding**2),
            mixed=jnp.mean(curvatures, axis=1),
            third=(THIRD_DERIVATIVE * ratio) ** 2 * safe_max(curvatures, 1),
        )

    def _predict(self, offset: Array) -> tuple[Array, Array, Array]:
        """The true outputs' mean and variance, and their covariance with the coefficients."""
        features = jnp.concatenate([jnp.ones(1), offset, offset**2 / 2])[None]
        shared = jnp.sum(self.covariance * features[None], axis=2)
        variance = jnp.maximum(jnp.sum(shared * features, axis=1), 0) + self._left_out(offset)
        return jnp.sum(self.mean * features, axis=1), variance, shared

    def _left_out(self, offset: Array) -> Array:
        """The variance of the terms that the model lacks."""
        square = jnp.sum(offset**2)
        pairs = jnp.maximum(square**2 - jnp.sum(offset**4), 0) / 2
        return self.mixed * pairs + self.third * square**3 / 36

    def _widen(self, margin: Numbers) -> Array:
        return margin * jnp.sqrt(jnp.maximum(self.surprise, 1))

    def _doubted(self, value: Array, slope: Array, curvature: Array) -> "LocalModel":
        """The model with these added to the variances of v, of each g_i and of each h_i."""
        n = self.slopes.shape[1]
        columns = [value[:, None], *(jnp.tile(x[:, None], (1, n)) for x in (slope, curvature))]
        # Without the relative term, rounding could make a variance negative in float32.
        widened = self.covariance * (1 + 1e-4) + jnp.concatenate(columns, axis=1)[:, :, None]
        diagonal = np.eye(1 + 2 * n, dtype=bool)[None]
        return self._replace(covariance=jnp.where(diagonal, widened, self.covariance))


def blank_model(measured: Array, inputs: int) -> LocalModel:
    """A model that holds the first measurement, and needs ``with_prior`` before it can learn."""
    k, size = len(measured), 1 + 2 * inputs
    mean = jnp.concatenate([measured[:, None], jnp.zeros((k, size - 1))], axis=1)
    zeros = jnp.zeros(k)
    return LocalModel(mean, jnp.zeros((k, size, size)), zeros, zeros, zeros, jnp.ones(k))


def _deviation(variance: Array) -> Array:
    return safe_sqrt(jnp.maximum(variance, 0))


def _parts(array: Array, axis: int) -> list[Array]:
    """The slices for v, g and h."""
    return jnp.split(array, [1, 1 + array.shape[axis] // 2], axis)


def _diagonal(matrices: Array) -> Array:
    k, size, _ = matrices.shape
    return jax.lax.slice_in_dim(matrices.reshape(k, size * size), 0, None, size + 1, axis=1)


def _shifted(array: Array, step: Array, axis: int) -> Array:
    """Coefficients along an axis, expanded about ``step``."""
    value, slopes, curvatures = _parts(array, axis)
    step = step.reshape([-1 if i == axis else 1 for i in range(array.ndim)])
    change = curvatures * step
    value = value + jnp.sum((slopes + change / 2) * step, axis=axis, keepdims=True)
    return jnp.concatenate([value, slopes + change, curvatures], axis=axis)
