"""List what is public. ``python -m tests.public_api`` rewrites the pins from it."""

import dataclasses
import enum
import functools
import inspect
from pathlib import Path

import click

import jaxevop
import jaxevop.gest
from jaxevop.cli import cli

PINS = Path(__file__).parent / "data" / "public-api.txt"
MODULES = {"jaxevop": jaxevop} | {
    f"jaxevop.{name}": getattr(jaxevop, name)
    for name in ("problems", "noise", "parts", "theory", "plots", "gest")
}
RETURNED = {
    "Comparison",
    "Expectation",
    "RareEstimate",
    "Sensitivity",
    "StudyResult",
    "SweepResult",
    "Trace",
    "TuningResult",
}
"""Classes that users get and don't build: their fields are public, their constructors not."""


def signature(function):
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    text = str(found.replace(parameters=parameters, return_annotation=found.empty))
    return text.replace(repr(dataclasses.MISSING), "MISSING")


def members(kind):
    """A class's own public members as (name, signature); not those of a public base."""
    public = {getattr(module, name) for module in MODULES.values() for name in module.__all__}
    bases = [base for base in kind.__mro__[1:] if base in public]
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    if kind.__name__ in RETURNED:
        own = (name for name in fields if name[0] != "_")
        yield from ((name, "") for name in own if not any(name in b.__annotations__ for b in bases))
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        ours = any(name in vars(c) for c in kind.__mro__ if c.__module__.startswith("jaxevop"))
        if name[0] == "_" or name in fields or not ours or any(hasattr(b, name) for b in bases):
            continue
        if isinstance(member, property | functools.cached_property):
            yield name, ""
        elif callable(getattr(kind, name)):
            yield name, signature(getattr(kind, name))


def entries(module):
    """(name, signature) of each public thing in a module."""
    for name in sorted(module.__all__, key=str.lower):
        thing = getattr(module, name)
        if isinstance(thing, enum.EnumType):
            yield name, ""
            yield from ((f"{name}.{member.name}", f" = {member.value}") for member in thing)
        elif not inspect.ismodule(thing):
            yield name, "" if name in RETURNED else signature(thing)
        if inspect.isclass(thing):
            yield from ((f"{name}.{member}", *rest) for member, *rest in members(thing))


def commands(group=cli, prefix="jaxevop"):
    """(command, its arguments and flags)."""
    if group is cli:
        yield prefix, [p.opts[-1] for p in cli.params]
    for name, command in sorted(group.commands.items()):
        if isinstance(command, click.Group):
            yield from commands(command, f"{prefix} {name}")
        else:
            words = [
                max(p.opts, key=len) if isinstance(p, click.Option) else p.name.upper()
                for p in command.params
            ]
            words.sort(key=lambda word: word[0] == "-")
            yield f"{prefix} {name}", words


def pins():
    """A line for each name, signature and flag."""
    lines = [f"{prefix}.{name}{call}" for prefix, m in MODULES.items() for name, call in entries(m)]
    return lines + [f"{name} {' '.join(words)}".strip() for name, words in commands()]


if __name__ == "__main__":
    PINS.write_text("\n".join(pins()) + "\n", encoding="utf-8")
