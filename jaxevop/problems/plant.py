"""What a plant declares, how it is called, and why that failed."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks


class Plant:
    """What the library asks about a plant. These answers hold for a function that JAX traces.

    Attributes:
        in_python: Whether each evaluation is a call of Python code.
        seconds: The time that such a call takes.
    """

    in_python: ClassVar[bool] = False
    seconds: float = 0.0

    def failures(self) -> list[str]:
        """Where it raised an exception or gave a value that isn't finite."""
        return []

    def abandon(self, wait: Callable[[], None]) -> None:
        """End the work that nobody wants any more. ``wait`` returns once its threads have ended."""


def traits(plant: Callable[..., Any]) -> Plant:
    """What a problem's plant declares."""
    return plant if isinstance(plant, Plant) else Plant()


class _BadOutputsError(ValueError):
    """The plant ran, but what it returned isn't a cost and constraints."""


def outputs(plant: Callable[..., Any], point: Array, params: Any) -> Array:
    """The plant's cost and constraints at one point, as one vector."""
    returned = plant(point) if params is None else plant(point, params)
    pair = returned if isinstance(returned, tuple | list) else (returned, ())
    if len(pair) != 2 or pair[0] is None:
        raise _BadOutputsError(
            f"the plant must return (cost, constraints), not {checks.show(returned)}"
        )
    cost = jnp.asarray(pair[0], float)
    constraints = jnp.asarray(() if pair[1] is None else pair[1], float)
    if cost.size != 1 or constraints.ndim > 1:
        raise _BadOutputsError(
            f"the plant must return one cost and a flat list of constraints, not shapes "
            f"{cost.shape} and {constraints.shape}"
        )
    return jnp.concatenate([cost.reshape(1), constraints.reshape(-1)])


def count_constraints(plant: Callable[..., Any], inputs: int, params: Any) -> int:
    """Trace the plant once, to learn its number of constraints and to refuse it early."""
    if not callable(plant):
        raise ValueError(f"plant must be a function of the inputs, not {checks.show(plant)}")
    try:
        shapes, structure = jax.tree.flatten(jax.tree.map(_shape_of, params))
    except TypeError:
        raise ValueError(f"params must hold only numbers, not {checks.show(params)}") from None
    count = _count if isinstance(plant, Hashable) else _count.__wrapped__
    return count(plant, inputs, structure, tuple(shapes))


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype)


@functools.lru_cache(maxsize=256)
def _count(plant: Callable[..., Any], inputs: int, structure: Any, shapes: tuple[Any, ...]) -> int:
    params = jax.tree.unflatten(structure, shapes)
    point = jax.ShapeDtypeStruct((inputs,), jnp.result_type(float))
    try:
        values = jax.eval_shape(lambda u, p: outputs(plant, u, p), point, params)
    except _BadOutputsError as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        call = "plant(u)" if params is None else "plant(u, params)"
        raise ValueError(
            f"JAX can't trace {call} with {inputs} inputs ({checks.cause(error)}); write it with "
            "jax.numpy, or wrap it with Problem.from_python"
        ) from error
    try:  # JAX clamps an index that is out of range, where NumPy objects
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda p: outputs(plant, np.ones(inputs), p), params)  # type: ignore
    except IndexError as error:
        raise ValueError(
            f"the plant reads more than the {inputs} inputs of lower, upper and start "
            f"({checks.cause(error)}); give a value for each input"
        ) from None
    except Exception:
        pass  # it needs a JAX array, and that is what it will get
    return checks.integer("the number of constraints", values.size - 1, 0, checks.MAX_CONSTRAINTS)
