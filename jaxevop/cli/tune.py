"""``jaxevop tune``."""

from typing import Any

import click

from jaxevop.cli import options
from jaxevop.tuning.tune import tune as tune_settings


@click.command()
@options.setup_options
@click.option(
    "--max-violation-probability",
    "--limit",
    type=float,
    default=1e-3,
    help="The most that a campaign's chance of a violation may be.",
)
@click.option(
    "--settings",
    metavar="NAME,...",
    show_default="the radius and the margins",
    help="The algorithm's settings to tune.",
)
@click.option(
    "--campaigns",
    type=options.Count(),
    show_default="up to 2 million",
    help="How many the search may simulate. The confirmation comes on top.",
)
@click.option(
    "--safe-cycles",
    type=options.Count(),
    show_default="--cycles",
    help="The limit must hold over this many cycles. The cost is still that after --cycles.",
)
@click.option("--confidence", type=float, default=0.95, help="The level of the intervals.")
@options.run_options
def tune(
    max_violation_probability: float,
    settings: str | None,
    campaigns: int | None,
    safe_cycles: int | None,
    confidence: float,
    cycles: int,
    seed: int,
    path: Any,
    as_json: bool,
    **setup: Any,
) -> int:
    """Find the best settings that keep a limit on the violation probability.

    PROBLEM is a built-in name or file.py:name. The exit status is 1 if no settings are confirmed.
    """
    names = None if settings is None else [n.strip().replace("-", "_") for n in settings.split(",")]
    result = tune_settings(
        *options.set_up(**setup),
        cycles,
        max_violation_probability,
        seed,
        settings=names,
        campaigns=campaigns,
        confidence=confidence,
        safe_cycles=safe_cycles,
        path=path,
    )
    return options.emit(result, as_json) or int(not result.success)
