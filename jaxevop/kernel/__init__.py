"""A jaxpr as one function of machine code, with a campaign in each lane of the processor's vectors.

The kernel knows JAX's primitives, and no algorithm. In the order of its work:

- ``program`` reads a jaxpr into flat lists of steps.
- ``costs`` says which arrays to unroll, and what the plain path does sooner.
- ``interpreter`` gives each step to its rule in ``rules``, and builds loops and branches.
- ``arrays`` fuses the rules' results into loops over instructions, which ``code`` defines.
- ``memory`` drops what isn't needed and lays out the rest.
- ``assembly`` writes that as LLVM's text, and ``machine`` compiles it.
- ``kernel`` calls the result from NumPy, and ``batching`` from JAX.
"""

from jaxevop.kernel.batching import PATHS, Path, check_path, refusal, vmap
from jaxevop.kernel.code import ROW
from jaxevop.kernel.costs import operations
from jaxevop.kernel.kernel import Kernel
from jaxevop.kernel.program import UnsupportedError

__all__ = [
    "PATHS",
    "ROW",
    "Kernel",
    "Path",
    "UnsupportedError",
    "check_path",
    "operations",
    "refusal",
    "vmap",
]
