"""Where a surrogate calls the simulator, and keeping each answer once it is paid for."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxevop.core.documents import Format
from jaxevop.core.progress import progress_bar
from jaxevop.core.source import source_digest

HELD_BACK = 5
"""Every fifth call is kept out of the fit, to measure its error."""

# Version 2 added the digest of the simulator's source.
_FORMAT = Format("calls", 2, "the checkpoint of a surrogate")

_SECONDS_TO_CALL_AGAIN = 30.0  # a wait that is worth a proof


class Simulator(NamedTuple):
    """What a surrogate stands for.

    Attributes:
        answer: From the inputs and parameters, as one row, to the outputs and why they are NaN, if
            they are.
        code: The user's function.
        seconds: The time of a call.
    """

    answer: Callable[[np.ndarray], tuple[np.ndarray, str | None]]
    code: Any
    seconds: float

    def differs(self, row: Any, values: Any) -> bool:
        """Whether it no longer gives these outputs at a row."""
        now = self.answer(np.array(row))[0]
        return len(now) != len(values) or not np.allclose(now, values, 1e-6, 0, equal_nan=True)


class Calls(NamedTuple):
    """A simulator's answers.

    Attributes:
        rows: The inputs and parameters of each call.
        values: The outputs there.
        failures: Why some of those are NaN, in words.
        designed: How many calls, from the first, fill the box. The rest are where campaigns went.
    """

    rows: np.ndarray
    values: np.ndarray
    failures: list[str]
    designed: int

    @property
    def held_back(self) -> np.ndarray:
        return _held_back(len(self.rows))

    def extended(self, more: "Calls") -> "Calls":
        rows, values = np.vstack([self.rows, more.rows]), np.vstack([self.values, more.values])
        return Calls(rows, values, self.failures + more.failures, self.designed)


def design(start: np.ndarray, low: np.ndarray, high: np.ndarray, count: int, seed: int) -> Any:
    """The start, and then two Sobol sequences: one to fit and one to test. More calls extend it.

    The points to fit are a little denser near the faces of the box, where a fit is weakest.
    """
    from scipy.stats import qmc

    free, held = low < high, _held_back(count)
    to_fit, to_test = (
        qmc.Sobol(int(free.sum()), seed=rng).random_base2(count.bit_length())
        for rng in np.random.default_rng(seed).spawn(2)
    )
    unit = np.zeros((count, len(low)))
    unit[np.ix_(~held, free)] = ((to_fit + np.sin(np.pi / 2 * to_fit) ** 2) / 2)[: np.sum(~held)]
    unit[np.ix_(held, free)] = to_test[: np.sum(held)]
    return np.vstack([start, (low + unit * (high - low))[1:]])


def collect(
    simulator: Simulator,
    rows: np.ndarray,
    settings: dict[str, Any],
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Calls:
    """The answers at these rows: from the folder as far as it has them, and then by calling."""
    path = None if folder is None else Path(folder) / "calls.json"
    source = None if path is None else source_digest(simulator.code)
    made = [] if path is None else _resumed(path, settings, simulator, source)
    due = 0.0

    def save() -> None:
        nonlocal due
        began = time.monotonic()
        if path is not None:
            _FORMAT.write(path, {"settings": settings, "source": source, "calls": made})
        due = began + 5 * (time.monotonic() - began)

    save()  # a folder that can't be written is found before any call
    with progress_bar(len(rows), progress, "calls") as bar:
        bar.initial = bar.n = min(len(made), len(rows))
        try:
            for row in rows[len(made) :]:
                values, failure = simulator.answer(row)
                made.append([row.tolist(), values.tolist(), failure])
                bar.update()
                if time.monotonic() >= due:
                    save()
        finally:
            save()
    points, outputs, failures = zip(*made[: len(rows)], strict=True)
    return Calls(np.array(points), np.array(outputs), list(filter(None, failures)), len(rows))


def _resumed(
    path: Path, settings: dict[str, Any], simulator: Simulator, source: str | None
) -> list[Any]:
    def refuse(reason: str) -> ValueError:
        return ValueError(
            f"can't resume from {path.parent}: {reason}; nothing was changed, so restore it or "
            "use another folder"
        )

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(
            f"can't use {path.parent} for a checkpoint ({error.strerror}); give a folder that you "
            "can write to"
        ) from error
    if not path.exists():
        return []
    saved = _FORMAT.read(path)
    for name in settings | saved["settings"]:
        if (was := saved["settings"].get(name)) != (now := settings.get(name)):
            raise refuse(f"{name} was {was} and is now {now}")
    calls, vouched = saved["calls"], path.with_name("unchanged")
    trusted = vouched.exists() or (source is not None and source == saved.get("source"))
    if "source" not in saved and not trusted:
        trusted = True
        warnings.warn(
            f"an earlier version made {path}, so only the answer at the start shows that the "
            "simulator didn't change",
            stacklevel=5,
        )
    quick = len(calls) * simulator.seconds <= _SECONDS_TO_CALL_AGAIN
    for i, (row, was, _) in enumerate(calls if quick and not trusted else calls[:1]):
        if simulator.differs(row, was):
            place = row if i or "start" not in settings else "the start"
            now = simulator.answer(np.array(row))[0].tolist()
            raise refuse(f"the simulator gave {was} at {place}, and now gives {now}")
    if not (trusted or quick):
        raise refuse(
            "the simulator's code, or a value that it reads, can't be shown to be the same (to "
            f"vouch that it is, create the empty file {vouched})"
        )
    vouched.unlink(missing_ok=True)
    return calls


def _held_back(count: int) -> np.ndarray:
    return np.arange(count) % HELD_BACK == HELD_BACK - 1
