"""The command ``suite``."""

from pathlib import Path
from typing import Any

import click

from jaxevop.cli.loading import load_algorithm, load_problem
from jaxevop.cli.options import FILE, Count, budget_option, emit, figure_file, run_options, writable
from jaxevop.plots.suite import risk_against_gap
from jaxevop.problems import SUITE
from jaxevop.studies.suite import suite as run_suite


@click.command()
@click.option(
    "--algorithm",
    "algorithms",
    multiple=True,
    default=["evop", "pooled", "log-barrier"],
    help="A built-in name, or file.py:name. Repeatable.",
)
@click.option(
    "--problem",
    "problems",
    multiple=True,
    help="A built-in name, or file.py:name. Repeatable; by default the whole suite.",
)
@click.option("--campaigns", type=Count(), default=2000, help="How many for each pair.")
@run_options
@budget_option
@click.option("--experiments-per-input", type=Count(), help="A budget of so many for each input.")
@click.option("--checkpoint", metavar="DIR", help="Save progress here, and go on from it.")
@click.option("--csv", type=FILE, callback=writable, help="Write the table to this file.")
@click.option("--plot", type=FILE, callback=figure_file, help="Draw risk against gap to this file.")
def suite(
    algorithms: tuple[str, ...],
    problems: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
    csv: Path | None,
    experiments_per_input: int | None,
    **run: Any,
) -> int:
    """Compare algorithms on the case studies and the problems from the literature."""
    if experiments_per_input is not None:
        if run["experiments"] is not None:
            raise ValueError(
                "--experiments and --experiments-per-input exclude each other; give one"
            )
        run["experiments"] = lambda problem: experiments_per_input * problem.n_inputs
    chosen = {name: load_algorithm(name) for name in algorithms}
    result = run_suite({name: load_problem(name) for name in problems or SUITE}, chosen, **run)
    plot = plot if result.results else None
    return emit(
        result,
        as_json,
        (csv, result.to_csv),
        (plot, lambda path: risk_against_gap(result).savefig(path)),
    )
