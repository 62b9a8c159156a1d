"""The result of a sweep, and its conversion to tables."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table
from jaxevop.studies import report, storage, tables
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

    @property
    def warnings(self) -> list[str]:
        """Each kind of warning that its points have, with how many have it."""
        if self.partial:
            return ["partial result: the sweep was interrupted", *self._results[0]._notes]
        kinds: dict[str, dict[int, str]] = {}  # warnings that differ only in their numbers
        for i, result in enumerate(self._results):
            for text in result.warnings:
                kinds.setdefault(re.sub(r"[-+\d.,]", "", text)[:40], {}).setdefault(i, text)
        found = []
        for warned in kinds.values():
            i, first = next(iter(warned.items()))
            where = ", ".join(f"{name} {x[i]:.5g}" for name, x in self._settings().items())
            found.append(f"at {len(warned)} points, first at {where}: {first}")
        return found

    def values(self, statistic: str = "violation_probability") -> np.ndarray:
        """A statistic at every point of the grid.

        Args:
            statistic: ``violation_probability``, ``unsafe_recommendation_probability``, ``risk``,
                ``mean_violations``, ``mean_cost``, ``mean_gap``, ``mean_experiment_cost`` or one of
                your own. Add ``_low`` or ``_high`` for an end of its interval. Or a count:
                ``campaigns``, ``violating_campaigns``, ``failed_campaigns`` or
                ``stalled_campaigns``.

        Returns:
            An array of the grid's ``shape``.
        """
        columns = self._statistics()
        return columns[checks.choice("statistic", statistic, columns)].reshape(self.shape)

    def to_pandas(self) -> Any:
        """The sweep as a table. It needs the extra ``tables``.

        Returns:
            A ``DataFrame`` with a row for each point, and a column for each setting and for each
            name that ``values`` takes.
        """
        return tables.data_frame(self._columns())

    def to_xarray(self) -> Any:
        """The sweep as labelled arrays, from which to select. It needs the extra ``tables``.

        Returns:
            A ``Dataset`` with a dimension for each axis, and a variable for each name that
            ``values`` takes.
        """
        coordinates: dict[str, Any] = {}
        for name, values in self.axes.items():
            coordinates |= {label: (name, x) for label, x in tables.flat({name: values}).items()}
        dimensions = list(self.axes)
        data = {
            name: (dimensions, x.reshape(self.shape))
            for name, x in self._statistics().items()
            if name not in coordinates
        }
        return tables.optional("xarray").Dataset(data, coordinates)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of ``to_pandas`` as CSV, which needs no pandas.

        A name that a spreadsheet would take for a formula gets an apostrophe in front.

        Args:
            path: The file to write. One that exists is replaced.
        """
        tables.write_csv(path, self._columns())

    def to_dict(self) -> dict[str, Any]:
        """The sweep as plain data: what ``--json`` prints.

        Returns:
            The ``axes``, ``partial`` and ``warnings``, and nested lists in the grid's shape for
            ``path``, ``path_reason`` and each name that ``values`` takes. What isn't finite is
            None.
        """
        statistics = {name: x.reshape(self.shape) for name, x in self._statistics().items()}
        notes = {"partial": self.partial, "warnings": self.warnings}
        paths = {
            name: np.reshape([getattr(result, name) for result in self._results], self.shape)
            for name in ("path", "path_reason")
        }
        # A statistic of the user's may have either name.
        return report.jsonable({"axes": self.axes, **paths, **statistics, **notes})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a JSON file that ``jaxevop.load`` reads without the plant's code.

        Args:
            path: The file to write. One that exists is replaced.
        """
        results = [result._to_json() for result in self._results]
        storage.write(path, self._header(self.axes) | {"results": results})

    @staticmethod
    def _header(axes: dict[str, np.ndarray]) -> dict[str, Any]:
        return {"kind": "sweep", "axes": [[name, x.tolist()] for name, x in axes.items()]}

    def _statistics(self) -> dict[str, np.ndarray]:
        if not hasattr(self, "_cached"):
            self._cached = tables.columns([report.figures(result) for result in self._results])
        return self._cached

    def _settings(self) -> dict[str, np.ndarray]:
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        pairs = zip(self.axes.items(), places, strict=True)
        return tables.flat({name: values[place] for (name, values), place in pairs})

    def _columns(self) -> dict[str, np.ndarray]:
        settings = self._settings()  # an axis may be named "risk", as a shield's setting is
        return settings | {
            name: x for name, x in self._statistics().items() if name not in settings
        }

    def _table(self) -> Table:
        settings, results = self._settings(), self._results
        outcome = "mean_gap" if all(r.mean_gap is not None for r in results) else "mean_cost"
        own = list(results[0].statistics)
        rows = [
            (
                *settings,
                "violation probability",
                "unsafe recommendation",
                outcome.replace("_", " "),
                *own,
            )
        ]
        for i, result in enumerate(results[:_SHOWN]):
            means = getattr(result, outcome), *result.statistics.values()
            risks = result.violation_probability, result.unsafe_recommendation_probability
            figures = *map(report.or_lacking, risks), *(f"{x.value:.5g}" for x in means)
            rows.append((*(f"{column[i]:.5g}" for column in settings.values()), *figures))
        notes = [f"... and {len(results) - _SHOWN:,} more points"] if len(results) > _SHOWN else []
        notes += report.path_notes(results)
        notes += [f"warning{'' if x.startswith('at ') else ':'} {x}" for x in self.warnings]
        return Table(f"Sweep of {report.heading(results[0], self.axes)}", rows, notes)


def load(path: str | os.PathLike[str]) -> StudyResult | SweepResult:
    """Read a result that ``save`` wrote, or what a checkpoint folder holds so far.

    It needs none of the plant's code, so the result can't ``replay`` a campaign. A figure that an
    older version didn't keep is None.

    Args:
        path: A saved file, or a checkpoint's folder, also while its study is running.

    Returns:
        A ``StudyResult`` or a ``SweepResult``, whichever was saved.
    """
    content = storage.read(Path(path) / storage.CHECKPOINT_FILE if Path(path).is_dir() else path)
    results = [StudyResult._from_json(result) for result in content["results"]]
    if content["kind"] == "study":
        return results[0]
    return SweepResult({name: np.array(values) for name, values in content["axes"]}, results)
