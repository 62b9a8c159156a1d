"""Run a program's rules in turn, and build its loops and branches.

Lanes may disagree on a branch, or on when a loop ends. A branch is then entered, and a loop goes
on, while any lane needs that, and the other lanes keep what they have.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxevop.kernel.arrays import Array, Builder, Constant, Stored, offset
from jaxevop.kernel.code import INDEX, Buffer, Value, where
from jaxevop.kernel.program import Loop, Program, Reader, Step, Variable
from jaxevop.kernel.rules import EXPANSIONS, RULES
from jaxevop.kernel.rules.elementwise import mapped
from jaxevop.kernel.rules.indexing import assign, mutable
from jaxevop.kernel.rules.reductions import reduced

_DEEPEST = 24  # reading an element recurses through so many operations at most


def read(closed: Any, varying: Sequence[bool]) -> Program:
    """A closed jaxpr as a program that has only primitives with a rule."""
    return Reader({*RULES, "scan", "while", "cond"}, EXPANSIONS).read(closed, varying)


@dataclasses.dataclass
class Interpreter:
    """Builds the code of programs.

    Attributes:
        sums: For a ``scan``'s stacked result that isn't kept, but summed over the campaigns: the
            buffers that get the sums of its first, and perhaps second, power.
        length: That ``scan``'s length, where it is known only when the kernel runs.
    """

    code: Builder
    sums: dict[Variable, list[Buffer]]
    length: Value | None

    def run(self, program: Program, arguments: Sequence[Array]) -> list[Array]:
        """The program's results."""
        known = _Arrays(self.code, zip(program.inputs, arguments, strict=True))
        self._steps(program.steps, known)
        return [known[x] for x in program.outputs]

    def _steps(self, steps: list[Step], known: dict[Variable, Array]) -> None:
        own = {"scan": self._scan, "while": self._while, "cond": self._cond}
        for step in steps:
            inputs = [known[x] for x in step.inputs]
            if not step.has_effects and not any(x.size for x in step.outputs):
                results = [Array(self.code, x.shape, x.dtype) for x in step.outputs]
            elif step.name in own:
                results = own[step.name](step, [x.computed() for x in inputs])
            else:
                results = RULES[step.name](self.code, step, *inputs)
            results = [results] if isinstance(results, Array) else results
            for x, result in zip(step.outputs, results, strict=True):
                known[x] = result.computed() if x.uses > 1 or result.depth > _DEEPEST else result

    def _scan(self, step: Step, inputs: list[Array]) -> list[Array]:
        code, loop, (body,) = self.code, Loop.of(step), step.bodies
        carries = self._carries(inputs[loop.carried], body.inputs[loop.carried])
        stacks, length = step.outputs[loop.carries :], step.params["length"]
        kept = [code.buffer(x.shape, x.dtype) for x in stacks]
        if self.length is not None and any(x in self.sums for x in stacks):
            length = self.length
        if length is not self.length and length == 0:
            return self._contents(carries + kept, step.outputs)
        known = _Arrays(code, zip(body.inputs[loop.fixed], inputs[loop.fixed], strict=True))
        before, inside = _hoisted(body.steps, set(known))
        self._steps(before, known)
        for x in (x for each in inside for x in each.inputs if x in known):
            known[x] = known[x].computed()
        with code.block("for", length) as scope:
            i = length - 1 - scope.counter if step.params["reverse"] else scope.counter
            rows = [x.view(x.shape[1:], lambda j: (i, *j)) for x in inputs[loop.rows]]
            old = self._contents(carries, step.outputs)
            known.update(zip(body.inputs[loop.fixed.stop :], old + rows, strict=True))
            self._steps(inside, known)
            results = [known[x] for x in body.outputs]
            for x, buffer, row in zip(stacks, kept, results[loop.carries :], strict=True):
                if x in self.sums:
                    self._add_up(self.sums[x], i, row.at(()))
                else:
                    row.write(buffer, lambda j, shape=x.shape: offset((i, *j), shape))  # type: ignore[misc]
            self._carry_on(carries, old, results[: loop.carries])
        return self._contents(carries + kept, step.outputs)

    def _while(self, step: Step, inputs: list[Array]) -> list[Array]:
        code, (test, body) = self.code, step.bodies
        first, second = step.params["cond_nconsts"], len(inputs) - len(step.outputs)
        carries = self._carries(inputs[second:], body.inputs[second - first :])
        with code.block("while"):
            old = self._contents(carries, step.outputs)
            # The test gives an array where an inner vmap has made one loop of several.
            going = self.run(test, inputs[:first] + old)[0].computed()
            needed = reduced(
                code, "or", going, range(len(going.shape)), test.outputs[0].varying
            ).at(())
            code.effect("break", (~code.across("any", needed & code.active),), None)
            with self._only(needed):
                new = self.run(body, inputs[first:second] + old)
            if going.shape or needed.varying:
                new = [_merged(going, *pair) for pair in zip(new, old, strict=True)]
            self._carry_on(carries, old, new)
        return self._contents(carries, step.outputs)

    def _cond(self, step: Step, inputs: list[Array]) -> list[Array]:
        code, index = self.code, inputs[0].at(()).cast(INDEX)
        results = [code.buffer(x.shape, x.dtype, x.varying) for x in step.outputs]
        for k, branch in enumerate(step.bodies):
            last = k == len(step.bodies) - 1
            chosen = (index >= k) | (index < 0) if last else index.eq(k)
            with code.block("if", code.across("any", chosen & code.active)), self._only(chosen):
                old = self._contents(results, step.outputs)
                new = self.run(branch, inputs[1:])
                if k and index.varying:
                    mask = Array(code, (), chosen.dtype, lambda _, chosen=chosen: chosen)
                    new = [_merged(mask, *pair) for pair in zip(new, old, strict=True)]
                self._carry_on(results, old, new)
        return self._contents(results, step.outputs)

    def _carries(self, first: list[Array], variables: list[Variable]) -> list[Buffer]:
        return [mutable(self.code, x, v.varying) for x, v in zip(first, variables, strict=True)]

    def _contents(self, buffers: list[Buffer], variables: list[Variable]) -> list[Array]:
        """The buffers as they are in the present scope."""
        return [Stored(self.code, v.shape, x) for x, v in zip(buffers, variables, strict=False)]

    def _carry_on(self, buffers: list[Buffer], old: list[Array], new: list[Array]) -> None:
        """Replace the buffers' contents. All new values are read first, since they may be old."""

        def detached(x: Array) -> Array:
            if self.code.unrolls(x.shape):
                values = {i: x.at(i) for i in np.ndindex(x.shape)}
                return Array(self.code, x.shape, x.dtype, values.__getitem__)
            return x.copy() if x.stored().buffer in buffers else x.stored()

        changes = [
            (b, detached(y)) for b, x, y in zip(buffers, old, new, strict=True) if x is not y
        ]
        self.code.close_loops()
        for buffer, x in changes:
            assign(self.code, buffer, x)

    def _add_up(self, buffers: list[Buffer], position: Any, value: Value) -> None:
        code, value = self.code, value.cast(buffers[0].dtype)
        for buffer, term in zip(buffers, (value, value * value), strict=False):
            total = code.across("sum", where(code.active, term, 0))
            code.store(buffer, position, code.load(buffer, position, None) + total)

    @contextlib.contextmanager
    def _only(self, lanes: Value) -> Iterator[None]:
        around, self.code.active = self.code.active, self.code.active & lanes
        yield
        self.code.active = around


class _Arrays(dict[Variable, Array]):
    """Each variable's array. A constant gets one when it is first read."""

    def __init__(self, code: Builder, given: Any) -> None:
        super().__init__(given)
        self._code = code

    def __missing__(self, x: Variable) -> Array:
        assert x.constant is not None
        return self.setdefault(x, Constant(self._code, x.constant))


def _hoisted(steps: list[Step], fixed: set[Variable]) -> tuple[list[Step], list[Step]]:
    """A loop's steps: those that give the same in every pass, and the rest."""
    before, inside = [], []
    for step in steps:
        if step.has_effects or any(x.constant is None and x not in fixed for x in step.inputs):
            inside.append(step)
        else:
            before.append(step)
            fixed.update(step.outputs)
    return before, inside


def _merged(mask: Array, new: Array, old: Array) -> Array:
    """The new array where a mask over its first axes is true, and elsewhere the old one."""
    if new is old:
        return old
    spread = mask.view(old.shape, lambda i: i[: len(mask.shape)])
    return mapped(old.code, old, where, spread, new, old)
