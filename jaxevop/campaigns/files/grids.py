"""Reading and writing CSV, TSV and xlsx files, which are told apart by their content."""

import csv
import io
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxevop.campaigns.files import text
from jaxevop.campaigns.files.tables import SAVE_AGAIN, Grid, check_size, is_empty
from jaxevop.campaigns.files.workbooks import as_workbook, read_workbook
from jaxevop.core.csv_text import SEPARATORS, as_bytes

_END = "\ue000"


def read_grids(path: Path, recognised: Callable[[Iterable[Any]], set[str]]) -> list[Grid]:
    """A file's grids. ``recognised`` gives the names that some cells stand for.

    A text file doesn't name its separator or code page, so the headings decide between them.
    """
    data = text.read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"this is an old (.xls) or password-protected workbook; {SAVE_AGAIN}")

    def fit(reading: tuple[Any, ...]) -> int:
        rows = _split(reading[1][:100_000], reading[2])[:450]
        return len(recognised(cell for row in rows for cell in row[:1000]))

    source = text.decode(data)
    sources = text.legacy_readings(data) if source is None else [(None, source)]
    guess, source, separator = max(((*x, mark) for x in sources for mark in SEPARATORS), key=fit)
    check_size(source.count(separator) + source.count("\n"))
    *rows, last = _split(f"{source}\n{_END}", separator)
    if last != [_END]:
        raise ValueError(f'row {len(rows) + 1} opens a quote (") that is never closed; remove it')
    cells = ({i: x for i, x in enumerate(row) if not is_empty(x)} for row in rows)
    filled = {number: row for number, row in enumerate(cells, 1) if row}
    return [Grid(filled, separator, dict(enumerate(map(len, rows), 1)), guess)]


def write_grid(path: Path, rows: Sequence[Sequence[Any]]) -> None:
    """Write a new file in the format of its suffix."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        data = as_workbook(rows)
    elif suffix in (".csv", ".tsv"):
        data = as_bytes(rows, "," if suffix == ".csv" else "\t")
    else:
        raise ValueError(f"{path} must end in .csv, .tsv or .xlsx")
    text.write_new(path, data)


def _split(source: str, separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(io.StringIO(source), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"this isn't a table ({error}); {SAVE_AGAIN}") from None
