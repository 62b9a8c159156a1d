"""How many campaigns to run at once as whole arrays, on each kind of device."""

from collections.abc import Callable
from typing import Any

import jax


def width(platform: str, footprint: int) -> int:
    """So many, if each holds about ``footprint`` numbers.

    On a CPU their arrays stay in its cache. On an accelerator they fill it, and fit 16 GB.
    """
    numbers, least, most = (2**16, 64, 2**10) if platform == "cpu" else (2**26, 1, 2**20)
    count = min(max(numbers // footprint, least), most)
    return count if count < 64 else round(count / 64) * 64  # whole vectors and warps


def room(platform: str, stored: int) -> int:
    """The most that may each store so many numbers of their past, as a trace does."""
    count = (2**21 if platform == "cpu" else 2**28) // max(stored, 1)
    return max(count, 1) if count < 64 else count // 64 * 64


def by_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply a function that treats each row alone. Explicitly sharded rows stay where they are."""
    sharding = jax.typeof(jax.tree.leaves(rows)[0]).sharding
    if not sharding.spec or sharding.spec[0] is None:
        return function(rows)
    spec = jax.P(sharding.spec[0])
    options = {"mesh": sharding.mesh, "in_specs": spec, "out_specs": spec, "check_vma": False}
    return jax.jit(jax.shard_map(function, **options))(rows)
