"""What a plant declares, how it is called, and why that failed."""

import contextlib
import dataclasses
import functools
import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import ambient, checks
from jaxevop.core.pytree import widened
from jaxevop.core.snapshot import Fixed, Snapshot, unfixed

_MANY_OPERATIONS = 1500  # compiling takes 10 s or more from about here


class Plant:
    """What the library asks about a plant. These answers hold for a function that JAX traces.

    Attributes:
        in_python: Whether each evaluation is a call of Python code.
        seconds: The time that such a call takes.
        errors: For a surrogate, each output's root-mean-square error, and below it the largest.
    """

    in_python: ClassVar[bool] = False
    seconds: float = 0.0
    errors: np.ndarray | None = None

    def check(self, lower: Any, upper: Any, params: Any) -> None:
        """Refuse a box or parameters that it can't take."""

    def check_steps(self, start: Any, steps: Any) -> None:
        """Refuse a start, or steps of the inputs, that lead to points which it can't take."""

    def definition(self) -> Any:
        """What decides its values, without what it has remembered. A checkpoint digests this."""
        return self

    def caveats(self) -> list[str]:
        """What every result must say of it, beside its errors."""
        return []

    def failures(self) -> list[str]:
        """Where it raised an exception or gave a value that isn't finite."""
        return []

    def abandon(self, wait: Callable[[], None]) -> None:
        """End the work that nobody wants any more. ``wait`` returns once its threads have ended."""


def traits(plant: Callable[..., Any]) -> Plant:
    """What a problem's plant declares."""
    return plant if isinstance(plant, Plant) else Plant()


def numeric_params(params: Any) -> dict[str, float]:
    """Parameters that must be single numbers, in the order of their names."""
    if params is not None and not (
        isinstance(params, dict) and all(isinstance(name, str) for name in params)
    ):
        raise ValueError(
            "the params of a Python simulator or a surrogate must be a dict of numbers, such as "
            f"{{'k': 1.0}}, not {checks.show(params)}; bind anything else with functools.partial"
        )
    given = params or {}
    return {name: checks.number(f"params[{name!r}]", given[name]) for name in sorted(given)}


def as_row(point: Array, params: Any, names: list[str]) -> Array:
    """The inputs, and then such parameters."""
    numbers = (jnp.asarray(params[name], float).reshape(1) for name in names)
    return jnp.concatenate([jnp.asarray(point, float), *numbers])


@contextlib.contextmanager
def may_raise() -> Iterator[None]:
    """Leave the block quietly if a plant's solver raises an error at a point that we chose."""
    log = logging.getLogger("jax._src.callback")
    log.addFilter(mute := lambda record: False)
    try:
        with contextlib.suppress(Exception):
            yield
    finally:
        log.removeFilter(mute)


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


def examine(plant: Callable[..., Any], inputs: int, params: Any) -> tuple[Any, int]:
    """Trace the plant, to refuse it early. Returns its params for JAX, and its constraints' number.

    A model among the params may need its whole numbers as they are, as for the length of a loop.
    """
    if not callable(plant):
        raise ValueError(f"plant must be a function of the inputs, not {checks.show(plant)}")
    traceable = _traceable(params, ())
    try:
        return traceable, _constraints(plant, inputs, traceable)
    except ValueError:
        traceable = _traceable(params, (int,))
        return traceable, _constraints(plant, inputs, traceable)


def _traceable(params: Any, kinds: tuple[type, ...]) -> Any:
    """The params, with functions, objects and a model's values of these kinds held ``Fixed``."""

    def is_model(node: Any) -> bool:
        return callable(node) or (dataclasses.is_dataclass(node) and not isinstance(node, type))

    def is_number(leaf: Any) -> bool:
        return isinstance(leaf, int | float | np.generic) or hasattr(leaf, "shape")

    def held(leaf: Any) -> Any:
        return leaf if is_number(leaf) and not isinstance(leaf, kinds) else Fixed(leaf)

    def prepared(node: Any) -> Any:
        return jax.tree.map(held, node) if is_model(node) else node

    if not any(map(is_model, jax.tree.leaves(params, is_leaf=is_model))):
        return params
    return jax.tree.map(prepared, params, is_leaf=is_model)


def _constraints(plant: Callable[..., Any], inputs: int, params: Any) -> int:
    try:
        shapes, structure = jax.tree.flatten(jax.tree.map(_shape_of, params))
    except TypeError:
        raise ValueError(f"params must hold only numbers, not {checks.show(params)}") from None
    return _count(plant, inputs, structure, tuple(shapes), ambient.current())


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype)


@functools.lru_cache(maxsize=256)
def _count(plant: Any, inputs: int, structure: Any, shapes: tuple[Any, ...], settings: Any) -> int:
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
    if isinstance(plant, Snapshot):
        _warn_if_long(plant)
        _check_indices(plant.function, inputs, params)
        # A study checks its rounding in float64, and must meet the same plant there.
        with contextlib.suppress(Exception), jax.enable_x64(True):
            jax.eval_shape(lambda *x: outputs(plant, *x), *widened((point, params)))
    return checks.integer("the number of constraints", values.size - 1, 0, checks.MAX_CONSTRAINTS)


def _warn_if_long(plant: Snapshot) -> None:
    if (operations := plant.operations()) > _MANY_OPERATIONS:
        warnings.warn(
            f"the plant unrolls to {operations:,} operations, which may take minutes to compile; "
            "write its Python loop with jax.lax.scan",
            stacklevel=7,
        )


def _check_indices(plant: Callable[..., Any], inputs: int, params: Any) -> None:
    """JAX clamps an index that is out of range, where NumPy objects."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda p: outputs(plant, np.ones(inputs), unfixed(p)), params)  # type: ignore
    except IndexError as error:
        raise ValueError(
            f"the plant reads more than the {inputs} inputs of lower, upper and start "
            f"({checks.cause(error)}); give a value for each input"
        ) from None
    except Exception:
        pass  # it needs a JAX array, and that is what it will get
