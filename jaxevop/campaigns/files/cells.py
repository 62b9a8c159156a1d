"""What one cell of a sheet says."""

import functools
import numbers
import re
import unicodedata
from typing import Any, Literal

import numpy as np

from jaxevop.campaigns.files import numerals
from jaxevop.campaigns.files.headings import loosely
from jaxevop.campaigns.files.results import Ending
from jaxevop.campaigns.files.units import fits
from jaxevop.core import checks

MAX_MAGNITUDE = 1e100
"""Squares and products of larger numbers could overflow."""

MISSING = "missing"
"""The word for a reading that is lost for good. Others, such as n/a, may also mean a trip."""

Mark = Literal[">", "<"] | None

_ENDINGS: dict[str, Ending] = {
    **dict.fromkeys(("failed", "fail"), "failed"),
    **dict.fromkeys(("givenup", "giveup", "gaveup"), "given up"),
}
_TRIP = r"(?<![a-z])trip(?:ped|s)?(?![a-z])"
_NO_TRIP = re.compile(
    rf"(?:\b(?:no|not|non|nothing|never|without|near|nearly|almost|close to|round)|n['’]t)"
    rf"[ _-]+(?:\w+ )?{_TRIP}|{_TRIP}[ _:=?-]*(?:(?:no|none|false|0)\W*$|(?:free|test|limit|level"
    r"|margin|(?:set ?)?point|avoided)\b)"
)
_MARKS: dict[str, Mark] = {">": ">", "≥": ">", "<": "<", "≤": "<"}
_PLAIN = re.compile(r"-?\d{1,15}(\.(?:\d{1,2}|\d{4,30}))?", re.ASCII)
_PRICE = re.compile(r"([-−]?)([$€£¥]) ?(.*)")
_DRESSED = re.compile(r"'?(?:([<>≤≥])=? ?)?([-+−–]?[\d.,][\d.,'’ ]*(?:[eE][-+]?\d+)?)(.*)")


def native(value: Any) -> Any:
    """One value of NumPy or JAX as Python's, and anything else as it is.

    >>> native(np.float32(3.65)), native(np.array([7])), native(np.ma.masked)
    (3.65, 7, None)
    """
    if not hasattr(value, "__array__") or np.size(value) != 1:
        return value
    one = np.ravel(np.asarray(value))[0]
    if np.ma.is_masked(value):
        return None
    # Widening a float32 would add digits that nobody measured.
    return float(str(one)) if isinstance(one, np.floating) else np.asarray(one).item()


def plain(cell: Any) -> Any:
    """A number that can't be misread as such, and any other cell as it is. Most cells are plain."""
    match = _PLAIN.fullmatch(cell) if type(cell) is str else None
    return cell if match is None else float(cell) if match[1] else int(cell)


def word(cell: Any) -> str:
    """A cell's text as it is compared with words, or nothing if it has a digit or isn't text."""
    return _word(cell) if isinstance(cell, str) else ""


@functools.lru_cache(1024)
def _word(text: str) -> str:
    return "" if re.search(r"\d", text) else loosely(text).replace("-", "").rstrip(".:!") or "-"


def ending(cell: Any) -> Ending:
    """The way of ending that a cell names, if any."""
    if not isinstance(cell, str):
        return None
    return "tripped" if says_trip(cell) else _ENDINGS.get(word(cell))


def says_trip(cell: Any) -> bool | None:
    """Whether a cell says that a run tripped; None if it doesn't speak of trips.

    >>> says_trip("TRIPPED at 14:02"), says_trip("did not trip"), says_trip("triplicate")
    (True, False, None)
    """
    text = cell.lower() if isinstance(cell, str) else ""
    if "trip" not in text or not re.search(_TRIP, text):
        return None
    return re.search(_TRIP, _NO_TRIP.sub("", text)) is not None


def undressed(cell: str, unit: str | None) -> tuple[str, Mark]:
    """A cell without its column's unit beside the number, and without a sign for a bound before it.

    >>> undressed("86.4%", "wt%"), undressed("> 1000 ppm", "ppm"), undressed("2 bar", "kPa")
    (('86.4', None), ('1000', '>'), ('2 bar', None))
    """
    text = " ".join(cell[:400].split())
    if price := _PRICE.fullmatch(text):
        text = price[1] + price[3] + price[2]
    match = _DRESSED.fullmatch(text) if len(cell) < 400 else None
    if match is None or not (match[1] or match[3]):
        return cell, None
    mark, number, rest = match.groups()
    if rest and not (unit and fits(rest, unit)):
        return cell, None
    return number.strip(), _MARKS.get(mark)


def is_missing(cell: Any) -> bool:
    """Whether a cell is what a logger or a spreadsheet writes for no value, as n/a or #DIV/0!."""
    return bool(word(cell)) or str(cell).startswith("#") or cell != cell


def is_text(cell: Any) -> bool:
    """Whether a cell holds words or a unit, and no reading."""
    return isinstance(cell, str) and not numerals.readings(cell)


def number(cell: Any, habits: numerals.Habits, usual_mark: str) -> float:
    """A cell's value. The habits of its neighbours, or the usual mark, say what 1,234 means."""
    if isinstance(cell, str):
        value: Any = numerals.read_number(cell, habits, usual_mark)
    else:
        value = cell if isinstance(cell, numbers.Real) and not isinstance(cell, bool) else None
    if value is None or not abs(value) <= MAX_MAGNITUDE:
        raise ValueError(
            f"{checks.show(cell)} is not a usable number; write a plain one in the column's unit, "
            "or leave the cell empty while it is pending. For a response, write 'tripped' if the "
            "run passed a limit, 'failed' to repeat it, 'missing' if only this reading is lost, or "
            "'given up'"
        )
    return float(value)


def experiment_number(cell: Any) -> int:
    """The number in such as 8, 8.0, #8 or Exp. 8."""
    if type(cell) is int:
        return cell
    text = re.sub(r"(?i)^\s*(exp(eriment)?|run|no)?\.?(?<!^\.)\s*#?", "", str(cell)[:400])
    meanings = set(numerals.readings(text).values())
    if len(meanings) != 1 or not min(meanings).is_integer():
        found = "it is empty" if cell is None else f"not {checks.show(cell)}"
        raise ValueError(f"results need the number that ask gave, {found}")
    return int(min(meanings))


def note(cell: Any) -> str:
    r"""A remark on one line, without colour codes or the apostrophe that guards it in an export.

    >>> note("'\x1b[32mvalve\nstuck\x1b[0m")
    'valve stuck'
    """
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split()).removeprefix("'")
    return re.sub(r"\x1b\[[\d;]*m|[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", "", text)
