"""Sheets and settings files as people save them."""

import csv
import datetime
import io
import zipfile

import openpyxl
import pytest

import jaxevop as je
from jaxevop.campaigns.definition.parsing import parse
from jaxevop.campaigns.files.sheets import SheetReader
from tests.campaigns.reactor import EXAMPLE, record, settings

CLEAN = "experiment,feed,température,net_profit,waste\n2,3.65,72,1234.5,0.071\n3,3.35,72,-12.125,\n"
EXPECTED = [
    (2, {"feed": 3.65, "température": 72}, {"net_profit": 1234.5, "waste": 0.071}),
    (3, {"feed": 3.35, "température": 72}, {"net_profit": -12.125}),
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER = CLEAN.split("\n")[0].split(",")
ROWS = [HEADER, [2, 3.65, 72, 1234.5, 0.071], [3, "3,35", 72, -12.125]]


def read(path, content=None, inputs=("feed", "température"), responses=("net_profit", "waste")):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    limits = {name: {"max": 1e9, "noise": 1} for name in responses}
    limits[next(iter(responses))]["goal"] = "maximize"
    ranges = dict.fromkeys(inputs or ["unused"], settings()["inputs"]["feed"])
    reader = SheetReader(parse({"inputs": ranges, "responses": limits}))
    return [(r.number, r.settings, r.measured) for r in reader.read_file(path)]


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": GERMAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "garbled by excel": CLEAN.encode().decode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "grouped thousands": GERMAN.replace("1234,5", "1.234,5"),
    "spaced thousands": GERMAN.replace("1234,5", "1\u202f234,5").replace("-", "−"),
    "our points beside commas": GERMAN.replace("3,65", "3.65").replace("3,35", "3.35"),
    "quoted": CLEAN.replace("1234.5", '"1,234.5"').replace("0.071", '" 7.1E-2 "'),
    "headings": CLEAN.replace("net_profit", " Net Profit ").replace("experiment", "EXPERIMENT"),
    "title": "sep=;\nReactor 2, week 7\n\n" + GERMAN.replace("\n", "\n;;;;\n"),
    "reordered and added": "\n".join(",".join(["x", *r.split(",")[::-1]]) for r in CLEAN.split()),
    "units and totals": CLEAN.replace("waste\n", "waste\n,kg/s,°C,€,kg\n") + "Total,,,1222,0.07\n",
    "spare separators": CLEAN.replace("0.071", "0.071,,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_sheet_as_saved_gives_the_clean_result(form, tmp_path):
    assert read(tmp_path / "sheet.csv", SAVED[form]) == EXPECTED


@pytest.mark.parametrize(("name", "page"), [("выход", "cp1251"), ("收率", "gbk"), ("ś", "cp1250")])
def test_the_headings_tell_the_code_page(name, page, tmp_path):
    content = f"experiment,{name}\n1,5\n".encode(page)
    assert read(tmp_path / "s.csv", content, [], [name]) == [(1, {}, {name: 5})]


def test_case_counts_only_between_names_that_need_it(tmp_path):
    assert read(tmp_path / "s.csv", "Experiment,T,t,Y\n1,2,3,4", ["t", "T"], ["y"]) == [
        (1, {"T": 2, "t": 3}, {"y": 4})
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-12.125", '"12,125"'), "row 3, column 'net_profit'.*12.125 or 12125"),
        (GERMAN.replace("-12,125", "12.125"), "row 3, column 'net_profit'.*12.125 or 12125"),
        (CLEAN.replace("0.071", "0,071"), "row 2, column 6"),
        (CLEAN.replace("-12.125", "-12,125"), "row 3, column 6"),
        (CLEAN.replace("0.071", "7%"), "row 2, column 'waste': '7%'"),
        (CLEAN.replace("0.071", "10²"), "row 2, column 'waste'"),
        (CLEAN.replace("0.071", "n/a"), "row 2, column 'waste'"),
        (CLEAN.replace("0.071", '"0.071'), "row 2 opens a quote"),
        (CLEAN.replace("waste", "waist"), "column 5: did you mean 'waste'"),
        (CLEAN.replace("feed", "feed (kg/s)"), "column 2: did you mean 'feed'"),
        (CLEAN.replace("feed", "Waste"), "columns 2 and 5 are both 'waste'"),
        ("", "no row has the heading 'experiment'"),
        (b"\xd0\xcf\x11\xe0", "old .* workbook"),
        (b"PK\x03\x04 cut short", "no readable xlsx"),
        (CLEAN + " " * 5_000_000, "limit of 5 MB"),
        (CLEAN + "," * 1_000_000, "limit of 1,000,000 cells"),
    ],
    ids=range(16),
)
def test_what_is_ambiguous_or_too_large_is_refused_with_its_place(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "sheet.csv", content)


def test_a_workbook_with_notes_a_title_and_a_tab_for_each_day(tmp_path):
    workbook([["notes"]], [["Reactor"], [], *ROWS[:2]], [HEADER, ROWS[2]]).save(tmp_path / "s.xlsx")
    assert read(tmp_path / "s.xlsx") == EXPECTED


@pytest.mark.parametrize(
    ("value", "number_format", "message"),
    [
        ("=1+1", "General", "never calculated"),
        (0.07, "0%", "'7%'"),
        (datetime.datetime(2024, 5, 1), "d.m", "2024"),
    ],
)
def test_a_workbook_cell_that_only_looks_like_a_number(value, number_format, message, tmp_path):
    book = workbook(ROWS)
    cell = book.worksheets[1]["E2"]
    cell.value, cell.number_format = value, number_format
    book.save(tmp_path / "s.xlsx")
    with pytest.raises(ValueError, match=f"row 2 of worksheet .*column 'waste'.*{message}"):
        read(tmp_path / "s.xlsx")


def test_a_workbook_that_unpacks_past_the_limit_is_not_opened(tmp_path):
    with zipfile.ZipFile(tmp_path / "s.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 21_000_000)
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read(tmp_path / "s.xlsx")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_names_stay_text_and_come_back(suffix, tmp_path):
    inputs = dict.fromkeys(["=1+1", "-x", "a;=b", "1-2", "'q"], settings()["inputs"]["feed"])
    responses = {"@é": {"goal": "maximize", "noise": 1}}
    campaign = je.Campaign.new(settings(inputs=inputs, responses=responses), tmp_path)
    path = tmp_path / f"sheet{suffix}"
    campaign.ask(sheet=path)
    if suffix == ".xlsx":
        book = openpyxl.load_workbook(path)
        assert {cell.data_type for cell in book.active[1]} == {"s"}
        book.active["G2"] = 7
        book.save(path)
    else:
        text = path.read_text("utf-8-sig")
        header = next(csv.reader(io.StringIO(text), delimiter="," if suffix == ".csv" else "\t"))
        assert header[1:] == ["'=1+1", "'-x", "a;=b", "'1-2", "''q", "'@é"]
        assert '"a;=b"' in text
        path.write_text(text.removesuffix("\n") + "7", "utf-8")
    assert read(path, None, inputs, responses) == [(1, dict.fromkeys(inputs, 3.5), {"@é": 7})]
    with pytest.raises(ValueError, match="may hold results"):
        campaign.ask(sheet=path)


TOML = EXAMPLE.read_text()


def created(tmp_path, content, **options):
    (tmp_path / "s.toml").write_bytes(content)
    return je.Campaign.new(tmp_path / "s.toml", tmp_path / "new", **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1251"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_settings_in_any_encoding_and_line_ends(encoding, newline, tmp_path):
    je.Campaign.new(EXAMPLE, tmp_path / "clean")
    created(tmp_path, f"# реактор\n{TOML}".replace("\n", newline).encode(encoding))
    assert record(tmp_path / "new") == record(tmp_path / "clean")


def test_a_guess_at_the_code_page_of_names_is_never_silent(tmp_path_factory):
    folder = tmp_path_factory.mktemp
    french, russian = (TOML.replace("feed", f'"{name}"') for name in ("débit", "подача"))
    with pytest.warns(UserWarning, match="Windows-1252.*débit"):
        assert "débit" in created(folder("a"), french.encode("cp1252")).ask()[0]
    assert "débit" in created(folder("a"), french.encode() + b"# \xe9").ask()[0]
    with pytest.raises(ValueError, match="--encoding"):
        created(folder("a"), russian.encode("cp1251"))
    assert "подача" in created(folder("a"), russian.encode("cp1251"), encoding="cp1251").ask()[0]


def test_nor_is_one_at_that_of_a_unit(tmp_path):
    content = TOML.replace("start = 72", 'start = 72, unit = "°C"')
    with pytest.raises(ValueError, match="--encoding"):
        created(tmp_path, content.encode("gbk"))
    with pytest.warns(UserWarning, match="Windows-1252.*°C"):
        assert "72 °C" in repr(created(tmp_path, content.encode("cp1252")))


@pytest.mark.parametrize(
    "encoded", ["naïve débit".encode("cp1252"), "naïve d".encode() + b"\xe9bit"]
)
def test_notes_that_are_not_unicode_are_read_with_a_word(encoded, tmp_path):
    (tmp_path / "s.csv").write_bytes(b"experiment,waste,notes\n1,0.05," + encoded)
    status = je.Campaign.new(EXAMPLE, None).tell(tmp_path / "s.csv")
    assert status.experiments[0].notes == ["naïve débit"]
    assert "save as UTF-8" in status.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius", "raduis", "did you mean 'radius'"),
        ("algorithm", "algoritm", "did you mean 'algorithm'"),
        ('"evop"', '"evopp"', "did you mean 'evop'"),
        ("[responses]", "[response]", "did you mean 'responses'"),
        ("upper = 6", "uper = 6", "inputs.feed.*did you mean 'upper'"),
        ("max =", "maximum =", "responses.waste.*did you mean 'max'"),
        ('"maximize"', '"max"', "did you mean 'maximize'"),
        ("radius = 0.05", "anneal = true", "noise doesn't shrink"),
        ("radius = 0.05", "radius = 5", "radius must be in"),
        ("radius = 0.05", "radius = 0,05", "line 2.*decimal point"),
        ("lower = 3", "lower = 7", "must be below upper"),
        ("start = 3.5", "start = 2", "from 3 to 6"),
        ("start = 3.5", 'start = "3.5"', "inputs.feed.start must hold real numbers"),
        (", noise = 0.5", "", "responses.profit has no noise"),
        ("max = 0.08", "max = 0.08, min = 1", "must be below max"),
        ("max = 0.08", 'goal = "minimize"', "exactly one response"),
        ("waste", "feed", "two columns"),
        ("waste", "Experiment", "two columns"),
        ("# also min", "\nseed = 3 #", "above the first"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=f"s.toml: .*{message}"):
        created(tmp_path, TOML.replace(old, new).encode())
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("prior", "message"),
    [([1, 2, 3], "has shape"), (je.LipschitzModel(abs), "returns 2 constraints")],
)
def test_settings_that_would_fail_later_are_refused_at_once(prior, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        je.Campaign.new(settings(lipschitz=prior), tmp_path / "new")


def test_the_algorithm_is_pooled_where_it_is_left_out(tmp_path):
    assert "(pooled)" in repr(created(tmp_path, TOML.split("\n", 1)[1].encode()))
