"""The commands ``study``, ``sweep``, ``compare`` and ``problems``."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxevop import plots
from jaxevop.algorithms import Algorithm
from jaxevop.cli.loading import load_statistics
from jaxevop.cli.options import (
    FILE,
    Count,
    budget_option,
    build_algorithm,
    emit,
    figure_file,
    numbers,
    options,
    run_options,
    set_up,
    setup_options,
    split_assignment,
    writable,
)
from jaxevop.core import checks
from jaxevop.core.display import Table
from jaxevop.engine import processes
from jaxevop.problems import BUILT_IN
from jaxevop.problems.problem import Problem
from jaxevop.rare import rare_violation_probability
from jaxevop.studies.compare import compare as run_comparison
from jaxevop.studies.result import StudyResult
from jaxevop.studies.study import study as run_study
from jaxevop.studies.sweep import MAX_POINTS
from jaxevop.studies.sweep import sweep as run_sweep

_HEARTBEAT_SECONDS = 30


def _join_processes(context: Any, option: Any, wanted: bool) -> None:
    """Start JAX's runtime before anything else touches a device."""
    if not wanted:
        return
    given = [os.environ.get(name) for name in ("JAX_NUM_PROCESSES", "JAX_PROCESS_ID")]
    count, rank = (None if text is None else int(text) for text in given)
    try:
        jax.distributed.initialize(
            num_processes=count,
            process_id=rank,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"),
        )
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"can't join the other processes ({checks.cause(error)}); outside Slurm and Open MPI, "
            "set JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID"
        ) from error
    # The first exchange announces itself on standard output, which is kept for the result.
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        processes.gather(None)
    finally:
        os.dup2(output, 1)
        os.close(output)


_shared = options(
    setup_options,
    run_options,
    budget_option,
    click.option("--confidence", type=float, default=0.95, help="The level of the intervals."),
    click.option("--chunk-size", type=Count(), help="Campaigns that a device runs at once."),
    click.option(
        "--cross-check/--no-cross-check",
        default=None,
        show_default="where that adds under a tenth",
        help="Run some whole campaigns on both paths first, and compare them.",
    ),
    click.option(
        "--distributed",
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=_join_processes,
        help="Share the work with the other processes of a jax.distributed run.",
    ),
)
_files = options(
    click.option("--checkpoint", metavar="DIR", help="Save progress here, and go on from it."),
    click.option("--save", type=FILE, callback=writable, help="Write the result to this file."),
    click.option("--plot", type=FILE, callback=figure_file, help="Draw a summary to this file."),
)
_statistics = click.option(
    "--statistic",
    "statistics",
    multiple=True,
    metavar="FILE.py:NAME",
    help="Your own: a function NAME(trace) that gives a number or a boolean. Repeatable.",
)


def _set_up(arguments: dict[str, Any], *names: str) -> tuple[Problem, Algorithm, dict[str, Any]]:
    """The problem, the algorithm, and the options that every study function takes, with these."""
    shared: tuple[str, ...] = (
        "campaigns",
        "cycles",
        "seed",
        "confidence",
        "chunk_size",
        "statistics",
    )
    shared += ("experiments", "path", "cross_check")
    run = {name: arguments[name] for name in (*shared, *names)}
    pair = set_up(**{name: value for name, value in arguments.items() if name not in run})
    return *pair, run | {"statistics": load_statistics(run["statistics"]) or None}


def _summary(result: Any) -> Callable[[Path], None]:
    return lambda path: plots.summary(result).savefig(path)


@click.command()
@click.option(
    "--campaigns",
    type=Count(),
    help="How many: by default 1e5, 1e6 with --rare, or up to 1e8 with a rule to stop.",
)
@_shared
@_files
@click.option("--relative-precision", type=float, help="Stop once the probability is this exact.")
@click.option("--below", type=float, help="Stop once it is settled whether the risk is below this.")
@click.option("--rare", is_flag=True, help="Estimate a probability far below 1/campaigns.")
@click.option("--recommendations", is_flag=True, help="With --rare, count unsafe ones too.")
@_statistics
@click.option("--csv", type=FILE, callback=writable, help="Write a row for each campaign here.")
@click.option(
    "--by-parameter",
    type=FILE,
    callback=figure_file,
    help="Draw the risk and the gap against each uncertain parameter here, and print them too.",
)
def study(
    as_json: bool,
    save: Path | None,
    plot: Path | None,
    rare: bool,
    recommendations: bool,
    csv: Path | None,
    by_parameter: Path | None,
    **arguments: Any,
) -> int:
    """Simulate many campaigns on PROBLEM: a built-in name, file.py:name, or a saved surrogate."""
    problem, algorithm, run = _set_up(arguments, "checkpoint", "relative_precision", "below")
    if rare:
        files = {"save": save, "plot": plot, "csv": csv, "by_parameter": by_parameter}
        given: dict[str, Any] = {name: x for name, x in (run | files).items() if x is not None}
        fit = {"campaigns", "cycles", "experiments", "seed", "confidence", "path", "cross_check"}
        if unfit := sorted(given.keys() - fit):
            flag = unfit[0].replace("_", "-").replace("statistics", "statistic")
            raise ValueError(f"--rare doesn't go with --{flag}; leave one out")
        given["recommendations"] = recommendations
        return emit(rare_violation_probability(problem, algorithm, **given), as_json)
    if by_parameter is not None and problem.uncertainty is None:
        raise ValueError("--by-parameter needs a problem from uncertain(...); leave it out")
    result: Any = run_study(problem, algorithm, keep_campaigns=bool(csv or by_parameter), **run)
    by_parameter = by_parameter if result.campaigns else None
    return emit(
        _WithParameters(result) if by_parameter else result,
        as_json,
        (save, result.save),
        (csv, lambda path: result.per_campaign.to_csv(path)),
        (plot, _summary(result)),
        (by_parameter, lambda path: plots.by_parameter(result).savefig(path)),
    )


class _WithParameters:
    """A study, followed by its table of parameters."""

    def __init__(self, result: StudyResult) -> None:
        self._result, self.partial = result, result.partial

    def __str__(self) -> str:
        table = dataclasses.replace(self._result.by_parameter(), title="By parameter", warnings=[])
        return f"{self._result}\n\n{table}"

    def to_dict(self) -> dict[str, Any]:
        return self._result.to_dict() | {"by_parameter": self._result.by_parameter().to_dict()}


@click.command()
@click.option(
    "--over",
    "axes",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    help="An axis: a list (noise=0.5,1,2) or FIRST:LAST:COUNT (radius=0.02:0.06:21). Repeatable.",
)
@click.option("--campaigns", type=Count(), default=10_000, help="How many at each point.")
@_shared
@_files
@click.option("--csv", type=FILE, callback=writable, help="Write the table to this file.")
@_statistics
def sweep(
    axes: tuple[str, ...],
    as_json: bool,
    save: Path | None,
    plot: Path | None,
    csv: Path | None,
    **arguments: Any,
) -> int:
    """Study PROBLEM at each point of a grid of settings, on the same noise."""
    grid = {name: _axis(name, text) for name, text in map(split_assignment, axes)}
    if len(grid) < len(axes):
        raise ValueError("a setting is given to --over twice; give each once")
    if plot is not None and len(grid) > 2:
        raise ValueError("--plot draws one or two axes; use --csv or --save for more")
    problem, algorithm, run = _set_up(arguments, "checkpoint")
    result = run_sweep(problem, algorithm, grid, **run)
    return emit(
        result, as_json, (save, result.save), (csv, result.to_csv), (plot, _summary(result))
    )


def _axis(name: str, text: str) -> Any:
    if ":" not in text:
        return numbers(name, text)
    parts = numbers(name, text.replace(":", ","))
    if len(parts) != 3:
        raise ValueError(f"a range is FIRST:LAST:COUNT, such as 0.02:0.06:21, not {text!r}")
    count = checks.integer(f"the count of {name}", parts[2], 1, MAX_POINTS)
    return [float(f"{x:.14g}") for x in np.linspace(parts[0], parts[1], count)]


@click.command()
@click.option("--against", required=True, help="The second algorithm.")
@click.option(
    "--against-set", multiple=True, metavar="NAME=VALUE", help="Change a setting of the second."
)
@click.option("--campaigns", type=Count(), default=100_000, help="How many to simulate.")
@_shared
@_statistics
def compare(against: str, against_set: tuple[str, ...], as_json: bool, **arguments: Any) -> int:
    """Study two algorithms on PROBLEM with the same noise, and give their differences."""
    problem, first, run = _set_up(arguments)
    second, unused = build_algorithm(against, arguments["radius"], {}, against_set)
    if unused:
        raise ValueError(f"{against} has no setting {next(iter(unused))!r}")
    return emit(run_comparison(problem, first, second, **run), as_json)


@click.command()
def problems() -> None:
    """List the built-in problems."""
    rows = [("name", "inputs", "constraints", "what it is")]
    for name, make in BUILT_IN.items():
        problem, about = make(), getattr(make, "func", make).__doc__ or ""
        rows.append((name, str(problem.n_inputs), str(problem.n_constraints), about.split("\n")[0]))
    click.echo(Table("Built-in problems; give your own as file.py:name", rows).text())
