"""The ``jaxevop`` command."""

import atexit
import gc
import os
import sys
import warnings
from typing import Any

import click

from jaxevop.cli import campaign, figures, studies, suite, terminal, tune
from jaxevop.engine import disk_cache
from jaxevop.engine.processes import ProcessLostError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="jaxevop")
@click.option(
    "--no-cache",
    is_flag=True,
    envvar="JAXEVOP_NO_CACHE",
    show_envvar=True,
    help="Neither use nor keep compiled programs in your cache folder.",
)
def cli(no_cache: bool) -> None:
    """Improve a process by noisy experiments without crossing its limits."""
    if not no_cache:
        click.get_current_context().with_resource(disk_cache.in_use())


cli.add_command(campaign.campaign)
cli.add_command(studies.study)
cli.add_command(studies.sweep)
cli.add_command(studies.compare)
cli.add_command(suite.suite)
cli.add_command(tune.tune)
cli.add_command(studies.problems)
cli.add_command(figures.figures)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    click.echo(f"warning: {message}", err=True)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input ends with one line on standard error and exit status 2."""
    atexit.register(gc.freeze)  # or Python would search all of JAX for garbage as it ends
    terminal.spell_missing_letters()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            sys.exit(cli.main(arguments, "jaxevop", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.Abort:
        click.echo("interrupted", err=True)
        sys.exit(130)
    except ProcessLostError as error:
        click.echo(f"error: {error}", err=True)
        os._exit(1)  # at a normal exit JAX would wait for the lost process
    except (click.ClickException, ValueError, OSError) as error:
        text = error.format_message() if isinstance(error, click.ClickException) else str(error)
        click.echo(f"error: {text}", err=True)
        sys.exit(2)
