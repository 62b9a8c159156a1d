"""Which plants break it: the risk and the gap against each parameter that was drawn."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table
from jaxevop.statistics import estimate
from jaxevop.statistics.estimate import Estimate
from jaxevop.studies import report, tables

_DETAILED = 4
_CHANCE = 1e-3  # a share that chance would give more often than this doesn't count in the ranking
_FINEST = 50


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
            alone accounts for, from 0 to 1: its first-order Sobol index.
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
    others, and are ranked by the gap.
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
        draws = _Draws(rows, confidence)
        drawn = {x: rows[x] for x in rows if x.partition(".")[0] in ("params", "start")}
        effects, ranks = {}, {}
        for label, values in tables.flat(drawn).items():
            name, values = label.removeprefix("params."), values[: draws.count].astype(np.float64)
            if np.nanmax(values, initial=-np.inf) > np.nanmin(values, initial=np.inf):
                effects[name], ranks[name] = draws.effect(values, bins)
        if not effects:
            raise ValueError("every campaign had the same parameters; give plants that differ")
        return cls({x: effects[x] for x in sorted(ranks, key=ranks.__getitem__)}, title, warnings)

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
            rows.append((name, *(f"explains {share:.1%}" for share in shares)))
            means = effect.mean_gap or effect.mean_cost
            for i in range(len(means) * (rank < _DETAILED)):
                ends = dict.fromkeys(f"{x[i]:.4g}" for x in (effect.lowest, effect.highest))
                cells = effect.violation_probability[i], means[i]
                rows.append((f"  {' to '.join(ends)}", *map(str, cells)))
        notes = [] if has_gap else ["For the gap, give uncertain(...) the plants' optimal_cost."]
        return Table(self.title, rows, notes + [f"warning: {text}" for text in self.warnings])


class _Draws:
    """The independent draws of a study: its campaigns, or the plants of its list."""

    def __init__(self, rows: Mapping[str, np.ndarray], confidence: float) -> None:
        violated, done = rows["violated"], ~rows["failed"]
        self._listed, self._confidence = "plant" in rows, confidence
        draw = rows["plant"] if self._listed else np.arange(len(done))
        counted = violated, ~done & ~violated, np.ones(len(done), bool)
        self._counts = np.array([np.bincount(draw, x) for x in counted]).astype(np.int64)
        self.count = self._counts.shape[1]

        def mean(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
            number = np.bincount(draw, kept)
            return np.bincount(draw, np.where(kept, values, 0)) / np.where(number, number, np.nan)

        self._risk, self._cost = mean(violated, done | violated), mean(rows["final_cost"], done)
        self._gap = mean(rows["gap"], done) if "gap" in rows else None

    def effect(self, values: np.ndarray, bins: int) -> tuple[Effect, tuple[float, float]]:
        """A parameter's effect, and its place in the ranking."""
        members = _binned(values, bins)

        def means(outcome: np.ndarray) -> list[Estimate]:
            return [estimate.mean_of(outcome[rows], self._confidence) for rows in members]

        fine = _binned(values, int(np.clip(self.count**0.5 / 2, 2, _FINEST)))
        risk, chance = _explained(self._risk, fine)
        gap, _ = _explained(self._cost if self._gap is None else self._gap, fine)
        low, middle, high = np.array([np.quantile(values[x], [0, 0.5, 1]) for x in members]).T
        risks, gaps = list(map(self._probability, members)), self._gap
        outcomes = means(self._cost), None if gaps is None else means(gaps)
        effect = Effect(low, middle, high, risks, *outcomes, risk, gap)
        return effect, (-risk * (chance < _CHANCE), -gap)

    def _probability(self, members: np.ndarray) -> Estimate:
        violating, undecided, campaigns = counts = self._counts[:, members]
        if self._listed:
            return estimate.share_of_groups(violating, undecided, campaigns, self._confidence)
        violating, undecided, campaigns = counts.sum(axis=1).tolist()
        return estimate.violation_probability(violating, undecided, campaigns, self._confidence)


def _binned(values: np.ndarray, bins: int) -> list[np.ndarray]:
    """The indices in each bin. Equal values stay together, and few values get a bin each."""
    order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    starts = np.flatnonzero(np.diff(values[order])) + 1
    if len(starts) >= bins:
        wanted = np.searchsorted(starts, np.arange(1, bins) * len(order) / bins)
        starts = starts[np.unique(wanted.clip(max=len(starts) - 1))]
    return np.split(order, starts)


def _explained(outcome: np.ndarray, members: list[np.ndarray]) -> tuple[float, float]:
    """The share of the variance between bins, less what chance gives, and the F test's p-value."""
    from scipy import special

    groups = [x for rows in members if len(x := outcome[rows][~np.isnan(outcome[rows])])]
    count, bins = sum(map(len, groups)), len(groups)
    if bins < 2 or not np.ptp(whole := np.concatenate(groups)):
        return 0.0, 1.0
    total, within = whole.var() * count, sum(x.var() * len(x) for x in groups)
    if within == 0:
        return 1.0, 0.0
    ratio = max(total - within, 0) / (bins - 1) / (within / (count - bins))
    share = 1 - within / (count - bins) / (total / (count - 1))
    return float(max(share, 0)), float(special.fdtrc(bins - 1, count - bins, ratio))
