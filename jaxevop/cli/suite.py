"""The command ``suite``."""

from pathlib import Path
from typing import Any

import click

from jaxevop.algorithms import ALGORITHMS
from jaxevop.cli.loading import load_algorithm, load_problem
from jaxevop.cli.options import FILE, Count, emit, figure_file, run_options
from jaxevop.plots.suite import risk_against_gap
from jaxevop.problems import SUITE
from jaxevop.studies.suite import Suite


@click.command()
@click.option(
    "--algorithm",
    "algorithms",
    multiple=True,
    default=list(ALGORITHMS),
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
@click.option("--plot", type=FILE, callback=figure_file, help="Draw risk against gap to this file.")
def suite(
    algorithms: tuple[str, ...],
    problems: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
    **run: Any,
) -> int:
    """Compare algorithms on the case studies and the problems from the literature."""
    chosen = {name: load_algorithm(name) for name in algorithms}
    result = Suite.run({name: load_problem(name) for name in problems or SUITE}, chosen, **run)
    plot = plot if result.results else None
    return emit(result, as_json, (plot, lambda path: risk_against_gap(result).savefig(path)))
