"""Stream campaigns through threads and processes, in short rounds.

Each round ends with tallies that cover an unbroken run of campaigns from 0. That is when a study
may stop, save itself or be interrupted.
"""

import collections
import functools
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import jax

from jaxevop.studies import processes
from jaxevop.studies.engine import Hardware
from jaxevop.studies.tally import Tally

_ROUND_SECONDS = 0.7
_CAMPAIGNS_A_JOB = 2**15  # enough that the host's work on them is mostly in NumPy


class Case(Protocol):
    """Something to run campaigns on: a study has one, a sweep one for each point."""

    def tally(self, first: int, count: int) -> Tally: ...


class _Span(NamedTuple):
    case: int
    first: int
    stop: int


class Stream:
    """Brings the tallies of some cases up to a number of campaigns. Use it in a ``with`` block.

    Attributes:
        tallies: One for each case, as of the last whole round.
    """

    def __init__(
        self, prepare: Callable[[int], Case], tallies: list[Tally], hardware: Hardware
    ) -> None:
        self.tallies = tallies
        self._prepare_anew, self._prepare = prepare, functools.lru_cache(maxsize=1)(prepare)
        self._threads = hardware.threads
        self._pool = ThreadPoolExecutor(hardware.threads, "jaxevop")
        shared = processes.gather([hardware.stride, hardware.threads])
        self._stride = max(stride for stride, _ in shared)
        self._workers = sum(threads for _, threads in shared)
        self._spans_a_worker = 1

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    def wait(self) -> None:
        """Wait for the work that was under way when the stream was left."""
        self._pool.shutdown()

    @property
    def done(self) -> int:
        """How many campaigns the tallies hold in all."""
        return sum(tally.count("campaigns") for tally in self.tallies)

    def rounds(self, campaigns: int) -> Iterator[None]:
        """Run until every case has this many campaigns, pausing after each round."""
        pending = self._spans(campaigns, [tally.count("campaigns") for tally in self.tallies])
        while spans := list(itertools.islice(pending, self._spans_a_worker * self._workers)):
            began = time.perf_counter()
            parts, seconds = self._share(spans, began)
            tallies = list(self.tallies)
            for case, tally in parts:
                tallies[case] += tally
            self.tallies = tallies
            fitting = len(spans) / self._workers * _ROUND_SECONDS / seconds
            self._spans_a_worker = max(1, min(int(fitting), 16 * self._spans_a_worker))
            yield

    def _spans(self, campaigns: int, done: list[int]) -> Iterator[_Span]:
        for case, start in enumerate(done):
            for first in range(start, campaigns, self._stride):
                yield _Span(case, first, min(first + self._stride, campaigns))

    def _share(self, spans: list[_Span], began: float) -> tuple[list[tuple[int, Tally]], float]:
        """Run this process's part of a round. Returns all processes' tallies and longest time."""
        rank, count = jax.process_index(), jax.process_count()
        mine = spans[len(spans) * rank // count : len(spans) * (rank + 1) // count]
        if count == 1:
            return self._run(mine), time.perf_counter() - began
        try:
            parts = [(case, tally.to_json()) for case, tally in self._run(mine)]
            message = [parts, time.perf_counter() - began]
        except KeyboardInterrupt:
            message = None
        messages = processes.gather(message)
        if None in messages:
            raise KeyboardInterrupt
        merged = [(case, Tally.from_json(tally)) for parts, _ in messages for case, tally in parts]
        return merged, max(seconds for _, seconds in messages)

    def _run(self, spans: list[_Span]) -> list[tuple[int, Tally]]:
        x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]

        def work(case: int, ready: Case | None, first: int, stop: int) -> Tally:
            with jax.enable_x64(x64):  # the setting may be local to the calling thread
                return (ready or self._prepare_anew(case)).tally(first, stop - first)

        jobs, position = [], 0
        spans_of = collections.Counter(span.case for span in spans)
        while position < len(spans):
            # Jobs shorten towards the end of the round, so that the threads finish together.
            fair = (len(spans) - position) // self._threads
            length = max(1, min(fair, _CAMPAIGNS_A_JOB // self._stride))
            case, first, _ = spans[position]
            job = [span for span in spans[position : position + length] if span.case == case]
            # A case that is one job, as in a sweep, is prepared by its thread: this one would keep
            # them all waiting. The first case is not, so that it is compiled here and only once.
            whole = case > 0 and len(job) == spans_of[case]
            ready = None if whole else self._prepare(case)
            jobs.append((case, self._pool.submit(work, case, ready, first, job[-1].stop)))
            position += len(job)
        tallies: dict[int, Tally] = {}
        for case, future in jobs:
            tallies[case] = tallies.get(case, Tally()) + future.result()
        return list(tallies.items())
