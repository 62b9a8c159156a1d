"""``jax.random``'s default generator. A key is one element: its two words, side by side."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxevop.core.random import threefry_rounds
from jaxevop.kernel.arrays import Array, Builder, Index, offset, tabulate
from jaxevop.kernel.code import Value, where
from jaxevop.kernel.program import Step
from jaxevop.kernel.rules.elementwise import stretched


def _wrap(code: Builder, step: Step, words: Array) -> Array:
    def key(i: Index) -> Value:
        high, low = (words.at((*i, k)).cast(np.uint64) for k in (0, 1))
        return high << 32 | low

    return Array(code, words.shape[:-1], step.outputs[0].dtype, key, 1 + words.depth)


def _unwrap(code: Builder, step: Step, keys: Array) -> Array:
    def word(i: Index) -> Value:
        key = keys.at(i[:-1])
        return where(code.constant(0).eq(i[-1]), key >> 32, key).cast(np.uint32)

    keys = keys.computed()
    return Array(code, (*keys.shape, 2), step.outputs[0].dtype, word, 1)


def _threefry(code: Builder, step: Step, *operands: Array) -> list[Array]:
    def words(indices: list[Index]) -> Any:
        pairs = [threefry_rounds(*(x.at(i) for x in operands)) for i in indices]
        return zip(*pairs, strict=True)

    shape, dtype = step.outputs[0].shape, step.outputs[0].dtype
    operands = tuple(stretched(x, shape) for x in operands)
    return tabulate(code, shape, [dtype, dtype], words)


def _counters(code: Builder, step: Step) -> list[Array]:
    """Each element's position, as an upper word and a lower one."""
    shape, dtype = step.outputs[0].shape, step.outputs[0].dtype
    lower = Array(code, shape, dtype, lambda i: (code.constant(0) + offset(i, shape)).cast(dtype))
    return [Array(code, shape, dtype, lambda i: code.constant(0, dtype)), lower]


RULES: dict[str, Callable[..., Any]] = {
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
    "threefry2x32": _threefry,
    "iota_2x32_shape": _counters,
}
