"""Contexts, missing readings, outliers, uneven noise and carry-over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from benchmarks.shield import Leaper
from jaxevop.parts import Readings, Report
from jaxevop.simulation.settings import assign
from jaxevop.studies.description import differences

KEY = jax.random.key(0)


def plant(u):
    return -u[0] + (u[2] - 0.5) ** 2, [u[0] + 0.1 * u[1] - 2]


def ramp(key, cycle):
    return 11 + 0.5 * cycle + 0.1 * jax.random.uniform(key)


def problem(**options):
    return je.Problem(plant, [0, 10, 0], [1, 14, 1], [0.2, 12, 0.5], 0.01, 0.02, **options)


class Echo(je.Algorithm):
    """It knows nothing of contexts or of NaN, and reports what it is told."""

    def init(self, task, measured, key):
        return task.start, measured

    def ask(self, task, state):
        return je.Probes.permitted(task, state[0][None] + jnp.array([[0.01], [0.02]]))

    def tell(self, task, state, probes, measured):
        point = state[0] + 0.01 + 0 * (jnp.sum(measured) + jnp.sum(state[1]))
        return (point, state[1]), Report(jnp.int32(je.Status.MOVED), measured, probes.points)

    def reference(self, task, state):
        return state[0]


def test_an_algorithm_never_sees_a_context_but_keeps_known_constraints_at_its_value():
    limited = problem(contexts={1: ramp}, known_constraints=lambda u: u[0] + u[1] - 13.5)
    trace = je.run(limited, Echo(), KEY, 8)
    course = np.minimum(trace.points[0, 1] + 0.5 * np.arange(9), 14)
    assert 11 < course[0] < 11.1
    np.testing.assert_allclose(trace.points[:, 1], course[trace.cycle], rtol=1e-6)
    np.testing.assert_allclose(trace.reference[:, 1], course, rtol=1e-6)
    np.testing.assert_allclose(
        trace.reference_constraints, limited.evaluate(trace.reference)[1], 1e-5
    )
    assert trace.info.backoff.shape == (8, 2, 2)
    np.testing.assert_array_equal(trace.made, trace.cycle <= 4)


def test_an_experiment_is_repeated_until_it_has_every_reading():
    gaps = problem(noise_model=je.noise.Gaussian(missing=0.3, autocorrelation=0.5, correlation=0.5))
    traces = je.run_many(gaps, Echo(), jax.random.split(KEY, 200), 20)
    made, lost = np.asarray(traces.made), np.isnan(traces.measured_cost)
    assert abs(lost[made].mean() - 0.3) < 4 * np.sqrt(0.21 / made.sum())
    assert lost[:, 0].any()
    assert not traces.failed.any()
    assert np.isfinite(traces.reference).all()
    assert np.isfinite(traces.info.upper_bound).all()
    for i in range(10):  # a literal version
        trace = jax.tree.map(lambda x, i=i: np.asarray(x)[i], traces)
        readings = np.column_stack([trace.measured_cost, trace.measured_constraints])
        held, begun = readings[:1], False
        for k in range(20):
            if np.isfinite(held).all():
                held, begun = np.full((2, 2), np.nan), True
            rows = 1 + 2 * k + np.arange(len(held))
            assert trace.made[rows].tolist() == np.isnan(held).any(axis=1).tolist()
            held = np.where(np.isnan(held), readings[rows], held)
            told = begun and np.isfinite(held).all()
            assert trace.status[k] == (je.Status.MOVED if told else je.Status.STAYED)
            np.testing.assert_array_equal(trace.info.upper_bound[k], held if told else 0)


def test_readings_carry_over_and_their_noise_grows_with_them():
    options = {"carry_over": [0.0, 0.4], "relative_noise": 0.1, "noise_origin": [0, -2]}
    biased = problem(noise_model=je.noise.Gaussian(scale=0, bias=1), **options)
    trace = je.run(biased, Echo(), KEY, 4)
    lagging = np.array(trace.constraints[:, 0])
    for i in range(1, len(lagging)):
        lagging[i] = 0.6 * lagging[i] + 0.4 * lagging[i - 1]
    expected = lagging + 0.02 + 0.1 * np.abs(lagging + 2)
    np.testing.assert_allclose(trace.measured_constraints[:, 0], expected, rtol=1e-5)
    np.testing.assert_allclose(trace.measured_cost, trace.cost + 0.01 + 0.1 * abs(trace.cost), 1e-5)

    task, probes = biased.task, je.Probes(np.zeros((2, 3)), np.ones(2, bool))
    own = task.with_reading_noise([[np.nan, np.nan], [7, np.nan]])
    readings = Readings.of(own, probes, np.array([[-3, 1], [1, np.nan]]))
    np.testing.assert_allclose(readings.noise, [[0.31, 0.32], [7, 0.02]], rtol=1e-6)


def test_outliers_and_gaps_leave_the_other_errors_as_they_were():
    given = (), jax.random.normal(KEY, (5000, 2)), np.ones(5000, bool), KEY
    _, errors = je.noise.Gaussian(missing=[0.1, 0], outliers=0.2).errors(*given)
    slips = np.round(np.asarray(errors - given[1]), 3)
    assert not np.isnan(slips[:, 1]).any()
    for found, chance in ((np.isnan(slips), 0.1), (slips == 20, 0.09), (slips == -20, 0.09)):
        assert abs(found[:, 0].mean() - chance) < 4 * np.sqrt(chance / 5000)
    assert set(slips[:, 1]) == {-20, 0, 20}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"contexts": [1]}, "must be a dict"),
        ({"contexts": {3: ramp}}, "from 0 to 2"),
        ({"contexts": {1: 12.0}}, "must be a function"),
        ({"contexts": {1: lambda key, cycle: float(cycle)}}, "can't trace"),
        ({"contexts": {0: lambda *_: 0, 1: ramp, 2: lambda *_: 1}}, "every input"),
        ({"contexts": {1: ramp}, "steps": [0, 1, 0]}, "step of 0"),
        ({"contexts": {0: ramp}}, "in its own units"),
        ({"optimal_cost_at": jnp.sum}, "for a problem with contexts"),
        ({"contexts": {1: ramp}, "optimal_cost_at": float}, "can't trace optimal_cost_at"),
        ({"carry_over": 1}, "below 1"),
        ({"relative_noise": 2}, "0.02 for 2%"),
        ({"relative_noise": [0.1] * 3}, "or 2 for the cost"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        problem(**options)


def test_a_study_shows_the_gap_to_a_moving_optimum_and_when_the_shield_abstains():
    """After the jump even the start violates, so only making no experiment is safe."""
    moving = je.Problem(
        lambda u: (-u[0], [u[0] + 2 * u[1] - 1.6]),
        *([0, 0], [1, 1], [0.1, 0.5], 0.01, 0.01),
        contexts={1: lambda key, cycle: jnp.where(cycle // 20 == 1, 0.9, ramp(key, 0) - 10.55)},
        optimal_cost_at=lambda values: 2 * values[0] - 1.6,
        noise_model=je.noise.Gaussian(missing=0.05),
    )
    shield = je.Shielded(Leaper(), [[1, 2]])
    own = {
        "withheld": lambda x: x.uncertified.sum(),
        "unsafe": lambda x: x.unsafe_recommendations.any(),
    }
    result = je.study(moving, shield, 200, 60, statistics=own, keep_campaigns=True)
    assert (result.risk.value, result.statistics["unsafe"].value) == (0, 0)
    assert (result.failed_campaigns, result.statistics["withheld"].value) == (0, 20)
    assert result.uncertified == (200, 0, 200 * 20)
    assert "knew no safe setting" in str(result)
    ends = result.per_campaign["final_reference"]
    gaps = 1.6 - 2 * ends[:, 1] - ends[:, 0]
    np.testing.assert_allclose(result.per_campaign["gap"], gaps, atol=1e-6)
    assert result.mean_gap_by_cycle[-1] == pytest.approx(gaps.mean(), abs=1e-5)
    assert result.mean_gap.value == pytest.approx(gaps.mean(), abs=1e-5)
    assert result.mean_gap_by_cycle[0] == pytest.approx(1.5 - 2 * ends[:, 1].mean(), abs=1e-5)
    assert 0 < gaps.mean() < 0.2 * result.mean_gap_by_cycle[0]
    assert moving.replace(contexts={1: moving.contexts[1]}).optimal_cost_at is not None
    assert (
        moving.replace(upper=[2, 1]).optimal_cost_at
        is moving.replace(contexts=None).optimal_cost_at
        is None
    )


def test_options_that_are_off_can_be_set_by_name():
    values = {"noise_model.missing[1]": 0.1, "carry_over": 0.3, "relative_noise": [0, 0.1]}
    changed, _ = assign(problem(), je.Evop(), values | {"noise": 2})
    assert (changed.noise_model.missing.tolist(), changed.carry_over) == ([0, 0.1], 0.3)
    assert changed.relative_noise.tolist() == [0, 0.2]
    with pytest.raises(ValueError, match="from 0 to 1"):
        assign(problem(), je.Evop(), {"noise_model.outliers": 5})


def test_a_checkpoint_from_before_an_option_refuses_a_study_that_uses_it():
    old = {"problem": {"noise_model": {"scale": 1}}}
    assert not list(differences(old, {"problem": {"noise_model": {"scale": 1, "missing": None}}}))
    assert list(differences(old, {"problem": {"noise_model": {"scale": 1, "missing": 1e-9}}}))


@pytest.mark.slow
def test_evop_decides_as_on_clean_readings_and_widens_its_margin_with_the_reading():
    exact = problem(relative_noise=0.01, noise_model=je.noise.Gaussian(scale=0, missing=0.0))
    gaps = exact.replace(noise_model=je.noise.Gaussian(scale=0, missing=0.2))
    clean, spoilt = (je.run(x, je.Evop(), KEY, 30) for x in (exact, gaps))
    told = np.asarray(spoilt.info.admissible).any(axis=1)
    assert 5 < told.sum() < 20
    np.testing.assert_array_equal(spoilt.reference[1:][told], clean.reference[1 : 1 + told.sum()])
    margin = 3 * (0.02 + 0.01 * np.abs(clean.constraints[:7]).max())
    assert clean.info.upper_bound[0] == pytest.approx(clean.reference_constraints[1] + margin)


@pytest.mark.slow
def test_safeopt_follows_a_context_and_abstains_beyond_those_seen():
    swinging = je.Problem(
        lambda u: (-u[1], [u[0] + u[1] - 1]),
        *([0, 0], [1, 1], [0.3, 0.1], 0.01, 0.01),
        contexts={0: lambda key, cycle: jnp.where(cycle < 40, 0.3 + 0.1 * jnp.sin(cycle / 2), 1)},
        noise_model=je.noise.Gaussian(missing=0.1),
    )
    safeopt = je.SafeOpt(beta=3, length_scale=0.4, capacity=40, grid=31)
    traces = je.run_many(swinging, safeopt, jax.random.split(KEY, 32), 45)
    assert np.isnan(traces.measured_constraints[:, 0]).any()
    assert not (traces.violated | traces.failed).any()
    assert np.median(traces.reference_constraints[:, 30:40]) > -0.1  # less than the swing
    assert traces.uncertified[:, 40:].all()
    assert not traces.made[:, 40:].any()


def test_a_gaussian_process_takes_its_prior_from_each_outputs_first_reading():
    def reading(values):
        return Readings.of(problem().task, je.Probes(np.zeros((1, 3)), np.ones(1, bool)), [values])

    model = je.parts.GaussianProcess(capacity=2)
    state = jax.jit(lambda x, y: model.init(x).observe(y).state)(
        reading([np.nan, -3]), reading([70, -9])
    )
    np.testing.assert_array_equal([state.prior_mean, state.amplitude], [[70, 0], [0.5, 6]])
