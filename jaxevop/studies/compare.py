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

    The differences are taken campaign by campaign, which narrows their intervals. Where campaigns
    fail, they are the differences of the two results, and the probability's interval allows for
    either outcome of each undecided campaign. The other arguments are those of ``study``.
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
        doubts = [driver.engine.rounding(side).doubt for side in (0, 1)]
        return functools.partial(_tally_both, problem, doubts, runners)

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
        low, high = (_paired_difference(tally[x].value, a.confidence) for x in ("least", "most"))
        means = [tally[name].mean(a.confidence) for name in ("violations", "cost")]
    else:
        low, high = (_by_plant(tally[x].value, a.confidence) for x in ("least", "most"))
        means = [
            estimate.mean_of(getattr(b.plants, name) - getattr(a.plants, name), a.confidence)
            for name in _DIFFERENCES[1:]
        ]
    if a.failed_campaigns or b.failed_campaigns:  # the two means are then over different campaigns
        means = [_unpaired(getattr(a, name), getattr(b, name)) for name in _DIFFERENCES[1:]]
    value = b.violation_probability.value - a.violation_probability.value
    return Comparison(a, b, Estimate(value, low.low, high.high, a.confidence), *means)


def _tally_both(
    problem: Problem, doubts: list[np.ndarray], runners: list[Runner], first: int, count: int
) -> Tally:
    """Each algorithm's tally of the same campaigns, and that of their differences."""
    (a, _), (b, _) = runs = [runner.run(first, count) for runner in runners]
    both, plants = a.completed & b.completed, problem.n_plants or 1
    surely = [x.violations > 0 for x in (a, b)]
    perhaps = [(x.violations > 0) | ~x.completed for x in (a, b)]

    def pairs(one: np.ndarray, other: np.ndarray) -> Total:
        """For each plant: how often only the first violates, both or neither, only the second."""
        cells = 3 * ((first + np.arange(count)) % plants) + 1 + other - one
        return Total(np.bincount(cells, minlength=3 * plants).reshape(plants, 3))

    tally = Tally(
        campaigns=Total(np.array(count)),
        least=pairs(perhaps[0], surely[1]),
        most=pairs(surely[0], perhaps[1]),
        violations=Sample.of(np.asarray(b.violations - a.violations)[both]),
        cost=Sample.of(np.subtract(b.cost[both], a.cost[both], dtype=np.float64)),
    )
    for side, run in enumerate(runs):
        own = tally_campaigns(problem, doubts[side], first, *run)
        tally.update({f"{side}.{name}": part for name, part in own.items()})
    return tally


def _unpaired(a: Estimate, b: Estimate) -> Estimate:
    """``b`` less ``a``, with an interval that holds however the two are correlated."""
    return Estimate(b.value - a.value, b.low - a.high, b.high - a.low, a.confidence)


def _by_plant(counts: np.ndarray, confidence: float) -> Estimate:
    """The mean difference over plants, each of which is one draw."""
    counts = counts[counts.any(axis=1)]
    halved = estimate.mean_of_shares(counts @ [0, 0.5, 1] / counts.sum(axis=1), confidence)
    return Estimate(2 * halved.value - 1, 2 * halved.low - 1, 2 * halved.high - 1, confidence)


def _paired_difference(counts: np.ndarray, confidence: float) -> Estimate:
    """The exact intervals of "only the first violates" and "only the second", joined.

    They are joined by the method of variance estimates recovery, with the two shares' correlation.
    """
    only_first, same, only_second = counts[0].tolist()
    pairs = only_first + same + only_second
    a, b = (estimate.binomial(count, pairs, confidence) for count in (only_first, only_second))
    odds = only_first * only_second / ((pairs - only_first) * (pairs - only_second) or 1)

    def reach(x: float, y: float) -> float:
        return math.sqrt(x * x + y * y + 2 * math.sqrt(odds) * x * y)

    value = b.value - a.value
    low = value - reach(b.value - b.low, a.high - a.value)
    return Estimate(value, low, value + reach(b.high - b.value, a.value - a.low), confidence)
