"""Find the results in a sheet, or in rows given from Python."""

import dataclasses
import difflib
import itertools
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxevop.campaigns.files import numerals
from jaxevop.campaigns.files.grids import Grid, read_grids
from jaxevop.campaigns.settings import EXPERIMENT
from jaxevop.core import checks
from jaxevop.core.csv_text import visible

MAX_MAGNITUDE = 1e100
"""Squares and products of larger numbers could overflow."""

_FAILED = ("failed", "fail")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


@dataclasses.dataclass
class Result:
    """What one row says about one experiment.

    Attributes:
        place: Where the row is, for messages.
        number: The experiment's.
        settings: The inputs that the row gives.
        measured: The responses that it gives.
        failed: Whether it marks the experiment as failed.
    """

    place: str
    number: int
    settings: dict[str, float] = dataclasses.field(default_factory=dict)
    measured: dict[str, float] = dataclasses.field(default_factory=dict)
    failed: bool = False


class SheetReader:
    """Reads results for given names of inputs and responses. ``notes`` say what it left out."""

    def __init__(self, inputs: Collection[str], responses: Collection[str]) -> None:
        self.notes: list[str] = []
        self._inputs, self._responses = inputs, responses
        self._names = [EXPERIMENT, *inputs, *responses]
        self._spellings: dict[str, list[str]] = {}
        for name in self._names:
            # Excel shows UTF-8 without a byte-order mark as Windows-1252, and may save it so.
            garbled = name.encode().decode("cp1252", "ignore")
            for spelling in {_loosely(name), _loosely(garbled)}:
                self._spellings.setdefault(spelling, []).append(name)

    def read_file(self, path: Path) -> list[Result]:
        """The results in a file; in a workbook, those of every worksheet that has the headings."""
        grids = read_grids(path, lambda row: sum(bool(self._meanings(cell)) for cell in row))
        tables = [grid for grid in grids if any(map(self._is_header, grid.rows.values()))]
        if not tables:
            raise ValueError(
                f"no row has the heading {EXPERIMENT!r} beside a response; use the headings "
                f"{', '.join(self._names)}, as in the sheet from ask"
            )
        return [result for grid in tables for result in self._read_grid(grid)]

    def read_rows(self, rows: Iterable[Any]) -> list[Result]:
        """The results in mappings from names to values."""
        results = []
        for number, row in enumerate(rows, 1):
            if not isinstance(row, Mapping) or not self._is_header(list(row)):
                raise ValueError(
                    f"row {number} must be a dict with {EXPERIMENT!r} and some of "
                    f"{', '.join(self._responses)}, as from ask(), not {checks.show(row)}"
                )
            columns = self._columns(f"row {number}", list(row))
            values = list(row.values())
            cells = {name: values[i] for name, i in columns.items()}
            results += self._read_table({f"row {number}": cells}, ".")
        return results

    def _read_grid(self, grid: Grid) -> list[Result]:
        table: dict[str, dict[str, Any]] = {}
        columns: dict[str, int] = {}
        width = 0
        for number, row in grid.rows.items():
            place = f"row {number}" + (f" of worksheet {grid.name!r}" if grid.name else "")
            if self._is_header(row):
                columns, width = self._columns(place, row), len(row)
            elif columns:
                if grid.separator and len(row) > width:
                    first = min(i for name, i in columns.items() if name in self._responses)
                    _check_overflow(place, row, width, first, grid.separator)
                table[place] = {name: row[i] for name, i in columns.items() if i < len(row)}
        return self._read_table(table, "," if grid.separator == ";" else ".")

    def _meanings(self, heading: Any) -> list[str]:
        """The names that a heading may stand for. Case matters only between such as t and T."""
        if heading is None:
            return []
        heading = str(heading)
        names = self._spellings.get(_loosely(heading), [])
        exact = [name for name in names if visible(name) == visible(heading).removeprefix("'")]
        return exact or names

    def _is_header(self, row: Sequence[Any]) -> bool:
        names = {name for cell in row for name in self._meanings(cell)}
        return EXPERIMENT in names and not names.isdisjoint(self._responses)

    def _columns(self, place: str, header: Sequence[Any]) -> dict[str, int]:
        """The position of each name that has a column."""
        columns: dict[str, int] = {}
        others = {}
        for i, heading in enumerate(header):
            names = self._meanings(heading)
            if len(names) > 1:
                raise ValueError(
                    f"{place}, column {i + 1}: {heading!r} may be {' or '.join(names)}; "
                    "spell it exactly"
                )
            if names and columns.setdefault(names[0], i) != i:
                raise ValueError(
                    f"{place}: columns {columns[names[0]] + 1} and {i + 1} are both "
                    f"{names[0]!r}; rename or remove one"
                )
            if not names and not _is_empty(heading):
                others[_loosely(str(heading))] = i
        for name in self._names:
            if name not in columns and (near := _resembling(_loosely(name), others)):
                raise ValueError(
                    f"{place}, column {others[near] + 1}: did you mean {name!r} by "
                    f"{checks.show(header[others[near]])}? Rename it, or add a column {name!r}"
                )
        if others:
            self._note(f"ignored the columns {checks.show([header[i] for i in others.values()])}")
        return columns

    def _read_table(self, table: dict[str, dict[str, Any]], usual_mark: str) -> list[Result]:
        by_column = {
            name: numerals.habits(row.get(name) for row in table.values()) for name in self._names
        }
        overall = numerals.Habits(*(set().union(*s) for s in zip(*by_column.values(), strict=True)))
        results = []
        for place, row in table.items():
            cells = {name: cell for name, cell in row.items() if not _is_empty(cell)}
            if not self._holds_results(place, cells):
                continue
            result = Result(place, _experiment_number(place, cells.pop(EXPERIMENT, None)))
            for name, cell in cells.items():
                if name in self._responses and _word(cell) in _FAILED:
                    result.failed = True
                    continue
                habits = by_column[name] if by_column[name].decimal else overall
                try:
                    value = _number(cell, habits, usual_mark)
                except ValueError as error:
                    raise ValueError(f"{place}, column {name!r}: {error}") from None
                (result.settings if name in self._inputs else result.measured)[name] = value
            results.append(result)
        return results

    def _holds_results(self, place: str, cells: Mapping[str, Any]) -> bool:
        """False for a row that is still pending, and for one of units or totals."""
        given = [cell for name, cell in cells.items() if name in self._responses]
        if not given:
            return False
        words = not any(
            _word(cell) in _FAILED or not isinstance(cell, str) or numerals.readings(cell)
            for cell in cells.values()
        )
        if words or _word(cells.get(EXPERIMENT)) in _SUMMARIES:
            self._note(f"ignored {place}, which is no experiment")
            return False
        return True

    def _note(self, note: str) -> None:
        if note not in self.notes[-20:]:
            self.notes.append(note)


def _loosely(heading: str) -> str:
    return re.sub(r"[ _]", "", visible(heading).lstrip("'").casefold())


def _word(cell: Any) -> str:
    return _loosely(cell).rstrip(".:") if isinstance(cell, str) else ""


def _is_empty(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not visible(cell))


def _resembling(name: str, headings: Collection[str]) -> str | None:
    """A heading that is the name mistyped, or the name with a unit after it."""
    with_unit = [h for h in headings if re.match(rf"{re.escape(name)}[(\[/,]", h)]
    return next(iter(with_unit or difflib.get_close_matches(name, headings, 1, 0.75)), None)


def _check_overflow(place: str, row: Sequence[str], width: int, first: int, separator: str) -> None:
    """Refuse a row longer than the header, unless it only ends in spare separators."""
    split_number = separator == "," and any(
        re.fullmatch(r"-?\d+,\d+", f"{left},{right}".strip())
        for left, right in itertools.pairwise(row[first:])
    )
    if split_number or not all(map(_is_empty, row[width:])):
        raise ValueError(
            f"{place}, column {width + 1}: the row has {len(row)} cells under {width} headings; "
            "put a number with a decimal comma in quotes, or give every column a heading"
        )


def _experiment_number(place: str, cell: Any) -> int:
    meanings = set(numerals.readings(str(cell)).values())
    if len(meanings) != 1 or not min(meanings).is_integer():
        found = "it is empty" if cell is None else f"not {checks.show(cell)}"
        raise ValueError(
            f"{place}, column {EXPERIMENT!r}: results need the number that ask gave, {found}"
        )
    return int(min(meanings))


def _number(cell: Any, habits: numerals.Habits, usual_mark: str) -> float:
    if getattr(cell, "shape", None) == ():
        cell = cell.item()
    value: Any = None
    if isinstance(cell, str):
        value = numerals.read_number(cell, habits, usual_mark)
    elif isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        value = cell
    if value is None or not abs(value) <= MAX_MAGNITUDE:
        raise ValueError(
            f"{checks.show(cell)} is not a usable number; write a plain one without a unit, "
            "leave the cell empty while it is pending, or write 'failed' for a response"
        )
    return float(value)
