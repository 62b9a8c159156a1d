"""Compile a function once for all threads, and call it without deadlock."""

import functools
import re
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import jax

from jaxevop.core import ambient, lanes
from jaxevop.engine import disk_cache

ONE_AT_A_TIME = threading.Lock()
"""Hold it to run a program that may wait for JAX's own threads.

JAX's CPU runtime can deadlock when several do, as batched LAPACK calls and callbacks may.
"""

Notice = Callable[[], AbstractContextManager[Any]]

_COMPILING = threading.Lock()


def call(
    function: Any, arguments: Sequence[Any], platform: str, notice: Notice, may_wait: bool = True
) -> Any:
    """The function's results. Any compiling happens inside ``notice()``.

    ``may_wait=False`` promises that these arguments lead it to no call out of XLA.
    """
    leaves, structure = jax.tree.flatten(tuple(arguments))
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    description = function, structure, shapes, platform, ambient.current()
    with _COMPILING:
        if not (slot := _slot(*description)):
            with notice():
                slot += _compile(function, arguments, platform, disk_cache.entry_for(description))
    program, calls_out = slot
    with ONE_AT_A_TIME if calls_out and may_wait else nullcontext():
        return jax.block_until_ready(program(*arguments))


@functools.lru_cache(maxsize=64)
def _slot(*key: Hashable) -> list[Any]:
    return []


def _compile(
    function: Any, arguments: Sequence[Any], platform: str, entry: Path | None
) -> tuple[Any, bool]:
    """The program, and whether it calls out of XLA."""
    if (program := disk_cache.load(entry)) is not None:
        return program, False
    lowered = jax.jit(function, compiler_options=lanes.compiler_options(platform)).lower(*arguments)
    calls_out = bool(re.search(r"custom_call @(lapack|\w*callback)", lowered.as_text()))
    return disk_cache.compile_into(None if calls_out else entry, lowered), calls_out
