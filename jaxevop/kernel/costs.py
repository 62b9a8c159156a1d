"""What a program will cost, as far as that can be told before it is built."""

import math
from collections import Counter
from typing import Any

from jaxevop.kernel.arrays import TILE
from jaxevop.kernel.interpreter import read
from jaxevop.kernel.program import Program, Step
from jaxevop.kernel.rules import callbacks, shapes
from jaxevop.kernel.rules.elementwise import WEIGHTS

_UNROLLING = 3000  # instructions beyond those of the loops; more compile longer and gain nothing
_LONG_CHAIN = 64  # so many operations on one size make a loop's own cost negligible


def unrolled_sizes(program: Program) -> set[int]:
    """The sizes of array that get no loop: the cheapest first, within a budget of code.

    Unrolled elements share what they have in common, as probes do that differ along one axis.
    """
    counts = Counter(_sizes(program))
    costs = {n: (n - TILE) * k for n, k in counts.items() if n > TILE and k < _LONG_CHAIN}
    chosen, left = set(), _UNROLLING
    for size in sorted(costs, key=costs.__getitem__):
        if (left := left - costs[size]) >= 0:
            chosen.add(size)
    return chosen


def length(program: Program) -> int:
    """About how many instructions it would have if only its own loops were kept."""
    return sum(_sizes(program))


def _sizes(program: Program) -> list[int]:
    return [_work(x) for x in program.walk() if x.name not in shapes.RULES and not x.bodies]


def operations(closed: Any) -> float:
    """About how many a jaxpr takes; infinitely many if that depends on its data or isn't known."""

    def total(program: Program) -> float:
        return sum(map(cost, program.steps))

    def cost(step: Step) -> float:
        if step.name == "scan":
            return step.params["length"] * total(step.bodies[0])
        if step.bodies or step.name in callbacks.RULES:
            return sum(map(total, step.bodies)) if step.name == "cond" else math.inf
        return 0 if step.name in shapes.RULES else _work(step) * WEIGHTS.get(step.name, 1)

    try:
        return total(read(closed, [False] * len(closed.in_avals)))
    except Exception:  # whatever stops the kernel from reading it, as Kernel itself reports
        return math.inf


def calls_for_all(program: Program) -> bool:
    """Whether every campaign makes a callback that could take many of them at once."""
    return any(
        step.params.get("vmap_method") in callbacks.BATCHED
        or (step.name == "scan" and calls_for_all(step.bodies[0]))
        for step in program.steps
    )


def _work(step: Step) -> int:
    """About how many operations on single numbers a step takes."""
    size = max((x.size for x in step.outputs), default=0)
    if step.name == "dot_general":
        summed = step.params["dimension_numbers"][0][0]
        return size * math.prod(step.inputs[0].shape[d] for d in summed)
    return step.inputs[0].size if "axes" in step.params else size
