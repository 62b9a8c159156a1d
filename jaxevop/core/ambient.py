"""The JAX settings that change a result and that a ``with`` block sets for its own thread alone."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.default_device,
)


def current() -> tuple[Any, ...]:
    """This thread's settings: for ``adopted``, and as part of a cache's key."""
    return tuple(setting.value for setting in _SETTINGS)


@contextlib.contextmanager
def adopted(values: tuple[Any, ...]) -> Iterator[None]:
    """Compute as the thread does that these settings came from."""
    with contextlib.ExitStack() as stack:
        for setting, value in zip(_SETTINGS, values, strict=True):
            stack.enter_context(setting(value))
        yield
