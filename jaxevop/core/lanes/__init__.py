"""A ``vmap`` for many small problems, which keeps the batch axis last.

``jax.vmap`` puts the batch axis in front of short axes, and XLA's CPU loops then hardly use vector
instructions. Here every array has the problems side by side along its last axis, each in a *lane*,
so the innermost loop is always long and contiguous. The function itself stays ordinary
``jax.numpy`` code, written once for any size.
"""

from jaxevop.core.lanes.interpret import AXIS, first, together
from jaxevop.core.lanes.maps import FEWEST, in_blocks, vmap
from jaxevop.core.lanes.options import compiler_options, room, width

__all__ = [
    "AXIS",
    "FEWEST",
    "compiler_options",
    "first",
    "in_blocks",
    "room",
    "together",
    "vmap",
    "width",
]
