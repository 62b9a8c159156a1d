"""Run a list of studies to their end: rounds, progress, stopping, checkpoints and Ctrl-C."""

import contextlib
import datetime
import functools
import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxevop import kernel
from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.documents import checksum
from jaxevop.engine import Engine, processes
from jaxevop.problems.plant import traits
from jaxevop.problems.problem import Problem
from jaxevop.statistics.stopping import StoppingRule
from jaxevop.statistics.tally import Tally
from jaxevop.studies.checkpoint import Checkpoint
from jaxevop.studies.counting import tally_campaigns
from jaxevop.studies.description import describe, versions
from jaxevop.studies.no_room import no_room
from jaxevop.studies.per_campaign import check_room
from jaxevop.studies.questions import Questions, Statistics
from jaxevop.studies.result import StudyResult

Counter = Callable[[int, int], Tally]


class Driver:
    """Studies of several (problem, algorithm) pairs on the same noise. Checks its arguments."""

    def __init__(
        self,
        pairs: Sequence[tuple[Problem, Algorithm]],
        *,
        campaigns: int,
        cycles: int,
        experiments: int | None,
        seed: int,
        confidence: float,
        devices: Sequence[Any] | None,
        chunk_size: int | None,
        statistics: Statistics | None,
        keep_campaigns: bool,
        path: kernel.Path,
        cross_check: bool | None,
        rule: StoppingRule | None = None,
        saving: bool = False,
    ) -> None:
        self.engine = engine = Engine(
            "a study", pairs, cycles, seed, devices, chunk_size, path, cross_check, experiments
        )
        self._pairs, self._plant = pairs, traits(pairs[0][0].plant)
        self._campaigns, self._rule = checks.campaigns(campaigns), rule or StoppingRule()
        self._confidence = checks.probability("confidence", confidence)
        ends = list(dict.fromkeys([pairs[0], pairs[-1]]))
        self._questions = questions = Questions(statistics, keep_campaigns, ends, engine.cycles)
        self.summariser = questions.summariser
        engine.make_room(questions.stored)
        if keep_campaigns:
            as_text = saving or jax.process_count() > 1
            room = pairs[0][0], len(questions.kinds), len(pairs) * self._campaigns, as_text
            processes.from_leader(lambda: check_room(*room))
        if engine.calls_plant:
            self._warn_of_slowness()
        self._settings = [
            describe(*pair, engine.cycles, engine.seed, engine.experiments) | questions.settings()
            for pair in pairs
        ]
        asked = [
            self._settings[0],
            self._settings[-1],
            len(pairs),
            self._campaigns,
            vars(self._rule),
        ]
        if len(set(processes.gather(checksum(asked)))) > 1:
            raise ValueError("the processes were given different studies; start each with the same")
        self._began = time.perf_counter()

    def run(
        self,
        progress: bool | None,
        checkpoint: str | os.PathLike[str] | None = None,
        header: dict[str, Any] | None = None,
    ) -> list[StudyResult]:
        """The result for each pair. ``header`` is what a checkpoint holds beside the results."""
        header = header or {"kind": "study"}
        tallies = [Tally() for _ in self._pairs]

        def content(tallies: list[Tally], partial: bool) -> dict[str, Any]:
            return header | {"results": [r._to_json() for r in self.results(tallies, partial)]}

        with self.engine.showing(self._campaigns * len(tallies), progress) as bar:
            if checkpoint is None:
                return self.results(*self.stream(self._counter, tallies))
            with Checkpoint(checkpoint) as folder:
                saved = folder.open(
                    header | self._settings[0], self.engine, self._pairs[0], self._questions
                )
                if saved is not None:
                    tallies = self._resume(saved["results"])
                    folder.confirm(self.results(tallies, True), lambda: self._run_again(tallies))
                    bar.initial = bar.last_print_n = bar.n = sum(_done(tallies))
                tallies, partial = self.stream(
                    self._counter, tallies, lambda now: folder.save(lambda: content(now, True))
                )
                folder.save(lambda: content(tallies, partial), final=True)
        return self.results(tallies, partial)

    def stream(
        self,
        prepare: Callable[[int], Counter],
        tallies: list[Tally],
        after_round: Callable[[list[Tally]], None] = lambda tallies: None,
    ) -> tuple[list[Tally], bool]:
        """The tallies at the end, and whether Ctrl-C brought that end."""
        with contextlib.suppress(KeyboardInterrupt):
            given = tallies
            for look in self._rule.looks(self._campaigns):
                if not self.engine.verify(
                    self.summariser, look * len(self._pairs) - sum(_done(given))
                ):
                    return self.stream(prepare, given, after_round)
                if self._rule and look < sum(_done(tallies)):
                    continue
                for now in self.engine.rounds(prepare, tallies, _done(tallies), look):
                    after_round(tallies := now)
                if self._rule:
                    (result,) = self.results(tallies, True)
                    if result._is_good_enough():
                        break
            return tallies, False
        return tallies, True

    def results(self, tallies: list[Tally], partial: bool) -> list[StudyResult]:
        """The results that these tallies stand for."""
        seconds = time.perf_counter() - self._began
        common = (versions(), self._confidence, partial, seconds)
        return [
            StudyResult(
                settings,
                *common,
                *pair,
                tally,
                self._rule,
                self._notes(case, tally),
                *self._path(case, tally),
            )
            for case, (settings, pair, tally) in enumerate(
                zip(self._settings, self._pairs, tallies, strict=True)
            )
        ]

    def _path(self, case: int, tally: Tally) -> tuple[str | None, str | None]:
        """The path that ran, and why if it was the plain one."""
        if not tally:
            return None, None
        reason = self.engine.reason(self.summariser, case)
        return "kernel" if reason is None else "plain", reason

    def _notes(self, case: int, tally: Tally) -> list[str]:
        """The warnings that need the plant, which a loaded result lacks."""
        if not tally:
            return self.engine.warnings(case)
        notes = self._plant.failures()[:5] if tally.count("failed") else []
        if "unmoved_by_input" in tally:
            stuck = 2 * tally["unmoved_by_input"].value > tally.count("watched")
            notes += no_room(self._pairs[case][0], stuck, self.engine.call)
        costs = tally["cost"].quantiles(np.array([0.0, 1.0]))
        return notes + self.engine.warnings(case, np.abs(costs).max())

    def _warn_of_slowness(self) -> None:
        each = 1 + self.engine.cycles * (2 * self._pairs[0][0].n_inputs + 1)
        each = min(each, 2 * (self.engine.experiments or each))  # a reference for each, at most
        calls = len(self._pairs) * self._campaigns * each
        duration = datetime.timedelta(
            seconds=math.ceil(min(calls * (self._plant.seconds + 2e-5), 1e12))
        )
        warnings.warn(
            f"these experiments don't stay on a lattice, so the simulator may be called {calls:,} "
            f"times, which would take about {duration} (h:mm:ss); use fewer campaigns, Evop at a "
            "fixed radius, or problem.surrogate()",
            stacklevel=4,
        )

    def _counter(self, case: int) -> Counter:
        problem = self._pairs[case][0]
        runner = self.engine.runner(self.summariser, self._pairs[case])
        tally = functools.partial(tally_campaigns, problem, self.engine.rounding(case).doubt)
        return lambda first, count: tally(first, *runner.run(first, count))

    def _run_again(self, tallies: list[Tally]) -> list[StudyResult]:
        """The results of the campaigns in these tallies, by the code as it is now."""
        again = [
            self.engine.add_up(lambda _, case=case: self._counter(case), [Tally()], done)[0]  # type: ignore[misc]
            for case, done in enumerate(_done(tallies))
        ]
        return self.results(again, True)

    def _resume(self, saved: list[dict[str, Any]]) -> list[Tally]:
        tallies = [Tally.from_json(result["tally"]) for result in saved]
        done = max(_done(tallies))
        if done > self._campaigns:
            raise ValueError(
                f"the checkpoint holds {done:,} campaigns, more than the {self._campaigns:,} asked "
                "for; ask for at least as many, or use another folder"
            )
        # Where a rule chose the number of campaigns, only the interval made for that is valid.
        self._rule = self._rule or (
            StoppingRule(**saved[0]["rule"]) if done == self._campaigns else self._rule
        )
        self._began -= saved[0]["seconds"]
        return tallies


def _done(tallies: list[Tally]) -> list[int]:
    return [tally.count("campaigns") for tally in tallies]
