"""``jaxevop campaign``: ask and tell on a real process."""

import contextlib
import importlib.resources
import io
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from jaxevop.campaigns.campaign import Campaign
from jaxevop.campaigns.definition.settings import EXPERIMENT
from jaxevop.campaigns.files import writing
from jaxevop.campaigns.files.text import write_new
from jaxevop.campaigns.history.record import Experiment
from jaxevop.campaigns.status import RECENT_DECISIONS, CampaignStatus
from jaxevop.campaigns.wording import listed
from jaxevop.core.csv_text import as_text

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)
_directory = click.argument(
    "directory", metavar="DIR", type=click.Path(file_okay=False, readable=False, path_type=Path)
)
_encoding = click.option(
    "--encoding", help="The code page of a file that isn't Unicode, such as cp1251."
)
_sheet = click.option(
    "-o", "--output", type=_NEW_FILE, help="Write a new .csv, .tsv or .xlsx file."
)


def _experiments(flag: str, text: str) -> Any:
    return click.option(flag, type=int, multiple=True, metavar="EXPERIMENT", help=text)


@click.group()
def campaign() -> None:
    """Run a campaign on a real process, one sheet of experiments at a time."""
    # A name that the terminal can't show must not end a command that has recorded its results.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@campaign.command()
@click.option("-o", "--output", type=_NEW_FILE, help="Write a new file.")
def template(output: Path | None) -> None:
    """Print a settings file with comments, to start from."""
    data = (
        importlib.resources.files("jaxevop.campaigns.definition") / "template.toml"
    ).read_bytes()
    if output is None:
        click.echo(data, nl=False)
    else:
        write_new(output, data)


@campaign.command()
@click.argument("settings", type=_FILE)
@_directory
@_encoding
def new(settings: Path, directory: Path, encoding: str | None) -> None:
    """Start a campaign in DIR from a TOML file."""
    with _warnings_as_lines():
        given = Campaign.new(settings, directory, encoding=encoding).status()._record.settings
        if tracked := [name for name in given.responses if name not in given.needed]:
            click.echo(f"only tracked, with no goal or limit: {listed(tracked)}")
        click.echo(f"started a campaign in {directory}; ask for its first experiment")


@campaign.command()
@_directory
@_sheet
def ask(directory: Path, output: Path | None) -> None:
    """Print the pending experiments as CSV, in the order in which to run them."""
    opened = Campaign(directory)
    now = opened.status()
    if output is None:
        _print(writing.pending(now._record))
    else:
        opened.ask(sheet=output)
    for warning in now.warnings:
        click.echo(f"warning: {warning}", err=True)


@campaign.command()
@_directory
@click.argument("sheet", type=_FILE, required=False)
@click.option("--correct", is_flag=True, help="Replace recorded values that differ.")
@_experiments("--failed", "Repeat an experiment. So does 'failed' in a response's cell.")
@_experiments("--give-up", "Do without an experiment. So does 'given up' in a cell.")
@_experiments("--tripped", "Count a stopped experiment as a violation. So does 'tripped'.")
@click.option("--replicate", is_flag=True, help="Add the readings to those recorded.")
@_experiments("--confirm", "Accept an experiment's doubtful values.")
def tell(directory: Path, sheet: Path | None, correct: bool, replicate: bool, **marks: Any) -> None:
    """Record the results in a CSV, TSV or xlsx sheet.

    At a terminal, it asks about each doubtful value before it decides.
    """
    if sheet is None and not any(marks.values()):
        raise click.UsageError(
            "give a SHEET of results, or an experiment's number after --failed, --give-up, "
            "--tripped or --confirm"
        )
    opened, asks = Campaign(directory), all(x and x.isatty() for x in (sys.stdin, sys.stdout))
    with _warnings_as_lines():
        now = opened.tell(sheet or (), correct=correct, replicate=replicate, hold=asks, **marks)
        click.echo("\n".join(now.notes))
    while asks and now.held and (answered := _query(opened, now)) is not None:
        now = answered
    _pending(now)


@campaign.command("import")
@_directory
@click.argument("sheet", type=_FILE)
def import_runs(directory: Path, sheet: Path) -> None:
    """Add earlier runs of the process from a sheet, to learn from."""
    with _warnings_as_lines():
        click.echo("\n".join(Campaign(directory).import_runs(sheet).notes))


@campaign.command("undo-import")
@_directory
@click.argument("number", type=int, required=False)
def undo_import(directory: Path, number: int | None) -> None:
    """Take back the runs of the last import, or of the one with that NUMBER."""
    with _warnings_as_lines():
        now = Campaign(directory).undo_import(number)
        click.echo("\n".join(now.notes))
        _pending(now)


@campaign.command()
@_directory
@click.argument("settings", type=_FILE)
@_encoding
def amend(directory: Path, settings: Path, encoding: str | None) -> None:
    """Change the settings midway, from a TOML file with all of them or only the changes."""
    with _warnings_as_lines():
        now = Campaign(directory).amend(settings, encoding=encoding)
        click.echo("\n".join(now.notes))
        _pending(now)


@campaign.command()
@_directory
@_sheet
def export(directory: Path, output: Path | None) -> None:
    """Print the whole history as CSV, with the operators' notes."""
    if output is None:
        _print(writing.history(Campaign(directory).status()._record))
    else:
        Campaign(directory).export(sheet=output)


@campaign.command()
@_directory
@click.option("--all", "everything", is_flag=True, help="Give the reason for every cycle.")
@click.option("--plot", type=_NEW_FILE, help="Draw the campaign to this file (.png, .svg, .pdf).")
def status(directory: Path, everything: bool, plot: Path | None) -> None:
    """Show the reference, the responses and effects predicted there, the gain and warnings."""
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


def _print(sheet: writing.Sheet) -> None:
    click.echo(as_text(sheet.grid()).encode(), nl=False)  # UTF-8, whatever the terminal's encoding


def _pending(now: CampaignStatus) -> None:
    click.echo(f"pending: {listed(now.pending) or 'none'}")


def _query(opened: Campaign, now: CampaignStatus) -> CampaignStatus | None:
    """Ask about the first experiment that is held, and tell the answer. None if it is put off."""
    experiment = now.experiments[now.held[0] - 1]
    number = experiment.number
    answer = click.prompt(
        f"Experiment {number} has {', and '.join(experiment.doubts.values())}.\n"
        "[k]eep it, [c]orrect it, [r]epeat the experiment, or answer [l]ater",
        type=click.Choice("kcrl", case_sensitive=False),
        default="l",
        show_choices=False,
    )
    if answer == "l":
        return None
    try:
        with _warnings_as_lines():
            if answer == "k":
                now = opened.tell(confirm=[number], hold=True)
            elif answer == "r":
                now = opened.tell(failed=[number], correct=True, hold=True)
            else:
                now = opened.tell(_corrections(experiment), correct=True, hold=True)
            click.echo("\n".join(now.notes))
    except ValueError as error:
        click.echo(f"error: {error}", err=True)
    return now


def _corrections(experiment: Experiment) -> list[dict[str, Any]]:
    """Rows with the values that the operator types. Enter keeps a value."""
    rows: list[dict[str, Any]] = [{EXPERIMENT: experiment.number, **experiment.measured}]
    for name in experiment.doubts:
        for i, old in enumerate(experiment.readings(name) or [experiment.point[name]]):
            rows += [{EXPERIMENT: experiment.number}] * (i == len(rows))
            typed = click.prompt(f"  {name} [{old:.15g}]", default="", show_default=False)
            rows[i][name] = typed or old
    return rows


@contextlib.contextmanager
def _warnings_as_lines() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield
    for warning in caught or ():
        click.echo(f"warning: {warning.message}", err=True)
