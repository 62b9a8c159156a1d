"""Commas and quotes that put the cells of a text file in the wrong place."""

import re

from jaxevop.campaigns.files import numerals
from jaxevop.campaigns.files.headings import Cells, Layout
from jaxevop.campaigns.files.tables import Grid
from jaxevop.core import checks

_QUOTE = "put a number with a decimal comma in quotes"


def check_quotes(grid: Grid, least: int) -> None:
    """Refuse a cell of several lines that holds numbers among at least so many fields."""
    for number, row in grid.rows.items() if grid.separator else ():
        for i, cell in row.items():
            fields = re.split(f"[\n{grid.separator}]", cell) if "\n" in cell else []
            if len(fields) > least and sum(bool(numerals.readings(x)) for x in fields) >= 2:
                raise ValueError(
                    f'{grid.place(number)}, column {i + 1}: a quote (") here swallows the next '
                    f"row, in {checks.show(cell)}; remove the quotes"
                )


def check_commas(grid: Grid, header: int, layout: Layout, rows: list[int], first: int) -> None:
    """Refuse rows in which a number has spilled into the next cell, and so pushed the rest on.

    That shows in a row longer than the header, or in a number under a heading for words.
    ``first`` is the position of the first response.
    """
    if grid.widths is None:
        return
    width, last = grid.widths[header], max(layout.names.values())
    is_wordy = last + 1 in (*layout.notes, *layout.outcomes, *layout.units)
    if last + 1 < width and not is_wordy:
        numbers = sum(bool(numerals.readings(grid.rows[n].get(last + 1, ""))) for n in rows)
        results = sum(any(first <= i <= last for i in grid.rows[n]) for n in rows)
        is_wordy = 2 * numbers < results or (2 * numbers == results and last + 1 in layout.others)
    for number in rows:
        row = grid.rows[number]
        if grid.widths[number] > width and (max(row) >= width or _split(grid, row, first, width)):
            raise ValueError(
                f"{grid.place(number)}, column {width + 1}: the row has {grid.widths[number]} "
                f"cells under {width} headings; {_QUOTE}, or give every column a heading"
            )
        spilt = is_wordy and numerals.readings(row.get(last + 1, ""))
        if spilt and (i := _split(grid, row, min(layout.names.values()) + 1, last + 1)):
            name = next((repr(k) for k, at in layout.names.items() if at == i - 1), i)
            raise ValueError(
                f"{grid.place(number)}, column {name}: {row[i - 1]},{row[i]} may be one number, "
                f"which has pushed {row[last + 1]} into column {last + 2}; {_QUOTE}, or if it "
                "belongs there, put a word before it"
            )


def _split(grid: Grid, row: Cells, first: int, last: int) -> int | None:
    """The position of the last cell that may be the decimals of the one before it."""
    for i in reversed(row) if grid.separator == "," else ():
        if first < i <= last and re.fullmatch(r"-?\d+,\d+", f"{row.get(i - 1)},{row[i]}".strip()):
            return i
    return None
