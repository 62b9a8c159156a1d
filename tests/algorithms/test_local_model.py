"""PooledEvop's parts against batch least squares, closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxevop as je
from jaxevop.algorithms.parts.local.kalman import Cycle, blank_filter
from jaxevop.algorithms.parts.local.moves import constrained_move
from jaxevop.algorithms.parts.local.safe_set import safe_fraction

pytestmark = pytest.mark.usefixtures("float64")

UNEVEN = np.linspace(0.5, 2, 18).reshape(9, 2)  # each reading's variance, over its output's


def features(x):
    return np.concatenate([np.ones_like(x[..., :1]), 0 * x[..., :1], x, x**2 / 2], axis=-1)


@jax.jit
def fitted(first, noise, offsets, measured, made):
    prior = blank_filter(first, offsets.shape[1]).with_prior(noise, noise, 0.5)
    cycle = Cycle(offsets, measured, noise * UNEVEN, made)
    return prior, prior.observe(cycle, (-np.inf, np.inf))[0]


def example():
    rng = np.random.default_rng(0)
    offsets, measured = rng.uniform(-1, 1, (9, 3)), rng.normal(size=(9, 2))
    made = np.arange(9)[:, None] != [4, 7]
    data = np.array([0.3, -0.2]), np.array([0.25, 0.04]), offsets, measured, made
    return data, *jax.device_get(fitted(*data))


def test_the_filter_is_weighted_bayesian_least_squares_on_the_readings_made():
    (_, noise, offsets, measured, made), prior, model = example()
    for k, rows in enumerate(made.T):
        design, precision = features(offsets[rows]), np.linalg.inv(prior.covariance[k])
        weighted = design.T / (noise[k] * UNEVEN[rows, k])
        covariance = np.linalg.inv(precision + weighted @ design)
        mean = covariance @ (precision @ prior.mean[k] + weighted @ measured[rows, k])
        np.testing.assert_allclose(model.covariance[k], covariance, atol=1e-10)
        np.testing.assert_allclose(model.mean[k], mean, atol=1e-10)


def test_bounds_are_the_mean_plus_deviations_with_the_missing_terms():
    mixed, third = np.array([0.5, 0.1]), np.array([2.0, 3.0])
    model = example()[2]._replace(mixed=mixed, third=third, surprise=np.array([0.5, 4.0]))
    lengths = np.array([0.7, -1.0, 0.2])

    def expected(x):
        phi = features(x)
        pairs = sum((x[i] * x[j]) ** 2 for i in range(3) for j in range(i))
        variance = model.covariance @ phi @ phi + mixed * pairs + third * (x @ x) ** 3 / 36
        return model.mean @ phi + 3 * np.array([1, 2]) * np.sqrt(variance)

    bounds = jax.jit(
        lambda m: (
            m.bound_here(3),
            m.bounds_along(lengths, [0.4, 1], 3),
            m.axial_bounds(lengths, 3),
        )
    )
    here, there, axial = bounds(model)
    np.testing.assert_allclose(here, expected(np.zeros(3)))
    np.testing.assert_allclose(there, [expected(0.4 * lengths), expected(lengths)])
    np.testing.assert_allclose(axial.T, [expected(x) for x in np.diag(lengths)])


def test_a_move_keeps_predictions_and_only_adds_doubt():
    step, points = np.array([0.5, -0.3, 0.1]), np.random.default_rng(1).normal(size=(8, 3))
    before, after = features(points + step), features(points)
    smooth = example()[2]._replace(noise=np.zeros(2))
    move = jax.jit(lambda model: model.moved(step, np.zeros(2, bool)))

    def variances(model, phi):
        return np.einsum("pi,kij,pj->kp", phi, model.covariance, phi)

    np.testing.assert_allclose(move(smooth).mean @ after.T, smooth.mean @ before.T)
    np.testing.assert_allclose(variances(move(smooth), after), variances(smooth, before), 1e-2)
    rough = move(smooth._replace(mixed=np.ones(2), third=np.ones(2)))
    assert np.all(variances(rough, after) > 1.05 * variances(smooth, before))


@pytest.mark.parametrize("seed", range(6))
def test_warm_started_steps_reach_scipys_solution(seed):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(4, 4))
    gradient, *normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    normals, excess = np.array(normals), rng.uniform(-0.3, 0, 3)
    damping, box = np.full(4, rng.choice([0.2, 2])), (-rng.uniform(0, 2, 4), rng.uniform(0, 2, 4))
    multipliers = np.zeros(3)
    for _ in range(70):
        step, multipliers = jax.jit(constrained_move)(
            gradient, damping, normals, excess, box, multipliers
        )
    best = optimize.minimize(
        lambda d: gradient @ d + damping @ d**2 / 2,
        np.zeros(4),
        bounds=np.transpose(box),
        constraints={"type": "ineq", "fun": lambda d: np.append(-excess - normals @ d, 1 - d @ d)},
        tol=1e-12,
    )
    np.testing.assert_allclose(step, best.x, atol=0.02)


@pytest.mark.parametrize(
    ("bounds", "fraction"),
    [
        ([[-3], [-2], [-1]], 1),
        ([[-3], [-1], [1]], 0.75),
        ([[-1], [3], [-1]], 0.125),  # what lies past an unsafe stretch doesn't count
        ([[-3, -1], [-1, 1], [1, 3]], 0.25),
        ([[2], [1], [3]], 0.75),  # an unsafe origin may be left while that makes it no worse
        ([[2], [3], [4]], 0),
        ([[], [], []], 1),
    ],
)
def test_safe_fraction(bounds, fraction):
    found = safe_fraction(list(np.array(bounds, float)), (0.5, 1), 0)
    assert np.min(found, initial=1) == pytest.approx(fraction)


@pytest.mark.slow
def test_a_large_model_learns_the_same_one_output_at_a_time(monkeypatch):
    def points():
        jax.clear_caches()
        return je.run(je.problems.quadratic(12), je.PooledEvop(), jax.random.key(0), 4).points

    one_by_one = points()
    monkeypatch.setattr("jaxevop.algorithms.parts.local.kalman._CACHED", np.inf)
    np.testing.assert_allclose(one_by_one, points(), 1e-9)
