"""What a campaign accepts and refuses, and what it warns of."""

import numpy as np
import pandas as pd
import pytest

import jaxevop as je
from tests.campaigns.reactor import (
    in_probe_order,
    measure,
    operate,
    points,
    quietly,
    record,
    settings,
    started,
    tell,
    truth,
)

every_algorithm = pytest.mark.parametrize("algorithm", ["evop", "pooled", "log-barrier"])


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
        ({"experiment": 2}, "row 2, column 'feed'.*in row 1; replicates share their settings"),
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


@pytest.mark.parametrize("algorithm", ["pooled"])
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
    assert "limit 0.08" in campaign._repr_html_()
    assert campaign.status()._repr_html_() == campaign._repr_html_()


@pytest.mark.parametrize("algorithm", ["evop", "pooled"])
def test_replicates_count_as_their_mean_and_can_be_added_later(algorithm):
    mean, together, apart = (started(None, algorithm, sheets=5) for _ in range(3))
    first, second = (measure(mean.ask(), seed=seed) for seed in (1, 2))
    means = [
        a | {name: (a[name] + b[name]) / 2 for name in ("profit", "waste")}
        for a, b in zip(first, second, strict=True)
    ]
    single, double = tell(mean, means), tell(together, first + second)
    tell(apart, first)
    with pytest.raises(ValueError, match="--replicate"):
        apart.tell(second)
    assert tell(apart, second, replicate=True).reference == double.reference
    assert tell(together, first + second).notes == ["nothing new to record"]
    assert double.experiments[first[0]["experiment"] - 1].replicates["waste"] == [
        first[0]["waste"],
        second[0]["waste"],
    ]
    assert double.predictions["waste"].error < single.predictions["waste"].error
    if algorithm == "evop":
        assert double.reference == single.reference
    else:
        assert double.limits[0].slack != pytest.approx(single.limits[0].slack)


@pytest.mark.parametrize(
    ("given", "counted"), [([5, 5, 6], [5, 5, 6]), ([5, 5], [5]), ([5, 6, 5, 6], [5, 6])]
)
def test_equal_replicates_count_unless_all_the_rows_are_copied(given, counted):
    status = tell(started(None, sheets=0), [{"experiment": 1, "profit": x} for x in given])
    assert status.experiments[0].readings("profit") == counted


@pytest.mark.filterwarnings("ignore:scatter")
def test_one_replicate_past_a_limit_is_a_violation_though_the_mean_is_not():
    with pytest.warns(UserWarning, match=r"violation of waste.*at worst 0\.085"):
        started(None).tell([{"experiment": 2, "waste": x} for x in (0.05, 0.085)])


def test_a_refused_sheet_still_names_a_reading_past_a_limit():
    with pytest.raises(ValueError, match=r"never asked.*0\.09 in row 1 violates waste <= 0\.08"):
        started(None).tell([{"experiment": 2, "waste": 0.09}, {"experiment": 99, "waste": 0.05}])


@pytest.mark.parametrize("algorithm", ["evop", "pooled"])
def test_a_cycle_does_without_an_experiment_that_is_given_up(algorithm):
    campaign = started(None, algorithm, sheets=3)
    lost, *rest = measure(campaign.ask())
    (repeat,) = tell(campaign, rest, failed=[lost["experiment"]]).pending
    status = tell(campaign, give_up=[repeat])
    assert (status.cycles, status.decisions[-1].outcome) == (3, "moved")
    assert "1 failed, 1 given up" in repr(status)


@pytest.mark.parametrize(
    "ending",
    [
        {"waste": ">0.1"},
        {"waste": "Tripped"},
        {"profit": "failed", "waste": 0.095},
        {"profit": 190.0, "waste": 0.05, "outcome": "tripped"},
    ],
    ids=str,
)
def test_a_run_that_tripped_is_a_violation_and_is_never_asked_again(ending):
    campaign = started(None, sheets=3)
    tripped, *rest = in_probe_order(campaign)  # the way that the campaign wants to go
    with pytest.warns(UserWarning, match="violation"):
        status = campaign.tell([tripped | ending, *measure(rest)])
    assert status.cycles == 3
    later = operate(campaign, 8).status().experiments[len(status.experiments) - 4 :]
    assert len(later) > 20
    for e in later:
        is_beyond = e.asked["feed"] >= tripped["feed"] and e.asked["temperature"] == 72
        assert e.tripped or not is_beyond


@pytest.mark.slow
def test_the_default_algorithm_keeps_away_from_a_trip_and_goes_on():
    campaign = started(None, "pooled", sheets=7)
    tripped, *rest = in_probe_order(campaign)
    before = tell(campaign, [tripped | {"waste": "tripped"}, *measure(rest)])
    after = operate(campaign, 12).status()
    offsets = points(e.asked for e in after.experiments[before.pending[0] - 1 :]) - points(
        [tripped]
    )
    assert np.linalg.norm(offsets / [3, 30], axis=1).min() > 0.01
    assert truth(**after.reference)[0] > truth(**before.reference)[0] + 3


def test_a_bound_that_leaves_the_limit_open_is_refused_and_a_harmless_one_counts():
    campaign = started(None)
    with pytest.raises(ValueError, match=r">0\.06 leaves open whether the limit of 0\.08"):
        campaign.tell({"experiment": 2, "waste": ">0.06"})
    experiment = tell(campaign, {"experiment": 2, "waste": "<0.05"}).experiments[1]
    assert (experiment.measured, experiment.tripped) == ({"waste": 0.05}, False)


def test_a_start_that_tripped_waits_for_another():
    campaign = started(None, sheets=0)
    with pytest.warns(UserWarning, match="unsafe start: it tripped.*amend"):
        assert campaign.tell(tripped=[1]).pending == []
    quietly(campaign.amend, {"inputs": {"feed": {"start": 3.15}}})
    assert points(campaign.ask()).tolist() == [[3.15, 72]]


def test_probes_that_a_coarse_dial_swallows_are_named_and_no_limit_is_blamed():
    campaign = started(None, "pooled")
    for _ in range(7):
        rows = [row | {"feed": round(row["feed"], 1)} for row in campaign.ask()]
        status = tell(campaign, measure(rows))
    (warning,) = status.warnings
    assert "changes asked of feed were not made" in warning
    assert "step =" in warning
