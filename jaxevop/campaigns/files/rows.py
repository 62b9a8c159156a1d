"""What a row says beside its numbers: whether it is a run, how that ended, and in which units."""

import re
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxevop.campaigns.definition.settings import EXPERIMENT
from jaxevop.campaigns.files import cells, summaries
from jaxevop.campaigns.files.headings import Cells, Headings, Layout
from jaxevop.campaigns.files.results import ENDINGS, Ending
from jaxevop.campaigns.files.units import Units, is_unit

EARLIER_RUN = "earlier run"
"""The outcome of an exported run that the campaign didn't ask for."""

_DITTO = ("rep", "dup", "ditto", "same", "again", '"', "〃")
_NO_VALUE: tuple[str, ...] = (
    "-",
    "n/a",
    "na",
    "nan",
    "null",
    "none",
    "inf",
    "+inf",
    "infinity",
    cells.MISSING,
)
_NO_VALUE += ("bad", "badinput", "nodata", "error", "err", "i/otimeout")  # from process historians
_YES = ("yes", "y", "true", "1", "1.0", "x", "✓", "✔", "ja", "oui", "si", "sí", "wahr", "vrai")
_NO = re.compile(r"(?i)\W*(|n|no|none|not?.trip(ped)?|false|0|0\.0|ok|n/?a|nein|non)\W*")
_NO_UNIT = re.compile(
    r"(?i)\W*(|n/?a|none|bad|units?|lab|(set|meas|read|actual|value|result|input|output|goal).*)\W*"
)
_PEOPLE = re.compile(r"(?i)operator|analyst|technician|initials|\bby\b")  # Max is no maximum there
_OUR_OWN = ("details", "decision", "campaign details", "campaign decision")  # in an export


class Row(NamedTuple):
    """A row of a table.

    Attributes:
        place: Where it is, for messages.
        layout: What the table's columns hold.
        cells: Those that aren't empty or struck through.
        formats: The text that a number's format shows beside it.
        void: Why it doesn't count, if so.
        is_first: Whether it is just below the headings.
    """

    place: str
    layout: Layout
    cells: Cells
    formats: Mapping[int, str] = {}
    void: str | None = None
    is_first: bool = False

    def tags(self) -> list[Any]:
        """The cells that may say which row it is, such as a batch, a date or 'Average'."""
        titles = self.layout.others
        used = {*self.layout.notes, *self.layout.quantities, *self.layout.deviations}
        return [
            cell
            for i, cell in self.cells.items()
            if i not in used and not (i in titles and _PEOPLE.search(str(titles[i])))
        ]

    def labels(
        self, given: Mapping[str, Any], responses: Container[str], numbers: Container[str] | None
    ) -> list[Any] | None:
        """The cells that show it to be units, limits, statistics or a remark; None for a run.

        Args:
            given: Its cells by name, without their units.
            responses: The names of the responses.
            numbers: The experiments in the rows above, or None in a sheet of earlier runs.
        """
        number = given.get(EXPERIMENT)
        if numbers is not None and EARLIER_RUN in self._outcomes():
            return [EARLIER_RUN]
        if all(map(cells.is_text, given.values())) and not has_digits([number or ""]):
            # A trip without a number is refused later, since it must not be lost.
            is_a_trip = "tripped" in map(cells.word, self.cells.values())
            return None if is_a_trip else list(self.cells.values())
        if numbers is not None and number is not None and not cells.is_text(number):
            # Under its replicates, an experiment may have rows for their mean and spread.
            tags = self.tags() if str(number) in numbers else []
            return list(filter(summaries.is_statistic, tags)) or None
        if any(map(cells.ending, [*self._outcomes(), *given.values()])):
            return None
        # A word in place of the number or a setting is a label, and so is a well-known one.
        words = {k: x for k, x in given.items() if k not in responses and cells.word(x)}
        if numbers is None:
            words = {k: x for k, x in words.items() if cells.word(x) not in _NO_VALUE}
            words.pop(EXPERIMENT, None)
        found = [x for x in words.values() if not cells.word(x).startswith(_DITTO)]
        return found + list(filter(summaries.is_label, [*self.tags(), *given.values()])) or None

    def ending(self) -> Ending:
        """How the cells under no name say that the run ended. Any of them can tell of a trip."""
        if any(says for says, _ in self._of_trips()):
            return "tripped"
        return max(map(cells.ending, [None, *self._outcomes()]), key=ENDINGS.index)

    def hedges(self) -> list[Any]:
        """The cells that speak of a trip without a plain yes or no."""
        return [x for says, x in self._of_trips() if not says and not _NO.fullmatch(str(x))]

    def check_units_of_a_run(self, units: Units) -> None:
        """Those in its number formats, in its columns of units and in its notes."""
        names = self.layout.quantities | self.layout.deviations
        for i, shown in self.formats.items():
            if i in names and i in self.cells and re.search(r"[^\W\d]|[%‰$€£¥]", shown):
                units.check(f"the number format in {self.place}", names[i], shown)
        for i, cell in self._extras().items():
            is_other = i in self.layout.others or i in self.layout.deviations
            if not isinstance(cell, str) or is_other or _NO_UNIT.fullmatch(cell):
                continue
            if name := self.layout.units.get(i):
                units.check(self.place, name, cell)
            elif is_unit(cell):
                units.check_loose(self.place, cell, names.get(i - 1))
            else:
                units.check_remark(self.place, cell)

    def check_units_in_words(self, units: Units, headings: Headings) -> None:
        """Those in a row that is no run: a row of units, a title or a remark."""
        names = self.layout.quantities | self.layout.deviations
        texts = {i: x for i, x in self.cells.items() if cells.is_text(x)}
        # In a row of units, a word that we don't know as a unit is one all the same.
        is_of_units = texts.keys() >= self.cells.keys() & names.keys() and (
            any(is_unit(texts.get(i)) for i in names)
            or (self.is_first and all(_NO_UNIT.fullmatch(str(x)) for x in self.tags()))
        )
        for i, text in texts.items():
            before = texts.get(i - 1, "")
            is_one_word = not _NO_UNIT.fullmatch(text) and len(text.split()) == 1
            if stated := headings.with_unit(text) or headings.with_unit(f"{before} ({text})"):
                units.check(self.place, *stated)
            elif is_unit(text) and re.search(r"(?i)\w units?\W*$", before):
                units.check_loose(self.place, text)
            elif i in names and is_of_units and (is_unit(text) or is_one_word):
                units.check(self.place, names[i], text)
            else:
                units.check_remark(self.place, text)

    def _outcomes(self) -> list[Any]:
        return [self.cells[i] for i in self.layout.outcomes if i in self.cells]

    def _extras(self) -> Cells:
        named = self.layout.names.values()
        return {i: cell for i, cell in self.cells.items() if i not in named}

    def _of_trips(self) -> Iterator[tuple[bool, Any]]:
        """Each cell that speaks of a trip, and whether it says that there was one."""
        for i, cell in self._extras().items():
            title = self.layout.others.get(i)
            says = None if title in _OUR_OWN else cells.says_trip(cell)
            if says is None and cells.says_trip(title):  # as in a column "Tripped?"
                says = str(cell).strip().lower() in _YES
            if says is not None:
                yield says, cell


def has_digits(values: Iterable[Any]) -> bool:
    """Whether any cell holds a digit."""
    return any(re.search(r"\d", str(value)) for value in values)
