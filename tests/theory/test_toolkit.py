"""Sections 2, 3.2 and 3.4 of the paper: guarantees as properties, on generated functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxevop import theory
from jaxevop.theory import Slack

N, M, CASES = 3, 2, 300


@pytest.fixture(autouse=True)
def strict_ranks():
    with jax.numpy_rank_promotion("raise"):
        yield


def generated(seed):
    """Sums of a plane and sines, with constants that hold everywhere, and some balls."""
    rng = np.random.default_rng(seed)
    plane = rng.normal(size=(CASES, M, N)) * 10 ** rng.uniform(-3, 3, (CASES, M, 1))
    waves = rng.normal(size=(CASES, M, 4, N)) * 8
    heights = np.abs(plane).max(-1, keepdims=True) * 10 ** rng.uniform(-4, -1, (CASES, M, 4))
    lipschitz = np.abs(plane) + np.einsum("cmw,cmwn->cmn", heights, np.abs(waves))
    centre, radii = rng.uniform(size=(CASES, N)), rng.uniform(0.02, 0.3, (CASES, N))
    values = -np.linalg.norm(lipschitz * radii[:, None], axis=-1) * rng.uniform(0.6, 2, (CASES, M))

    def function(points):
        d = np.asarray(points, np.float64) - centre[:, None]
        ripple = np.einsum("cmw,cpmw->cpm", heights, np.sin(np.einsum("cmwn,cpn->cpmw", waves, d)))
        return values[:, None] + np.einsum("cmn,cpn->cpm", plane, d) + ripple

    return function, values, lipschitz, centre, radii


@pytest.mark.parametrize("shape", ["ball", "ellipsoid"])
def test_no_point_of_a_ball_that_passes_violates(shape):
    function, values, lipschitz, centre, radii = generated(0)
    radius = radii if shape == "ellipsoid" else radii.mean(axis=1)

    @jax.jit
    @jax.vmap
    def check(values, lipschitz, centre, radius):
        designs = (theory.axial_design, theory.factorial_design, theory.simplex_design)
        points = [design(centre, radius) for design in designs]
        points = jnp.vstack([*points, theory.random_design(centre, radius, jax.random.key(0), 300)])
        return (
            theory.satisfies_backoff(values, lipschitz, radius),
            points,
            theory.lipschitz_bound(values, lipschitz, centre, points),
            theory.in_polytope(values, lipschitz, centre, points),
        )

    passes, points, bounds, inside = jax.device_get(check(values, lipschitz, centre, radius))
    true = function(points)
    lengths = np.linalg.norm((points - centre[:, None]) / radius.reshape(CASES, 1, -1), axis=-1)
    assert lengths.max() < 1 + 1e-5
    assert np.all(true <= bounds + 1e-5 * np.abs(values)[:, None])
    assert passes.sum() > 80
    assert inside[passes].all()
    assert true[passes].max() <= 0
    assert true[inside].max() <= 0
    assert (true[~passes] > 0).any(axis=(1, 2)).sum() > 20


def test_the_backoff_is_tight_for_a_linear_constraint(float64):
    rng = np.random.default_rng(1)
    backoff = jax.jit(theory.backoff)
    for _ in range(5):
        slopes, radii = rng.normal(size=N), rng.uniform(0.1, 1, N)
        for radius in (radii[0], radii):
            worst = optimize.minimize(
                lambda z, a=slopes * radius: -a @ z,
                np.zeros(N),
                constraints={"type": "ineq", "fun": lambda z: 1 - z @ z},
                tol=1e-12,
            )
            assert backoff(np.abs(slopes), radius) == pytest.approx(-worst.fun, rel=1e-6)


def test_the_safe_radius_is_the_largest_that_passes(precision):
    _, values, lipschitz, _, axes = generated(2)

    @jax.jit
    @jax.vmap
    def around_the_limit(values, lipschitz, axes):
        scale = theory.safe_radius(values, lipschitz, axes=axes)
        radii = theory.safe_radius(values, lipschitz), scale * axes
        return [
            [theory.satisfies_backoff(values, lipschitz, factor * radius) for radius in radii]
            for factor in (1, 1.0001)
        ]

    at, beyond = np.asarray(around_the_limit(values, lipschitz, axes))
    assert at.all()
    assert not beyond.any()


def test_the_safe_radius_without_slack_or_slope():
    values = np.array([[0.0], [1.0], [np.nan], [-np.inf], [-1.0], [1.0], [-1.0]])
    lipschitz = np.array([1, 1, 1, 1, 0, 0, np.nan]).reshape(-1, 1, 1)
    assert jax.jit(theory.safe_radius)(values, lipschitz).tolist() == [0, 0, 0, 0, np.inf, 0, 0]


def test_halving_is_the_papers_loop():
    slack = 10 ** np.random.default_rng(3).uniform(-6, 1, 50)
    values = np.append(-slack, [-1e-20, 0, 0.1, np.nan])[:, None]
    halve = jax.jit(jax.vmap(lambda g: theory.halve_radius(g, [[3.0, 4.0]], 0.4)))
    radius, halvings, status = jax.device_get(halve(values))
    for i, room in enumerate(slack):
        expected, count = 0.4, 0
        while expected * 5 > room:
            expected, count = expected / 2, count + 1
        assert (radius[i], halvings[i], status[i]) == (pytest.approx(expected), count, Slack.ENOUGH)
    assert status[50:].tolist() == [Slack.TOO_LITTLE, Slack.NONE, Slack.NONE, Slack.NONE]
    assert not radius[50:].any()
    assert "another reference" in Slack(status[-1]).message


@pytest.mark.parametrize(
    ("values", "costs", "row", "status"),
    [
        ([-1, -9, -3], [0, 2, 1], 2, Slack.ENOUGH),
        ([-3, -9, -4], [np.nan, np.nan, np.nan], 1, Slack.ENOUGH),
        ([np.nan, -np.inf, -3], [0, 0, 1], 2, Slack.ENOUGH),
        ([-1, -2, 1], [0, 1, 2], 1, Slack.TOO_LITTLE),
        ([0, np.nan, 1], [0, 1, 2], 0, Slack.NONE),
    ],
)
def test_safer_reference(values, costs, row, status):
    chosen = theory.safer_reference(np.reshape(values, (3, 1)), [[3.0, 4.0]], 0.5, costs=costs)
    assert chosen == (row, status)


def test_safer_reference_weighs_slack_by_each_points_constants():
    assert theory.safer_reference([[-9.0], [-3.0]], [[[9.0]], [[1.0]]], 0.5).row == 1


def test_gaussian_bounds_have_their_confidence():
    confidence = np.array([0.6, 0.9, 0.999])
    bound = jax.jit(lambda c: theory.upper_bound(1.0, 0.3, c, repeats=4, bias=0.2))(confidence)
    np.testing.assert_allclose(stats.norm.cdf(bound, 0.8, 0.15), confidence, rtol=1e-5)
    assert theory.gaussian_margin(1 - 1e-9) == pytest.approx(stats.norm.isf(1e-9))


def test_chebyshev_bounds_hold_for_any_noise_and_are_tight():
    margin = float(theory.upper_bound(0.0, 1.0, 0.95, method="chebyshev"))
    for noise in (stats.t(2.5), stats.uniform(), stats.weibull_max(0.5), stats.gumbel_l()):
        assert noise.cdf(noise.mean() - margin * noise.std()) <= 0.05
    # The two-point noise that is -margin with probability 0.05 has mean 0 and variance 1.
    worst = stats.bernoulli(0.95)
    assert worst.mean() / worst.std() == pytest.approx(margin)


@pytest.mark.parametrize(("sides", "repeats"), [(1, 1), (2, 3)])
def test_radii_meet_their_definitions(sides, repeats):
    def deviation(radius):
        return 0.02 * np.sqrt(2 / repeats) / (sides * radius)

    @jax.jit
    def radii(sizes):
        options = {"sides": sides, "repeats": repeats, "largest": 0.4}
        by_ratio = theory.snr_radius(sizes, 0.02, 5.0, **options)
        return by_ratio, theory.balanced_radius(sizes, 0.02, **options)

    by_ratio, balanced = jax.device_get(radii(np.array([-7.0, 0.0])))
    best = optimize.minimize_scalar(lambda r: (7 * r / 2) ** 2 + deviation(r) ** 2, bounds=(0, 1))
    assert 7 / deviation(by_ratio[0]) == pytest.approx(5, rel=1e-5)
    assert balanced[0] == pytest.approx(best.x, rel=1e-3)
    assert [by_ratio[1], balanced[1]] == pytest.approx([0.4, 0.4])


@pytest.mark.parametrize("n", [1, 5])
def test_designs_are_on_the_sphere_centred_and_orthogonal(n):
    designs = (theory.axial_design, theory.factorial_design, theory.simplex_design)
    made = jax.device_get(jax.jit(lambda c: [design(c, 1.0) for design in designs])(np.zeros(n)))
    for points, count in zip(made, (2 * n, 2**n, n + 1), strict=True):
        assert len(np.unique(points, axis=0)) == count
        np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1, rtol=1e-6)
        np.testing.assert_allclose(points.mean(axis=0), 0, atol=1e-6)
        np.testing.assert_allclose(points.T @ points * n / count, np.eye(n), atol=1e-6)


def test_the_random_design_is_uniform_in_volume():
    draw = jax.jit(lambda key: theory.random_design(np.zeros(3), 1.0, key, 4000))
    points = np.asarray(draw(jax.random.key(0)))
    lengths = np.linalg.norm(points, axis=1)
    assert stats.kstest(lengths**3, "uniform").pvalue > 1e-3
    assert stats.kstest(points[:, 0] / lengths, "uniform", (-1, 2)).pvalue > 1e-3


def test_bounds_with_and_without_their_backoff():
    centres = np.random.default_rng(4).uniform(size=(200, 2))

    @jax.jit
    @jax.vmap
    def use(centre):
        axial, simplex = theory.axial_design(centre, 0.2), theory.simplex_design(centre, 0.2)
        whole = theory.satisfies_bounds(centre, 0.2), theory.satisfies_bounds(axial).all()
        return *whole, theory.reflect_into_bounds(simplex, centre)

    backed_off, axial_inside, points = jax.device_get(use(centres))
    np.testing.assert_array_equal(backed_off, np.abs(centres - 0.5).max(axis=1) <= 0.3)
    np.testing.assert_array_equal(backed_off, axial_inside)
    assert np.abs(points - 0.5).max() <= 0.5
    np.testing.assert_allclose(np.linalg.norm(points - centres[:, None], axis=-1), 0.2, rtol=1e-5)


@pytest.mark.slow
def test_gradients_are_finite_at_zero_slopes_and_zero_noise():
    def total(slopes, noise, radius):
        values, centre = theory.upper_bound(-jnp.ones(2), noise, 0.99), slopes[0]
        results = (
            theory.backoff(slopes, radius),
            theory.backoff(slopes, radius * jnp.ones(2)),
            theory.lipschitz_bound(values, slopes, centre, centre),
            jnp.minimum(theory.safe_radius(values, slopes), 1),
            theory.halve_radius(values, slopes, radius).radius,
            theory.snr_radius(slopes, noise),
            theory.snr_radius(1.0, noise),
            theory.balanced_radius(slopes, noise),
            theory.balanced_radius(1.0, noise),
            *theory.linear_maximum(slopes, values, centre, radius),
            *theory.fit_slopes(slopes, slopes)[:2],
            theory.refine_lipschitz(slopes, slopes, slopes, noise, local=True),
        )
        return sum(jnp.sum(result) for result in results)

    gradients = jax.jit(jax.grad(total, (0, 1, 2)))(np.zeros((2, 2)), 0.0, 0.1)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    assert gradients[2] == pytest.approx(1)  # only the halved radius depends on the radius here


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.backoff([[1.0, -2.0]], 0.1), "lipschitz must be 0 or more"),
        (lambda: theory.backoff([[1.0, 2.0]], -0.1), "radius must be 0 or more"),
        (lambda: theory.axial_design([np.nan], 0.1), "centre must be finite"),
        (lambda: theory.factorial_design(np.zeros(30), 0.1), "at most 10 inputs"),
        (lambda: theory.upper_bound(0, 1, 95), "confidence must be between 0 and 1"),
        (lambda: theory.upper_bound(0, -1, 0.9), "noise must be 0 or more"),
        (lambda: theory.upper_bound(0, 1, 0.9, repeats=0), "repeats must be 1 or more"),
        (lambda: theory.upper_bound(0, 1, 0.9, method="chebychev"), "did you mean 'chebyshev'"),
        (lambda: theory.snr_radius(1, 1, sides=3), "sides must be"),
        (lambda: theory.satisfies_bounds([0.5], lower=1, upper=0), "lower must be at most"),
        (lambda: theory.safer_reference(np.zeros((0, 1)), [[1.0]], 0.1), "values is empty"),
    ],
)
def test_bad_values_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: theory.backoff(np.ones((3, 2)), np.ones(3)),
        lambda: theory.satisfies_backoff(np.ones(1), np.ones((3, 2)), 0.1),
        lambda: theory.lipschitz_bound(np.ones(3), np.ones((3, 2)), np.ones(2), np.ones(1)),
    ],
)
def test_shapes_that_would_broadcast_wrongly_are_refused(call):
    with pytest.raises(AssertionError, match="Chex"):
        call()
