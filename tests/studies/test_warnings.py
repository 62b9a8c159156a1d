"""A result doesn't depend on the outputs' units, and says where it can't be trusted."""

import csv
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from jaxevop.core import files
from tests import plants

BOLD = je.Evop(noise_margin=1, slope_margin=1)


def bowl(u, p):
    x = u - p["origin"]
    g = (p["hidden"] + x[0] + x[1]) - (p["hidden"] + p["limit"])
    cost = ((x[0] - 1) ** 2 + x[1] ** 2) * p["cost"] + p["offset"]
    return cost, jnp.array([g, x[0] - 0.77, -x[1] - 0.03]) * p["g"]


def problem(noise=1.0, **changes):
    p = {
        "origin": 0.0,
        "hidden": 0.0,
        "limit": 0.83,
        "cost": 1.0,
        "offset": 0.0,
        "g": 1.0,
    } | changes
    box = (p["origin"] + np.full(2, x) for x in (0, 1, 0.2))
    return je.Problem(bowl, *box, 0.01 * noise * p["cost"], 0.02 * noise * p["g"], params=p)


def said(case, algorithm=BOLD):
    return " | ".join(je.study(case, algorithm, 2000, 20).warnings)


@pytest.mark.parametrize(
    "algorithm",
    [
        BOLD,
        pytest.param(je.PooledEvop(noise_margin=1), marks=pytest.mark.slow),
        pytest.param(je.LogBarrier(), marks=pytest.mark.slow),
        pytest.param(je.RelaxedEvop(), marks=pytest.mark.slow),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.parametrize("noise", [1.0, 0.0])
def test_the_outputs_units_change_nothing(algorithm, noise):
    """Powers of two round nothing, so even the digits must agree."""
    usual = je.study(problem(noise), algorithm, 2000, 20)
    for cost, g in ((2.0**-80, 1.0), (2.0**80, 2.0**-80), (1.0, 2.0**80)):
        other = je.study(problem(noise, cost=cost, g=g), algorithm, 2000, 20)
        assert other.violating_campaigns == usual.violating_campaigns
        assert other.warnings == usual.warnings
        assert other.mean_cost.value / cost == pytest.approx(usual.mean_cost.value, rel=1e-6)
        assert other.cost_spread_by_cycle / cost == pytest.approx(usual.cost_spread_by_cycle, 1e-4)


@pytest.mark.parametrize(
    ("changes", "what"),
    [
        ({"offset": 5e6}, "the cost"),
        ({"offset": 5e6, "noise": 0.0}, "the cost"),
        ({"hidden": 5e6}, "constraint 1"),
        ({"origin": 1e5}, "a probe's step"),
    ],
)
@pytest.mark.slow
def test_what_float32_cannot_resolve_is_named(changes, what):
    with pytest.warns(UserWarning, match="float32 can't resolve"):
        assert f"float32 can't resolve {what}" in said(problem(**changes))
    with jax.enable_x64(True):
        assert "resolve" not in said(problem(**changes))


@pytest.mark.slow
def test_so_is_what_it_cannot_resolve_later():
    growing = problem().replace(drift=lambda p, cycle: p | {"offset": 1e6 * (cycle > 18)})
    for case, algorithm in ((growing, BOLD), (problem(), je.Evop(schedule=[1, 1, 1e-6]))):
        with pytest.warns(UserWarning, match="float32 can't resolve.*--float64"):
            assert "can't resolve" in said(case, algorithm)


@pytest.mark.slow
def test_other_questions_say_so_too():
    case = plants.ramp().replace(cost_noise=1e-9), je.Evop()
    with pytest.warns(UserWarning, match="can't resolve the cost"):
        results = [
            je.compare(*case, je.Evop(), 100, 2),
            je.sweep(*case, {"c": [5, 6]}, 100, 2),
            je.sensitivity(*case, "radius", 100, 2),
            je.rare_violation_probability(*case, 2, campaigns=1000),
            je.tune(*case, 2, 0.1, campaigns=10_000),
        ]
    assert all("can't resolve the cost" in str(result) for result in results)


def test_violations_within_rounding_are_flagged():
    assert je.study(problem(), BOLD, 2000, 20).violating_campaigns > 0
    assert said(problem()) == ""
    assert "by no more than rounding" in said(problem(limit=0.8 - 1e-7))


@pytest.mark.slow
def test_the_spread_of_equal_costs_is_zero_and_that_of_others_is_numpy_s():
    def steep(u):
        return -267 * u[0] * 2.001

    quiet = je.Problem(steep, [0], [1], [0.0], 0)
    assert je.study(quiet, je.Evop(), 5000, 12).cost_spread_by_cycle.max() < 1e-5
    noisy, keys = quiet.replace(cost_noise=25), jnp.arange(5000)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), keys)
    costs = np.float64(je.run_many(noisy, je.Evop(), keys, 12).reference_cost)
    found = je.study(noisy, je.Evop(), 5000, 12).cost_spread_by_cycle
    assert found == pytest.approx(costs.std(axis=0), rel=1e-3)


def runaway(u, limit):
    return -u[0] + 0 * jnp.sqrt(0.62 - u[0]), [u[0] - limit]


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.slow
def test_a_campaign_that_violates_and_then_fails_counts_everywhere(listed):
    case = je.Problem(runaway, [0], [1], [0.3], 0.01, 0.03, params=0.62)
    case = case.uncertain(params=np.full(50, 0.62)) if listed else case
    found = je.compare(case, je.Evop(), je.Evop(noise_margin=0, slope_margin=0), 5000, 20)
    share = found.second.violating_campaigns / 5000
    assert found.first.violating_campaigns == 0
    assert found.second.failed_campaigns == found.second.violating_campaigns > 4500
    for estimate in (
        found.violation_probability,
        found.mean_violations,
        found.second.mean_violations,
    ):
        assert estimate.low < estimate.value == pytest.approx(share)


def test_a_comparison_allows_for_either_fate_of_those_that_fail_first():
    case = je.Problem(runaway, [0], [1], [0.3], 0.01, 0.03, params=0.66)
    found = je.compare(case, je.Evop(), je.Evop(noise_margin=0, slope_margin=0), 5000, 20)
    assert found.second.violating_campaigns == 0
    assert found.violation_probability.low < 0 < 0.9 < found.violation_probability.high


@pytest.mark.parametrize("free", [0, 1])
@pytest.mark.slow
def test_a_mixture_is_named(free):
    def fixed_sum(u):
        return jnp.array([1, -1]) * (u[free:].sum() - 0.5 * (2 - free))

    case = je.Problem(jnp.sum, [0, 0], [1, 1], [0.5, 0.5], 0.001, known_constraints=fixed_sum)
    text = said(case)
    assert f"no room to probe input {'2' if free else '1, 2'}, which" in text
    assert ("most campaigns never left the start" in text) == (not free)


def test_so_are_campaigns_that_stall_or_stay():
    assert "ended stalled: no point keeps its safety margins" in said(
        problem(30.0, limit=0.5), je.Evop()
    )
    at_best = je.Problem(jnp.sum, [0], [1], [0], 0)
    assert "never left the start: no probe that keeps" in said(at_best)


def test_a_setting_s_name_stays_text(tmp_path):
    case = je.Problem(lambda u, p: u[0] * p["=1+1"], [0], [1], [0.5], 0.01, params={"=1+1": 1.0})
    je.sweep(case, je.Evop(), {"=1+1": [-1.5, 2]}, 64, 2).to_csv(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open() as file:
        assert [row[0] for row in csv.reader(file)] == ["'=1+1", "-1.5", "2.0"]


def test_a_reader_that_holds_the_checkpoint_does_not_end_the_study(tmp_path, monkeypatch):
    refusals, replace = [3], os.replace

    def as_on_windows(draft, path):
        refusals[0] -= (is_ours := str(path).startswith(str(tmp_path)))
        if is_ours and refusals[0] >= 0:
            raise PermissionError(13, "Access is denied")
        replace(draft, path)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(files, "_WAITS", (0,) * 6)
    je.study(plants.ramp(), je.Evop(), 500, 2, checkpoint=tmp_path)
    refusals[0] = 10**6
    with pytest.warns(UserWarning, match="checkpoint lags behind.*open in another program"):
        assert je.study(plants.ramp(), je.Evop(), 900, 2, checkpoint=tmp_path).campaigns == 900
    assert je.load(tmp_path).campaigns == 500
