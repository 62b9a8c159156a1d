"""The user's statistics, the cost of an experiment and the rows, against whole traces."""

import csv
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevop as je
from jaxevop.cli import main
from jaxevop.studies import per_campaign
from tests.plants import counts, ramp

DATA = Path(__file__).parents[1] / "data"
N = 3000


def highest(trace):
    return jnp.where(trace.made, trace.measured_constraints[:, 0], -jnp.inf).max()


def moved(trace):
    return trace.final_reference[0] > 0.52


def patchy(trace):
    return jnp.sqrt(-0.05 - trace.measured_constraints[0, 0])


OWN = {"highest": highest, "moved": moved, "patchy": patchy}


def study(campaigns=N, problem=None, **options):
    options = {"statistics": OWN, "keep_campaigns": True} | options
    return je.study(problem or ramp(c=7.0), je.Evop(), campaigns, 2, **options)


def traces(problem, algorithm=None):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(N))
    # On the study's own path, since the other rounds differently and tips the odd close decision.
    return je.run_many(problem, algorithm or je.Evop(), keys, 2)


def ends(estimate):
    return [estimate.value, estimate.low, estimate.high]


def student(values):
    values = np.asarray(values, np.float64)
    return [
        values.mean(),
        *stats.t.interval(0.95, len(values) - 1, values.mean(), stats.sem(values)),
    ]


def test_each_kind_of_statistic_has_its_interval():
    result, whole = study(), traces(ramp(c=7.0))
    values = {name: np.asarray(jax.vmap(f)(whole)) for name, f in OWN.items()}
    exact = stats.binomtest(int(values["moved"].sum()), N)
    assert 0.05 < exact.statistic < 0.95
    assert ends(result.statistics["moved"]) == pytest.approx(
        [exact.statistic, *exact.proportion_ci()]
    )
    assert ends(result.statistics["highest"]) == pytest.approx(student(values["highest"]), 1e-5)
    quantiles = np.quantile(values["highest"], [0.1, 0.5], method="inverted_cdf")
    assert result.statistic_quantiles("highest", [0.1, 0.5]) == pytest.approx(quantiles, 1e-5)
    price = np.sum(whole.cost, axis=1) / np.sum(whole.made, axis=1)
    assert ends(result.mean_experiment_cost) == pytest.approx(student(price), 1e-6)

    strange = np.flatnonzero(np.isnan(values["patchy"]))
    assert result.statistics["patchy"].value == pytest.approx(np.nanmean(values["patchy"]), 1e-5)
    said = f"'patchy' is NaN or infinite in {len(strange)} campaigns"
    assert any(said in x and f"replay campaign {strange[0]} " in x for x in result.warnings)
    assert "highest" in str(result)

    rows = result.per_campaign
    expected = values | {"final_cost": whole.final_cost, "experiment_cost": price}
    expected |= {"violated": whole.violated, "final_reference": whole.final_reference}
    for name, column in expected.items():
        np.testing.assert_allclose(rows[name], column, rtol=1e-4, atol=1e-5, err_msg=name)


def test_nothing_depends_on_chunks_checkpoints_or_files(tmp_path):
    whole = study()
    study(1001, checkpoint=tmp_path, chunk_size=77)
    study(checkpoint=tmp_path).save(tmp_path / "saved.json")
    for other in (je.load(tmp_path), je.load(tmp_path / "saved.json")):
        assert counts(other) == counts(whole)
        np.testing.assert_equal(dict(other.per_campaign), dict(whole.per_campaign))


@pytest.mark.parametrize(("version", "path"), [(2, None), (3, "kernel")])
def test_later_formats_keep_opening_and_resuming(tmp_path, version, path):
    (tmp_path / "result.json").write_bytes((DATA / f"checkpoint-v{version}.json").read_bytes())
    assert je.load(tmp_path).path == path
    assert je.load(tmp_path).per_campaign["moved"].shape == (40,)
    resumed, whole = study(checkpoint=tmp_path), study()
    assert resumed.statistics["moved"] == whole.statistics["moved"]
    assert resumed.per_campaign["highest"] == pytest.approx(whole.per_campaign["highest"], 1e-5)


def test_a_result_without_the_cost_of_an_experiment_opens():
    old = je.load(DATA / "checkpoint-v1.json")
    assert (old.mean_experiment_cost, old.statistics, old.per_campaign) == (None, {}, None)
    assert json.loads(json.dumps(old.to_dict()))["mean_experiment_cost"] is None
    assert "final cost" in str(old)


def test_a_changed_question_is_refused(tmp_path):
    study(100, checkpoint=tmp_path)
    before = (tmp_path / "result.json").read_bytes()

    def hardly(trace):  # no campaign shows the difference
        return trace.final_reference[0] > 0.53

    for options, message in [
        ({"statistics": OWN | {"moved": hardly}}, "the statistic 'moved' has changed"),
        ({"statistics": None}, r"has the statistics \['highest', 'moved', 'patchy'\]"),
        ({"keep_campaigns": False}, "made with keep_campaigns=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            study(checkpoint=tmp_path, **options)
    assert (tmp_path / "result.json").read_bytes() == before


@pytest.mark.slow
def test_a_statistic_is_taken_as_it_is_now():
    level = np.array(0.52)
    own = {"above": lambda trace: trace.final_reference[0] > level}
    assert study(statistics=own).statistics["above"] == study().statistics["moved"]
    level[...] = 0.9
    assert study(statistics=own).statistics["above"].value == 0


def test_a_failed_campaign_may_have_gone_either_way():
    result = study(problem=ramp(c=7.0, broken_above=0.57))
    failed, hits = result.failed_campaigns, result.per_campaign["moved"]
    assert failed > 100
    hits = int(np.sum(hits & ~result.per_campaign["failed"]))
    most = stats.binomtest(hits + failed, N).proportion_ci().high
    assert result.statistics["moved"].high == pytest.approx(most)
    assert np.isnan(result.per_campaign["final_cost"]).sum() == failed


def test_sweeps_and_comparisons_have_them(tmp_path):
    options = {"statistics": OWN, "keep_campaigns": True}
    grid = je.sweep(ramp(c=7.0), je.Evop(), {"noise_margin": [3, 2]}, N, 2, **options)
    assert counts(grid[0]) == counts(study())
    assert grid.to_pandas()["moved_high"].tolist() == [x.statistics["moved"].high for x in grid]
    curve = je.plots.summary(grid).axes[3]
    assert curve.lines[0].get_ydata().tolist() == grid.values("moved").tolist()[::-1]
    assert "intervals" in curve.get_ylabel()

    both = je.compare(ramp(c=7.0), je.Evop(), je.Evop(noise_margin=2), N, 2, **options)
    rows = grid[0].per_campaign, grid[1].per_campaign
    for name, found in [
        ("highest", both.statistics["highest"]),
        ("experiment_cost", both.mean_experiment_cost),
    ]:
        assert ends(found) == pytest.approx(student(rows[1][name] - rows[0][name]), 1e-5)
    change = rows[1]["moved"].astype(float) - rows[0]["moved"]
    assert ends(both.statistics["moved"]) == pytest.approx(student(change), abs=2e-3)
    assert both.to_dict()["difference"]["statistics"]["moved"]["value"] > 0.05

    titles = [
        ax.get_title("left") for ax in je.plots.summary(je.load(_saved(grid[0], tmp_path))).axes
    ]
    assert titles[-3:] == [f"Your statistic: {name}" for name in OWN]


def _saved(result, folder):
    result.save(folder / "result.json")
    return folder


def test_the_command_line_and_the_tables(tmp_path, capsys):
    line = f"study {DATA.parent / 'plants.py'}:ramp --set c=7 --cycles 2 --campaigns {N} --json"
    own = [word for name in OWN for word in ("--statistic", f"{__file__}:{name}")]
    with pytest.raises(SystemExit, match="0"):
        main([*line.split(), *own, "--csv", str(tmp_path / "rows.csv")])
    result = study()
    assert json.loads(capsys.readouterr().out)["statistics"] == result.to_dict()["statistics"]
    with (tmp_path / "rows.csv").open() as file:
        rows = list(csv.DictReader(file))
    frame = result.per_campaign.to_pandas()
    assert list(rows[0]) == ["campaign", *frame.columns]
    assert [float(row["final_reference[0]"]) for row in rows] == frame[
        "final_reference[0]"
    ].tolist()


@pytest.mark.parametrize(
    ("statistics", "message"),
    [
        ({"hot": lambda trace: trace.cost}, r"'hot' must give one number.*float32\[5\]"),
        ({"hot": lambda trace: (trace.violated, 1.0)}, "'hot' must give one number"),
        ({"hot": lambda trace: None}, "'hot' must give one number"),
        ({"hot": lambda trace: trace.cost[trace.made].max()}, "can't trace the statistic 'hot'"),
        ({"hot": lambda trace: float(trace.final_cost)}, "can't trace the statistic 'hot'"),
        ({"hot": lambda trace: trace.heat}, "'hot' .AttributeError"),
        ({"hot": 3}, "'hot' must be a function"),
        ({"mean_gap": moved}, "column named 'mean_gap' already"),
        ({"a": moved, "a_low": moved}, "column named 'a_low' already"),
        ({1: moved}, "name must be some text"),
        ([moved], "must be a dict of functions"),
    ],
)
def test_a_bad_statistic_is_named(statistics, message):
    with pytest.raises(ValueError, match=message):
        study(statistics=statistics)


def test_rows_that_would_not_fit_are_refused_at_once(monkeypatch):
    with pytest.raises(ValueError, match=r"GB is free; ask for at most"):
        study(10**12)
    taken = sum(x.nbytes for x in study().per_campaign.values())
    monkeypatch.setattr(per_campaign, "free_memory", lambda: 2 * taken)
    with pytest.raises(ValueError, match="keeping 3,000 campaigns"):
        study()
