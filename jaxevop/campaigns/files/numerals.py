"""Numbers as people write them: with a decimal point or comma, and with grouped thousands."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxevop.core.csv_text import visible

_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?:[{mark}]\d*)?"
        rf"|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?)",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}


class Habits(NamedTuple):
    """The marks that some cells use beyond doubt, before decimals and between thousands."""

    decimal: set[str]
    thousands: set[str]


def readings(cell: str) -> dict[str, float]:
    """What a cell means under each decimal mark that makes it a number.

    >>> readings("1,5"), readings("1,500")
    ({',': 1.5}, {'.': 1500.0, ',': 1.5})
    """
    # Normalising would turn 10² into 102.
    if len(cell) > 400 or any(sign.isdigit() and not sign.isdecimal() for sign in cell):
        return {}
    cell = visible(cell).replace("−", "-").replace("–", "-").removeprefix("'")
    return {
        mark: float(re.sub(f"[{_OTHER[mark]} '’]", "", cell).replace(",", "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(cell)
    }


def habits(cells: Iterable[object]) -> Habits:
    """Learn from the cells that can be read in only one way."""
    found = Habits(set(), set())
    for cell in cells:
        if isinstance(cell, str) and len(marks := list(readings(cell))) == 1:
            found.decimal.add(marks[0])
            found.thousands.update({_OTHER[marks[0]]} & set(cell))
    return found


def read_number(cell: str, known: Habits, usual_mark: str) -> float | None:
    """A cell's number, or None if it holds none.

    ``1,234`` is read by the habits of its neighbours, or without any by the mark that is usual in
    this kind of file. It counts as thousands only beside a cell that clearly groups them.
    """
    meanings = readings(cell)
    if len(set(meanings.values())) < 2:
        return next(iter(meanings.values()), None)
    mark = "," if "," in visible(cell) else "."
    if (known.decimal or {usual_mark}) == {mark}:
        return meanings[mark]
    if mark in known.thousands and mark not in known.decimal:
        return meanings[_OTHER[mark]]
    small, large = meanings[mark], meanings[_OTHER[mark]]
    raise ValueError(
        f"{cell.strip()!r} may mean {small:g} or {large:g}; write {cell.strip()}0 or {large:g}"
    )
