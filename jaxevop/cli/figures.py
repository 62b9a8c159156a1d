"""The command ``figures``."""

from pathlib import Path

import click

from jaxevop.core import checks
from jaxevop.plots import paper


@click.command()
@click.argument("directory", type=click.Path(file_okay=False, path_type=Path))
@click.option("--format", "suffix", type=click.Choice(["png", "pdf", "svg"]), default="png")
@click.option(
    "--seed", type=int, default=0, help="Each campaign is the first of this seed's study."
)
def figures(directory: Path, suffix: str, seed: int) -> None:
    """Redraw the paper's four figures with the built-in plants, into DIRECTORY."""
    seed = checks.seed(seed)
    directory.mkdir(parents=True, exist_ok=True)
    for name, figure in paper.figures(seed):
        path = directory / f"{name}.{suffix}"
        figure.savefig(path)
        click.echo(path)
