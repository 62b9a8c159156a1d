"""The result of a sweep, and its conversion to tables."""

import importlib
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxevop.core import checks
from jaxevop.core.csv_text import as_bytes
from jaxevop.core.display import Displayable, Table
from jaxevop.core.files import replace_file
from jaxevop.studies import report, storage
from jaxevop.studies.result import StudyResult

_SHOWN = 30


class SweepResult(Displayable):
    """A ``StudyResult`` at each point of a grid: ``result[i, j]``, or arrays from ``values``.

    Attributes:
        axes: The values of each setting, in the order of the grid's axes.
        shape: The grid's shape.
    """

    def __init__(self, axes: dict[str, np.ndarray], results: list[StudyResult]) -> None:
        self.axes = axes
        self.shape = tuple(len(values) for values in axes.values())
        self._results = results

    def __getitem__(self, index: int | tuple[int, ...]) -> StudyResult:
        place = np.arange(len(self._results)).reshape(self.shape)[index]
        if np.ndim(place):
            raise ValueError(f"give one index for each of the axes {', '.join(self.axes)}")
        return self._results[place]

    @property
    def partial(self) -> bool:
        """Whether the sweep was interrupted. Points that it didn't reach have no campaigns."""
        return self._results[0].partial

    def values(self, statistic: str = "violation_probability") -> np.ndarray:
        """A statistic over the grid, such as ``mean_gap``, ``mean_gap_low`` or ``campaigns``."""
        columns = self._statistics()
        return columns[checks.choice("statistic", statistic, columns)].reshape(self.shape)

    def to_pandas(self) -> Any:
        """A ``DataFrame`` with a row for each point, and columns for settings and statistics."""
        return _optional("pandas").DataFrame(self._columns())

    def to_xarray(self) -> Any:
        """A ``Dataset`` with a dimension for each axis."""
        coordinates: dict[str, Any] = {}
        for name, values in self.axes.items():
            coordinates |= {label: (name, x) for label, x in _components(name, values).items()}
        dimensions = list(self.axes)
        data = {name: (dimensions, x.reshape(self.shape)) for name, x in self._statistics().items()}
        return _optional("xarray").Dataset(data, coordinates)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of ``to_pandas`` as CSV, which needs no pandas."""
        columns = self._columns()
        rows = zip(*(x.tolist() for x in columns.values()), strict=True)
        replace_file(Path(path), as_bytes([list(columns), *rows], short=False))

    def to_dict(self) -> dict[str, Any]:
        """The axes, and each statistic as nested lists: what ``--json`` prints."""
        statistics = {name: x.reshape(self.shape) for name, x in self._statistics().items()}
        return report.jsonable({"axes": self.axes, **statistics, "partial": self.partial})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a JSON file that ``jaxevop.load`` reads without the plant's code."""
        results = [result._to_json() for result in self._results]
        storage.write(path, self._header(self.axes) | {"results": results})

    @staticmethod
    def _header(axes: dict[str, np.ndarray]) -> dict[str, Any]:
        return {"kind": "sweep", "axes": [[name, x.tolist()] for name, x in axes.items()]}

    def _statistics(self) -> dict[str, np.ndarray]:
        if not hasattr(self, "_cached"):
            rows = [_row(result) for result in self._results]
            names = dict.fromkeys(name for row in rows for name in row)
            self._cached = {
                name: np.array([row.get(name, np.nan) for row in rows]) for name in names
            }
        return self._cached

    def _settings(self) -> dict[str, np.ndarray]:
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        columns: dict[str, np.ndarray] = {}
        for (name, values), place in zip(self.axes.items(), places, strict=True):
            columns |= _components(name, values[place])
        return columns

    def _columns(self) -> dict[str, np.ndarray]:
        return self._settings() | self._statistics()

    def _table(self) -> Table:
        settings, results = self._settings(), self._results
        outcome = "mean_gap" if all(r.mean_gap is not None for r in results) else "mean_cost"
        rows = [(*settings, "violation probability", outcome.replace("_", " "))]
        for i, result in enumerate(results[:_SHOWN]):
            figures = str(result.violation_probability), f"{getattr(result, outcome).value:.5g}"
            rows.append((*(f"{column[i]:.5g}" for column in settings.values()), *figures))
        notes = [f"... and {len(results) - _SHOWN:,} more points"] if len(results) > _SHOWN else []
        if self.partial:
            notes.append("warning: partial result: the sweep was interrupted")
        kinds: dict[str, dict[int, str]] = {}  # warnings that differ only in their numbers
        for i, result in enumerate([] if self.partial else results):
            for text in result.warnings:
                kinds.setdefault(re.sub(r"[-+\d.,]", "", text)[:28], {}).setdefault(i, text)
        for warned in kinds.values():
            i, first = next(iter(warned.items()))
            where = ", ".join(f"{name} {x[i]:.5g}" for name, x in settings.items())
            notes.append(f"warning at {len(warned)} points, first at {where}: {first}")
        return Table(f"Sweep of {report.heading(results[0], self.axes)}", rows, notes)


def load(path: str | os.PathLike[str]) -> StudyResult | SweepResult:
    """Read a result that ``save`` wrote, or what a checkpoint folder holds so far."""
    content = storage.read(Path(path) / storage.CHECKPOINT_FILE if Path(path).is_dir() else path)
    results = [StudyResult._from_json(result) for result in content["results"]]
    if content["kind"] == "study":
        return results[0]
    return SweepResult({name: np.array(values) for name, values in content["axes"]}, results)


def _row(result: StudyResult) -> dict[str, float]:
    row = {name: getattr(result, name) for name in report.COUNTS}
    for name in report.ESTIMATES:
        if (found := getattr(result, name)) is not None:
            row |= {name: found.value, f"{name}_low": found.low, f"{name}_high": found.high}
    return row


def _components(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """An axis of numbers as one column, and an axis of vectors as a column for each element."""
    if values.ndim == 1:
        return {name: values}
    return {f"{name}[{i}]": column for i, column in enumerate(values.reshape(len(values), -1).T)}


def _optional(library: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError:
        raise ImportError(f"this needs {library}; install it with: pip install {library}") from None
