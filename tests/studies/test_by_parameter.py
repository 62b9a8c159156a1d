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


def effects(violated=None, cost=None, plant=None, **params):
    count = len(next(iter(params.values())))
    rows = {f"params.{name}": x for name, x in params.items()} | {"failed": np.zeros(count, bool)}
    rows["violated"] = np.zeros(count, bool) if violated is None else violated
    rows["final_cost"] = np.zeros(count) if cost is None else cost
    return ByParameter.of(rows | ({} if plant is None else {"plant": plant}), 5, 0.95, "", [])


@pytest.mark.parametrize(("low", "width"), [(0, 0.002), (0.5, 0.001), (0.999, 0.001), (0, 0.3)])
@pytest.mark.parametrize("chance", [1, 0.5])
def test_the_share_of_a_risk_in_a_narrow_range(low, width, chance):
    """With Y = 1 by a chance q in a range of probability p, the index is q(1 - p)/(1 - qp)."""
    x, idle, luck = np.random.default_rng(0).random((3, 200_000))
    violated = (low < x) & (x < low + width) & (luck < chance)
    found = effects(violated, idle=idle, x=x)
    error = 0.02 + 3 * (chance * (1 - chance) / violated.sum()) ** 0.5
    expected = chance * (1 - width) / (1 - chance * width)
    assert found["x"].explains_risk == pytest.approx(expected, abs=error)
    assert found["idle"].explains_risk < 0.01
    assert (next(iter(found)), found.warnings) == ("x", [])


def test_shares_against_closed_forms():
    rng = np.random.default_rng(0)
    a, b, c = rng.uniform(-np.pi, np.pi, (3, 50_000))
    ishigami = effects(cost=np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a), a=a, b=b, c=c)
    shares = [ishigami[name].explains_gap for name in "abc"]
    assert shares == pytest.approx([0.3139, 0.4424, 0], abs=0.015)
    assert np.isnan(ishigami["a"].explains_risk)
    assert "never varied" in str(ishigami)

    noise, z = rng.normal(size=(2, 50_000))
    many = rng.integers(0, 500, 50_000)
    rare = np.where(rng.random(50_000) < 0.01, rng.random(50_000), 0)
    for x, signal in ((a, np.sin(200 * a)), (z, np.exp(z)), (many, many % 2), (rare, rare)):
        found = effects(cost=1e6 + signal / signal.std() + noise, x=x)
        assert found["x"].explains_gap == pytest.approx(0.5, abs=0.03)


def test_a_list_counts_the_variance_within_its_plants_and_what_each_campaign_draws():
    rng = np.random.default_rng(0)
    plant, (luck, start) = np.arange(100_000) % 200, rng.random((2, 100_000))
    x, idle = np.linspace(0, 1, 200)[plant], rng.random(200)[plant]
    found = effects(luck < 0.2 * x, start + x, plant, x=x, idle=idle, drawn=start)
    assert found["x"].explains_risk == pytest.approx(0.2**2 / 12 / (0.1 * 0.9), rel=0.15)
    assert [found[name].explains_gap for name in ("x", "drawn", "idle")] == pytest.approx(
        [0.5, 0.5, 0], abs=0.04
    )
    two = effects(luck < np.where(plant % 2, 0.3, 0.1), plant=plant % 2, x=plant % 2)
    assert two["x"].explains_risk == pytest.approx(0.1**2 / (0.2 * 0.8), rel=0.1)


def test_few_violations_are_warned_of():
    x = np.random.default_rng(0).random(10_000)
    assert "shares that explain it are rough" in effects(x < 0.001, x=x).warnings[0]


@pytest.mark.parametrize("plants", [None, 50])
def test_the_bins_intervals_hold_their_level(plants):
    """A rare risk and a skewed cost, in which each plant of a list has a luck of its own."""
    rng, held = np.random.default_rng(0), []
    for _ in range(30):
        plant = np.arange(500) % (plants or 500)
        x, luck = rng.random((2, plants or 500))[:, plant]
        violated, cost = rng.random(500) < 0.04 * luck, -np.log(luck)
        effect = effects(violated, cost, plant if plants else None, x=x)["x"]
        held += [bin_.low <= 0.02 <= bin_.high for bin_ in effect.violation_probability]
        held += [bin_.low <= 1 <= bin_.high for bin_ in effect.mean_cost]
    held = np.reshape(held, (30, 2, 5)).mean(axis=(0, 2))
    assert np.all(held > 0.95 - 3 * (0.95 * 0.05 / 150) ** 0.5)
