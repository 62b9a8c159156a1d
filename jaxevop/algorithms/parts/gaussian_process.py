"""An independent Gaussian process for each output, updated by one reading at a time.

Outputs are standardised by the prior's mean and amplitude. With K the covariance of the stored
readings, noise included, the state holds R, the inverse of its Cholesky factor, so RᵀR = K⁻¹. A
reading adds a row to R, and changes the posterior at the tracked points by a matrix of rank one.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.grid import Grid
from jaxevop.algorithms.parts.kernels import KERNELS
from jaxevop.algorithms.parts.protocols import Model, Prediction, Readings
from jaxevop.core import checks
from jaxevop.core.numerics import safe_divide, safe_sqrt
from jaxevop.core.pytree import Numbers, choose, static

MAX_CAPACITY = 4096
"""R then has 17 million numbers for each output."""

SQUARED_LENGTH = 0.02
"""The default length scale's square, for each input, since squared distances in the box grow with
their number. It gives LoSBO's 0.14 for one input, and SafeLineBO's 0.2 for two."""

AMPLITUDE_IN_NOISE = 50.0
AMPLITUDE_IN_SLACK = 2.0
"""By default an amplitude is so many σ, and a constraint's at least so many times its slack at the
start. These are the only sizes known before the second experiment."""

LEAST_VARIANCE = 8
"""Of a reading, in rounding errors of the prior's variance times the capacity. That is about how
well K's eigenvalues are known, and they must stay positive."""

FREED = 4
"""A full store is thinned by 1/this, and factorised anew. Taking single readings out of R would
cost less, but in float32 its rounding errors would pile up."""

_ROWS = 8  # of R, which stay in the cache between their two uses


class GaussianProcessState(NamedTuple):
    """What a ``GaussianProcess`` knows of k outputs, from T readings, at P tracked points.

    Attributes:
        prior_mean: Shape ``(k,)``, in the outputs' units.
        amplitude: Likewise.
        inverse_lengths: Shape ``(k, n)``, or ``(1, n)`` if the outputs share them.
        noise: The standardised variance of a usual reading, shape ``(k,)``.
        stored: How many of the T slots are in use.
        points: Shape ``(T, n)``.
        values: The standardised readings, shape ``(k, T)``.
        precisions: The inverse of each one's variance; 0 where an output has no reading.
        root: R, shape ``(k, T, T)``. Its row and its column are 0 there.
        tracked: The tracked points, shape ``(P, n)``, unless they are the grid's.
        mean: The standardised posterior mean at those, shape ``(P, k)``.
        variance: Its variance.
    """

    prior_mean: Array
    amplitude: Array
    inverse_lengths: Array
    noise: Array
    stored: Array
    points: Array
    values: Array
    precisions: Array
    root: Array
    tracked: Array | None
    mean: Array
    variance: Array


class GaussianProcess(Model):
    """An independent Gaussian process for each output, with fixed hyperparameters.

    The posterior is exact for ``capacity`` experiments. Past that, a quarter of them go: repeats of
    a point are pooled, and then those nearest to another are forgotten, which can only widen the
    deviations. Derivatives don't pass through it.

    Settings for the outputs are one number, or 1 + m: the cost's, then each constraint's.

    Attributes:
        kernel: ``"rbf"`` (the squared exponential), ``"matern32"`` or ``"matern52"``.
        length_scale: As a fraction of each input's range: one number, one for each input, or a row
            for each output. By default it is 0.2 for two inputs, and grows with their root.
        amplitude: The prior's standard deviation, in the outputs' units. By default it is 50 σ, and
            for a constraint at least twice the first reading's size. A cost without noise takes
            that size.
        prior_mean: By default the first reading for the cost, and the limit, 0, for a constraint.
            One number is the cost's alone.
        noise: The σ that it assumes; by default that of each reading. Rounding sets a floor, which
            grows with the root of the capacity: 0.012 amplitudes in float32, and 5e-7 in float64.
        capacity: The most experiments that it stores. Memory and time grow with its square.
        grid: Points at which it keeps the posterior up to date, for ``tracked``.
        tracks: How many points ``tracking`` will be given. With a grid, give its size if its
            points will move, as with a context.

    >>> one = jnp.ones((1, 1))
    >>> reading = Readings(points=one, values=one, noise=one, usable=one > 0)
    >>> model = GaussianProcess(amplitude=1.0, prior_mean=0.0, capacity=2).init(reading)
    >>> round(float(model.predict(one).mean[0, 0]), 3)
    0.5
    """

    _: KW_ONLY
    kernel: str = static(default="rbf")
    length_scale: Numbers | None = None
    amplitude: Numbers | None = None
    prior_mean: Numbers | None = None
    noise: Numbers | None = None
    capacity: int = static(default=160)
    grid: Grid | None = None
    tracks: int = static(default=0)

    def __post_init__(self) -> None:
        checks.choice("kernel", self.kernel, KERNELS)
        self._store(capacity=checks.integer("capacity", self.capacity, 2, MAX_CAPACITY))
        if self.length_scale is not None:
            lengths = checks.array("length_scale", self.length_scale)
            checks.require("length_scale", lengths, lambda x: x > 0, "above 0")
            self._store(length_scale=lengths)
        if self.amplitude is not None:
            sizes = checks.vector("amplitude", self.amplitude)
            self._store(amplitude=checks.require("amplitude", sizes, lambda x: x > 0, "above 0"))
        if self.prior_mean is not None:
            self._store(prior_mean=checks.vector("prior_mean", self.prior_mean))
        if self.noise is not None:
            sizes = checks.vector("the model's noise", self.noise)
            checks.require("the model's noise", sizes, lambda x: x >= 0, "0 or more")
            self._store(noise=sizes)

    def init(self, first: Readings) -> Self:
        """Fix the prior, and take in the first reading."""
        (_, n), (_, k) = first.points.shape, first.values.shape
        size = (self.capacity // _ROWS + 1) * _ROWS  # a slot is free between readings
        mean, amplitude, noise = self._prior(first)
        tracked = None
        if self.grid is None:
            tracked = jnp.tile(first.points, (self.tracks, 1))
        elif self.tracks:
            tracked = self.grid.points
        count = self.tracks if self.grid is None else math.prod(self.grid.shape)
        state = GaussianProcessState(
            prior_mean=mean,
            amplitude=amplitude,
            inverse_lengths=self._inverse_lengths(k, n),
            noise=noise,
            stored=jnp.int32(0),
            points=jnp.zeros((size, n)),
            values=jnp.zeros((k, size)),
            precisions=jnp.zeros((k, size)),
            root=jnp.zeros((k, size, size)),
            tracked=tracked,
            mean=jnp.zeros((count, k)),
            variance=jnp.ones((count, k)),
        )
        return self.with_state(jax.lax.stop_gradient(state)).observe(first)

    def observe(self, readings: Readings) -> Self:
        """Take in each usable reading of each output."""
        state = self.state
        # Where an output's first reading was missing, the prior waits for one.
        unread = ~jnp.any(state.precisions > 0, axis=1)
        prior = state.prior_mean, state.amplitude, state.noise
        mean, amplitude, noise = choose(unread, jax.lax.stop_gradient(self._prior(readings)), prior)
        state = state._replace(prior_mean=mean, amplitude=amplitude, noise=noise)
        values = (readings.values - state.prior_mean[None]) / state.amplitude[None]
        usable = readings.usable & jnp.isfinite(values)
        usable &= jnp.all(jnp.isfinite(readings.points), axis=1, keepdims=True)
        variances = self._floored((self._noise(readings) / state.amplitude[None]) ** 2)
        rows = readings.points, jnp.where(usable, values, 0), jnp.where(usable, 1 / variances, 0)

        def is_over(state: GaussianProcessState) -> Array:
            return state.stored > self.capacity

        def take(state: Any, row: tuple[Array, ...]) -> tuple[GaussianProcessState, None]:
            # Under vmap a cond would thin in every cycle, and then drop the result.
            return jax.lax.while_loop(is_over, self._thinned, self._with_reading(state, *row)), None

        state, _ = jax.lax.scan(take, state, jax.lax.stop_gradient(rows), unroll=len(values) == 1)
        return self.with_state(state)

    def predict(self, points: Array) -> Prediction:
        """The posterior, in about ``capacity²`` operations for each point and output."""
        return self._prediction(points, *self._posterior(points))

    @property
    def tracked(self) -> Prediction:
        """The posterior at the tracked points, which costs next to nothing."""
        if len(self.state.mean) == 0:
            raise ValueError("the GaussianProcess tracks no points; give it a grid, or tracks")
        points = self.state.tracked
        if points is None and self.grid is not None:
            points = self.grid.points
        return self._prediction(points, self.state.mean, self.state.variance)

    def tracking(self, points: Array) -> Self:
        """The model that tracks other points from now on.

        Args:
            points: Scaled, shape ``(tracks, n)``.
        """
        mean, variance = self._posterior(points)
        return self.with_state(self.state._replace(tracked=points, mean=mean, variance=variance))

    def constraints_after(self, point: Array, deviations: Numbers) -> tuple[Array, Array]:
        """The constraints' means and deviations at the tracked points, after an imagined reading.

        Args:
            point: Where that is made, shape ``(n,)``.
            deviations: How many of the posterior's standard deviations it lies above the mean.

        Returns:
            Two arrays of shape ``(P, m)``.
        """
        state, inverse = self.state, self.state.inverse_lengths
        inverse = inverse if len(inverse) == 1 else inverse[1:]
        correlations = KERNELS[self.kernel].between(inverse, state.points, point[None])[:, :, 0]
        variance, solved = _solve(state, correlations, slice(1, None))
        weights, variance = jnp.pad(-solved, ((0, 0), (1, 0)), constant_values=1), variance[None]
        shared = self._sums(state, inverse, jnp.vstack([point, state.points]), weights)
        gain = shared * (1 / (variance + state.noise[None, 1:]))
        mean = state.mean[:, 1:] + gain * (deviations * safe_sqrt(variance))
        deviation = safe_sqrt(jnp.maximum(state.variance[:, 1:] - gain * shared, 0))
        amplitude = state.amplitude[None, 1:]
        return state.prior_mean[None, 1:] + amplitude * mean, amplitude * deviation

    def _prior(self, readings: Readings) -> tuple[Array, Array, Array]:
        """Its mean and amplitude, and a standardised variance, from each output's first reading."""
        first = readings.usable & (jnp.cumsum(readings.usable, axis=0) == 1)
        value = jnp.sum(jnp.where(first, readings.values, 0), axis=0)
        noise, is_cost = self._noise(readings), np.arange(len(value)) == 0
        noise = jnp.where(jnp.any(first, axis=0), jnp.sum(jnp.where(first, noise, 0), 0), noise[0])
        amplitude = jnp.where(is_cost, 0, AMPLITUDE_IN_SLACK * jnp.abs(value))
        amplitude = jnp.maximum(amplitude, AMPLITUDE_IN_NOISE * noise)
        amplitude = jnp.where(amplitude > 0, amplitude, jnp.where(value != 0, jnp.abs(value), 1))
        amplitude = _for_outputs("amplitude", self.amplitude, amplitude)
        mean = _for_outputs("prior_mean", self.prior_mean, value)
        if self.prior_mean is None or len(self.prior_mean) == 1:
            mean = jnp.where(is_cost, mean, 0)  # below 0, it would call unseen points safe
        return mean, amplitude, self._floored((noise / amplitude) ** 2)

    def _with_reading(
        self, state: GaussianProcessState, point: Array, value: Array, precision: Array
    ) -> GaussianProcessState:
        """The state after one experiment. An output with a precision of 0 wasn't read."""
        usable = precision > 0
        here = (np.arange(len(state.points)) == state.stored) & jnp.any(usable)
        points = jnp.where(here[:, None], point[None], state.points)
        values = jnp.where(here[None], value[:, None], state.values)
        own = points[state.stored][None]  # finite, even where nothing was read
        correlations = KERNELS[self.kernel].between(state.inverse_lengths, points, own)
        variance, solved = _solve(state, correlations[:, :, 0])

        # These weights on the readings give the new one's residual, in its standard deviations.
        spread = jnp.sqrt(variance + self._floored(safe_divide(1.0, precision)))
        weights = jnp.where(usable[:, None], jnp.where(here[None], 1, -solved) / spread[:, None], 0)
        shared = self._sums(state, state.inverse_lengths, points, weights)
        return state._replace(
            stored=state.stored + jnp.any(usable),
            points=points,
            values=values,
            precisions=jnp.where(here[None], precision[:, None], state.precisions),
            root=jnp.where(here[None, :, None], weights[:, None], state.root),
            mean=state.mean + shared * jnp.sum(weights * values, axis=1)[None],
            variance=state.variance - shared**2,
        )

    def _thinned(self, state: GaussianProcessState) -> GaussianProcessState:
        """The state that some of the readings alone would have given."""
        inverse = jnp.max(state.inverse_lengths, axis=0)[None, None]
        squares = jnp.sum(((state.points[:, None] - state.points[None]) * inverse) ** 2, axis=2)
        numbers = np.arange(len(squares))
        squares = jnp.where(numbers[:, None] == numbers[None], jnp.inf, squares)

        def drop(kept: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            totals, precisions = kept
            worth = jnp.max(precisions * state.noise[:, None], axis=0)  # in usual readings
            gaps = jnp.min(jnp.where(worth[None] > 0, squares, jnp.inf), axis=1)
            least = jnp.argmin(jnp.where(worth > 0, gaps * worth, jnp.inf))
            twins = (worth > 0) & (squares[least] == 0)
            heir, gone = twins & (numbers == jnp.argmax(twins)), numbers == least
            totals, precisions = (
                jnp.where(gone[None], 0, x + jnp.where(heir[None], x[:, least, None], 0))
                for x in kept
            )
            return (totals, precisions), None

        kept = state.values * state.precisions, state.precisions
        (totals, precisions), _ = jax.lax.scan(drop, kept, length=-(-self.capacity // FREED))
        blank = state._replace(
            stored=jnp.zeros_like(state.stored),
            values=jnp.zeros_like(state.values),
            precisions=jnp.zeros_like(state.precisions),
            root=jnp.zeros_like(state.root),
            mean=jnp.zeros_like(state.mean),
            variance=jnp.ones_like(state.variance),
        )
        rows = state.points, safe_divide(totals, precisions).T, precisions.T
        return jax.lax.scan(lambda x, row: (self._with_reading(x, *row), None), blank, rows)[0]

    def _posterior(self, points: Array) -> tuple[Array, Array]:
        """The standardised means and variances, shape ``(p, k)``."""
        state = self.state
        correlations = KERNELS[self.kernel].between(state.inverse_lengths, state.points, points)
        correlations = jnp.broadcast_to(correlations, (*state.values.shape, len(points)))

        def add(sums: tuple[Array, Array], rows: Array) -> tuple[Array, Array]:
            images = jnp.matmul(rows, correlations, precision="highest")
            mean = jnp.sum(images * _times(rows, state.values)[:, :, None], axis=1)
            return sums[0] + mean, sums[1] - jnp.sum(images**2, axis=1)

        shape = len(state.values), len(points)
        mean, variance = _over_rows(state, add, (jnp.zeros(shape), jnp.ones(shape)))
        return mean.T, variance.T

    def _prediction(self, points: Array, mean: Array, variance: Array) -> Prediction:
        amplitude = self.state.amplitude[None]
        deviation = amplitude * safe_sqrt(jnp.maximum(variance, 0))
        return Prediction(points, self.state.prior_mean[None] + amplitude * mean, deviation)

    def _sums(
        self, state: GaussianProcessState, inverse: Array, centres: Array, weights: Array
    ) -> Array:
        """Weighted sums of the centres' correlations with each tracked point."""
        if state.tracked is None:
            assert self.grid is not None
            return KERNELS[self.kernel].grid_sums(inverse, centres, weights, self.grid)
        return KERNELS[self.kernel].sums(inverse, centres, weights, state.tracked)

    def _noise(self, readings: Readings) -> Array:
        return _for_outputs("the model's noise", self.noise, readings.noise)

    def _floored(self, variance: Array) -> Array:
        return jnp.maximum(variance, LEAST_VARIANCE * self.capacity * jnp.finfo(variance.dtype).eps)

    def _inverse_lengths(self, k: int, n: int) -> Array:
        given = math.sqrt(SQUARED_LENGTH * n) if self.length_scale is None else self.length_scale
        lengths = jnp.atleast_2d(jnp.asarray(given, float))
        if lengths.ndim > 2 or lengths.shape[0] not in (1, k) or lengths.shape[1] not in (1, n):
            raise ValueError(
                f"length_scale has shape {np.shape(given)}; give one number, one for "
                f"each of {n} inputs, or a row for each of {k} outputs, the cost's first"
            )
        return jnp.broadcast_to(1 / lengths, (len(lengths), n))


def _for_outputs(name: str, given: Numbers | None, default: Array) -> Array:
    """A setting in the shape of its default, whose last axis is the outputs'."""
    if given is None:
        return default
    if len(given) not in (1, k := default.shape[-1]):
        raise ValueError(
            f"{name} has {len(given)} values; give one, or {k}: one for the cost and one for each "
            "constraint"
        )
    return jnp.broadcast_to(jnp.asarray(given, float), default.shape)


def _solve(
    state: GaussianProcessState, correlations: Array, outputs: slice = slice(None)
) -> tuple[Array, Array]:
    """Some outputs' posterior variance at a point, and K⁻¹ times its correlations."""

    def add(sums: tuple[Array, Array], rows: Array) -> tuple[Array, Array]:
        image = _times(rows[outputs], correlations)
        solved = jnp.sum(rows[outputs] * image[:, :, None], axis=1)
        return sums[0] - jnp.sum(image**2, axis=1), sums[1] + solved

    k, size = state.values[outputs].shape
    variance, solved = _over_rows(state, add, (jnp.ones(k), jnp.zeros((k, size))))
    return jnp.maximum(variance, 0), solved


def _over_rows(state: GaussianProcessState, add: Callable[[Any, Array], Any], sums: Any) -> Any:
    """One pass over those rows of R that are in use: ``add(sums, rows)`` for a few at a time."""

    def step(sums: Any, first: Array) -> tuple[Any, None]:
        def added() -> Any:
            return add(sums, jax.lax.dynamic_slice_in_dim(state.root, first, _ROWS, axis=1))

        return jax.lax.cond(first < state.stored, added, lambda: sums), None

    return jax.lax.scan(step, sums, jnp.arange(0, state.root.shape[1], _ROWS))[0]


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=2)
