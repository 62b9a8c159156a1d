import json

import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import stats

import jaxevop as je
from jaxevop.simulation.settings import assign, read
from tests.plants import ramp_probability

CSTR = je.problems.cstr()


def wall(u, p):
    return p["shift"] - u[0], [-0.01 * p["c"] + 1000 * jnp.maximum(u[0] - 0.57, 0) ** 2]


WALL = je.Problem(wall, [0], [1], [0.5], 0, [0.01], params={"c": 6.0, "shift": 0.0})


def agrees(derivative, expected, error=0.0):
    return abs(derivative.value - expected) < 4 * np.hypot(derivative.standard_error, error)


@pytest.mark.parametrize("smoothing", [None, {"c": 0.1}])
def test_the_exact_case(smoothing):
    assert ramp_probability(6) == pytest.approx(2.279e-2, rel=1e-3)
    expected = (ramp_probability(6.001) - ramp_probability(5.999)) / 0.002
    result = je.sensitivity(WALL, je.Evop(), "c", 1_000_000, cycles=2, smoothing=smoothing)
    assert result.smoothing == (smoothing or {"c": 0})
    for derivative in (result.violation_probability["c"], result.mean_violations["c"]):
        assert agrees(derivative, expected)
        assert derivative.standard_error < 0.012 * expected


@pytest.mark.parametrize("smoothing", [None, {"c": 0.1}])
def test_standard_errors_match_the_spread_over_seeds(smoothing):
    runs = [
        je.sensitivity(WALL, je.Evop(), "c", 16_000, 2, seed, smoothing=smoothing).to_dict()
        for seed in range(16)
    ]
    for statistic in ("violation_probability", "mean_cost"):
        values, errors = (
            [run[statistic]["c"][k] for run in runs] for k in ("value", "standard_error")
        )
        low, high = np.sqrt(stats.chi2.interval(0.999, 15)) / 15**0.5
        assert low < np.std(values, ddof=1) / np.mean(errors) < high


def test_a_parameter_of_a_noiseless_output_is_smoothed():
    result = je.sensitivity(
        WALL.replace(params={"c": 6, "shift": 2.0}), je.Evop(), "shift", 1000, 2
    )
    assert result.smoothing == {"shift": 0.04}
    assert result.mean_cost["shift"].value == pytest.approx(1, abs=1e-4)
    assert "unreliable" in str(result)


def test_the_score_includes_the_cost_own_derivative():
    result = je.sensitivity(WALL.replace(cost_noise=0.5), je.Evop(), "shift", 100_000, 2)
    assert result.smoothing == {"shift": 0}
    assert agrees(result.mean_cost["shift"], 1)
    assert result.mean_cost["shift"].standard_error < 0.01


@pytest.mark.slow
def test_the_cstr_agrees_with_differences_of_studies():
    names, count = ["noise", "noise_margin", "slope_margin", "byproduct_limit"], 40_000
    result = je.sensitivity(CSTR, je.Evop(), names, count, seed=1)
    json.dumps(result.to_dict(), allow_nan=False)
    assert not result.warnings
    for name in names:
        value = read(CSTR, je.Evop(), name)
        step = value * (0.02 if result.smoothing[name] else 0.005)
        above, below = (
            je.study(*assign(CSTR, je.Evop(), {name: value + h}), count) for h in (step, -step)
        )
        for statistic in ("violation_probability", "mean_cost"):
            difference = getattr(above, statistic).value - getattr(below, statistic).value
            derivative = getattr(result, statistic)[name]
            # A wider difference on as many common random numbers is at least as precise.
            assert agrees(derivative, difference / (2 * step), derivative.standard_error)
        probability = result.violation_probability[name]
        assert probability.standard_error < 0.15 * abs(probability.value)


def test_the_radius_gets_the_derivative_of_the_stated_smoothing():
    # Without noise, the probe at 0.5 + δ violates from δ = 0.07 + √6e-5 on: a single jump.
    jump, radius, width = 0.07 + 6e-5**0.5, 0.075, 0.005
    noiseless = WALL.replace(constraint_noise=0)
    algorithm = je.Evop(radius)
    result = je.sensitivity(noiseless, algorithm, "radius", 160, 1, smoothing={"radius": width})
    parabola = 0.75 * (1 - ((jump - radius) / width) ** 2) / width
    assert result.violation_probability["radius"].value == pytest.approx(parabola, rel=0.05)
    assert "over ±0.005" in str(result)


def test_a_list_gives_a_derivative_for_each_entry():
    assert je.sensitivity(CSTR, je.Evop(), "start", 100).smoothing == {
        "start[0]": pytest.approx(0.98),
        "start[1]": pytest.approx(0.98),
    }


@pytest.mark.parametrize(
    ("algorithm", "names", "options", "message"),
    [
        (je.Evop(), "radios", {}, "did you mean 'radius'"),
        (je.Evop(), [], {}, "settings is empty"),
        (je.Evop(noise_margin=0), "noise_margin", {}, "no default size"),
        (je.Evop(0.5), "radius", {}, "leaves the values that radius may take"),
        (je.Evop(), "radius", {"smoothing": 0.1}, "must be a dict"),
        (je.Evop(), "radius", {"smoothing": {"k1": 0.1}}, "unknown setting in smoothing"),
        (je.Evop(), "radius", {"campaigns": 3}, "campaigns must be"),
    ],
)
def test_bad_input(algorithm, names, options, message):
    with pytest.raises(ValueError, match=message):
        je.sensitivity(CSTR, algorithm, names, **options)


def root_at_a_bound(u, p):
    return u[0], [0.1 * jnp.sqrt(p["k"] * u[0]) - 0.5 * u[0] - 0.002]


def by_odeint(u, p):
    y = odeint(lambda y, t: -p["k"] * u[0] * y, jnp.ones(1), jnp.arange(2.0), rtol=1e-4, atol=1e-4)
    return y[-1, 0], [0.5 - y[-1, 0]]


@pytest.mark.parametrize("plant", [root_at_a_bound, by_odeint])
@pytest.mark.slow
def test_smoothing_takes_over_where_the_score_has_no_slope(plant):
    problem = je.Problem(plant, [0], [1], [0.2], 0.01, 0.03, params={"k": 1.0})
    case = problem, je.Evop(noise_margin=0.5, slope_margin=0.5, backoff=False), "k", 2000, 10
    found = je.sensitivity(*case)
    assert found.smoothing == {"k": 0.02}
    assert found.mean_cost == je.sensitivity(*case, smoothing={"k": 0.02}).mean_cost
    assert np.isfinite(found.mean_cost["k"].value)
