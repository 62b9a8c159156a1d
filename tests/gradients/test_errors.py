"""Intervals on slopes hold their level, and what a sample can't tell comes out as unknown."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from tests.gradients import known
from tests.plants import ramp

RAMP = ramp().plant


def holds(found, runs):
    """No more intervals miss than 5%, to three standard errors, and most of them are finite."""
    return found[0] > 0.95 - 3 * (0.95 * 0.05 / runs) ** 0.5 and found[1] < 0.4


def test_an_entry_of_a_long_array():
    assert all(holds(found, 100) for found in known.long_array(20, 100, campaigns=4000))


@pytest.mark.slow
def test_few_campaigns_and_few_events():
    cases = [*known.by_expectation(6.0, 100, 300), *known.skewed(1, 10, 300)]
    assert all(holds(found, 300) for found in [*cases, *known.by_policy(3, 2000, 300)])
    assert holds(known.by_sensitivity(6.0, 100, 0, 60), 60)


@pytest.mark.slow
def test_a_jump_between_the_distances_of_the_pairs():
    assert holds(known.at_a_jump(12), 12)


@pytest.mark.parametrize("smoothing", [None, {"c": 0.1}])
def test_with_no_event_a_slope_is_unknown(smoothing):
    result = je.sensitivity(ramp(2.0), je.Evop(), "c", 1000, 2, smoothing=smoothing)
    slope = result.violation_probability["c"]
    assert (slope.low, slope.high) == (-np.inf, np.inf)
    assert "unknown" in str(result).splitlines()[2]
    assert json.loads(json.dumps(result.to_dict()))["mean_violations"]["c"]["low"] is None


def test_so_it_is_in_an_expectation_and_in_an_integer():
    problem = ramp().replace(params={"c": 2.0, "broken_above": 2})
    risk = je.expectation(problem, lambda trace: trace.violated, 2, 1000)
    found = risk.with_errors(je.Evop(), jax.random.key(0), problem)
    own, plant = found.gradient_error
    errors = found.value_error, own.noise_margin, plant.params["c"], plant.params["broken_above"]
    assert np.all(np.isposinf(errors))


def bisected(c):
    def halve(_, ends):
        middle = ends.mean()
        return jnp.where(middle > c, ends.at[1].set(middle), ends.at[0].set(middle))

    return jax.lax.fori_loop(0, 24, halve, jnp.array([0.0, 16.0])).mean()


@pytest.mark.parametrize(
    "hide",
    [
        lambda c, u: bisected(c),
        pytest.param(lambda c, u: jnp.round(c, 3), marks=pytest.mark.slow),
        # Right at the start, and only a tenth too small elsewhere.
        pytest.param(
            lambda c, u: c - jnp.where(u > 0.52, 0.1, 0) * (c - jax.lax.stop_gradient(c)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_plant_whose_slopes_jax_gets_wrong_is_smoothed(hide):
    def plant(u, params):
        return RAMP(u, {"c": hide(params["c"], u[0]), "broken_above": 2.0})

    problem = je.Problem(plant, [0], [1], [0.5], 0, [0.01], params={"c": 6.0})
    result = je.sensitivity(problem, je.Evop(), "c", 100_000, 2)
    slope = result.violation_probability["c"]
    assert result.smoothing == {"c": pytest.approx(0.12)}
    assert abs(slope.value - known.ramp_slope(6.0, 0.12)) < 4 * slope.standard_error < 0.02
