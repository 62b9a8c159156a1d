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
from jaxevop.statistics import estimate
from jaxevop.statistics.accumulators import Total
from jaxevop.statistics.estimate import Estimate
from jaxevop.statistics.tally import Tally
from jaxevop.studies import quantity, report
from jaxevop.studies.counting import quantities, tally_campaigns
from jaxevop.studies.driver import Counter, Driver
from jaxevop.studies.questions import Statistics
from jaxevop.studies.result import StudyResult

_DIFFERENCES = ("violation_probability", "mean_violations", "mean_cost", "mean_experiment_cost")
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
    """

    first: StudyResult
    second: StudyResult
    violation_probability: Estimate
    mean_violations: Estimate
    mean_cost: Estimate
    mean_experiment_cost: Estimate
    statistics: dict[str, Estimate]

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
            "difference": difference | {"statistics": report.jsonable(self.statistics)},
        }

    def _table(self) -> Table:
        results = (self.first, self.second)
        rows = [("", "first", "second", "second less first")]
        for name in _DIFFERENCES:
            first, second = (f"{getattr(result, name).value:.5g}" for result in results)
            rows.append((name.replace("_", " "), first, second, str(getattr(self, name))))
        for name, difference in self.statistics.items():
            first, second = (f"{result.statistics[name].value:.5g}" for result in results)
            rows.append((name, first, second, str(difference)))
        other = report.algorithm_label(self.second.settings["algorithm"])
        notes = dict.fromkeys(f"warning: {text}" for result in results for text in result.warnings)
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
    cycles: int = 40,
    seed: int = 0,
    *,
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
    if not tally:
        nothing = estimate.mean_of(np.empty(0), a.confidence)
        return Comparison(a, b, *[nothing] * 4, dict.fromkeys(a.statistics, nothing))  # type: ignore
    if a.failed_campaigns or b.failed_campaigns:  # the two means are then over different campaigns
        violations, cost = (_unpaired(getattr(a, x), getattr(b, x)) for x in _DIFFERENCES[1:3])
    else:
        violations, cost = (
            quantity.Quantity(tally.under(f"{_PAIRED}{name}."), False, a.confidence).mean()
            for name in ("violations", "cost")
        )
    risks = a.violation_probability, b.violation_probability
    risk = _shares_difference(tally.under(f"{_PAIRED}violated."), *risks, a.plants is not None)
    own = {name: _difference(tally, name, a, b) for name in a.statistics}
    price = _difference(tally, quantity.EXPERIMENT_COST, a, b)
    return Comparison(a, b, risk, violations, cost, price, own)


def _tally_both(
    problem: Problem, doubts: list[np.ndarray], runners: list[Runner], first: int, count: int
) -> Tally:
    """Each algorithm's tally of the same campaigns, and that of their differences."""
    (a, _), (b, _) = runs = [runner.run(first, count) for runner in runners]
    both, plants = a.completed & b.completed, problem.n_plants

    def of_booleans(surely: list[np.ndarray]) -> Tally:
        """For each plant: how often only the first holds, both or neither, only the second."""
        perhaps = surely[0] | ~a.completed, surely[1] | ~b.completed
        places, tally = 3 * ((first + np.arange(count)) % (plants or 1)) + 1, Tally()
        for end, one, other in (("least", perhaps[0], surely[1]), ("most", surely[0], perhaps[1])):
            counts = np.bincount(places + other - one, minlength=3 * (plants or 1))
            tally[end] = Total(counts.reshape(-1, 3))
        return tally

    def of_numbers(one: np.ndarray, other: np.ndarray) -> Tally:
        with np.errstate(invalid="ignore"):
            difference = np.subtract(other, one, dtype=np.float64)
        return quantity.tally_values(difference, both, first, plants)

    paired = {
        "violated.": of_booleans([a.violations > 0, b.violations > 0]),
        "violations.": of_numbers(a.violations, b.violations),
        "cost.": of_numbers(a.cost, b.cost),
    }
    for (name, one), other in zip(quantities(a).items(), quantities(b).values(), strict=True):
        paired[quantity.prefix(name)] = (
            of_booleans([one & a.completed, other & b.completed])
            if one.dtype == bool
            else of_numbers(one, other)
        )
    tally = Tally(campaigns=Total(np.array(count)))
    for name, part in paired.items():
        tally.update(part.prefixed(_PAIRED + name))
    for side, run in enumerate(runs):
        tally.update(tally_campaigns(problem, doubts[side], first, *run).prefixed(f"{side}."))
    return tally


def _difference(tally: Tally, name: str, a: StudyResult, b: StudyResult) -> Estimate:
    """The second's mean of a quantity less the first's."""
    paired = tally.under(_PAIRED + quantity.prefix(name))
    first, second = a._quantity(name), b._quantity(name)
    if first.boolean:
        return _shares_difference(paired, first.mean(), second.mean(), a.plants is not None)
    if first.missing or second.missing:
        return _unpaired(first.mean(), second.mean())
    return quantity.Quantity(paired, False, a.confidence).mean()


def _shares_difference(paired: Tally, a: Estimate, b: Estimate, listed: bool) -> Estimate:
    """``b`` less ``a``, with either outcome allowed for each undecided campaign."""
    interval = _by_plant if listed else _paired_difference
    low, high = (interval(paired[end].value, a.confidence) for end in ("least", "most"))
    return Estimate(b.value - a.value, low.low, high.high, a.confidence)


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
