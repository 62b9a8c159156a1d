"""Compile a function once for all threads, keep the last few, and call it without deadlock."""

import contextlib
import functools
import gc
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax

from jaxevop.core import ambient

Notice = Callable[[], AbstractContextManager[Any]]
"""Compiling happens inside such a block."""

Made = TypeVar("Made")

# JAX's CPU runtime can deadlock when several programs wait for its own threads, as batched LAPACK
# calls and callbacks may.
_ONE_AT_A_TIME = threading.Lock()
_FINDING = threading.Lock()
_paused: list[bool] = []  # for each compilation under way, whether garbage was collected before

# A question needs two to six programs, and one of XLA's holds several megabytes and hundreds of
# memory maps. So a notebook keeps those of its last few plants, and no more.
_KEPT = 24


def once(key: Hashable, make: Callable[[], Made], notice: Notice) -> Made:
    """What ``make`` gives, unless that was made for this key, and JAX's settings, not long ago."""
    with _FINDING:
        lock, slot = _slot(key, ambient.current())
    with lock:
        if not slot:
            with notice(), jax.disable_jit(False), _without_collections():
                slot.append(make())
    return slot[0]


def signature(arguments: Any) -> Hashable:
    """What a compilation depends on."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((x.shape, x.dtype) for x in leaves)


def by_xla(function: Any, arguments: Any, notice: Notice, **options: Any) -> Callable[..., Any]:
    """The function, compiled by ``jax.jit`` with these options for arguments like these."""

    def make() -> Callable[..., Any]:
        # JAX keeps a program as long as its function lives, so this one is a copy.
        lowered = jax.jit(lambda *given: function(*given), **options).lower(*arguments)
        waits = re.search(r"custom_call @(lapack|\w*callback)", lowered.as_text())
        return functools.partial(_call, lowered.compile(), bool(waits))

    return once((function, signature(arguments), *options.items()), make, notice)


def _call(program: Any, waits: bool, *arguments: Any) -> Any:
    with _ONE_AT_A_TIME if waits else nullcontext():
        return jax.block_until_ready(program(*arguments))


@functools.lru_cache(maxsize=_KEPT)
def _slot(*key: Hashable) -> tuple[Any, list[Any]]:
    return threading.RLock(), []


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Tracing makes many objects, and searching them for garbage would take a third of its time."""
    with _FINDING:
        _paused.append(_paused[0] if _paused else gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _FINDING:
            if _paused.pop() and not _paused:
                gc.enable()
