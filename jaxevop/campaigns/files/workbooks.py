"""Excel workbooks (.xlsx), through openpyxl."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from jaxevop.campaigns.files import text
from jaxevop.campaigns.files.tables import MAX_CELLS, SAVE_AGAIN, Grid, check_size, is_empty

MAX_UNPACKED_BYTES = 4 * text.MAX_BYTES

_EMPTY_CELLS = 50
"""So many empty cells, which a stray format can make, count as one towards the limit."""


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
        grid = Grid({}, name=sheet.title, is_hidden=sheet.sheet_state != "visible")
        grids.append(grid)
        markup = values.archive.read(parts[sheet.title])
        for number, row, typed in _rows(sheet, source, markup):
            found = {i: x for i, x in enumerate(map(_value, row, typed)) if not is_empty(x)}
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


def _value(cell: Any, typed: Any) -> Any:
    """A cell's value. What mustn't pass for a number or for empty comes as text."""
    if cell.value is None and typed.data_type == "f" and cell.data_type != "str":
        return f"{typed.value} (a formula that was never calculated)"
    is_percent = type(cell.value) in (int, float) and "%" in (cell.number_format or "")
    if is_percent and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return _percent(cell.value)
    return cell.value


def _percent(fraction: float) -> str:
    """With a fourth decimal where three could be taken for thousands."""
    digits = f"{100 * fraction:.13g}"
    return digits + "0" * bool(re.search(r"\.\d{3}$", digits)) + "%"
