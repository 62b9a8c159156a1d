"""``jaxevop campaign``: ask and tell on a real process."""

import contextlib
import io
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import click

from jaxevop.campaigns.campaign import Campaign
from jaxevop.campaigns.reasons import listed
from jaxevop.campaigns.status import RECENT_DECISIONS
from jaxevop.core.csv_text import as_text

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)
_directory = click.argument(
    "directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path)
)


@click.group()
def campaign() -> None:
    """Run a campaign on a real process, one sheet of experiments at a time."""
    # A name that the terminal can't show must not end a command that has recorded its results.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@campaign.command()
@click.argument("settings", type=_FILE)
@_directory
@click.option("--encoding", help="The code page of a file that isn't Unicode, such as cp1251.")
def new(settings: Path, directory: Path, encoding: str | None) -> None:
    """Start a campaign in DIR from a TOML file."""
    with _warnings_as_lines():
        Campaign.new(settings, directory, encoding=encoding)
        click.echo(f"started a campaign in {directory}; ask for its first experiment")


@campaign.command()
@_directory
@click.option("-o", "--output", type=_NEW_FILE, help="Write a new .csv, .tsv or .xlsx file.")
def ask(directory: Path, output: Path | None) -> None:
    """Print the pending experiments as CSV."""
    opened = Campaign(directory)
    rows = opened.ask(sheet=output)
    if output is None:
        # Bytes, so that the sheet is UTF-8 whatever the terminal's encoding.
        click.echo(as_text(opened._grid(rows)).encode(), nl=False)
    for warning in opened.status().warnings:
        click.echo(f"warning: {warning}", err=True)


@campaign.command()
@_directory
@click.argument("sheet", type=_FILE, required=False)
@click.option("--correct", is_flag=True, help="Replace recorded values that differ.")
@click.option(
    "--failed",
    type=int,
    multiple=True,
    metavar="EXPERIMENT",
    help="Mark an experiment failed, to be done again. So does 'failed' in a response's cell.",
)
def tell(directory: Path, sheet: Path | None, correct: bool, failed: tuple[int, ...]) -> None:
    """Record the results in a CSV, TSV or xlsx sheet."""
    if sheet is None and not failed:
        raise click.UsageError("give a SHEET of results, or --failed EXPERIMENT")
    with _warnings_as_lines():
        after = Campaign(directory).tell(sheet or (), failed=failed, correct=correct)
        click.echo("\n".join([*after.notes, f"pending: {listed(after.pending) or 'none'}"]))


@campaign.command()
@_directory
@click.option("--all", "everything", is_flag=True, help="Give the reason for every cycle.")
@click.option("--plot", type=_NEW_FILE, help="Draw the campaign to this file (.png, .svg, .pdf).")
def status(directory: Path, everything: bool, plot: Path | None) -> None:
    """Show the reference, each limit's slack and back-off, progress and warnings."""
    now = Campaign(directory).status()
    click.echo(now._table(len(now.decisions) if everything else RECENT_DECISIONS).text())
    if plot is not None:
        import matplotlib.pyplot as plt

        from jaxevop.plots.campaign import campaign_history

        figure = campaign_history(now)[0].figure
        try:
            figure.savefig(plot, dpi=150)
        finally:
            plt.close(figure)


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield
    for warning in caught or ():
        click.echo(f"warning: {warning.message}", err=True)
