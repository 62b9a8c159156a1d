"""A graph of scalar operations, and its replay as JAX code with shared values stored once."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

MAX_NODES = 16_000
"""Past this many operations, compiling scalars takes longer than it is worth."""

_STORE_COST = 30  # what keeping a value in memory costs, in arithmetic operations


class TooLargeError(Exception):
    """The function has too many scalar operations to unroll."""


class Node:
    """``compute(*inputs)``, or a value from outside if ``compute`` is None.

    Attributes:
        kind: ``"fused"`` for cheap scalar arithmetic, which XLA repeats in every loop that needs
            it; ``"opaque"`` for the rest; ``"effect"`` for what must run even if it is unused.
        name: Which operation a fused node is.
        constant: Whether the value is known now.
    """

    __slots__ = ("compute", "constant", "inputs", "kind", "name", "order", "value")
    _orders = itertools.count()

    def __init__(
        self,
        compute: Callable[..., Any] | None,
        inputs: Sequence["Node"] = (),
        kind: str = "opaque",
    ) -> None:
        self.compute, self.inputs, self.kind = compute, tuple(inputs), kind
        self.constant: bool = kind == "fused" and all(node.constant for node in inputs)
        self.name: Hashable = None
        self.value: Any = None
        self.order = next(self._orders)

    def known(self) -> np.ndarray:
        """The value of a constant node."""
        if self.value is None:
            assert self.compute is not None
            with jax.ensure_compile_time_eval():
                self.value = np.asarray(self.compute(*(node.known() for node in self.inputs)))
        return self.value


class Graph:
    """The operations of one function. Equal ones are made once, and unused ones never run."""

    def __init__(self, parent: "Graph | None" = None) -> None:
        self._count: itertools.count[int] = parent._count if parent else itertools.count()
        self._shared: dict[Hashable, Node] = {}
        self._effects: list[Node] = []
        self.wholes: dict[Hashable, Node] = {}  # arrays that were split, by shape and elements

    def outside(self, value: Any) -> Node:
        """A value that is there already: a constant, or a tracer of an enclosing function."""
        node = Node(None)
        node.value = value
        if isinstance(value, np.generic):
            node.constant = True
            return self._shared.setdefault((value.dtype, value.tobytes()), node)
        return node

    def fused(self, name: Hashable, compute: Callable[..., Any], *inputs: Node) -> Node:
        """Scalar arithmetic. ``name`` must tell it from any other operation."""
        key = (name, *inputs)
        if key not in self._shared:
            self._shared[key] = self.add(compute, inputs, "fused")
            self._shared[key].name = name
        return self._shared[key]

    def stored(self, node: Node) -> Node:
        """The same value, computed in a loop of its own."""
        if node not in self._shared:
            self._shared[node] = self.add(jax.lax.optimization_barrier, [node])
        return self._shared[node]

    def add(
        self, compute: Callable[..., Any], inputs: Sequence[Node], kind: str = "opaque"
    ) -> Node:
        """Any other operation."""
        if next(self._count) > MAX_NODES:
            raise TooLargeError
        node = Node(compute, inputs, kind)
        if kind == "effect":
            self._effects.append(node)
        return node

    def function(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> Callable[..., list[Any]]:
        """The JAX function from the values of ``inputs`` to those of ``outputs``."""
        nodes = _needed([*outputs, *self._effects])
        stored = _worth_storing(nodes, outputs)

        def replay(*arguments: Any) -> list[Any]:
            values = dict(zip(inputs, arguments, strict=True))
            for node in nodes:
                if node.compute is None:
                    values.setdefault(node, node.value)
                else:
                    value = node.compute(*(values[source] for source in node.inputs))
                    values[node] = jax.lax.optimization_barrier(value) if node in stored else value
            return [values[node] for node in outputs]

        return replay


def _needed(outputs: Iterable[Node]) -> list[Node]:
    """The nodes that the outputs depend on, inputs first."""
    found, pending = set(), list(outputs)
    while pending:
        node = pending.pop()
        if node not in found:
            found.add(node)
            pending.extend(node.inputs)
    return sorted(found, key=lambda node: node.order)


def _worth_storing(nodes: list[Node], outputs: Sequence[Node]) -> set[Node]:
    """The values that several of XLA's loops need and that cost more to repeat than to store.

    Each CPU loop has one output, and XLA copies all cheap operations that lead to it into it.
    """
    ends = {source for node in nodes if node.kind != "fused" for source in node.inputs}
    ends.update(outputs)
    loops: dict[Node, set[Node]] = {node: {node} if node in ends else set() for node in nodes}
    for node in reversed(nodes):
        if node.kind == "fused":
            for source in node.inputs:
                loops[source] |= {node} if len(loops[node]) > 1 else loops[node]
    stored: set[Node] = set()
    repeated: dict[Node, frozenset[Node]] = {}
    for node in nodes:
        repeated[node] = frozenset()
        if node.kind == "fused" and not node.constant:
            work = frozenset({node}).union(*(repeated[source] for source in node.inputs))
            if len(work) * (len(loops[node]) - 1) > _STORE_COST:
                stored.add(node)
            else:
                repeated[node] = work
    return stored
