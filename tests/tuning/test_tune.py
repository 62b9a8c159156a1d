import json
import sys
import types

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxevop as je
from jaxevop.cli import main
from jaxevop.engine import Engine
from jaxevop.tuning import search
from jaxevop.tuning.confirm import confirm
from jaxevop.tuning.space import Space
from jaxevop.tuning.trials import Trials

CYCLES, LIMIT, BUDGET = 12, 0.02, 20_000


def ramp(u, p):
    """Gain up to a limit at 0.6. There may be an unsafe crack, and a region that fails."""
    crack = jnp.abs(u[0] - p["crack"]) < 4e-5
    cost = jnp.where(u[0] > p["fails"], jnp.nan, -u[0])
    return cost, [jnp.where(crack, 1, u[0] - p["limit"])]


def make(**changes):
    params = {"limit": 0.6, "crack": -1.0, "fails": 2.0} | changes
    return je.Problem(ramp, [0], [1], [0.3], 0.005, 0.01, params=params, optimal_cost=-0.6)


def tune(problem, algorithm=None, **options):
    return je.tune(problem, algorithm or je.Evop(), CYCLES, LIMIT, campaigns=BUDGET, **options)


def trials_on(problem):
    engine = Engine("a test", [(problem, je.Evop())], CYCLES, 0, chunk_size=64)
    return Trials(engine, problem, 64)


@pytest.fixture(scope="module")
def tuned():
    return tune(make())


def test_tuned_settings_are_better_and_hold_in_an_independent_study(tuned):
    assert tuned.success
    assert tuned.violation_probability.high <= tuned.upper_bound < LIMIT
    assert (
        tuned.mean_gap.high
        < 0.6 * je.study(make(), je.Evop(), 640, CYCLES, chunk_size=64).mean_gap.low
    )
    for factor in (0.98, 0.9873, 1, 1.0061, 1.02):
        algorithm = tuned.algorithm.replace(radius=tuned.algorithm.radius * factor)
        study = je.study(make(), algorithm, 8000, CYCLES, chunk_size=64)
        assert study.violation_probability.high < LIMIT
        assert study.mean_cost.value < tuned.worst_mean_cost + 0.002


def test_the_result_as_a_table_and_as_data(tuned):
    data = json.loads(json.dumps(tuned.to_dict(), allow_nan=False))
    assert je.Evop(**data["settings"]).radius == tuned.algorithm.radius
    assert list(data["history"][0]["settings"]) == ["radius", "noise_margin", "slope_margin"]
    assert f"{tuned.algorithm.radius}  (was 0.05)" in str(tuned)


@pytest.mark.slow
def test_the_risk_is_measured_over_three_times_the_cycles_and_can_be_limited_there(tuned):
    longer = tune(make(), safe_cycles=3 * CYCLES)
    assert (tuned.longer_cycles, longer.longer_cycles) == (3 * CYCLES, 9 * CYCLES)
    first, second = (
        je.study(make(), result.algorithm, 8000, 3 * CYCLES, chunk_size=64)
        for result in (tuned, longer)
    )
    found, expected = tuned.longer_violation_probability, first.violation_probability
    assert abs(found.value - expected.value) < np.hypot(
        found.high - found.low, expected.high - expected.low
    )
    assert f"risk in {3 * CYCLES} cycles" in str(tuned)
    assert ("safe_cycles=36" in str(tuned)) == (found.high >= LIMIT)
    assert second.violation_probability.high < LIMIT
    assert longer.mean_cost.value == pytest.approx(second.mean_cost_by_cycle[CYCLES], abs=2e-3)


def test_the_seed_decides_everything(tuned):
    assert tune(make()).history == tuned.history


def test_confirmation_rejects_a_notch_and_takes_the_cheapest_that_holds():
    # The first probe falls into the crack only if the radius 0.05 is 1.3% too long.
    problem = make(crack=0.3 + 0.05 * 1.013)
    candidates = [je.Evop(0.007), je.Evop(0.05), je.Evop(0.011)]
    trials = trials_on(problem)
    assert confirm(trials, candidates, LIMIT, 0.95).algorithm.radius == 0.011
    trials = trials_on(make())
    assert confirm(trials, candidates, LIMIT, 0.95).algorithm.radius == 0.05


@pytest.mark.parametrize("changes", [{"limit": 0.2}, {"fails": 0.1}], ids=["unsafe", "failing"])
def test_a_limit_that_cannot_be_met(changes):
    result = tune(make(**changes))
    assert not result.success
    assert "No settings were found" in str(result)
    assert "settings" not in json.loads(json.dumps(result.to_dict(), allow_nan=False))
    with pytest.raises(ValueError, match="no settings were found"):
        _ = result.algorithm


@pytest.mark.parametrize("optimizer", [optax.sgd(0.1), optax.lbfgs()], ids=["sgd", "lbfgs"])
@pytest.mark.slow
def test_any_optimiser_descends(optimizer):
    space = Space(make(), je.Evop(0.03), ["noise_margin", "slope_margin"])
    trials = trials_on(make())
    rng = np.random.default_rng(0)
    _, history = search.descend(trials, space, space.start, LIMIT, optimizer, 8, rng)
    assert history[-1].mean_cost < history[0].mean_cost - 0.015


@pytest.mark.slow
def test_a_schedule_on_an_uncertain_family():
    family = make().uncertain(params={"limit": np.linspace(0.55, 0.65, 5)})
    given = je.Evop(0.02, schedule=[1, 1, 1])
    result = tune(family, given, settings=["schedule", "noise_margin"])
    assert (result.algorithm.radius, result.algorithm.slope_margin) == (0.02, 6)
    assert "5 listed plants" in result.message
    assert result.mean_cost.high < -0.52  # the given settings reach about -0.5


@pytest.mark.slow
def test_pooled_evop():
    result = tune(make(), je.PooledEvop(0.01))
    assert list(result.settings) == ["radius", "noise_margin", "probe_margin"]
    assert result.upper_bound < LIMIT
    assert result.mean_gap.high < 0.1  # twelve moves of 0.01 would leave 0.18


def test_the_command(tmp_path, capsys, monkeypatch):
    # The file takes this module's plant, which is compiled already.
    monkeypatch.setitem(sys.modules, "ramps", types.SimpleNamespace(make=make))
    file = tmp_path / "plant.py"
    file.write_text("from ramps import make as problem")
    arguments = ["--cycles=12", "--limit=0.1", "--campaigns=1e4", "--settings=radius", "--json"]
    with pytest.raises(SystemExit) as exit:
        main(["tune", str(file), *arguments])
    assert exit.value.code == 0
    assert list(json.loads(capsys.readouterr().out)["settings"]) == ["radius"]
    with pytest.raises(SystemExit) as exit:
        main(["tune", str(file), *arguments, "--set", "limit=0.1"])
    assert exit.value.code == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": ["radios"]}, "did you mean 'radius'"),
        ({"settings": ["limit"]}, "unknown Evop setting"),
        ({"settings": "schedule"}, "no value to start from"),
        ({"settings": []}, "nothing to tune"),
        ({"optimizer": optax.adam}, "must be an optax optimiser"),
        ({"max_violation_probability": 0}, "between 0 and 1"),
        ({"max_violation_probability": 1e-9}, "at least 1e-06"),
        ({"safe_cycles": 39}, "safe_cycles must be"),
        ({"campaigns": 10}, "campaigns must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        je.tune(make(), je.Evop(), **options)
