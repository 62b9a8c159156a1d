"""Calls of Python from a kernel, for the lanes that really reach them."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxevop.kernel.arrays import Array, Builder, Stored
from jaxevop.kernel.code import BOOL, Buffer
from jaxevop.kernel.program import Step, UnsupportedError, Variable
from jaxevop.kernel.rules.indexing import mutable

BATCHED = ("expand_dims", "broadcast_all")
"""The ways in which a callback may take the rows of many campaigns."""

_ONE_AT_A_TIME = threading.RLock()  # a user's function needn't be safe for threads


@dataclasses.dataclass(frozen=True, eq=False)
class Callback:
    """A call, and where it finds its lanes' mask, its arguments and its results."""

    step: Step
    buffers: list[Buffer]

    def __call__(self, scratch: np.ndarray, lanes: int) -> None:
        def rows(buffer: Buffer, shape: tuple[int, ...]) -> np.ndarray:
            """The buffer as an array with a row for each lane, or with one for them all."""
            shape = (*shape, lanes if buffer.varying else 1)
            return np.moveaxis(np.ndarray(shape, buffer.dtype, scratch, buffer.address or 0), -1, 0)

        step, method = self.step, self.step.params.get("vmap_method")
        shapes = [(), *(x.shape for x in step.inputs + step.outputs)]
        mask, *arrays = map(rows, self.buffers, shapes)
        arguments, results = arrays[: len(step.inputs)], arrays[len(step.inputs) :]
        active = np.flatnonzero(mask)
        batch = method in BATCHED and any(len(x) > 1 for x in arguments)
        for chosen in [active] if batch else active:
            shared = [0] if method == "expand_dims" and batch else 0 * chosen
            answers = self._call([np.array(x[chosen if len(x) > 1 else shared]) for x in arguments])
            for result, answer, out in zip(results, answers, step.outputs, strict=True):
                result[chosen] = _checked(answer, out, np.shape(chosen))

    def _call(self, arguments: list[np.ndarray]) -> Any:
        given = jax.device_put(arguments, jax.local_devices(backend="cpu")[0])
        with _ONE_AT_A_TIME:
            if self.step.outputs:
                return self.step.params["callback"](*given)
            self.step.primitive.impl(*given, **self.step.params)
        return []


def _checked(answer: Any, out: Variable, batch: tuple[int, ...]) -> np.ndarray:
    answer, shape = np.asarray(answer), (*batch, *out.shape)
    if (answer.shape, jax.dtypes.canonicalize_dtype(answer.dtype)) != (shape, out.dtype):
        raise ValueError(
            f"a callback returned {answer.dtype} of shape {answer.shape}, but it was declared to "
            f"return {out.dtype} of shape {shape}"
        )
    return answer


def _callback(code: Builder, step: Step, *arguments: Array) -> list[Array]:
    if any(x.dtype != x.aval.dtype for x in step.inputs + step.outputs):
        raise UnsupportedError("the kernel can't hand a random key to a callback")
    code.store(mask := code.buffer((), BOOL, True), 0, code.active)
    given = [mutable(code, x, v.varying) for x, v in zip(arguments, step.inputs, strict=True)]
    results = [code.buffer(out.shape, out.dtype, True) for out in step.outputs]
    code.effect("callback", (), Callback(step, [mask, *given, *results]))
    return [Stored(code, out.shape, x) for out, x in zip(step.outputs, results, strict=True)]


RULES: dict[str, Callable[..., Any]] = dict.fromkeys(
    ("pure_callback", "io_callback", "debug_callback", "debug_print"), _callback
)
