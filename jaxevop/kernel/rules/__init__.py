"""What the kernel makes of each of JAX's primitives.

A rule is ``rule(code, step, *arrays)``, and gives an array or a list of them. A primitive that can
be written in terms of others is an expansion instead. Loops and branches are in ``interpreter``.
"""

from collections.abc import Callable
from typing import Any

from jaxevop.kernel.rules import (
    callbacks,
    elementwise,
    expansions,
    indexing,
    random,
    reductions,
    samplers,
    shapes,
)

EXPANSIONS = expansions.EXPANSIONS | samplers.EXPANSIONS

RULES: dict[str, Callable[..., Any]] = {
    **elementwise.RULES,
    **shapes.RULES,
    **reductions.RULES,
    **indexing.RULES,
    **random.RULES,
    **callbacks.RULES,
}

__all__ = ["EXPANSIONS", "RULES"]
