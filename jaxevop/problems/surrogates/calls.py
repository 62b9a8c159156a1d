"""Where a surrogate calls the simulator, and keeping each answer once it is paid for."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxevop.core.documents import Format
from jaxevop.core.progress import progress_bar

HELD_BACK = 5
"""Every fifth call is kept out of the fit, to measure its error."""

_FORMAT = Format("calls", 1, "the checkpoint of a surrogate")

Answer = Callable[[np.ndarray], tuple[np.ndarray, str | None]]
"""From the inputs and parameters, as one row, to the outputs and why they are NaN, if they are."""


class Calls(NamedTuple):
    """The rows at which the simulator was called, its outputs there, and its failures in words."""

    rows: np.ndarray
    values: np.ndarray
    failures: list[str]

    @property
    def held_back(self) -> np.ndarray:
        return _held_back(len(self.rows))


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
    answer: Answer,
    rows: np.ndarray,
    settings: dict[str, Any],
    folder: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Calls:
    """The answers at these rows: from the folder as far as it has them, and then by calling."""
    path = None if folder is None else Path(folder) / "calls.json"
    made = [] if path is None else _resumed(path, settings, answer)
    due = 0.0

    def save() -> None:
        nonlocal due
        began = time.monotonic()
        if path is not None:
            _FORMAT.write(path, {"settings": settings, "calls": made})
        due = began + 5 * (time.monotonic() - began)

    save()  # a folder that can't be written is found before any call
    with progress_bar(len(rows), progress, "calls") as bar:
        bar.initial = bar.n = min(len(made), len(rows))
        try:
            for row in rows[len(made) :]:
                values, failure = answer(row)
                made.append([row.tolist(), values.tolist(), failure])
                bar.update()
                if time.monotonic() >= due:
                    save()
        finally:
            save()
    points, outputs, failures = zip(*made[: len(rows)], strict=True)
    return Calls(np.array(points), np.array(outputs), list(filter(None, failures)))


def _resumed(path: Path, settings: dict[str, Any], answer: Answer) -> list[Any]:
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
    for row, was, _ in saved["calls"][:1]:
        now = answer(np.array(row))[0]
        if len(now) != len(was) or not np.allclose(now, was, rtol=1e-6, atol=0):
            raise refuse(f"the simulator gave {was} at the start, and now gives {now.tolist()}")
    return saved["calls"]


def _held_back(count: int) -> np.ndarray:
    return np.arange(count) % HELD_BACK == HELD_BACK - 1
