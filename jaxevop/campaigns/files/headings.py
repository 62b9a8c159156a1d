"""The headings of a campaign's sheets, and the other ways in which people write them."""

import difflib
import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxevop.campaigns.definition.settings import EXPERIMENT, Settings
from jaxevop.campaigns.files.units import fits, is_unit, same_unit
from jaxevop.core import checks
from jaxevop.core.csv_text import visible

OUTCOME = "outcome"
"""The heading of a column that may say how a run ended."""

Cells = dict[int, Any]
"""The cells of a row that aren't empty, by their position from 0."""

_NOTES = re.compile(r"(?!.*[(\[%]).*?(notes?|comments?|remarks?)|notas?|bemerkung(en)?|remarques?")
_OUTCOMES = (OUTCOME, "status", "state")
_UNITS = re.compile(r"units?|uom|einheit|unités?|unidad")
_WITH_UNIT = re.compile(r"(.*\S)\s*(?:\(([^()]+)\)|\[([^\[\]]+)\])|(.*?[^\s_])[\s_]*(%)")
_SD = r"(?:s\.?d\.?|std\.?(?:dev\.?)?|st\.?dev\.?|standarddeviation|sigma|σ|noise)"
_DEVIATION = re.compile(rf"{_SD}(?:of)?(.+)|(.+?)[,:-]?{_SD}")
_LONGEST = 400


class Layout(NamedTuple):
    """What the columns of a table hold.

    Attributes:
        names: The position of the experiment's number, and of each input and response given.
        quantities: The inputs and responses among them, by position.
        notes: The positions of the operators' notes.
        outcomes: Those that say how a run ended.
        units: Those that hold units, each with the name in its heading, if there is one.
        deviations: Those that hold a response's standard deviations, each with its name.
        others: The heading of each other column.
    """

    names: dict[str, int]
    quantities: dict[int, str]
    notes: list[int]
    outcomes: list[int]
    units: dict[int, str | None]
    deviations: dict[int, str]
    others: Cells


def deviation_heading(name: str) -> str:
    """That of the column with the standard deviations of a response's readings."""
    return f"{_parts(name)[0]} sd"


def heading(settings: Settings, name: str) -> str:
    """A name as it heads a column: with its unit, unless it ends in that already."""
    unit = settings.units.get(name)
    return name if unit is None or _parts(name)[1] == unit else f"{name} ({unit})"


def loosely(text: str) -> str:
    """Text without its case, spaces and underscores."""
    return visible(text).lstrip("'").casefold().replace(" ", "").replace("_", "")


class Headings:
    """Recognises the names of a campaign. ``units`` are declared, or else part of the name."""

    def __init__(self, settings: Settings) -> None:
        self.names = [EXPERIMENT, *settings.start, *settings.responses]
        self.units = {name: unit for name in self.names if (unit := _parts(name)[1])}
        self.units |= settings.units
        self._responses = {loosely(_parts(name)[0]): name for name in settings.responses}
        self.meanings = functools.lru_cache(4096, typed=True)(self._meanings)
        self.with_unit = functools.lru_cache(4096)(self._with_unit)
        self._exact: dict[str, list[str]] = {}
        self._stems: dict[str, list[str]] = {}
        for name in self.names:
            for text in (name, heading(settings, name)):
                # Excel shows UTF-8 without a byte-order mark as Windows-1252, and may save it so.
                for spelling in {loosely(text), loosely(text.encode().decode("cp1252", "ignore"))}:
                    if name not in self._exact.setdefault(spelling, []):
                        self._exact[spelling].append(name)
            if name in self.units:
                self._stems.setdefault(loosely(_parts(name)[0]), []).append(name)
        self._has_digits = any(spelling[:1].isdigit() for spelling in self._exact)

    def found(self, cells: Iterable[Any]) -> set[str]:
        """The names that some cells may stand for."""
        # Most cells are numbers, and few names begin with a digit.
        texts = cells if self._has_digits else (x for x in cells if not str(x)[:1].isdigit())
        return {name for cell in texts for name in self.meanings(cell)}

    def layout(self, place: str, header: Mapping[int, Any]) -> Layout:
        """What a row of headings means. One that is nearly a missing name is refused."""
        names: dict[str, int] = {}
        others: Cells = {}
        for i, cell in sorted(header.items(), key=lambda item: not self._is_exact(item[1])):
            meanings = self.meanings(cell)
            if not self._is_exact(cell):  # "Feed" beside "Feed (kg/h)" is something else
                meanings = [
                    x for x in meanings if x not in names or not self._is_exact(header[names[x]])
                ]
            if len(meanings) > 1:
                raise ValueError(
                    f"{place}, column {i + 1}: {cell!r} may be {' or '.join(meanings)}; "
                    "spell it exactly"
                )
            if not meanings:
                others[i] = cell
            elif names.setdefault(meanings[0], i) != i:
                raise ValueError(
                    f"{place}: columns {names[meanings[0]] + 1} and {i + 1} are both "
                    f"{meanings[0]!r}; rename or remove one"
                )
        spelt = {i: loosely(str(cell)[:_LONGEST]) for i, cell in others.items()}
        notes = [i for i, text in spelt.items() if _NOTES.fullmatch(text)]
        outcomes = [i for i, text in spelt.items() if text in _OUTCOMES]
        stems = {loosely(_parts(name)[0]): name for name in names}
        rests = {i: _UNITS.sub("", x).strip("().:") for i, x in spelt.items() if _UNITS.search(x)}
        units = {i: stems.get(x) for i, x in rests.items() if not x or x in stems}
        deviations = {i: y for i, x in others.items() if (y := self._deviation(place, x)) in names}
        kept = {*notes, *outcomes, *units, *deviations}
        others = {i: cell for i, cell in others.items() if i not in kept}
        strangers = {spelt[i]: i for i in list(others)[:1000]}
        for name in self.names:
            if name not in names and (at := self._resembling(name, strangers)) is not None:
                unit = f" Give its values in {self.units[name]}." if name in self.units else ""
                raise ValueError(
                    f"{place}, column {at + 1}: did you mean {name!r} by "
                    f"{checks.show(header[at])}? Rename it, or add a column {name!r}.{unit}"
                )
        names = dict(sorted(names.items(), key=lambda item: item[1]))
        quantities = {i: name for name, i in names.items() if name != EXPERIMENT}
        return Layout(names, quantities, notes, outcomes, units, deviations, others)

    def _deviation(self, place: str, cell: Any) -> str:
        """The response whose standard deviations a column holds, or nothing."""
        stem, unit = _parts(str(cell)[:_LONGEST])
        if unit and re.fullmatch(_SD, loosely(unit)):  # as in "yield (sd)"
            stem, unit = f"{stem} sd", None
        match = _DEVIATION.fullmatch(loosely(stem))
        name = self._responses.get(match[1] or match[2], "") if match else ""
        if name and unit and not fits(unit, self.units.get(name, "")):
            raise ValueError(
                f"{place}: {checks.show(cell)} isn't in the unit that the settings give {name!r}; "
                "give standard deviations in the response's own unit, or rename the column"
            )
        return name

    def _with_unit(self, text: str) -> tuple[str, str] | None:
        """The name and the unit in such as 'Pressure (psi)', if both are known."""
        stem, unit = _parts(text[:_LONGEST])
        names = self.meanings(stem)
        return (names[0], unit) if names and unit and is_unit(unit) else None

    def _is_exact(self, cell: Any) -> bool:
        return loosely(str(cell)) in self._exact

    def _is_another_unit(self, text: str, name: str) -> bool:
        """Whether a heading's unit differs from a name's by its case alone, as MW from mW."""
        stated, unit = _parts(text)[1] or "", self.units.get(name, "")
        return loosely(stated) == loosely(unit) and not same_unit(stated, unit)

    def _meanings(self, cell: Any) -> list[str]:
        """The names that a heading may stand for. Case matters only between such as t and T."""
        text = str(cell)
        if len(text) > _LONGEST:
            return []
        text = visible(text).removeprefix("'")
        names = self._exact.get(loosely(text)) or self._stems.get(loosely(text))
        if not names:  # the unit may be set off in another way, as in "Feed, kg/h"
            cuts = list(re.finditer(r"\s*[(\[,/]\s*|\s+in\s+|[\s_]+", text))[:8]
            names = [
                name
                for cut in cuts
                for name in self._stems.get(loosely(text[: cut.start()]), ())
                if same_unit(text[cut.end() :], self.units[name])
            ]
        names = [name for name in dict.fromkeys(names) if not self._is_another_unit(text, name)]
        cased = [name for name in names if text.startswith(visible(_parts(name)[0]))]
        return [name for name in names if visible(name) == text] or cased or names

    def _resembling(self, name: str, strangers: Mapping[str, int]) -> int | None:
        """The column whose heading is the name mistyped, or the name with another unit."""
        stem = loosely(_parts(name)[0])
        rests = {text: text.removeprefix(stem) for text in strangers if text.startswith(stem)}
        near = [
            text
            for text, rest in rests.items()
            if re.match(r"[(\[/,%]", rest) or (stem[1:] and is_unit(re.sub("^in|^-", "", rest)))
        ]
        for spelling, likeness in ((loosely(name), 0.75), (stem, 0.85)):
            near += difflib.get_close_matches(spelling, strangers, 1, likeness)
        return strangers[near[0]] if near else None


def _parts(name: str) -> tuple[str, str | None]:
    """A name without the unit at its end, and that unit."""
    match = _WITH_UNIT.fullmatch(name)
    if match is None:
        return name, None
    stem, unit = filter(None, match.groups())
    return stem, unit
