"""Several algorithms on several problems."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxevop.algorithms import Algorithm
from jaxevop.core.display import Displayable, Table
from jaxevop.problems.problem import Problem
from jaxevop.studies import report
from jaxevop.studies.result import StudyResult
from jaxevop.studies.study import study


@dataclasses.dataclass(frozen=True, repr=False)
class Suite(Displayable):
    """``results[problem][algorithm]``, by their names. An interrupted suite has fewer."""

    results: dict[str, dict[str, StudyResult]]
    partial: bool

    @classmethod
    def run(
        cls, problems: Mapping[str, Problem], algorithms: Mapping[str, Algorithm], **options: Any
    ) -> "Suite":
        """Study each pair. The options are those of ``study``."""
        results: dict[str, dict[str, StudyResult]] = {}
        for name, problem in problems.items():
            for label, algorithm in algorithms.items():
                if (result := study(problem, algorithm, **options)).partial:
                    return cls(results, True)
                results.setdefault(name, {})[label] = result
        return cls(results, False)

    def to_dict(self) -> dict[str, Any]:
        """Each study as plain data: what ``--json`` prints."""
        results = {k: {a: r.to_dict() for a, r in row.items()} for k, row in self.results.items()}
        return {"results": results, "partial": self.partial}

    def _table(self) -> Table:
        rows: list[tuple[str, ...]] = [
            ("problem", "algorithm", "violation probability", "mean gap", "of the start's")
        ]
        notes = ["warning: partial result: the suite was interrupted"] * self.partial
        for name, row in self.results.items():
            for label, result in row.items():
                gap = (
                    ("unknown",)
                    if result.mean_gap is None
                    else (f"{result.mean_gap.value:.4g}", f"{share_left(result):.3g}")
                )
                rows.append((name, label, str(result.violation_probability), *gap))
                notes += [f"warning: {label} on {name}: {text}" for text in result.warnings]
        notes += report.path_notes(x for row in self.results.values() for x in row.values())
        return Table("Risk and gap on each problem", rows, notes)


def share_left(result: StudyResult) -> float:
    """The mean gap over that of the start; NaN if the optimal cost is unknown."""
    if result.mean_gap is None:
        return float("nan")
    start = result.mean_gap.value + result.mean_cost_by_cycle[0] - result.mean_cost.value
    return float(result.mean_gap.value / start) if start else float("nan")
