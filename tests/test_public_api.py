"""Programs written against a release keep working, and imports point one way."""

import ast
import functools
import graphlib
import inspect
import re
from pathlib import Path

import jaxevop
from tests import public_api

ROOMS = [
    {"core"},
    {"theory", "kernel"},
    {"algorithms", "problems"},
    {"simulation"},
    {"engine", "statistics"},
    {"studies", "campaigns"},
    {"rare", "gradients", "tuning"},
    {"plots"},
    {"cli"},
]


def test_public_names_and_signatures_are_pinned():
    """A line may be added, or gain an optional argument at its end. Nothing else may change."""
    assert public_api.pins() == public_api.PINS.read_text(encoding="utf-8").splitlines()


def undocumented(thing):
    """The arguments that have no entry in its docstring, or for a class in that of any base."""
    sources = thing.__mro__ if inspect.isclass(thing) else [thing]
    text = "\n".join(inspect.getdoc(source) or "" for source in sources)
    entries = re.findall(r"^    \**(\w+):", text, re.MULTILINE)
    return [name for name in inspect.signature(thing).parameters if name not in [*entries, "self"]]


def test_every_public_argument_is_documented():
    lacking = {}
    for module in public_api.MODULES.values():
        for name, call in public_api.entries(module):
            if call.startswith("("):
                thing = functools.reduce(getattr, name.split("."), module)
                if undocumented(thing):
                    lacking[name] = undocumented(thing)
    assert lacking == {}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_use_no_private_jax():
    package = Path(jaxevop.__file__).parent
    for level, rooms in enumerate(ROOMS):
        for room in rooms:
            allowed = {room}.union(*ROOMS[:level])
            for file in (package / room).rglob("*.py"):
                for name in imports(file):
                    first, *rest = name.split(".")
                    assert first != "jax" or not any(part[0] == "_" for part in rest), file
                    assert first != "jaxevop" or (rest and rest[0] in allowed), (file, name)


def test_no_imports_form_a_circle():
    """Those inside a function or under TYPE_CHECKING count too."""
    root = Path(jaxevop.__file__).parents[1]
    files = {
        ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): file
        for file in root.glob("jaxevop/**/*.py")
    }
    needs = {
        module: {x if x in files else x.rpartition(".")[0] for x in imports(file)} & files.keys()
        for module, file in files.items()
    }
    assert "jaxevop.core.checks" in needs["jaxevop.problems.problem"]
    graphlib.TopologicalSorter(needs).prepare()  # its CycleError names the modules
