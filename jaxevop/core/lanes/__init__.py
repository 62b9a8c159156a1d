"""A ``vmap`` for many small problems, which keeps the batch axis last.

``jax.vmap`` puts the batch axis in front of short axes, and XLA's CPU loops then hardly use vector
instructions. Here every array has the problems side by side along its last axis, each in a *lane*,
so the innermost loop is always long and contiguous. The function itself stays ordinary
``jax.numpy`` code, written once for any size.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxevop.core.lanes import loops
from jaxevop.core.lanes.graph import Graph
from jaxevop.core.lanes.interpret import AXIS, interpret, together

__all__ = ["AXIS", "compiler_options", "together", "vmap"]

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


def vmap(
    function: Callable[..., Any],
    in_axes: Any = -1,
    out_axes: Any = -1,
    *,
    platform: str | None = None,
    with_options: bool = True,
) -> Callable[..., Any]:
    """Like ``jax.vmap``, for evaluation only: custom derivative rules are dropped.

    Args:
        function: What to do in each lane. It may sum over the lanes with ``psum(x, AXIS)``.
        in_axes: As for ``jax.vmap``. The last axis is the one that needs no moving.
        out_axes: The same for the results.
        platform: Where it will run; by default on JAX's default backend.
        with_options: Whether it will be compiled with ``compiler_options``.
    """

    def in_lanes(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        axes = _axes(in_axes, arguments)
        leaves = [
            x if i is None else jnp.moveaxis(x, i, -1) for x, i in zip(leaves, axes, strict=True)
        ]
        (lanes,) = {x.shape[-1] for x, i in zip(leaves, axes, strict=True) if i is not None}
        one_lane = [
            x if i is None else jax.ShapeDtypeStruct(x.shape[:-1], x.dtype)
            for x, i in zip(leaves, axes, strict=True)
        ]
        trace = jax.make_jaxpr(function, axis_env=[(AXIS, lanes)], return_shape=True)
        jaxpr, shapes = trace(*jax.tree.unflatten(structure, one_lane))
        places = _axes(out_axes, shapes)
        graph = Graph(lanes, (platform or jax.default_backend()) == "cpu", with_options)
        try:
            results = _evaluate(graph, jaxpr, leaves, axes, places)
        except Exception as error:  # such as a primitive that a later JAX has changed
            warnings.warn(f"running more slowly, without lanes: {error!r}", stacklevel=1)
            return jax.vmap(function, in_axes, out_axes, axis_name=AXIS)(*arguments)
        moved = [
            x if i is None else jnp.moveaxis(x, -1, i) for x, i in zip(results, places, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), moved)

    return in_lanes


def _axes(prefix: Any, tree: Any) -> list[int | None]:
    """Each leaf's batch axis."""
    return jax.api_util.flatten_axes("lanes.vmap", jax.tree.structure(tree), prefix)


def _evaluate(
    graph: Graph, jaxpr: Any, arguments: list[Any], axes: list[Any], places: list[Any]
) -> list[Any]:
    given = zip(arguments, jaxpr.in_avals, axes, strict=True)
    results = interpret(graph, jaxpr, [graph.given(x, aval, i is not None) for x, aval, i in given])
    if any(x.batched and i is None for x, i in zip(results, places, strict=True)):
        raise ValueError("a result differs between lanes, but out_axes has None for it")
    results = [graph.spread(x, i is not None) for x, i in zip(results, places, strict=True)]
    return loops.function(graph, loops.Body([], results, graph.effects, 0))[1]([])
