"""List what is public. ``python -m tests.public_api`` rewrites docs/reference.md from it."""

import dataclasses
import enum
import functools
import inspect
from pathlib import Path

import click

import jaxevop
from jaxevop.cli import cli

REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = {"jaxevop": jaxevop} | {
    f"jaxevop.{name}": getattr(jaxevop, name) for name in ("problems", "noise", "theory", "plots")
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
INTRODUCTION = """# Reference

Everything public, with the first line of its docstring; `help()` has the rest.
What is neither listed here nor described in the manual is private and may change.
`python -m tests.public_api` writes this page.
"""


def signature(function):
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def summary(thing):
    return (inspect.getdoc(thing) or "").partition("\n")[0]


def members(kind):
    """A class's own public members as (name, signature, summary); not those of a public base."""
    public = {getattr(module, name) for module in MODULES.values() for name in module.__all__}
    bases = [base for base in kind.__mro__[1:] if base in public]
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    if kind.__name__ in RETURNED:
        own = (name for name in fields if name[0] != "_")
        yield from (
            (name, "", "") for name in own if not any(name in b.__annotations__ for b in bases)
        )
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        ours = any(name in vars(c) for c in kind.__mro__ if c.__module__.startswith("jaxevop"))
        if name[0] == "_" or name in fields or not ours or any(hasattr(b, name) for b in bases):
            continue
        if isinstance(member, property | functools.cached_property):
            yield name, "", summary(member)
        elif callable(getattr(kind, name)):
            yield name, signature(getattr(kind, name)), summary(getattr(kind, name))


def entries(module):
    """(name, signature, summary) of each public thing in a module."""
    for name in sorted(module.__all__, key=str.lower):
        thing = getattr(module, name)
        if isinstance(thing, enum.EnumType):
            yield name, "", summary(thing)
            yield from ((f"{name}.{member.name}", f" = {member.value}", "") for member in thing)
        elif not inspect.ismodule(thing):
            yield name, "" if name in RETURNED else signature(thing), summary(thing)
        if inspect.isclass(thing):
            yield from ((f"{name}.{member}", *rest) for member, *rest in members(thing))


def commands(group=cli, prefix="jaxevop"):
    """(command, its arguments and flags, summary)."""
    if group is cli:
        yield prefix, [p.opts[-1] for p in cli.params], "These go before the command's name."
    for name, command in sorted(group.commands.items()):
        if isinstance(command, click.Group):
            yield from commands(command, f"{prefix} {name}")
        else:
            words = [
                max(p.opts, key=len) if isinstance(p, click.Option) else p.name.upper()
                for p in command.params
            ]
            words.sort(key=lambda word: word[0] == "-")
            yield f"{prefix} {name}", words, command.help.partition("\n")[0]


def pins():
    """A line for each name, signature and flag."""
    lines = [
        f"{prefix}.{name}{call}" for prefix, m in MODULES.items() for name, call, _ in entries(m)
    ]
    return lines + [f"{name} {' '.join(words)}".strip() for name, words, _ in commands()]


def reference():
    lines = [INTRODUCTION]
    for prefix, module in MODULES.items():
        lines += [f"## `{prefix}`", ""]
        for name, call, about in entries(module):
            indent = "  " * ("." in name)
            lines.append(f"{indent}- `{name.split('.')[-1]}{call}`{': ' * bool(about)}{about}")
        lines.append("")
    lines += ["## Commands", "", "Each explains its flags with `--help`.", ""]
    lines += [f"- `{' '.join([name, *words])}`: {about}" for name, words, about in commands()]
    return "\n".join(lines).replace("``", "`") + "\n"


if __name__ == "__main__":
    REFERENCE.write_text(reference(), encoding="utf-8")
