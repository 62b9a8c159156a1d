"""Where a record is kept: in a folder that several people may share, or in memory."""

import abc
import contextlib
import errno
import os
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxevop.algorithms import Algorithm
from jaxevop.campaigns.history import record_format
from jaxevop.campaigns.history.record import Record
from jaxevop.core.files import replace_file

FILE_NAME = "record.json"
LOCK_SECONDS = 600


class Store(abc.ABC):
    """Holds one record. What isn't saved is lost, so a refused change leaves nothing behind."""

    @abc.abstractmethod
    def load(self) -> Record:
        """A copy of the record."""

    @abc.abstractmethod
    def save(self, record: Record) -> None:
        """Replace the record."""

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Keep other writers out."""
        return contextlib.nullcontext()


class Memory(Store):
    """A record that lasts as long as this object. A deep copy goes its own way."""

    def __init__(self, record: Record) -> None:
        self.save(record)

    def load(self) -> Record:
        return Record(self._settings, *pickle.loads(self._lists))

    def save(self, record: Record) -> None:
        lists = record.experiments, record.decisions, record.earlier_runs, record.amendments
        self._settings, self._lists = record.settings, pickle.dumps(lists)


class Folder(Store):
    """A record in a file, which is replaced in one step and so can be read without the lock.

    The algorithm is that which the record only describes, if it holds code.
    """

    def __init__(self, directory: Path, algorithm: Algorithm | None = None) -> None:
        self._directory, self._path, self._algorithm = directory, directory / FILE_NAME, algorithm
        self._last: tuple[bytes, Memory] | None = None  # checking a file takes far longer

    def create(self, record: Record) -> None:
        """Save the first record, in a folder that holds none."""
        with self._explaining_access():
            self._directory.mkdir(parents=True, exist_ok=True)
        with self.locked():
            if self._path.exists():
                raise ValueError(
                    f"{self._directory} already holds a campaign; go on with it, or choose another "
                    "directory"
                )
            self.save(record)

    def load(self) -> Record:
        try:
            data = self._path.read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise ValueError(
                f"{self._directory} holds no campaign (no {FILE_NAME}); check the path, or start "
                "one with 'jaxevop campaign new' or Campaign.new"
            ) from None
        except PermissionError:
            raise PermissionError(
                f"you may not read {self._path}; ask its owner to share it and its folder"
            ) from None
        if self._last is None or self._last[0] != data:
            self._last = data, Memory(record_format.read(data, self._path, self._algorithm))
        return self._last[1].load()

    def save(self, record: Record) -> None:
        data = record_format.written(record)
        if not self._path.exists() or data != self._path.read_bytes():
            replace_file(self._path, data)
        self._algorithm, self._last = record.settings.algorithm, (data, Memory(record))

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system frees the lock of a killed process."""
        with contextlib.ExitStack() as stack:
            with self._explaining_access():
                if not _may_write(self._directory):
                    raise PermissionError(errno.EACCES, "read-only")
                stack.enter_context(self._lock())
            yield

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        import filelock

        path = self._directory / ".lock"
        if sys.platform != "win32" and path.exists() and not _may_write(path):
            import fcntl

            # Another user made it for themselves. The same lock can be had by reading it.
            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX)
                yield
            return
        try:
            with filelock.FileLock(path, timeout=LOCK_SECONDS, mode=0o666):
                yield
        except filelock.Timeout:
            raise TimeoutError(
                f"another command has been changing {self._directory} for {LOCK_SECONDS} s; let "
                "it finish or end it, then try again"
            ) from None

    @contextlib.contextmanager
    def _explaining_access(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                raise
            raise PermissionError(
                f"{error.filename or self._directory} is read-only for you, so nothing was "
                "recorded; ask its owner for the right to write there, or work in another folder"
            ) from None


def _may_write(path: Path) -> bool:
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)
