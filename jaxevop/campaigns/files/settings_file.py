"""Read a TOML settings file, in whichever encoding an editor saved it."""

import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from jaxevop.campaigns.files import text
from jaxevop.core import checks

_CHOOSE = "save it as UTF-8, or name its code page (--encoding cp1251, say)"


def read_settings(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """The file's content. ``encoding`` names the code page of a file that isn't Unicode."""
    data = text.read_bytes(path)
    source = text.decode(data, encoding)
    if source is not None:
        return _load(source)
    source, foreign = text.western_reading(data)
    content = _load(source)
    tables = [table for table in content.values() if isinstance(table, dict)]
    entries = [entry for table in tables for entry in table.values() if isinstance(entry, dict)]
    names, units = (
        [x for x in words if isinstance(x, str) and not x.isascii() and x in foreign]
        for words in ([x for table in tables for x in table], [x.get("unit") for x in entries])
    )
    guessed = names + units
    # Western words have an accent here and there. Other scripts, misread, have little else.
    if re.search(r"[^\x00-\x7f]{3}|[\ufffd¦¨¤¡]", foreign if names else " ".join(units)):
        raise ValueError(f"the encoding is unknown, so {guessed[0]!r} may be garbled; {_CHOOSE}")
    if guessed:
        warnings.warn(
            f"{path} was read as Windows-1252, which gives {', '.join(guessed)}; "
            f"if they are wrong, {_CHOOSE}",
            stacklevel=4,
        )
    return content


def _load(source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(source.replace("\xa0", " "))
    except RecursionError:
        raise ValueError("not valid TOML: it is nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = f" in {checks.show(source.split(chr(10))[int(place[1]) - 1])}" if place else ""
        raise ValueError(
            f"not valid TOML: {error}{line}; write numbers with a decimal point, and put words, "
            'and names with spaces or accents, in straight quotes (")'
        ) from None
