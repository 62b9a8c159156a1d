"""Several algorithms on several problems."""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table
from jaxevop.core.documents import checksum
from jaxevop.problems.problem import Problem
from jaxevop.simulation.simulator import Simulator
from jaxevop.studies import report, tables
from jaxevop.studies.result import StudyResult
from jaxevop.studies.study import study


@dataclasses.dataclass(frozen=True, repr=False)
class SuiteResult(Displayable):
    """A study for each problem and algorithm. It prints as a table.

    Attributes:
        results: ``results[problem][algorithm]``, by their names.
        partial: Whether the suite was interrupted. It then has only the finished studies.
        skipped: Why an algorithm can't run on a problem, by the pair of their names.
    """

    results: dict[str, dict[str, StudyResult]]
    partial: bool
    skipped: dict[tuple[str, str], str] = dataclasses.field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        """Those of each study, the pairs that were skipped, and where budgets were unequal."""
        found = ["partial result: the suite was interrupted"] if self.partial else []
        for (name, label), reason in self.skipped.items():
            found.append(f"{label} was skipped on {name}: {reason}")
        for name, row in self.results.items():
            found += [f"on {name}: {text}" for text in report.unequal_budgets(row)]
            found += [f"{label} on {name}: {x}" for label in row for x in row[label].warnings]
        return found

    def to_pandas(self) -> Any:
        """A ``DataFrame`` with a row for each study.

        Its columns are ``problem``, ``algorithm``, those of a sweep, the mean number of
        ``experiments``, and ``gap_left``: the mean gap over that of the start.
        """
        return tables.data_frame(self._columns())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of ``to_pandas`` as CSV, which needs no pandas.

        A name that a spreadsheet would take for a formula gets an apostrophe in front.

        Args:
            path: The file to write. One that exists is replaced.
        """
        tables.write_csv(path, self._columns())

    def to_dict(self) -> dict[str, Any]:
        """The suite as plain data: what ``--json`` prints.

        Returns:
            Each study's ``to_dict`` as ``["results"][problem][algorithm]``, with ``partial`` and
            the ``warnings``.
        """
        results = {k: {a: r.to_dict() for a, r in row.items()} for k, row in self.results.items()}
        return {"results": results, "partial": self.partial, "warnings": self.warnings}

    def _studies(self) -> list[tuple[str, str, StudyResult]]:
        return [(name, *pair) for name, row in self.results.items() for pair in row.items()]

    def _columns(self) -> dict[str, np.ndarray]:
        rows = [
            {"problem": name, "algorithm": label}
            | {"experiments": report.mean_experiments(result), "gap_left": gap_left(result)}
            | report.figures(result)
            for name, label, result in self._studies()
        ]
        return tables.columns(rows) or {"problem": np.array([]), "algorithm": np.array([])}

    def _table(self) -> Table:
        header = "problem", "algorithm", "experiments", "violation probability"
        rows: list[tuple[str, ...]] = [
            (*header, "unsafe recommendation", "mean gap", "of the start's")
        ]
        for name, label, result in self._studies():
            risks = result.violation_probability, result.unsafe_recommendation_probability
            gap = (
                ("unknown",)
                if result.mean_gap is None
                else (f"{result.mean_gap.value:.4g}", f"{gap_left(result):.3g}")
            )
            spent = f"{report.mean_experiments(result):.4g}"
            rows.append((name, label, spent, *map(report.or_lacking, risks), *gap))
        notes = [f"warning: {text}" for text in self.warnings]
        notes += report.path_notes(result for *_, result in self._studies())
        return Table("Risk and gap on each problem", rows, notes)


def suite(
    problems: Mapping[str, Problem],
    algorithms: Mapping[str, Algorithm | Callable[[Problem], Algorithm]],
    campaigns: int = 2000,
    cycles: int = checks.USUAL_CYCLES,
    seed: int = 0,
    *,
    experiments: int | Callable[[Problem], int] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> SuiteResult:
    """Study each algorithm on each problem, all with the same seed.

    An algorithm that refuses a problem, as one with a grid does where there are many inputs, is
    skipped there with a warning. Ctrl-C returns the studies that are finished.

    Args:
        problems: The problems, by name.
        algorithms: The algorithms, by name. Where settings depend on the problem, as Lipschitz
            constants do, give a function from a problem to an algorithm.
        campaigns: How many to run for each pair.
        cycles: The length of each.
        seed: Decides all noise.
        experiments: A budget in place of ``cycles``, which a fair comparison needs. It may be a
            function of the problem, such as ``lambda problem: 20 * problem.n_inputs``.
        checkpoint: A folder that gets a checkpoint for each study. The same call goes on from
            them, and so does one with further problems or algorithms.
        **options: Any others of ``study``.

    Returns:
        The studies, as a table, a ``DataFrame``, or for ``plots.risk_against_gap``.

    >>> import jaxevop as je
    >>> found = suite({"cstr": je.problems.cstr()}, {"evop": je.Evop()}, 100, experiments=21)
    >>> found.results["cstr"]["evop"].experiments
    2100
    """
    _check_names("problems", problems, "{'cstr': jaxevop.problems.cstr()}")
    _check_names("algorithms", algorithms, "{'evop': jaxevop.Evop()}")
    found, planned = SuiteResult({}, False), []
    for name, problem in problems.items():  # all is checked before anything runs
        if not isinstance(problem, Problem):
            raise ValueError(f"the problem {name!r} must be a Problem, not {checks.show(problem)}")
        budget = experiments(problem) if callable(experiments) else experiments
        checks.length(cycles, budget)
        for label, given in algorithms.items():
            is_maker = callable(given) and not isinstance(given, type | Algorithm)
            algorithm: Any = given(problem) if is_maker else given  # type: ignore[operator]
            if (reason := _refusal(problem, label, algorithm)) is None:
                planned.append((name, label, problem, algorithm, budget))
            else:
                found.skipped[name, label] = reason
    if not planned:
        raise ValueError(f"no algorithm can run on any of the problems; {found.warnings[0]}")
    for name, label, problem, algorithm, budget in planned:
        folder = None if checkpoint is None else Path(checkpoint, _folder(name), _folder(label))
        own: dict[str, Any] = options | {"experiments": budget, "checkpoint": folder}
        try:
            result = study(problem, algorithm, campaigns, cycles, seed, **own)
        except KeyboardInterrupt:
            return dataclasses.replace(found, partial=True)
        if result.partial:
            return dataclasses.replace(found, partial=True)
        found.results.setdefault(name, {})[label] = result
    return found


def gap_left(result: StudyResult) -> float:
    """The mean gap over that of the start; NaN if the optimal cost is unknown."""
    gaps = result.mean_gap_by_cycle
    if gaps is None or result.mean_gap is None or gaps[0] == 0:
        return float("nan")
    return float(result.mean_gap.value / gaps[0])


def _check_names(name: str, given: Any, example: str) -> None:
    if not (isinstance(given, Mapping) and given and all(isinstance(x, str) for x in given)):
        raise ValueError(
            f"{name} must be a dict by name, such as {example}, not {checks.show(given)}"
        )


def _refusal(problem: Problem, label: str, algorithm: Any) -> str | None:
    """Why the algorithm can't run on the problem, or None if it can."""
    if not isinstance(algorithm, Algorithm):
        raise ValueError(
            f"the algorithm {label!r} must be an Algorithm, such as jaxevop.Evop(), or a function "
            f"that gives one for a problem, not {checks.show(algorithm)}"
        )
    try:
        Simulator(problem, algorithm).shapes()
    except ValueError as error:
        return str(error).splitlines()[0]
    return None


def _folder(name: str) -> str:
    """A name that any file system takes, and that no other gets, even where case is ignored."""
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', name)[:40].strip('-')}_{checksum(name)[:8]}"
