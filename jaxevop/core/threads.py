"""Worker threads that compute as their caller does, and have room on their stacks for a kernel."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxevop.core import ambient

# A kernel has at most 400,000 values of at most 128 bytes, and at worst all go on the stack. Only
# the pages that are touched take memory.
_STACK_BYTES = 2**26
_STARTING = threading.Lock()
_this = threading.local()


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_room(stack_bytes: int) -> bool:
    """Whether this is the main thread, whose stack has a megabyte or more on every system."""
    return stack_bytes <= 3 * 2**18 and threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def mapped(
    work: Callable[[Any], Any],
    jobs: Sequence[Any],
    count: int,
    abandon: Callable[[Callable[[], None]], None] = lambda wait: None,
) -> Iterator[Iterator[Any]]:
    """Each job's result, from ``count`` other threads, so that this one can hear Ctrl-C.

    ``abandon(wait)`` is called if the block is left by an exception, and may wait for the threads.
    """
    settings, pool = ambient.current(), ThreadPoolExecutor(count, "jaxevop")

    def in_thread(job: Any) -> Any:
        _this.is_worker = True
        with ambient.adopted(settings), jax.disable_jit(False):
            return work(job)

    try:
        with _STARTING:  # the size holds for every thread that starts meanwhile
            usual = threading.stack_size(_STACK_BYTES)
            try:
                results = pool.map(in_thread, jobs)
            finally:
                threading.stack_size(usual)
        yield results
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        abandon(pool.shutdown)
        raise
    pool.shutdown(wait=False)


def in_parts(work: Callable[[int, int], Any], count: int, unit: int) -> list[Any]:
    """``work(first, stop)`` for parts of a range, on all cores. A worker does it all itself."""
    if getattr(_this, "is_worker", False):
        return [work(0, count)]
    size = max(-(-count // (unit * cores())), 1) * unit
    spans = [(first, min(first + size, count)) for first in range(0, count or 1, size)]
    with mapped(lambda span: work(*span), spans, len(spans)) as results:
        return list(results)
