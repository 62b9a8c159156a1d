"""Turn a graph into JAX code, and decide which of its values get a loop of their own.

A loop that XLA makes for a CPU has one result, and XLA copies into it all cheap operations that
lead there, however often that repeats them. A value behind a barrier is computed once and stored.
None of this changes a value, and none of it is done for an accelerator.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxevop.core.lanes.graph import MOST_COPIES, Graph, Node

DROPS_BARRIERS = jax.__version_info__ < (0, 12)
"""Whether XLA, unless it is told otherwise, removes barriers before it makes its loops."""

_STORE = 4  # what writing an element to memory costs, in arithmetic operations
_LOOP = 6  # and what one more loop costs each lane

_identity = jax.jit(lambda array: array)


class Body(NamedTuple):
    """A function in a graph: the whole, a loop's step or a branch."""

    parameters: list[Node]
    results: list[Node]
    effects: list[Node]
    depth: int


def function(graph: Graph, body: Body) -> tuple[list[Node], Callable[..., list[Any]]]:
    """The nodes that a body takes from outside, and ``f(their values, *arguments) -> results``."""
    found, taken, pending = set(), set(), [*body.results, *body.effects]
    while pending:
        node = pending.pop()
        # A view, or one step for all lanes, costs nothing inside a loop.
        if node.depth < body.depth and node.work not in ((0,) if node.batched else (0, 1)):
            taken.add(node)
        elif node not in found:
            found.add(node)
            pending.extend(node.inputs)
    nodes, outer = (sorted(group, key=lambda node: node.order) for group in (found, taken))
    kept = _worth_storing(nodes, body.results) if graph.cpu else set()

    def evaluate(from_outside: Sequence[Any], *arguments: Any) -> list[Any]:
        values = dict(zip([*outer, *body.parameters], [*from_outside, *arguments], strict=True))
        for node in nodes:
            if node.compute is None:
                values.setdefault(node, node.value)
            else:
                value = node.compute(*(values[source] for source in node.inputs))
                values[node] = _barrier(graph, value) if node in kept else value
        return [values[node] for node in body.results]

    return outer, evaluate


def stored(graph: Graph, x: Node) -> Node:
    """The same value, computed in a loop of its own."""
    barrier = functools.partial(_barrier, graph)
    return graph.shared(("stored",), barrier, [x], x.shape, work=None) if graph.cpu else x


def stored_together(graph: Graph, values: Sequence[Node]) -> list[Node]:
    """Values of one shape, computed in one loop. Only a reduction's loop has several results."""
    if not graph.cpu or not all(x.batched for x in values):
        return list(values)
    if len(values) == 1:
        return [stored(graph, *values)]

    def reduce(*arrays: Any) -> list[Any]:
        twice = [lax.broadcast(lax.bitcast_convert_type(x, _bits(x)), (2,)) for x in arrays]
        zeros = [np.zeros((), x.dtype) for x in twice]
        once = lax.reduce(twice, zeros, lambda a, b: list(map(lax.bitwise_or, a, b)), [0])
        return [lax.bitcast_convert_type(x, y.dtype) for x, y in zip(once, arrays, strict=True)]

    return graph.opaque(reduce, values, values, [True] * len(values), name=("together",))


def rewritten(graph: Graph, x: Node) -> Node:
    """A loop's new state, written in every lane.

    Where a choice may keep the old state, the compiler would write only the other lanes, and such a
    masked store takes many times as long. Flipping no bits, by a 0 that it can't see, prevents it.
    """
    real = any(jnp.issubdtype(x.dtype, kind) for kind in (np.floating, np.integer))
    if not (graph.cpu and x.batched and real and x.name == ("select",)):
        return x

    def flip(array: Any, zero: Any) -> Any:
        bits = lax.bitwise_xor(lax.bitcast_convert_type(array, zero.dtype), zero)
        return lax.bitcast_convert_type(bits, array.dtype)

    return graph.each(("flip",), flip, [x, stored(graph, graph.constant(0, _bits(x)))], x.shape)


def _bits(x: Any) -> np.dtype:
    return np.dtype(f"u{x.dtype.itemsize}")


def _barrier(graph: Graph, array: Any) -> Any:
    if DROPS_BARRIERS and not graph.with_options:  # a call does as well, but takes a little time
        with set_xla_metadata(inlineable="false"):
            return _identity(array)
    return lax.optimization_barrier(array)


class _Demand(NamedTuple):
    """How many of a node's elements some loops compute, and how many copies of its code."""

    elements: float
    copies: int


def _worth_storing(nodes: list[Node], results: Sequence[Node]) -> set[Node]:
    """The values that cost more to repeat than to store."""
    # A loop that reads through a join has branches, and isn't vectorised.
    kept = {node for node in nodes if node.name[0] == "concatenate" and node.batched}
    repeated: dict[Node, dict[Node, float]] = {}  # the work for one element, by where it is done
    for node, (elements, copies) in _demands(nodes, results).items():
        sources = [repeated.get(x, {x: x.batched}) for x in node.inputs]  # reading counts as 1
        if node.reads > 1:
            parts = {node: node.reads * sum(sources[0].values())}
        else:
            parts = {x: work for source in sources for x, work in source.items()}
        parts[node] = parts.get(node, 0) + (node.work or 0)
        work = sum(parts.values())
        slower = work * elements > (work + _STORE) * node.size + elements + _LOOP
        if node.work and (slower or _too_long(node, copies)):
            kept.add(node)
        else:
            repeated[node] = parts
    return kept


def _demands(nodes: list[Node], results: Sequence[Node]) -> dict[Node, _Demand]:
    """The demand for each value that can be fused, if all later ones that repeat are stored."""
    ways: dict[Node, dict[Any, _Demand]] = {
        x: {} for x in nodes if x.work is not None and x.batched
    }
    ends = [(x, node) for node in nodes if node.work is None for x in node.inputs]
    for x, user in [*ends, *zip(results, results, strict=True)]:
        if x in ways:
            ways[x][user if user.name == ("together",) else x] = _Demand(x.size, 1)
    demands = {}
    for node, own in reversed(ways.items()):
        elements, copies = demands[node] = _Demand(*map(sum, zip(*own.values(), strict=True)))
        if node.work and (len(own) > 1 or elements > node.size or _too_long(node, copies)):
            own = {node: _Demand(node.size, 1)}
        for source in ways.keys() & node.inputs:
            for way, demand in own.items():
                if node.reads:
                    moved = _Demand(demand.elements * node.reads, demand.copies * node.reads)
                    ways[source][way, node] = moved
                else:
                    ways[source][way] = demand
    return {node: demands[node] for node in ways}


def _too_long(node: Node, copies: int) -> bool:
    """Whether XLA would refuse to copy it so often, and store something larger before it."""
    return copies > 1 and copies * max(node.reads, 1) > MOST_COPIES
