"""Share campaigns out among threads and processes, in short rounds.

Each round ends with totals that cover an unbroken run of campaigns from 0. That is when a study
may stop, save itself or be interrupted.
"""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np

from jaxevop.core import threads
from jaxevop.engine import processes
from jaxevop.engine.hardware import Hardware

_ROUND_SECONDS = 0.7
_JOB_SECONDS = 0.015  # the least for a job, beside which its fixed cost of about 1 ms is small
_CAMPAIGNS_A_JOB = 2**16  # enough that the host's work on them is mostly in NumPy
_JOB_BYTES = 2**24  # about what the arrays of so many take


class Additive(Protocol):
    """What is known of some campaigns. It adds up in any grouping, and travels as JSON."""

    def __add__(self, other: Self) -> Self: ...
    def to_json(self) -> Any: ...
    @classmethod
    def from_json(cls, stored: Any) -> Self: ...


Total = TypeVar("Total", bound=Additive)
Prepare = Callable[[int], Callable[[int, int], Total]]
"""``prepare(case)(first, count)``: the total of consecutive campaigns of one case."""


class _Span(NamedTuple):
    case: int
    first: int
    stop: int


class Rounds:
    """Sizes each round from the last one's time.

    Args:
        abandon: ``abandon(wait)`` is called when a round is given up, and may wait for its threads.
        seconds: About how long a campaign takes in the kernel, on one core; or infinity.
    """

    def __init__(
        self, hardware: Hardware, abandon: Callable[[Callable[[], None]], None], seconds: float
    ) -> None:
        self._threads, self._abandon = hardware.threads, abandon
        # glibc keeps twice as much freed memory as its largest freed block. Without this one, every
        # job would get its arrays from the system anew, which costs a small problem 7% of its time.
        np.empty(_JOB_BYTES, np.uint8)
        strides, counts, times = zip(
            *processes.gather([hardware.stride(seconds), hardware.threads, seconds]), strict=True
        )
        self._stride, self._workers = max(strides), sum(counts)
        # The first round is short, so that even an early Ctrl-C leaves a result.
        first = min(_ROUND_SECONDS / max(times), _CAMPAIGNS_A_JOB / self._workers)
        self._spans_a_worker = max(1, int(first / self._stride))
        self._shortest = math.ceil(_JOB_SECONDS / (max(times) * self._stride))

    def run(
        self, prepare: Prepare[Total], totals: list[Total], done: Sequence[int], campaigns: int
    ) -> Iterator[tuple[list[Total], int]]:
        """As ``Engine.rounds``, with the number of campaigns in each round."""
        pending = (
            _Span(case, first, min(first + self._stride, campaigns))
            for case, start in enumerate(done)
            for first in range(start, campaigns, self._stride)
        )
        prepare = functools.lru_cache(maxsize=self._threads)(prepare)
        while spans := list(itertools.islice(pending, self._spans_a_worker * self._workers)):
            parts: dict[int, Total] = {}
            try:
                seconds = self._share(prepare, spans, type(totals[0]), parts)
            except KeyboardInterrupt:
                yield _added(totals, parts), 0
                raise
            fitting = len(spans) / self._workers * _ROUND_SECONDS / seconds
            self._spans_a_worker = max(1, min(int(fitting), 64 * self._spans_a_worker))
            yield (totals := _added(totals, parts)), sum(span.stop - span.first for span in spans)

    def _share(
        self,
        prepare: Prepare[Total],
        spans: list[_Span],
        kind: type[Total],
        parts: dict[int, Total],
    ) -> float:
        """Run this process's share of a round, and return the longest time of any process.

        ``parts`` gets each case's total. Even after Ctrl-C, that is of an unbroken run.
        """
        rank, count, began = jax.process_index(), jax.process_count(), time.perf_counter()
        mine = spans[len(spans) * rank // count : len(spans) * (rank + 1) // count]
        if count == 1:
            self._in_threads(prepare, mine, parts)
            return time.perf_counter() - began
        own: dict[int, Total] = {}
        try:
            self._in_threads(prepare, mine, own)
            message = [
                [(case, x.to_json()) for case, x in own.items()],
                time.perf_counter() - began,
            ]
        except KeyboardInterrupt:
            message = None
        messages = processes.gather(message)
        if None in messages:
            raise KeyboardInterrupt
        for case, part in (pair for pairs, _ in messages for pair in pairs):
            _add(parts, case, kind.from_json(part))
        return max(seconds for _, seconds in messages)

    def _in_threads(
        self, prepare: Prepare[Total], spans: list[_Span], parts: dict[int, Total]
    ) -> None:
        def work(job: _Span) -> Total:
            return prepare(job.case)(job.first, job.stop - job.first)

        jobs = list(self._jobs(spans))
        with threads.mapped(work, jobs, self._threads, self._abandon) as results:
            for job, part in zip(jobs, results, strict=True):
                _add(parts, job.case, part)

    def _jobs(self, spans: list[_Span]) -> Iterator[_Span]:
        """Jobs shorten towards the end of the round, so that the threads finish together."""
        even = -(-len(spans) // (self._threads - 1))  # a part for each core
        position, shortest = 0, max(len(spans) // (16 * self._threads), min(self._shortest, even))
        while position < len(spans):
            fair = max((len(spans) - position) // (2 * self._threads), shortest)
            length = max(1, min(fair, _CAMPAIGNS_A_JOB // self._stride))
            first = spans[position]
            job = [span for span in spans[position : position + length] if span.case == first.case]
            yield first._replace(stop=job[-1].stop)
            position += len(job)


def _add(parts: dict[int, Total], case: int, part: Total) -> None:
    parts[case] = parts[case] + part if case in parts else part


def _added(totals: list[Total], parts: dict[int, Total]) -> list[Total]:
    return [total + parts[case] if case in parts else total for case, total in enumerate(totals)]
