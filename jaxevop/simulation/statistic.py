"""A user's function of one campaign's trace, checked before any campaign runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevop.core import checks
from jaxevop.core.snapshot import Program, Snapshot
from jaxevop.simulation.trace import Trace


@dataclasses.dataclass(frozen=True)
class Statistic:
    """The function as it was when it was given.

    Attributes:
        name: For messages and tables.
        function: Its snapshot.
    """

    name: str
    function: Callable[[Trace], Any]

    @classmethod
    def of(cls, name: str, function: Any) -> "Statistic":
        if not callable(function):
            raise ValueError(
                f"the statistic {name!r} must be a function of a trace, such as "
                f"lambda trace: trace.final_cost, not {checks.show(function)}"
            )
        return cls(name, Snapshot.of(function))

    def __call__(self, trace: Trace) -> Any:
        return jax.tree.map(jnp.asarray, self.function(trace))

    def examine(self, shapes: Trace, several: bool = False) -> "Examined":
        """Trace it, and refuse what isn't one number; with ``several``, a pytree of numbers."""
        try:
            program = Program.of(self, shapes)
        except Exception as error:
            raise ValueError(
                f"JAX can't trace the statistic {self.name!r} ({checks.cause(error)}); write it "
                "with jax.numpy, and with jnp.where in place of if and of boolean indices"
            ) from error
        results = program.closed.out_avals
        single = all(x.shape == () and _is_real(x.dtype) for x in results)
        if not (results and single and (several or jax.tree_util.treedef_is_leaf(program.results))):
            given = jax.tree.unflatten(program.results, [x.str_short() for x in results])
            raise ValueError(
                f"the statistic {self.name!r} must give one number or boolean for a campaign, not "
                f"{checks.show(given)}; reduce an array with max, mean or any"
            )
        sizes = np.array([x.size for x in program.closed.in_avals]) * program.reads()
        return Examined(results[0].dtype == bool, program.results, sizes)


@dataclasses.dataclass(frozen=True)
class Examined:
    """What tracing shows of a statistic.

    Attributes:
        boolean: Whether it gives True or False.
        results: The structure of what it gives.
        reads: How many numbers it needs of each leaf of the trace.
    """

    boolean: bool
    results: Any
    reads: np.ndarray


def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (np.bool_, np.integer, np.floating))
