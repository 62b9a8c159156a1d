"""A user's function as it was at one moment.

JAX knows a function by its identity, and keeps its compiled code when a global, a closure or an
attribute that it reads changes. A snapshot keeps what the function computed when it was traced, and
stands in for it in every cache. An unchanged function gets its old snapshot again.
"""

import hashlib
import re
import sys
import types
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters import partial_eval

from jaxevop.core import ambient

_NO_MESH = jax.sharding.AbstractMesh((), ())
_MOST_PROGRAMS = 8  # a snapshot with more isn't worth checking, and is replaced


class Fixed:
    """A value in a pytree that JAX takes for structure, such as a network's activation."""

    def __init__(self, value: Any) -> None:
        self.value = value
        plain = isinstance(value, bool | int | float | str)
        self._identity = (type(value), value) if plain else id(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fixed, (self.value,)

    def __repr__(self) -> str:
        return repr(self.value)


jax.tree_util.register_pytree_node(Fixed, lambda fixed: ((), fixed), lambda fixed, _: fixed)


def unfixed(tree: Any) -> Any:
    """The tree with each ``Fixed`` value back in its place."""

    def is_fixed(node: Any) -> bool:
        return isinstance(node, Fixed)

    return jax.tree.map(lambda x: x.value if is_fixed(x) else x, tree, is_leaf=is_fixed)


class Program(NamedTuple):
    """What a function computes for arguments of some shapes.

    Attributes:
        closed: Its jaxpr.
        results: Their structure.
        digest: Equal for equal programs; unique where that can't be told.
        operations: How many there are, with a loop's body counted once.
        portable: Whether it can run on a mesh of devices. Lineax's solvers can't.
    """

    closed: Any
    results: Any
    digest: Hashable
    operations: int
    portable: bool

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Program":
        """Trace the function anew, whatever JAX remembers of it."""
        trace = jax.make_jaxpr(lambda *given: function(*unfixed(given)), return_shape=True)
        # It will be evaluated under other meshes, and with jit enabled.
        with jax.sharding.use_abstract_mesh(_NO_MESH), jax.disable_jit(False):
            closed, shapes = trace(*arguments)
        reader, results = _Reader(), jax.tree.structure(shapes)
        try:
            digest, operations = reader.read(closed)
        except Exception:  # JAX has changed what a jaxpr holds, so nothing is known of this one
            return cls(closed, results, object(), 0, False)
        identity = object() if reader.open else (digest, results)
        return cls(closed, results, identity, operations, "linear_solve" not in reader.primitives)

    @property
    def stored_digest(self) -> str | None:
        """The digest as text that another process can compare; None if it can't be told."""
        return self.digest[0].hex() if isinstance(self.digest, tuple) else None

    def reads(self) -> np.ndarray:
        """Which leaves of the arguments the results depend on; all, if JAX can't tell."""
        count = len(self.closed.in_avals)
        try:
            jaxpr = self.closed.jaxpr
            _, read = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
        except Exception:
            return np.ones(count, bool)
        return np.array(read[len(read) - count :], bool)


class Snapshot:
    """Call it like the function, with pytrees of arrays. It equals itself alone."""

    _latest: ClassVar[MutableMapping[Hashable, "Snapshot"]] = weakref.WeakValueDictionary()

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._programs: dict[tuple[Any, ...], Program] = {}

    @classmethod
    def of(cls, function: Any) -> Any:
        """The snapshot of a function as it is now. What needs none comes back as it is."""
        if not callable(function) or is_ours(function):
            return function
        bound = isinstance(function, types.MethodType)
        key = (id(function.__func__), id(function.__self__)) if bound else id(function)
        old = cls._latest.get(key)
        if old is not None and old._is_current():
            return old
        cls._latest[key] = new = cls(function)
        return new

    def __call__(self, *arguments: Any) -> Any:
        program, leaves = self._traced(arguments), jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(program.closed.jaxpr, program.closed.consts, *leaves)
        return jax.tree.unflatten(program.results, results)

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot.of, (self.function,)

    def operations(self) -> int:
        """How long the longest program is that it has been traced to."""
        return max((program.operations for program in self._programs.values()), default=0)

    def is_portable(self) -> bool:
        """Whether those programs can run on several devices at once."""
        return all(program.portable for program in self._programs.values())

    def _traced(self, arguments: tuple[Any, ...]) -> Program:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in leaves)
        key = structure, shapes, ambient.current()
        if key not in self._programs:
            self._programs.setdefault(key, self._trace(*key))
        return self._programs[key]

    def _trace(self, structure: Any, shapes: tuple[Any, ...], settings: Any) -> Program:
        with ambient.adopted(settings):
            return Program.of(self.function, *jax.tree.unflatten(structure, shapes))

    def _is_current(self) -> bool:
        programs = list(self._programs.items())
        try:
            return len(programs) <= _MOST_PROGRAMS and all(
                self._trace(*key).digest == program.digest for key, program in programs
            )
        except Exception:  # the new snapshot will meet this error where it can be explained
            return False


def unwrapped(function: Any) -> Any:
    """The user's own object, if this is its snapshot."""
    return function.function if isinstance(function, Snapshot) else function


def is_ours(thing: Any) -> bool:
    """Whether a function, or an object's class, belongs to this package and so never changes."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    module = sys.modules.get(getattr(named, "__module__", ""))
    ours = module is not None and module.__name__.startswith("jaxevop.")
    return ours and vars(module).get(named.__qualname__) is named


class _Reader:
    """Digests jaxprs. ``open`` says that one depends on something that can't be read."""

    def __init__(self) -> None:
        self.open = False
        self.primitives: set[str] = set()
        self._known: dict[int, tuple[bytes, int]] = {}

    def read(self, closed: Any) -> tuple[bytes, int]:
        if id(closed) not in self._known:
            jaxpr = getattr(closed, "jaxpr", closed)
            names = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
            sizes: list[int] = []

            def atoms(given: Any) -> list[Any]:
                return [(x.val, str(x.aval)) if isinstance(x, Literal) else names[x] for x in given]

            parts: list[Any] = [getattr(closed, "consts", ())]
            _own_arrays(jaxpr, parts[0])
            for equation in jaxpr.eqns:
                name, params = equation.primitive.name, _contents(equation)
                self.primitives.add(name)
                self.open |= _calls_python(params) and not _only_reports(name, params)
                results = [(var.aval.shape, var.aval.dtype) for var in equation.outvars]
                parts.append([name, atoms(equation.invars), list(params.items()), results])
                names.update(
                    (var, len(parts) * 2**20 + i) for i, var in enumerate(equation.outvars)
                )
            text = self._text([parts, atoms(jaxpr.outvars)], sizes)
            self._known[id(closed)] = hashlib.sha256(text).digest(), len(jaxpr.eqns) + sum(sizes)
        return self._known[id(closed)]

    def _text(self, value: Any, sizes: list[int]) -> bytes:
        if isinstance(value, list | tuple):
            return b"(%s)" % b",".join(self._text(item, sizes) for item in value)
        if isinstance(value, dict):
            return self._text(list(value.items()), sizes)
        if hasattr(value, "eqns"):
            digest, operations = self.read(value)
            sizes.append(operations)
            return digest
        if isinstance(value, jax.core.Tracer):
            self.open = True
        elif isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
            with jax.ensure_compile_time_eval():
                return self._text(jax.random.key_data(value), sizes)
        elif hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return f"{array.dtype}{array.shape}".encode() + hashlib.sha256(array.tobytes()).digest()
        text = re.sub(r" at 0x\w+", "", repr(value))
        # An unknown object may print a shortened array, or a jaxpr without its constants.
        self.open |= not isinstance(value, str) and bool(re.search(r"\.\.\.,|{ lambda", text))
        return text.encode()


def _contents(equation: Any) -> dict[str, Any]:
    """An equation's parameters. Where JAX hides a program in them, that program in their place."""
    primitive, avals = equation.primitive, [atom.aval for atom in equation.invars]
    if any(jaxprs_in_params(equation.params)) or not primitive.is_high(*avals, **equation.params):
        return equation.params
    return {"jaxpr": jax.make_jaxpr(lambda *x: primitive.to_lojax(*x, **equation.params))(*avals)}


def _calls_python(params: dict[str, Any]) -> bool:
    """Whether it holds a function and no jaxpr. Beside a jaxpr, it is a derivative's rule."""
    held = any(callable(x) and not isinstance(x, type) for x in params.values())
    return held and not any(jaxprs_in_params(params))


def _own_arrays(jaxpr: Any, constants: Any) -> None:
    """Put copies in place of the NumPy arrays that a function read, since its user may write there.

    JAX's own float32 copy won't do: for as long as that lives, JAX uses it for the changed array.
    """
    for i, value in enumerate(constants):
        if isinstance(value, np.ndarray):
            constants[i] = np.array(value)
    for atom in [*jaxpr.outvars, *(x for equation in jaxpr.eqns for x in equation.invars)]:
        array = isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
        if array and not atom.aval.weak_type:
            atom.val = np.array(atom.val)


def _only_reports(name: str, params: dict[str, Any]) -> bool:
    """Whether a call of Python gives the program no values: a print, or Equinox's errors."""
    function = getattr(params.get("callback"), "callback_func", None)
    return name == "debug_callback" or getattr(function, "__module__", "") == "equinox._errors"
