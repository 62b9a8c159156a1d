"""A function of one campaign as machine code that runs a campaign in each lane."""

import ctypes
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxevop.core import checks, threads
from jaxevop.kernel import costs, interpreter, machine, memory
from jaxevop.kernel.arrays import Array, Builder, Stored
from jaxevop.kernel.assembly import Assembly
from jaxevop.kernel.code import INDEX, Buffer, Value, instructions
from jaxevop.kernel.program import Loop, Program, UnsupportedError, Variable
from jaxevop.kernel.rules.indexing import mutable

_LONG = np.dtype(np.int64)
# A short program mostly waits for its own results, which a second vector of campaigns hides. In a
# longer one, that costs more in registers than it gains.
_SHORT = 3000
_BRIEF_SECONDS = 0.002  # starting threads for less would take longer than it saves
_MOST_BYTES = 2**27  # of scratch memory for each thread; offsets in it stay far below 2**31


class Kernel:
    """Runs a jaxpr for many campaigns, as ``jax.vmap`` would. Threads may share it.

    Args:
        closed: The jaxpr of one campaign.
        varying: Which arguments have a row for each campaign. All campaigns share the others.
        summed: How many of the last results are wanted only as sums over the campaigns. Each must
            come straight from a ``scan``, with one number for each pass.
        length: The argument whose length is that ``scan``'s, if nothing else depends on how long
            it is. It may then have any length when the kernel runs.
        insist: False also refuses what ``jax.vmap`` does sooner.
        brief: Whether it will run only for seconds. It then compiles in about a third of the time.

    Attributes:
        scratch_bytes: The memory that one thread works in.
        pace: The seconds that a campaign took in the latest call, on one core.

    Raises:
        UnsupportedError: With the reason.
    """

    def __init__(
        self,
        closed: Any,
        varying: Sequence[bool],
        summed: int = 0,
        length: int | None = None,
        insist: bool = True,
        brief: bool = False,
    ) -> None:
        self._brief = brief
        try:
            self._compile(closed, varying, summed, length, insist)
        except UnsupportedError:
            raise
        except Exception as error:  # such as a primitive that a later JAX has changed
            reason = f"the kernel couldn't be built ({checks.cause(error)})"
            warnings.warn(f"{reason}; please report this", stacklevel=1)
            raise UnsupportedError(reason) from error

    def _compile(
        self, closed: Any, varying: Sequence[bool], summed: int, length: int | None, insist: bool
    ) -> None:
        processor = machine.this_processor()
        processor = processor._replace(effort=0) if self._brief else processor
        program = interpreter.read(closed, varying)
        if any(x.dtype != x.aval.dtype for x in program.inputs + program.outputs):
            raise UnsupportedError("the kernel takes and gives no random keys")
        if not insist and costs.calls_for_all(program):
            raise UnsupportedError("its callback is quicker with many campaigns in each call")
        own = len(program.outputs) - summed
        doubled = processor.roomy and costs.length(program) <= _SHORT
        self._lanes = 2 * processor.lanes if doubled else processor.lanes
        self._inputs, self._length = program.inputs, length
        self._own, self._summed = program.outputs[:own], program.outputs[own:]
        _check_sums(program, self._summed, None if length is None else program.inputs[length])

        code = Builder(self._lanes, set() if self._brief else costs.unrolled_sizes(program))
        self._build(code, program)
        self.scratch_bytes = memory.lay_out(code.root, code.lanes)
        if self.scratch_bytes > _MOST_BYTES:
            size = f"{self.scratch_bytes / 2**20:,.0f} MB for each thread"
            raise UnsupportedError(f"the campaign's state is too large for lanes ({size})")
        assembly = Assembly(code.root, code.lanes, processor.architecture)
        self._constants = [x for x in code.arguments if x is not None]
        self._callbacks, self.pace = assembly.callbacks, math.inf
        vectors = (x for x in instructions(code.root) if x.varying)
        self._frame_bytes = self._lanes * sum(x.dtype.itemsize for x in vectors)  # at worst
        self._code = machine.MachineCode(assembly.text, processor)

    def __call__(
        self, arguments: Sequence[Any], own: list[np.ndarray] | None = None
    ) -> tuple[list[np.ndarray], list[list[np.ndarray]]]:
        """Each campaign's own results, with a row for each; and the sums.

        Args:
            arguments: Arrays of the jaxpr's types, with one more axis in front where they vary.
            own: Arrays to fill with the first. By default the campaigns lie side by side in
                memory, which suits NumPy's reductions.

        Returns:
            For each summed result, a list in 64 bits: its sum, and for floats the sum of squares.
        """
        arrays = [np.asarray(x) for x in arguments]
        (count,) = {len(x) for x, v in zip(arrays, self._inputs, strict=True) if v.varying}
        for i, (x, variable) in enumerate(zip(arrays, self._inputs, strict=True)):
            shape = (count, *variable.shape) if variable.varying else variable.shape
            if x.dtype != variable.dtype or (x.shape != shape and i != self._length):
                raise TypeError(f"argument {i} is {x.dtype}{x.shape}, not {variable.dtype}{shape}")
        if own is None:
            own = [np.empty((x.size, count), x.dtype).T.reshape(count, *x.shape) for x in self._own]
        given = list(zip(arrays + own, self._inputs + self._own, strict=True))
        shared = [np.ascontiguousarray(x) for x, v in given[: len(arrays)] if not v.varying]
        rows = [
            x.reshape(count, v.size)
            for i, (x, v) in enumerate(given)
            if v.varying or i >= len(arrays)
        ]
        length = 0 if self._length is None else len(arrays[self._length])

        def run(first: int, stop: int) -> list[list[np.ndarray]]:
            return self._run(shared, [x[first:stop] for x in rows], length)

        brief = self.pace * count < _BRIEF_SECONDS and threads.has_room(self._frame_bytes)
        parts = [run(0, count)] if brief else threads.in_parts(run, count, self._lanes)
        return own, jax.tree.map(lambda *x: sum(x[1:], x[0]), *parts)

    def _build(self, code: Builder, program: Program) -> None:
        """A loop over blocks of campaigns. The arguments are in the order that ``_run`` has."""
        fetched = [x for x in program.inputs if x.varying]
        numbers = code.argument(2 + 2 * len(fetched + self._own), _LONG)
        count, length, *strides = (code.load(numbers, i, code.root) for i in range(numbers.size))
        known: dict[Variable, Array] = {
            x: Stored(code, x.shape, code.argument(x.size, x.dtype))
            for x in program.inputs
            if not x.varying
        }
        rows = [
            _Rows(code.argument(x.size, x.dtype), *strides[2 * k : 2 * k + 2])
            for k, x in enumerate(fetched + self._own)
        ]
        sums = {x: [code.argument(x.size, t) for t in _sum_types(x)] for x in self._summed}
        scanned = None if self._length is None else length.cast(INDEX)

        with code.block("for", (count + (code.lanes - 1)) // code.lanes) as blocks:
            first = blocks.counter * code.lanes
            present = (count - first).min(code.lanes).cast(INDEX)
            code.active = code.lane < present
            buffers = [code.buffer(x.shape, x.dtype, True) for x in fetched]
            with code.block("for", code.lanes) as lane:
                row = first + lane.counter.min(present - 1).cast(_LONG)  # spares repeat the last
                for buffer, source in zip(buffers, rows, strict=False):
                    for i, place in source.places(code, row):
                        code.store(buffer, i, code.load(source.buffer, place, None), lane.counter)
            known |= {x: Stored(code, x.shape, y) for x, y in zip(fetched, buffers, strict=True)}
            inputs = [known[x] for x in program.inputs]
            results = interpreter.Interpreter(code, sums, scanned).run(program, inputs)
            buffers = [mutable(code, x, True) for x in results[: len(self._own)]]
            with code.block("for", present) as lane:
                row = first + lane.counter.cast(_LONG)
                for buffer, target in zip(buffers, rows[len(fetched) :], strict=True):
                    for i, place in target.places(code, row):
                        code.store(target.buffer, place, code.load(buffer, i, None, lane.counter))

    def _run(
        self, shared: list[np.ndarray], rows: list[np.ndarray], length: int
    ) -> list[list[np.ndarray]]:
        """Some campaigns, in this thread. ``rows`` are their arguments, then their results."""
        sums = [[np.zeros(length or x.shape, t) for t in _sum_types(x)] for x in self._summed]
        if len(rows[0]) == 0:
            return sums
        strides = [stride // x.itemsize for x in rows for stride in x.strides]
        numbers = np.array([len(rows[0]), length, *strides], _LONG)
        every = [numbers, *shared, *rows, *(x for pair in sums for x in pair), *self._constants]
        table = np.array([x.ctypes.data for x in every], np.uintp)
        scratch = np.empty(self.scratch_bytes + memory.ALIGNMENT, np.uint8)
        scratch = scratch[-scratch.ctypes.data % memory.ALIGNMENT :]
        errors: list[BaseException] = []

        def host(number: int) -> bool:
            try:
                self._callbacks[number](scratch, self._lanes)
            except BaseException as error:  # it can't pass through machine code
                errors.append(error)
            return bool(errors)

        pointers = map(ctypes.c_void_p, (table.ctypes.data, scratch.ctypes.data))
        callback, began = machine.Host(host), time.thread_time()
        self._code.entry(*pointers, callback)
        self.pace = (time.thread_time() - began) / len(rows[0])
        for error in errors:
            message = f"a callback raised {type(error).__name__}: {error}"
            raise jax.errors.JaxRuntimeError(message) from error
        return sums


class _Rows(NamedTuple):
    """A matrix of the caller's with a row for each campaign, and its two strides."""

    buffer: Buffer
    down: Value
    along: Value

    def places(self, code: Builder, row: Value) -> Iterator[tuple[Any, Value]]:
        """Each element's number, with its offset in the matrix."""
        for (i,) in code.each((self.buffer.size,), 2):
            yield i, row * self.down + (code.constant(0) + i).cast(_LONG) * self.along


def _sum_types(x: Variable) -> list[np.dtype]:
    return [np.dtype(np.float64)] * 2 if x.dtype.kind == "f" else [_LONG]


def _check_sums(program: Program, summed: list[Variable], scanned: Variable | None) -> None:
    for step in program.steps if summed else ():
        loop = Loop.of(step) if step.name == "scan" else None
        stacks = step.outputs[loop.carries :] if loop else []
        if loop and all(x in stacks and x.uses == len(x.shape) == 1 for x in summed):
            alone = step.inputs[loop.rows] == [scanned] and len(stacks) == len(summed)
            if scanned is None or (alone and scanned.uses == 1):
                return
    if summed or scanned:
        raise UnsupportedError("the kernel can sum only what comes straight from one scan")
