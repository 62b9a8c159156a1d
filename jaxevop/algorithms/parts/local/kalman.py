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

Axes = slice | np.ndarray
"""An index of some inputs."""


class Cycle(NamedTuple):
    """The readings of p experiments, in a filter's units.

    Attributes:
        offsets: Where they were made, shape ``(p, n)``.
        values: The outputs, shape ``(p, k)`` like the rest. All are finite.
        noise: The variance of each.
        usable: Which are readings at all.
    """

    offsets: Array
    values: Array
    noise: Array
    usable: Array


class Doubts(NamedTuple):
    """What to add to the variances of each output's coefficients.

    Attributes:
        value: To that of v, shape ``(k,)``.
        drift: To that of r.
        slope: To those of g, shape ``(k, n)``, or ``(k, 1)`` for the same along each axis.
        curvature: To those of h, likewise.
    """

    value: Numbers = 0.0
    drift: Numbers = 0.0
    slope: Numbers = 0.0
    curvature: Numbers = 0.0


class KalmanFilter(NamedTuple):
    """All that past measurements say about the k outputs: the cost, then the constraints.

    Attributes:
        mean: Each output's ``(v, r, g, h)``, shape ``(k, 2 + 2n)``.
        triangle: The upper triangle of their ``covariance``, row by row, with a column for each
            output. It takes half the work of the whole.
        noise: The variance of a usual measurement, shape ``(k,)`` like the rest.
        resolution: The least variance that any is taken to have.
        mixed: The variance of a mixed second derivative.
        third: The variance of a third derivative.
        surprise: The recent mean of the squared standardised residuals; about 1 or less if the
            model is sound.
        roughness: The factor on ``mixed`` and ``third`` that the residuals bear out.
    """

    mean: Array
    triangle: Array
    noise: Array
    resolution: Array
    mixed: Array
    third: Array
    surprise: Array
    roughness: Array

    @property
    def covariance(self) -> Array:
        """That of each output's coefficients, shape ``(k, 2 + 2n, 2 + 2n)``."""
        numbers = np.arange(self.mean.shape[1])
        return self._covariances(numbers[:, None], numbers[None])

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
        return deviation(self.triangle[0])

    @property
    def slope_variances(self) -> Array:
        """The variances of g."""
        return _parts(self._variances, 1)[2]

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
        x, (vv, _, gg, hh) = lengths[None], _parts(self._variances, 1)
        _, _, vg, vh = _parts(self.triangle[: self.mean.shape[1]].T, 1)
        slopes = 2 + np.arange(len(lengths))
        gh = self._covariances(slopes, slopes + len(lengths))
        highest = hh / 4 + x * x * (self.third / 36)[:, None]
        variance = vv + x * (2 * vg + x * (gg + vh + x * (gh + x * highest)))
        mean = self.value[:, None] + x * (self.slopes + x * (self.curvatures / 2))
        return mean + self._widen(margin)[:, None] * deviation(variance)

    def straight_doubt(self, lengths: Array, margin: Numbers) -> Array:
        """What ``axial_bounds`` would add to the mean if the curvatures were known."""
        x, (vv, _, gg, _) = lengths[None], _parts(self._variances, 1)
        vg = _parts(self.triangle[: self.mean.shape[1]].T, 1)[2]
        return self._widen(margin)[:, None] * deviation(vv + x * (2 * vg + x * gg))

    def observe(
        self, cycle: Cycle, limits: tuple[Numbers, Numbers]
    ) -> tuple["KalmanFilter", Array, Array, Array]:
        """Take in those of a cycle's readings whose scores lie between two limits.

        Returns:
            The new model; each score, which is a residual in standard deviations, surprise
            included, shape ``(p, k)``; the squares of the standardised residuals; and the part of
            each one's variance that is noise. The last two are 0 for readings that were left out.
        """

        def update(model: KalmanFilter, row: Any) -> tuple[KalmanFilter, tuple[Array, Array]]:
            offset, values, noise, usable, least, most = row
            mean, variance, shared = model._predict(offset)
            weight = jnp.where(usable, safe_divide(1.0, deviation(variance + noise)), 0)
            score = (values - mean) * weight
            weight = jnp.where((score < least) | (score > most), 0, weight)
            residual, gain = (values - mean) * weight, shared * weight[:, None]
            model = model._replace(
                mean=model.mean + gain * residual[:, None],
                triangle=model.triangle - jnp.multiply(*_by_pairs(gain)),
            )
            return model, (score, noise * weight**2)

        def updated(model: KalmanFilter, rows: Any) -> tuple[KalmanFilter, Any]:
            few = len(cycle.offsets) <= 4
            return jax.lax.scan(update, model, (cycle.offsets, *rows), unroll=few)

        def one_by_one(model: KalmanFilter, rows: Any) -> tuple[KalmanFilter, Any]:
            """The same numbers, while one output's covariance stays in a CPU's cache."""

            def one(output: tuple[KalmanFilter, Any]) -> tuple[KalmanFilter, Any]:
                model, residuals = updated(_transposed(output[0]), output[1])
                return _transposed(model), residuals

            alone = jax.tree.map(lambda x: x[:, None], _transposed(model))
            model, residuals = jax.lax.map(one, (alone, [x.T[:, :, None] for x in rows]))
            model = _transposed(jax.tree.map(lambda x: x[:, 0], model))
            return model, tuple(x[:, :, 0].T for x in residuals)

        spread = jax.lax.stop_gradient(self._widen(1.0))[None]
        least, most = (jnp.broadcast_to(x * spread, cycle.values.shape) for x in limits)
        given = self, (cycle.values, cycle.noise, cycle.usable, least, most)
        model, (scores, shares) = (
            updated(*given)
            if self.triangle.size <= _CACHED
            else jax.lax.platform_dependent(*given, cpu=one_by_one, default=updated)
        )
        taken = cycle.usable & (scores >= least) & (scores <= most)
        squares, count = jnp.where(taken, scores, 0) ** 2, jnp.sum(taken, axis=0, dtype=float)
        each, memory = 1 / jnp.maximum(count, 1), jnp.where(count > 0, constants.MEMORY, 1)
        surprise = memory * self.surprise + (1 - memory) * jnp.sum(squares, axis=0) * each
        # Ascend the likelihood: only the part of a residual that isn't noise speaks of it.
        score = jnp.sum(jnp.where(taken, (1 - shares) * (squares - 1), 0), axis=0) * each
        factor = jnp.exp(jnp.minimum(score, constants.LARGEST_SCORE) / 2)
        roughness = jnp.clip(self.roughness * factor, constants.LEAST_ROUGHNESS, 1)
        scores *= 1 / spread
        return model._replace(surprise=surprise, roughness=roughness), scores, squares, shares

    def means(self, offsets: Array) -> Array:
        """The outputs' means at some offsets, shape ``(p, k)``."""
        return jnp.sum(self.mean[None] * jax.vmap(_features)(offsets)[:, None], axis=2)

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
        triangle = self._shifted_triangle(move, time)
        model = self._replace(mean=_shifted(self.mean, move, time), triangle=triangle)
        ageing = constants.DRIFT_CHANGE**2 * self.noise * jnp.maximum(self.surprise, 1) * time
        slopes, curvatures = (x[:, None] * square for x in (self.mixed / 2, self.third))
        return model.doubted(Doubts(self._left_out(move), ageing, slopes, curvatures))

    def at_value(self, value: Array) -> "KalmanFilter":
        """The model with another v."""
        return self._replace(mean=jnp.concatenate([value[:, None], self.mean[:, 1:]], axis=1))

    def without_value(self) -> "KalmanFilter":
        """The model of each output less its v."""
        of_value = np.triu_indices(self.mean.shape[1])[0] == 0
        triangle = jnp.where(of_value[:, None], 0, self.triangle)
        return self.at_value(jnp.zeros_like(self.noise))._replace(triangle=triangle)

    def anchored(self, offset: Array, value: Array, variance: Array) -> "KalmanFilter":
        """The model whose v rests only on the outputs' values at an offset, known to a variance."""
        rest = self.without_value()
        change, doubt, shared = rest._predict(offset)
        first = jnp.concatenate([(variance + doubt)[None], -shared.T[1:]])
        triangle = jnp.concatenate([first, self.triangle[len(first) :]])
        return self.at_value(value - change)._replace(triangle=triangle)

    def straightened(self, axes: Array) -> "KalmanFilter":
        """The model without its curvatures along some axes, which are in that much more doubt."""
        dropped = jnp.where(axes[None], self.curvatures, 0)
        mean = self.mean - jnp.pad(dropped, ((0, 0), (2 + len(axes), 0)))
        return self._replace(mean=mean).doubted(Doubts(curvature=dropped**2))

    def where(self, outputs: Array, other: "KalmanFilter") -> "KalmanFilter":
        """This model of some outputs, and another of the rest."""

        def chosen(own: Array, others: Array) -> Array:
            return jnp.where(outputs.reshape(-1, *[1] * (own.ndim - 1)), own, others)

        return _transposed(jax.tree.map(chosen, _transposed(self), _transposed(other)))

    def scaled(self, ratio: Array) -> "KalmanFilter":
        """The model of each output times a number."""
        return self._replace(
            mean=self.mean * ratio[:, None],
            triangle=self.triangle * ratio[None] * ratio[None],
            noise=self.noise * ratio * ratio,
            resolution=self.resolution * ratio * ratio,
            mixed=self.mixed * ratio * ratio,
            third=self.third * ratio * ratio,
        )

    def stretched(self, ratio: Array) -> "KalmanFilter":
        """The model in radii that are so many times as long."""
        n = self.slopes.shape[1]
        factors = jnp.concatenate([jnp.ones(2), jnp.full(n, ratio), jnp.full(n, ratio**2)])[None]
        return self._replace(
            mean=self.mean * factors,
            triangle=self.triangle * jnp.multiply(*_by_pairs(factors)),
            mixed=self.mixed * ratio**4,
            third=self.third * ratio**6,
        )

    def with_prior(
        self, noise: Array, change: Array, length: Numbers, measured: Array | bool = True
    ) -> "KalmanFilter":
        """A blank model made ready to learn, given each output's squared change over a length.

        The slopes may be larger than that shows, and a constraint may curve by its slack. A value
        that wasn't ``measured`` may be off by more than that change.
        """
        resolution = constants.RESOLUTION**2 * change
        noise = jnp.maximum(noise, resolution)
        slope, curvature = constants.PRIOR_SLOPE**2 * change / length**2, change + self.slack**2
        value = jnp.where(measured, noise, constants.PRIOR_SLOPE**2 * change)
        doubts = Doubts(value, constants.PRIOR_DRIFT**2 * noise, slope[:, None], curvature[:, None])
        return self._replace(noise=noise, resolution=resolution).doubted(doubts)

    def likely_curvatures(self, ratio: Numbers) -> Array:
        """The likely square of each h_i, shape ``(k, n)``; ``ratio`` is radius / length scale."""
        # Noise in h must not count as roughness, which would shorten the probes that measure h.
        curvatures = jnp.maximum(self.curvatures**2 - _parts(self._variances, 1)[3], 0)
        curvatures = self.roughness[:, None] * (curvatures + (ratio * self.slopes) ** 2)
        return curvatures + (constants.HIDDEN_CURVATURE * ratio**2 * self.slack[:, None]) ** 2

    def with_errors(self, noise: Array, ratio: Numbers, free: Axes) -> "KalmanFilter":
        """The model with errors that suit its coefficients along the axes that are probed."""
        curvatures = self.likely_curvatures(ratio)[:, free]
        change = safe_max(self.slopes[:, free] ** 2 + curvatures, 1)
        rounding = constants.ROUNDING_ERROR * jnp.finfo(change.dtype).eps * self.value
        resolution = constants.RESOLUTION**2 * change + rounding**2
        return self._replace(
            noise=jnp.maximum(noise, resolution),
            resolution=resolution,
            mixed=jnp.mean(curvatures, axis=1),
            third=(constants.THIRD_DERIVATIVE * ratio) ** 2 * safe_max(curvatures, 1),
        )

    def with_curvatures(self, kept: Array) -> "KalmanFilter":
        """The model with the deviation of each h_i shrunk by a factor."""
        size = self.mean.shape[1]
        factors = jnp.where(np.arange(size)[None] > size // 2, kept[:, None], 1)
        rows, columns = _by_pairs(factors)
        return self._replace(mean=self.mean * factors**2, triangle=self.triangle * rows * columns)

    def doubted(self, doubts: Doubts) -> "KalmanFilter":
        """The model with larger variances."""
        alone = (jnp.broadcast_to(x, self.noise.shape)[:, None] for x in doubts[:2])
        added = jnp.hstack([*alone, *(jnp.broadcast_to(x, self.slopes.shape) for x in doubts[2:])])
        rows, columns = np.triu_indices(self.mean.shape[1])
        variances = (self._variances * (1 + constants.WIDENING) + added).T
        diagonal = self.triangle.at[np.flatnonzero(rows == columns)]
        return self._replace(
            triangle=diagonal.set(variances, unique_indices=True, mode="promise_in_bounds")
        )

    def _shifted_triangle(self, move: Array, time: Array) -> Array:
        """That of the ``_shifted`` coefficients.

        v becomes a sum of them all. Each g_i gains a multiple of its h_i, and the others stay.
        """
        n, size = len(move), self.mean.shape[1]
        with_value = self._predict(move)[2] + time[:, None] * self._covariances(1, np.arange(size))
        rows, columns = (numbers[size:] for numbers in np.triu_indices(size))
        partners = np.r_[0, 1, 2 + n : size, 2 + n : size]
        factors = jnp.pad(move, (2, n))[:, None]

        def rows_with(others: np.ndarray) -> Array:
            own, gained = (self._covariances(x, others).T for x in (rows, partners[rows]))
            return own + _rows(factors, rows) * gained

        rest = rows_with(columns) + _rows(factors, columns) * rows_with(partners[columns])
        return jnp.concatenate([_shifted(with_value, move, time).T, rest])

    @property
    def _variances(self) -> Array:
        numbers = np.arange(self.mean.shape[1])
        return self._covariances(numbers, numbers)

    def _covariances(self, one: np.ndarray | int, other: np.ndarray) -> Array:
        """Those of some pairs of coefficients, given by their numbers."""
        row, column = np.minimum(one, other), np.maximum(one, other)
        places = row * self.mean.shape[1] - row * (row + 1) // 2 + column
        return jnp.moveaxis(_rows(self.triangle, places), -1, 0)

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
        return self.mixed * pairs + self.third / 36 * square**3

    def _widen(self, margin: Numbers) -> Array:
        return margin * jnp.sqrt(jnp.maximum(self.surprise, 1))


def blank_filter(measured: Array, inputs: int) -> KalmanFilter:
    """A model that holds the first measurement, and needs ``with_prior`` before it can learn."""
    k, size = len(measured), 2 + 2 * inputs
    mean = jnp.concatenate([measured[:, None], jnp.zeros((k, size - 1))], axis=1)
    zeros, ones = jnp.zeros(k), jnp.ones(k)
    triangle = jnp.zeros((size * (size + 1) // 2, k))
    return KalmanFilter(mean, triangle, zeros, zeros, zeros, zeros, ones, ones)


def deviation(variance: Array) -> Array:
    """The root of a variance that rounding may have made negative."""
    return safe_sqrt(jnp.maximum(variance, 0))


def _features(offset: Array) -> Array:
    return jnp.concatenate([jnp.array([1.0, 0.0]), offset, offset**2 / 2])


def _parts(array: Array, axis: int) -> list[Array]:
    """The slices for v, r, g and h."""
    return jnp.split(array, [1, 2, 1 + array.shape[axis] // 2], axis)


def upper_triangle(matrices: Array) -> Array:
    """That of each output's matrix, row by row."""
    k, size, _ = matrices.shape
    rows, columns = np.triu_indices(size)
    return _rows(matrices.reshape(k, size * size).T, rows * size + columns)


def _transposed(model: KalmanFilter) -> KalmanFilter:
    return model._replace(triangle=model.triangle.T)


def _by_pairs(array: Array) -> list[Array]:
    """For each place in the triangle, the entry of its row and that of its column."""
    return [_rows(array.T, numbers) for numbers in np.triu_indices(array.shape[1])]


def _rows(matrix: Array, numbers: np.ndarray) -> Array:
    axes = jax.lax.GatherDimensionNumbers((numbers.ndim,), (0,), (0,))
    starts = numbers.astype(np.int32)[..., None]
    return jax.lax.gather(matrix, starts, axes, (1, matrix.shape[1]), mode="promise_in_bounds")


def _shifted(coefficients: Array, move: Array, time: Array) -> Array:
    """Each output's, expanded about ``move`` and its ``time``."""
    value, drift, slopes, curvatures = _parts(coefficients, 1)
    change = curvatures * move[None]
    value = value + drift * time[:, None]
    value = value + jnp.sum((slopes + change / 2) * move[None], axis=1, keepdims=True)
    return jnp.concatenate([value, drift, slopes + change, curvatures], axis=1)
