"""The ``jaxevop`` command."""

import sys

import click

from jaxevop.cli import campaign


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="jaxevop")
def cli() -> None:
    """Improve a process by noisy experiments without crossing its limits."""


cli.add_command(campaign.campaign)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input ends with one line on standard error and exit status 2."""
    try:
        sys.exit(cli.main(arguments, "jaxevop", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.Abort:
        click.echo("interrupted", err=True)
        sys.exit(130)
    except (click.ClickException, ValueError, OSError) as error:
        text = error.format_message() if isinstance(error, click.ClickException) else str(error)
        click.echo(f"error: {text}", err=True)
        sys.exit(2)
