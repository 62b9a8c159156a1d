"""Excel workbooks (.xlsx), through openpyxl."""

import functools
import io
import operator
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from jaxevop.campaigns.files import text
from jaxevop.campaigns.files.headings import Cells
from jaxevop.campaigns.files.tables import MAX_CELLS, SAVE_AGAIN, Grid, check_size, is_empty

MAX_UNPACKED_BYTES = 4 * text.MAX_BYTES

_COLUMNS = 16_384  # the most that Excel has
_EMPTY_CELLS = 50
"""So many empty cells, which a stray format can make, count as one towards the limit."""

# In a number format: quoted text, an escaped letter, padding, a bracket, or any one sign.
_FORMAT_PART = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]|General|[Ee][+-]|.')
_NOT_TEXT = re.compile(r'^\[\$([^]-]*).*|^(?:[\[_*].*|General|[Ee][+-]|[\d#?.,%@])$|^[\\"]|"$')
_CONDITION = re.compile(r"\[([<>=]+) *(-?\d+\.?\d*)]")
_SIGNS = {"<": operator.lt, ">": operator.gt, "=": operator.eq}


def read_workbook(data: bytes) -> list[Grid]:
    """Every worksheet."""
    _openpyxl()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            too_large = sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES
        if not too_large:
            with warnings.catch_warnings(action="ignore"):
                grids, cells = _worksheets(data)
    except Exception as error:  # openpyxl lets the errors of zip, zlib and XML readers through.
        raise ValueError(f"this is no readable xlsx file ({error}); {SAVE_AGAIN}") from None
    if too_large:
        raise ValueError(
            f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB; "
            "copy the results to a new one"
        )
    check_size(cells)
    return grids


def as_workbook(rows: Sequence[Sequence[Any]]) -> bytes:
    """A workbook in which all text stays text."""
    book = _openpyxl().Workbook()
    for row in rows:
        book.active.append(row)
    for row in book.active.rows:
        for cell in row:
            if isinstance(cell.value, str):
                cell.data_type, cell.quotePrefix = "s", True
    for heading in book.active[1]:
        book.active.column_dimensions[heading.column_letter].width = max(14, len(heading.value) + 2)
    output = io.BytesIO()
    book.save(output)
    return output.getvalue()


def _openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ValueError("xlsx needs openpyxl: pip install 'jaxevop[xlsx]', or use CSV") from None
    return openpyxl


def _worksheets(data: bytes) -> tuple[list[Grid], float]:
    """The worksheets and the number of their cells. It stops past the limit."""
    from openpyxl.reader.excel import ExcelReader

    values, formulas = (
        ExcelReader(io.BytesIO(data), read_only=True, data_only=computed)
        for computed in (True, False)
    )
    values.read()
    formulas.read()
    parts = {sheet.name: link.target for sheet, link in values.parser.find_sheets()}
    grids, cells = [], 0.0
    for sheet, source in zip(values.wb.worksheets, formulas.wb.worksheets, strict=True):
        markup = values.archive.read(parts[sheet.title])
        formats: dict[int, Cells] = {}
        struck: dict[int, Cells] = {}
        grid = Grid({}, name=sheet.title, is_hidden=sheet.sheet_state != "visible")
        grids.append(grid._replace(formats=formats, struck=struck, hidden=_hidden(markup)))
        for number, row, typed in _rows(sheet, source, markup):
            found = {}
            for i, (value, shown) in enumerate(map(_value, row, typed)):
                if is_empty(value):
                    continue
                found[i] = value
                if shown:
                    formats.setdefault(number, {})[i] = shown
                if row[i].font and row[i].font.strike:
                    struck.setdefault(number, {})[i] = value
            if found:
                grid.rows[number] = found
                if grid.is_hidden:  # it is only named
                    break
            cells += len(found) + max(len(row), 1) / _EMPTY_CELLS
            if cells > MAX_CELLS:
                return grids, cells
        for column, rows in _merged(markup, max(grid.rows, default=0)):
            cells += len(rows)
            if cells > MAX_CELLS:
                return grids, cells
            value = grid.rows.get(rows.start - 1, {}).get(column)
            for number in rows if value is not None else ():
                if number in grid.rows:
                    grid.rows[number][column] = value
                    if column in struck.get(rows.start - 1, ()):
                        struck.setdefault(number, {})[column] = value
    return grids, cells


def _rows(sheet: Any, source: Any, markup: bytes) -> Iterator[tuple[int, Any, Any]]:
    """Each row's number, its cells as computed, and its cells as typed."""
    # Some programs declare a wrong size, which would hide the rows past it.
    sheet.reset_dimensions()
    source.reset_dimensions()
    typed = source.rows if re.search(rb"[<:]f[\s>/]", markup) else None
    for number, row in enumerate(sheet.rows, 1):
        yield number, row, row if typed is None else next(typed)


def _merged(markup: bytes, last: int) -> Iterator[tuple[int, range]]:
    """The first column of each merged range, and its rows after the first."""
    from openpyxl.utils import range_boundaries

    for match in re.finditer(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", markup):
        column, top, _, bottom = range_boundaries(match[1].decode())
        yield column - 1, range(top + 1, min(bottom, last) + 1)


def _hidden(markup: bytes) -> tuple[set[int], set[int]]:
    """The numbers of the rows, and of the columns, that are hidden or filtered out."""
    rows, columns = set(), set[int]()
    unseen = rb"""\s(?:hidden=["'](?:1|true)|(?:ht|width)=["']0(?:\.0*)?)["']"""
    for tag in re.finditer(rb"<(?:\w+:)?(?:row|col)(?=[^<>]*" + unseen + rb")[^<>]*", markup):
        at = {k: int(x) for k, x in re.findall(rb"""\s(r|min|max)=["'](\d+)""", tag[0])}
        rows.add(at.get(b"r", 0))
        columns.update(range(at.get(b"min", 0), min(at.get(b"max", -1), _COLUMNS) + 1))
    return rows, columns


def _value(cell: Any, typed: Any) -> tuple[Any, str]:
    """A cell's value, and the text that its format adds. A percentage comes as it is shown."""
    if cell.value is None and typed.data_type == "f" and cell.data_type != "str":
        return f"{typed.value} (a formula that was never calculated)", ""
    if type(cell.value) not in (int, float):
        return cell.value, ""
    sections = _sections(cell.number_format or "")
    is_percent, shown = next(
        (rest for signs, bound, *rest in sections if any(f(cell.value, bound) for f in signs)),
        sections[0][2:],
    )
    return _percent(cell.value) if is_percent else cell.value, shown


@functools.lru_cache(256)
def _sections(number_format: str) -> list[tuple[Any, ...]]:
    """For each section: the comparisons with a bound that choose it, if it is in %, and its text.

    Only a bare % multiplies by 100. Without conditions, the sections are for numbers above 0,
    below 0 and at 0, and the first stands in for those that are left out.
    """
    parts: list[list[str]] = [[]]
    for part in _FORMAT_PART.findall(number_format):
        parts.append([]) if part == ";" else parts[-1].append(part)
    usual = ["<=>"] * 3 if _CONDITION.search(number_format) else [">", "<", "="]
    sections = []
    for section, signs in zip(parts, usual, strict=False):
        condition = next(filter(None, map(_CONDITION.fullmatch, section)), (None, signs, 0))
        shown = "".join(_NOT_TEXT.sub(r"\1", part) for part in section).strip(" ()+-−/")
        comparisons = [_SIGNS[sign] for sign in condition[1]]
        sections.append((comparisons, float(condition[2]), "%" in section, shown))
    return sections


def _percent(fraction: float) -> str:
    """With a fourth decimal where three could be taken for thousands."""
    digits = f"{100 * fraction:.13g}"
    return digits + "0" * bool(re.search(r"\.\d{3}$", digits)) + "%"
