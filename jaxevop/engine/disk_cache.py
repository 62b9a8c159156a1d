"""Keep XLA's programs between commands, in JAX's compilation cache.

An entry is machine code, so the folder must be one that only its user can write to. JAX neither
checks nor replaces a damaged entry, and its own size limit stops working when one of its files is
lost. So each entry gets a checksum here, and one that fails it is dropped before JAX can load it.

The fused kernel isn't kept: it compiles in about the time that finding it again would take.
"""

import contextlib
import os
import platform
import re
import stat
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 2**26

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Use the user's cache folder meanwhile, unless JAX was given a folder or told to use none."""
    settings = jax.config.values
    given = settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]
    if given or (folder := _checked_folder()) is None:
        yield
        return
    ours = {"compilation_cache_dir": str(folder), "persistent_cache_min_compile_time_secs": 0}
    try:
        with _configured(**ours), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        with contextlib.suppress(OSError):
            _prune(folder.parent)
            for entry in folder.glob("*-cache"):
                if not _seal(entry).exists():
                    _seal(entry).write_bytes(_checksum(entry))


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    def update(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(f"jax_{name}", value)
        compilation_cache.reset_cache()

    before = {name: jax.config.values[f"jax_{name}"] for name in settings}
    update(settings)
    try:
        yield
    finally:
        update(before)


def _checked_folder() -> Path | None:
    """This processor's folder, with only sound entries in it; None if that can't be had."""
    try:
        root = platformdirs.user_cache_path("jaxevop", appauthor=False)
        root.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(root := root.resolve()):
            return None
        folder = root / f"kernels-{zlib.crc32(_processor().encode()):08x}"
        folder.mkdir(0o700, exist_ok=True)
        if not _is_own(folder, _OTHERS_WRITE):
            return None
        for entry in folder.glob("*-cache"):
            if (
                not _is_own(entry, stat.S_IWOTH)
                or not _seal(entry).exists()
                or _seal(entry).read_bytes() != _checksum(entry)
            ):
                _drop(entry)
        for seal in folder.glob("*.crc"):
            if not seal.with_suffix("").exists():
                seal.unlink()
    except (OSError, RuntimeError):  # the second where there is no home folder
        return None
    return folder


def _is_private(folder: Path) -> bool:
    """Whether no other user can write to a folder, or put another in its place."""

    def is_fixed(parent: Path) -> bool:
        """In a sticky folder, such as /tmp, only its owner can rename an entry."""
        status = parent.stat()
        closed = status.st_mode & stat.S_ISVTX or not status.st_mode & _OTHERS_WRITE
        return bool(closed) and status.st_uid in (0, os.geteuid())

    return os.name != "posix" or (
        _is_own(folder, _OTHERS_WRITE) and all(map(is_fixed, folder.parents))
    )


def _is_own(path: Path, forbidden: int) -> bool:
    """Windows has no such modes, and keeps the cache in the user's own profile."""
    status = path.lstat()
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & forbidden)


def _processor() -> str:
    """What tells processor models apart, or else machines. They may share a home folder."""
    try:
        text = Path("/proc/cpuinfo").read_text()
    except OSError:
        text = ""
    keys = r"^(?:model|model name|cpu family|flags|Features|CPU part)\s*:.*$"
    return "\n".join(sorted(set(re.findall(keys, text, re.MULTILINE)))) or platform.node()


def _prune(root: Path) -> None:
    """Drop the oldest entries of all processors, down to the limit."""
    total = 0
    for entry in sorted(root.glob("kernels-*/*-cache"), key=lambda x: -x.stat().st_mtime):
        if (total := total + entry.stat().st_size) > MAX_BYTES:
            _drop(entry)


def _seal(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.crc")


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())


def _drop(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _seal(entry).unlink(missing_ok=True)
