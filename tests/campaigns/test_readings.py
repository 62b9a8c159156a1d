"""Only readings are read: not in another unit, not a statistic, not struck out. No trip is lost."""

import unicodedata

import openpyxl
import pytest
from openpyxl.styles import Font

from jaxevop.campaigns.definition.parsing import parse
from jaxevop.campaigns.files.sheets import SheetReader

SETTINGS = parse(
    {
        "inputs": {"feed": {"lower": 0, "upper": 100, "start": 50, "unit": "mL/min"}},
        "responses": {
            "yield": {"goal": "maximize", "noise": 0.5, "unit": "%"},
            "pressure": {"min": 5, "noise": 0.05, "unit": "bar"},
        },
    }
)
HEADER, ROW = "experiment,feed,yield,pressure", "1,50,86.4,58"
CELLS = [HEADER.split(","), [1, 50, 84.1, 6], [1, 50, 86.4, 58]]


@pytest.fixture
def read(tmp_path):
    def run(content, earlier=False):
        path, reader = tmp_path / "sheet", SheetReader(SETTINGS, earlier)
        path.write_text(content, "utf-8") if isinstance(content, str) else content.save(path)
        return reader.read_file(path), " ".join(reader.notes)

    return run


def book(rows=CELLS):
    made = openpyxl.Workbook()
    for row in rows:
        made.active.append(row)
    return made


STATED = {
    "heading": f"{HEADER} (?)\n{ROW}",
    "heading without brackets": f"{HEADER}_?\n{ROW}",
    "heading in words": f"{HEADER} in ?\n{ROW}",
    "row below": f"{HEADER}\n,,,?\n{ROW}",
    "row below the unit": f"{HEADER} (bar)\n,,,(?)\n{ROW}",
    "row with a label": f"{HEADER}\nunits,ml/min,percent,?\n{ROW}",
    "row above": f",mL/min,%,?\n{HEADER}\n{ROW}",
    "row at the end": f"{HEADER}\n{ROW}\n,,,[?]",
    "row above a second table": f"{HEADER}\n,?,\nexperiment,pressure,yield\n1,58,86.4",
    "two rows of headings": f"experiment,Settings,yield,pressure\n,feed,%,?\n{ROW}",
    "group": f",,Pressure (?),\n{HEADER}\n{ROW}",
    "transposed": "experiment,,1\nfeed,,50\nyield,%,86.4\npressure,?,58",
    "cell": f"{HEADER}\n{ROW} ?",
    "column": f"{HEADER},Unit\n{ROW},?",
    "column before": "experiment,feed,unit,pressure,yield\n1,50,?,58,86.4",
    "column with the name": f"Pressure units,{HEADER}\n?,{ROW}",
    "column without a heading": f"{HEADER},\n{ROW},?",
    "title": f"All pressures in ?.\n{HEADER}\n{ROW}",
    "legend": f"pressure,?\n\n{HEADER}\n{ROW}",
    "legend with the word": f"Gauge unit:,?\n\n{HEADER}\n{ROW}",
    "note": f"{HEADER},notes\n{ROW},gauge reads in ?",
}


@pytest.mark.parametrize("where", STATED)
def test_another_unit_is_refused_wherever_it_is_stated_and_the_same_is_read(where, read):
    for unit in ("psi", "kPa", "mbar"):
        with pytest.raises(ValueError, match=unit):
            read(STATED[where].replace("?", unit))
    (result,), _ = read(STATED[where].replace("?", "Bar"))
    assert result.measured == {"yield": 86.4, "pressure": 58}


@pytest.mark.parametrize(
    "content", [f"{HEADER}\n,,,kgf\n{ROW}", f"{HEADER.replace('feed', 'feed (ML/min)')}\n{ROW}"]
)
def test_so_is_a_rare_unit_and_mega_for_milli(content, read):
    with pytest.raises(ValueError, match=r"kgf|ML/min"):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER}\n,set,measured,(lab)\n{ROW}",
        f"Unit,R-101\nAmbient,21,°C\n{HEADER}\n{ROW}",
        f"{HEADER},Unit,Shift,notes\n{ROW},North,C,done in time",
    ],
)
def test_other_words_are_not_taken_for_units(content, read):
    assert read(content)[0][0].measured == {"yield": 86.4, "pressure": 58}


@pytest.mark.parametrize(
    ("value", "number_format"),
    [(0.864, form) for form in ("0.0%", "[Red]0%;-0", "[<1]0.0%;0.0", "0.0 %_)")]
    + [(86.4, form) for form in ('0.0"%"', "0.0\\%", "0.0_%", "0*%", "#,##0.0_%_);(#,##0.0)_%")]
    + [
        (86.4, form) for form in ("0;0%", "[<1]0.0%;0.0", "0.0E+00", "0,", "[$-409]0", "# ?/?", "@")
    ],
)
def test_a_number_format_never_changes_a_value(value, number_format, read):
    made = book()
    made.active["C3"].value, made.active["C3"].number_format = value, number_format
    assert read(made)[0][1].measured["yield"] == 86.4


@pytest.mark.parametrize("form", ['0.0" psi"', "0\\ \\p\\s\\i", 'General" psi"', "[$psi-409]0"])
def test_a_number_format_can_state_a_unit(form, read):
    made = book()
    made.active["D3"].number_format = form
    with pytest.raises(ValueError, match=r"number format in row 3.*'psi' here but 'bar'"):
        read(made)
    made.active["D3"].number_format = '0.0" bar"'
    assert read(made)[0][1].measured["pressure"] == 58


def test_a_price_has_its_sign_before_it_and_a_note_its_accents_in_one_form():
    responses = {"profit": {"goal": "maximize", "noise": 1, "unit": "$/h"}}
    reader = SheetReader(parse(SETTINGS.as_mapping() | {"responses": responses}))
    row = {"experiment": 1, "profit": "-$1,250.50", "notes": unicodedata.normalize("NFD", "café")}
    (result,) = reader.read_rows([row])
    assert (result.measured, result.notes) == ({"profit": -1250.5}, ["café"])
    with pytest.raises(ValueError, match="€3"):
        reader.read_rows([row | {"profit": "€3"}])


@pytest.mark.parametrize("struck", ["ABCD", "A", "CD", ""])
@pytest.mark.parametrize("turned", [False, True])
def test_what_is_struck_or_hidden_is_named_and_left_out(struck, turned, read):
    made = book(zip(*CELLS, strict=True) if turned else CELLS)
    sheet = made.active
    for letter in struck:
        sheet[f"B{ord(letter) - 64}" if turned else f"{letter}2"].font = Font(strike=True)
    (sheet.column_dimensions["B"] if turned else sheet.row_dimensions[2]).hidden = not struck
    results, notes = read(made)
    assert [x.measured for x in results if x.measured] == [{"yield": 86.4, "pressure": 58}]
    assert ("struck through" if struck else "hidden") in notes


RUNS = (
    "batch,feed,yield,pressure\nB1,46,85.1,6.9\nB2,48,86.6,7.02\nB3,51,86.0,7.3\nB4,55,85.5,7.2\n"
)


@pytest.mark.parametrize(
    "row",
    [f"{x},1,2,3" for x in ("Avg", "Maximum", "Median", "Std. dev.", "Grand total:", "Mean (n=4)")]
    + [
        "Keskiarvo,50,85.8,7.1",
        ",50,85.8,7.105\n,55,86.6,7.3",
        "平均,50,85.8,7.11\n標準偏差,3.9,0.65,0.18",
    ],
)
def test_a_summary_is_no_run_whatever_it_is_called(row, read):
    results, notes = read(RUNS + row, earlier=True)
    assert [x.settings["feed"] for x in results] == [46, 48, 51, 55]
    assert "row 6" in notes


@pytest.mark.parametrize("row", ["B5,50,85.8,7.1", "Maxwell,50,86.3,7.1", ",50,85.8,7.4"])
def test_a_run_near_the_mean_is_no_summary(row, read):
    assert len(read(RUNS + row, earlier=True)[0]) == 5


def test_an_operator_called_max_is_no_maximum(read):
    assert len(read("operator,feed,yield,pressure\nMax,50,86,7\nSD,51,86,7", earlier=True)[0]) == 2


def test_the_mean_and_spread_of_replicates_are_no_replicates(read):
    rows = ["experiment,sample,yield", "1,a,86", "1,b,87", "1,mean,86.5", "1,SD,0.7", "Avg,,86.5"]
    assert [x.measured["yield"] for x in read("\n".join(rows))[0]] == [86, 87]


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize(
    ("title", "cell", "ending"),
    [
        ("Status", "tripped", "tripped"),
        ("Status", "failed", "failed"),
        ("Event", "HP_TRIP", "tripped"),
        ("notes", '"no sample, tripped at 14:02"', "tripped"),
        ("", "Tripped!", "tripped"),
        ("Tripped?", "TRUE", "tripped"),
        ("Trip (y/n)", "y", "tripped"),
        ("Tripped?", "no", None),
        ("Trip setpoint", "1", None),
        ("Status", "not tripped", None),
        ("notes", "didn't trip", None),
        ("notes", "in triplicate; stripper off", None),
        ("QC", "failed", None),
    ],
)
def test_a_trip_is_a_trip_in_any_column_that_says_so(title, cell, ending, earlier, read):
    (result,), _ = read(f"{HEADER},{title}\n{ROW},{cell}", earlier)
    assert result.ending == ending


def test_a_trip_without_readings_counts_and_one_in_doubt_is_pointed_out(read):
    rows = ["1,tripped,,,", "2,50,,,interlock trip", "3,50,86,6,nearly tripped"]
    results, notes = read("\n".join([f"{HEADER},Event", *rows]))
    assert [x.ending for x in results] == ["tripped", "tripped", None]
    assert "row 4 ('nearly tripped') for no trip" in notes
