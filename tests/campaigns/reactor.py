"""A small process for the campaign tests, and an operator who runs it."""

import tomllib
import warnings
from pathlib import Path

import numpy as np

import jaxevop as je

EXAMPLE = Path(__file__).parents[2] / "examples" / "reactor.toml"
INPUTS = ("feed", "temperature")


def settings(algorithm="evop", **changes):
    return tomllib.loads(EXAMPLE.read_text()) | {"algorithm": algorithm} | changes


def truth(feed, temperature):
    profit = 100 + 30 * feed - 2 * feed**2 + 0.8 * (temperature - 70)
    return profit, 0.04 + 0.01 * (feed - 3) + 0.001 * (temperature - 70)


def measure(rows, scatter=1.0):
    """The rows with their results. An experiment's noise depends on its number alone."""
    filled = []
    for row in rows:
        errors = np.random.default_rng(row["experiment"]).normal(size=2) * [0.5, 0.0005] * scatter
        profit, waste = (truth(row["feed"], row["temperature"]) + errors).tolist()
        filled.append(row | {"profit": profit, "waste": waste})
    return filled


def tell(campaign, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return campaign.tell(*arguments, **options)


def operate(campaign, sheets, scatter=1.0):
    for _ in range(sheets):
        tell(campaign, measure(campaign.ask(), scatter))
    return campaign


def started(directory, algorithm="evop", sheets=1, **changes):
    return operate(je.Campaign.new(settings(algorithm, **changes), directory), sheets)


def points(rows):
    return np.array([[row[name] for name in INPUTS] for row in rows])


def record(directory):
    return (Path(directory) / "record.json").read_bytes()
