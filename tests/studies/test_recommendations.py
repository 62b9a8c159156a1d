"""A recommendation beyond a limit is counted everywhere, and a solver's infinity nowhere."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevop as je

DATA = Path(__file__).parents[1] / "data"
CYCLES, SIGMA = 3, 0.1


class Report(NamedTuple):
    status: jax.Array
    upper_bound: jax.Array
    backoff: jax.Array


class Hasty(je.Algorithm):
    """It only ever measures the start, and recommends where its last reading puts the limit."""

    noise_margin: float = 2.0

    def init(self, task, measured, key):
        return task.start

    def ask(self, task, state):
        return je.Probes(task.start[None], jnp.ones(1, bool))

    def tell(self, task, state, probes, measured):
        bound = measured[0, 1:] + self.noise_margin * task.noise[1:]
        return jnp.clip(task.start - bound, 0, 1), Report(jnp.int32(0), bound, 0 * bound)

    def reference(self, task, state):
        return state


def slope(plant=lambda u: (-u[0], [u[0] - 0.6])):
    return je.Problem(plant, [0], [1], [0.1], 0.01, SIGMA, optimal_cost=-0.6)


PROBLEM = slope()


def truth(margin, cycles=CYCLES):
    """A recommendation is unsafe just if its reading was too low by the margin."""
    return -np.expm1(cycles * stats.norm.logcdf(margin))


def holds(found, value):
    return found.low <= value <= found.high


@pytest.mark.parametrize("path", ["kernel", "plain"])
def test_a_study_counts_them_apart_from_violations(path):
    result = je.study(
        PROBLEM, Hasty(), 20_000, CYCLES, confidence=0.999, keep_campaigns=True, path=path
    )
    counts = result.unsafe_recommendations
    assert result.violating_campaigns == 0
    assert holds(result.unsafe_recommendation_probability, truth(2))
    assert result.risk == result.unsafe_recommendation_probability
    assert counts.campaigns == counts.without_violation
    assert counts.campaigns == result.per_campaign["unsafe_recommendation"].sum()
    assert stats.binomtest(counts.final, 20_000, truth(2, 1)).pvalue > 1e-3
    assert f"{counts.campaigns:,} of the campaigns with no violation" in result.warnings[0]
    assert str(result.risk) in str(result)
    trace = result.replay(counts.first[0])
    np.testing.assert_array_equal(trace.unsafe_recommendations, trace.reference[:, 0] > 0.6)
    assert trace.unsafe_recommendations.any()
    assert "unsafe recommendations" in str(trace)


def test_a_limit_is_not_met_by_the_experiments_alone():
    result = je.study(PROBLEM, Hasty(), cycles=CYCLES, below=0.01)
    assert result.violation_probability.high < 0.01
    assert result.is_below is False


def test_sweeps_comparisons_and_suites_have_them():
    run = {"campaigns": 20_000, "cycles": CYCLES, "confidence": 0.999}
    grid = je.sweep(PROBLEM, Hasty(), {"noise_margin": [1, 2]}, **run)
    assert np.all(grid.values("risk_low") < truth(np.array([1, 2])))
    assert np.all(grid.values("unsafe_recommendation_probability_high") > truth(np.array([1, 2])))
    comparison = je.compare(PROBLEM, Hasty(1.0), Hasty(2.0), **run)
    assert holds(comparison.risk, truth(2) - truth(1))
    assert comparison.unsafe_recommendation_probability.high < 0
    table = je.suite({"slope": PROBLEM}, {"hasty": Hasty()}, **run)
    assert table.to_pandas()["risk"].tolist() == [grid[1].risk.value]
    for shown in (grid, table):
        assert str(grid[1].unsafe_recommendation_probability) in str(shown)


def test_a_rare_one_is_found_or_said_to_be_left_out():
    run = {"cycles": CYCLES, "campaigns": 30_000, "confidence": 0.999}
    found = je.rare_violation_probability(PROBLEM, Hasty(4.5), recommendations=True, **run)
    assert found.reliable
    assert holds(found, truth(4.5))
    assert found.high < 1.4 * found.low  # which the last cycle's third would exceed
    assert "recommendations=True" in je.rare_violation_probability(PROBLEM, Hasty(), **run).message


def test_tuning_keeps_its_limit_on_them():
    tuned = je.tune(PROBLEM, Hasty(), CYCLES, 0.01, campaigns=10_000)
    assert tuned.violation_probability.value == 0
    assert 0 < truth(tuned.algorithm.noise_margin) < tuned.upper_bound < 0.01
    assert holds(tuned.risk, truth(tuned.algorithm.noise_margin))


def test_one_at_which_the_plant_fails_is_not_called_safe():
    problem = slope(lambda u: (-u[0], [jnp.where(u[0] > 0.6, jnp.nan, u[0] - 0.6)]))
    result = je.study(problem, Hasty(), 5000, CYCLES, confidence=0.999)
    assert result.risk.low == 0
    assert result.risk.high > truth(2)
    assert "recommended points" in result.warnings[0]


def test_an_older_result_says_that_it_lacks_them():
    old = je.load(DATA / "checkpoint-v2.json")
    assert old.risk is old.unsafe_recommendation_probability is old.unsafe_recommendations is None
    assert old.to_dict()["risk"] is old.mean_regret_by_cycle is None
    assert "not counted" in str(old)


def test_a_statistic_may_still_be_named_risk():
    own = {"risk": lambda trace: trace.final_cost}
    grid = je.sweep(PROBLEM, Hasty(), {"noise_margin": [2]}, 100, CYCLES, statistics=own)
    assert grid.values("risk")[0] == pytest.approx(grid[0].mean_cost.value)


def test_a_solvers_infinity_is_a_failure_just_as_its_nan():
    def problem(failure):
        return slope(lambda u: (-u[0], [jnp.where(u[0] > 0.32, failure, u[0] - 2)]))

    results = [je.study(problem(x), je.Evop(), 100, 20) for x in (jnp.nan, jnp.inf)]
    assert results[0].violation_probability.high == results[1].violation_probability.high == 1
    for result in results:
        assert (result.violating_campaigns, result.failed_campaigns) == (0, 100)
        assert result.worst_violation.tolist() == result.violations_by_constraint.tolist() == [0]
    trace = results[1].replay(0)
    assert np.isposinf(trace.constraints).any()
    assert not trace.violated
    rare = je.rare_violation_probability(problem(jnp.inf), je.Evop(), 20, campaigns=1000)
    assert (rare.plain_violations, rare.high) == (0, 1)
