"""The one door through which a question about many campaigns gets them run."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxevop import kernel
from jaxevop.algorithms import Algorithm
from jaxevop.core import checks, threads
from jaxevop.core.progress import progress_bar
from jaxevop.core.pytree import functions, unchecked
from jaxevop.engine import compiled, processes, verification
from jaxevop.engine.hardware import Hardware
from jaxevop.engine.paths import Batch, Function, Paths
from jaxevop.engine.rounds import Prepare, Rounds, Total
from jaxevop.engine.runner import CampaignFunction, Runner
from jaxevop.engine.tables import tabulate
from jaxevop.problems.plant import traits
from jaxevop.problems.problem import Problem
from jaxevop.problems.surrogates.error import caveats, is_poor
from jaxevop.simulation.lattice import fixed_spacing
from jaxevop.simulation.precision import Rounding, shortfalls
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.summary import ByCycle, Summariser, summarise

Pair = tuple[Problem, Algorithm]

_SLOW_CHUNK = 16  # keeps rounds short when every experiment is a Python call
_VERIFIED = 8  # of many pairs, so many are verified, and each stands for its neighbours
_XLA_OVER_KERNEL = 8  # XLA takes at most about so many times as long to compile a campaign
_PLAIN_OVER_KERNEL = 100  # and so many times as long to run it
_FELL_BACK = (
    "the fast path disagreed with {}, so these campaigns ran without it, and more slowly; the "
    "result is right, but please report this plant"
)


class Engine:
    """Runs campaigns of one length and seed, for pairs like these. It checks its arguments.

    Args:
        caller: The public function's name, for messages.
        pairs: Problems with algorithms. All problems have one plant.
        path: Whether to insist on the kernel, or on the plain path.
        cross_check: Whether to compare whole campaigns on the two; by default if that is cheap.
        experiments: A budget in place of ``cycles``.

    Attributes:
        calls_plant: Whether every experiment is a call of a Python simulator.
    """

    def __init__(
        self,
        caller: str,
        pairs: Sequence[Pair],
        cycles: int,
        seed: int,
        devices: Sequence[Any] | None = None,
        chunk_size: int | None = None,
        path: kernel.Path = "auto",
        cross_check: bool | None = None,
        experiments: int | None = None,
    ) -> None:
        simulators = [Simulator(*pair) for pair in pairs]
        if checks.is_traced(simulators):
            raise ValueError(
                f"{caller} runs on the host, so it can't be traced; under jit, vmap or grad, use "
                "run or run_many"
            )
        if cross_check not in (None, True, False):
            raise ValueError(f"cross_check must be True, False or None, not {cross_check!r}")
        self.cycles, self.experiments = checks.length(cycles, experiments)
        self.seed = checks.seed(seed)
        self._plant = traits(pairs[0][0].plant)
        self.calls_plant = self._plant.in_python and None in (fixed_spacing(*p) for p in pairs)
        ends = {simulators[0], simulators[-1]}
        portable = all(code.is_portable() for code in functions(pairs[0][0]).values())
        self._hardware = Hardware(
            lambda: max(x.footprint() for x in ends), devices, chunk_size, portable
        )
        if self.calls_plant and chunk_size is None:
            self.run_at_most(_SLOW_CHUNK)
        self._progress = _Progress()
        self._pairs, self._cross_check = pairs, cross_check
        self._paths = Paths(self._hardware, kernel.check_path(path), self._progress.compiling)
        self.make_room(0)
        self._code_digests: dict[Hashable, Hashable] = {}
        self._reasons: dict[tuple[Pair, ...], str | None] = {}
        self._roundings: list[Rounding] = []
        self._mismatch: str | None = None
        self._checked: dict[tuple[Any, ...], Runner] = {}
        count = len(pairs)
        self._cases = np.linspace(0, count - 1, min(count, _VERIFIED)).round().astype(int).tolist()

    def verify(self, summariser: Summariser = summarise, campaigns: int = 0) -> bool:
        """Check the kernel and the table, do without them if they are wrong, and warn.

        Call it before anything else runs, with the summariser that will run afterwards. The first
        call checks the plant's values in campaign 0. Whole campaigns are compared once, as soon as
        that is asked for or is cheap beside the ``campaigns`` that are about to run in all.

        Returns:
            Whether what has run before this call still stands.
        """
        first, before = not self._roundings, self._mismatch
        if first:
            self._check_plant(summariser)
        if self._mismatch is None and self._is_time_to_compare(campaigns):
            self._compare(summariser)
        for case in self._cases if first or self._mismatch != before else ():
            said = self._faults(case) + caveats(problem := self._pairs[case][0]) * is_poor(problem)
            if said:
                warnings.warn(". ".join(said), stacklevel=3)
                break
        return first or self._mismatch == before

    def reason(self, summariser: Summariser = summarise, case: int = 0) -> str | None:
        """Why a pair's campaigns take the plain path, or None if they run in the kernel."""
        if (self._pairs[case],) not in self._reasons:
            self.runner(summariser, self._pairs[case])
        return self._reasons[self._pairs[case],]

    def nudged(self, summariser: Summariser, case: int = 0) -> Runner:
        """What runs a pair's campaigns after the nudge that ``verification.unexplained`` takes."""
        (simulator,) = self.runner(summariser, self._pairs[case]).simulators
        simulators = [verification.nudged(simulator, self.rounding(case).doubt)]
        return Runner(self._paths, summariser, simulators, self.cycles, self.seed)

    def rounding(self, case: int = 0) -> Rounding:
        """What ``verify`` saw of a pair's outputs."""
        place = case / max(len(self._pairs) - 1, 1)
        return self._roundings[round(place * (len(self._roundings) - 1))]

    def warnings(self, case: int = 0, largest_cost: float = 0.0) -> list[str]:
        """What a pair's result must say: that it is of a surrogate, and what ``verify`` found."""
        return caveats(self._pairs[case][0]) + self._faults(case, largest_cost)

    def run_at_most(self, campaigns: int) -> None:
        """Run no more at once, since no more will be asked for. Call it before anything runs."""
        hardware = self._hardware
        hardware.most = min(hardware.most, campaigns // hardware.mesh.size or 1)

    def make_room(self, numbers: int) -> None:
        """Run so few at once that each can store this many numbers, unless the user set a size."""
        self._hardware.make_room(numbers + len(ByCycle._fields) * self.cycles)

    @contextlib.contextmanager
    def showing(self, campaigns: int, progress: bool | None) -> Iterator[Any]:
        """Show a bar for so many campaigns; by default on a terminal or in a notebook."""
        with progress_bar(campaigns, progress) as self._progress.bar:
            yield self._progress.bar

    def simulator(self, problem: Problem, algorithm: Algorithm) -> Simulator:
        """A pair as plain arrays, with a table of its plant where that pays."""
        simulator = self._untabulated(problem, algorithm)
        if self._mismatch is not None:
            return simulator
        # A plant that the kernel can't run may still have a table that it can.
        paths = self._paths if self._paths.path == "plain" else self._on("auto")
        return simulator.on_lattice(tabulate(problem, algorithm, self.cycles, paths))

    def call(self, function: Hashable, *arguments: Any) -> Any:
        """Compile a function of arrays with XLA, unless that was done, and call it."""
        return compiled.by_xla(function, arguments, self._progress.compiling)(*arguments)

    def batch(self, function: Function, shared: Any, rows: Any) -> Batch:
        """What runs ``function(shared, row)`` for just so many rows, all at once."""
        size = -(-len(jax.tree.leaves(rows)[0]) // self._hardware.mesh.size)
        return self._paths.batch(function, shared, rows, size=size)

    def runner(self, function: CampaignFunction, *pairs: Pair) -> Runner:
        """What runs a function of one campaign, which gets a simulator for each pair."""
        if (function, *pairs) in self._checked:
            return self._checked[function, *pairs]
        simulators = [self.simulator(*pair) for pair in pairs]
        runner = Runner(self._paths, function, simulators, self.cycles, self.seed)
        self._reasons[pairs] = runner.batch.reason
        return runner

    def rounds(
        self, prepare: Prepare[Total], totals: list[Total], done: Sequence[int], campaigns: int
    ) -> Iterator[list[Total]]:
        """Bring each case from ``done`` campaigns to so many, and yield the totals on the way."""
        for totals_now, count in self._rounds.run(prepare, totals, done, campaigns):
            self._progress.bar.update(count)
            yield totals_now

    def add_up(self, prepare: Prepare[Total], empty: list[Total], campaigns: int) -> list[Total]:
        """Each case's total over campaigns 0 to ``campaigns``. Ctrl-C is raised."""
        totals = empty
        for totals in self.rounds(prepare, empty, [0] * len(empty), campaigns):  # noqa: B007
            pass
        return totals

    def _check_plant(self, summariser: Summariser) -> None:
        watched = np.linspace(0, self.cycles, verification.POINTS).round()
        if self.experiments is not None:  # the budget may end a campaign in any of its cycles
            watched = np.geomspace(1, self.cycles + 1, verification.POINTS).round() - 1

        def check(case: int | None) -> Any:
            simulator = Simulator(*self._pairs[case or 0])
            if case is None:
                return verification.prepare_check(simulator, self._progress.compiling)
            runner = self.runner(summariser, self._pairs[case])
            visits = runner.watch(np.zeros(len(watched), np.int64), watched)[0].visit.T
            self._checked[summariser, self._pairs[case]] = runner
            return verification.check_plant(simulator, self.seed, visits, self.call)

        agreed, roundings = zip(*self._mapped(check, [None, *self._cases])[1:], strict=True)
        self._roundings = list(roundings)
        if not all(processes.gather(all(agreed))):
            self._fall_back("plain evaluation of the plant")

    def _pace(self) -> float:
        """The seconds of a campaign on one core, as the kernel last ran; infinite if unknown.

        A Python plant's first campaign says nothing of the others, which reuse its answers.
        """
        kernels = [runner.batch.fused for runner in self._checked.values()]
        if not kernels or self._plant.in_python:
            return math.inf
        return max(float(np.mean([x.kernel.pace if x else math.inf for x in kernels])), 1e-8)

    def _is_time_to_compare(self, campaigns: int) -> bool:
        """By default, if that adds under a tenth. All processes give the same answer."""

        def is_cheap() -> bool:
            compiling = {x.batch.fused.seconds for x in self._checked.values() if x.batch.fused}
            ahead = campaigns * self._pace() / (threads.cores() * jax.process_count())
            running = len(self._cases) * verification.WITNESSES * self._pace() * _PLAIN_OVER_KERNEL
            return 10 * (_XLA_OVER_KERNEL * sum(compiling) + running) < ahead < math.inf

        if self._cross_check is not None:
            return self._cross_check
        if is_cheap():  # the kernel's first call may have been slow, with cold caches
            self._mapped(lambda x: x.run(0, verification.WITNESSES), list(self._checked.values()))
        return all(processes.gather(is_cheap()))

    def _compare(self, summariser: Summariser) -> None:
        def compare(case: int) -> str | None:
            fast = self.runner(summariser, pair := self._pairs[case])
            if fast.batch.reason is not None:
                return None
            # A Python plant's table is all that keeps its calls few.
            simulators = fast.simulators if self._plant.in_python else [self._untabulated(*pair)]
            plain = Runner(self._on("plain"), summariser, simulators, self.cycles, self.seed)
            runners = fast, plain, self.nudged(summariser, case)
            ours, theirs, again = (x.run(0, verification.WITNESSES) for x in runners)
            return verification.disagreement(ours, theirs, again, self.rounding(case).doubt)

        self._cross_check = False
        found = [x for part in processes.gather(self._mapped(compare, self._cases)) for x in part]
        if any(found):
            self._fall_back(f"plain JAX on whole campaigns, in {next(filter(None, found))}")

    def _fall_back(self, mismatch: str) -> None:
        reason = f"the kernel disagreed with {mismatch}"
        if self._paths.path == "kernel":
            raise kernel.refusal(reason)
        self._paths = dataclasses.replace(self._paths, path="plain", reason=reason)
        self._mismatch, self._checked, self._reasons = mismatch, {}, {}
        vars(self).pop("_rounds", None)

    def _faults(self, case: int, largest_cost: float = 0.0) -> list[str]:
        if not self._roundings:
            return []
        seen = self.rounding(case).with_cost(largest_cost)
        fell_back = [] if self._mismatch is None else [_FELL_BACK.format(self._mismatch)]
        return fell_back + shortfalls(*self._pairs[case], self.cycles, seen)

    def _untabulated(self, problem: Problem, algorithm: Algorithm) -> Simulator:
        simulator, kind = Simulator(problem, algorithm), jax.tree.structure(algorithm)
        if kind not in self._code_digests:
            self._code_digests.setdefault(kind, simulator.current().code_digest)
        return unchecked(
            simulator, budget=self.experiments, code_digest=self._code_digests[kind]
        ).normalised()

    def _on(self, path: kernel.Path) -> Paths:
        return dataclasses.replace(self._paths, path=path)

    def _mapped(self, work: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        with threads.mapped(work, jobs, self._hardware.threads, self._plant.abandon) as results:
            return list(results)

    @functools.cached_property
    def _rounds(self) -> Rounds:
        return Rounds(self._hardware, self._plant.abandon, self._pace())


class _Progress:
    """The present bar, which shows nothing outside ``Engine.showing``.

    Caches keep ``compiling``. As a method of the engine, it would keep all of that alive.
    """

    def __init__(self) -> None:
        self.bar = progress_bar(0, False)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        self.bar.set_postfix_str("compiling")
        try:
            yield
        finally:
            self.bar.set_postfix_str("")
