"""A ``vmap`` for many small problems on a CPU.

``jax.vmap`` puts the batch axis in front of small axes of length 2 or 3, and XLA's CPU loops then
hardly use vector instructions. Here the function is first rewritten so that each small array is
so many scalars. Batched, every scalar is a contiguous vector with one lane for each problem. The
function itself stays ordinary ``jax.numpy`` code, written once for any size.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax

from jaxevop.core.lanes.graph import TooLargeError
from jaxevop.core.lanes.unroll import unroll

AXIS = "lanes"
"""The name of the batch axis, for ``jax.lax.psum`` and its kin."""

_SKIPPED_PASSES = ["cpu-parallel-task-assigner"]  # threads do better with whole chunks than loops
if jax.__version_info__ < (0, 12):
    # The first drops the barriers that keep values from being computed twice. The second hands
    # short loops to an emitter that can't take barriers.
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


def vmap(
    function: Callable[..., Any], in_axes: Any = 0, out_axes: Any = 0, *, scalars: bool = True
) -> Callable[..., Any]:
    """Like ``jax.vmap``, for evaluation only: custom derivative rules are dropped.

    A function that would be too long as scalars is batched as it stands, and so is any function
    when ``scalars`` is False, which suits accelerators.
    """

    def single(*arguments: Any) -> Any:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        try:
            results = unroll(jaxpr)(jax.tree.leaves(arguments))
        except TooLargeError:
            return function(*arguments)
        except Exception as error:  # such as a primitive that a later JAX has changed
            warnings.warn(f"running more slowly, without scalar lanes: {error!r}", stacklevel=1)
            return function(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.vmap(single if scalars else function, in_axes, out_axes, axis_name=AXIS)
