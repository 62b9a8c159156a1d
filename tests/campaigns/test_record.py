"""The record: its versions, damage to it, folders that are shared, and its export."""

import contextlib
import csv
import io
import json
import os
import shutil
import tempfile
from pathlib import Path

import openpyxl
import pytest

import jaxevop as je
from tests.campaigns.reactor import (
    DATA,
    esterification,
    measure,
    quietly,
    record,
    settings,
    started,
    tell,
)

VERSION_1 = [DATA / "campaign-v1.json", DATA / "campaign-pooled-v1.json"]
VERSION_1 += sorted((DATA / "sheets").glob("record-v1-*.json"))


def opened(sample, directory):
    shutil.copy(sample, directory / "record.json")
    return je.Campaign(directory)


@pytest.mark.parametrize("sample", VERSION_1, ids=lambda path: path.stem)
def test_a_record_of_format_1_is_migrated_whole_and_its_sheet_stays(sample, tmp_path):
    old, campaign = json.loads(sample.read_bytes()), opened(sample, tmp_path)
    asked = campaign.ask()
    assert old["version"] == 1
    for row in asked:
        assert row.items() >= old["experiments"][row["experiment"] - 1]["asked"].items()
    assert [row["experiment"] for row in asked] == sorted(row["experiment"] for row in asked)
    assert record(tmp_path) == sample.read_bytes()

    tell(campaign, asked[0] | {"notes": "after the upgrade"})
    new = json.loads(record(tmp_path))
    assert new["experiments"][asked[0]["experiment"] - 1].pop("notes") == ["after the upgrade"]
    assert new["settings"].pop("on_doubt") == "warn"
    assert new == old | {"version": 3, "earlier_runs": [], "amendments": []}
    assert campaign.ask() == asked


def test_a_record_of_format_1_goes_on(tmp_path):
    campaign = opened(VERSION_1[0], tmp_path)
    assert campaign.status().reference == {"feed": 3.8, "temperature": 72}
    assert {e.dropped for e in campaign.status().experiments} == {None, "failed", "withdrawn"}
    assert tell(campaign, measure(campaign.ask())).reference == {"feed": 3.95, "temperature": 72}


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [0, 1, 12])
def test_a_pooled_record_of_format_1_goes_on_from_where_it_was(cycles, tmp_path):
    campaign = esterification(tmp_path, cycles)
    before = campaign.status()
    readings = before.experiments[before.pending[0] - 2].measured
    after = tell(campaign, [row | readings for row in campaign.ask()])
    assert after.decisions[:-1] == before.decisions
    for row in campaign.ask():
        assert abs(row["Temperature (°C)"] - before.reference["Temperature (°C)"]) <= 2 * 2
        assert row["Temperature (°C)"] == round(row["Temperature (°C)"], 2)


def test_a_record_of_format_2_opens_whole_and_goes_on(tmp_path):
    campaign = opened(DATA / "campaign-v2.json", tmp_path)
    status = campaign.status()
    outcomes = {row["outcome"] for row in campaign.export()}
    assert outcomes >= {"done", "failed", "given up", "tripped", "earlier run", "pending"}
    assert status.amendments[0].changes == ["max of waste from 0.08 to 0.07"]
    assert any(e.replicates for e in status.experiments)
    tell(campaign, [])
    old, new = (json.loads(x) for x in ((DATA / "campaign-v2.json").read_bytes(), record(tmp_path)))
    assert {run.pop("batch") for run in new["earlier_runs"]} == {1}
    assert new == old | {"version": 3}
    assert tell(campaign, measure(campaign.ask())).cycles == status.cycles + 1
    assert quietly(campaign.undo_import).earlier_runs == []


def test_the_runs_that_format_2_imported_in_each_cycle_are_one_import(tmp_path):
    content = json.loads((DATA / "campaign-v2.json").read_bytes())
    run = content["earlier_runs"][0]
    content["earlier_runs"] = [run | {"cycle": cycle} for cycle in (0, 0, 2)]
    (tmp_path / "record.json").write_text(json.dumps(content))
    assert [run.batch for run in je.Campaign(tmp_path).status().earlier_runs] == [1, 1, 2]


def test_a_record_of_format_3_opens_whole_and_goes_on(tmp_path):
    campaign = opened(DATA / "campaign-v3.json", tmp_path)
    status = tell(campaign, [])
    assert record(tmp_path) == (DATA / "campaign-v3.json").read_bytes()
    assert [run.batch for run in status.earlier_runs] == [2, 3]
    assert {e.point["stirrer"] for e in status.experiments} == {300, 350}
    assert status.experiments[0].measured["colour"] == 7
    assert tell(campaign, measure(campaign.ask())).cycles == status.cycles + 1


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda c: c.update(version=4), "version 4.*upgrade"),
        (lambda c: c.pop("decisions"), "damaged.*'decisions' is missing"),
        (lambda c: c["experiments"].pop(1), "damaged.*experiment 2"),
        (lambda c: c["experiments"][0]["measured"].update(waste="x"), r"experiment 1: .*'waste'"),
        (
            lambda c: c["decisions"][1]["reference"].update(feed="4"),
            r"decision 1: reference\['feed",
        ),
        (lambda c: c["experiments"][1].update(mesured={}), "did you mean 'measured'"),
        (lambda c: c["settings"]["inputs"]["feed"].update(upper="6"), "inputs.feed.upper"),
    ],
)
def test_a_record_that_was_edited_wrongly_is_refused_with_the_field(damage, message, tmp_path):
    content = json.loads((DATA / "campaign-v2.json").read_bytes())
    damage(content)
    (tmp_path / "record.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=message):
        je.Campaign(tmp_path)


def test_no_field_of_the_wrong_kind_gives_a_traceback(tmp_path):
    text = (DATA / "campaign-v2.json").read_text("utf-8")

    def places(node, path=()):
        yield path
        for key in (
            range(len(node)) if isinstance(node, list) else node if type(node) is dict else ()
        ):
            yield from places(node[key], (*path, key))

    kinds = {tuple(k for k in p if isinstance(k, str)): p for p in places(json.loads(text)) if p}
    refused = 0
    for *parents, key in kinds.values():
        for value in ("x", None, [], -1):
            node = content = json.loads(text)
            for parent in parents:
                node = node[parent]
            node[key] = value
            (tmp_path / "record.json").write_text(json.dumps(content))
            try:
                campaign = je.Campaign(tmp_path)
            except ValueError as error:
                refused += "record.json is damaged" in str(error)
            else:
                assert campaign.status().experiments
                assert campaign.export()
    assert refused > 2 * len(kinds)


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


@contextlib.contextmanager
def as_another_user():
    """One who keeps new files private."""
    mask = os.umask(0o077)
    os.seteuid(65534)
    try:
        yield
    finally:
        os.seteuid(0)
        os.umask(mask)


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root can change user")
def test_a_second_user_can_tell_in_a_shared_folder_but_not_in_a_read_only_one():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        campaign = started(folder, sheets=3)
        first, second, *_ = measure(campaign.ask())
        folder.chmod(0o755)
        with as_another_user(), pytest.raises(PermissionError, match="read-only for you"):
            campaign.tell(first)
        folder.chmod(0o777)
        # As release 0.1 leaves the lock, and as a command that was killed leaves its draft.
        for left in (folder / ".lock", folder / ".record.json.part"):
            left.touch()
            left.chmod(0o644)
        with as_another_user():
            campaign.tell(first)
        assert (folder / "record.json").stat().st_mode & 0o044 == 0o044
        assert len(campaign.tell(second).pending) == 2


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_the_export_has_every_reading_and_note_and_can_be_read_back(suffix, tmp_path):
    campaign, path = opened(DATA / "campaign-v2.json", tmp_path), tmp_path / f"all{suffix}"
    notes = ['=foam, 2" deep', "second shift"]
    for note in notes:
        tell(campaign, {"experiment": 2, "profit": None, "Comment": note})
    rows, before = campaign.export(sheet=path), record(tmp_path)
    stored = json.loads(before)["experiments"]
    readings = [
        x
        for e in stored
        for x in e.get("replicates", {}).get("profit") or [e.get("measured", {}).get("profit")]
    ]
    assert [row["profit"] for row in rows if row["experiment"]] == readings
    if suffix == ".xlsx":
        cells = [cell for row in openpyxl.load_workbook(path).active for cell in row]
        assert [cell.data_type for cell in cells if cell.value == "; ".join(notes)] == ["s"]
    else:
        written = csv.DictReader(io.StringIO(path.read_text("utf-8-sig")))
        assert "'" + "; ".join(notes) in [row["notes"] for row in written]

    tell(campaign, path)
    assert record(tmp_path) == before
    another = je.Campaign.new(json.loads(before)["settings"], None)
    imported = quietly(another.import_runs, path).earlier_runs
    usable = [row for row in rows if row["outcome"] in ("done", "earlier run", "tripped")]
    assert [run.point["feed"] for run in imported] == [row["feed"] for row in usable]
    assert sum(run.tripped for run in imported) == 1
