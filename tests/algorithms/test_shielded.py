"""The shield keeps its bound around algorithms that are reckless on purpose, and still improves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxevop as je
from benchmarks.baselines import simd
from benchmarks.shield import RECKLESS, Leaper, peak
from jaxevop.algorithms.certificate import Certificate
from jaxevop.algorithms.parts.protocols import Readings
from jaxevop.algorithms.parts.safe_sets import Lipschitz
from jaxevop.tuning.space import Space

PROBLEM, SLOPES = peak()
KEY = jax.random.key(0)


def study(problem=PROBLEM, slopes=SLOPES, risk=1e-3, campaigns=300, cycles=150):
    return je.study(problem, je.Shielded(Leaper(), slopes, risk), campaigns, cycles)


def test_the_bound_holds_where_the_constants_are_exact_and_it_presses_on_the_limit():
    assert je.study(PROBLEM, Leaper(), 100, 20).violation_probability.value == 1
    result = study(risk=0.5, campaigns=2000)
    assert result.risk.high < 0.5
    assert result.mean_gap.value < 3 * PROBLEM.constraint_noise[0]  # the cost is the slack
    assert study(PROBLEM.replace(noise_model=je.noise.Gaussian(scale=2.5)), risk=0.5).risk.low > 0.5


def test_without_noise_it_comes_to_the_limit_and_rounding_never_takes_it_over():
    result = study(PROBLEM.replace(constraint_noise=0.0), campaigns=2000)
    assert result.risk.value == 0
    assert result.mean_gap.value < 1e-3
    assert not any("contradict" in text for text in result.warnings)


def test_the_bounds_are_the_formulas_and_repeats_tighten_them():
    task = je.Task(np.zeros(2), np.array([2.0, 1.0]), np.zeros(2), np.array([1.0, 0.1, 0.2]))
    slopes, risk, there = np.array([[1.0, 3.0], [0.5, 0.0]]), 0.01, np.array([0.5, 0.25])
    blank = Certificate.blank(task, Lipschitz.of(task, slopes), risk, 8)
    values = np.random.default_rng(0).normal(-2, 0.1, (50, 3))
    values[7, 1] = np.nan
    probes = je.Probes(np.tile(there, (50, 1)), np.arange(50) != 3)
    certificate, contradicted = blank.observe(Readings.of(task, probes, values))
    for j, own in enumerate(np.delete(values[:, 1:], 3, axis=0).T):
        own = own[np.isfinite(own)]
        k = np.arange(1, len(own) + 1)
        chance = risk / (2 * 2 * 3 * k * (k + 1))  # two constraints, and the second site
        bounds = own.cumsum() / k + task.noise[1 + j] * np.sqrt(2 * np.log(1 / chance) / k)
        found = certificate.upper_bound(jnp.asarray(there + np.array([0.1, -0.2])))[j]
        assert found == pytest.approx(bounds.min() + slopes[j] @ [0.2, 0.2], abs=1e-4)
    assert not contradicted.any()


def test_the_bounds_allow_for_each_readings_own_noise():
    task = je.Task(np.zeros(1), np.ones(1), np.zeros(1), np.array([1.0, 0.1]))
    probes, values = je.Probes(np.zeros((2, 1)), np.ones(2, bool)), np.full((2, 2), -5.0)
    multiple = np.sqrt(2 * np.log(2 * 2 * 3 / 0.01) / 2)  # the second mean at the first site

    @jax.jit
    def margin(task):
        blank = Certificate.blank(task, Lipschitz.of(task, [[1.0]]), 0.01, 4)
        return 5 + blank.observe(Readings.of(task, probes, values))[0].sites.upper[0, 0]

    given = margin(task.with_reading_noise([[np.nan, 0.4], [np.nan, np.nan]]))
    assert given == pytest.approx(multiple * np.sqrt((0.4**2 + 0.1**2) / 2), abs=1e-4)
    # If the truth lies that far above a reading of 3, its own σ must just explain the error.
    found = float(margin(task.replace(relative_noise=0.05, noise_origin=-8.0)))
    assert found == pytest.approx(multiple * (0.1 + 0.05 * (3 + found + 0.1)), abs=1e-4)


@pytest.mark.slow
def test_around_an_evop_with_no_margins_it_closes_most_of_the_gap():
    problem, normals = simd.problem((4, 3)), simd.normals(4, 3)
    limit = optimize.LinearConstraint(normals, ub=0.3 + normals @ problem.start)
    best = optimize.minimize(lambda u: np.sum((u - 0.8) ** 2), problem.start, constraints=limit)
    result = je.study(problem, je.Shielded(RECKLESS, normals), 300)
    assert result.risk.value == 0
    assert result.mean_cost.high - best.fun < 0.2 * (1 - best.fun)


@pytest.mark.slow
def test_it_changes_nothing_where_all_is_certified():
    problem = je.Problem(lambda u: (-u[0], [u[0] - 9]), [0], [1], [0.1], 0.01, 0.01)
    bare, shielded = (je.run(problem, x, KEY, 8) for x in (RECKLESS, je.Shielded(RECKLESS, [[1]])))
    np.testing.assert_allclose(shielded.points, bare.points, atol=1e-6)
    np.testing.assert_allclose(shielded.reference, bare.reference, atol=1e-6)
    assert not shielded.info.shortened.any()


def test_constants_that_are_too_small_are_noticed_and_then_nothing_more_is_tried():
    result = study(slopes=SLOPES / 3)
    assert "contradicted" in str(result)
    trace = result.replay(0)
    noticed = 1 + np.argmax(trace.status == je.Status.CONTRADICTED)
    assert trace.info.contradicted[-1].tolist() == [True]
    assert not trace.made[trace.cycle > noticed].any()
    assert not trace.unsafe_recommendations[noticed:].any()
    assert "contradict" in str(trace)


@pytest.mark.slow
def test_it_keeps_to_steps_and_known_constraints():
    def known(u):
        return jnp.array([0.1 - jnp.abs(u[0] - 104.0)])

    problem = PROBLEM.replace(steps=[0.25, 0.002], known_constraints=known)
    keys = jax.random.split(KEY, 50)
    traces = je.run_many(problem, je.Shielded(Leaper(), SLOPES), keys, 60)
    points = np.concatenate([traces.points[traces.made], *traces.reference])
    counts = (points - problem.start) / problem.steps
    np.testing.assert_allclose(counts, counts.round(), atol=1e-2)
    assert len(np.unique(counts[:, 0].round())) > 5
    assert not (jax.vmap(known)(points) > 0).any()
    assert not traces.violated.any()
    assert not traces.unsafe_recommendations.any()


def test_tuning_takes_the_settings_of_the_algorithm_inside():
    space = Space(PROBLEM, je.Shielded(RECKLESS, SLOPES), None)
    assert space.names == ["algorithm.radius", "algorithm.noise_margin", "algorithm.slope_margin"]
    assert space.algorithm(space.start + np.log(2)).algorithm.radius == 0.1


@pytest.mark.slow
def test_it_has_finite_derivatives():
    def cost(slopes):
        return je.run(PROBLEM, je.Shielded(Leaper(), slopes), KEY, 4).cost.sum()

    with jax.enable_x64(True):
        slope, step = jax.grad(cost)(SLOPES), np.array([[1e-7, 0]])
        difference = float(cost(SLOPES + step) - cost(SLOPES))
        assert float(slope[0, 0]) == pytest.approx(difference / 1e-7, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[-1.0, 1.0]],), "0 or more"),
        (([[np.inf, 1.0]],), "finite"),
        ((SLOPES, 0), "between 0 and 1"),
        ((np.ones((2, 2)),), "a row of slopes for each constraint"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        je.study(PROBLEM, je.Shielded(RECKLESS, *arguments), 10)
