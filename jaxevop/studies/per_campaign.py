"""A row for each campaign of a study."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table
from jaxevop.core.pytree import named_leaves
from jaxevop.core.task import Status
from jaxevop.problems.problem import Problem
from jaxevop.simulation.summary import Summary
from jaxevop.statistics.accumulators import Rows
from jaxevop.statistics.tally import Tally
from jaxevop.studies import tables

COLUMNS = (
    "campaign",
    "plant",
    "violated",
    "failed",
    "stalled",
    "violations",
    "first_violation",
    "experiments",
    "final_cost",
    "gap",
    "experiment_cost",
    "final_reference",
    "start",
)
"""The built-in columns whose names no statistic may take, in their order."""

PREFIX = "rows."

_SHOWN = 5
_COPIES = 3  # the parts, the whole, and what is made of it
_COPIES_AS_TEXT = 8  # while they are saved, or sent to other processes


class PerCampaign(Displayable, Mapping[str, np.ndarray]):
    """NumPy arrays by name, each with a row for each campaign, in their order."""

    def __init__(self, tally: Tally) -> None:
        rows = tally.under(PREFIX)
        names = [*(name for name in COLUMNS if name in rows), *rows]
        self._columns = {name: rows[name].value for name in names if rows[name].is_whole}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise KeyError(str(checks.unknown("column", name, self._columns)))
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def to_pandas(self) -> Any:
        """A ``DataFrame`` indexed by campaign. A vector gets a column for each element."""
        return tables.data_frame(self._flat()).set_index("campaign")

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the same table as CSV, which needs no pandas."""
        tables.write_csv(path, self._flat())

    def _flat(self) -> dict[str, np.ndarray]:
        count = len(self._columns.get("violated", ()))
        return {"campaign": np.arange(count)} | tables.flat(self._columns)

    def _table(self) -> Table:
        columns = self._flat()
        rows = [
            (name, *(f"{x:.6g}" if isinstance(x, float) else str(x) for x in values.tolist()))
            for name, values in ((name, x[:_SHOWN]) for name, x in columns.items())
        ]
        return Table(f"The first of {len(columns['campaign']):,} campaigns", rows)


def drawn(problem: Problem) -> dict[str, Any]:
    """The nominal values of what differs between a problem's campaigns, by name."""
    family = problem.uncertainty
    return {name: x for name, x in named_leaves(problem).items() if family and family.sets(name)}


def tally_rows(problem: Problem, first: int, summary: Summary) -> Tally:
    """The rows of consecutive campaigns. A failed campaign has NaN for its costs."""
    done = summary.completed
    columns: dict[str, Any] = {
        "violated": summary.violations > 0,
        "unsafe_recommendation": summary.unsafe_recommendation,
        "failed": ~done,
        "stalled": summary.status == Status.STALLED.value,
        "violations": summary.violations,
        "first_violation": summary.first_violation,
        "experiments": summary.experiments,
        "final_cost": np.where(done, summary.cost, np.nan),
        "experiment_cost": np.where(done, summary.experiment_cost, np.nan),
    }
    best = problem.optimal_cost
    if problem.uncertainty is not None and problem.n_plants:
        columns["plant"] = (first + np.arange(len(done))) % problem.n_plants
        listed = problem.uncertainty.optimal_costs
        best = best if listed is None else listed[columns["plant"]]
    if summary.optimal_costs is not None:
        best = summary.optimal_costs[1]
    if best is not None:
        columns["gap"] = np.subtract(columns["final_cost"], best, dtype=np.float64)
    for name, values in (summary.statistics or {}).items():
        columns[name] = values if values.dtype == bool else np.where(done, values, np.nan)
    columns |= {name: np.moveaxis(values, -1, 0) for name, values in summary.settings.items()}
    rows = {name: Rows({first: np.array(values, order="C")}) for name, values in columns.items()}
    return Tally(rows).prefixed(PREFIX)


def check_room(problem: Problem, statistics: int, campaigns: int, as_text: bool) -> None:
    """Refuse to keep more rows than the free memory holds."""
    numbers = problem.n_inputs + sum(np.size(x) for x in drawn(problem).values())
    row = 49 + 8 * statistics + jnp.result_type(float).itemsize * numbers
    needed, free = row * (_COPIES_AS_TEXT if as_text else _COPIES), free_memory()
    if needed * campaigns > free:
        raise ValueError(
            f"keeping {campaigns:,} campaigns needs about {needed * campaigns / 1e9:,.1f} GB of "
            f"memory, and {free / 1e9:,.1f} GB is free; ask for at most {free // needed:,} "
            "campaigns in all, or do without their rows"
        )


def free_memory() -> int:
    """The bytes that this process may still take, within its container's limit if it has one."""
    import psutil

    free = psutil.virtual_memory().available
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return max(free, 0)
