"""Whether the user's code is what it was when a checkpoint was saved.

Each part has two digests. That of its traced program is a proof, but a callback has none, and an
upgrade may change it. That of its Python source outlasts both, but doesn't see the files it reads.
"""

import enum
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core.pytree import Pytree
from jaxevop.core.snapshot import Fixed, Program, is_ours, unwrapped
from jaxevop.core.source import source_digest
from jaxevop.problems.plant import Plant
from jaxevop.problems.problem import Problem
from jaxevop.simulation.run import simulate, trace_shapes
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.statistic import Statistic
from jaxevop.simulation.trace import Trace

_CAMPAIGN = "the code of the plant, the noise or the algorithm"

# A program's digest knows its arguments by their places. These fields of a trace keep the places
# that they had in version 0.2, and so the statistics in its checkpoints keep their digests.
_FIRST_FIELDS = (
    *("points", "made", "cycle", "cost", "constraints", "measured_cost", "measured_constraints"),
    *("reference", "reference_cost", "status", "info"),
)


class _EarlierTrace(Trace):
    """Its properties trace to the operations that they did in version 0.2, for the same reason."""

    @property
    def violations(self) -> jax.Array:
        return jnp.any(self.constraints > 0, axis=-1)


class Evidence(enum.Enum):
    """What is known of code that its traced program doesn't prove to be the same."""

    SAME_SOURCE = enum.auto()
    NOT_RECORDED = enum.auto()  # an earlier version kept nothing that can be compared
    UNKNOWN = enum.auto()
    CHANGED = enum.auto()


class Doubt(NamedTuple):
    """A part of the user's code, in words, and what is known of it."""

    subject: str
    evidence: Evidence


def code_digests(
    problem: Problem, algorithm: Algorithm, statistics: Sequence[Statistic], cycles: int
) -> dict[str, dict[str, str | None]]:
    """The ``traced`` and the ``source`` digest of each part of a study that the user wrote."""
    simulator, found = Simulator(problem, algorithm).current().normalised(), {}
    if own := list(_own_code((problem, algorithm))):
        key = jax.ShapeDtypeStruct((2,), jnp.uint32)
        program = Program.of(lambda key: simulate(simulator, key, cycles), key)
        found[_CAMPAIGN] = {"traced": program.stored_digest, "source": source_digest(own)}
    for statistic in statistics:
        found[_subject(statistic.name)] = {
            "traced": _traced(statistic, trace_shapes(simulator, cycles)),
            "source": source_digest(unwrapped(statistic.function)),
        }
    return found


def doubts(old: dict[str, Any], new: dict[str, Any]) -> list[Doubt]:
    """The parts that aren't proved the same, given the fingerprints of two checkpoints."""
    earlier, upgraded = "code" not in old, is_upgraded(old, new)
    before = _earlier_code(old) if earlier else old["code"]
    none = {"traced": None, "source": None}
    found = []
    for subject in new["code"] | before:
        was, now = before.get(subject, none), new["code"].get(subject, none)
        both_traced = None not in (was["traced"], now["traced"])
        same_source = now["source"] is not None and was["source"] == now["source"]
        if both_traced and was["traced"] == now["traced"]:
            continue
        if both_traced and not upgraded:
            # With the same source, it has read a file that changed, or JAX has other settings.
            evidence = Evidence.UNKNOWN if same_source else Evidence.CHANGED
        elif earlier and (subject not in before or (both_traced and _jax(old) != _jax(new))):
            evidence = Evidence.NOT_RECORDED
        else:
            evidence = Evidence.SAME_SOURCE if same_source else Evidence.UNKNOWN
        found.append(Doubt(subject, evidence))
    return found


def is_upgraded(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether two fingerprints come from different versions of JAX or of this package."""
    return old["behaviour"].get("versions") != new["behaviour"]["versions"]


def _jax(fingerprint: dict[str, Any]) -> str:
    return fingerprint["behaviour"]["versions"][0]


def _subject(statistic: str) -> str:
    return f"the statistic {statistic!r}"


def _earlier_code(old: dict[str, Any]) -> dict[str, Any]:
    """Earlier versions kept only each statistic's traced digest."""
    kept = old["behaviour"].get("statistics", {})
    return {_subject(name): {"traced": x[0], "source": None} for name, x in kept.items()}


def _traced(statistic: Statistic, shapes: Trace) -> str | None:
    paths, structure = jax.tree.flatten_with_path(_EarlierTrace(**vars(shapes)))
    order = sorted(range(len(paths)), key=lambda i: paths[i][0][0].name not in _FIRST_FIELDS)

    def reordered(*leaves: Any) -> Any:
        placed = dict(zip(order, leaves, strict=True))
        return statistic(jax.tree.unflatten(structure, [placed[i] for i in range(len(order))]))

    return Program.of(reordered, *(paths[i][1] for i in order)).stored_digest


def _own_code(thing: Any) -> Iterator[Any]:
    """The user's functions and classes in a tree. Its numbers are among a study's settings."""
    thing = unwrapped(thing.value if isinstance(thing, Fixed) else thing)
    if isinstance(thing, Plant):
        yield thing.definition()
    elif isinstance(thing, Pytree):
        if not is_ours(thing):
            yield type(thing)
        yield from _own_code(vars(thing))
    elif isinstance(thing, dict | list | tuple) and not callable(thing):
        for item in [thing[key] for key in sorted(thing)] if isinstance(thing, dict) else thing:
            yield from _own_code(item)
    elif not (thing is None or isinstance(thing, str) or is_ours(thing) or _is_numbers(thing)):
        yield thing


def _is_numbers(thing: Any) -> bool:
    return isinstance(thing, int | float | np.generic | np.ndarray | jax.Array)
