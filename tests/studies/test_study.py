import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from jaxevop.engine import Engine, Runner, compiled
from tests.plants import RAMP_PROBABILITY, ramp


def traces(problem, algorithm, campaigns, cycles, seed=0):
    def one(i):
        return je.run(problem, algorithm, jax.random.fold_in(jax.random.key(seed), i), cycles)

    return jax.jit(jax.vmap(one))(jnp.arange(campaigns))


def test_every_statistic_is_that_of_the_full_traces(float64):
    problem = je.problems.cstr()
    result = je.study(problem, je.Evop(), 3000, 40, seed=5)
    trace = traces(problem, je.Evop(), 3000, 40, seed=5)
    violations, g, cost = map(np.asarray, (trace.violations, trace.constraints, trace.final_cost))
    cycle, violating = np.asarray(trace.cycle[0]), violations.any(axis=1)

    assert result.violating_campaigns == violating.sum() > 0
    assert result.first_violating == np.flatnonzero(violating)[:100].tolist()
    assert result.stalled_campaigns == (trace.status[:, -1] == je.Status.STALLED).sum() > 0
    assert result.experiments == trace.made.sum()
    assert result.violations_per_experiment == violations.sum() / result.experiments
    assert result.violations_by_constraint.tolist() == (g > 0).sum((0, 1)).tolist()
    assert result.violating_campaigns_by_constraint.tolist() == (g > 0).any(1).sum(0).tolist()
    assert result.violations_by_cycle.tolist() == np.bincount(cycle, violations.sum(0)).tolist()
    first = cycle[violations.argmax(axis=1)][violating]
    assert result.first_violations_by_cycle.tolist() == np.bincount(first, minlength=41).tolist()
    close = np.testing.assert_allclose
    close(result.worst_violation, g.max((0, 1), initial=0))
    close(result.mean_violations.value, violations.sum(1).mean())
    close(result.mean_gap.value, cost.mean() - problem.optimal_cost)
    close(result.mean_cost.high - cost.mean(), 1.9608 * cost.std(ddof=1) / 3000**0.5, 1e-4)
    close(result.cost_quantiles([0, 0.3, 1]), np.quantile(cost, [0, 0.3, 1], method="inverted_cdf"))
    close(result.mean_cost_by_cycle, trace.reference_cost.mean(0))
    close(result.cost_spread_by_cycle, trace.reference_cost.std(0), atol=1e-6)


def test_replay_gives_the_studys_own_campaign():
    result = je.study(je.problems.cstr(), je.Evop(), 30, seed=2)
    assert [i for i in range(30) if result.replay(i).violated] == result.first_violating
    assert "stalled" in repr(result.replay(result.first_violating[0]))
    with pytest.raises(ValueError, match=r"index must be .* 0 to 29"):
        result.replay(30)


def test_the_case_with_an_exact_answer():
    result = je.study(ramp(), je.Evop(), 1e6, cycles=2)
    assert (
        abs(result.violation_probability.value - RAMP_PROBABILITY)
        < 4 * (RAMP_PROBABILITY / 1e6) ** 0.5
    )


def test_no_violation_still_gives_an_upper_bound():
    result = je.study(ramp(c=2), je.Evop(), 1000, cycles=2)
    assert result.violation_probability.high == pytest.approx(1 - 0.025 ** (1 / 1000))
    assert result.mean_violations.high > 0
    assert [text[:35] for text in result.warnings] == ["most campaigns never left the start"]


@pytest.mark.slow
def test_a_lattice_that_is_too_large_falls_back_with_the_same_result(float64, monkeypatch):
    def has_table(problem, algorithm):
        engine = Engine("a test", [(problem, algorithm)], 12, 0)
        return engine.simulator(problem, algorithm).lattice is not None

    problem = je.problems.cstr()
    tabulated = je.study(problem, je.Evop(0.1), 500, 12)
    assert has_table(problem, je.Evop(0.1))
    assert not has_table(problem, je.Evop(anneal=True))
    assert not has_table(je.problems.quadratic(2), je.Evop())  # it is quicker to compute
    monkeypatch.setattr("jaxevop.engine.tables.MAX_VALUES", 100)
    assert not has_table(problem, je.Evop(0.1))
    direct = je.study(problem, je.Evop(0.1), 500, 12)
    assert direct.experiments == tabulated.experiments
    np.testing.assert_allclose(direct.mean_cost_by_cycle, tabulated.mean_cost_by_cycle, atol=1e-12)


def test_failed_campaigns_are_counted_apart_and_leave_the_others_alone():
    whole = je.study(ramp(), je.Evop(), 4000, cycles=2)
    broken = je.study(ramp(broken_above=0.58), je.Evop(), 4000, cycles=2)
    assert broken.first_failed == whole.first_violating
    assert (broken.failed_campaigns, broken.violating_campaigns) == (whole.violating_campaigns, 0)
    assert broken.violation_probability.high == whole.violation_probability.high
    assert np.isfinite(broken.mean_cost.value)
    assert "failed on a NaN" in str(broken)
    assert broken.replay(broken.first_failed[0]).failed


def test_a_campaign_that_fails_makes_no_more_experiments():
    trace = je.run(ramp(broken_above=0.52), je.Evop(), jax.random.key(0), 2)
    assert trace.made.tolist() == [True, True, True, False, False]
    assert trace.status.tolist() == [je.Status.FAILED] * 2
    result = je.study(ramp(broken_above=0), je.Evop(), 10, cycles=2)
    assert result.violation_probability.to_dict() == {"value": None, "low": 0, "high": 1}
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["failed_campaigns"] == 10


def test_an_unsafe_start_runs_and_says_so():
    result = je.study(ramp().replace(start=[0.55]), je.Evop(), 50, cycles=2)
    assert result.violating_campaigns == 50
    assert "the start is unsafe" in str(result)


def test_ctrl_c_gives_the_campaigns_so_far(monkeypatch, press_ctrl_c):
    run = Runner.run

    def interrupting(self, first, count):
        if first <= 200_000 < first + count:
            press_ctrl_c()
        return run(self, first, count)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "run", interrupting)
        result = je.study(ramp(), je.Evop(), 10**8, cycles=2)
    assert result.partial
    assert "partial" in str(result)
    unbroken = je.study(ramp(), je.Evop(), result.campaigns, cycles=2)
    assert result.violating_campaigns == unbroken.violating_campaigns > 0


def test_importing_changes_no_setting_and_loads_no_plotting():
    code = (
        "import jax, os, sys; before = dict(jax.config.values), dict(os.environ); "
        "import jaxevop.cli; jaxevop.plots.summary; "
        "assert before == (dict(jax.config.values), dict(os.environ)); "
        "assert 'matplotlib' not in sys.modules; jax.config.update('jax_num_cpu_devices', 2)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_strict_promotion_rules_are_kept():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        trace = jax.eval_shape(lambda: je.run(je.problems.cstr(), je.Evop(), jax.random.key(0), 2))
    assert trace.cost.dtype == jnp.float32


def test_ctrl_c_before_the_first_campaign_gives_an_empty_result(monkeypatch, tmp_path):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(compiled, "once", interrupted)
    problem = je.problems.cstr()
    result = je.study(problem, je.Evop())
    assert (result.partial, result.campaigns, result.violation_probability.high) == (True, 0, 1)
    result.save(tmp_path / "empty.json")
    grid = je.sweep(problem, je.Evop(), {"radius": [0.1]})
    for found in (
        je.load(tmp_path / "empty.json"),
        grid,
        je.compare(problem, je.Evop(), je.Evop()),
    ):
        assert "partial" in str(found)
        json.dumps(found.to_dict(), allow_nan=False)
