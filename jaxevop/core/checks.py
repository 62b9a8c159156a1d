"""Checks on what users pass in. Each raises a one-line ``ValueError`` with the remedy.

Values that JAX is tracing can't be seen, so only their shapes are checked.
"""

import difflib
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevop.core.pytree import Numbers

MAX_INPUTS = 200
MAX_CONSTRAINTS = 200
MAX_CYCLES = 100_000
MAX_CAMPAIGNS = 10**12


class _Default(int):
    """A number that can be told from the same one given by the caller."""


USUAL_CYCLES: int = _Default(40)


def is_traced(*values: Any) -> bool:
    """Whether JAX is tracing any leaf of the values."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def show(value: Any) -> str:
    """A value on one short line, for a message."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        if not isinstance(value.dtype, np.dtype):
            return f"a JAX key of shape {value.shape}"
        value = value.tolist()
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else text[:77] + "..."


def cause(error: BaseException) -> str:
    """An exception on one line, for a message."""
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {first_line}"


def array(name: str, value: Any) -> Numbers:
    """Finite numbers of any shape, as a float64 NumPy array unless they are traced."""
    if value is None:
        raise ValueError(f"{name} is missing; give it as a number or a list of numbers")
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, not {show(value)}")
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, not {show(value)}")
    return numbers.astype(np.float64)


def vector(name: str, value: Any) -> Numbers:
    """A list of finite numbers; a single number counts as a list of one."""
    numbers = array(name, value)
    if numbers.ndim > 1:
        raise ValueError(f"{name} must be a flat list of numbers, not of shape {numbers.shape}")
    return numbers.reshape(-1)


def number(name: str, value: Any) -> Numbers:
    """One finite number, as a Python float unless it is traced."""
    numbers = array(name, value)
    if numbers.size != 1:
        raise ValueError(f"{name} must be one number, not {show(value)}")
    return numbers.reshape(()) if is_traced(numbers) else numbers.item()


def require(name: str, value: Numbers, holds: Callable[[Any], Any], wanted: str) -> Numbers:
    """Return ``value`` if ``holds`` is true of every element; ``wanted`` says so in words."""
    if not is_traced(value) and not np.all(holds(np.asarray(value))):
        raise ValueError(f"{name} must be {wanted}, not {show(value)}")
    return value


def non_negative(name: str, value: Any) -> Numbers:
    """One number that is 0 or more."""
    return require(name, number(name, value), lambda x: x >= 0, "0 or more")


def positive(name: str, value: Any) -> Numbers:
    """One number above 0."""
    return require(name, number(name, value), lambda x: x > 0, "above 0")


def probability(name: str, value: Any) -> Numbers:
    """One number strictly between 0 and 1."""
    return require(name, number(name, value), lambda x: (x > 0) & (x < 1), "between 0 and 1")


def radius(value: Any) -> Numbers:
    """An excitation radius."""
    wanted = "in (0, 0.5], as a fraction of each input's range (0.05 is usual)"
    return require("radius", number("radius", value), lambda x: (x > 0) & (x <= 0.5), wanted)


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A whole number from ``low`` to ``high``; ``1e6`` counts as one."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or not low <= count <= high:
        given = "a traced value (make it static)" if is_traced(value) else show(value)
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {given}")
    return count


def cycles(value: Any) -> int:
    """The length of a campaign."""
    return integer("cycles", value, 1, MAX_CYCLES)


def length(given_cycles: Any, experiments: Any) -> tuple[int, int | None]:
    """A campaign's most cycles, and its budget of experiments if it has one."""
    if experiments is None:
        return cycles(given_cycles), None
    if given_cycles is not USUAL_CYCLES and given_cycles is not None:
        raise ValueError("cycles and experiments each set a campaign's length; give only one")
    budget = integer("experiments", experiments, 2, MAX_CYCLES + 1)
    return budget - 1, budget  # after the first experiment, each cycle may make as few as one


def campaigns(value: Any) -> int:
    """The size of a study."""
    return integer("campaigns", value, 1, MAX_CAMPAIGNS)


def seed(value: Any) -> int:
    """The seed of a study."""
    return integer("seed", value, 0, 2**32 - 1)


def unknown(kind: str, name: Any, known: Iterable[str]) -> ValueError:
    """The error for a name that isn't one of ``known``, with the nearest as a suggestion."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    guess = f"did you mean {nearest[0]!r}? " if nearest else ""
    return ValueError(f"unknown {kind} {name!r}; {guess}(choose from {', '.join(names)})")


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """One of a few words."""
    words = list(options)
    if value not in words:
        raise unknown(name, value, words)
    return value
