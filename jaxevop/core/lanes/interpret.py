"""Read a jaxpr into a graph, loops and branches too. A primitive without a rule gets ``vmap``."""

import functools
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxevop.core.lanes import loops, rules
from jaxevop.core.lanes.graph import Graph, Node
from jaxevop.core.lanes.loops import Body

AXIS = "lanes"
"""The name of the batch axis, for ``jax.lax.psum``."""

_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}


@jax.jit
def together(*arrays: jax.Array) -> tuple[jax.Array, ...]:
    """The arrays as they are. In lanes on a CPU, one loop computes and stores them all.

    They must have one shape, and be floats or integers.
    """
    return tuple(map(jnp.copy, arrays))


def first(array: jax.Array) -> jax.Array:
    """The first lane's array, in every lane."""
    return lax.index_in_dim(lax.all_gather(array, AXIS, axis=array.ndim), 0, array.ndim, False)


def interpret(graph: Graph, closed: Any, arguments: Sequence[Node]) -> list[Node]:
    """The nodes of a jaxpr's results."""
    jaxpr = getattr(closed, "jaxpr", closed)  # some calls hold an open jaxpr

    def given(value: Any, aval: Any) -> Node:
        plain = not isinstance(value, jax.Array) and isinstance(aval.dtype, np.dtype)
        return graph.given(np.asarray(value, aval.dtype) if plain else value, aval)

    def read(atom: Any) -> Node:
        return given(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    values = {var: given(value, var.aval) for var, value in constants}
    values.update(zip(jaxpr.invars, arguments, strict=True))
    for equation in jaxpr.eqns:
        inputs = [read(atom) for atom in equation.invars]
        results = _OWN.get(equation.primitive.name, rules.apply)(graph, equation, inputs)
        if results is None:
            results = _by_vmap(graph, equation, inputs)
        results = [results] if isinstance(results, Node) else results
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _by_vmap(graph: Graph, equation: Any, inputs: list[Node]) -> list[Node]:
    def whole(*arrays: Any) -> Any:
        results = rules.bind(equation)(*arrays)
        return results if equation.primitive.multiple_results else [results]

    axes = tuple(len(x.shape) if x.batched else None for x in inputs)
    batched = any(x.batched for x in inputs) or _uses_lanes(equation)
    # Equinox's solvers ask whether any lane has failed, and all lanes must take one branch then.
    shared = equation.primitive.name.startswith("unvmap_")
    compute = jax.vmap(whole, axes, None if shared else -1, AXIS, graph.lanes) if batched else whole
    batched &= not shared
    return _results(graph, equation, compute, inputs, [batched] * len(equation.outvars))


def _results(
    graph: Graph, equation: Any, compute: Any, inputs: list[Node], batched: list[bool]
) -> list[Node]:
    avals = [var.aval for var in equation.outvars]
    return graph.opaque(compute, inputs, avals, batched, _has_effect(equation))


def _uses_lanes(equation: Any) -> bool:
    """Naming the batch axis counts as an effect in JAX."""
    return any("NamedAxis" in type(effect).__name__ for effect in equation.effects)


def _has_effect(equation: Any) -> bool:
    return any("NamedAxis" not in type(effect).__name__ for effect in equation.effects)


def _call(graph: Graph, equation: Any, inputs: list[Node]) -> list[Node]:
    params = equation.params
    if params.get("name") == "together" and _is_marker(params["jaxpr"].jaxpr):
        return loops.stored_together(graph, inputs)
    return interpret(graph, params.get("jaxpr") or params["call_jaxpr"], inputs)


def _is_marker(jaxpr: Any) -> bool:
    """Whether it copies its arguments, unlike a user's function of the same name."""
    copies = [(e.primitive.name, *e.invars, *e.outvars) for e in jaxpr.eqns]
    pairs = zip(jaxpr.invars, jaxpr.outvars, strict=False)
    return len(copies) == len(jaxpr.outvars) and copies == [("copy", *pair) for pair in pairs]


def _psum(graph: Graph, equation: Any, inputs: list[Node]) -> list[Node] | None:
    def total(array: Any) -> list[Any]:
        if graph.cpu and array.dtype.kind in "if":  # one loop, where XLA's sum takes several
            return [array @ np.ones(graph.lanes, array.dtype)]
        return [jnp.sum(array, -1, array.dtype)]

    if tuple(equation.params["axes"]) != (AXIS,):
        return None
    terms = [loops.stored(graph, graph.spread(x)) for x in inputs]
    return [graph.opaque(total, [x], [x], [False])[0] for x in terms]


def _all_gather(graph: Graph, equation: Any, inputs: list[Node]) -> list[Node] | None:
    """Along a new last axis, the lanes are there already."""
    (x,), params, result = inputs, equation.params, equation.outvars[0].aval
    if tuple(params["axis_name"]) != (AXIS,) or params["all_gather_dimension"] != len(x.shape):
        return None
    return graph.opaque(lambda array: [array], [graph.spread(x)], [result], [False])


# Control flow


def _body(graph: Graph, read: Callable[[list[Node]], list[Node]], like: Sequence[Node]) -> Body:
    """What ``read`` makes of parameters that are like these nodes."""
    around, graph.effects, graph.depth = graph.effects, [], graph.depth + 1
    parameters = [Node(x.shape, x.dtype, x.batched, graph.depth) for x in like]
    body = Body(parameters, read(parameters), graph.effects, graph.depth)
    graph.effects, graph.depth = around, graph.depth - 1
    return body


def _loop_body(
    graph: Graph, read: Callable[[list[Node]], list[Node]], carry: list[Node], rows: list[Node]
) -> tuple[list[Node], Body]:
    """A loop's first state and its step. What some step makes differ has lanes from the start."""
    while True:
        body = _body(graph, read, carry + rows)
        grown = [graph.spread(x, y.batched) for x, y in zip(carry, body.results, strict=False)]
        if grown == carry:
            break
        carry = grown
    for i, x in enumerate(carry):
        body.results[i] = loops.rewritten(graph, graph.spread(body.results[i], x.batched))
    return carry, body


def _scan(graph: Graph, equation: Any, inputs: list[Node]) -> list[Node]:
    params = equation.params
    inner = params["jaxpr"].jaxpr

    # JAX versions name these counts differently, but the shapes tell them.
    def stacked(outer: Sequence[Any], single: Sequence[Any]) -> int:
        return sum(a.aval.ndim > b.aval.ndim for a, b in zip(outer, single, strict=True))

    n = len(inner.outvars) - stacked(equation.outvars, inner.outvars)
    end = len(inputs) - stacked(equation.invars, inner.invars)
    fixed, first, xs = inputs[: end - n], inputs[end - n : end], inputs[end:]
    rows = [Node(x.shape[1:], x.dtype, x.batched, 0) for x in xs]
    axes: list[int | None] = [None] * n

    def apart(state: list[Node]) -> list[Node]:
        pairs = zip(state, axes, strict=True)
        return [row for x, i in pairs for row in ([x] if i is None else graph.rows(x, i))]

    def joined(pieces: list[Node]) -> list[Node]:
        rest = iter(pieces)
        return [
            next(rest) if i is None else graph.concatenate([*islice(rest, x.shape[i])], i)
            for x, i in zip(first, axes, strict=True)
        ] + list(rest)

    def read(parameters: list[Node]) -> list[Node]:
        results = interpret(graph, params["jaxpr"], fixed + joined(parameters))
        return apart(results[: len(first)]) + results[len(first) :]

    carry, body = _loop_body(graph, read, first, rows)
    if (axes := [graph.stacked_along(y) for y in body.results[:n]]) != [None] * n:
        carry, body = _loop_body(graph, read, apart(carry), rows)
    n = len(carry)
    outer, evaluate = loops.function(graph, body)

    def scan(*arrays: Any) -> list[Any]:
        def step(state: list[Any], row: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            results = evaluate(arrays[n + len(xs) :], *state, *row)
            return results[:n], results[n:]

        start, stacks = list(arrays[:n]), arrays[n : n + len(xs)]
        unroll = 1 if graph.cpu else params["unroll"]  # there it would only lengthen compilation
        state, ys = lax.scan(step, start, stacks, params["length"], params["reverse"], unroll)
        return state + ys

    like = [*carry, *(var.aval for var in equation.outvars[len(first) :])]
    batched = [y.batched for y in body.results]
    return joined(graph.opaque(scan, carry + xs + outer, like, batched, _has_effect(equation)))


def _while(graph: Graph, equation: Any, inputs: list[Node]) -> list[Node] | None:
    """It runs until no lane goes on, and keeps the state of those that have stopped."""
    params = equation.params
    i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    if _has_effect(equation):
        return None

    def tested(state: list[Node]) -> list[Node]:
        return interpret(graph, params["cond_jaxpr"], inputs[:i] + state) + state

    def step(parameters: list[Node]) -> list[Node]:
        going, *old = parameters
        new = interpret(graph, params["body_jaxpr"], inputs[i:j] + old)
        if going.batched:
            new = [graph.select(going, pair) for pair in zip(old, new, strict=True)]
        return tested(new)

    carry, body = _loop_body(graph, step, tested(inputs[j:]), [])
    outer, evaluate = loops.function(graph, body)

    def loop(*arrays: Any) -> list[Any]:
        start, others = list(arrays[: len(carry)]), arrays[len(carry) :]
        return lax.while_loop(lambda s: jnp.any(s[0]), lambda s: evaluate(others, *s), start)[1:]

    return _results(graph, equation, loop, carry + outer, [x.batched for x in carry[1:]])


def _cond(graph: Graph, equation: Any, inputs: list[Node]) -> list[Node] | None:
    index, *operands = inputs
    readers = [functools.partial(interpret, graph, jaxpr) for jaxpr in equation.params["branches"]]
    if equation.params.get("branches_platforms") is not None:
        return None  # its branches may not exist on this platform
    if index.batched and _has_effect(equation):
        return None
    if index.batched:
        outcomes = zip(*(read(operands) for read in readers), strict=True)
        return [graph.select(index, cases) for cases in outcomes]
    bodies = [_body(graph, read, operands) for read in readers]
    batched = [any(y.batched for y in ys) for ys in zip(*(b.results for b in bodies), strict=True)]
    bodies = [b._replace(results=list(map(graph.spread, b.results, batched))) for b in bodies]
    branches = [loops.function(graph, body) for body in bodies]
    outer = list(dict.fromkeys(node for nodes, _ in branches for node in nodes))

    def switch(which: Any, *arrays: Any) -> list[Any]:
        values = dict(zip(outer, arrays[len(operands) :], strict=True))
        calls = [functools.partial(f, [values[x] for x in nodes]) for nodes, f in branches]
        return lax.switch(which, calls, *arrays[: len(operands)])

    return _results(graph, equation, switch, inputs + outer, batched)


_OWN: dict[str, Callable[[Graph, Any, list[Node]], rules.Results]] = {
    **dict.fromkeys(_CALLS, _call),
    "psum": _psum,
    "all_gather": _all_gather,
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}
