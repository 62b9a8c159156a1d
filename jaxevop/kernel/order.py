"""Move stores up and loads down, so that few values wait in registers.

Rules compute a whole array before they store any of it, and load an element once for all of its
readers. LLVM would park such values on the stack, which doubles the traffic to memory.
"""

import dataclasses
from collections import defaultdict
from typing import Any

from jaxevop.kernel.code import Scope, Value, buffers_of, instructions, is_numbered

_NEAR = 24  # within so many instructions, a value stays in one of 32 registers


def reorder(scope: Scope) -> None:
    """Do that in a scope, and in all within it."""
    for item in scope.items:
        if isinstance(item, Scope):
            reorder(item)
    scope.items = _with_late_loads(_with_early_stores(scope.items))


def _with_early_stores(items: list[Any]) -> list[Any]:
    """Each follows its value, and the last instruction that needs the element's old one."""
    places: dict[Any, int] = {}  # of each value, and the last use of each element and buffer
    following: dict[int, list[Any]] = defaultdict(list)
    barrier = -1
    for i, item in enumerate(items):
        if isinstance(item, Scope):
            places.update((x, i) for value in instructions(item) for x in buffers_of(value))
        elif item.op == "break":
            barrier = i
        elif item.op == "store" and is_numbered(item):
            needs = item.args[1], item.data, _element(item)
            i = places[_element(item)] = max(barrier, *(places.get(x, -1) for x in needs))
        else:
            places[item] = i
            places.update((_element(x), i) for x in (item, *item.args) if _is_numbered_load(x))
            if not is_numbered(item):
                places.update(dict.fromkeys(buffers_of(item), i))
        following[i].append(item)
    return [item for i in sorted(following) for item in following[i]]


def _with_late_loads(items: list[Any]) -> list[Any]:
    """A distant reader loads an element again, if that is unchanged. LLVM drops unused loads."""
    ordered: list[Any] = []
    changes: dict[Any, int] = {}  # the last write of each element and buffer
    firsts: dict[Value, int] = {}
    latest: dict[Value, tuple[Value, int]] = {}

    def near(x: Value) -> Value:
        if x not in firsts:
            return x
        changed = max(changes.get(x.data, -1), changes.get(_element(x), -1)) > firsts[x]
        if len(ordered) - latest[x][1] > _NEAR and not changed:
            ordered.append(again := dataclasses.replace(x))
            latest[x] = again, len(ordered)
        return latest[x][0]

    for item in items:
        if isinstance(item, Value):
            item.args = tuple(map(near, item.args))
            if _is_numbered_load(item):
                firsts[item], latest[item] = len(ordered), (item, len(ordered))
        for x in instructions(item) if isinstance(item, Scope) else [item]:
            if x.op.startswith(("store", "copy", "callback")):
                written = [_element(x)] if is_numbered(x) else buffers_of(x)
                changes.update(dict.fromkeys(written, len(ordered)))
        ordered.append(item)
    return ordered


def _is_numbered_load(value: Value) -> bool:
    return value.op == "load" and is_numbered(value)


def _element(access: Value) -> tuple[Any, Value]:
    return access.data, access.args[0]
