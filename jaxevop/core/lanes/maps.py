"""Apply a function to many small problems, in lanes."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxevop.core.lanes import loops
from jaxevop.core.lanes.graph import Graph
from jaxevop.core.lanes.interpret import AXIS, interpret

FEWEST = 256
"""With fewer lanes and no options, XLA may hand a loop to an emitter that can't take barriers."""


def vmap(
    function: Callable[..., Any],
    in_axes: Any = -1,
    out_axes: Any = -1,
    *,
    platform: str | None = None,
    with_options: bool = True,
    plain: bool = False,
) -> Callable[..., Any]:
    """Like ``jax.vmap``, for evaluation only: custom derivative rules are dropped.

    Args:
        function: What to do in each lane. It may sum over the lanes with ``psum(x, AXIS)``.
        in_axes: As for ``jax.vmap``. The last axis is the one that needs no moving.
        out_axes: The same for the results.
        platform: Where it will run; by default on JAX's default backend.
        with_options: Whether it will be compiled with ``compiler_options``.
        plain: Whether to leave all to ``jax.vmap``.
    """
    by_jax = jax.vmap(function, in_axes, out_axes, axis_name=AXIS)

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
            return by_jax(*arguments)
        moved = [
            x if i is None else jnp.moveaxis(x, -1, i) for x, i in zip(results, places, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), moved)

    return by_jax if plain else in_lanes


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


def in_blocks(function: Callable[[Array], Any], rows: Array, width: int) -> Any:
    """``jax.vmap(function)(rows)``, about ``width`` lanes at a time. It needs no compiler options.

    Derivatives are those of ``jax.vmap``, in whatever the function closes over.
    """
    count = len(rows)
    if count < FEWEST:
        return jax.vmap(function)(rows)
    blocks = max(1, count // max(width, FEWEST))
    width = -(-count // (16 * blocks)) * 16  # whole vectors
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(rows[0])

    def one(constants: list[Any], row: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, row)

    @jax.custom_jvp
    def every(constants: list[Any], rows: Array) -> list[Array]:
        block = vmap(one, (None, 0), with_options=False)
        padded = rows[jnp.arange(blocks * width).reshape(blocks, width).clip(max=count - 1)]
        results = jax.lax.map(functools.partial(block, constants), padded)
        return [jax.lax.collapse(jnp.moveaxis(x, -1, 1), 0, 2)[:count] for x in results]

    @functools.partial(every.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        # A zero tangent is left out: times an infinite slope, it would make NaN.
        constants, rows = primals
        moving = {i: x for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}

        def plain(moved: dict[int, Array]) -> list[Array]:
            return jax.vmap(one, (None, 0))([moved.get(*x) for x in enumerate(constants)], rows)

        return jax.jvp(plain, [{i: constants[i] for i in moving}], [moving])

    return jax.tree.unflatten(jax.tree.structure(shapes), every(list(closed.consts), rows))
