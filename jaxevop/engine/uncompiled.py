"""Run a function of JAX with NumPy, one primitive at a time.

A real campaign calls its algorithm once or twice in a command. Compiling that takes seconds, by XLA
or for the kernel, where NumPy goes through its few thousand small operations in hundredths of one.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxevop.core.pytree import as_arrays
from jaxevop.engine import compiled, numpy_rules
from jaxevop.kernel.program import Loop, Program, Reader, Step, UnsupportedError

_MOST_STEPS = 150_000  # about half a second; past that, a few calls repay a compilation
_STEP_ELEMENTS = 500  # so many elements take about as long as calling NumPy at all

Function = Callable[..., Any]


def call(function: Function, *arguments: Any) -> Any:
    """``jax.jit(function)(*arguments)`` up to rounding, as NumPy arrays, and soon the first time.

    XLA still runs the primitives that have no rule for NumPy, and the whole of a function
    from the first call on in which it proves long.
    """
    arguments = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else as_arrays(x), arguments)
    key = call, function, compiled.signature(arguments)
    run = compiled.once(key, lambda: _prepared(function, arguments), contextlib.nullcontext)
    with np.errstate(all="ignore"):
        return jax.tree.map(_on_host, run(*arguments))


class _Everything:
    def __contains__(self, name: object) -> bool:
        return True


class _Meter:
    """Counts the work of one call, in calls of NumPy on small arrays."""

    def __init__(self) -> None:
        self._left = float(_MOST_STEPS)

    def spend(self, steps: float) -> None:
        self._left -= steps
        if self._left < 0:
            raise UnsupportedError("the function is long enough to compile")


def _prepared(function: Function, arguments: tuple[Any, ...]) -> Function:
    # JAX keeps a trace as long as its function lives, so this one is a copy.
    closed, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    in_numpy = None
    with contextlib.suppress(UnsupportedError):
        in_numpy = _runner(Reader(_Everything(), {}).read(closed, [False] * len(closed.in_avals)))

    def run(*given: Any) -> Any:
        nonlocal in_numpy
        if in_numpy is not None:
            try:
                results = in_numpy(_Meter(), *map(_on_host, jax.tree.leaves(given)))
                return jax.tree.unflatten(jax.tree.structure(shapes), results)
            except UnsupportedError:
                in_numpy = None
        return compiled.by_xla(function, given, contextlib.nullcontext)(*given)

    return run


def _on_host(x: Any) -> Any:
    """A random key has no NumPy form."""
    return np.asarray(x) if isinstance(x.dtype, np.dtype) else x


def _runner(program: Program) -> Function:
    """The program as a function of a meter and its arguments, which gives a list."""
    slots = {variable: i for i, variable in enumerate(program.inputs, 1)}
    blank: list[Any] = [None] * (1 + len(slots))
    elements = sum(x.size for step in program.steps if not step.bodies for x in step.outputs)
    work = 1 + len(program.steps) + elements / _STEP_ELEMENTS
    steps: list[tuple[Function, list[int], int]] = []

    def slot(variable: Any) -> int:
        if variable not in slots:
            if variable.dtype != variable.aval.dtype:
                raise UnsupportedError("a constant is a random key")
            slots[variable] = len(blank)
            blank.append(variable.constant)
        return slots[variable]

    def add(function: Function, sources: list[int]) -> int:
        steps.append((function, sources, len(blank)))
        blank.append(None)
        return len(blank) - 1

    for step in program.steps:
        function, sources = _rule(step), [slot(x) for x in step.inputs]
        sources = [0, *sources] if step.bodies else sources
        result = sources[0] if function is numpy_rules.unchanged else add(function, sources)
        for i, output in enumerate(step.outputs):
            several = step.primitive.multiple_results
            slots[output] = add(operator.itemgetter(i), [result]) if several else result
    results = [slot(x) for x in program.outputs]

    def run(meter: _Meter, *arguments: Any) -> list[Any]:
        meter.spend(work)
        values = [meter, *arguments, *blank[1 + len(arguments) :]]
        for function, sources, target in steps:
            values[target] = function(*map(values.__getitem__, sources))
        return [values[i] for i in results]

    return run


def _rule(step: Step) -> Function:
    if step.bodies:
        return _LOOPS[step.name](step, *map(_runner, step.bodies))
    has_keys = any(x.dtype != x.aval.dtype for x in step.inputs + step.outputs)
    found = None if has_keys else numpy_rules.rule(step)
    return found or functools.partial(_by_jax, step)


def _by_jax(step: Step, *arguments: Any) -> Any:
    return jax.tree.map(_on_host, step.primitive.bind(*arguments, **step.params))


def _scan(step: Step, body: Function) -> Function:
    loop, order = Loop.of(step), range(step.params["length"])
    stacks = step.outputs[loop.carries :]
    if any(x.dtype != x.aval.dtype for x in stacks):
        raise UnsupportedError("a loop stacks random keys")

    def run(meter: _Meter, *given: Any) -> list[Any]:
        carry, stacked = given[loop.carried], [np.empty(x.shape, x.dtype) for x in stacks]
        for i in reversed(order) if step.params["reverse"] else order:
            results = body(meter, *given[loop.fixed], *carry, *(x[i] for x in given[loop.rows]))
            carry = results[: loop.carries]
            for stack, row in zip(stacked, results[loop.carries :], strict=True):
                stack[i] = row
        return [*carry, *stacked]

    return run


def _while(step: Step, test: Function, body: Function) -> Function:
    first, count = step.params["cond_nconsts"], step.params["body_nconsts"]
    if step.bodies[0].outputs[0].shape:
        raise UnsupportedError("the rows of a loop end at different times")

    def run(meter: _Meter, *given: Any) -> Sequence[Any]:
        carry = given[first + count :]
        while test(meter, *given[:first], *carry)[0]:
            carry = body(meter, *given[first : first + count], *carry)
        return carry

    return run


def _cond(step: Step, *branches: Function) -> Function:
    return lambda meter, index, *given: branches[index](meter, *given)


_LOOPS: dict[str, Callable[..., Function]] = {"scan": _scan, "while": _while, "cond": _cond}
