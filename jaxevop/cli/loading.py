"""Finding the problems, algorithms and statistics that a command names."""

import importlib.util
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import click

from jaxevop.algorithms import ALGORITHMS, Algorithm
from jaxevop.cli.imports import SourceLoader, fresh_imports
from jaxevop.core import checks
from jaxevop.problems import BUILT_IN
from jaxevop.problems.problem import Problem


def load_problem(name: str) -> Problem:
    """A built-in problem, a saved surrogate, or ``file.py:name``: a problem or its maker."""
    if name.endswith(".json"):
        return Problem.load(name)
    if (found := _from_file(name, Problem)) is not None:
        return found if found.name else found.replace(name=Path(_split(name, "")[0]).stem)
    if (known := name.lower().replace("_", "-")) not in BUILT_IN:
        raise ValueError(f"{checks.unknown('problem', name, BUILT_IN)}, or give file.py:name")
    return BUILT_IN[known]()


def load_algorithm(name: str) -> Algorithm:
    """A built-in algorithm at its defaults, or ``file.py:name``."""
    return _from_file(name, Algorithm) or ALGORITHMS[checks.choice("algorithm", name, ALGORITHMS)]()


def load_statistics(names: Iterable[str]) -> dict[str, Callable[..., Any]]:
    """The functions that are given as ``file.py:name``, by their names."""
    found = {}
    for given in names:
        file, name = _split(given, "")
        if not (file and name):
            raise ValueError(f"give a statistic as file.py:name, not as {given!r}")
        if name in found:
            raise ValueError(f"two statistics are named {name!r}; give each once")
        if not callable(function := _names(file).get(name)):
            raise ValueError(f"{file} has no function named {name!r}; define {name}(trace) there")
        found[name] = function
    return found


def _split(given: str, default: str) -> tuple[str, str]:
    """The file, if there is one, and the name in it."""
    return (given, default) if given.endswith(".py") else given.rpartition(":")[::2]


def _from_file(given: str, kind: type) -> Any:
    """The thing of that kind in a Python file, or what a function there gives; None if no file."""
    file, name = _split(given, kind.__name__.lower())
    if not file:
        return None
    found = (names := _names(file)).get(name)
    with _running(file):
        found = found() if callable(found) else found
    if not isinstance(found, kind):
        there = [key for key, value in names.items() if isinstance(value, kind)]
        remedy = f"try {file}:{there[0]}" if there else f"define a jaxevop.{kind.__name__} there"
        raise ValueError(f"{file} has no {kind.__name__} named {name!r}; {remedy}")
    return found


def _names(file: str) -> dict[str, Any]:
    """What a Python file defines. One command runs it once, however often it is named."""
    if not Path(file).is_file():
        raise ValueError(
            f"there is no file {file}; give the path of a Python file, as file.py:name"
        )
    path, command = Path(file).resolve(), click.get_current_context()
    if not (done := command.meta.setdefault(__name__, {})):
        command.with_resource(fresh_imports())  # to the end, since a plant may import when called
    if path not in done:
        spec = importlib.util.spec_from_file_location(f"jaxevop_user_file_{len(done)}", file)
        if spec is None or Path(file).suffix != ".py":
            raise ValueError(f"{file} isn't a Python file; give file.py:name")
        spec.loader = SourceLoader(spec.name, str(path))
        done[path] = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        sys.path.insert(0, str(path.parent))  # as when Python runs it
        with _running(file):
            spec.loader.exec_module(done[path])
    return vars(done[path])


@contextmanager
def _running(file: str) -> Iterator[None]:
    try:
        with redirect_stdout(sys.stderr):  # standard output is kept for the result
            yield
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError) else checks.cause(error)
        raise ValueError(f"{file}: {' '.join(cause.split())}") from error
