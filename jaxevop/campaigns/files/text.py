"""Files as people save them: the size limit, encodings and line ends."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

MAX_BYTES = 5_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950)
_OTHER_PAGES = ("cp850", "cp437", "cp852", "cp866", "mac_roman")
_STRAY = re.compile("[\udc80-\udcff]")


def read_bytes(path: Path) -> bytes:
    """A file's content, of which no more than the limit is ever read."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"the file is larger than the limit of {MAX_BYTES // 10**6} MB; "
            "keep only what the campaign needs"
        )
    return data


def write_new(path: Path, data: bytes) -> None:
    """Write a file that doesn't exist yet."""
    try:
        with path.open("xb") as file:
            file.write(data)
    except FileExistsError:
        raise ValueError(f"{path} exists and may hold results; choose another name") from None


def decode(data: bytes, encoding: str | None = None) -> str | None:
    """The text, if its encoding is given or is some form of Unicode; None for a code page."""
    encoding = _evident_encoding(data) or encoding
    try:
        return _tidy(data.decode(encoding or "utf-8"))
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; give one such as cp1252") from None
    except UnicodeDecodeError as error:
        if encoding is None:
            return None
        raise ValueError(
            f"byte {error.start + 1} isn't {encoding} text; save the file again as UTF-8"
        ) from None


def legacy_readings(data: bytes) -> Iterator[tuple[str, str]]:
    """Each code page and the text under it, Western Windows first.

    Before those comes UTF-8 with stray bytes, if most of the letters outside ASCII are in UTF-8.
    """
    mixed = data.decode(errors="surrogateescape")
    strays = len(_STRAY.findall(mixed))
    if len(mixed) - len(mixed.encode("ascii", "ignore")) >= 2 * strays:
        western = _STRAY.sub(lambda x: bytes([ord(x[0]) & 255]).decode("cp1252", "replace"), mixed)
        yield "damaged UTF-8", _tidy(western)
    for encoding in (*(f"cp{page}" for page in _CODE_PAGES), *_OTHER_PAGES, "utf-8"):
        yield encoding, _tidy(data.decode(encoding, "replace"))


def western_reading(data: bytes) -> tuple[str, str]:
    """The text, taking Windows-1252 for the lines that aren't UTF-8, and those lines alone."""
    lines, foreign = [], []
    for line in data.splitlines(keepends=True):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", "replace"))
            foreign.append(lines[-1])
    return _tidy("".join(lines)), "".join(foreign)


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with every digit and separator.
    head = data[:4096].rstrip(b"\0")
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _tidy(text: str) -> str:
    return re.sub(r"\r{0,2}\n|\r", "\n", text.removeprefix("\ufeff").rstrip("\x1a\0"))
