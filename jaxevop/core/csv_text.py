"""The one writer of tables as CSV. What is text stays text in a spreadsheet."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

SEPARATORS = ",;\t|"

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_VALUE = re.compile(
    rf"(?:[\d\s.,/:+%()$€£¥-]|(?<=[\d.])e|[ap]m|(?:{_MONTHS})"
    r"(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z]))+",
    re.IGNORECASE,
)


def as_text(rows: Iterable[Sequence[Any]], separator: str = ",", short: bool = True) -> str:
    """Rows as CSV. An apostrophe keeps a spreadsheet from taking a name for a formula.

    ``short`` writes 2.0 as 2, which suits people; without it, programs see that it is a float.
    """

    def written(cell: Any) -> Any:
        if short and isinstance(cell, float):
            return repr(cell).removesuffix(".0")
        if isinstance(cell, str) and _is_taken_for_a_value(visible(cell)):
            return f"'{cell}"
        return cell

    output = io.StringIO()
    for row in rows:
        # A spreadsheet may split at any separator, whichever we use, unless it is quoted.
        risky = any(isinstance(cell, str) and set(cell) & {*SEPARATORS, "\r"} for cell in row)
        quoting: Any = csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
        writer = csv.writer(output, delimiter=separator, lineterminator="\n", quoting=quoting)
        writer.writerow(map(written, row))
    return output.getvalue()


def as_bytes(rows: Iterable[Sequence[Any]], separator: str = ",", short: bool = True) -> bytes:
    """The same for a file, with the mark by which Excel knows UTF-8 where that matters."""
    text = as_text(rows, separator, short)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _is_taken_for_a_value(text: str) -> bool:
    """Whether a spreadsheet would make a formula, a truth value, a number or a date of it."""
    if re.match(r"(?i)['=+@-]|#[a-z/0]+[!?]?$|(true|false)$", text):
        return True
    return re.search(r"\d", text) is not None and _VALUE.fullmatch(text) is not None


def visible(text: str) -> str:
    """Text without what nobody sees: odd spaces, invisible marks, variant forms of letters."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    return " ".join(text.split())
