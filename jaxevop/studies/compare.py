"""Two algorithms on the same noise, with intervals on their differences."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table
from jaxevop.engine import Runner
from jaxevop.kernel import Path
from jaxevop.problems.problem import Problem
from jaxevop.statistics.estimate import Estimate
from jaxevop.statistics.tally import Tally
from jaxevop.studies import paired, quantity, report
from jaxevop.studies.counting import quantities, tally_campaigns
from jaxevop.studies.driver import Counter, Driver
from jaxevop.studies.quantity import Column
from jaxevop.studies.questions import Statistics
from jaxevop.studies.result import StudyResult

# Each built-in difference, with the prefix of its column.
_DIFFERENCES = {
    "violation_probability": "violated.",
    "unsafe_recommendation_probability": quantity.RECOMMENDATION,
    "risk": quantity.RISK,
    "mean_violations": "violations.",
    "mean_cost": "cost.",
    "mean_experiment_cost": quantity.prefix(quantity.EXPERIMENT_COST),
}
_PAIRED = "paired."


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayable):
    """Each algorithm's study, and the second's statistics less the first's.

    Attributes:
        first: The first algorithm's result.
        second: The second's.
        violation_probability: The difference in the probability that a campaign violates.
        mean_violations: The difference in violating experiments a campaign.
        mean_cost: The difference in final cost, which is also that in the gap.
        mean_experiment_cost: The difference in the mean true cost of a campaign's experiments.
        statistics: The difference in each of your own statistics, by name.
        unsafe_recommendation_probability: The difference in the probability of one.
        risk: The difference in the probability of a violation or an unsafe recommendation.
    """

    first: StudyResult
    second: StudyResult
    violation_probability: Estimate
    mean_violations: Estimate
    mean_cost: Estimate
    mean_experiment_cost: Estimate
    statistics: dict[str, Estimate]
    unsafe_recommendation_probability: Estimate | None = None
    risk: Estimate | None = None

    @property
    def partial(self) -> bool:
        """Whether the comparison was interrupted."""
        return self.first.partial

    @property
    def warnings(self) -> list[str]:
        """Those of both results, and that they made very different numbers of experiments."""
        own = dict.fromkeys(self.first.warnings + self.second.warnings)
        return [*own, *report.unequal_budgets({"the first": self.first, "the second": self.second})]

    def to_dict(self) -> dict[str, Any]:
        """The comparison as plain data: what ``--json`` prints.

        Returns:
            Each result's ``to_dict`` under ``first`` and ``second``, the estimates by name under
            ``difference``, and the ``warnings``.
        """
        difference = {name: getattr(self, name).to_dict() for name in _DIFFERENCES}
        return {
            "first": self.first.to_dict(),
            "second": self.second.to_dict(),
            "difference": difference | {"statistics": report.jsonable(self.statistics)},
            "warnings": self.warnings,
        }

    def _table(self) -> Table:
        results = (self.first, self.second)
        rows: list[tuple[str, ...]] = [("", "first", "second", "second less first")]
        rows.append(
            ("experiments a campaign", *(f"{report.mean_experiments(x):.5g}" for x in results), "")
        )
        for name in _DIFFERENCES:
            first, second = (f"{getattr(result, name).value:.5g}" for result in results)
            rows.append((name.replace("_", " "), first, second, str(getattr(self, name))))
        for name, difference in self.statistics.items():
            first, second = (f"{result.statistics[name].value:.5g}" for result in results)
            rows.append((name, first, second, str(difference)))
        other = report.algorithm_label(self.second.settings["algorithm"])
        notes = report.unknown_notes(rows) + [f"warning: {text}" for text in self.warnings]
        return Table(
            f"{report.heading(self.first)}; against {other}",
            rows,
            [*report.path_notes(results), *notes],
        )


def compare(
    problem: Problem,
    first: Algorithm,
    second: Algorithm,
    campaigns: int = 100_000,
    cycles: int = checks.USUAL_CYCLES,
    seed: int = 0,
    *,
    experiments: int | None = None,
    confidence: float = 0.95,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    statistics: Statistics | None = None,
    keep_campaigns: bool = False,
    path: Path = "auto",
    cross_check: bool | None = None,
) -> Comparison:
    """Study two algorithms, giving campaign i of each the same noise and the same plant.

    The differences are taken campaign by campaign, which narrows their intervals. Where campaigns
    fail, they are the differences of the two results, and the probability's interval allows for
    either outcome of each undecided campaign.

    Args:
        problem: The plant and its noise.
        first: One algorithm.
        second: The other.
        campaigns: How many to run with each.
        cycles: The length of each.
        seed: Campaign i gets the same noise under both, from ``(seed, i)``.
        experiments: A budget for both, in place of ``cycles``. Give it unless their cycles have
            equally many experiments.
        confidence: The level of the intervals.
        progress: Whether to show a progress bar; by default on a terminal or in a notebook.
        devices: The local devices to use; all by default.
        chunk_size: How many campaigns a device runs at once; by default what suits it.
        statistics: Your own functions ``f(trace)`` by name, each giving a number or a boolean.
        keep_campaigns: Whether each result keeps a row for each campaign, as ``per_campaign``.
        path: ``"kernel"`` or ``"plain"`` insists on that way to run, as in ``study``.
        cross_check: Whether to compare some campaigns on both paths first, as in ``study``.

    Returns:
        Both results, and the second's statistics less the first's. It prints as a table.

    Example:
        ```python
        found = je.compare(je.problems.cstr(), je.Evop(), je.PooledEvop(), 5000, experiments=120)
        found.risk.high < 0  # whether the second is surely safer
        ```
    """
    driver = Driver(
        [(problem, first), (problem, second)],
        campaigns=campaigns,
        cycles=cycles,
        experiments=experiments,
        seed=seed,
        confidence=confidence,
        devices=devices,
        chunk_size=chunk_size,
        statistics=statistics,
        keep_campaigns=keep_campaigns,
        path=path,
        cross_check=cross_check,
    )

    def prepare(_: int) -> Counter:
        runners = [
            driver.engine.runner(driver.summariser, (problem, each)) for each in (first, second)
        ]
        doubts = [driver.engine.rounding(side).doubt for side in (0, 1)]
        return functools.partial(_tally_both, problem, doubts, runners)

    with driver.engine.showing(checks.campaigns(campaigns), progress):
        (tally,), partial = driver.stream(prepare, [Tally()])
    a, b = driver.results([tally.under(f"{side}.") for side in (0, 1)], partial)

    def difference(prefix: str, one: Estimate, other: Estimate) -> Estimate:
        bounded = prefix == _DIFFERENCES["mean_violations"] and tally
        most = max(a._most_violations(), b._most_violations()) if bounded else math.inf
        return paired.difference(tally.under(_PAIRED + prefix), one, other, a._rounding, most)

    built_in = {
        name: difference(prefix, getattr(a, name), getattr(b, name))
        for name, prefix in _DIFFERENCES.items()
    }
    own = {
        name: difference(quantity.prefix(name), one, b.statistics[name])
        for name, one in a.statistics.items()
    }
    return Comparison(a, b, statistics=own, **built_in)


def _tally_both(
    problem: Problem, doubts: list[np.ndarray], runners: list[Runner], first: int, count: int
) -> Tally:
    """Each algorithm's tally of the same campaigns, and that of their differences."""
    runs = [runner.run(first, count) for runner in runners]
    a, b = (_columns(summary) for summary, _ in runs)
    tally = Tally.of_totals({"campaigns": count})
    for prefix in a:
        pairs = paired.tally_pairs(a[prefix], b[prefix], first, problem.n_plants)
        tally.update(pairs.prefixed(_PAIRED + prefix))
    for side, run in enumerate(runs):
        tally.update(tally_campaigns(problem, doubts[side], first, *run).prefixed(f"{side}."))
    return tally


def _columns(summary: Any) -> dict[str, Column]:
    violated = Column.of_event(summary.violations > 0, summary.completed)
    return quantities(summary) | {
        "violated.": violated,
        "violations.": Column(summary.violations, violated.decided),
        "cost.": Column(summary.cost, summary.completed),
    }
