"""Saving a running study, and refusing to go on with one that has changed."""

import functools
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core.files import FileInUseError
from jaxevop.core.pytree import as_arrays
from jaxevop.engine import Engine, processes
from jaxevop.engine.verification import unexplained
from jaxevop.problems.plant import may_raise, traits
from jaxevop.problems.problem import Problem
from jaxevop.simulation.summary import Summary
from jaxevop.studies import storage
from jaxevop.studies.description import differences, versions
from jaxevop.studies.questions import Questions

_SECONDS_BETWEEN_SAVES = 1.0
_WITNESSES = 128


class Checkpoint:
    """A folder with the result so far. Process 0 alone touches it. Use it in a ``with`` block."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._path = Path(folder) / storage.CHECKPOINT_FILE
        self._lock = filelock.FileLock(Path(folder) / ".lock")
        self._due = 0.0
        self._fingerprint: dict[str, Any] = {}

    def __enter__(self) -> "Checkpoint":
        processes.from_leader(self._claim)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def open(
        self,
        settings: dict[str, Any],
        engine: Engine,
        pair: tuple[Problem, Algorithm],
        questions: Questions,
    ) -> dict[str, Any] | None:
        """What was saved, if anything, once it is shown to be of this very study."""
        saved = processes.from_leader(
            lambda: storage.read(self._path) if self._path.exists() else None
        )
        if saved is not None and "fingerprint" not in saved:
            self._refuse("it is a saved result, which can't be continued")
        if saved is not None and (found := list(differences(saved["fingerprint"], settings))):
            self._refuse("; ".join(found[:3]))
        if saved is not None:
            self._compare_questions(saved["fingerprint"], settings)
        revision = pair[1].revision
        if saved is not None and (old := saved["fingerprint"].get("revision", 1)) != revision:
            self._refuse(
                f"it was made with revision {old} of {type(pair[1]).__name__}, and revision "
                f"{revision} decides differently",
                "and jaxevop.load still reads it, so start anew in another folder",
            )
        engine.verify(questions.summariser)
        summary, _ = engine.runner(questions.summariser, pair).run(0, _WITNESSES)
        behaviour = _behaviour(engine, pair[0], questions, summary)
        self._fingerprint = settings | {"revision": revision, "behaviour": behaviour}
        if saved is not None:
            again = functools.cache(lambda: engine.nudged(questions.summariser).run(0, _WITNESSES))
            self._compare(saved["fingerprint"]["behaviour"], behaviour, lambda: again()[0])
        return saved

    def save(self, content: Callable[[], dict[str, Any]], *, final: bool = False) -> None:
        """Save the result, unless that was done a moment ago."""

        def write() -> None:
            began = time.monotonic()
            if final or began >= self._due:
                try:
                    storage.write(self._path, content() | {"fingerprint": self._fingerprint})
                except FileInUseError as error:  # the study is worth more than its checkpoint
                    warnings.warn(f"the checkpoint lags behind: {error}", stacklevel=1)
                self._due = began + max(_SECONDS_BETWEEN_SAVES, 5 * (time.monotonic() - began))

        processes.from_leader(write)

    def _claim(self) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            self._refuse("another study is running in it")
        except OSError as error:
            raise OSError(
                f"can't use {self._path.parent} for a checkpoint ({error.strerror}); give a folder "
                "that you can write to"
            ) from error

    def _compare_questions(self, old: dict[str, Any], new: dict[str, Any]) -> None:
        before, now = (sorted(x.get("statistics", ())) for x in (old, new))
        if before != now:
            self._refuse(f"it has the statistics {before}, and this study has {now}")
        if (kept := old.get("keep_campaigns", False)) != new.get("keep_campaigns", False):
            self._refuse(f"it was made with keep_campaigns={kept}")

    def _compare(
        self, old: dict[str, Any], new: dict[str, Any], nudged: Callable[[], Summary]
    ) -> None:
        """Rounding differs between machines and versions, so the comparison allows for it."""
        for point, before, now in zip(new["points"], old["values"], new["values"], strict=True):
            if not _close(before, now, np.array(new["values"])).all():
                self._refuse(f"the plant has changed: at {point} it gave {before} and gives {now}")
        ends = [np.transpose(x["campaigns"]) for x in (new, old)]
        if changed := _changed(ends[0], ends[1], lambda: _ends(nudged()).T):
            self._refuse(
                "the plant, or another function of the problem or algorithm, has changed: "
                f"{changed} of the first {_WITNESSES} campaigns end differently"
            )
        for name, (digest, values) in new["statistics"].items():
            was, before = old["statistics"][name]
            rewritten = old["versions"] == new["versions"] and was != digest
            if rewritten or _changed(values, before, lambda x=name: nudged().statistics[x]):
                self._refuse(
                    f"the statistic {name!r} has changed", "so restore it or use another folder"
                )

    def _refuse(
        self, reason: str, remedy: str = "so restore the settings or use another folder"
    ) -> None:
        raise ValueError(
            f"can't resume from {self._path.parent}: {reason}; nothing was changed, {remedy}"
        )


def _behaviour(
    engine: Engine, problem: Problem, questions: Questions, summary: Summary
) -> dict[str, Any]:
    """What the user's code does: the plant at some points, and how the first campaigns end."""
    points = _test_points(problem)
    values = _values(engine, problem, points)
    return {
        "points": points.tolist(),
        "values": values.tolist(),
        "campaigns": _ends(summary).tolist(),
        "statistics": {
            name: [digest, summary.statistics[name].astype(float).tolist()]
            for name, digest in questions.digests.items()
        },
        "versions": [versions()[library] for library in ("jax", "jaxevop")],
    }


def _changed(now: Any, before: Any, nudged: Callable[..., Any]) -> int:
    """How many campaigns differ beyond rounding. The nudged run may cost a simulator's calls."""
    if not unexplained(now, before, now).any():
        return 0
    return int(np.count_nonzero(unexplained(now, before, nudged())))


def _ends(summary: Summary) -> np.ndarray:
    return np.column_stack([summary.cost, summary.violations, summary.status])


def _values(engine: Engine, problem: Problem, points: np.ndarray) -> np.ndarray:
    """The outputs at each point; NaN where the plant raises an error."""
    with may_raise():
        return np.column_stack(engine.call(Problem.evaluate, *as_arrays((problem, points))))
    if len(points) == 1:
        return np.full((1, 1 + problem.n_constraints), np.nan)
    return np.vstack([_values(engine, problem, point[None]) for point in points])


def _test_points(problem: Problem) -> np.ndarray:
    """The start, and a Kronecker sequence over the box unless each evaluation is a Python call."""
    count = 0 if traits(problem.plant).in_python else 64
    steps = np.modf(2.0 ** (np.arange(1, problem.n_inputs + 1) / (problem.n_inputs + 1)))[0]
    spread = np.outer(np.arange(1, count + 1), steps) % 1
    return np.vstack([problem.start, problem.lower + spread * (problem.upper - problem.lower)])


def _close(old: Any, new: Any, sample: np.ndarray) -> np.ndarray:
    scale = np.where(np.isfinite(sample), np.abs(sample), 0).mean(axis=0)
    return np.isclose(old, new, rtol=1e-5, atol=1e-5 * scale, equal_nan=True)
