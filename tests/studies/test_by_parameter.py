"""Which plants break it, on families whose answers are known."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import jaxevop as je
from jaxevop.studies.by_parameter import ByParameter

DATA = Path(__file__).parents[1] / "data"


def plant(u, params):
    return 2 * params["rent"] + params["wage"] - u[0], [params["load"] - 0.7 + 0 * u[0]]


def draw(key):
    return dict(zip(("idle", "load", "rent", "wage"), jax.random.uniform(key, (4,)), strict=True))


BASE = je.Problem(plant, [0], [1], [0.5], 0.01, [0.01], params=draw(jax.random.key(0)))


def study(problem, campaigns):
    own = {"unsafe": lambda trace: trace.violated, "end": lambda trace: trace.final_cost}
    return je.study(problem, je.Evop(), campaigns, 1, keep_campaigns=True, statistics=own)


def test_parameters_are_ranked_by_their_sobol_indices():
    result = study(BASE.uncertain(params=draw), 20_000)
    found, rows = result.by_parameter(), result.per_campaign
    assert list(found) == ["load", "rent", "wage", "idle"]
    assert np.array_equal(rows["violated"], rows["params.load"] > 0.7)
    assert found["load"].explains_risk > 0.97
    shares = [found[name].explains_gap for name in ("rent", "wage", "idle")]
    assert shares == pytest.approx([0.8, 0.2, 0], abs=0.02)

    inside = (rows["params.load"] >= found["load"].lowest[3]) & (
        rows["params.load"] <= found["load"].highest[3]
    )
    exact = stats.binomtest(int(rows["violated"][inside].sum()), 4000).proportion_ci()
    bin_ = found["load"].violation_probability[3]
    assert (bin_.low, bin_.high) == pytest.approx(exact)
    assert found["load"].mean_gap is None
    assert "final cost" in str(found)

    top = je.plots.by_parameter(result, bins=5, parameters=2).axes[0]
    expected = [x.value for x in found["load"].violation_probability]
    assert top.lines[0].get_ydata().tolist() == expected


@pytest.mark.slow
def test_the_plants_of_a_list_are_the_sample():
    family = BASE.uncertain(
        params=draw, plants=40, optimal_cost=lambda p: 2 * p["rent"] + p["wage"] - 1
    )
    result = study(family, 4000)
    assert result.statistics["unsafe"] == result.violation_probability
    assert result.statistics["end"].low == pytest.approx(result.mean_cost.low)
    load = result.by_parameter(bins=4)["load"]
    none_of_ten = stats.binomtest(0, 10).proportion_ci().high
    assert load.violation_probability[0].high == pytest.approx(none_of_ten)
    assert load.mean_gap[0].value == pytest.approx(0.45, abs=1e-4)  # one step from the start


def test_few_values_get_a_bin_each_and_failures_widen_the_interval():
    level = np.repeat([1.0, 2.0, 2.0, 5.0], 25)
    failed = level == 5
    rows = {"violated": level == 2, "failed": failed, "final_cost": np.where(failed, np.nan, level)}
    effect = ByParameter.of(rows | {"params.level": level}, 5, 0.95, "", [])["level"]
    assert effect.middle.tolist() == [1, 2, 5]
    assert (effect.violation_probability[2].low, effect.violation_probability[2].high) == (0, 1)
    assert effect.explains_risk == 1


def test_what_is_missing_is_named():
    with pytest.raises(ValueError, match="keep_campaigns=True"):
        je.load(DATA / "sweep-v1.json")[0].by_parameter()
    with pytest.raises(ValueError, match="nothing was drawn"):
        je.load(DATA / "checkpoint-v1.json").by_parameter()
