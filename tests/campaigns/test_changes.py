"""Amending the settings midway, and importing earlier runs."""

import copy

import numpy as np
import pytest

import jaxevop as je
from tests.campaigns.reactor import (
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


@pytest.fixture(scope="module", params=["pooled", "evop"])
def grown(request):
    return started(None, request.param, sheets=20)


@pytest.fixture
def campaign(grown):
    return copy.deepcopy(grown)


def wastes(campaign, sheets):
    """The true waste of each experiment on the next sheets."""
    first = campaign.status().pending[0]
    run = operate(campaign, sheets).status().experiments[first - 1 :]
    return np.array([truth(**e.asked)[1] for e in run if not e.dropped])


def test_a_limit_that_is_now_broken_brings_a_warning_and_a_safe_retreat(campaign):
    before = campaign.status()
    assert truth(**before.reference)[1] > 0.065
    with pytest.warns(UserWarning, match=r"retreat: .*predicted to violate waste <= 0\.06"):
        after = campaign.amend({"responses": {"waste": {"max": 0.06}}})
    assert truth(**after.reference)[1] < 0.06
    assert after.decisions[:-1] == before.decisions[:-1]
    assert not set(after.pending) & set(before.pending)
    assert [text[:7] for text in campaign.status().warnings] == ["retreat"]
    assert 0.053 < wastes(campaign, 8).max() <= 0.06


def test_a_limit_that_no_run_has_kept_is_not_called_safe(campaign):
    status = quietly(campaign.amend, {"responses": {"waste": {"max": 0.04}}})
    assert any("may violate" in text and "retreat" in text for text in status.warnings)


@pytest.mark.parametrize(
    "change", [{"radius": 0.1}, {"radius": 0.02}, {"responses": {"waste": {"noise": 0.002}}}]
)
def test_another_radius_or_noise_is_safe_beside_a_limit(change, campaign):
    quietly(campaign.amend, change)
    assert wastes(campaign, 6).max() <= 0.08


def test_a_looser_limit_is_used_at_once_with_all_that_was_learnt(campaign):
    status = campaign.amend({"responses": {"waste": {"max": 0.2}}})
    assert status.warnings == []
    assert np.ptp(points(campaign.ask())[:, 1]) > 1  # a fresh start would probe a fortieth as far
    assert wastes(campaign, 10).max() > 0.08


def test_a_narrower_range_is_kept_from_then_on(campaign):
    with pytest.warns(UserWarning, match="outside the new ranges"):
        campaign.amend({"inputs": {"feed": {"upper": 4.5}}})
    for _ in range(5):
        assert points(campaign.ask())[:, 0].max() <= 4.5
        operate(campaign, 1)


def test_a_range_that_leaves_out_the_start_costs_no_safety_and_no_step_back(campaign):
    before = campaign.status().reference
    status = campaign.amend({"inputs": {"feed": {"lower": 4}}})
    assert status.reference == pytest.approx(before, abs=1.6)
    assert status.reference["feed"] > before["feed"] - 0.3
    assert wastes(campaign, 8).max() <= 0.08


def test_a_whole_file_is_amended_too_and_a_unit_changes_no_experiment(tmp_path):
    campaign = started(tmp_path, sheets=4)
    asked, whole = campaign.ask(), settings()
    assert "nothing to amend" in campaign.amend(whole).notes[0]
    whole["inputs"]["feed"]["unit"] = "kg/s"
    campaign.amend(whole)
    (amendment,) = je.Campaign(tmp_path).status().amendments
    assert (amendment.cycle, amendment.changes) == (4, ["unit of feed from none to kg/s"])
    assert "unit" not in amendment.before["inputs"]["feed"]
    assert campaign.ask() == asked


def test_a_failed_run_is_not_repeated_under_settings_that_were_amended_since(campaign):
    last = [e for e in campaign.status().experiments if e.measured][-1]
    quietly(campaign.amend, {"responses": {"waste": {"max": 0.06}}})
    tell(campaign, failed=[last.number], correct=True)
    assert truth(*points(campaign.ask()).T)[1].max() <= 0.06


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": {"feed": {"start": 4}}}, "that is history"),
        ({"inputs": {"air": {"lower": 0, "upper": 1, "start": 0}}}, "air is new or gone"),
        ({"inputs": {"feed": {"lower": 5.5}}}, "never been inside these ranges"),
        ({"inputs": {"feed": {"step": 0.5}}}, "inputs.feed has step = 0.5.*radius = 0.167"),
        ({"responses": {"waste": {"maks": 1}}}, "did you mean 'max'"),
        ({"responses": {"colour": {"max": 1, "noise": 1}}}, "no reading of colour"),
        ({"radius": 5}, "radius must be in"),
    ],
)
def test_a_refused_amendment_changes_nothing(change, message, tmp_path):
    campaign = started(tmp_path, sheets=3)
    before = record(tmp_path)
    with pytest.raises(ValueError, match=message):
        campaign.amend(change)
    assert record(tmp_path) == before


def earlier(count=25, centre=(3.6, 73), seed=1, shift=0.0):
    inputs = centre + np.random.default_rng(seed).uniform(-1, 1, (count, 2)) * [0.25, 2.5]
    rows = [{"experiment": i, "feed": a, "temperature": b} for i, (a, b) in enumerate(inputs)]
    return [row | {"waste": row["waste"] + shift} for row in measure(rows, seed=seed)]


@pytest.mark.parametrize("sheets", [0, 1])
def test_earlier_runs_that_are_near_speed_the_start_and_far_ones_change_nothing(sheets):
    def profit(runs):
        campaign = started(None, "pooled", sheets)
        campaign.import_runs(runs)
        return truth(**operate(campaign, 4 - sheets).status().reference)[0]

    start, alone = truth(3.5, 72)[0], profit([])
    assert profit(earlier()) - start > 1.1 * (alone - start)
    assert profit(earlier(centre=(5, 80))) == alone


def test_earlier_runs_of_a_cleaner_plant_do_not_make_a_point_safe():
    responses = settings()["responses"] | {"waste": {"max": 0.05, "noise": 0.0005}}
    campaign = started(None, "pooled", 0, responses=responses)
    campaign.import_runs(earlier(60, shift=-0.02))
    assert wastes(campaign, 12).max() <= 0.05


def test_an_import_names_what_it_leaves_out_and_counts_nothing_twice():
    campaign, runs = started(None, sheets=0), earlier(10)
    for i, change in enumerate([{"profit": 18.0}, {"waste": None}, {"waste": "failed"}]):
        runs[i] |= change
    with pytest.warns(UserWarning, match="row 1 has profit = 18, where .* left out"):
        status = campaign.import_runs(runs)
    assert len(status.earlier_runs) == 7
    assert {"left out row 2: no waste", "left out row 3: marked as failed"} < set(status.notes)
    assert len(quietly(campaign.import_runs, runs).earlier_runs) == 7
    with pytest.raises(ValueError, match="no heading 'temperature'"):
        campaign.import_runs({"feed": 4, "profit": 1, "waste": 0})


def test_an_earlier_run_that_tripped_is_never_asked():
    campaign = started(None)
    with pytest.warns(UserWarning, match="violation: the earlier runs in row 1"):
        campaign.import_runs({"feed": 3.8, "temperature": 72, "profit": None, "waste": ">0.1"})
    asked = points(e.asked for e in operate(campaign, 6).status().experiments)
    assert [3.65, 72] in asked.tolist()
    assert [3.8, 72] not in asked.tolist()


@pytest.mark.parametrize("profit", [None, "n/a", "#DIV/0!", float("nan"), -9999, "failed"])
def test_an_imported_violation_counts_without_its_goal(profit):
    campaign = started(None)
    with pytest.warns(UserWarning, match="violation: the earlier runs in row 1"):
        campaign.import_runs({"feed": 3.8, "temperature": 72, "profit": profit, "waste": 0.1})
    (run,) = campaign.status().earlier_runs
    assert (run.tripped, run.measured) == (True, {"waste": 0.1})


@pytest.mark.parametrize("cell", [None, "n/a", -9999, "inf", "Bad Input"])
def test_a_violation_that_cannot_be_imported_is_still_warned_of(cell):
    with pytest.warns(UserWarning, match="violation: the earlier runs in row 1"):
        status = started(None).import_runs({"feed": 3.8, "temperature": cell, "waste": 0.1})
    assert status.earlier_runs == []


def test_an_imported_overflow_is_no_reading_but_is_warned_of():
    with pytest.warns(UserWarning, match="a code stands for a limited response in row 1"):
        status = started(None).import_runs(earlier(1)[0] | {"waste": 9.9e37})
    assert status.earlier_runs == []


def test_an_import_that_is_taken_back_leaves_the_campaign_as_without_it():
    campaign, plain = started(None, "pooled", 0), started(None, "pooled", 1)
    campaign.import_runs(earlier())
    campaign.import_runs(earlier(3, centre=(5, 80)))
    operate(campaign, 1)
    status = campaign.undo_import(1)
    assert [run.batch for run in status.earlier_runs] == [2, 2, 2]
    assert "took back import 1, of 25 earlier runs" in repr(status)
    assert sorted(points(campaign.ask()).tolist()) == sorted(points(plain.ask()).tolist())
    with pytest.raises(ValueError, match="no import 1; choose one of 2"):
        campaign.undo_import(1)
    assert campaign.undo_import().earlier_runs == []
    with pytest.raises(ValueError, match="nothing to take back"):
        campaign.undo_import()


def test_what_an_imported_trip_ruled_out_is_asked_again_once_it_is_taken_back():
    campaign = started(None)
    before = sorted(points(campaign.ask()).tolist())
    quietly(campaign.import_runs, {"feed": 3.65, "temperature": 72, "waste": "tripped"})
    assert len(campaign.ask()) < len(before)
    campaign.undo_import()
    assert sorted(points(campaign.ask()).tolist()) == before


def test_a_tracked_response_is_kept_and_changes_no_decision():
    responses = settings()["responses"] | {"colour": {"unit": "APHA"}}
    campaign = started(None, "pooled", 0, responses=responses)
    for colour in (7.125, None, "n/a", 9):
        status = tell(campaign, [row | {"colour": colour} for row in measure(campaign.ask())])
    assert status.decisions == started(None, "pooled", 4).status().decisions
    assert {row["colour"] for row in campaign.export()} == {7.125, None, 9}
    assert "last read as 9 APHA, only tracked" in repr(status)


def test_a_response_can_be_tracked_from_midway_and_limited_once_every_run_has_it():
    campaign = started(None, sheets=3)
    asked = points(campaign.ask()).tolist()
    campaign.amend({"responses": {"colour": {"noise": 0.1}}})
    assert points(campaign.ask()).tolist() == asked
    done = [e for e in campaign.status().experiments if e.measured]
    tell(campaign, [{"experiment": e.number, "colour": 2 * e.point["feed"]} for e in done])
    status = campaign.amend({"responses": {"colour": {"max": 20}}})
    assert status.predictions["colour"].value == pytest.approx(2 * status.reference["feed"], 0.01)
    assert status.limits[-1].limit == "colour <= 20"


@pytest.mark.parametrize("algorithm", ["pooled", "evop"])
def test_another_fixed_value_is_tried_at_the_reference_first(algorithm):
    inputs = settings()["inputs"] | {"stirrer": {"fixed": 300}}
    campaign = started(None, algorithm, 4, inputs=inputs)
    before = campaign.status()
    with pytest.warns(UserWarning, match="no run shows that stirrer = 350 is safe"):
        status = campaign.amend({"inputs": {"stirrer": {"fixed": 350}}})
    assert (status.predictions, status.gain) == ({}, None)
    quietly(campaign.amend, {"seed": 1})
    (row,) = campaign.ask()
    assert row.items() >= (before.reference | {"stirrer": 350}).items()
    status = operate(campaign, 3).status()
    assert {e.point["stirrer"] for e in status.experiments if e.number > row["experiment"]} == {350}
    assert status.experiments[0].point["stirrer"] == 300
    assert status.reference["feed"] > before.reference["feed"]
