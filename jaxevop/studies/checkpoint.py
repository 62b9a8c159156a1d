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
from jaxevop.statistics.estimate import Estimate
from jaxevop.studies import storage
from jaxevop.studies.code import Doubt, Evidence, code_digests, doubts, is_upgraded
from jaxevop.studies.description import differences, versions
from jaxevop.studies.questions import Questions
from jaxevop.studies.result import StudyResult

_SECONDS_BETWEEN_SAVES = 1.0
_SECONDS_TO_RUN_AGAIN = 30.0  # a wait that is worth a proof
_WITNESSES = 128
_VOUCHER = "unchanged"


class Checkpoint:
    """A folder with the result so far. Process 0 alone touches it. Use it in a ``with`` block."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._path = Path(folder) / storage.CHECKPOINT_FILE
        self._lock = filelock.FileLock(Path(folder) / ".lock")
        self._due = 0.0
        self._fingerprint: dict[str, Any] = {}
        self._doubts: list[Doubt] = []
        self._upgraded = False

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
        """What was saved, if anything, if its settings and first campaigns are this study's.

        Call ``confirm`` before going on from it.
        """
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
        # Before anything runs, since a simulator may keep count of its calls.
        code = code_digests(*pair, questions.summariser.statistics, engine.cycles)
        engine.verify(questions.summariser)
        summary, _ = engine.runner(questions.summariser, pair).run(0, _WITNESSES)
        behaviour = _behaviour(engine, pair[0], summary)
        self._fingerprint = settings | {"revision": revision, "behaviour": behaviour, "code": code}
        if saved is not None:
            again = functools.cache(lambda: engine.nudged(questions.summariser).run(0, _WITNESSES))
            self._compare(saved["fingerprint"]["behaviour"], behaviour, lambda: again()[0])
            self._doubts = doubts(saved["fingerprint"], self._fingerprint)
            self._upgraded = is_upgraded(saved["fingerprint"], self._fingerprint)
        return saved

    def confirm(self, saved: list[StudyResult], again: Callable[[], list[StudyResult]]) -> None:
        """Refuse code that can't be shown to be what made the saved results.

        Where a function's traced program doesn't prove it the same, a short study is run ``again``
        and must give those results. A long one must have the same source code.
        """
        vouched = self._path.with_name(_VOUCHER)
        if not self._doubts or processes.from_leader(lambda: _take(vouched)):
            return
        hatch = f"so restore it or use another folder, or create the empty file {vouched} to vouch"
        hatch += " that it is the same"
        for doubt in self._doubts:
            if doubt.evidence is Evidence.CHANGED:
                self._refuse(f"{doubt.subject} has changed", "so restore it or use another folder")
        if saved[0].seconds <= _SECONDS_TO_RUN_AGAIN:
            for old, new in zip(saved, again(), strict=True):
                if name := _moved(old, new, self._upgraded):
                    subjects = " or ".join(doubt.subject for doubt in self._doubts)
                    self._refuse(
                        f"{subjects} has changed: its campaigns give another {name}", hatch
                    )
            return
        for doubt in self._doubts:
            if doubt.evidence is Evidence.UNKNOWN:
                self._refuse(f"{doubt.subject} can't be shown to be the same", hatch)
        if untold := [x.subject for x in self._doubts if x.evidence is Evidence.NOT_RECORDED]:
            warnings.warn(
                f"an earlier version made this checkpoint, so only its first {_WITNESSES} "
                f"campaigns show that {' and '.join(untold)} didn't change",
                stacklevel=4,
            )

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
        if (budget := old.get("experiments")) != new.get("experiments"):
            self._refuse(f"it was made with experiments={budget}")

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
        for name, (*_, values) in new["statistics"].items():
            before = old["statistics"][name][-1]  # earlier versions kept a digest in front
            if _changed(values, before, lambda x=name: nudged().statistics[x]):
                self._refuse(
                    f"the statistic {name!r} has changed", "so restore it or use another folder"
                )

    def _refuse(
        self, reason: str, remedy: str = "so restore the settings or use another folder"
    ) -> None:
        raise ValueError(
            f"can't resume from {self._path.parent}: {reason}; nothing was changed, {remedy}"
        )


def _take(file: Path) -> bool:
    """Whether a file was there. It is removed, so that it counts once."""
    found = file.exists()
    file.unlink(missing_ok=True)
    return found


def _moved(old: StudyResult, new: StudyResult, upgraded: bool) -> str | None:
    """The first estimate in which two runs of the same campaigns differ, if any does."""

    def estimates(result: StudyResult) -> dict[str, Estimate]:
        own = {f"mean of {name!r}": x for name, x in result.statistics.items()}
        return own | {
            "violation probability": result.violation_probability,
            "number of violations": result.mean_violations,
            "final cost": result.mean_cost,
        }

    for (name, was), now in zip(estimates(old).items(), estimates(new).values(), strict=True):
        # Other versions round differently, which may send any campaign another way.
        overlap = upgraded and was.low <= now.high and now.low <= was.high
        if not (overlap or np.isclose(was.value, now.value, 1e-6, 0, equal_nan=True)):
            return name
    return None


def _behaviour(engine: Engine, problem: Problem, summary: Summary) -> dict[str, Any]:
    """What the user's code does: the plant at some points, and how the first campaigns end."""
    points = _test_points(problem)
    values = _values(engine, problem, points)
    return {
        "points": points.tolist(),
        "values": values.tolist(),
        "campaigns": _ends(summary).tolist(),
        "statistics": {
            name: [x.astype(float).tolist()] for name, x in (summary.statistics or {}).items()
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
