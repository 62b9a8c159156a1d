"""Find the results in a sheet, or in rows given from Python."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxevop.campaigns.definition.settings import EXPERIMENT, Settings
from jaxevop.campaigns.files import cells, numerals, slips
from jaxevop.campaigns.files.grids import read_grids
from jaxevop.campaigns.files.headings import Cells, Headings, Layout, heading, same_unit
from jaxevop.campaigns.files.results import ENDINGS, Result
from jaxevop.campaigns.files.tables import Grid, is_empty
from jaxevop.campaigns.wording import listed
from jaxevop.core import checks

EARLIER_RUN = "earlier run"
"""The outcome of an exported run that the campaign didn't ask for."""

_LABELS = ("total", "sum", "mean", "average", "limit", "spec", "target", "min", "max")
_DITTO = ("rep", "dup", "ditto", "same", "again", '"', "〃")


class _Row(NamedTuple):
    place: str
    layout: Layout
    cells: Cells

    @property
    def outcome(self) -> Any:
        return None if self.layout.outcome is None else self.cells.get(self.layout.outcome)


class SheetReader:
    """Reads a campaign's results, or earlier runs, which have no number but need every input."""

    def __init__(self, settings: Settings, earlier: bool = False) -> None:
        self._settings, self._earlier, self._headings = settings, earlier, Headings(settings)
        self._keys = set(settings.inputs) if earlier else {EXPERIMENT}
        self._ignored: dict[str, dict[str, None]] = {}
        self._layouts: dict[tuple[Any, ...], Layout] = {}

    @property
    def notes(self) -> list[str]:
        """What it has left out."""
        return [text.format(listed(places)) for text, places in self._ignored.items()]

    def read_file(self, path: Path) -> list[Result]:
        """The results in a file; in a workbook, those of every worksheet that has the headings."""
        tables = []
        for grid in read_grids(path, self._headings.found):
            table = None if grid.is_hidden else self._with_header(grid)
            if table is not None:
                tables.append(table)
            elif grid.rows:
                why = "hidden" if grid.is_hidden else f"no row has {self._needed}"
                self._ignore(f"ignored the worksheet {{}}: {why}", repr(grid.name))
        if not tables:
            names = [heading(self._settings, name) for name in self._headings.names]
            raise ValueError(
                f"no row has {self._needed}; use the headings {', '.join(names[self._earlier :])}, "
                "as in the sheet from ask"
            )
        results = []
        for grid in tables:
            results += self._read(self._rows(grid), "," if grid.separator == ";" else ".")
            if grid.code_page and not all(x.isascii() for row in results for x in row.notes):
                self._ignore("read the notes as {}; save as UTF-8 to be sure", grid.code_page)
        return results

    def read_rows(self, rows: Iterable[Any]) -> list[Result]:
        """The results in mappings from names to values."""
        results = []
        for number, row in enumerate(rows, 1):
            place = f"row {number}"
            header = dict(enumerate(map(str, row))) if isinstance(row, Mapping) else {}
            if tuple(header.items()) not in self._layouts and not self._is_header(header):
                keys = "the inputs" if self._earlier else repr(EXPERIMENT)
                raise ValueError(
                    f"{place} must be a dict with {keys} and some of "
                    f"{', '.join(self._settings.responses)}, as from ask(), not {checks.show(row)}"
                )
            filled = {i: cell for i, cell in enumerate(row.values()) if not is_empty(cell)}
            results += self._read([_Row(place, self._layout(place, header), filled)], ".")
        return results

    @property
    def _needed(self) -> str:
        first = "an input's heading" if self._earlier else f"the heading {EXPERIMENT!r}"
        return f"{first} beside a response"

    def _is_header(self, row: Cells) -> bool:
        names = self._headings.found(row.values())
        return not (names.isdisjoint(self._keys) or names.isdisjoint(self._settings.responses))

    def _with_header(self, grid: Grid) -> Grid | None:
        """A grid with its headings in one row, where they may have been in two or in a column."""
        slips.check_quotes(grid, min(len(self._settings.responses), 3))
        for turn in (lambda: grid, grid.transposed):
            table = turn()
            for (upper, top), (lower, bottom) in itertools.pairwise([*table.rows.items(), (0, {})]):
                above = self._headings.found(top.values())
                below = self._headings.found(bottom.values()) if above else above
                if above - below and below - above:
                    # A heading that was merged over both rows is left in the upper one.
                    kept = {i: x for i, x in top.items() if self._headings.meanings(x)}
                    if self._is_header(joined := dict(sorted((top | bottom | kept).items()))):
                        rows = {
                            number: row for number, row in table.rows.items() if number != upper
                        }
                        return table._replace(rows=rows | {lower: joined})
                if above and self._is_header(top):
                    return table
        return None

    def _layout(self, place: str, header: Cells) -> Layout:
        key = tuple(header.items())
        if key not in self._layouts:
            layout = self._layouts[key] = self._headings.layout(place, header)
            for cell in layout.others.values():
                self._ignore("ignored the columns {}", checks.show(cell))
            needed = [*self._settings.inputs, *self._settings.responses] * self._earlier
            if lacking := [name for name in needed if name not in layout.names]:
                raise ValueError(
                    f"{place} has no heading {lacking[0]!r}; earlier runs need every input that "
                    "varies and every response"
                )
        return self._layouts[key]

    def _rows(self, grid: Grid) -> Iterator[_Row]:
        """The rows under the headings, which may be given again for another table below."""
        tables: dict[int, list[int]] = {}
        below = None
        for number, row in grid.rows.items():
            if self._is_header(row):
                below = tables[number] = []
            elif below is not None:
                below.append(number)
            else:
                self._ignore("ignored {}, before the headings", grid.place(number))
        for header, numbers in tables.items():
            layout = self._layout(grid.place(header), grid.rows[header])
            first = min(i for name, i in layout.names.items() if name in self._settings.responses)
            slips.check_commas(grid, header, layout, numbers, first)
            headed = grid.rows[header].keys()
            for number in numbers:
                if not grid.rows[number].keys() <= headed:
                    self._ignore("ignored cells without a heading in {}", grid.place(number))
                yield _Row(grid.place(number), layout, grid.rows[number])

    def _read(self, rows: Iterable[_Row], usual_mark: str) -> list[Result]:
        units, table = self._headings.units, []
        columns: dict[str, set[str]] = collections.defaultdict(set)
        for row in rows:
            given, marks = {}, {}
            for name, i in row.layout.names.items():
                if i not in row.cells:
                    continue
                given[name] = cell = cells.plain(row.cells[i])
                if isinstance(cell, str):
                    given[name], marks[name] = cells.undressed(cell, units.get(name))
                elif type(cell) is float and cell is not row.cells[i]:
                    columns[name].add("0.5")  # it shows a decimal point
            if self._is_a_run(row, given):
                table.append((row, given, marks))
                for name in marks:
                    columns[name].add(given[name])
        habits = {name: numerals.habits(column) for name, column in columns.items()}
        overall = numerals.Habits(*(set().union(*(h[i] for h in habits.values())) for i in (0, 1)))
        habits = {name: found for name, found in habits.items() if found.decimal}

        def value(name: str, cell: Any) -> float:
            return cells.number(cell, habits.get(name, overall), usual_mark)

        return [result for entry in table if (result := self._result(*entry, value))]

    def _result(
        self,
        row: _Row,
        given: dict[str, Any],
        marks: dict[str, cells.Mark],
        value: Callable[[str, Any], float],
    ) -> Result | None:
        responses = self._settings.responses
        result = Result(row.place, 0, ending=cells.ending(row.outcome))
        result.notes = [cells.note(row.cells[i]) for i in row.layout.notes if i in row.cells]
        name, cell = EXPERIMENT, given.pop(EXPERIMENT, None)
        try:
            result.number = 0 if self._earlier else cells.experiment_number(cell)
            for name, cell in given.items():
                if name not in responses:
                    typed = f"{marks[name]}{cell}" if marks.get(name) else cell  # no bound will do
                    result.settings[name] = value(name, typed)
                elif ending := cells.ending(cell):
                    result.ending = max(result.ending, ending, key=ENDINGS.index)
                else:
                    result.measured[name] = value(name, cell)
                    if mark := marks.get(name):
                        result.beyond[name] = mark
        except ValueError as error:
            is_idle = result.ending is None and responses.keys().isdisjoint(given)
            if not is_idle and not (self._earlier and cells.is_missing(cell)):
                raise ValueError(f"{result.cell(name)}: {error}") from None
            self._ignore("ignored the rows without a number in {}", result.cell(name))
            return None
        return result

    def _is_a_run(self, row: _Row, given: Mapping[str, Any]) -> bool:
        """False for a row of units, limits or totals, and for a remark."""
        is_earlier = not self._earlier and row.outcome == EARLIER_RUN
        if not is_earlier and EXPERIMENT in given and not cells.word(given[EXPERIMENT]):
            return True
        words = {name: word for name, cell in given.items() if (word := cells.word(cell))}
        if is_earlier:
            label = row.outcome
        elif any(map(cells.ending, [row.outcome, *words.values()])):
            return True
        elif all(name in words or cells.is_text(x) for name, x in given.items()):
            self._check_units(row, given)
            label = next(iter(row.cells.values()), None)
        else:
            # A label may stand in place of the number or a setting, or be known by its word.
            named = {k: given[k] for k in words if k not in self._settings.responses}
            if self._earlier:
                named.pop(EXPERIMENT, None)
            labels = [x for x in named.values() if not cells.word(x).startswith(_DITTO)]
            extra = (x for i, x in row.cells.items() if i in row.layout.others or i == 0)
            labels += [x for x in extra if cells.word(x).rstrip("s") in _LABELS]
            if not labels:
                return True
            label = labels[0]
        if label is not None:
            self._ignore("ignored {}: no experiment", f"{row.place} ({checks.show(label)})")
        return False

    def _check_units(self, row: _Row, given: Mapping[str, Any]) -> None:
        """A row of units, under headings that have none, must not contradict the settings."""
        units = {name: unit for name, unit in self._headings.units.items() if name in given}
        wrong = [name for name, unit in units.items() if not same_unit(given[name], unit)]
        for name in wrong:
            is_a_unit = len(wrong) < len(units) or given[name].strip().startswith(("(", "["))
            if is_a_unit and name in row.layout.bare and cells.word(given[name]) != "-":
                raise ValueError(
                    f"{Result(row.place, 0).cell(name)}: the unit is {checks.show(given[name])} "
                    f"here but {units[name]!r} in the settings; convert them, or mend the unit"
                )

    def _ignore(self, text: str, place: str) -> None:
        self._ignored.setdefault(text, {})[place] = None
