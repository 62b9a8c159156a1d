"""A small process for the campaign tests, and an operator who runs it."""

import shutil
import tomllib
import warnings
from pathlib import Path

import numpy as np

import jaxevop as je

DATA = Path(__file__).parents[1] / "data"
EXAMPLE = DATA / "reactor.toml"
INPUTS = ("feed", "temperature")


def settings(algorithm="evop", **changes):
    return tomllib.loads(EXAMPLE.read_text()) | {"algorithm": algorithm} | changes


def truth(feed, temperature):
    profit = 100 + 30 * feed - 2 * feed**2 + 0.8 * (temperature - 70)
    return profit, 0.04 + 0.01 * (feed - 3) + 0.001 * (temperature - 70)


def measure(rows, scatter=1.0, seed=0):
    """The rows with their results. An experiment's noise depends on its number alone."""
    filled = []
    for row in rows:
        errors = np.random.default_rng(row["experiment"] + 10**6 * seed).normal(size=2)
        errors = errors * [0.5, 0.0005] * scatter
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


def quietly(change, *arguments):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return change(*arguments)


def in_probe_order(campaign):
    """The pending rows as the algorithm lists them: up and down along each input."""
    experiments = campaign.status().experiments
    return sorted(campaign.ask(), key=lambda row: experiments[row["experiment"] - 1].probe)


def esterification(directory, cycles):
    """A campaign that release 0.1 left after so many cycles."""
    shutil.copy(DATA / "sheets" / f"record-v1-after-cycle-{cycles}.json", directory / "record.json")
    return je.Campaign(directory)


def points(rows):
    return np.array([[row[name] for name in INPUTS] for row in rows])


def record(directory):
    return (Path(directory) / "record.json").read_bytes()
