"""Knowing a user's Python code again in another process, where JAX can't trace it."""

import contextlib
import dis
import functools
import hashlib
import itertools
import site
import sys
import sysconfig
import types
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

# An upgrade of these changes a result by rounding at most, so their names are enough.
_TRUSTED = {"jax", "jaxlib", "jaxevop", "numpy", "scipy", *sys.stdlib_module_names}
_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF")
_ATOMS = (type(None), bool, int, float, complex, str, bytes, type(...))


def source_digest(thing: Any) -> str | None:
    """A digest of a function or an object, with the code and the values that it refers to.

    It follows globals, closures, defaults, attributes and imports through the user's own modules,
    and knows an installed package by its name, version and file. Comments and line numbers don't
    count. It can't see the files or programs that the code opens.

    Returns:
        None if something can't be read, such as an open connection.
    """
    try:
        return _digest(thing)
    except Exception:  # objects refuse to be taken apart in many ways
        return None


def is_installed(file: str) -> bool:
    """Whether a file belongs to Python, to an installed package or to this one."""
    return any(Path(file).resolve().is_relative_to(folder) for folder in _installed_folders())


@functools.cache
def _installed_folders() -> list[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    return [Path(folder).resolve() for folder in folders]


def _library(name: str | None) -> str | None:
    """What identifies a module whose code isn't followed; None for one of the user's own."""
    if (module := sys.modules.get(name or "")) is None:
        return None
    file, package = vars(module).get("__file__"), module.__name__.partition(".")[0]
    if package in _TRUSTED and (file is None or is_installed(file) or package.startswith("jax")):
        return package
    if file is None or (file.endswith(".py") and not is_installed(file)):
        return None
    version = vars(sys.modules.get(package, module)).get("__version__")
    return f"{name} {version} {hashlib.sha256(Path(file).read_bytes()).hexdigest()}"


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


class _Reader:
    """Adds all that it is given to one digest."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        # Each object is kept beside its number, so that its id isn't given to another.
        self._seen: dict[int, tuple[int, Any]] = {}

    def read(self, thing: Any) -> None:
        if type(thing) in _ATOMS:
            self.digest.update(f"{thing!r};".encode())
        elif id(thing) in self._seen:
            self.digest.update(f"number {self._seen[id(thing)][0]} again;".encode())
        else:
            if type(thing) is not tuple:  # equal tuples may or may not be one object
                self._seen[id(thing)] = len(self._seen), thing
            self.digest.update(f"{type(thing).__qualname__}(".encode())
            for part in _parts(thing):
                self.read(part)
            self.digest.update(b")")


def _parts(thing: Any) -> Collection[Any]:
    """What decides how an object behaves."""
    match thing:
        case list() | tuple() if type(thing) in (list, tuple):
            return thing
        case dict() if type(thing) is dict:
            return list(thing.items())
        case set() | frozenset():  # their order differs between processes
            return sorted(map(_digest, thing))
        case types.MappingProxyType():
            return [dict(thing)]
        case jax.Array() if not isinstance(thing.dtype, np.dtype):
            return [jax.random.key_data(thing)]
        case np.ndarray() | np.generic() | jax.Array() if thing.dtype != object:
            array = np.asarray(thing)
            return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).digest()]
        case types.ModuleType():
            return _module_parts(thing)
        case types.FunctionType():
            return _function_parts(thing)
        case types.CodeType():
            variables = thing.co_names, thing.co_varnames, thing.co_freevars
            return [thing.co_code, thing.co_consts, thing.co_exceptiontable, variables]
        case types.MethodType():
            return [thing.__func__, thing.__self__]
        case functools.partial():
            return [thing.func, thing.args, thing.keywords]
        case property():
            return [thing.fget, thing.fset]
        case functools.cached_property():
            return [thing.func]
        case np.ufunc():
            return [thing.__name__]
        case type():
            return _class_parts(thing)
    with contextlib.suppress(AttributeError):
        if _library(type(thing).__module__):  # jit, lru_cache, staticmethod and their like
            return [thing.__wrapped__]  # type: ignore[union-attr]
    # The object as pickle would store it: a name, or a maker with its arguments and its state.
    reduced = thing.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced, _library(thing.__module__)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _digest(thing: Any) -> str:
    reader = _Reader()
    reader.read(thing)
    return reader.digest.hexdigest()


def _module_parts(module: types.ModuleType) -> list[Any]:
    if library := _library(module.__name__):
        return [library, module.__name__]
    return [{name: x for name, x in sorted(vars(module).items()) if not name.startswith("__")}]


def _function_parts(function: types.FunctionType) -> list[Any]:
    code, space = function.__code__, function.__globals__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    known = {name: cell.cell_contents for name, cell in cells}
    defaults = function.__defaults__, function.__kwdefaults__
    if library := _library(space.get("__name__")):
        # One that the library made for the user may hold the user's function, or numbers.
        made = "<locals>" in code.co_qualname
        return [library, function.__qualname__, code.co_qualname, (known, defaults) if made else ()]
    steps = [step for each in _codes(code) for step in dis.get_instructions(each)]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    known |= {name: space[name] for name in sorted(read & space.keys())}
    # A list that the function itself appends to is its log of calls, and doesn't define it.
    pairs = itertools.pairwise(steps)
    logs = {a.argval for a, b in pairs if a.opname in _LOADS and b.argval == "append"}
    values = [value for name, value in known.items() if name not in logs or type(value) is not list]
    imported = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
    modules = [sys.modules[x] for name in imported for x in (name, name.partition(".")[0])]
    return [code, defaults, vars(function), values, modules]


def _class_parts(kind: type) -> list[Any]:
    if library := _library(kind.__module__):
        return [library, kind.__qualname__]

    def matters(name: str, value: Any) -> bool:
        """Leave out what Python keeps about the class for itself."""
        if name.startswith(("__", "_abc_")):
            return callable(value) and name != "__annotate_func__"
        return not isinstance(value, types.MemberDescriptorType)

    return [kind.__bases__, {name: x for name, x in vars(kind).items() if matters(name, x)}]
