"""What the simulation commands share: options, and printing a result."""

import dataclasses
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click
import jax

from jaxevop.algorithms import ALGORITHMS, Algorithm
from jaxevop.cli.loading import load_problem
from jaxevop.core import checks
from jaxevop.kernel import PATHS
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings


class Count(click.ParamType):
    """A whole number, also when written as ``1e6`` or ``1_000_000``."""

    name = "integer"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        if value is checks.USUAL_CYCLES:
            return value
        try:
            if float(value).is_integer():
                return int(float(value))
        except ValueError:
            pass
        self.fail(f"{value!r} isn't a whole number, such as 1000000 or 1e6", param, ctx)


def options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Several click options as one decorator, in the order given."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


setup_options = options(
    click.argument("problem"),
    click.option("--algorithm", default="evop", help=f"One of {', '.join(ALGORITHMS)}."),
    click.option("--radius", type=float, help="As a fraction of each range; by default 0.05."),
    click.option("--no-backoff", is_flag=True, help="Evop without its back-off."),
    click.option("--anneal", is_flag=True, help="Evop with radius and noise shrinking as 1/√k."),
    click.option("--anneal-radius", is_flag=True, help="Evop with the radius alone shrinking."),
    click.option(
        "--set",
        "changes",
        multiple=True,
        metavar="NAME=VALUE",
        help="Change a setting or plant parameter, such as noise_margin=4, start=14,15, "
        "noise_model.missing=0.01 or carry_over=0.2.",
    ),
    click.option("--float64", is_flag=True, help="Compute in double precision."),
)
"""The options whose values ``set_up`` takes, by the same names."""

run_options = options(
    click.option(
        "--cycles", type=Count(), default=checks.USUAL_CYCLES, help="The length of a campaign."
    ),
    click.option("--seed", type=Count(), default=0, help="Decides all noise."),
    click.option(
        "--path",
        type=click.Choice(PATHS),
        default="auto",
        help="Insist on the fused kernel, or on plain jit(vmap(...)).",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a table."),
)

budget_option = click.option(
    "--experiments", type=Count(), help="A budget for each campaign, in place of --cycles."
)

FILE = click.Path(dir_okay=False, path_type=Path)


def writable(context: Any, option: Any, path: Path | None) -> Path | None:
    """Refuse an output file before the work, not after it."""
    if path is not None and not os.access(path.absolute().parent, os.W_OK | os.X_OK):
        raise ValueError(f"can't write {path}: its folder is missing or read-only")
    return path


def figure_file(context: Any, option: Any, path: Path | None) -> Path | None:
    if path is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        checks.choice(
            "figure format", path.suffix[1:].lower(), FigureCanvasBase.get_supported_filetypes()
        )
    return writable(context, option, path)


def set_up(
    problem: str,
    algorithm: str,
    radius: float | None,
    no_backoff: bool,
    anneal: bool,
    anneal_radius: bool,
    changes: Iterable[str],
    float64: bool,
) -> tuple[Problem, Algorithm]:
    """The problem and the algorithm that the ``setup_options`` describe."""
    if float64:
        click.get_current_context().with_resource(jax.enable_x64(True))
    if anneal and anneal_radius:
        raise ValueError("--anneal and --anneal-radius exclude each other; give one")
    chosen: dict[str, Any] = {"backoff": False} if no_backoff else {}
    if anneal or anneal_radius:
        chosen["anneal"] = anneal or "radius"
    method, others = build_algorithm(algorithm, radius, chosen, changes)
    if radius is not None and method.nominal_radius() is None:
        raise ValueError(f"{algorithm} has no radius; leave out --radius")
    return settings.assign(load_problem(problem), method, others)


def build_algorithm(
    name: str, radius: float | None, chosen: dict[str, Any], changes: Iterable[str]
) -> tuple[Algorithm, dict[str, Any]]:
    """An algorithm with those ``NAME=VALUE`` changes that are its own, and the other changes.

    It takes the radius if it has one.
    """
    kind = ALGORITHMS[checks.choice("algorithm", name, ALGORITHMS)]
    fields = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    if chosen.keys() - fields:
        raise ValueError(f"--no-backoff and --anneal belong to evop, not to {name}")
    if radius is not None and "radius" in fields:
        chosen = chosen | {"radius": radius}
    given = {key: _value(text) for key, text in map(split_assignment, changes)}
    own = {key: given.pop(key) for key in fields & given.keys()}
    return kind(**(chosen | own)), given


def split_assignment(text: str) -> tuple[str, str]:
    """The two sides of ``NAME=VALUE``."""
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{text!r} must have the form NAME=VALUE")
    return name.strip().replace("-", "_"), value.strip()


def numbers(name: str, text: str) -> list[float]:
    """Numbers separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{name} needs numbers separated by commas, not {text!r}") from None


def _value(text: str) -> Any:
    """A number, a list of numbers, a switch or a word."""
    try:
        values = numbers("", text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
    return values[0] if len(values) == 1 else values


def emit(result: Any, as_json: bool, *files: tuple[Path | None, Callable[[Path], Any]]) -> int:
    """Write those files that have a path, and print the result even if one can't be written.

    Process 0 alone does that. Returns the exit status: 130 if the result is partial.
    """
    if jax.process_index() == 0:
        try:
            for path, write in files:
                if path is not None:
                    write(path)
        finally:
            click.echo(json.dumps(result.to_dict()) if as_json else str(result))
    return 130 if getattr(result, "partial", False) else 0
