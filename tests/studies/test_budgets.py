"""Campaigns with a budget of experiments, their curves, and the suite."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import jaxevop as je
from jaxevop.cli import cli
from tests.studies.test_recommendations import PROBLEM, Hasty, holds, truth

BUDGET, CAMPAIGNS = 24, 64


def bowl(u, height):
    return jnp.sum((u - jnp.array([0.3, -0.2])) ** 2) + height, [u[0] - 0.27]


# Its campaigns reach an edge of the box, where their cycles have fewer experiments.
EDGE = je.Problem(bowl, [0, 0], [1, 1], [0.1, 0.1], 0.03, 0.01, params=0.0, optimal_cost=0.0409)
KEYS = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(CAMPAIGNS))


def cut_short(problem):
    """Whole campaigns without a budget, and the last cycle that each could afford."""
    traces = jax.device_get(je.run_many(problem, je.Evop(), KEYS, BUDGET - 1))
    spent = np.array(
        [np.bincount(*x).cumsum() for x in zip(traces.cycle, traces.made, strict=True)]
    )
    return traces, spent, np.sum(spent <= BUDGET, axis=1) - 1


@pytest.mark.parametrize("path", ["kernel", "plain"])
def test_a_budget_cuts_a_campaign_before_the_first_cycle_that_exceeds_it(path):
    traces, spent, last = cut_short(EDGE)
    assert len(set(last)) > 1
    options = {"experiments": BUDGET, "keep_campaigns": True, "path": path}
    result = je.study(EDGE, je.Evop(), CAMPAIGNS, **options)
    rows, every = result.per_campaign, np.arange(CAMPAIGNS)
    np.testing.assert_array_equal(rows["experiments"], spent[every, last])
    np.testing.assert_allclose(rows["final_reference"], traces.reference[every, last], atol=1e-6)
    np.testing.assert_array_equal(rows["stalled"], traces.status[every, last - 1] == 2)

    cycles = np.minimum(np.arange(last.max() + 1), last[:, None])
    gaps = np.where(traces.made, traces.cost - EDGE.optimal_cost, 0)
    regret = np.array([np.bincount(*x).cumsum() for x in zip(traces.cycle, gaps, strict=True)])
    for found, whole in (
        (result.mean_experiments_by_cycle, spent),
        (result.mean_gap_by_cycle, traces.reference_cost - EDGE.optimal_cost),
        (result.mean_regret_by_cycle, regret),
    ):
        np.testing.assert_allclose(found, np.take_along_axis(whole, cycles, 1).mean(0), 1e-4)


@pytest.mark.slow
def test_traces_keep_to_it_and_have_derivatives():
    traces, spent, last = cut_short(EDGE)
    short = je.run_many(EDGE, je.Evop(), KEYS, experiments=BUDGET)
    np.testing.assert_array_equal(short.made, traces.made & (traces.cycle <= last[:, None]))
    ended = np.arange(1, BUDGET) > last[:, None]
    np.testing.assert_array_equal(short.status, np.where(ended, je.Status.ENDED, traces.status))

    def total(height):
        return je.run(
            EDGE.replace(params=height), je.Evop(), KEYS[0], experiments=BUDGET
        ).cost.sum()

    assert jax.grad(total)(0.0) == spent[0, last[0]]
    replayed = je.study(EDGE, je.Evop(), 2, experiments=BUDGET).replay(1)
    assert f"{last[1]} cycles, {spent[1, last[1]]:g} experiments" in str(replayed)


def test_a_plant_that_drifts_is_judged_when_the_budget_ends():
    problem = EDGE.replace(drift=lambda params, cycle: params + cycle, optimal_cost=None)
    traces, _, last = cut_short(problem)
    result = je.study(problem, je.Evop(), CAMPAIGNS, experiments=BUDGET, keep_campaigns=True)
    expected = traces.reference_cost[np.arange(CAMPAIGNS), last]
    np.testing.assert_allclose(result.per_campaign["final_cost"], expected, 1e-5)


def test_each_listed_plant_has_its_own_regret():
    heights = np.array([0.0, 5.0, 11.0])
    family = EDGE.uncertain(params=heights, optimal_cost=0.0409 + heights)
    one, many = (je.study(x, je.Evop(), 300, experiments=BUDGET) for x in (EDGE, family))
    np.testing.assert_allclose(many.mean_regret_by_cycle, one.mean_regret_by_cycle, 1e-2)


class Twice(Hasty):
    def ask(self, task, state):
        return je.Probes(jnp.stack([task.start] * 2), jnp.ones(2, bool))


def test_rare_events_keep_to_it():
    options = {"recommendations": True, "campaigns": 30_000, "confidence": 0.999}
    found = je.rare_violation_probability(PROBLEM, Twice(4.0), experiments=6, **options)
    assert holds(found, truth(4, 2))
    assert found.high < truth(4, 3)


def test_the_curves_and_the_suite_are_drawn():
    found = je.suite({"slope": PROBLEM}, {"once": Hasty(), "twice": Twice()}, 200, experiments=7)
    twice, ax = found.results["slope"]["twice"], Figure().add_subplot()
    gap, regret = je.plots.regret_curve(twice, ax=je.plots.gap_curve(twice, ax=ax)).lines
    np.testing.assert_allclose(regret.get_xydata(), [[n, 0.5 * n] for n in (1, 3, 5, 7)], 1e-6)
    assert gap.get_ydata()[[0, -1]] == pytest.approx([0.5, twice.mean_gap.value])
    marks = [line.get_ydata() for line in je.plots.summary(found).axes[0].lines]
    assert [twice.risk.value] in [list(x) for x in marks]


def test_every_panel_of_a_suite_reaches_the_highest_risk():
    problems = {"safe": PROBLEM.replace(), "unsafe": PROBLEM}
    found = je.suite(problems, {"bold": lambda p: Hasty(0.0 if p is PROBLEM else 5.0)}, 200, 3)
    first, second = je.plots.risk_against_gap(found).axes
    assert second.get_ylim()[1] > 0.8
    heights = (ax.transData.transform([1, 0.1])[1] for ax in (first, second))
    assert next(heights) == pytest.approx(next(heights))


def test_a_comparison_shows_the_budgets_and_warns_if_they_differ():
    unfair = je.compare(PROBLEM, Hasty(), Twice(), 100, cycles=3)
    assert "the second makes 7 experiments a campaign and the first only 4" in str(unfair)
    fair = je.compare(PROBLEM, Hasty(5.0), Twice(5.0), 100, experiments=7)
    assert fair.first.experiments == fair.second.experiments == 700
    assert fair.warnings == []


@pytest.mark.parametrize(
    ("given", "message"),
    [({"cycles": 40, "experiments": 9}, "only one"), ({"experiments": 1}, "from 2")],
)
def test_a_bad_length_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        je.study(PROBLEM, Hasty(), **given)


def test_a_suite_resumes_and_skips_what_cannot_run(tmp_path):
    problems = {"a/b": PROBLEM, "A/B": PROBLEM.replace(steps=[0.1])}
    algorithms = {"own": lambda problem: Hasty(problem.n_inputs + 1.0)}
    options = {"experiments": lambda problem: 4 * problem.n_inputs, "checkpoint": tmp_path}
    first = je.suite(problems, algorithms, 100, **options)
    assert list(first.skipped) == [("A/B", "own")]
    assert "doesn't keep to steps" in str(first)
    more = je.suite(problems, algorithms | {"twice": Twice()}, 200, **options)
    assert more.to_pandas()["experiments"].tolist() == [4, 3]
    expected = je.study(PROBLEM, Hasty(), 200, experiments=4)
    assert more.results["a/b"]["own"].risk == expected.risk
    with pytest.raises(ValueError, match="more than the 100"):
        je.suite(problems, algorithms, 100, **options)
    (folder,) = tmp_path.glob("*/own*")
    with pytest.raises(ValueError, match="experiments"):
        je.study(PROBLEM, Hasty(), 200, cycles=3, checkpoint=folder)


def test_the_commands_take_a_budget():
    def output(line):
        return CliRunner().invoke(cli, f"{line} --campaigns 50 --json", catch_exceptions=False)

    assert json.loads(output("study cstr --experiments 10").stdout)["experiments"] == 450
    suite = json.loads(
        output("suite --problem cstr --algorithm evop --experiments-per-input 7").stdout
    )
    assert suite["results"]["cstr"]["evop"]["experiments"] == 650
    with pytest.raises(ValueError, match="only one"):
        output("study cstr --experiments 10 --cycles 40")
