"""What a campaign accepts and refuses, and what it warns of."""

import json
import os

import pandas as pd
import pytest

import jaxevop as je
from jaxevop.algorithms import ALGORITHMS
from tests.campaigns.reactor import measure, operate, record, settings, started, tell

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)


def test_asking_twice_and_telling_twice_change_nothing(tmp_path):
    campaign = started(tmp_path)
    rows = campaign.ask()
    assert campaign.ask() == rows
    tell(campaign, measure(rows))
    before = record(tmp_path)
    for correct in (False, True):
        assert tell(campaign, measure(rows), correct=correct).notes == ["nothing new to record"]
    assert record(tmp_path) == before


def test_an_empty_cell_is_pending_and_zero_is_a_result(tmp_path):
    campaign = started(tmp_path)
    rows = campaign.ask()
    status = tell(campaign, [rows[0] | {"waste": 0}, *rows[1:]])
    assert status.pending == [2, 3, 4, 5]
    assert campaign.ask() == [rows[0] | {"waste": 0}, *rows[1:]]


def test_a_data_frame_is_told_with_nan_as_empty(tmp_path):
    campaign = started(tmp_path)
    rows = campaign.ask()
    frame = pd.DataFrame(measure(rows[:2]) + rows[2:]).set_index("experiment")
    assert tell(campaign, frame).pending == [4, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"experiment": 1, "feed": 3.5}, "row 2, column 'profit'.*recorded with.*--correct"),
        ({"experiment": 2, "feed": 3.65}, "row 2, column 'profit'.*in row 1"),
        ({"experiment": 6}, "experiment 6 was never asked"),
        ({"experiment": None}, "row 2, column 'experiment'"),
        ({"experiment": 2.5}, "row 2, column 'experiment'"),
        ({"waste": float("nan")}, "row 2, column 'waste'"),
        ({"waste": True}, "row 2, column 'waste'"),
        ({"waste": 1e200}, "row 2, column 'waste'"),
        ({"feed": 335}, "outside the range 3 to 6"),
        ({"feed": 3.4}, "run at 3.4, not at 3.35.*'evop' can only use"),
    ],
)
def test_a_refused_sheet_changes_nothing(change, message, tmp_path):
    campaign = started(tmp_path)
    good, bad, *_ = measure(campaign.ask())
    before = record(tmp_path)
    with pytest.raises(ValueError, match=message):
        campaign.tell([good, bad | change])
    assert record(tmp_path) == before


def test_rounded_settings_are_kept_and_change_no_move_of_evop(tmp_path):
    exact, rounded = (started(tmp_path / name, radius=0.0437) for name in "ab")
    rows = measure(exact.ask())
    tell(exact, rows)
    status = tell(rounded, [row | {"feed": round(row["feed"], 2)} for row in rows])
    assert status.experiments[1].run == {"feed": 3.63}
    assert rounded.ask() == exact.ask()
    assert tell(rounded, rows).notes == ["nothing new to record"]


@pytest.mark.parametrize(
    "algorithm", [k for k, v in ALGORITHMS.items() if getattr(v, "takes_points_as_run", False)]
)
def test_other_settings_are_used_as_run_where_the_algorithm_can(algorithm, tmp_path):
    honest, silent = (started(tmp_path / name, algorithm) for name in "ab")
    first, *rest = honest.ask()
    rows = measure([first | {"feed": first["feed"] + 0.07}, *rest])
    assert "is taken as run" in tell(honest, rows).notes[1]
    tell(silent, [rows[0] | {"feed": first["feed"]}, *rows[1:]])
    assert honest.ask() != silent.ask()
    with pytest.raises(ValueError, match="is recorded at"):
        tell(honest, rows[0] | {"feed": 4})
    assert tell(silent, rows, correct=True).reference == honest.status().reference


def test_a_failed_experiment_is_asked_again_under_a_new_number(tmp_path):
    clean, campaign = started(tmp_path / "a"), started(tmp_path / "b")
    rows = measure(campaign.ask())
    sheet = [rows[0] | {"feed": 5, "waste": "Failed"}, *rows[1:]]
    assert tell(campaign, sheet).pending == [6]
    assert tell(campaign, sheet).notes == ["nothing new to record"]
    assert campaign.ask()[0]["feed"] == rows[0]["feed"]
    with pytest.raises(ValueError, match="its repeat as experiment 6"):
        campaign.tell(rows)
    assert tell(campaign, rows[0] | {"experiment": 6}).reference == tell(clean, rows).reference


def test_failing_a_finished_experiment_is_a_correction_and_is_repeated_first(tmp_path):
    campaign = started(tmp_path, sheets=3)
    pending = campaign.status().pending
    with pytest.raises(ValueError, match="already has its results"):
        campaign.tell(failed=[1])
    assert tell(campaign, failed=[1], correct=True).pending == [14]
    assert operate(campaign, 1).status().pending == pending


@pytest.mark.parametrize(("waste", "message"), [(0.09, "unsafe start"), (0.079, "may be unsafe")])
def test_an_unsafe_start_is_warned_of(waste, message, tmp_path):
    campaign = je.Campaign.new(settings(), tmp_path)
    with pytest.warns(UserWarning, match=f"{message}.*waste <= 0.08.*new campaign"):
        campaign.tell({"experiment": 1, "waste": waste})


@pytest.mark.filterwarnings("error")
def test_a_violation_is_warned_of_at_once_and_only_once(tmp_path):
    campaign = started(tmp_path)
    with pytest.warns(UserWarning, match="violation of waste <= 0.08 .* 3 .*make the process safe"):
        campaign.tell({"experiment": 3, "waste": 0.1})
    assert len(campaign.tell({"experiment": 2, "waste": 0.05}).warnings) == 1
    assert campaign.tell({"experiment": 3, "waste": 0.05}, correct=True).warnings == []


def test_each_kind_of_stall_is_warned_of(tmp_path):
    responses = settings()["responses"] | {"waste": {"max": 0.049, "noise": 0.0005}}
    (warning,) = started(tmp_path / "a", sheets=2, responses=responses).status().warnings[-1:]
    assert warning.startswith("stalled: no point is surely far enough from waste <= 0.049")
    (warning,) = started(tmp_path / "b", sheets=32).status().warnings
    assert warning.startswith("stalled: the last 10 cycles only went back and forth")
    best = {k: x | {"start": x["upper"]} for k, x in settings()["inputs"].items()}
    free = responses | {"waste": {"max": 1, "noise": 0.0005}}
    (warning,) = started(tmp_path / "c", sheets=6, inputs=best, responses=free).status().warnings
    assert warning.startswith("stalled: no move")


@every_algorithm
@pytest.mark.parametrize("scatter", [1, 8])
def test_scatter_is_warned_of_only_far_above_the_stated_noise(algorithm, scatter, tmp_path):
    campaign = operate(je.Campaign.new(settings(algorithm), tmp_path), 10, scatter)
    found = [text for text in campaign.status().warnings if text.startswith("scatter: profit")]
    assert len(found) == (scatter > 1)
    if found:
        assert 2 < float(found[0].split("noise = ")[1]) < 8


def test_it_displays_as_text_and_html(tmp_path):
    campaign = started(tmp_path, sheets=2)
    assert "feed = 3.65, temperature = 72" in repr(campaign)
    assert "waste &lt;= 0.08" in campaign._repr_html_()
    assert campaign.status()._repr_html_() == campaign._repr_html_()


def test_a_campaign_is_never_overwritten(tmp_path):
    started(tmp_path)
    before = record(tmp_path)
    with pytest.raises(ValueError, match="already holds a campaign"):
        je.Campaign.new(settings(), tmp_path)
    assert record(tmp_path) == before


def test_a_full_disk_leaves_the_old_record(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    campaign = started(tmp_path)
    before, rows = record(tmp_path), measure(campaign.ask())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space left"):
            campaign.tell(rows)
    assert record(tmp_path) == before
    assert campaign.tell(rows).cycles == 1


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content.update(version=3), "version 3.*upgrade"),
        (lambda content: content.pop("decisions"), "damaged.*'decisions' is missing"),
        (lambda content: content["experiments"].pop(1), "damaged.*experiment 2"),
        (lambda content: content["experiments"][0]["measured"].update(waste="x"), "damaged"),
    ],
)
def test_a_record_that_cannot_be_trusted_is_refused(damage, message, tmp_path):
    started(tmp_path)
    content = json.loads(record(tmp_path))
    damage(content)
    (tmp_path / "record.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=message):
        je.Campaign(tmp_path)
