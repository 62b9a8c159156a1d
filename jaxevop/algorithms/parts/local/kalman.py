"""A Kalman filter for each output's value, drift, slopes and curvatures at a moving point.

Offsets from that point are in radii. Each output is modelled as ``v + Σ g_i x_i + ½ Σ h_i x_i²``,
and v changes by r in a cycle. What this leaves out, mixed and third derivatives, is treated as
noise whose size follows from the coefficients themselves, so nothing depends on the outputs' units.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.core.numerics import safe_divide, safe_max, safe_sqrt
from jaxevop.core.pytree import Numbers

_CACHED = 512  # so many numbers, for 16 campaigns, fill a 32 kB first-level cache


class KalmanFilter(NamedTuple):
    """All that past measurements say about the k outputs: the cost, then the constraints.

    Attributes:
        mean: Each output's ``(v, r, g, h)``, shape ``(k, 2 + 2n)``.
        covariance: Their covariance, shape ``(k, 2 + 2n, 2 + 2n)``.
        noise: The variance of a measurement, shape ``(k,)`` like the rest.
        mixed: The variance of a mixed second derivative.
        third: The variance of a third derivative.
        surprise: The recent mean of the squared standardised residuals; about 1 or less if the
            model is sound.
        roughness: The factor on ``mixed`` and ``third`` that the residuals bear out.
    """

    mean: Array
    covariance: Array
    noise: Array
    mixed: Array
    third: Array
    surprise: Array
    roughness: Array

    @property
    def value(self) -> Array:
        """v, shape ``(k,)``."""
        return self.mean[:, 0]

    @property
    def drift(self) -> Array:
        """r, shape ``(k,)``."""
        return self.mean[:, 1]

    @property
    def slopes(self) -> Array:
        """g, shape ``(k, n)``."""
        return _parts(self.mean, 1)[2]

    @property
    def curvatures(self) -> Array:
        """h, shape ``(k, n)``."""
        return _parts(self.mean, 1)[3]

    @property
    def slack(self) -> Array:
        """How far each constraint is below 0, or 0; 0 for the cost."""
        return jnp.where(np.arange(len(self.noise)) > 0, jnp.maximum(-self.value, 0), 0)

    @property
    def value_deviation(self) -> Array:
        """The standard deviation of v."""
        return deviation(self.covariance[:, 0, 0])

    @property
    def slope_variances(self) -> Array:
        """The variances of g."""
        return _parts(_diagonal(self.covariance), 1)[2]

    def bound_here(self, margin: Numbers) -> Array:
        """Each output's mean plus ``margin`` standard deviations, at the origin."""
        return self.value + self._widen(margin) * self.value_deviation

    def bounds_along(self, line: Array, places: Sequence[float], margin: Numbers) -> list[Array]:
        """The same at some multiples of an offset."""

        def terms(array: Array, axis: int) -> list[Array]:
            """The coefficients of 1, t and t² at the offset t · line."""
            value, _, slopes, curvatures = _parts(array, axis)
            x = line.reshape([-1 if i == axis else 1 for i in range(array.ndim)])
            return [
                value.squeeze(axis),
                jnp.sum(slopes * x, axis),
                jnp.sum(curvatures * (x * x / 2), axis),
            ]

        a, b, c = terms(self.mean, 1)
        (aa, ab, ac), (_, bb, bc), (_, _, cc) = (terms(x, 1) for x in terms(self.covariance, 1))

        def bound(t: float) -> Array:
            variance = aa + t * (2 * ab + t * (bb + 2 * ac + t * (2 * bc + t * cc)))
            variance = jnp.maximum(variance, 0) + self._left_out(t * line)
            return a + t * (b + t * c) + self._widen(margin) * safe_sqrt(variance)

        return [bound(t) for t in places]

    def axial_bounds(self, lengths: Array, margin: Numbers) -> Array:
        """The same at a signed length along each axis in turn, shape ``(k, n)``."""
        x, half = lengths[None], lengths[None] ** 2 / 2
        vv, _, gg, hh = _parts(_diagonal(self.covariance), 1)
        _, _, vg, vh = _parts(self.covariance[:, 0], 1)
        gh = _diagonal(_parts(_parts(self.covariance, 1)[2], 2)[3])
        variance = vv + x * (2 * vg + x * gg) + half * (2 * vh + 2 * x * gh + half * hh)
        variance += self.third[:, None] * x**6 / 36
        mean = self.value[:, None] + self.slopes * x + self.curvatures * half
        return mean + self._widen(margin)[:, None] * deviation(variance)

    def straight_doubt(self, lengths: Array, margin: Numbers) -> Array:
        """What ``axial_bounds`` would add to the mean if the curvatures were known."""
        x, (vv, _, gg, _) = lengths[None], _parts(_diagonal(self.covariance), 1)
        vg = _parts(self.covariance[:, 0], 1)[2]
        return self._widen(margin)[:, None] * deviation(vv + x * (2 * vg + x * gg))

    def observe(
        self, offsets: Array, measured: Array, made: Array
    ) -> tuple["KalmanFilter", Array, Array]:
        """Take in one cycle's measurements.

        Returns:
            The new model; the squared standardised residuals, shape ``(p, k)``; and the part of
            each residual's variance that is noise. Both are 0 in rows that were not made.
        """

        def update(
            model: KalmanFilter, row: tuple[Array, Array, Array]
        ) -> tuple[KalmanFilter, tuple[Array, Array]]:
            offset, values, counts = row
            mean, variance, shared = model._predict(offset)
            weight = jnp.where(counts, safe_divide(1.0, deviation(variance + model.noise)), 0)
            residual, gain = (values - mean) * weight, shared * weight[:, None]
            model = model._replace(
                mean=model.mean + gain * residual[:, None],
                covariance=model.covariance - gain[:, :, None] * gain[:, None],
            )
            return model, (residual**2, model.noise * weight**2)

        def updated(model: KalmanFilter, measured: Array) -> tuple[KalmanFilter, Any]:
            return jax.lax.scan(update, model, (offsets, measured, made), unroll=len(made) <= 4)

        def one_by_one(model: KalmanFilter, measured: Array) -> tuple[KalmanFilter, Any]:
            """The same numbers, while one output's covariance stays in a CPU's cache."""
            alone = jax.tree.map(lambda x: x[:, None], model), measured.T[:, :, None]
            model, residuals = jax.lax.map(lambda output: updated(*output), alone)
            return jax.tree.map(lambda x: x[:, 0], model), tuple(x[:, :, 0].T for x in residuals)

        model, (squares, shares) = (
            updated(self, measured)
            if self.covariance.size <= _CACHED
            else jax.lax.platform_dependent(self, measured, cpu=one_by_one, default=updated)
        )
        count, memory = jnp.maximum(jnp.sum(made, dtype=float), 1), constants.MEMORY
        surprise = memory * self.surprise + (1 - memory) * jnp.sum(squares, axis=0) / count
        # Ascend the likelihood: only the part of a residual that isn't noise speaks of it.
        score = jnp.sum(jnp.where(made[:, None], (1 - shares) * (squares - 1), 0), axis=0) / count
        factor = jnp.exp(jnp.minimum(score, constants.LARGEST_SCORE) / 2)
        roughness = jnp.clip(self.roughness * factor, constants.LEAST_ROUGHNESS, 1)
        return model._replace(surprise=surprise, roughness=roughness), squares, shares

    def predict(self, offsets: Array) -> tuple[Array, Array]:
        """The true outputs' means and standard deviations at some offsets, shape ``(p, k)``."""
        mean, variance, _ = jax.vmap(self._predict)(offsets)
        return mean, self._widen(1.0)[None] * deviation(variance)

    def design(self, offsets: Array) -> tuple[Array, Array]:
        """Each offset's factors on the coefficients, and what is left out there, ``(k, p)``."""
        return jax.vmap(_features)(offsets), jax.vmap(self._left_out, out_axes=1)(offsets)

    def moved(self, move: Array, drifting: Array) -> "KalmanFilter":
        """The same knowledge about a new origin a cycle later, less what that puts in doubt.

        Time passes only for the outputs that are ``drifting``.
        """
        square, time = jnp.sum(move**2), drifting.astype(move.dtype)
        covariance = _shifted(_shifted(self.covariance, move, time, 1), move, time, 2)
        model = self._replace(
            mean=_shifted(self.mean, move, time, 1),
            covariance=(covariance + covariance.swapaxes(1, 2)) / 2,
        )
        ageing = constants.DRIFT_CHANGE**2 * self.noise * jnp.maximum(self.surprise, 1) * time
        return model._doubted(
            self._left_out(move), ageing, self.mixed * square / 2, self.third * square
        )

    def scaled(self, ratio: Array) -> "KalmanFilter":
        """The model of each output times a number."""
        return self._replace(
            mean=self.mean * ratio[:, None],
            covariance=self.covariance * ratio[:, None, None] * ratio[:, None, None],
            noise=self.noise * ratio * ratio,
            mixed=self.mixed * ratio * ratio,
            third=self.third * ratio * ratio,
        )

    def stretched(self, ratio: Array) -> "KalmanFilter":
        """The model in radii that are so many times as long."""
        n = self.slopes.shape[1]
        factors = jnp.concatenate([jnp.ones(2), jnp.full(n, ratio), jnp.full(n, ratio**2)])[None]
        return self._replace(
            mean=self.mean * factors,
            covariance=self.covariance * factors[:, :, None] * factors[:, None],
            mixed=self.mixed * ratio**4,
            third=self.third * ratio**6,
        )

    def with_prior(self, noise: Array, change: Array, length: Numbers) -> "KalmanFilter":
        """A blank model made ready to learn, given each output's squared change over a length.

        The slopes may be larger than that shows, and a constraint may curve by its slack.
        """
        noise = jnp.maximum(noise, constants.RESOLUTION**2 * change)
        slope, curvature = constants.PRIOR_SLOPE**2 * change / length**2, change + self.slack**2
        drift = constants.PRIOR_DRIFT**2 * noise
        return self._replace(noise=noise)._doubted(noise, drift, slope, curvature)

    def with_errors(self, noise: Array, ratio: Numbers) -> "KalmanFilter":
        """The model with errors that suit its coefficients; ``ratio`` is radius / length scale."""
        # Noise in h must not count as roughness, which would shorten the probes that measure h.
        curvatures = jnp.maximum(self.curvatures**2 - _parts(_diagonal(self.covariance), 1)[3], 0)
        curvatures = self.roughness[:, None] * (curvatures + (ratio * self.slopes) ** 2)
        curvatures += (constants.HIDDEN_CURVATURE * ratio**2 * self.slack[:, None]) ** 2
        change = safe_max(self.slopes**2 + curvatures, 1)
        rounding = constants.ROUNDING_ERROR * jnp.finfo(change.dtype).eps * self.value
        return self._replace(
            noise=jnp.maximum(noise, constants.RESOLUTION**2 * change + rounding**2),
            mixed=jnp.mean(curvatures, axis=1),
            third=(constants.THIRD_DERIVATIVE * ratio) ** 2 * safe_max(curvatures, 1),
        )

    def with_curvatures(self, kept: Array, variance: Array) -> "KalmanFilter":
        """The model with the deviation of each h_i shrunk by a factor, then a variance added."""
        size = self.mean.shape[1]
        factors = jnp.where(np.arange(size)[None] > size // 2, kept[:, None], 1)
        covariance = self.covariance * factors[:, :, None] * factors[:, None]
        shrunk, none = self._replace(mean=self.mean * factors**2, covariance=covariance), 0 * kept
        return shrunk._doubted(none, none, none, variance)

    def _doubted(
        self, value: Array, drift: Array, slope: Array, curvature: Array
    ) -> "KalmanFilter":
        """The model with these added to the variances of v, of r, of each g_i and of each h_i."""
        n = self.slopes.shape[1]
        repeated = (jnp.tile(x[:, None], (1, n)) for x in (slope, curvature))
        added = jnp.concatenate([value[:, None], drift[:, None], *repeated], axis=1)
        widened = self.covariance * (1 + constants.WIDENING) + added[:, :, None]
        diagonal = np.eye(2 + 2 * n, dtype=bool)[None]
        return self._replace(covariance=jnp.where(diagonal, widened, self.covariance))

    def _predict(self, offset: Array) -> tuple[Array, Array, Array]:
        """The true outputs' mean and variance, and their covariance with the coefficients."""
        features = _features(offset)[None]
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


def blank_filter(measured: Array, inputs: int) -> KalmanFilter:
    """A model that holds the first measurement, and needs ``with_prior`` before it can learn."""
    k, size = len(measured), 2 + 2 * inputs
    mean = jnp.concatenate([measured[:, None], jnp.zeros((k, size - 1))], axis=1)
    zeros, ones = jnp.zeros(k), jnp.ones(k)
    return KalmanFilter(mean, jnp.zeros((k, size, size)), zeros, zeros, zeros, ones, ones)


def deviation(variance: Array) -> Array:
    """The root of a variance that rounding may have made negative."""
    return safe_sqrt(jnp.maximum(variance, 0))


def _features(offset: Array) -> Array:
    return jnp.concatenate([jnp.array([1.0, 0.0]), offset, offset**2 / 2])


def _parts(array: Array, axis: int) -> list[Array]:
    """The slices for v, r, g and h."""
    return jnp.split(array, [1, 2, 1 + array.shape[axis] // 2], axis)


def _diagonal(matrices: Array) -> Array:
    k, size, _ = matrices.shape
    return jax.lax.slice_in_dim(matrices.reshape(k, size * size), 0, None, size + 1, axis=1)


def _shifted(array: Array, move: Array, time: Array, axis: int) -> Array:
    """Coefficients along an axis, expanded about ``move`` and each output's ``time``."""
    value, drift, slopes, curvatures = _parts(array, axis)
    move = move.reshape([-1 if i == axis else 1 for i in range(array.ndim)])
    change = curvatures * move
    value = value + drift * time.reshape([-1] + [1] * (array.ndim - 1))
    value = value + jnp.sum((slopes + change / 2) * move, axis=axis, keepdims=True)
    return jnp.concatenate([value, drift, slopes + change, curvatures], axis=axis)
