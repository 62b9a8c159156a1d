"""Drop what nothing needs, and give each buffer its place in the scratch memory."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jaxevop.kernel.code import Buffer, Scope, Value, buffers_of, instructions, is_numbered
from jaxevop.kernel.order import reorder

ALIGNMENT = 64
"""Of the scratch memory and each buffer in it, in bytes: a cache line, and the widest vector."""

_MOST_IN_REGISTERS = 32


def lay_out(root: Scope, lanes: int) -> int:
    """Set the buffers' addresses, and return the bytes that they need.

    A small buffer whose elements are known by number gets none: each becomes a variable.
    """
    _prune(root)
    uses = _uses(root)
    for value in reversed([x for x in instructions(root) if x.op == "copy"]):
        _merge(value, uses)
    reorder(root)
    spans: dict[Any, tuple[int, int]] = {}
    _number(root, itertools.count(), spans)
    lives = []
    for buffer, users in _uses(root).items():
        small = buffer.size <= _MOST_IN_REGISTERS and all(map(is_numbered, users))
        if buffer.slot is None and not small:
            # What is used in a loop that it was made outside of must last for all its passes.
            ends = [end for x in users for end in spans[_statement(x, buffer.scope)]]
            lives.append((min(ends), max(ends), buffer))
    return _place(sorted(lives, key=lambda life: life[0]), lanes)


def _uses(root: Scope) -> dict[Buffer, list[Value]]:
    uses: dict[Buffer, list[Value]] = defaultdict(list)
    for value in instructions(root):
        for buffer in buffers_of(value):
            uses[buffer].append(value)
    return uses


def _prune(root: Scope) -> None:
    """Keep the callbacks, the stores to arguments, and all that those depend on."""
    writers: dict[Buffer, dict[Any, list[Value]]] = defaultdict(lambda: defaultdict(list))
    todo: list[Any] = []
    for value in instructions(root):
        if value.op == "callback":
            todo.append(value)
        elif value.op in ("store", "store_numbers", "copy"):
            target = buffers_of(value)[0]
            element = value.args[0] if is_numbered(value) else None
            (writers[target][element] if target.slot is None else todo).append(value)
    live: set[Any] = set()
    while todo:
        if (item := todo.pop()) in live or item is None:
            continue
        live.add(item)
        if isinstance(item, Scope):
            todo += [item.parent, item.control]
            todo += [x for x in item.items if isinstance(x, Value) and x.op == "break"]
            continue
        todo += [item.scope, *item.args]
        for buffer in [] if item.op.startswith("store") else buffers_of(item)[item.op == "copy" :]:
            found = writers[buffer]
            for element in [item.args[0], None] if is_numbered(item) else list(found):
                todo += found.pop(element, ())
    for scope in (x for x in live if isinstance(x, Scope)):
        scope.items = [item for item in scope.items if item in live]


def _merge(copy: Value, uses: dict[Buffer, list[Value]]) -> None:
    """Make a copy needless where its source can be computed in the target's place.

    That is how a loop's carry, or an array with a few changed elements, is updated in place.
    """
    (target, source), scope = copy.data, copy.scope
    if source.scope is not scope or source.varying != target.varying or target is source:
        return
    order = {item: i for i, item in enumerate(scope.items)}
    places = [order[_statement(x, scope)] for x in uses[source] if x is not copy]
    if not places or max(places) > order[copy]:
        return
    first = min(places)
    for user in uses[target]:
        place = order.get(_statement(user, scope), -1)
        if first <= place < order[copy] and not (place == first and _in_step(user, source, uses)):
            return
    for user in uses.pop(source):
        uses[target].append(user)
        if user.op in ("copy", "callback"):
            buffers_of(user)[:] = [target if x is source else x for x in buffers_of(user)]
        else:
            user.data = target


def _in_step(read: Value, source: Buffer, uses: dict[Buffer, list[Value]]) -> bool:
    """Whether an instruction reads only what the source overwrites just after it.

    A loop over an array writes each element once, at the end of the pass for that element.
    """
    if read.op == "copy":
        return read.data[0] is source
    stores = [x for x in uses[source] if x.scope is read.scope and x.op == "store"]
    same = [x for x in stores if read.op == "load" and x.args[0] is read.args[0]]
    once = read.scope.is_elementwise
    return once and any(read.scope.items.index(x) > read.scope.items.index(read) for x in same)


def _statement(value: Value, scope: Scope) -> Any:
    """The item of a scope that holds an instruction, or None."""
    item, around = value, value.scope
    while around is not scope and around.parent is not None:
        item, around = around, around.parent  # type: ignore[assignment]
    return item if around is scope else None


def _number(scope: Scope, counter: Iterator[int], spans: dict[Any, tuple[int, int]]) -> None:
    for item in scope.items:
        first = next(counter)
        if isinstance(item, Scope):
            _number(item, counter, spans)
        spans[item] = first, next(counter)


def _place(lives: list[tuple[int, int, Buffer]], lanes: int) -> int:
    """Each buffer takes the first gap among those still in use, so that few caches' worth do."""
    taken: list[tuple[int, int, int]] = []
    most = 0
    for first, last, buffer in lives:
        size = buffer.size * buffer.dtype.itemsize * (lanes if buffer.varying else 1)
        size, address = -(-size // ALIGNMENT) * ALIGNMENT, 0
        taken = sorted(x for x in taken if x[2] >= first)
        for start, end, _ in taken:
            if address + size > start:
                address = end
            else:
                break
        buffer.address, most = address, max(most, address + size)
        taken.append((address, address + size, last))
    return most
