"""Policies, against the algorithms that they imitate and against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevop as je
from tests.plants import RAMP_PROBABILITY, ramp, ramp_probability

KEY = jax.random.key(0)
SCHEDULE = np.array([1, 0.5, 0.8, 0.3, 1.2, 0.6])


def scheduled(factors, seen):
    return {"radius": 0.05 * factors[jnp.minimum(seen.cycle, len(factors)) - 1]}


def margins(params, seen):
    return {"noise_margin": jnp.where(seen.cycle == 1, params["first"], params["later"])}


def steady(first=3.0, **options):
    return je.Policy(je.Evop(), margins, {"first": first, "later": 3.0}, **options)


@pytest.mark.slow
def test_a_schedule_is_evops_own_and_it_sees_measurements_alone():
    problem = je.problems.cstr()
    trace = jax.device_get(je.run(problem, je.Policy(je.Evop(), scheduled, SCHEDULE), KEY, 6))
    expected = jax.device_get(je.run(problem, je.Evop(schedule=SCHEDULE), KEY, 6))
    assert trace.points == pytest.approx(expected.points, rel=1e-5)
    assert trace.info.settings["radius"] == pytest.approx(0.05 * SCHEDULE)

    seen, report = trace.info.seen, expected.info
    assert seen.slack[0] == pytest.approx(-trace.measured_constraints[0] / 0.03)
    assert seen.slack[1:] == pytest.approx(-report.upper_bound[:-1] / 0.03, abs=1e-3)
    assert seen.slopes[1:, 0] == pytest.approx(report.gradients[:-1, 0] / 0.1, abs=0.01)
    falls = trace.measured_cost[0] - trace.measured_cost[1:].reshape(6, 4).mean(axis=1)
    assert seen.gain[1:] == pytest.approx(falls[:-1] / 0.1, abs=1e-3)
    assert seen.move[1:] == pytest.approx(np.diff(trace.reference, axis=0)[:-1] / 49, abs=1e-6)
    assert seen.features.shape == (6, 8)
    assert np.abs(seen.features).max() < 4


@pytest.mark.slow
def test_pooled_evop_keeps_what_it_knows_when_the_radius_changes():
    problem, old, new = ramp().replace(steps=[0.002]), je.PooledEvop(0.05), je.PooledEvop(0.02)
    task, measured = problem.task, jnp.array([-0.5, -0.06])

    @jax.jit
    def bounds():
        state = old.init(task, measured)
        for _ in range(2):
            probes = old.ask(task, state)
            state, _ = old.tell(task, state, probes, measured + probes.points**2 - 0.25)
        state = state._replace(proposal=state.proposal._replace(remainder=jnp.array([0.01])))
        carried = new.state_from(old, state)
        return [
            (
                x.model.filter.axial_bounds(jnp.array([0.03 / r]), 3.0),
                x.proposal.move * r,
                x.proposal.remainder * r,
            )
            for x, r in ((state, 0.05), (carried, 0.02))
        ]

    for before, after in zip(*bounds(), strict=True):
        np.testing.assert_allclose(after, before, 1e-4)


@pytest.mark.slow
def test_a_constant_policy_is_its_algorithm():
    policy = je.Policy(je.PooledEvop(0.01), scheduled, np.ones(1))
    traces = [je.run(ramp(), algorithm, KEY, 5) for algorithm in (policy, je.PooledEvop(0.05))]
    np.testing.assert_allclose(traces[0].points, traces[1].points, atol=1e-5)


def test_the_score_gradient_is_that_of_the_mean_under_exploration():
    def explored(first):
        shocks, weights = np.polynomial.hermite_e.hermegauss(20)
        risks = [ramp_probability(9 - first * np.exp(0.2 * z)) for z in shocks]
        return weights @ risks / weights.sum()

    risk = je.expectation(ramp(), lambda trace: trace.violated, 2, 300_000)
    found = risk.with_errors(steady(exploration=0.2), KEY)
    assert abs(found.value - RAMP_PROBABILITY) < 4 * found.value_error
    slopes, errors = found.gradient, found.gradient_error
    expected = (explored(3.001) - explored(2.999)) / 0.002
    assert abs(slopes.params["first"] - expected) < 4 * errors.params["first"] < -0.08 * expected
    assert abs(slopes.params["later"]) < 4 * errors.params["later"]
    # The algorithm's other numbers get differences, without exploration.
    expected = (ramp_probability(5.99) - ramp_probability(6.01)) / 0.02 * 0.5**0.5
    slope, error = slopes.algorithm.slope_margin, errors.algorithm.slope_margin
    assert abs(slope - expected) < 4 * error < -0.5 * expected
    assert slopes.algorithm.noise_margin == slopes.exploration == 0
    assert (found.smoothing.params["first"], found.smoothing.algorithm.slope_margin) == (0, 0.12)


@pytest.mark.slow
def test_the_score_gradients_errors_are_its_spread():
    risk, keys = je.expectation(ramp(), lambda t: t.violated, 2, 3000), jax.random.split(KEY, 60)
    found = jax.lax.map(lambda key: risk.with_errors(steady(), key), keys)
    slopes, errors = found.gradient.params["first"], found.gradient_error.params["first"]
    assert abs(np.log(np.std(slopes, ddof=1) / np.sqrt(np.mean(errors**2)))) < 4 / (2 * 59) ** 0.5
    alone = jax.grad(lambda params: risk(steady().replace(params=params), keys[0]))(steady().params)
    assert abs(alone["first"] - np.mean(slopes)) < 4 * np.std(slopes)


def test_it_is_an_ordinary_algorithm_in_a_study(tmp_path):
    options = {"campaigns": 20_000, "cycles": 2, "checkpoint": tmp_path / "folder"}
    result = je.study(ramp(), steady(), **options)
    assert result.violating_campaigns == je.study(ramp(), je.Evop(), 20_000, 2).violating_campaigns
    assert str(result).startswith("Policy(algorithm=Evop(radius=0.05), function=")
    with pytest.raises(ValueError, match=r"first was 3.* and is now 2"):
        je.study(ramp(), steady(2.0), **options)
    for bad in (-1.0, np.nan):
        assert je.study(ramp(), steady(bad), 100, 2).failed_campaigns == 100


@pytest.mark.slow
def test_comparisons_and_rare_events():
    result = je.compare(ramp(), je.Evop(), steady(4.0), 20_000, 2).violation_probability
    assert (
        abs(abs(result.value) - ramp_probability(6) + ramp_probability(5))
        < result.high - result.low
    )
    found = je.rare_violation_probability(ramp(), steady(5.0), cycles=2)
    z = stats.norm.ppf(0.975)
    assert abs(found.value - ramp_probability(4)) < 4 * (found.high - found.low) / (2 * z)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("evop", margins), "plain algorithm"),
        ((je.Evop(), 3), "function must be"),
        ((je.Evop(), margins, {"first": jnp.tanh}), "arrays alone"),
        ((je.Evop(), lambda _, seen: seen.gain), "must give a dict"),
        ((je.Evop(), lambda _, seen: {"radios": 0.1}), "did you mean 'radius'"),
        ((je.Evop(), lambda _, seen: {"schedule": 0.1}), "unknown Evop number"),
        ((je.Evop(), lambda _, seen: {"radius": seen.slack}), r"must have shape \(\)"),
        ((je.Evop(), lambda _, seen: {"radius": 0.1 if seen.gain else 0.2}), "can't trace"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        je.run(ramp(), je.Policy(*arguments), KEY, 2)
