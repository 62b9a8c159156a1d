"""The one writer of tables as CSV. What is text stays text in a spreadsheet."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

SEPARATORS = ",;\t|"


def as_text(rows: Iterable[Sequence[Any]], separator: str = ",", short: bool = True) -> str:
    """Rows as CSV. An apostrophe keeps a spreadsheet from taking a name for a formula.

    ``short`` writes 2.0 as 2, which suits people; without it, programs see that it is a float.
    """

    def written(cell: Any) -> Any:
        if short and isinstance(cell, float):
            return repr(cell).removesuffix(".0")
        if isinstance(cell, str) and re.match(r"['=+@-]|\d[\d.,/:eE+-]*$", visible(cell)):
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


def visible(text: str) -> str:
    """Text without what nobody sees: odd spaces, invisible marks, variant forms of letters."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    return " ".join(text.split())
