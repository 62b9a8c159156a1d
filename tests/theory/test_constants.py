"""Sections 3.1 and 3.3: searches against closed forms and grids, and constants from data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxevop import theory

CENTRE = np.array([0.3, -0.2])


def disc(radius):
    length, angle = np.meshgrid(np.linspace(0, 1, 300), np.linspace(0, 2 * np.pi, 1500))
    unit = np.stack([length * np.cos(angle), length * np.sin(angle)], axis=-1).reshape(-1, 2)
    return CENTRE + radius * unit


def test_linear_maxima_are_exact_and_the_search_finds_them():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(3, 8)) * np.array([[1e-6], [1], [1e6]])
    limits, centre, radii = matrix[:, 0], rng.normal(size=8), rng.uniform(0.1, 1, 8)

    @jax.jit
    def both(centre):
        found = theory.search_maximum(lambda u: matrix @ u - limits, centre, radii)
        return theory.linear_maximum(matrix, limits, centre, radii), found

    exact, found = jax.device_get(both(centre))
    np.testing.assert_allclose(np.linalg.norm((exact.points - centre) / radii, axis=1), 1, 1e-5)
    np.testing.assert_allclose(np.sum(matrix * exact.points, 1) - limits, exact.values, 1e-4)
    np.testing.assert_allclose(found.values, exact.values, rtol=1e-4)


def test_the_search_agrees_with_a_grid_on_rippled_functions():
    def rippled(xp, u, w):
        x, y = u[..., 0], u[..., 1]
        return xp.sin(w[0] * x + w[1]) * xp.cos(w[2] * y + w[3]) + 0.1 * w[4] * x * y - x * x

    waves, radii = np.random.default_rng(1).uniform(-8, 8, (12, 5)), np.array([0.9, 0.6])

    @jax.jit
    @jax.vmap
    def search(w):
        return theory.search_maximum(lambda u: rippled(jnp, u, w), CENTRE, radii, upper=[9, 0.1])

    found, grid = jax.device_get(search(waves)), np.minimum(disc(radii), [9, 0.1])
    expected = [rippled(np, grid, w).max() for w in waves]
    np.testing.assert_allclose(found.values[:, 0], expected, atol=2e-3)
    assert np.linalg.norm((found.points - CENTRE) / radii, axis=-1).max() < 1 + 1e-5
    assert found.points[..., 1].max() <= np.float32(0.1)


def test_a_nan_in_the_ball_is_not_hidden():
    found = theory.search_maximum(lambda u: [-jnp.sqrt(u[0]), u[0]], [0.1], 0.2, starts=2)
    assert np.isnan(found.values[0])
    assert found.values[1] == pytest.approx(0.3)


def test_model_constants_and_their_derivatives_match_a_closed_form():
    def model(u, p):
        return [p["a"] * jnp.sum(u**2), jnp.sin(p["b"][0]) * u[0] + p["b"][1] * u[0] * u[1], 1.0]

    def constants(radius, a):
        lower, upper = {"a": a, "b": [0.0, 1.0]}, {"a": 2.0, "b": [2.5, 1.0]}
        return theory.model_lipschitz(model, CENTRE, radius, lower, upper)

    @jax.jit
    def with_derivatives(radius, a):
        kappa, pull_back = jax.vjp(constants, radius, a)
        return kappa, pull_back(jnp.ones_like(kappa))

    kappa, (by_radius, by_a) = with_derivatives(0.5, -3.0)
    np.testing.assert_allclose(kappa, [[6 * 0.8, 6 * 0.7], [1 + 0.3, 0.8], [0, 0]], rtol=1e-3)
    assert by_radius == pytest.approx(6 + 6 + 1 + 1, rel=1e-3)
    assert by_a == pytest.approx(-2 * (0.8 + 0.7), rel=1e-3)


def test_the_lipschitz_fallback_bounds_the_true_maximum():
    bound = jax.jit(lambda c: theory.lipschitz_maximum(lambda u: u[0] * u[1], c, 0.5))(CENTRE)
    assert bound[0] == pytest.approx(-0.06 + 0.5 * np.hypot(0.7, 0.8), rel=1e-4)
    assert bound[0] > disc(0.5).prod(axis=1).max()


def test_slopes_are_numpys_for_any_subset_of_points(float64):
    rng = np.random.default_rng(2)
    points = rng.integers(-1, 2, (200, 7, 3)) * [1e-3, 1, 1e3] + 5.0
    values, made = rng.normal(size=(200, 7, 2)), rng.uniform(size=(200, 7)) < 0.6
    hidden = np.where(made[..., None], values, np.nan)
    fits = jax.device_get(jax.jit(jax.vmap(theory.fit_slopes))(points, hidden, made))
    for x, y, rows, *fit in zip(points, values, made, *fits, strict=True):
        design = np.c_[(x - 5) / [1e-3, 1, 1e3], np.ones(7)][rows]
        inverse = np.linalg.pinv(design, rcond=1e-9)
        determined = np.isclose(np.diag(inverse @ design)[:3], 1)
        inverse = inverse[:3] / [[1e-3], [1], [1e3]] * determined[:, None]
        np.testing.assert_array_equal(fit[2], determined)
        np.testing.assert_allclose(fit[0], (inverse @ y[rows]).T, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(fit[1], np.linalg.norm(inverse, axis=1), rtol=1e-6)
    assert 0.2 < fits.determined.mean() < 0.9


def test_refined_constants_explain_every_pair_and_valid_ones_stay():
    rng = np.random.default_rng(3)
    points, waves = rng.uniform(size=(20, 15, 3)), rng.normal(size=(20, 3, 2)) * 3
    values, valid = np.sin(points @ waves), np.abs(waves).swapaxes(1, 2)
    refine = jax.jit(jax.vmap(lambda k, u, g: theory.refine_lipschitz(k, u, g, 0.01)))
    np.testing.assert_allclose(refine(valid, points, values), valid, rtol=1e-6)
    refined = np.asarray(refine(0 * valid, points, values))
    allowed = np.abs(points[:, :, None] - points[:, None]) @ refined.swapaxes(1, 2)[:, None]
    rises = np.abs(values[:, :, None] - values[:, None])
    assert np.all(rises <= allowed + 0.03 * np.sqrt(2) + 1e-5)


def test_refinement_on_the_axial_design():
    points = np.array([[0, 0], [0.1, 0], [-0.1, 0], [0, 0.1], [0, -0.1], [1, 1]])
    values = points @ [[4.0], [-2.0]]
    values[-1] = np.nan
    raised = theory.refine_lipschitz([[1.0, 9.0]], points, values)
    np.testing.assert_allclose(raised, [[4, 9]], rtol=1e-5)
    lowered = theory.refine_lipschitz([[50.0, 2.1]], points, values, 0.01, local=True)
    np.testing.assert_allclose(lowered, [[4 + 6 * 0.01 * np.sqrt(2) / 0.2, 2.1]], rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (({"a": 2}, {"a": 1}), {}, r"params_lower\['a'\] = 2.0 is above"),
        (({"a": 2}, {"b": 3}), {}, "the same names and shapes"),
        ((None, 1.0), {}, "the same names and shapes"),
        ((1.0,), {"starts": 0}, "starts must be"),
        ((1.0,), {"lower": 0.0}, "centre must be within the bounds"),
        ((1.0,), {}, "must return only the constraints"),
    ],
)
def test_bad_models_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        theory.model_lipschitz(lambda u, p: (u[0], u), CENTRE, 0.1, *arguments, **options)


def test_a_model_whose_slopes_jax_gets_wrong():
    def model(u, k):
        return jax.lax.stop_gradient(k * u[0] ** 2 + jnp.sin(u[1])) + 0.1 * u[0]

    constants = theory.model_lipschitz(model, [1.0, 0.0], 0.5, 1.0, 2.0)
    assert constants[0].tolist() == pytest.approx([6.1, 1], rel=0.02)
    hidden = theory.search_maximum(lambda u: jax.lax.stop_gradient(u.sum()), [0.0] * 3, 1.0)
    assert hidden.values[0] == pytest.approx(3**0.5, rel=0.01)
