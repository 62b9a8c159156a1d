"""Writing a file so that no failure leaves half of it."""

import contextlib
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path

_WAITS = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)  # in seconds


class FileInUseError(PermissionError):
    """Another program holds the file open, and on Windows it can't be replaced meanwhile."""


def replace_file(path: Path, data: bytes | Iterable[bytes]) -> None:
    """Put ``data`` in place of the file's content. After a kill it holds the old or the new."""
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.unlink(missing_ok=True)  # another user may have left it
        with draft.open("wb") as file:
            _share_like(path, draft)
            file.writelines([data] if isinstance(data, bytes) else data)
            file.flush()
            os.fsync(file.fileno())
        _rename(draft, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        if isinstance(error, FileInUseError):
            raise
        raise OSError(
            f"can't write {path} ({error.strerror or error}); nothing was changed, so free some "
            "space or mend the path, and try again"
        ) from error
    with contextlib.suppress(OSError):  # not every system can flush a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _share_like(path: Path, draft: Path) -> None:
    """Keep the file open to those who could read it, whatever this user's own defaults are."""
    with contextlib.suppress(OSError):
        old = path.stat()
        draft.chmod(old.st_mode & 0o666 | 0o600)
        if sys.platform != "win32":
            os.chown(draft, -1, old.st_gid)


def _rename(draft: Path, path: Path) -> None:
    for seconds in (0, *_WAITS):
        time.sleep(seconds)
        with contextlib.suppress(PermissionError):
            return os.replace(draft, path)
    raise FileInUseError(
        f"can't write {path}, which is open in another program or isn't yours to replace; nothing "
        "was changed, so close it and try again"
    )
