"""A study's settings as plain data: for tables, saved results and checkpoints."""

import functools
import importlib.metadata
import platform
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.pytree import Pytree
from jaxevop.problems.problem import Problem


def describe(
    problem: Problem, algorithm: Algorithm, cycles: int, seed: int, experiments: int | None = None
) -> dict[str, Any]:
    """Everything that decides a campaign's course, apart from the code of the user's functions."""
    settings = {
        "problem": plain(problem),
        "algorithm": plain(algorithm),
        "cycles": cycles,
        "seed": seed,
        "precision": jnp.result_type(float).name,
    }
    if experiments is not None:
        settings["experiments"] = experiments
    if (errors := problem.surrogate_error) is not None:
        settings["surrogate_error"] = errors.tolist()
    return settings


def plain(value: Any) -> Any:
    """A value as JSON can hold it. Of a function, only the name is kept."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Pytree):
        return {"type": type(value).__name__, **plain(vars(value))}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if callable(value):
        return f"function {getattr(value, '__name__', type(value).__name__)}"
    if isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        return np.asarray(value).tolist()
    leaves = jax.tree.leaves(value)
    return type(value).__name__ if leaves and leaves[0] is value else plain(leaves)


def differences(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """Where two descriptions differ, in words.

    A setting that only one of them has is let be, unless it is an option of the problem in use.
    """
    if isinstance(old, dict) and isinstance(new, dict) and old.get("type") == new.get("type"):
        if name in ("problem", "problem.noise_model"):  # options added since are None by default
            old = dict.fromkeys(new) | old
        for key in old:
            if key in new and key != "surrogate_error":  # another machine rounds it differently
                yield from differences(old[key], new[key], f"{name}.{key}".lstrip("."))
    elif old != new:
        was, now = (x.get("type", x) if isinstance(x, dict) else x for x in (old, new))
        yield f"{name} was {checks.show(was)} and is now {checks.show(now)}"


@functools.cache
def versions() -> dict[str, str]:
    """The versions of Python and of the libraries behind a result."""
    libraries = ("jaxevop", "jax", "jaxlib", "numpy", "scipy")
    return {"python": platform.python_version()} | {name: _version(name) for name in libraries}


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
