"""Where a campaign stands."""

import dataclasses
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxevop.campaigns.alerts import NOISE_MARGIN
from jaxevop.campaigns.reasons import listed, located
from jaxevop.campaigns.record import Decision, Experiment, Record
from jaxevop.campaigns.settings import EXPERIMENT, Limit, Settings
from jaxevop.core.display import Displayable, Table

RECENT_DECISIONS = 5


class LimitStatus(NamedTuple):
    """One limit at the reference, in its response's units. What isn't known yet is None.

    Attributes:
        limit: Such as ``"waste <= 0.08"``.
        slack: The distance from it that remains after allowing for noise.
        backoff: The slack that the algorithm wants, so that the next probes are safe too.
    """

    limit: str
    slack: float | None
    backoff: float | None


@dataclasses.dataclass(frozen=True, repr=False)
class CampaignStatus(Displayable):
    """Where a real campaign stands, in the user's names and units. It prints as a table.

    Attributes:
        cycles: How many cycles are complete, not counting the start.
        reference: The recommended inputs.
        limits: The slack and back-off of each limit there.
        pending: The numbers of the experiments to do next.
        experiments: Every experiment, with its inputs as run and its responses.
        decisions: The start, then how each cycle ended and why.
        warnings: All that hold now.
        notes: What the ``tell`` that returned this status did.
    """

    cycles: int
    reference: dict[str, float]
    limits: list[LimitStatus]
    pending: list[int]
    experiments: list[Experiment]
    decisions: list[Decision]
    warnings: list[str]
    notes: list[str]
    _settings: Settings = dataclasses.field(compare=False)

    def _table(self, decisions: int = RECENT_DECISIONS) -> Table:
        settings = self._settings
        done = [e for e in self.experiments if len(e.measured) == len(settings.responses)]
        failed = sum(e.dropped == "failed" for e in self.experiments)
        counts = f"{sum(e.dropped != 'failed' for e in done)} done" + f", {failed} failed" * bool(
            failed
        )
        rows = [
            ["reference", located(settings, self.reference)],
            *(
                [row.limit, f"slack {_shown(row.slack)}, back-off {_shown(row.backoff)}"]
                for row in self.limits
            ),
            [settings.goal, self._progress([e for e in done if not e.dropped])],
            ["experiments", f"{counts}; pending: {listed(self.pending) or 'none'}"],
            *([f"cycle {d.cycle}", d.reason] for d in self.decisions[-decisions:]),
        ]
        title = (
            f"Campaign to {settings.responses[settings.goal].goal} {settings.goal} "
            f"({settings.algorithm_name}), after {self.cycles} cycle{'s' * (self.cycles != 1)}"
        )
        return Table(title, rows, [*self.notes, *(f"warning: {text}" for text in self.warnings)])

    def _progress(self, done: Sequence[Experiment]) -> str:
        """The mean of a whole cycle, since the best of its noisy results would flatter."""
        goal = self._settings.goal
        start, last = ([e.measured[goal] for e in done if e.cycle == k] for k in (0, self.cycles))
        if not start:
            return "not measured at the start yet"
        if not self.cycles or not last:
            return f"{start[0]:.6g} at the start"
        mean = statistics.fmean(last)
        now = f"{mean:.6g} on average in cycle {self.cycles}"
        return f"{start[0]:.6g} at the start, {now} ({mean - start[0]:+.3g})"


def status_of(record: Record, warnings: list[str], notes: list[str]) -> CampaignStatus:
    """The status of a record."""
    return CampaignStatus(
        cycles=max(len(record.decisions) - 1, 0),
        reference=record.reference,
        limits=[_limit(record, j, limit) for j, limit in enumerate(record.settings.limits)],
        pending=[e.number for e in record.pending()],
        experiments=record.experiments,
        decisions=record.decisions,
        warnings=warnings,
        notes=notes,
        _settings=record.settings,
    )


def sheet_row(settings: Settings, experiment: Experiment) -> dict[str, Any]:
    """An experiment as a row of a sheet, with None for each response that is pending."""
    responses = {name: experiment.measured.get(name) for name in settings.responses}
    return {EXPERIMENT: experiment.number, **experiment.point, **responses}


def _limit(record: Record, index: int, limit: Limit) -> LimitStatus:
    if len(record.decisions) > 1:
        last = record.decisions[-1]
        return LimitStatus(str(limit), last.slack[index], last.backoff[index])
    start = record.cycles()[0][0].measured
    margin = NOISE_MARGIN * record.settings.responses[limit.response].noise
    slack = -limit.excess(start) - margin if limit.response in start else None
    return LimitStatus(str(limit), slack, None)


def _shown(value: float | None) -> str:
    return "not known yet" if value is None else f"{value:.3g}"
