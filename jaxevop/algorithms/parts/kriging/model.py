"""A Gaussian process for each output that learns its amplitudes, about a rough model or none.

An output is ``trust · model + plane + curvature + rough rest + drift``, and is read with noise.
The plane's prior is flat. The last three terms are those of ``covariances``.
Each reading changes the amplitudes, so the posterior is computed anew.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Domain
from jaxevop.algorithms.parts.kriging import amplitudes, constants
from jaxevop.algorithms.parts.kriging.covariances import covariances, drift, random_walk, variances
from jaxevop.algorithms.parts.kriging.posterior import Posterior, dot
from jaxevop.algorithms.parts.kriging.store import Store, is_wild
from jaxevop.algorithms.parts.protocols import Model, Prediction, Readings
from jaxevop.core.numerics import safe_divide, safe_norm
from jaxevop.core.pytree import static
from jaxevop.core.task import Task


class KrigingState(NamedTuple):
    """What a ``Kriging`` knows of k outputs. Unless noted, shapes are ``(k,)``.

    Attributes:
        store: The readings.
        evidence: The amplitudes' log likelihoods, with a row for each output.
        origin: The latest point, shape ``(n,)``.
        level: About what each output is there.
        base: What the rough model gives there.
        unit: The usual σ. The posterior is of the outputs less their levels, in these units.
        scale: The slope that sets the amplitudes' prior, in the outputs' units.
        steepness: The steepest slope lately seen.
        trust: The prior mean of the factor on the rough model.
        variances: The squares of the four amplitudes, shape ``(k, 4)``.
        posterior: Each output's, stacked.
        slopes: The mean slopes at the origin, in the outputs' units, shape ``(k, n)``.
        doubt: Their standard deviations.
    """

    store: Store
    evidence: Array
    origin: Array
    level: Array
    base: Array
    unit: Array
    scale: Array
    steepness: Array
    trust: Array
    variances: Array
    posterior: Any
    slopes: Array
    doubt: Array


class Kriging(Model):
    """The model of ``GpEvop``. Derivatives don't pass through it.

    Attributes:
        task: The process.
        rough_model: ``f(points) -> outputs``, from scaled points to shape ``(k, p)``; or None.
        capacity: The most readings that it keeps.
        patience: How many readings a wild one waits for its repeat.
    """

    task: Task
    rough_model: Any = static()
    capacity: int = static()
    patience: int = static()

    def init(self, first: Readings) -> Self:
        """The model of one reading, which says nothing of any slope."""
        point, row = first.points[0], self._row(*(x[0] for x in first))
        zeros, slopes = jnp.zeros_like(row[0]), jnp.zeros((row.shape[1], len(point)))
        store = Store.empty(point, len(zeros), self.capacity)
        doubted = jnp.where(is_wild(zeros + 1, row[0], row[2]), row[0], 0)
        store = store.with_reading(jnp.int32(0), point, row, doubted)
        evidence, level = amplitudes.no_evidence(len(zeros)), store.values[:, 0] - doubted
        unset = zeros, zeros, zeros, zeros, zeros, zeros, None, slopes, slopes
        state = KrigingState(store, evidence, point, level, *unset)
        return self.with_state(jax.lax.stop_gradient(self._fitted(state)))

    def observe(self, readings: Readings) -> Self:
        """Take in the readings one by one."""

        def take(state: KrigingState, reading: Any) -> tuple[KrigingState, None]:
            return self._fitted(self.with_state(state)._after(*reading)), None

        rows = jax.lax.stop_gradient(tuple(readings))
        return self.with_state(jax.lax.scan(take, self.state, rows, unroll=len(rows[0]) == 1)[0])

    def predict(self, points: Array) -> Prediction:
        """The posterior, in about ``capacity²`` operations for each point and output."""
        state, (offsets, shared, modelled) = self.state, self._terms(points)
        own = variances(offsets)

        def of_output(row: Any) -> tuple[Array, Array]:
            posterior, sizes, modelled = row
            features = self._features(offsets, modelled)
            return posterior.at(_mixed(sizes, own), _mixed(sizes, shared), features)

        mean, variance = jax.lax.map(of_output, (state.posterior, state.variances, modelled))
        mean, unit = (mean + state.trust[:, None] * modelled).T, state.unit[None]
        return Prediction(points, state.level[None] + mean * unit, jnp.sqrt(variance).T * unit)

    def tangents(self, point: Array) -> tuple[Array, Array]:
        """The means at a point, and their slopes by difference quotients, shape ``(k, n)``."""
        state, lengths = self.state, self._differences(point)
        offsets, shared, modelled = self._terms(
            jnp.vstack([point, point[None] + jnp.diag(lengths)])
        )
        features = jax.vmap(self._features, (None, 0))(offsets, modelled)
        means = jnp.sum(state.posterior.coefficients[:, :, None] * features, axis=1)
        for i, covariance in enumerate(shared):
            means += state.variances[:, i, None] * dot(state.posterior.weights, covariance)
        means = (means + state.trust[:, None] * modelled) * state.unit[:, None]
        return state.level + means[:, 0], (means[:, 1:] - means[:, :1]) / lengths[None]

    @property
    def is_free(self) -> np.ndarray:
        """Which inputs aren't contexts, shape ``(n,)``."""
        return np.isin(np.arange(len(self.task.start)), self.task.free)

    def offsets(self, points: Array) -> Array:
        """Those of p points from the stored ones, shape ``(p, T, n)``."""
        return points[:, None] - self.state.store.points[None]

    def at_readings(self) -> tuple[Array, Array]:
        """The means and deviations at the stored points when they were read, shape ``(k, T)``."""
        state, unit = self.state, self.state.unit[:, None]
        noise = state.variances[:, 3:] * self._noise(state.store, state.unit)
        root, influence = state.posterior.root, state.posterior.influence
        precision = jnp.sum(root**2, axis=1) - jnp.sum(influence**2, axis=1)
        deviation = jnp.sqrt(noise * jnp.clip(1 - noise * precision, 0, 1))
        return state.store.values - noise * state.posterior.weights * unit, deviation * unit

    def _after(self, point: Array, values: Array, noise: Array, usable: Array) -> KrigingState:
        """The store and the evidence after one reading, still with the old posterior."""
        state, store = self.state, self.state.store
        point = jnp.where(jnp.any(usable) & jnp.all(jnp.isfinite(point)), point, state.origin)
        row = self._row(point, values, noise, usable)
        mean, total, parts = self._expected(point, row[2])
        residual = row[0] - mean
        read, deviations = jnp.isfinite(residual), residual / (state.unit * jnp.sqrt(total))

        (apart,) = self.offsets(point[None])
        near = safe_norm(jnp.where(self.is_free[None], apart, 0)) <= constants.SAME_POINT
        leverage = state.posterior.leverage
        store, confirmed, misled = store.judged(residual, near, leverage, self.patience)
        wild = is_wild(deviations, row[0], row[2]) & ~confirmed
        slot = store.spare_slot(leverage)

        # A confirmed violation is put down to a shift alone: more doubt would block the retreat.
        shifted = confirmed & (values > 0) & (np.arange(len(values)) > 0)
        squares = jnp.where(wild, constants.CLIPPED, jnp.where(shifted, 1, deviations)) ** 2
        rest = jnp.maximum(1 - jnp.sum(parts * state.variances, axis=1) / total, 0)
        parts *= _prior_variances(state.scale / state.unit) / total[:, None]
        news = jax.vmap(amplitudes.log_likelihood)(squares, parts, rest)
        kept = 1 - 1 / (constants.MEMORY * (len(point) + 2))
        counts = (read & jnp.all(jnp.isfinite(news), axis=1))[:, None]
        evidence = jnp.where(counts, kept * state.evidence + news, state.evidence)

        # A wall along one axis shows in only about 1/√n of a move, and may rise that much faster.
        way = jnp.min(safe_norm(apart)) + constants.LEAST_WAY
        excess = (deviations - constants.SURPRISING) * state.unit * jnp.sqrt(total)
        wall = state.steepness + len(point) ** 0.5 * excess / way
        steepness = jnp.where((excess > 0) & ~wild & ~confirmed, wall, state.steepness)
        return state._replace(
            store=store.with_reading(slot, point, row, jnp.where(wild, residual, 0)),
            evidence=jnp.where(misled[:, None], 0, evidence),
            scale=jnp.where(misled, 0, state.scale),
            steepness=jnp.where(misled, 0, steepness),
            origin=point,
            level=jnp.where(read & ~wild, values, jnp.where(jnp.isfinite(mean), mean, state.level)),
        )

    def _expected(self, point: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The next reading's mean, its residual's variance, and that of each unit amplitude."""
        state, store = self.state, self.state.store
        _, (mean,), (deviation,) = self.predict(point[None])
        offsets, shared, modelled = self._terms(point[None])
        every = jnp.vstack([store.points - state.origin[None], offsets])
        spatial, age = covariances(every, every), jnp.append(store.age + 1, 0)
        sources = (*spatial, drift(age))
        own = jnp.maximum(jnp.where(noise > 0, noise / state.unit, 1), _LEAST_NOISE) ** 2

        def parts(row: Any) -> Array:
            posterior, sizes, modelled, noises = row
            (shares,) = posterior.shares(_mixed(sizes, shared), self._features(offsets, modelled))
            weights = jnp.append(-shares, 1)
            found = [dot(dot(weights, source), weights) for source in sources]
            return jnp.maximum(jnp.stack([*found, dot(weights**2, noises)]), 0)

        noises = jnp.column_stack([self._noise(store, state.unit), own])
        total = (deviation / state.unit) ** 2 + state.variances[:, 2] + state.variances[:, 3] * own
        return mean, total, jax.lax.map(parts, (state.posterior, state.variances, modelled, noises))

    def _fitted(self, state: KrigingState) -> KrigingState:
        """The state with the posterior of its store."""
        store, (k, n) = state.store, state.slopes.shape
        unit, is_cost = _unit(store, state.steepness), np.arange(k) == 0
        # A reading of 0 may have a slack of 3σ.
        height = jnp.where(is_cost, constants.COST_HEIGHT * unit, jnp.abs(state.level) + 3 * unit)
        scale = state.steepness + height / constants.HIDDEN_LENGTH
        scale = jnp.maximum(scale, constants.SCALE_MEMORY * state.scale)
        sizes = jax.lax.map(amplitudes.squared_factors, state.evidence)
        sizes *= _prior_variances(scale / unit)

        base, known = self._model_tangents(state.origin)
        values = (store.values - state.level[:, None]) / unit[:, None]
        modelled, known = (store.modelled - base[:, None]) / unit[:, None], known / unit[:, None]
        trust, wide = jnp.zeros(k), constants.FLAT_PRIOR * scale / unit
        prior = [constants.FLAT_PRIOR * wide, *[wide] * n]
        if self.rough_model is not None:
            trust = jax.vmap(_trust)(values, modelled, store.usable)
            error = constants.SLOPE_DOUBT * safe_norm(known)
            error += (
                constants.FAIRLY_SURE * state.steepness + height / constants.NEAR_LIMIT
            ) / unit
            prior = [prior[0], *[error] * n, jnp.full(k, constants.TRUST_DOUBT)]

        offsets = store.points - state.origin[None]
        spatial, temporal = covariances(offsets, offsets), drift(store.age)

        def fit(row: Any) -> Posterior:
            sizes, noise, shifts, modelled, *rest = row
            covariance = _mixed(sizes, spatial) + sizes[2] * temporal + random_walk(shifts**2)
            covariance += jnp.where(np.eye(len(noise), dtype=bool), sizes[3] * noise[None], 0)
            return Posterior.of(covariance, self._features(offsets, modelled), *rest)

        rows = sizes, self._noise(store, unit), store.shifts / unit[:, None], modelled
        rest = jnp.column_stack(prior), values - trust[:, None] * modelled, store.usable
        posterior = jax.lax.map(fit, (*rows, *rest))

        slopes, spread = posterior.coefficients[:, 1 : n + 1], posterior.spread[:, :, 1 : n + 1]
        if self.rough_model is not None:
            slopes += (trust + posterior.coefficients[:, -1])[:, None] * known
            spread += posterior.spread[:, :, -1:] * known[:, None]
        doubt = jnp.sqrt(jnp.sum(spread**2, axis=1))
        seen = safe_norm(jnp.maximum(jnp.abs(slopes) - constants.FAIRLY_SURE * doubt, 0)) * unit
        return state._replace(
            base=base,
            unit=unit,
            scale=scale,
            steepness=jnp.maximum(
                seen, (1 - 1 / (constants.SLOPE_MEMORY * (n + 2))) * state.steepness
            ),
            trust=trust,
            variances=sizes,
            posterior=posterior,
            slopes=slopes * unit[:, None],
            doubt=doubt * unit[:, None],
        )

    def _row(self, point: Array, values: Array, noise: Array, usable: Array) -> Array:
        """A reading's values, modelled values and σ, with NaN for a value that is missing."""
        modelled = self._modelled(point[None])[:, 0]
        return jnp.stack([jnp.where(usable, values, jnp.nan), modelled, noise])

    def _terms(self, points: Array) -> tuple[Array, tuple[Array, Array], Array]:
        """Points' offsets, their covariances with the readings, and their modelled values."""
        state, offsets = self.state, points - self.state.origin[None]
        shared = covariances(state.store.points - state.origin[None], offsets)
        return offsets, shared, (self._modelled(points) - state.base[:, None]) / state.unit[:, None]

    def _features(self, offsets: Array, modelled: Array) -> Array:
        plane = jnp.vstack([jnp.ones(len(offsets)), offsets.T])
        return plane if self.rough_model is None else jnp.vstack([plane, modelled])

    def _modelled(self, points: Array) -> Array:
        if self.rough_model is None:
            return jnp.zeros((len(self.task.noise), len(points)))
        return self.rough_model(Domain(self.task).nearest(points))  # it may fail between steps

    def _model_tangents(self, point: Array) -> tuple[Array, Array]:
        lengths = self._differences(point)
        values = self._modelled(jnp.vstack([point, point[None] + jnp.diag(lengths)]))
        base, slopes = values[:, 0], (values[:, 1:] - values[:, :1]) / lengths[None]
        return jnp.where(jnp.isfinite(base), base, 0), jnp.where(jnp.isfinite(slopes), slopes, 0)

    def _differences(self, point: Array) -> Array:
        """A short way into the box along each axis: a whole step, where the model needs that."""
        lengths = jnp.full_like(point, constants.DIFFERENCE)
        if self.rough_model is not None and self.task.dials is not None:
            lengths = jnp.maximum(lengths, self.task.dials.lengths(point))
        return jnp.where(point > 0.5, -lengths, lengths)

    def _noise(self, store: Store, unit: Array) -> Array:
        """Each reading's stated variance, in units."""
        stated = jnp.where(store.noise > 0, store.noise / unit[:, None], 1)
        floored = (jnp.max(store.noise, axis=1) < unit)[:, None]
        return jnp.where(floored, 1, jnp.maximum(stated, _LEAST_NOISE)) ** 2


_LEAST_NOISE = 0.01  # of the usual σ; one reading that claims more would spoil the conditioning


def _unit(store: Store, steepness: Array) -> Array:
    """Each output's mean σ, or the least noise if that is more."""
    rounding = jnp.finfo(steepness.dtype).eps * jnp.max(jnp.abs(store.values), axis=1)
    highest = jnp.max(store.values, axis=1, where=store.usable, initial=-jnp.inf)
    lowest = jnp.min(store.values, axis=1, where=store.usable, initial=jnp.inf)
    slope = jnp.maximum(steepness, highest - lowest)  # it rises that much within the box
    least = jnp.maximum(constants.ROUNDING_ERROR * rounding, constants.RESOLUTION * slope)
    unit = jnp.maximum(jax.vmap(_mean)(store.noise, store.usable), least)
    return jnp.where(unit > 0, unit, 1e-12)  # of an output that has been exactly 0 so far


def _trust(values: Array, modelled: Array, usable: Array) -> Array:
    """The readings' regression coefficient on the model, drawn toward 1 while it is unsure."""
    y, x = (each - _mean(each, usable) for each in (values, modelled))
    shared, spread = _mean(x * y, usable), _mean(x * x, usable)
    misfit = jnp.maximum(_mean(y * y, usable) - shared * safe_divide(shared, spread), 0)
    ridge = misfit + 4 / jnp.maximum(jnp.sum(usable), 1)  # the noise's part, for a prior of 1 ± ½
    return jnp.clip((shared + ridge) / (spread + ridge), -1, 1)  # more comes of a flat spot in it


def _mean(values: Array, usable: Array) -> Array:
    return jnp.sum(jnp.where(usable, values, 0)) / jnp.maximum(jnp.sum(usable), 1)


def _prior_variances(scale: Array) -> Array:
    """Those of the four sources, for scales in σ. The last two are multiples of the σ's own."""
    one = jnp.ones_like(scale)
    return jnp.stack([scale, constants.ROUGHNESS * scale, one, one], axis=1) ** 2


def _mixed(sizes: Array, spatial: tuple[Array, Array]) -> Array:
    return sizes[0] * spatial[0] + sizes[1] * spatial[1]
