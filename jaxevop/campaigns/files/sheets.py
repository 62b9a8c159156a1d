"""Find the results in a sheet, or in rows given from Python."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxevop.campaigns.analysis.codes import is_code
from jaxevop.campaigns.definition.settings import EXPERIMENT, Settings
from jaxevop.campaigns.files import cells, numerals, slips, summaries
from jaxevop.campaigns.files.grids import read_grids
from jaxevop.campaigns.files.headings import Cells, Headings, Layout, heading
from jaxevop.campaigns.files.results import ENDINGS, Result
from jaxevop.campaigns.files.rows import Row, has_digits
from jaxevop.campaigns.files.tables import Grid, is_empty
from jaxevop.campaigns.files.units import Units, is_unit
from jaxevop.campaigns.wording import listed
from jaxevop.core import checks


class SheetReader:
    """Reads a campaign's results, or earlier runs, which have no number but need every input."""

    def __init__(self, settings: Settings, earlier: bool = False) -> None:
        self._settings, self._earlier, self._headings = settings, earlier, Headings(settings)
        self._keys = set(settings.inputs) if earlier else {EXPERIMENT}
        self._units = Units(self._headings.units)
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
        table = []
        for number, row in enumerate(rows, 1):
            place = f"row {number}"
            header = dict(enumerate(map(str, row))) if isinstance(row, Mapping) else {}
            if tuple(header.items()) not in self._layouts and not self._is_header(header):
                keys = "the inputs" if self._earlier else repr(EXPERIMENT)
                raise ValueError(
                    f"{place} must be a dict with {keys} and some of "
                    f"{', '.join(self._settings.responses)}, as from ask(), not {checks.show(row)}"
                )
            values = enumerate(map(cells.native, row.values()))
            filled = {i: cell for i, cell in values if not is_empty(cell)}
            table.append(Row(place, self._layout(place, header), filled))
        return self._read(table, ".")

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
                        pairs = [*top.items(), *bottom.items()]
                        lost = {i: x for i, x in pairs if x != joined[i] and is_unit(x)}
                        rows = table.rows | {upper: lost, lower: joined}
                        return table._replace(rows={k: row for k, row in rows.items() if row})
                if above and self._is_header(top):
                    return table
        return None

    def _layout(self, place: str, header: Cells) -> Layout:
        key = tuple(header.items())
        if key not in self._layouts:
            layout = self._layouts[key] = self._headings.layout(place, header)
            for cell in layout.others.values():
                if not cells.says_trip(cell):
                    self._ignore("ignored the columns {}", checks.show(cell))
            needed = self._settings.inputs if self._earlier else ()
            if lacking := [name for name in needed if name not in layout.names]:
                raise ValueError(
                    f"{place} has no heading {lacking[0]!r}; earlier runs need every input that "
                    "varies"
                )
        return self._layouts[key]

    def _rows(self, grid: Grid) -> Iterator[Row]:
        """The rows under the headings, which may be given again for another table below."""
        headers = [number for number, row in grid.rows.items() if self._is_header(row)]
        tables: dict[int, list[int]] = {header: [] for header in headers}
        header = headers[0]
        for number in grid.rows:
            if number in tables:
                header = number
            else:
                tables[header].append(number)
        for upper, lower in itertools.pairwise(headers):
            # A row of words just above the next headings belongs to those.
            if tables[upper] and not has_digits(grid.rows[tables[upper][-1]].values()):
                tables[lower].insert(0, tables[upper].pop())
        for header, numbers in tables.items():
            layout = self._layout(grid.place(header), grid.rows[header])
            first = min(i for name, i in layout.names.items() if name in self._settings.responses)
            below = [number for number in numbers if number > header]
            slips.check_commas(grid, header, layout, below, first)
            for number in numbers:
                row = Row(grid.place(number), layout, grid.rows[number])
                if number < header:
                    row.check_units_in_words(self._units, self._headings)
                    self._ignore("ignored {}, before the headings", row.place)
                    continue
                if not row.cells.keys() <= grid.rows[header].keys():
                    self._ignore("ignored cells without a heading in {}", row.place)
                yield self._as_seen(grid, number, row._replace(is_first=[number] == below[:1]))

    def _as_seen(self, grid: Grid, number: int, row: Row) -> Row:
        """A row without what is struck through. A struck number or setting voids all of it."""
        struck, names = grid.struck.get(number, {}), row.layout.names
        if number in grid.hidden[0]:
            return row._replace(void="hidden")
        if any(i in struck for name, i in names.items() if name not in self._settings.responses):
            return row._replace(void="struck through")
        if struck:
            self._ignore("ignored the cells that are struck through in {}", row.place)
        kept = {i: cell for i, cell in row.cells.items() if i not in struck}
        return row._replace(cells=kept, formats=grid.formats.get(number, {}))

    def _read(self, rows: Iterable[Row], usual_mark: str) -> list[Result]:
        units, table, numbers = self._headings.units, [], set[str]()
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
            labels = row.labels(given, self._settings.responses, None if self._earlier else numbers)
            if labels is not None:
                for label in labels[:1]:
                    self._ignore("ignored {}: no experiment", f"{row.place} ({checks.show(label)})")
                row.check_units_in_words(self._units, self._headings)
            elif row.void:
                self._ignore(f"ignored {{}}: {row.void}", row.place)
            else:
                row.check_units_of_a_run(self._units)
                table.append((row, given, marks))
                numbers.add(str(given.get(EXPERIMENT)))
                for name in marks:
                    columns[name].add(given[name])
        habits = {name: numerals.habits(column) for name, column in columns.items()}
        overall = numerals.Habits(*(set().union(*(h[i] for h in habits.values())) for i in (0, 1)))
        habits = {name: found for name, found in habits.items() if found.decimal}

        def value(name: str, cell: Any) -> float:
            return cells.number(cell, habits.get(name, overall), usual_mark)

        found = [(entry[0], result) for entry in table if (result := self._result(*entry, value))]
        results = [result for _, result in found]
        if self._earlier:
            # A date or a batch number shows that a row is a run, whatever its values.
            is_named = [has_digits(row.tags()) for row, _ in found[-summaries.MOST :]]
            for result in summaries.statistics_among(results, is_named):
                self._ignore("ignored {}: a statistic of the rows above", result.place)
                results.remove(result)
        return results

    def _result(
        self,
        row: Row,
        given: dict[str, Any],
        marks: dict[str, cells.Mark],
        value: Callable[[str, Any], float],
    ) -> Result | None:
        responses = self._settings.responses
        result = Result(row.place, 0, ending=row.ending())
        for hedge in row.hedges() if result.ending != "tripped" else ():
            where = f"{row.place} ({checks.show(hedge)})"
            self._ignore("took {} for no trip; if it was one, write just 'tripped'", where)
        result.notes = [cells.note(row.cells[i]) for i in row.layout.notes if i in row.cells]
        name, cell = EXPERIMENT, given.pop(EXPERIMENT, None)
        try:
            result.number = 0 if self._earlier else cells.experiment_number(cell)
            for name, cell in given.items():
                is_optional = name in responses and name not in self._settings.needed
                ending = cells.ending(cell)
                if ending == "tripped" or (ending and name in self._settings.needed):
                    result.ending = max(result.ending, ending, key=ENDINGS.index)
                elif (self._earlier or is_optional) and cells.is_missing(cell):
                    self._ignore("found no number in {}", result.cell(name))
                elif name in responses and cells.word(cell) == cells.MISSING:
                    result.missing.append(name)
                elif name not in responses:
                    typed = f"{marks[name]}{cell}" if marks.get(name) else cell  # no bound will do
                    result.settings[name] = value(name, typed)
                else:
                    result.measured[name] = value(name, cell)
                    if mark := marks.get(name):
                        result.beyond[name] = mark
        except ValueError as error:
            if result.ending or not responses.keys().isdisjoint(given):
                raise ValueError(f"{result.cell(name)}: {error}") from None
            self._ignore("found no number in {}", f"{result.cell(name)} ({checks.show(cell)})")
            return None
        for i, name in row.layout.deviations.items() if not self._earlier else ():
            if name in result.measured and i in row.cells and not cells.is_missing(row.cells[i]):
                result.noise[name] = self._deviation(row, i, value)
        return result

    def _deviation(self, row: Row, i: int, value: Callable[[str, Any], float]) -> float:
        name, cell = row.layout.deviations[i], row.cells[i]
        if isinstance(cell, str):
            cell = cells.undressed(cell.strip().removeprefix("±"), self._headings.units.get(name))[
                0
            ]
        with contextlib.suppress(ValueError):
            if (found := value(name, cells.plain(cell))) > 0 and not is_code(found):
                return found
        raise ValueError(
            f"{row.place}: {checks.show(row.cells[i])} can't be the standard deviation of "
            f"{name!r}; write a number above 0 in its unit, or leave the cell empty"
        )

    def _ignore(self, text: str, place: str) -> None:
        self._ignored.setdefault(text, {})[place] = None
