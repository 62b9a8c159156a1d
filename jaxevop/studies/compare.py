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
from jaxevop.problems.problem import Problem
from jaxevop.simulation.summary import summarise
from jaxevop.statistics import estimate
from jaxevop.statistics.accumulators import Sample, Total
from jaxevop.statistics.estimate import Estimate
from jaxevop.statistics.tally import Tally
from jaxevop.studies import report
from jaxevop.studies.counting import tally_campaigns
from jaxevop.studies.driver import Counter, Driver
from jaxevop.studies.result import StudyResult

_DIFFERENCES = ("violation_probability", "mean_violations", "mean_cost")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayable):
    """Each algorithm's study, and the second's statistics less the first's.

    Attributes:
        first: The first algorithm's result.
        second: The second's.
        violation_probability: The difference in the probability that a campaign violates.
        mean_violations: The difference in violating experiments a campaign.
        mean_cost: The difference in final cost, which is also that in the gap.
    """

    first: StudyResult
    second: StudyResult
    violation_probability: Estimate
    mean_violations: Estimate
    mean_cost: Estimate

    @property
    def partial(self) -> bool:
        """Whether the comparison was interrupted."""
        return self.first.partial

    def to_dict(self) -> dict[str, Any]:
        """Both results and the differences as plain data: what ``--json`` prints."""
        difference = {name: getattr(self, name).to_dict() for name in _DIFFERENCES}
        return {
            "first": self.first.to_dict(),
            "second": self.second.to_dict(),
            "difference": difference,
        }

    def _table(self) -> Table:
        results = (self.first, self.second)
        rows = [("", "first", "second", "second less first")]
        for name in _DIFFERENCES:
            first, second = (f"{getattr(result, name).value:.5g}" for result in results)
            rows.append((name.replace("_", " "), first, second, str(getattr(self, name))))
        other = report.algorithm_label(self.second.settings["algorithm"])
        notes = dict.fromkeys(f"warning: {text}" for result in results for text in result.warnings)
        return Table(f"{report.heading(self.first)}; against {other}", rows, list(notes))


def compare(
    problem: Problem,
    first: Algorithm,
    second: Algorithm,
    campaigns: int = 100_000,
    cycles: int = 40,
    seed: int = 0,
    *,
    confidence: float = 0.95,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
) -> Comparison:
    """Study two algorithms, giving campaign i of each the same noise and the same plant.

    The differences are taken campaign by campaign, over the campaigns that both completed. The
    other arguments are those of ``study``.
    """
    driver = Driver(
        [(problem, first), (problem, second)],
        campaigns=campaigns,
        cycles=cycles,
        seed=seed,
        confidence=confidence,
        devices=devices,
        chunk_size=chunk_size,
    )

    def prepare(_: int) -> Counter:
        runners = [driver.engine.runner(summarise, (problem, each)) for each in (first, second)]
        return functools.partial(_tally_both, problem, runners)

    with driver.engine.showing(checks.campaigns(campaigns), progress):
        (tally,), partial = driver.stream(prepare, [Tally()])
    sides = [
        Tally({name[2:]: part for name, part in tally.items() if name.startswith(f"{side}.")})
        for side in (0, 1)
    ]
    a, b = driver.results(sides, partial)
    if not tally:
        return Comparison(a, b, *[estimate.mean_of(np.empty(0), a.confidence)] * 3)
    if a.plants is None or b.plants is None:
        means = [tally[name].mean(a.confidence) for name in ("violations", "cost")]
        return Comparison(a, b, _paired_difference(tally, a.confidence), *means)
    by_plant = (
        estimate.mean_of(getattr(b.plants, name) - getattr(a.plants, name), a.confidence)
        for name in _DIFFERENCES[1:]
    )
    ran = a.plants.campaigns > 0
    excess = (b.plants.violating_campaigns - a.plants.violating_campaigns)[ran]
    halved = estimate.mean_of_shares((1 + excess / a.plants.campaigns[ran]) / 2, a.confidence)
    ends = (2 * x - 1 for x in (halved.value, halved.low, halved.high))
    return Comparison(a, b, Estimate(*ends, a.confidence), *by_plant)  # type: ignore


def _tally_both(problem: Problem, runners: list[Runner], first: int, count: int) -> Tally:
    """Each algorithm's tally of the same campaigns, and that of their differences."""
    (a, _), (b, _) = runs = [runner.run(first, count) for runner in runners]
    both = a.completed & b.completed
    worse = np.sign(b.violations[both]) - np.sign(a.violations[both])
    tally = Tally(
        campaigns=Total(np.array(count)),
        pairs=Total(np.bincount(worse + 1, minlength=3)),
        violations=Sample.of(np.asarray(b.violations - a.violations)[both]),
        cost=Sample.of(np.subtract(b.cost[both], a.cost[both], dtype=np.float64)),
    )
    for side, run in enumerate(runs):
        own = tally_campaigns(problem, first, *run)
        tally.update({f"{side}.{name}": part for name, part in own.items()})
    return tally


def _paired_difference(tally: Tally, confidence: float) -> Estimate:
    """The exact intervals of "only the first violates" and "only the second", joined.

    They are joined by the method of variance estimates recovery, with the two shares' correlation.
    """
    only_first, same, only_second = tally["pairs"].value.tolist()
    pairs = only_first + same + only_second
    if pairs == 0:
        return Estimate(math.nan, -1.0, 1.0, confidence)
    a, b = (estimate.binomial(count, pairs, confidence) for count in (only_first, only_second))
    odds = only_first * only_second / ((pairs - only_first) * (pairs - only_second) or 1)

    def reach(x: float, y: float) -> float:
        return math.sqrt(x * x + y * y + 2 * math.sqrt(odds) * x * y)

    value = b.value - a.value
    low = value - reach(b.value - b.low, a.high - a.value)
    return Estimate(value, low, value + reach(b.high - b.value, a.value - a.low), confidence)
