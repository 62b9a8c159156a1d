"""The cells of a text file or a worksheet."""

from collections.abc import Container, Mapping
from typing import Any, NamedTuple, Self

from jaxevop.campaigns.files.headings import Cells
from jaxevop.core.csv_text import visible

MAX_CELLS = 1_000_000
SAVE_AGAIN = "save it as CSV or as an Excel workbook (.xlsx)"


class Grid(NamedTuple):
    """A text file or one worksheet.

    Attributes:
        rows: Each row that isn't empty, by its number in a spreadsheet.
        separator: What divides the cells of a text file.
        widths: The length of each of its rows, empty cells included.
        code_page: The one that was guessed for it, if it isn't Unicode.
        name: A worksheet's name.
        is_hidden: Whether that is hidden.
        line: What its rows are called.
        formats: The text that a number's format shows beside it, laid out as ``rows``.
        struck: The cells that are struck through, in the same way.
        hidden: The numbers of the hidden rows, and those of the hidden columns.
    """

    rows: dict[int, Cells]
    separator: str | None = None
    widths: dict[int, int] | None = None
    code_page: str | None = None
    name: str | None = None
    is_hidden: bool = False
    line: str = "row"
    formats: Mapping[int, Cells] = {}
    struck: Mapping[int, Cells] = {}
    hidden: tuple[Container[int], Container[int]] = ((), ())

    def place(self, number: int) -> str:
        """Where a row is, for messages."""
        return f"{self.line} {number}" + (f" of worksheet {self.name!r}" if self.name else "")

    def transposed(self) -> Self:
        """The same with its columns as rows."""
        return self._replace(
            rows=_turned(self.rows),
            widths=None,
            line="column",
            formats=_turned(self.formats),
            struck=_turned(self.struck),
            hidden=self.hidden[::-1],
        )


def _turned(rows: Mapping[int, Cells]) -> dict[int, Cells]:
    columns: dict[int, Cells] = {}
    for number, row in rows.items():
        for i, cell in row.items():
            columns.setdefault(i + 1, {})[number - 1] = cell
    return dict(sorted(columns.items()))


def is_empty(cell: Any) -> bool:
    """Whether a cell shows nothing."""
    if not isinstance(cell, str):
        return cell is None
    return not (cell.strip() if cell.isascii() else visible(cell))


def check_size(cells: float) -> None:
    """Refuse a sheet with too many cells."""
    if cells > MAX_CELLS:
        raise ValueError(
            f"the sheet has more than the limit of {MAX_CELLS:,} cells; copy the results to a "
            "new one"
        )
