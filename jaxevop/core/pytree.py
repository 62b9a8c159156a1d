"""Frozen dataclasses that are pytrees, checked when a user builds them and not when JAX does."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxevop.core.snapshot import Snapshot, unwrapped

Numbers: TypeAlias = Any
"""A number, a nested sequence of numbers, a NumPy or JAX array, or a tracer."""


def static(*, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """Declare a setting that is a size, a switch or a word. Changing it compiles anew.

    Other settings are traced numbers, which can be swept and differentiated, but can't give an
    array its shape or decide an ``if``. The value must be hashable: a tuple, say, and not a list.

    Args:
        default: Its value where none is given.
        kw_only: Whether it can be given only by name.

    >>> class Design(Pytree):
    ...     repeats: int = static(default=3)
    >>> jax.jit(lambda design: jnp.zeros(design.repeats))(Design()).shape
    (3,)
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def function(*, default: Any = dataclasses.MISSING, kw_only: Any = dataclasses.MISSING) -> Any:
    """Declare a setting that is a function, written with ``jax.numpy``.

    Another function compiles anew.

    Args:
        default: The function where none is given.
        kw_only: Whether it can be given only by name.

    >>> class Design(Pytree):
    ...     shift: object = function(default=lambda x: x + 1)
    >>> int(jax.jit(lambda design: design.shift(1))(Design()))
    2
    """
    metadata = {"static": True, "function": True}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def stored(tree: object, name: str) -> Any:
    """A function field as it was when the tree was built. The library calls it through this.

    The attribute is the user's own object, which may have changed since.
    """
    return vars(tree)[name]


def _function_property(name: str) -> property:
    def given(tree: "Pytree") -> Any:
        return unwrapped(stored(tree, name))

    return property(given, lambda tree, value: vars(tree).update({name: Snapshot.of(value)}))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, function))
class Pytree:
    """Base class that makes each subclass a frozen dataclass and registers it with JAX.

    JAX rebuilds instances without calling ``__init__``, so ``__post_init__`` may check values
    and still allow gradients, batches and placeholders as leaves.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        for field in fields:
            if field.metadata.get("function"):
                setattr(cls, field.name, _function_property(field.name))

        def flatten(self: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in traced]
            return children, tuple(map(vars(self).__getitem__, fixed))

        def unflatten(structure: tuple[Any, ...], children: Any) -> Pytree:
            self = object.__new__(cls)
            vars(self).update(zip(fixed + traced, (*structure, *children), strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. The original is immutable, and stays as it is.

        Args:
            **changes: New values by the fields' names.

        Returns:
            An object of the same class, checked like a new one.
        """
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _store(self, **values: Any) -> None:
        """Set fields from ``__post_init__``."""
        vars(self).update(values)

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = [(field.name, getattr(self, field.name)) for field in fields]
        arguments = ", ".join(f"{name}={value!r}" for name, value in shown if value is not None)
        return f"{type(self).__name__}({arguments})"


Tree = TypeVar("Tree", bound=Pytree)


def unchecked(tree: Tree, **changes: Any) -> Tree:
    """Like ``tree.replace``, without the checks: for values that the library made itself."""
    changed = object.__new__(type(tree))
    vars(changed).update(vars(tree), **changes)
    return changed


Same = TypeVar("Same")


def choose(condition: jax.Array, if_true: Same, if_false: Same) -> Same:
    """``jnp.where`` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def functions(tree: Pytree) -> dict[str, Snapshot]:
    """The snapshots in a tree's fields. Give them to ``replace`` to keep them as they are."""
    return {name: value for name, value in vars(tree).items() if isinstance(value, Snapshot)}


def nodes(tree: Any) -> Iterator[Pytree]:
    """Every ``Pytree`` in a tree, however deep, the tree itself included."""
    for node in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Pytree)):
        if isinstance(node, Pytree):
            yield node
            yield from nodes(list(vars(node).values()))


def named_leaves(tree: Any) -> dict[str, Any]:
    """The leaves in their order, by names such as ``params.k1``."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def as_arrays(tree: Any) -> Any:
    """Every leaf as a NumPy array in JAX's precision, so that equal shapes share a compilation."""

    def plain(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    return jax.tree.map(plain, tree)


def widened(tree: Any) -> Any:
    """Arrays, or their shapes, in 64 bits where they had 32."""

    def wide(leaf: Any) -> Any:
        dtype = {"float32": np.float64, "int32": np.int64}.get(leaf.dtype.name, leaf.dtype)
        return leaf.astype(dtype) if isinstance(leaf, np.ndarray) else leaf.update(dtype=dtype)

    return jax.tree.map(wide, tree)


class Frozen(NamedTuple):
    """An array by value, as the key of a cache."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: np.ndarray) -> Self:
        return cls(array.tobytes(), array.dtype, array.shape)

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)
