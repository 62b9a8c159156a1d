"""GpEvop's Gaussian process, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from jaxevop.algorithms.parts.kriging import amplitudes
from jaxevop.algorithms.parts.kriging.covariances import covariances, variances
from jaxevop.algorithms.parts.kriging.posterior import Posterior


def planes(points):
    return np.vstack([np.ones(len(points)), points.T])


@jax.jit
def predict(known, wanted, sizes, noise, prior, values, usable):
    def mixed(parts):
        return sizes[0] * parts[0] + sizes[1] * parts[1]

    def features(points):
        return jnp.vstack([jnp.ones(len(points)), points.T])

    covariance = mixed(covariances(known, known)) + jnp.diag(noise)
    posterior = Posterior.of(covariance, features(known), prior, values, usable)
    shared = mixed(covariances(known, wanted))
    moments = posterior.at(mixed(variances(wanted)), shared, features(wanted))
    return *moments, posterior.shares(shared, features(wanted))


def test_the_posterior_is_that_of_a_process_whose_kernel_holds_the_plane(precision):
    rng = np.random.default_rng(0)
    known, wanted = rng.uniform(-0.3, 0.3, (12, 2)), rng.uniform(-0.4, 0.4, (5, 2))
    values, noise, prior = rng.normal(size=12), rng.uniform(0.01, 0.1, 12), np.array([30, 9, 20.0])
    usable = np.arange(12) % 4 != 1

    def kernel(a, b):
        x, y = a[:, None], b[None]
        inner, (r, s, t) = np.sum(x * y, 2), (np.linalg.norm(z, axis=2) for z in (x - y, x, y))
        rough = (r**3 - s**3 - t**3 + 3 * (s + t) * inner) / 4
        curved = (inner**2 + np.sum(x**2 * y**2, 2)) / 2
        return 40 * curved + 7 * rough + planes(a).T * prior**2 @ planes(b)

    kept = known[usable]
    weights = np.linalg.solve(kernel(kept, kept) + np.diag(noise[usable]), kernel(kept, wanted))
    expected = np.diag(kernel(wanted, wanted) - kernel(wanted, kept) @ weights)
    sizes, spoilt = np.array([40.0, 7.0]), np.where(usable, values, 1e9)
    mean, variance, shares = predict(known, wanted, sizes, noise, prior, spoilt, usable)
    tolerance = 1e-3 if precision == "float32" else 1e-8
    assert mean == pytest.approx(values[usable] @ weights, abs=tolerance)
    assert variance == pytest.approx(expected, rel=tolerance)
    assert np.asarray(shares)[:, usable] == pytest.approx(weights.T, abs=tolerance)
    assert not np.asarray(shares)[:, ~usable].any()


@pytest.mark.parametrize("origin", [0.0, 0.45])
def test_the_rough_part_alone_is_a_natural_spline_about_any_origin(float64, origin):
    knots, wanted = np.linspace(0, 1, 12) ** 1.5, np.linspace(0.03, 0.97, 5)
    known, others = (np.column_stack([x - origin, 0 * x]) for x in (knots, wanted))
    values, exact, flat = np.sin(7 * knots), np.full(12, 1e-14), np.full(3, 1e6)
    mean, *_ = predict(known, others, np.array([0.0, 1.0]), exact, flat, values, np.ones(12, bool))
    assert mean == pytest.approx(CubicSpline(knots, values, bc_type="natural")(wanted), abs=1e-6)


def test_residuals_show_which_amplitude_is_large_and_leave_doubt_about_the_rest():
    rng, truth = np.random.default_rng(1), np.array([6.0, 1.0, 0.03, 3.0]) ** 2
    parts = rng.exponential(size=(600, 4)) * (rng.uniform(size=(600, 4)) < 0.5) + [0, 0, 0, 0.05]
    parts[:, 1] = 0  # nothing is seen of the roughness
    squares = parts @ truth * rng.normal(size=600) ** 2
    each = jax.vmap(amplitudes.log_likelihood, (0, 0, None))(squares, parts, 0.0)
    curvature, roughness, _, noise = np.sqrt(amplitudes.squared_factors(each.sum(0)))
    assert (curvature, noise) == pytest.approx((6.05, 3), rel=0.05)  # the grid's nearest values
    assert 3 < roughness < 15  # far above the prior's median of 1
