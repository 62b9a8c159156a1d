"""Bring an algorithm up to date by telling it a record's cycles again.

A record holds no state of the algorithm, only what happened. So that a long campaign needn't be
retold from its start for each decision, the latest states are kept under a digest of all that they
follow from: in memory, and one in a file beside the record. Losing them costs only time.
"""

import contextlib
import importlib.metadata
import io
import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxevop.campaigns.decisions.lessons import Lesson
from jaxevop.campaigns.decisions.teller import Knowledge, Position, Standing, Teller
from jaxevop.campaigns.history.record import Record
from jaxevop.core.files import replace_file

FILE_NAME = ".state.npz"

_KEPT = 3  # the last cycle, and those from which it is decided again after a correction
_FEW_CYCLES = 10  # so many are retold about as soon as a file is checked and read


class Retelling:
    """Retells records, and goes on from an earlier one as far as a new record agrees with it.

    Args:
        directory: Where to keep a state between commands, if anywhere.
    """

    def __init__(self, directory: Path | None = None) -> None:
        self._directory = directory
        self._standings: dict[bytes, Standing] = {}
        self._code: Any = None  # the algorithm that they are of, if it holds code
        self._unsaved: tuple[Teller, bytes] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Retelling, (self._directory,)

    def after(self, record: Record, cycle: int) -> Standing:
        """The algorithm after a cycle. None up to that one may have pending experiments."""
        teller, settings = Teller(record), record.settings
        if (code := settings.algorithm if settings.holds_code else None) is not self._code:
            self._standings, self._code = {}, code
        lessons = teller.adapter.lessons(cycle)
        rules = repr((settings.as_mapping() | {"budget": None}, teller.known)).encode()
        keys = list(itertools.accumulate(lessons, lambda x, y: y.digest(x), initial=rules))[1:]
        if cycle > _FEW_CYCLES and self._standings.keys().isdisjoint(keys):
            self._load(teller, lessons[0], keys)
        had = {k: self._standings[key] for k, key in enumerate(keys) if key in self._standings}
        if cycle in had and had[cycle][1].account is None:  # it may be the file's, with no report
            del had[cycle]
        for number, standing in _told(teller, lessons, had):
            had = {k: x for k, x in had.items() if k > cycle - _KEPT} | {number: standing}
        self._standings = {keys[k]: standing for k, standing in had.items()}
        # It is the last but one that is saved, since a saved state has no report.
        self._unsaved = (teller, keys[cycle - 1]) if cycle > _FEW_CYCLES else None
        return had[cycle]

    def positions(self, record: Record, cycle: int) -> list[Position]:
        """What the algorithm said after each cycle up to one."""
        teller = Teller(record)
        return [position for _, (_, position) in _told(teller, teller.adapter.lessons(cycle), {})]

    def save(self) -> None:
        """Write the file, if that will spare the next command some work and can be done."""
        if self._directory is None or self._unsaved is None:
            return
        (teller, key), self._unsaved = self._unsaved, None
        if key in self._standings and (maker := self._maker(teller)):
            leaves = jax.tree.leaves(self._standings[key][0])
            arrays = [jax.random.key_data(x) if _is_key(x) else x for x in leaves]
            np.savez(file := io.BytesIO(), *arrays, key=key.hex(), maker=maker)
            with contextlib.suppress(OSError):
                replace_file(self._directory / FILE_NAME, file.getvalue())

    def _load(self, teller: Teller, first: Lesson, keys: list[bytes]) -> None:
        if self._directory is None:
            return
        try:
            with np.load(io.BytesIO((self._directory / FILE_NAME).read_bytes())) as file:
                key, maker = bytes.fromhex(str(file["key"])), str(file["maker"])
                arrays = [file[f"arr_{i}"] for i in range(len(file) - 2)]
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            return
        if key not in keys[:-1] or maker != self._maker(teller):
            return
        blank, _ = teller.begin(first._replace(imported=first.imported.take([])))
        shapes = [x.shape for x in jax.tree.leaves(blank.state)]
        leaves, structure = jax.tree.flatten(blank)
        if len(arrays) != len(leaves):
            return
        known: Knowledge = jax.tree.unflatten(structure, map(_like, leaves, arrays))
        if shapes == [x.shape for x in jax.tree.leaves(known.state)]:
            self._standings[key] = known, teller.position(known)

    def _maker(self, teller: Teller) -> str | None:
        """What tells apart the code that made a state, or None if nothing does."""
        code = teller.algorithm.revision if self._code is None else teller.code_digest()
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            return None if code is None else f"{importlib.metadata.version('jaxevop')} {code}"
        return None


def _told(
    teller: Teller, lessons: list[Lesson], had: dict[int, Standing]
) -> Iterator[tuple[int, Standing]]:
    """The standing after each cycle, from the latest that is had and suffices, up to the last."""
    needs = [lesson.resumes for lesson in lessons]
    enough = [k for k in had if all(x >= k or x in had for x in needs[k + 1 :])]
    had = dict(had)
    for number in range(max(enough, default=-1) + 1, len(lessons)):
        lesson = lessons[number]
        if number == 0:
            had[0] = teller.begin(lesson)
        else:
            # After a retreat, the cycles that were left behind are earlier runs too.
            left = [
                x for old in lessons[lesson.resumes + 1 : number] for x in (old.runs, old.imported)
            ]
            earlier = lesson.imported.take([]).join(*left, lesson.imported)
            whole = np.isfinite(earlier.measured).all(axis=1)
            had[number] = teller.advance(had[lesson.resumes], lesson, earlier.take(whole))
        yield number, had[number]
        had = {k: x for k, x in had.items() if k in needs[number + 1 :]}  # a state may be large


def _is_key(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _like(old: Any, array: Any) -> Any:
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(old)) if _is_key(old) else array
