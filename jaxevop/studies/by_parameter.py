"""Which plants break it: the risk and the gap against each parameter that was drawn."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table
from jaxevop.statistics import estimate
from jaxevop.statistics.estimate import Estimate
from jaxevop.studies import report, sobol, tables

_DETAILED = 4
_FEW_EVENTS = 30


class Effect(NamedTuple):
    """One parameter, in bins of equally many campaigns.

    Attributes:
        lowest: The parameter's least value in each bin.
        middle: Its median there.
        highest: Its largest value there.
        violation_probability: An ``Estimate`` for each bin.
        mean_cost: The same for the true cost at the final reference.
        mean_gap: The same for the gap, or None if the plants' optimal costs are unknown.
        explains_risk: The share of the variance of "the campaign violated" that this parameter
            alone accounts for, from 0 to 1: its first-order Sobol index. It is NaN if no campaign
            violated, or if all did.
        explains_gap: The same for the gap, or for the final cost if there is no gap.
    """

    lowest: np.ndarray
    middle: np.ndarray
    highest: np.ndarray
    violation_probability: list[Estimate]
    mean_cost: list[Estimate]
    mean_gap: list[Estimate] | None
    explains_risk: float
    explains_gap: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ByParameter(Displayable, Mapping[str, Effect]):
    """An ``Effect`` for each drawn number, from the one that explains most. It prints as a table.

    They are ranked by the risk. Those that explain no more of it than chance would come after the
    others, and are ranked by the gap. The shares needn't add up to 1: the rest is due to the
    noise, and to parameters that act together. In a list of plants, the plants are the sample.

    Attributes:
        title: The study's heading.
        warnings: The study's, and whether too few draws lie behind the shares.
    """

    _effects: dict[str, Effect]
    title: str
    warnings: list[str]

    @classmethod
    def of(
        cls,
        rows: Mapping[str, np.ndarray],
        bins: int,
        confidence: float,
        title: str,
        warnings: list[str],
    ) -> "ByParameter":
        """From a study's ``per_campaign``."""
        drawn = {x: rows[x] for x in rows if x.partition(".")[0] in ("params", "start")}
        varied = {
            label.removeprefix("params."): values.astype(np.float64)
            for label, values in tables.flat(drawn).items()
            if len(np.unique(values[~np.isnan(values)])) > 1
        }
        if not varied:
            raise ValueError("every campaign had the same parameters; give plants that differ")
        draws = _Draws(rows, confidence)
        listed = [name for name, values in varied.items() if draws.is_listed(values)]
        effects, ranks = {}, {}
        rough: dict[str, None] = {}
        for name, values in varied.items():
            # Where plants differ in one number alone, all that differs between them is its doing.
            risk, gap = draws.shares(values, name in listed and len(listed) > 1)
            effects[name] = draws.effect(values, bins, risk.value, gap.value)
            ranks[name] = -risk.value if risk.clear else 0, -np.nan_to_num(gap.value)
            shares = {"risk": risk, "final cost or gap": gap}
            rough |= {x: None for x, share in shares.items() if 0 < share.events < _FEW_EVENTS}
        notes = [
            f"fewer than {_FEW_EVENTS} campaigns or plants make the variance of the {outcome}, so "
            "the shares that explain it are rough; run more of them"
            for outcome in rough
        ]
        ranked = {x: effects[x] for x in sorted(ranks, key=ranks.__getitem__)}
        return cls(ranked, title, warnings + notes)

    def __getitem__(self, name: str) -> Effect:
        if name not in self._effects:
            raise KeyError(str(checks.unknown("parameter", name, self._effects)))
        return self._effects[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._effects)

    def __len__(self) -> int:
        return len(self._effects)

    def to_dict(self) -> dict[str, Any]:
        """Each effect as plain data, in their order."""
        return report.jsonable({name: effect._asdict() for name, effect in self.items()})

    def _table(self) -> Table:
        has_gap = next(iter(self.values())).mean_gap is not None
        outcome = "gap" if has_gap else "final cost"
        rows: list[tuple[str, ...]] = [("", "violation probability", outcome)]
        for rank, (name, effect) in enumerate(self.items()):
            shares = effect.explains_risk, effect.explains_gap
            rows.append((name, *map(explains, shares)))
            means = effect.mean_gap or effect.mean_cost
            for i in range(len(means) if rank < _DETAILED else 0):
                ends = dict.fromkeys(f"{x[i]:.4g}" for x in (effect.lowest, effect.highest))
                cells = effect.violation_probability[i], means[i]
                rows.append((f"  {' to '.join(ends)}", *map(str, cells)))
        notes = [] if has_gap else ["For the gap, give uncertain(...) the plants' optimal_cost."]
        return Table(self.title, rows, notes + [f"warning: {text}" for text in self.warnings])


def explains(share: float) -> str:
    """A share in words."""
    return "never varied" if math.isnan(share) else f"explains {share:.1%}"


class _Draws:
    """A study's campaigns. Its independent draws are those, or the plants of its list."""

    def __init__(self, rows: Mapping[str, np.ndarray], confidence: float) -> None:
        self._violated, done = rows["violated"], ~rows["failed"]
        self._undecided, self._confidence = ~done & ~self._violated, confidence
        self._plant = rows.get("plant")
        self._risk = np.where(self._undecided, np.nan, self._violated)
        self._cost = np.where(done, rows["final_cost"], np.nan)
        self._gap = np.where(done, rows["gap"], np.nan) if "gap" in rows else None

    def is_listed(self, values: np.ndarray) -> bool:
        """Whether a number belongs to the plants of a list, and isn't drawn for each campaign."""
        # Campaign i of the first round runs on plant i.
        return self._plant is not None and np.array_equal(values, values[self._plant], True)

    def shares(self, values: np.ndarray, by_plant: bool) -> list[sobol.Share]:
        """The Sobol indices for the risk and for the gap."""

        def share(outcome: np.ndarray) -> sobol.Share:
            if not by_plant:
                return sobol.first_order(values, outcome)
            if len(np.unique(outcome[~np.isnan(outcome)])) < 2:
                return sobol.Share(math.nan, False, 0.0)
            means = self._by_draw(outcome, np.arange(len(outcome)))
            found = sobol.first_order(values[: len(means)], means)
            # That is a share of the variance between plants, and campaigns vary within them too.
            between = min(np.nanvar(means) / np.nanvar(outcome), 1)
            return found._replace(value=np.nan_to_num(found.value) * between)

        return [share(self._risk), share(self._cost if self._gap is None else self._gap)]

    def effect(self, values: np.ndarray, bins: int, risk: float, gap: float) -> Effect:
        """A parameter's bins, with these shares."""
        members = _binned(values, bins)

        def means(outcome: np.ndarray) -> list[Estimate]:
            return [estimate.mean_of(self._by_draw(outcome, x), self._confidence) for x in members]

        low, middle, high = np.array([np.quantile(values[x], [0, 0.5, 1]) for x in members]).T
        outcomes = means(self._cost), None if self._gap is None else means(self._gap)
        risks = list(map(self._probability, members))
        return Effect(low, middle, high, risks, *outcomes, float(risk), float(gap))

    def _by_draw(self, outcome: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Each draw's mean over some campaigns; NaN for a draw with no value among them."""
        if self._plant is None:
            return outcome[members]
        plant, known = self._plant[members], ~np.isnan(outcome[members])
        number = np.bincount(plant, known)
        sums = np.bincount(plant, np.where(known, outcome[members], 0))
        return sums / np.where(number, number, np.nan)

    def _probability(self, members: np.ndarray) -> Estimate:
        counted = self._violated[members], self._undecided[members], np.ones(len(members), bool)
        if self._plant is None:
            violating, undecided, campaigns = (int(x.sum()) for x in counted)
            return estimate.violation_probability(violating, undecided, campaigns, self._confidence)
        hits, open_, trials = (np.bincount(self._plant[members], x).astype(int) for x in counted)
        return estimate.share_of_groups(hits, open_, trials, self._confidence)


def _binned(values: np.ndarray, bins: int) -> list[np.ndarray]:
    """The indices in each bin. Equal values stay together, and few values get a bin each."""
    order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    starts = np.flatnonzero(np.diff(values[order])) + 1
    if len(starts) >= bins:
        wanted = np.searchsorted(starts, np.arange(1, bins) * len(order) / bins)
        starts = starts[np.unique(wanted.clip(max=len(starts) - 1))]
    return np.split(order, starts)
