"""Print on any terminal, whatever letters its code page lacks."""

import codecs
import io
import sys
import unicodedata

_SPELT = {"√": "sqrt ", "±": "+/-", "≤": "<=", "≥": ">=", "→": "->", "−": "-", "·": "*", "×": "x"}


def spell_missing_letters() -> None:
    """From now on, σ is printed as sigma and CO₂ as CO2 where they can't be encoded."""
    codecs.register_error("jaxevop", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxevop")


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def _spelt(letter: str) -> str:
    name = unicodedata.name(letter, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    return _SPELT.get(letter) or plain or letter.encode("ascii", "backslashreplace").decode()
