"""Contexts, missing readings and uneven noise."""

import jax
import numpy as np
import pytest

import jaxevop as je
from jaxevop.campaigns.decisions.adapter import adapter
from jaxevop.cli import main
from tests.campaigns.reactor import in_probe_order, measure, quietly, settings, started, tell

CONTEXT = {
    "inputs": {
        "x": {"lower": 0, "upper": 10, "start": 2},
        "feed": {"lower": 0, "upper": 10, "context": True},
    },
    "responses": {"y": {"goal": "maximize", "noise": 0.01}, "load": {"max": 8, "noise": 0.01}},
}


def cycle(campaign, feed):
    rows = quietly(lambda: campaign.ask(context={"feed": feed}))
    tell(campaign, [x | {"y": x["x"] + 3 * x["feed"], "load": x["x"] + x["feed"]} for x in rows])
    return rows


def test_a_shield_follows_a_context_and_asks_nothing_where_nothing_is_safe(tmp_path, capsys):
    campaign = je.Campaign.new(CONTEXT | {"shield": {"lipschitz": [[1, 1]]}}, tmp_path)
    for feed in 2 + np.sin(np.arange(14.0)):
        with pytest.raises(ValueError, match="present value of feed"):
            campaign.ask()
        rows = cycle(campaign, feed)
        assert all(row["feed"] == feed and row["x"] + feed <= 8 for row in rows)
    assert cycle(campaign, 9.9) == []
    assert "no setting that is safe" in campaign.status().warnings[0]
    with pytest.raises(SystemExit, match="0"):
        main(["--no-cache", "campaign", "ask", str(tmp_path), "--context", "feed=2.5"])
    first = campaign.ask()
    assert capsys.readouterr().out.count(",2.5,") == len(first) > 0
    assert campaign.ask(context=2.5) == first
    with pytest.warns(UserWarning, match="withdrew"):
        assert {row["feed"] for row in campaign.ask(context=2)} == {2}
    with pytest.raises(ValueError, match="outside its range"):
        campaign.ask(context=11)


def test_an_algorithm_that_ignores_a_context_moves_as_without_and_that_is_no_gain():
    campaign = je.Campaign.new(CONTEXT | {"algorithm": "evop"}, None)
    asked = [sorted(row["x"] for row in cycle(campaign, feed)) for feed in (1, 2, 1.2, 2.2, 2.5)]
    assert asked == [[2], [1.5, 2.5], [2, 3], [2.5, 3.5], [3, 4]]
    value, error = campaign.status().gain
    assert abs(value - 2) < error < 1


def test_a_missing_reading_leaves_the_rest_of_its_row_in_use(tmp_path):
    campaign = started(tmp_path, "pooled", 3)
    rows = measure(campaign.ask())
    status = tell(campaign, [rows[0] | {"profit": "Missing"}, *rows[1:]])
    assert status.cycles == 3
    measured = adapter(je.Campaign(tmp_path).status()._record).lessons(3)[3].runs.measured
    assert measured[np.isnan(measured[:, 0]), 1].tolist() == [rows[0]["waste"] - 0.08]
    assert [row["profit"] for row in campaign.export()].count("missing") == 1
    assert tell(campaign, rows[0]).experiments[rows[0]["experiment"] - 1].missing == []


def test_an_algorithm_that_needs_every_reading_waits_for_just_that_one():
    campaign = started(None)
    rows = measure(campaign.ask())
    status = tell(campaign, [rows[0] | {"profit": "missing"}, *rows[1:]])
    assert "measure it again" in " ".join(status.notes)
    assert campaign.ask() == [rows[0] | {"profit": None}]


@pytest.mark.parametrize("heading", ["SD of waste", "waste (σ)"])
def test_a_reading_with_its_own_large_deviation_counts_for_little(heading, tmp_path):
    campaign = started(None, "pooled", 4)
    rows = measure(campaign.ask())
    rows[0] |= {"waste": rows[0]["waste"] - 0.02, heading: "0.02"}
    status = campaign.tell(rows)  # and is not doubted
    clean = started(None, "pooled", 5).status()
    assert status.predictions["waste"] == pytest.approx(clean.predictions["waste"], abs=0.002)
    noise = adapter(status._record).lessons(4)[4].runs.noise
    assert noise[np.isfinite(noise)].tolist() == [0.02]
    campaign.export(sheet=tmp_path / "all.csv")
    assert "nothing new" in " ".join(campaign.tell(tmp_path / "all.csv").notes)
    for cell in (0, 9999, "2%"):
        with pytest.raises(ValueError, match="can't be the standard deviation"):
            campaign.tell(measure(campaign.ask())[0] | {heading: cell})
    with pytest.raises(ValueError, match="response's own unit"):
        campaign.tell(measure(campaign.ask())[0] | {"waste sd (%)": 2})


def test_relative_noise_is_a_share_of_the_reading_and_not_of_its_distance_from_a_limit():
    waste = {"min": 0.01, "max": 0.08, "noise": 0.001, "relative_noise": 0.02}
    responses = settings()["responses"] | {"waste": waste}
    given = started(None, sheets=0, responses=responses).status()._record.settings
    with jax.enable_x64(True):
        noise = given.task(given.start).noise_of(given.outputs({"profit": 100, "waste": 0.05}))
    np.testing.assert_allclose(noise, [0.5, 0.002, 0.002])


def test_a_kink_in_the_readings_is_warned_of_until_the_response_is_marked():
    campaign = started(None, "pooled", 9)
    for _ in range(2):
        first, *rest = measure(in_probe_order(campaign))
        status = tell(campaign, [first | {"waste": first["waste"] + 0.03}, *rest])
    assert sum("kinked = true" in text for text in status.warnings) == 1
    status = quietly(campaign.amend, {"responses": {"waste": {"kinked": True}}})
    assert not any("kinked = true" in text for text in status.warnings)
    assert campaign.ask()
