"""Wrong numbers are named before anything is decided on them, and right ones are not."""

import re
import warnings

import numpy as np
import pytest

import jaxevop as je
from tests.campaigns.reactor import (
    DATA,
    esterification,
    measure,
    operate,
    settings,
    started,
    tell,
    truth,
)

SLIPS = {
    "decimal point": lambda row: {"profit": row["profit"] / 10},
    "zeros": lambda row: {"profit": 0, "waste": 0},
    "shifted": lambda row: {"profit": row["temperature"], "waste": row["profit"]},
}


def doubted(status):
    return [e.number for e in status.experiments if e.doubts]


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("sheets", [1, 2, 8])
@pytest.mark.parametrize("algorithm", ["pooled", "evop"])
def test_a_slip_is_named_with_a_range_that_holds_the_truth(slip, sheets, algorithm):
    campaign = started(None, algorithm, sheets, on_doubt="hold")
    *rest, row = measure(campaign.ask())
    status = tell(campaign, [*rest, row | SLIPS[slip](row)])
    assert doubted(status) == status.held == [row["experiment"]]
    assert (status.cycles, status.pending) == (sheets - 1, [])
    (text,) = (x for x in status.warnings if f"experiment {row['experiment']} has profit" in x)
    low, high = map(float, re.search(r"where (\S+) to (\S+) was expected", text).groups())
    assert low < truth(row["feed"], row["temperature"])[0] < high
    assert any(x.startswith("violation") for x in status.warnings) == (slip == "shifted")
    assert not any(x.startswith("scatter") for x in status.warnings)

    status = tell(campaign, row, correct=True)
    assert (status.held, status.warnings) == ([], [])
    assert campaign.ask() == started(None, algorithm, sheets + 1).ask()


def test_a_slip_at_the_start_is_named_once_the_first_cycle_shows_it():
    campaign = started(None, "pooled", 0, on_doubt="hold")
    (row,) = measure(campaign.ask())
    tell(campaign, row | {"profit": row["profit"] / 10})
    assert tell(campaign, measure(campaign.ask())).held == [1]
    assert tell(campaign, row, correct=True).cycles == 1


@pytest.mark.parametrize("sheets", [1, 5])
@pytest.mark.parametrize(("bound", "is_odd"), [("<0.05", True), (">5000", True), ("<{}", False)])
def test_a_bound_is_doubted_as_its_number_would_be(bound, is_odd, sheets):
    campaign = started(None, sheets=sheets, on_doubt="hold")
    *rest, row = measure(campaign.ask())
    status = tell(campaign, [*rest, row | {"profit": bound.format(row["profit"])}])
    assert status.held == [row["experiment"]] * is_odd
    assert any(f"profit {bound[0]} {bound[1:]}," in x for x in status.warnings) == is_odd


@pytest.mark.parametrize("sheets", [0, 2])
@pytest.mark.parametrize("code", [-9999, -999.25, -99, 99999, -32768, 65535, 9.9e37, -3.4e38, 1e20])
def test_a_code_for_no_value_is_refused_and_blocks_nothing(code, sheets):
    campaign = started(None, sheets=sheets)
    *rest, row = measure(campaign.ask())
    for name in ("profit", "waste"):
        with pytest.raises(ValueError, match=f"column '{name}': .* a code for no value"):
            campaign.tell([*rest, row | {name: code}])
    assert len(tell(campaign, [*rest, row]).decisions) == sheets + 1


def test_a_code_counts_if_it_is_near_other_readings_or_confirmed_but_an_overflow_never():
    campaign = started(None, sheets=0)
    assert (
        tell(campaign, {"experiment": 1, "profit": 9999, "waste": 0.05}, confirm=1).pending[0] == 2
    )
    assert tell(campaign, {"experiment": 2, "profit": 9999}).experiments[1].measured
    with pytest.raises(ValueError, match="overflow"):
        tell(campaign, {"experiment": 3, "profit": 9.9e37}, confirm=3)
    run = tell(campaign, {"experiment": 3, "profit": "tripped", "waste": 9.9e37}).experiments[2]
    assert (run.tripped, run.measured) == (True, {})


def test_an_overflow_in_an_older_record_is_passed_over_and_can_be_corrected(tmp_path):
    campaign, path = started(tmp_path, "pooled", 3), tmp_path / "record.json"
    right = campaign.status().experiments[5].measured["profit"]
    path.write_text(path.read_text().replace(repr(right), "9.9e37"))
    clean = operate(started(None, "pooled", 3), 4).status()
    spoilt = operate(campaign, 4).status()
    assert spoilt.reference == pytest.approx(clean.reference, rel=0.02)
    tell(campaign, {"experiment": 6, "profit": right}, correct=True)
    assert operate(campaign, 2).status().cycles > spoilt.cycles


def test_a_confirmed_value_is_decided_on_and_not_asked_about_again():
    campaign = started(None, sheets=3)
    first, *rest = measure(campaign.ask())
    rows = [first | {"profit": 20.0}, *rest]
    assert tell(campaign, rows, hold=True).cycles == 2
    assert tell(campaign, rows).cycles == 2
    status = tell(campaign, confirm=[first["experiment"]])
    assert (status.cycles, status.warnings) == (3, [])


def test_a_sheet_of_zeros_does_not_make_the_status_hopeful():
    campaign = started(None, sheets=6, on_doubt="hold")
    status = tell(campaign, [row | SLIPS["zeros"](row) for row in campaign.ask()])
    assert len(status.held) == 4
    assert status.predictions["waste"].value == pytest.approx(
        truth(**status.reference)[1], abs=2e-3
    )


@pytest.mark.parametrize(
    ("cycles", "sheet", "number", "names"),
    [
        (0, "typo-in-cycle-1.csv", 2, 1),
        (12, "typo-in-cycle-13.csv", 74, 1),
        (12, "links-to-empty-cells.xlsx", 79, 3),
    ],
)
def test_slips_in_a_campaign_of_release_one(cycles, sheet, number, names, tmp_path):
    status = tell(esterification(tmp_path, cycles), DATA / "sheets" / sheet, hold=True)
    assert (status.held, status.cycles) == ([number], cycles)
    assert len(status.experiments[number - 1].doubts) == names
    assert len(status.warnings) == 1


def test_the_settings_of_another_campaign_are_queried():
    campaign = je.Campaign.new(settings("pooled", on_doubt="hold"), None)
    with pytest.warns(UserWarning, match=r"experiment 1 has feed = 4\.5, where 3\.5 was asked"):
        status = campaign.tell(measure([campaign.ask()[0] | {"feed": 4.5}]))
    assert (status.held, status.decisions) == ([1], [])


@pytest.mark.slow
def test_clean_data_is_queried_in_under_one_cycle_in_500():
    """Plants of any steepness and bend. Each has six cycles, the early ones being the hardest."""
    rng, queried = np.random.default_rng(0), 0
    for _ in range(85):
        slopes, bends = rng.normal(size=(2, 2)) * 10 ** rng.uniform(0, 3)
        campaign = je.Campaign.new(settings("pooled"), None)
        for _ in range(7):
            rows = measure(campaign.ask(), seed=int(rng.integers(1000)))
            for row in rows:
                u = np.array([(row["feed"] - 3.5) / 3, (row["temperature"] - 72) / 30])
                row["profit"] += slopes @ u + bends @ u**2
            with warnings.catch_warnings(record=True, action="always") as caught:
                campaign.tell(rows)
            queried += any("doubtful" in str(warning.message) for warning in caught)
    assert queried <= 1
