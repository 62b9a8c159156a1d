"""Rewrite a jaxpr as a graph of scalars. A primitive without a rule runs on whole arrays."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxevop.core.lanes import rules
from jaxevop.core.lanes.graph import Graph, Node, TooLargeError

_SMALL = 1024  # a larger array, such as a table, stays whole
_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}

Value = Node | np.ndarray
"""One node for a whole array, or a NumPy array that holds a node for each element."""


def unroll(jaxpr: Any) -> Callable[[Sequence[Any]], list[Any]]:
    """A function of a closed jaxpr's arguments that gives its results by way of scalars."""
    graph = Graph()
    inputs = [Node(None) for _ in jaxpr.jaxpr.invars]
    values = [_split(graph, n, v.aval) for n, v in zip(inputs, jaxpr.jaxpr.invars, strict=True)]
    outputs = _interpret(graph, jaxpr, values)
    wholes = [_join(graph, x, v.aval) for x, v in zip(outputs, jaxpr.jaxpr.outvars, strict=True)]
    function = graph.function(inputs, wholes)
    return lambda arguments: function(*arguments)


def _interpret(graph: Graph, closed: Any, arguments: Sequence[Value]) -> list[Value]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    values = {var: _outside(graph, value, var.aval) for var, value in constants}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Value:
        return _outside(graph, atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(graph, equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(graph: Graph, equation: Any, inputs: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    avals = [var.aval for var in equation.outvars]
    if name in _CALLS:
        return _interpret(graph, params.get("jaxpr") or params["call_jaxpr"], inputs)
    if name in _CONTROL:
        return _CONTROL[name](graph, equation, inputs)
    small = all(isinstance(value, np.ndarray) for value in inputs) and all(map(_is_small, avals))
    results = rules.apply(graph, equation, inputs) if small else None  # type: ignore[arg-type]
    if results is not None:
        return list(results)
    if name == "gather" and len(avals[0].shape) == 1:
        table = _join(graph, inputs[0], equation.invars[0].aval)
        looked_up = rules.look_up(graph, equation, table, inputs[1])
        if looked_up is not None:
            return [looked_up]
    if any(len(aval.shape) > 1 and not _is_small(aval) for aval in avals):
        raise TooLargeError

    def whole(*arrays: Any) -> Any:
        results = rules.bind(equation)(*arrays)
        return results if equation.primitive.multiple_results else [results]

    wholes = [_join(graph, x, v.aval) for x, v in zip(inputs, equation.invars, strict=True)]
    node = graph.add(whole, wholes, "effect" if _has_effect(equation) else "opaque")
    return [_split(graph, _item(graph, node, i), aval) for i, aval in enumerate(avals)]


def _has_effect(equation: Any) -> bool:
    """Whether it does more than compute. Naming the batch axis counts as an effect in JAX."""
    return any("NamedAxis" not in type(effect).__name__ for effect in equation.effects)


# Values


def _is_small(aval: Any) -> bool:
    return math.prod(aval.shape) <= _SMALL


def _item(graph: Graph, node: Node, index: int) -> Node:
    return graph.add(operator.itemgetter(index), [node])


def _outside(graph: Graph, value: Any, aval: Any) -> Value:
    plain = not isinstance(value, jax.core.Tracer) and isinstance(aval.dtype, np.dtype)
    if plain and _is_small(aval):
        return rules.elements(map(graph.outside, np.asarray(value, aval.dtype).flat), aval.shape)
    return _split(graph, graph.outside(value), aval)


def _split(graph: Graph, whole: Node, aval: Any) -> Value:
    """A small array as its elements."""
    if not _is_small(aval):
        return whole
    if aval.shape == ():
        return rules.elements([whole], ())
    places = np.ndindex(aval.shape)
    parts = rules.elements((graph.add(operator.itemgetter(i), [whole]) for i in places), aval.shape)
    graph.wholes[parts.shape, *parts.flat] = whole
    return parts


def _join(graph: Graph, value: Value, aval: Any) -> Node:
    """An array in one piece."""
    if isinstance(value, Node):
        return value
    if aval.shape == ():
        return value.item()
    if value.size == 0:
        return graph.outside(np.zeros(aval.shape, aval.dtype))
    if (value.shape, *value.flat) in graph.wholes:
        return graph.wholes[value.shape, *value.flat]
    return graph.add(lambda *scalars: jnp.stack(scalars).reshape(aval.shape), list(value.flat))


def _nodes(values: Sequence[Value]) -> list[Node]:
    return [node for x in values for node in ([x] if isinstance(x, Node) else x.flat)]


def _values(nodes: Callable[[], Node], avals: Sequence[Any]) -> list[Value]:
    """Values of the given shapes, from successive calls of ``nodes``: the inverse of ``_nodes``."""
    return [
        rules.elements((nodes() for _ in range(aval.size)), aval.shape)
        if _is_small(aval)
        else nodes()
        for aval in avals
    ]


# Control flow: the bodies are unrolled too, and what they pass on stays in scalars.


def _body(
    parent: Graph, closed: Any, whole_inputs: int = 0, whole_outputs: int = 0
) -> Callable[..., list[Any]]:
    """A jaxpr as a function of scalars, except for its last few inputs and outputs."""
    graph, jaxpr = Graph(parent), closed.jaxpr
    avals = [var.aval for var in jaxpr.invars]
    cut = len(avals) - whole_inputs
    inputs, wholes = _values(lambda: Node(None), avals[:cut]), [Node(None) for _ in avals[cut:]]
    pieces = [_split(graph, node, aval) for node, aval in zip(wholes, avals[cut:], strict=True)]
    outputs = _interpret(graph, closed, inputs + pieces)
    cut = len(outputs) - whole_outputs
    joined = [
        _join(graph, x, v.aval) for x, v in zip(outputs[cut:], jaxpr.outvars[cut:], strict=True)
    ]
    return graph.function(_nodes(inputs) + wholes, _nodes(outputs[:cut]) + joined)


def _call(
    graph: Graph, equation: Any, compute: Callable[..., Any], inputs: list[Node], whole: int = 0
) -> list[Value]:
    """The equation's results from ``compute``, which gives scalars and then ``whole`` arrays."""
    node = graph.add(compute, inputs, "effect" if _has_effect(equation) else "opaque")
    positions = iter(range(10**9))
    avals = [var.aval for var in equation.outvars]
    cut = len(avals) - whole

    def following() -> Node:
        return _item(graph, node, next(positions))

    return _values(following, avals[:cut]) + [_split(graph, following(), a) for a in avals[cut:]]


def _scan(graph: Graph, equation: Any, inputs: list[Value]) -> list[Value]:
    params = equation.params
    inner = params["jaxpr"].jaxpr

    # JAX versions name these counts differently, but the shapes tell them.
    def stacked(outer: Sequence[Any], single: Sequence[Any]) -> int:
        return sum(a.aval.ndim > b.aval.ndim for a, b in zip(outer, single, strict=True))

    n_xs, n_ys = stacked(equation.invars, inner.invars), stacked(equation.outvars, inner.outvars)
    xs_from = len(inputs) - n_xs
    carry_from = xs_from - (len(equation.outvars) - n_ys)
    fixed, carry = _nodes(inputs[:carry_from]), _nodes(inputs[carry_from:xs_from])
    xs = [_join(graph, x, v.aval) for x, v in zip(inputs, equation.invars, strict=True)][xs_from:]
    body = _body(graph, params["jaxpr"], n_xs, n_ys)
    i, j = len(fixed), len(carry)

    def loop(*arguments: Any) -> list[Any]:
        def step(state: list[Any], x: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            results = body(*arguments[:i], *state, *x)
            return results[:j], results[j:]

        start, rows = list(arguments[i : i + j]), arguments[i + j :]
        state, ys = jax.lax.scan(step, start, rows, params["length"], params["reverse"])
        return state + ys

    return _call(graph, equation, loop, fixed + carry + xs, n_ys)


def _while(graph: Graph, equation: Any, inputs: list[Value]) -> list[Value]:
    params = equation.params
    test, body = _body(graph, params["cond_jaxpr"]), _body(graph, params["body_jaxpr"])
    i = len(_nodes(inputs[: params["cond_nconsts"]]))
    j = len(_nodes(inputs[: params["cond_nconsts"] + params["body_nconsts"]]))

    def loop(*arguments: Any) -> list[Any]:
        return jax.lax.while_loop(
            lambda state: test(*arguments[:i], *state)[0],
            lambda state: body(*arguments[i:j], *state),
            list(arguments[j:]),
        )

    return _call(graph, equation, loop, _nodes(inputs))


def _cond(graph: Graph, equation: Any, inputs: list[Value]) -> list[Value]:
    if equation.params.get("branches_platforms") is not None:
        raise TooLargeError  # its branches may not exist on this platform
    branches = [_body(graph, branch) for branch in equation.params["branches"]]

    def switch(index: Any, *operands: Any) -> list[Any]:
        return jax.lax.switch(index, branches, *operands)

    return _call(graph, equation, switch, _nodes(inputs))


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
