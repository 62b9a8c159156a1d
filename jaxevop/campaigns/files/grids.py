"""CSV, TSV and xlsx files as grids of cells, told apart by their content."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxevop.campaigns.files import text
from jaxevop.core.csv_text import SEPARATORS, as_bytes

MAX_CELLS = 1_000_000
MAX_UNPACKED_BYTES = 4 * text.MAX_BYTES

_SAVE_AGAIN = "save it as CSV or as an Excel workbook (.xlsx)"
_END = "\ue000"


class Grid(NamedTuple):
    """A text file or one worksheet.

    Attributes:
        rows: The cells of each row that isn't empty, by its number in a spreadsheet.
        separator: What divides the cells of a text file.
        name: A worksheet's name.
    """

    rows: dict[int, Sequence[Any]]
    separator: str | None = None
    name: str | None = None


def read_grids(path: Path, recognised: Callable[[Sequence[Any]], int]) -> list[Grid]:
    """A file's grids. ``recognised`` counts the cells of a row that are expected headings.

    A text file doesn't name its separator or code page, so the headings decide between them.
    """
    data = text.read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"this is an old (.xls) or password-protected workbook; {_SAVE_AGAIN}")

    def fit(reading: tuple[str, str]) -> int:
        rows = _split(reading[0][:100_000], reading[1])[:200]
        return max(map(recognised, rows), default=0)

    source = text.decode(data)
    sources = text.legacy_readings(data) if source is None else [source]
    source, separator = max(((s, mark) for s in sources for mark in SEPARATORS), key=fit)
    _check_size(source.count(separator) + source.count("\n"))
    *rows, last = _split(f"{source}\n{_END}", separator)
    if last != [_END]:
        raise ValueError(f'row {len(rows) + 1} opens a quote (") that is never closed; remove it')
    return [Grid({i: row for i, row in enumerate(rows, 1) if any(row)}, separator)]


def write_grid(path: Path, rows: Sequence[Sequence[Any]]) -> None:
    """Write a new file in the format of its suffix. One that exists may hold results."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        data = _workbook(rows)
    elif suffix in (".csv", ".tsv"):
        data = as_bytes(rows, "," if suffix == ".csv" else "\t")
    else:
        raise ValueError(f"{path} must end in .csv, .tsv or .xlsx")
    try:
        with path.open("xb") as file:
            file.write(data)
    except FileExistsError:
        raise ValueError(f"{path} exists and may hold results; choose another name") from None


def _split(source: str, separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(io.StringIO(source), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"this isn't a table ({error}); {_SAVE_AGAIN}") from None


def _check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(
            f"the sheet has more than the limit of {MAX_CELLS:,} cells; copy the results to a "
            "new one"
        )


def _openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ValueError("xlsx needs openpyxl: pip install 'jaxevop[xlsx]', or use CSV") from None
    return openpyxl


def _read_workbook(data: bytes) -> list[Grid]:
    openpyxl = _openpyxl()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            too_large = sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES
        if not too_large:
            with warnings.catch_warnings(action="ignore"):
                grids, cells = _worksheets(openpyxl, data)
    except Exception as error:  # openpyxl lets the errors of zip, zlib and XML readers through.
        raise ValueError(f"this is no readable xlsx file ({error}); {_SAVE_AGAIN}") from None
    if too_large:
        raise ValueError(
            f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB; "
            "copy the results to a new one"
        )
    _check_size(cells)
    return grids


def _worksheets(openpyxl: Any, data: bytes) -> tuple[list[Grid], int]:
    """The visible worksheets and the number of their cells. It stops past the limit."""
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed).worksheets
        for computed in (True, False)
    )
    grids, cells = [], 0
    for sheet, source in zip(values, formulas, strict=True):
        if sheet.sheet_state != "visible":
            continue
        # Some programs declare a wrong size, which would hide the rows past it.
        sheet.reset_dimensions()
        source.reset_dimensions()
        grids.append(Grid({}, name=sheet.title))
        for number, (row, typed) in enumerate(zip(sheet.rows, source.rows, strict=True), 1):
            cells += max(len(row), 1)
            if cells > MAX_CELLS:
                return grids, cells
            if row:
                grids[-1].rows[number] = list(map(_cell_value, row, typed))
    return grids, cells


def _cell_value(cell: Any, typed: Any) -> Any:
    """A cell's value. What mustn't pass for a number or for empty comes as text."""
    if cell.value is None and typed.data_type == "f" and cell.data_type != "str":
        return f"{typed.value} (a formula that was never calculated)"
    if isinstance(cell.value, int | float):
        number_format = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        if "%" in number_format:
            return f"{100 * cell.value:g}%"
    return cell.value


def _workbook(rows: Sequence[Sequence[Any]]) -> bytes:
    book = _openpyxl().Workbook()
    for row in rows:
        book.active.append(row)
    for heading in book.active[1]:
        heading.data_type, heading.quotePrefix = "s", True
        book.active.column_dimensions[heading.column_letter].width = max(14, len(heading.value) + 2)
    output = io.BytesIO()
    book.save(output)
    return output.getvalue()
