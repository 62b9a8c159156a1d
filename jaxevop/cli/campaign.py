"""``jaxevop campaign``: ask and tell on a real process."""

import contextlib
import importlib.resources
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from jaxevop import plots
from jaxevop.algorithms import Algorithm
from jaxevop.campaigns.campaign import Campaign
from jaxevop.campaigns.definition.settings import EXPERIMENT
from jaxevop.campaigns.files import writing
from jaxevop.campaigns.files.text import write_new
from jaxevop.campaigns.history.record import Experiment
from jaxevop.campaigns.status import RECENT_DECISIONS, CampaignStatus
from jaxevop.campaigns.wording import listed
from jaxevop.cli.loading import load_algorithm
from jaxevop.core.csv_text import as_text

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)
_encoding = click.option(
    "--encoding", help="The code page of a file that isn't Unicode, such as cp1251."
)
_sheet = click.option(
    "-o", "--output", type=_NEW_FILE, help="Write a new .csv, .tsv or .xlsx file."
)
_plot = click.option("--plot", type=_NEW_FILE, help="Draw it to this file (.png, .svg, .pdf).")
_ENDED = "the campaign has ended; 'jaxevop campaign summary' gives its result"


def _directory(command: Callable[..., None]) -> Callable[..., None]:
    """The argument DIR, with the option for an algorithm that its record can't hold."""

    def keep(context: click.Context, _: click.Parameter, value: str | None) -> None:
        context.meta[__name__] = value

    path = click.Path(file_okay=False, readable=False, path_type=Path)
    option = click.option(
        "--algorithm",
        metavar="FILE.py:NAME",
        callback=keep,
        expose_value=False,
        help="Your own algorithm, or one with a model. Give it with every command.",
    )
    return click.argument("directory", metavar="DIR", type=path)(option(command))


def _algorithm() -> Algorithm | None:
    name = click.get_current_context().meta[__name__]
    return None if name is None else load_algorithm(name)


def _opened(directory: Path) -> Campaign:
    return Campaign(directory, algorithm=_algorithm())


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
        started = Campaign.new(settings, directory, encoding=encoding, algorithm=_algorithm())
        given = started.status()._record.settings
        if tracked := [name for name in given.responses if name not in given.needed]:
            click.echo(f"only tracked, with no goal or limit: {listed(tracked)}")
        click.echo(f"started a campaign in {directory}; ask for its first experiment")


@campaign.command()
@_directory
@_sheet
@click.option("--context", multiple=True, metavar="NAME=VALUE", help="A context's present value.")
def ask(directory: Path, output: Path | None, context: tuple[str, ...]) -> None:
    """Print the pending experiments as CSV, in the order in which to run them."""
    opened = _opened(directory)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        opened.ask(sheet=output, context=dict(map(_named_number, context)) or None)
    now = opened.status()
    if output is None:
        _print(writing.pending(now._record))
    if now.ended:
        click.echo(_ENDED, err=True)
    for warning in dict.fromkeys([*(str(x.message) for x in caught or ()), *now.warnings]):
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
    opened, asks = _opened(directory), all(x and x.isatty() for x in (sys.stdin, sys.stdout))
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
        click.echo("\n".join(_opened(directory).import_runs(sheet).notes))


@campaign.command("undo-import")
@_directory
@click.argument("number", type=int, required=False)
def undo_import(directory: Path, number: int | None) -> None:
    """Take back the runs of the last import, or of the one with that NUMBER."""
    with _warnings_as_lines():
        now = _opened(directory).undo_import(number)
        click.echo("\n".join(now.notes))
        _pending(now)


@campaign.command()
@_directory
@click.argument("settings", type=_FILE)
@_encoding
def amend(directory: Path, settings: Path, encoding: str | None) -> None:
    """Change the settings midway, from a TOML file with all of them or only the changes."""
    with _warnings_as_lines():
        now = _opened(directory).amend(settings, encoding=encoding)
        click.echo("\n".join(now.notes))
        _pending(now)


@campaign.command()
@_directory
@_sheet
def export(directory: Path, output: Path | None) -> None:
    """Print the whole history as CSV, with the operators' notes."""
    if output is None:
        _print(writing.history(_opened(directory).status()._record))
    else:
        _opened(directory).export(sheet=output)


@campaign.command()
@_directory
@click.option("--all", "everything", is_flag=True, help="Give the reason for every cycle.")
@_plot
def status(directory: Path, everything: bool, plot: Path | None) -> None:
    """Show the reference, the responses and effects predicted there, the gain and warnings."""
    now = _opened(directory).status()
    click.echo(now._table(len(now.decisions) if everything else RECENT_DECISIONS).text())
    if plot is not None:
        _save(plots.campaign_history(now), plot)


@campaign.command()
@_directory
@click.option("--runs", type=int, multiple=True, default=(20, 50, 100), help="How many more runs.")
@click.option("--plants", type=int, help="How many plants to draw; by default 256 or fewer.")
@click.option("--seed", type=int, default=0, help="Decides the plants and their noise.")
@_plot
def forecast(directory: Path, plot: Path | None, **options: Any) -> None:
    """Show what more runs would gain, and how likely a violation is."""
    click.echo(found := _opened(directory).forecast(**options))
    if plot is not None:
        _save(plots.campaign_forecast(found), plot)


@campaign.command()
@_directory
@click.option("-o", "--output", type=_NEW_FILE, help="Write a new text file, or an .html file.")
def summary(directory: Path, output: Path | None) -> None:
    """Sum up the recommendation and its confirmation, to hand on."""
    table = _opened(directory).summary()._table()
    if output is None:
        click.echo(table.text())
    elif output.suffix.lower() in (".html", ".htm"):
        write_new(output, f'<!DOCTYPE html><meta charset="utf-8">{table.html()}\n'.encode())
    else:
        write_new(output, f"{table.text()}\n".encode())


def _named_number(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    with contextlib.suppress(ValueError):
        if name:
            return name.strip(), float(value)
    raise ValueError(f"give --context as NAME=VALUE, with a plain number, not as {text!r}")


def _save(axes: Any, path: Path) -> None:
    import matplotlib.pyplot as plt

    try:
        axes[0].figure.savefig(path, dpi=150)
    finally:
        plt.close(axes[0].figure)


def _print(sheet: writing.Sheet) -> None:
    click.echo(as_text(sheet.grid()).encode(), nl=False)  # UTF-8, whatever the terminal's encoding


def _pending(now: CampaignStatus) -> None:
    if now._record.awaits_context and not now.pending:
        click.echo("ask for the next experiments with --context")
    else:
        click.echo(_ENDED if now.ended else f"pending: {listed(now.pending) or 'none'}")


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
