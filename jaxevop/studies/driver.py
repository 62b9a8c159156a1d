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

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.problems.problem import Problem
from jaxevop.problems.python_plant import PythonPlant
from jaxevop.simulation.lattice import fixed_spacing
from jaxevop.simulation.simulator import Simulator
from jaxevop.studies import processes, storage
from jaxevop.studies.checkpoint import Checkpoint
from jaxevop.studies.description import describe, versions
from jaxevop.studies.engine import Engine, Hardware
from jaxevop.studies.progress import progress_bar
from jaxevop.studies.result import StudyResult
from jaxevop.studies.stopping import StoppingRule
from jaxevop.studies.stream import Case, Stream
from jaxevop.studies.tally import Tally

_SLOW_CHUNK = 16  # keeps rounds short when every experiment is a Python call


class Driver:
    """Studies of several (problem, algorithm) pairs on the same noise. Checks its arguments."""

    def __init__(
        self,
        pairs: Sequence[tuple[Problem, Algorithm]],
        *,
        campaigns: int,
        cycles: int,
        seed: int,
        confidence: float,
        devices: Sequence[Any] | None,
        chunk_size: int | None,
        rule: StoppingRule | None = None,
    ) -> None:
        self._pairs = pairs
        if checks.is_traced([Simulator(*pair) for pair in pairs]):
            raise ValueError(
                "a study runs on the host, so it can't be under jit, vmap or grad; use run there"
            )
        self._campaigns, self._cycles = checks.campaigns(campaigns), checks.cycles(cycles)
        self._seed, self._rule = checks.seed(seed), rule or StoppingRule()
        self._confidence = checks.probability("confidence", confidence)
        self._python_plant = plant if isinstance(plant := pairs[0][0].plant, PythonPlant) else None
        if self._python_plant and any(fixed_spacing(*pair) is None for pair in pairs):
            self._warn_of_slowness(self._python_plant)
            chunk_size = chunk_size or _SLOW_CHUNK
        self._hardware = Hardware(pairs[0][0], devices, chunk_size)
        self._settings = [describe(*pair, self._cycles, self._seed) for pair in pairs]
        asked = [
            self._settings[0],
            self._settings[-1],
            len(pairs),
            self._campaigns,
            vars(self._rule),
        ]
        if len(set(processes.gather(storage.checksum(asked)))) > 1:
            raise ValueError("the processes were given different studies; start each with the same")
        self._began = time.perf_counter()
        self.engine = functools.lru_cache(maxsize=2)(self._engine)

    def run(
        self,
        progress: bool | None,
        checkpoint: str | os.PathLike[str] | None = None,
        header: dict[str, Any] | None = None,
    ) -> list[StudyResult]:
        """The result for each pair. ``header`` is what a checkpoint holds beside the results."""
        header = header or {"kind": "study"}
        tallies = [Tally() for _ in self._pairs]
        if checkpoint is None:
            return self.results(*self.stream(self.engine, tallies, progress))

        def content(tallies: list[Tally], partial: bool) -> dict[str, Any]:
            return header | {"results": [r._to_json() for r in self.results(tallies, partial)]}

        with Checkpoint(checkpoint) as folder:
            saved = folder.open(header | self._settings[0], lambda: self.engine(0))
            if saved is not None:
                tallies = self._resume(saved["results"])
            tallies, partial = self.stream(
                self.engine, tallies, progress, lambda now: folder.save(lambda: content(now, True))
            )
            folder.save(lambda: content(tallies, partial), final=True)
        return self.results(tallies, partial)

    def stream(
        self,
        prepare: Callable[[int], Case],
        tallies: list[Tally],
        progress: bool | None,
        after_round: Callable[[list[Tally]], None] = lambda tallies: None,
    ) -> tuple[list[Tally], bool]:
        """The tallies at the end, and whether Ctrl-C brought that end."""
        stream = Stream(prepare, tallies, self._hardware)
        bar = progress_bar(self._campaigns * len(tallies), stream.done, progress)
        with stream, bar, contextlib.suppress(KeyboardInterrupt):
            for look in self._rule.looks(self._campaigns):
                if self._rule and look < stream.done:
                    continue
                for _ in stream.rounds(look):
                    bar.update(stream.done - bar.n)
                    after_round(stream.tallies)
                if self._rule:
                    (result,) = self.results(stream.tallies, True)
                    if self._rule.is_met(result.violation_probability):
                        break
            return stream.tallies, False
        if self._python_plant:
            with self._python_plant.halted():
                stream.wait()
        return stream.tallies, True

    def results(self, tallies: list[Tally], partial: bool) -> list[StudyResult]:
        """The results that these tallies stand for."""
        seconds = time.perf_counter() - self._began
        common = (versions(), self._confidence, partial, seconds)
        return [
            StudyResult(settings, *common, *pair, tally, self._rule, _failures(pair[0], tally))
            for settings, pair, tally in zip(self._settings, self._pairs, tallies, strict=True)
        ]

    def _warn_of_slowness(self, plant: PythonPlant) -> None:
        each = 1 + self._cycles * (2 * self._pairs[0][0].n_inputs + 1)
        calls = len(self._pairs) * self._campaigns * each
        duration = datetime.timedelta(seconds=math.ceil(min(calls * (plant.seconds + 2e-5), 1e12)))
        warnings.warn(
            f"these experiments don't stay on a lattice, so the simulator may be called {calls:,} "
            f"times, which would take about {duration} (h:mm:ss); use fewer campaigns, Evop at a "
            "fixed radius, or a plant written with jax.numpy",
            stacklevel=4,
        )

    def _engine(self, index: int) -> Engine:
        return Engine(*self._pairs[index], self._cycles, self._seed, self._hardware)

    def _resume(self, saved: list[dict[str, Any]]) -> list[Tally]:
        tallies = [Tally.from_json(result["tally"]) for result in saved]
        done = max(tally.count("campaigns") for tally in tallies)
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


def _failures(problem: Problem, tally: Tally) -> list[str]:
    """What a Python simulator said at the first few points where it failed."""
    if isinstance(problem.plant, PythonPlant) and tally.count("failed"):
        return problem.plant.failures()[:5]
    return []
