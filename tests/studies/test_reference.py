"""The figures of an independent float64 implementation, within 4 combined standard errors."""

import csv
from pathlib import Path

import numpy as np
import pytest

import jaxevop as je

pytestmark = pytest.mark.compiler

with (Path(__file__).parents[1] / "data" / "studies.csv").open() as file:
    ROWS = list(csv.DictReader(file))
VARIANTS = {"paper": {}, "no-backoff": {"backoff": False}, "anneal": {"anneal": True}}


def standard_error(estimate):
    return (estimate.high - estimate.value) / 1.96


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['problem']}-{row['variant']}")
def test_reference_row(precision, row):
    slow = row["variant"] == "anneal" and row["problem"] == "polystyrene"
    theirs, ours = int(row["campaigns"]), 2048 if slow else int(row["campaigns"]) // 2
    algorithm = je.Evop(float(row["radius"]), **VARIANTS[row["variant"]])
    problem = je.problems.BUILT_IN[row["problem"]]()
    result = je.study(
        problem, algorithm, ours, int(row["cycles"]), chunk_size=1024 if slow else None
    )

    assert (result.settings["precision"], result.failed_campaigns) == (precision, 0)
    pooled = (int(row["violating_campaigns"]) + result.violating_campaigns) / (theirs + ours)
    error = np.sqrt(pooled * (1 - pooled) * (1 / theirs + 1 / ours))
    difference = result.violation_probability.value - int(row["violating_campaigns"]) / theirs
    assert abs(difference) <= 4 * error
    for name in ("mean_violations", "mean_gap"):
        found = getattr(result, name)
        error = np.hypot(float(row[f"{name}_se"]), standard_error(found) if found.value else 0)
        assert abs(found.value - float(row[name])) <= 4 * error
