"""The result of tuning."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core.display import Displayable, Table
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings
from jaxevop.statistics.estimate import Estimate
from jaxevop.studies import report
from jaxevop.studies.description import plain
from jaxevop.tuning.confirm import Check, Longer
from jaxevop.tuning.search import Step
from jaxevop.tuning.trials import RADIUS_ERROR

_ESTIMATES = ("violation_probability", "risk", "mean_cost", "mean_gap")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TuningResult(Displayable):
    """Tuned settings and their check on fresh campaigns. It prints as a table.

    If no settings were confirmed, ``success`` is False, and asking for the algorithm, its settings
    or its statistics raises a ``ValueError`` that says so.

    Attributes:
        max_violation_probability: The limit.
        confidence: The level of the intervals. Those on probabilities allow for the choice among
            candidates.
        history: For each step of the optimiser: ``settings``, the smoothing's ``width``, and the
            ``mean_cost`` and ``violation_probability`` of the settings sampled around them.
        campaigns: How many were simulated in all.
        seconds: How long it took.
        warnings: Why these figures may mislead, as where the precision is too low.
        path_reason: Why the campaigns took the plain path, or None.
    """

    max_violation_probability: float
    confidence: float
    history: list[Step]
    campaigns: int
    seconds: float
    _problem: Problem
    _given: Algorithm
    _names: list[str]
    _run: dict[str, int]
    _check: Check | None
    _longer: Longer | None
    warnings: list[str]
    path_reason: str | None = None
    _rounding: float = 0.0

    @property
    def path(self) -> str:
        """How the campaigns ran: in the fused ``"kernel"``, or on the ``"plain"`` path."""
        return "kernel" if self.path_reason is None else "plain"

    @property
    def success(self) -> bool:
        """Whether some settings were confirmed to keep the limit."""
        return self._check is not None

    @property
    def algorithm(self) -> Algorithm:
        """The algorithm with the tuned settings."""
        return self._confirmed.algorithm

    @property
    def settings(self) -> dict[str, Any]:
        """The tuned settings by name, as plain numbers or lists.

        They have four significant digits, so that what is printed is what was simulated.
        """
        return self._values(self.algorithm)

    @property
    def violation_probability(self) -> Estimate:
        """The probability that a campaign violates at those settings, within ``safe_cycles``."""
        found = self._confirmed.counts.violation_probability(0, self._confirmed.level)
        return dataclasses.replace(found, confidence=self.confidence)

    @property
    def risk(self) -> Estimate:
        """The probability of a violation or an unsafe recommendation within ``safe_cycles``.

        The limit is on this. It comes from the fresh campaigns at the tuned radius itself.
        """
        found = self._confirmed.counts.risk_interval(0, self._confirmed.level)
        return dataclasses.replace(found, confidence=self.confidence)

    @property
    def longer_cycles(self) -> int:
        """Three times the number of cycles for which the limit was confirmed."""
        return self._carried_on.cycles

    @property
    def longer_violation_probability(self) -> Estimate:
        """The probability that a campaign violates if it goes on for ``longer_cycles``.

        Tuned settings are often safe only because a campaign ends before it nears a limit. If this
        is too high and a campaign may run on, tune with ``safe_cycles``.
        """
        return self._carried_on.probability

    @property
    def upper_bound(self) -> float:
        """An upper bound on the risk at all the radii tested, up to 2% off.

        It is the highest of their intervals' upper ends, and lies under the limit. Radii between
        those tested, which are 0.1% apart for ``Evop``, have no bound of their own.
        """
        check = self._confirmed
        return max(
            check.counts.risk_interval(i, check.level).high for i in range(len(check.errors))
        )

    @property
    def mean_cost(self) -> Estimate:
        """The mean true cost at the reference after ``cycles``, in the fresh campaigns."""
        costs = self._confirmed.costs
        return costs.mean(self.confidence, resolution=self._rounding * abs(costs.average))

    @property
    def mean_gap(self) -> Estimate | None:
        """``mean_cost`` less the optimal cost, or None if the problem doesn't know that."""
        family, cost = self._problem.uncertainty, self.mean_cost
        listed = family is not None and family.optimal_costs is not None
        best = np.mean(family.optimal_costs) if listed else self._problem.optimal_cost  # type: ignore
        if best is None:
            return None
        value, low, high = (float(x - best) for x in (cost.value, cost.low, cost.high))
        return Estimate(value, low, high, self.confidence)

    @property
    def worst_mean_cost(self) -> float:
        """The highest mean cost among the radii tested."""
        return float(np.max(self._confirmed.counts.mean_cost))

    @property
    def message(self) -> str:
        """What was confirmed; or that nothing was, and what to try."""
        limit = self.max_violation_probability
        if self._check is None:
            return (
                f"no settings were found that keep the risk under {limit:g}; "
                "check that the start is safe, or tune more settings, or raise campaigns"
            )
        radii, counts = len(self._check.errors), self._check.counts
        text = f"confirmed under {limit:g} on {int(counts.campaigns.sum()):,} fresh campaigns"
        text += f" of {self._run['safe_cycles']:,} cycles"
        text += f", at {radii} radii within {RADIUS_ERROR:.0%}" if radii > 1 else ""
        if self._problem.n_plants:
            text += f", as the mean over the {self._problem.n_plants:,} listed plants"
        return text + ("; but they don't improve on the start" if counts.gain[0] <= 0 else "")

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data: what ``--json`` prints.

        Returns:
            The attributes by name, with the ``cycles``, ``safe_cycles`` and ``seed``. Only with
            ``success`` does it have the settings, their estimates, and the ``longer_risk``.
        """
        simple = ("success", "message", "max_violation_probability", "confidence", "campaigns")
        more = ("seconds", "warnings", "path", "path_reason")
        data = {name: getattr(self, name) for name in simple + more} | self._run
        if self.success:
            data |= {"settings": self.settings, "algorithm": plain(self.algorithm)}
            data |= {name: (e := getattr(self, name)) and e.to_dict() for name in _ESTIMATES}
            data |= {"upper_bound": self.upper_bound, "longer_cycles": self.longer_cycles}
            data |= {"longer_violation_probability": self.longer_violation_probability.to_dict()}
            data |= {"longer_risk": self._carried_on.risk.to_dict()}
            data |= {"worst_mean_cost": _finite(self.worst_mean_cost)}
        steps = [step._asdict() | {"mean_cost": _finite(step.mean_cost)} for step in self.history]
        return data | {"history": steps}

    @property
    def _confirmed(self) -> Check:
        if self._check is None:
            raise ValueError(self.message)
        return self._check

    @property
    def _carried_on(self) -> Longer:
        if self._longer is None:
            raise ValueError(self.message)
        return self._longer

    def _values(self, algorithm: Algorithm) -> dict[str, Any]:
        return {name: plain(settings.read(self._problem, algorithm, name)) for name in self._names}

    def _table(self) -> Table:
        title = (
            f"Tuning of {type(self._given).__name__} on {self._problem.name or 'the problem'}: "
            f"{self._run['cycles']:,} cycles, {self.campaigns:,} campaigns in {self.seconds:.1f} s"
        )
        notes = [self.message[0].upper() + self.message[1:] + "."]
        notes += report.path_notes([self]) + [f"warning: {text}" for text in self.warnings]
        if not self.success:
            return Table(title, [], notes)
        given = self._values(self._given)
        rows = [
            (name, f"{value}" + ("" if np.ndim(value) else f"  (was {given[name]:g})"))
            for name, value in self.settings.items()
        ]
        estimates = ((name.replace("_", " "), getattr(self, name)) for name in _ESTIMATES)
        rows += [(name, str(value)) for name, value in estimates if value is not None]
        worst = f"risk under {self.upper_bound:.4g}"
        worst += f", mean cost up to {self.worst_mean_cost:.6g}"
        if len(self._confirmed.errors) > 1:
            rows.append((f"radius off by {RADIUS_ERROR:.0%}", worst))
        cycles, _, longer = self._carried_on
        rows.append((f"risk in {cycles:,} cycles", str(longer)))
        if longer.high >= self.max_violation_probability:
            notes.append(
                f"The limit isn't shown to hold for {cycles:,} cycles. For settings that keep it "
                f"so long, give safe_cycles={cycles} (--safe-cycles {cycles})."
            )
        return Table(title, rows, notes)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
