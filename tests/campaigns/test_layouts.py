"""Sheets as people lay them out. Nothing in one is dropped or misplaced without a word."""

import sys

import openpyxl
import pytest

import jaxevop as je
from jaxevop.campaigns.definition.parsing import parse
from jaxevop.campaigns.files.sheets import SheetReader
from jaxevop.core.csv_text import as_text

FEED = {"lower": 800, "upper": 1400, "start": 950}
YIELD, IMPURITY = {"goal": "maximize", "noise": 0.3}, {"max": 500, "noise": 8}
IN_NAMES = {
    "inputs": {"Feed (kg/h)": FEED},
    "responses": {"Yield (%)": YIELD, "Impurity (ppm)": IMPURITY},
}
DECLARED = {
    "inputs": {"feed": FEED | {"unit": "kg/h"}},
    "responses": {"yield": YIELD | {"unit": "%"}, "impurity": IMPURITY | {"unit": "ppm"}},
}
HEADER = "experiment,Feed (kg/h),Yield (%),Impurity (ppm)"
BODY = "\n8,960,86.4,287\n9,960,84.1,268\n"
EXPECTED = [(8, [960], [86.4, 287]), (9, [960], [84.1, 268])]
CELLS = [HEADER.split(","), [8, 960, 86.4, 287], [9, 960, 84.1, 268]]


@pytest.fixture(params=[IN_NAMES, DECLARED], ids=["units in names", "declared units"])
def read(request, tmp_path):
    def run(content):
        path, reader = tmp_path / "sheet", SheetReader(parse(request.param))
        path.write_text(content, "utf-8") if isinstance(content, str) else content.save(path)
        results = [r for r in reader.read_file(path) if not r.is_idle]
        found = [(r.number, [*r.settings.values()], [*r.measured.values()]) for r in results]
        return found, " ".join(reader.notes)

    return run


def book(rows, *merged):
    made = openpyxl.Workbook()
    for row in rows:
        made.active.append(row)
    for cells in merged:
        made.active.merge_cells(cells)
    return made


LAYOUTS = {
    "no units": ("experiment,Feed,Yield,Impurity" + BODY, ""),
    "other brackets": ("experiment;Feed [kg/h];Yield %;Impurity, ppm" + BODY.replace(",", ";"), ""),
    "units below": ("experiment,Feed,Yield,Impurity\n,(kg/h),(%),ppm" + BODY, "row 2"),
    "units spelt out": (HEADER + "\n-,kg/h,percent,-" + BODY, "row 2"),
    "groups above": ("experiment,Settings,Results,\n" + HEADER[10:] + BODY, ""),
    "one group above": ("experiment,Settings,Yield,Impurity\n,Feed,," + BODY, ""),
    "units in cells": (HEADER + "\n8,960 kg/h,86.4%,287 ppm\n9,960,84.1 %,268\n", ""),
    "numbers in words": (HEADER + BODY.replace("\n8", "\n#8").replace("\n9", "\nExp. 9"), ""),
    "transposed": ("experiment,8,9\nFeed,960,960\nYield,86.4,84.1\nImpurity,287,268\n", ""),
    "limits": (HEADER + "\nLimit,,,500" + BODY, "row 2 ('Limit')"),
    "limits in any language": (HEADER + BODY + ",Grenzwert,,500\n", "row 4 ('Grenzwert')"),
    "title": ("Week 7,,,\n" + HEADER + BODY, "row 1, before the headings"),
    "footer": (HEADER + BODY + "checked by the night shift\n", "row 4"),
    "another column": (
        HEADER + ",Batch" + BODY.replace("7\n", "7,41\n").replace("8\n", "8,42\n"),
        "'Batch'",
    ),
    "a cell without a heading": (
        HEADER + "," + BODY.replace("287", "287,foam"),
        "heading in row 2",
    ),
    "a note of two lines": (HEADER + ",Notes" + BODY.replace("287", '287,"foam,\nthen 2"'), ""),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_ordinary_layout_reads_as_the_clean_sheet(layout, read):
    content, note = LAYOUTS[layout]
    found, notes = read(content)
    assert found == EXPECTED
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + ",Notes\n8,960,86.4,287,5\n", "row 2, column '[Ii]mpurity.*287,5 may be one"),
        (HEADER + ",Notes\n8,960,86,4,28.7\n", "row 2, .*86,4 may be one"),
        (HEADER + ",Operator\n8,960,86.4,287,5\n9,960,84.1,268,A\n", "287,5 may be one"),
        (HEADER + ',Notes\n8,960,86.4,287,"valve 2\n9,960,84.1,268,pipe 3"\n', "row 2.*swallows"),
        ("Notes," + HEADER + '\n"valve,8,960,86.4,287\npipe 3",9,960,84.1,268\n', "swallows"),
        (HEADER.replace("kg/h", "t/h") + BODY, "did you mean.*in kg/h"),
        ("experiment,Feed,Yield,Impurity\n,t/h,%,ppm" + BODY, "unit is 't/h' here but 'kg/h'"),
        (HEADER + BODY.replace("287", "0.03%"), "row 2, .*'0.03%'"),
        (HEADER + BODY.replace("8,960", "8,>960"), "row 2, .*'>960'"),
        (HEADER + BODY.replace("\n9,", "\n8b,"), "row 3, column 'experiment'"),
        (HEADER + BODY.replace("\n9,", "\nrepeat,"), "row 3, column 'experiment'"),
        (HEADER + BODY.replace("\n9,", "\n,"), "row 3, column 'experiment'"),
        ("experiment,8\nYield,x\n", "column 2, row '[Yy]ield"),
    ],
    ids=range(13),
)
def test_what_may_be_misplaced_or_in_another_unit_is_refused(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_merged_value_reaches_all_its_rows(read):
    assert read(book(CELLS, "B2:B3"))[0] == EXPECTED
    groups = [["experiment", "Settings", "Results"], *CELLS]
    assert read(book(groups, "A1:A2", "C1:D1"))[0] == EXPECTED


def test_a_percent_format_and_a_far_empty_cell_change_nothing(read):
    made = book(CELLS)
    made.active["C2"].value, made.active["C2"].number_format = 0.864, "0.0%"
    made.active["D1048576"].number_format = "0.00"
    assert read(made) == (EXPECTED, "")


def test_a_worksheet_that_is_not_read_is_named(read):
    made = book(CELLS)
    for name, first in (("night", "Exp."), ("old", "experiment")):
        sheet = made.create_sheet(name)
        sheet.append([first, *CELLS[0][1:]])
        sheet.append([10, 960, 85, 280])
    made["old"].sheet_state = "hidden"
    found, notes = read(made)
    assert found == EXPECTED
    assert "'night': no row has the heading 'experiment'" in notes
    assert "'old': hidden" in notes


def test_names_that_a_spreadsheet_would_turn_into_values_stay_text():
    values = ["MAR-1", "1 May", "TRUE", "10%", "$5", "(3)", "1/2", "2 PM", "#N/A", "1e3", "+5V"]
    words = ["march rate", "CO2", "2nd stage", "feed 2", "true density", "%", "e1"]
    assert as_text([values + words]).strip().split(",") == [*("'" + x for x in values), *words]


@pytest.mark.parametrize(
    "line", ["1,950,86.4,287", "1,950,86.{0},2{0}", "{0},,,", "n,a,b,c", "1,,,,note {0}"]
)
def test_the_work_on_a_sheet_is_linear_in_its_rows(line, tmp_path):
    def calls(rows):
        count, path = [0], tmp_path / "sheet.csv"
        path.write_text("\n".join([HEADER + ",Notes", *map(line.format, range(rows))]))
        campaign = je.Campaign.new(IN_NAMES | {"algorithm": "evop"}, None)
        sys.setprofile(lambda *_: count.__setitem__(0, count[0] + 1))
        try:
            notes = campaign.tell(path).notes
        finally:
            sys.setprofile(None)
        assert len("".join(notes)) < 1000
        return count[0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        calls(10)  # what is imported or compiled once doesn't count
        assert calls(2000) < 4.2 * calls(500)
