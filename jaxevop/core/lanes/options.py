"""What suits lanes on each kind of device: the compiler's options, and how many to run at once."""

import functools
from typing import Any

import jax

from jaxevop.core.lanes import loops

_SKIPPED_PASSES = ["cpu-parallel-task-assigner"]  # threads do better with whole chunks than loops
if loops.DROPS_BARRIERS:
    # The second hands short loops to an emitter that can't take barriers.
    _SKIPPED_PASSES += ["cse_barrier_expander", "small-while-loop-hoisting"]

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # The library that XLA hands reductions to is slow on short axes.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """The options for ``jax.jit`` that suit lanes, less any that this XLA doesn't know."""
    if platform != "cpu":
        return {}
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def width(platform: str, footprint: int) -> int:
    """How many lanes to run at once, if each holds about so many numbers.

    On a CPU their arrays stay in its cache. On an accelerator they fill it, and fit 16 GB.
    """
    numbers, least, most = (2**16, 64, 2**10) if platform == "cpu" else (2**26, 1, 2**20)
    lanes = min(max(numbers // footprint, least), most)
    return lanes if lanes < 64 else round(lanes / 64) * 64  # whole vectors and warps


def room(platform: str, stored: int) -> int:
    """The most lanes that may each store so many numbers of their past, as a trace does."""
    lanes = (2**21 if platform == "cpu" else 2**28) // max(stored, 1)
    return max(lanes, 1) if lanes < 64 else lanes // 64 * 64
