"""The Gaussian process and the safe sets, against literal NumPy."""

import jax
import numpy as np
import pytest

import jaxevop as je
from jaxevop import parts

TASK = je.Task(np.array([0.0, 5]), np.array([2.0, 15]), np.array([0.3, 0.6]), np.full(3, 0.05))
AMPLITUDE, MEAN = np.array([2, 0.5, 1.5]), np.array([1, 0, -0.3])


def grid():
    return parts.Grid.even(parts.Domain(TASK), (5, 4))


def readings(count=14):
    """They repeat points, lack single outputs and a whole experiment, and differ in noise."""
    rng = np.random.default_rng(0)
    points, values = rng.uniform(size=(count, 2)), rng.normal(size=(count, 3))
    points[[3, 6, 9]] = points[[1, 1, 4]]
    values[4, 1] = values[6, 0] = values[7] = points[7] = np.nan
    return parts.Readings(points, values, rng.uniform(0.05, 0.3, (count, 3)), ~np.isnan(values))


def split(given):
    return (
        jax.tree.map(lambda x, rows=rows: x[rows], given) for rows in (slice(1), slice(1, None))
    )


def correlation(lengths, first, second):
    return np.exp(-np.sum(((first[:, None] - second[None]) / lengths) ** 2, axis=2) / 2)


def posterior(lengths, given, points):
    """The textbook's means and deviations."""
    found = []
    for k, scale in enumerate(np.broadcast_to(lengths, (3, 2))):
        rows = given.usable[:, k]
        x, y, noise = given.points[rows], given.values[rows, k], given.noise[rows, k]
        own, across = (AMPLITUDE[k] ** 2 * correlation(scale, x, z) for z in (x, points))
        weights = np.linalg.solve(own + np.diag(noise**2), across)
        variance = AMPLITUDE[k] ** 2 - np.sum(weights * across, axis=0)
        found.append([MEAN[k] + (y - MEAN[k]) @ weights, np.sqrt(variance)])
    return np.transpose(found, (1, 2, 0))


def stored(state, floor=0):
    used = state.precisions.T > 0
    noise = AMPLITUDE * np.sqrt(np.maximum(1 / np.where(used, state.precisions.T, 1), floor))
    return parts.Readings(state.points, MEAN + AMPLITUDE * state.values.T, noise, used)


def process(**settings):
    return parts.GaussianProcess(amplitude=AMPLITUDE, prior_mean=MEAN, **settings)


@pytest.mark.parametrize(
    "lengths",
    [[0.3, 0.5], pytest.param([[0.3, 0.5], [0.2, 0.2], [1, 0.4]], marks=pytest.mark.slow)],
)
def test_the_posterior_is_the_textbooks(lengths, float64):
    given, point = readings(), np.array([0.5, 0.2])

    @jax.jit
    def found(first, rest):
        model = process(length_scale=lengths, capacity=13, grid=grid())
        model = model.init(first).observe(rest)
        return (
            model.tracked,
            model.predict(model.tracked.points),
            model.constraints_after(point, -2),
        )

    tracked, predicted, imagined = found(*split(given))
    wanted = posterior(lengths, given, np.array(tracked.points))
    np.testing.assert_allclose(tracked[1:], wanted, atol=1e-9)
    np.testing.assert_allclose(predicted[1:], wanted, atol=1e-9)
    mean, deviation = posterior(lengths, given, point[None])
    extra = point[None], mean - 2 * deviation, given.noise[:1], np.ones((1, 3), bool)
    more = parts.Readings(*map(np.vstack, zip(given, extra, strict=True)))
    wanted = posterior(lengths, more, np.array(tracked.points))
    np.testing.assert_allclose(imagined, wanted[:, :, 1:], atol=1e-9)


def test_past_its_capacity_it_is_the_posterior_of_the_points_that_it_keeps(float64):
    given, points = readings(40), np.random.default_rng(1).uniform(size=(9, 2))

    @jax.jit
    def found(first, rest):
        model = process(length_scale=0.3, capacity=7, tracks=9).init(first).tracking(points)
        model = model.observe(rest)
        return model.state, model.tracked

    state, tracked = jax.device_get(found(*split(given)))
    kept = stored(state)
    assert 6 <= kept.usable.any(axis=1).sum() <= 7
    np.testing.assert_allclose(tracked[1:], posterior(0.3, kept, points), atol=1e-8)
    assert np.all(tracked.deviation >= posterior(0.3, given, points)[1])


def test_repeats_are_pooled_without_loss(float64):
    given = readings(40)
    given = given._replace(points=given.points[np.arange(40) % 3])
    model = process(length_scale=0.3, capacity=4, grid=grid())
    tracked = jax.jit(lambda first, rest: model.init(first).observe(rest).tracked)(*split(given))
    wanted = posterior(0.3, given, np.array(tracked.points))
    np.testing.assert_allclose(tracked[1:], wanted, atol=1e-8)


@pytest.mark.slow
def test_rounding_does_not_pile_up_in_float32():
    """Thousands of crowded readings, with about the least noise that it allows."""
    rng, noise = np.random.default_rng(0), 0.01
    points = 0.3 + rng.integers(12, size=(2000, 2)) / 50
    values = MEAN + AMPLITUDE * (np.sin(3 * points[:, :1]) + noise * rng.normal(size=(2000, 3)))
    given = parts.Readings(points, values, 0 * values + noise * AMPLITUDE, values < np.inf)

    @jax.jit
    def found(first, rest):
        model = process(length_scale=0.3, capacity=100, grid=grid()).init(first).observe(rest)
        return model.state, model.tracked

    state, tracked = jax.tree.map(np.float64, found(*split(given)))
    kept = stored(state, 800 * np.finfo(np.float32).eps)
    mean, deviation = posterior(0.3, kept, tracked.points)
    assert np.max(np.abs(tracked.mean - mean) / deviation) < 0.5
    np.testing.assert_allclose(tracked.deviation, deviation, rtol=0.1)


@pytest.mark.parametrize("constants", [[[1, 0.2], [0, 0.5]], [[1.5], [0.3]]])
def test_lipschitz_bounds_are_the_lowest_cones_in_the_users_units(constants, float64):
    given, constants = readings(), np.array(constants)
    targets = np.arange(20) % 7 == 0

    def rise(first, second):
        offsets = np.abs(first[:, None] - second[None]) * (TASK.upper - TASK.lower)
        if constants.shape == (2, 2):
            return offsets @ constants.T
        return np.linalg.norm(offsets, axis=2)[:, :, None] * constants[:, 0]

    @jax.jit
    def found(first, rest):
        lipschitz, points = parts.Lipschitz.of(TASK, constants), grid().points
        sets = [{"capacity": 13}, {"capacity": 1, "grid": grid()}, {"capacity": 3}]
        sets = [
            parts.LipschitzSet(lipschitz, **x).init(None, first).observe(None, rest) for x in sets
        ]
        bounds = [x.upper_bounds(None, points) for x in sets]
        return points, *bounds, sets[1].tracked_bounds(None), lipschitz.least_rise(grid(), targets)

    points, whole, gridded, forgetful, tracked, least = jax.device_get(found(*split(given)))
    cones = (given.values + 5 * given.noise)[None, :, 1:] + rise(points, given.points)
    for bounds in (whole, gridded, tracked):
        np.testing.assert_allclose(bounds, np.nanmin(cones, axis=1))
    assert np.all(forgetful >= whole - 1e-12)
    assert np.all(forgetful <= cones[:, -3:].min(axis=1) + 1e-12)
    np.testing.assert_allclose(least, rise(points, points[targets]).min(axis=1))


@pytest.mark.slow
def test_the_local_model_and_its_safe_set_serve_any_proposal():
    def truth(points):
        return 100 * ((points - 0.2) ** 2 @ np.array([[1, 2, 0], [1, -1, 3]]) - 0.6)

    points = TASK.start + np.vstack(
        [[0, 0], np.random.default_rng(0).uniform(-0.05, 0.05, (12, 2))]
    )
    given = parts.Readings(points, truth(points), np.full((13, 3), 0.05), np.ones((13, 3), bool))
    ahead = TASK.start + np.array([[0.02, -0.03], [0.06, 0.04], [-0.2, 0.4]])

    @jax.jit
    def found(first, rest):
        model = parts.LocalQuadratic(TASK.start, 0.05, 0.25, 5.0).init(first)
        blind, model = parts.LocalSafeSet(3.0).upper_bounds(model, ahead), model.observe(rest)
        bounds = parts.LocalSafeSet(3.0).upper_bounds(model, ahead)
        return blind, bounds, model.predict(ahead), model.centred(ahead[0]).predict(ahead)

    blind, bounds, here, moved = jax.device_get(found(*split(given)))
    assert np.all(blind == np.inf)
    assert np.all(np.abs(here.mean - truth(ahead)) < 3 * here.deviation)
    assert np.all(bounds >= truth(ahead)[:, 1:])
    assert (bounds <= 0).all(axis=1)[[0, 2]].tolist() == [True, False]
    np.testing.assert_allclose(moved.mean, here.mean, rtol=1e-4)
