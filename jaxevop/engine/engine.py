"""The one door through which a question about many campaigns gets them run."""

import contextlib
import functools
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks, lanes
from jaxevop.core.progress import progress_bar
from jaxevop.core.pytree import functions, unchecked
from jaxevop.engine import kernels, verification
from jaxevop.engine.hardware import Hardware
from jaxevop.engine.rounds import Prepare, Rounds, Total
from jaxevop.engine.runner import CampaignFunction, Chunks, Runner
from jaxevop.engine.tables import Tabulated
from jaxevop.problems.plant import traits
from jaxevop.problems.problem import Problem
from jaxevop.problems.surrogates.error import caveats, is_poor
from jaxevop.simulation.lattice import fixed_spacing
from jaxevop.simulation.precision import Rounding, shortfalls
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.summary import Summariser, summarise

Pair = tuple[Problem, Algorithm]

_SLOW_CHUNK = 16  # keeps rounds short when every experiment is a Python call
_VERIFIED = 8  # of many pairs, so many are verified, and each stands for its neighbours
_FELL_BACK = (
    "the fast path disagreed with plain evaluation of the plant, so these campaigns ran without "
    "it, and more slowly; the result is right, but please report this plant"
)


class Engine:
    """Runs campaigns of one length and seed, for pairs like these. It checks its arguments.

    Args:
        caller: The public function's name, for messages.
        pairs: Problems with algorithms. All problems have one plant.

    Attributes:
        calls_plant: Whether every experiment is a call of a Python simulator.
        bar: The progress bar, which shows nothing outside ``showing``.
    """

    def __init__(
        self,
        caller: str,
        pairs: Sequence[Pair],
        cycles: int,
        seed: int,
        devices: Sequence[Any] | None = None,
        chunk_size: int | None = None,
    ) -> None:
        simulators = [Simulator(*pair) for pair in pairs]
        if checks.is_traced(simulators):
            raise ValueError(
                f"{caller} runs on the host, so it can't be traced; under jit, vmap or grad, use "
                "run or run_many"
            )
        self.cycles, self.seed = checks.cycles(cycles), checks.seed(seed)
        self._plant = traits(pairs[0][0].plant)
        self.calls_plant = self._plant.in_python and None in (fixed_spacing(*p) for p in pairs)
        footprint = max(simulator.footprint() for simulator in {simulators[0], simulators[-1]})
        portable = all(code.is_portable() for code in functions(pairs[0][0]).values())
        self._hardware = Hardware(footprint, devices, chunk_size, portable)
        if self.calls_plant and chunk_size is None:
            self.run_at_most(_SLOW_CHUNK)
        self.bar = progress_bar(0, False)
        self._pairs, self._plain, self._chunk_size = pairs, False, chunk_size
        self._editions: dict[Hashable, Hashable] = {}
        self._roundings: list[Rounding] = []

    def verify(self, summariser: Summariser = summarise) -> None:
        """Run campaign 0, do without the fast path if that got it wrong, and warn of what is amiss.

        Call it before anything else runs. Calling it again does nothing. Give it the summariser
        that will run afterwards, which then needs no compilation of its own.
        """

        def check(case: int) -> tuple[bool, Rounding]:
            visits = self.runner(summariser, self._pairs[case]).run(0, 1)[1].visits[0]
            return verification.verify(Simulator(*self._pairs[case]), self.seed, visits, self.call)

        if self._roundings:
            return
        count = len(self._pairs)
        cases = np.linspace(0, count - 1, min(count, _VERIFIED)).round().astype(int).tolist()
        with self._rounds.mapped(check, cases) as checked:
            agreed, roundings = zip(*checked, strict=True)
        self._plain, self._roundings = not all(agreed), list(roundings)
        for case in cases:
            said = self._faults(case) + caveats(problem := self._pairs[case][0]) * is_poor(problem)
            if said:
                return warnings.warn(". ".join(said), stacklevel=3)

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
        hardware.chunk_size = min(hardware.chunk_size, campaigns // hardware.mesh.size or 1)

    def make_room(self, numbers: int) -> None:
        """Run so few at once that each can store this many numbers, unless the user set a size."""
        if self._chunk_size is None:
            hardware = self._hardware
            hardware.chunk_size = min(hardware.chunk_size, lanes.room(hardware.platform, numbers))

    @contextlib.contextmanager
    def showing(self, campaigns: int, progress: bool | None) -> Iterator[Any]:
        """Show a bar for so many campaigns; by default on a terminal or in a notebook."""
        with progress_bar(campaigns, progress) as self.bar:
            yield self.bar

    def tabulated(self, problem: Problem, algorithm: Algorithm) -> Tabulated:
        """A simulator for ``call``, which runs on JAX's default device."""
        return Tabulated(self._simulator(problem, algorithm), self.cycles, None)

    def call(self, function: Hashable, *arguments: Any) -> Any:
        """Compile a function of arrays, unless that was done, and call it."""
        return kernels.call(function, arguments, jax.default_backend(), self._compiling)

    def runner(self, function: CampaignFunction, *pairs: Pair) -> Runner:
        """What runs a function of one campaign, which gets a simulator for each pair."""
        hardware, plants = self._hardware, pairs[0][0].n_plants or 1
        size, depth = hardware.chunk_size, hardware.depth
        chunks = Chunks(function, self.cycles, size, depth, hardware.mesh, hardware.platform)
        cases = [
            Tabulated(self._simulator(*pair), self.cycles, hardware.everywhere) for pair in pairs
        ]
        return Runner(chunks, cases, self.seed, plants, self._compiling)

    def rounds(
        self, prepare: Prepare[Total], totals: list[Total], done: Sequence[int], campaigns: int
    ) -> Iterator[list[Total]]:
        """Bring each case from ``done`` campaigns to so many, and yield the totals on the way."""
        for totals_now, count in self._rounds.run(prepare, totals, done, campaigns):
            self.bar.update(count)
            yield totals_now

    def add_up(self, prepare: Prepare[Total], empty: list[Total], campaigns: int) -> list[Total]:
        """Each case's total over campaigns 0 to ``campaigns``. Ctrl-C is raised."""
        totals = empty
        for totals in self.rounds(prepare, empty, [0] * len(empty), campaigns):  # noqa: B007
            pass
        return totals

    def _faults(self, case: int, largest_cost: float = 0.0) -> list[str]:
        if not self._roundings:
            return []
        seen = self.rounding(case).with_cost(largest_cost)
        return [_FELL_BACK] * self._plain + shortfalls(*self._pairs[case], self.cycles, seen)

    def _simulator(self, problem: Problem, algorithm: Algorithm) -> Simulator:
        simulator, kind = Simulator(problem, algorithm), jax.tree.structure(algorithm)
        if kind not in self._editions:
            self._editions.setdefault(kind, simulator.current().edition)
        return unchecked(simulator, edition=self._editions[kind], plain=self._plain)

    @functools.cached_property
    def _rounds(self) -> Rounds:
        return Rounds(self._hardware, self._plant.abandon)

    @contextlib.contextmanager
    def _compiling(self) -> Iterator[None]:
        self.bar.set_postfix_str("compiling")
        try:
            yield
        finally:
            self.bar.set_postfix_str("")
