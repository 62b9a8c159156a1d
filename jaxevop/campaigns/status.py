"""Where a campaign stands."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from jaxevop.campaigns.analysis.alerts import NOISE_MARGIN
from jaxevop.campaigns.analysis.worksheet import RECENT_CYCLES, Effect, Prediction, Worksheet
from jaxevop.campaigns.definition.quantities import Limit
from jaxevop.campaigns.history.record import Amendment, Decision, EarlierRun, Experiment, Record
from jaxevop.campaigns.wording import listed, located, with_error
from jaxevop.core.display import Displayable, Table

RECENT_DECISIONS = 5

_VERDICTS = {
    True: "further cycles still pay",
    False: "further cycles no longer pay; you can stop at the reference",
    None: "it isn't clear yet whether further cycles pay",
}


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
        reference: The recommended inputs, unless a warning says that nothing is safe. Contexts
            have the values that were last given.
        limits: The algorithm's slack and back-off for each limit there.
        pending: The numbers of the experiments to do next.
        experiments: Every experiment, with its inputs as run and its responses.
        decisions: The start, then how each cycle ended and why.
        warnings: All that hold now.
        notes: What the call that returned this status did.
        held: The numbers of the experiments that must be confirmed or corrected first.
        earlier_runs: Those that were imported.
        amendments: Each change of the settings.
    """

    cycles: int
    reference: dict[str, float]
    limits: list[LimitStatus]
    pending: list[int]
    experiments: list[Experiment]
    decisions: list[Decision]
    warnings: list[str]
    notes: list[str]
    held: list[int]
    earlier_runs: list[EarlierRun]
    amendments: list[Amendment]
    _record: Record = dataclasses.field(compare=False)
    _worksheet: Worksheet = dataclasses.field(compare=False)

    @property
    def ended(self) -> bool:
        """Whether the budget is spent and the confirmation runs are told; see ``summary``."""
        return any(last.outcome == "ended" for last in self.decisions[-1:])

    @property
    def predictions(self) -> dict[str, Prediction]:
        """Each response at the reference, with an error limit that holds 19 times in 20."""
        return self._worksheet.predictions

    @property
    def effects(self) -> dict[str, Effect]:
        """What a change of each input does to each response there."""
        return self._worksheet.effects

    @property
    def gain(self) -> Prediction | None:
        """How much better the goal is there than it would be now at the start's settings.

        A drift of the process doesn't count. It is None before the first cycle.
        """
        return self._worksheet.gain

    @property
    def pays(self) -> bool | None:
        """Whether further cycles still pay, to judge by the last 8; None if it isn't clear.

        It is None before cycle 12. It is True if they gained more than a standard error and more
        than 3% of the whole gain, which is beyond its own error limit. If they gained less, it is
        False once that is surely under 15% of the whole, or under the goal's noise with
        experiments of their full size. It is never False while the reference may be past a limit.
        """
        return self._worksheet.pays

    def _table(self, decisions: int = RECENT_DECISIONS) -> Table:
        settings, stops = self._record.settings, any(last.stops for last in self.decisions[-1:])
        rows = [
            [
                "reference",
                located(settings, self.reference) + (", NOT known to be safe" if stops else ""),
            ],
            *([name, self._predicted(name)] for name in settings.responses),
            *self._progress(),
            *self._effects(),
            ["experiments", self._counts()],
            *self._budget(),
            *self._history(decisions),
        ]
        title = (
            f"Campaign to {settings.responses[settings.goal].goal} {settings.goal} "
            f"({settings.algorithm_name}), after {self.cycles} cycle{'s' * (self.cycles != 1)}"
        )
        return Table(title, rows, [*self.notes, *(f"warning: {text}" for text in self.warnings)])

    def _shown(self, name: str, prediction: Prediction, sign: str = "") -> str:
        return with_error(*prediction, self._record.settings.units.get(name, ""), sign)

    def _predicted(self, name: str) -> str:
        response, found = self._record.settings.responses[name], self.predictions.get(name)
        text = "not measured yet" if found is None else f"predicted {self._shown(name, found)}"
        read = [e for e in self.experiments if e.is_valid and name in e.measured]
        if found is None and read:
            last = self._record.settings.shown(name, read[-1].measured[name], 6)
            text = f"last read as {read[-1].beyond.get(name, '')}{last}"
        if name not in self._record.settings.needed:
            return f"{text}, only tracked"
        if response.min is not None and response.max is not None:
            return f"{text}, limits {response.min:.10g} and {response.max:.10g}"
        if response.min is not None:
            return f"{text}, lower limit {response.min:.10g}"
        return text if response.max is None else f"{text}, limit {response.max:.10g}"

    def _progress(self) -> Iterator[list[str]]:
        goal, recent = self._record.settings.goal, self._worksheet.recent_gain
        if self.gain is not None:
            yield ["gain", f"{self._shown(goal, self.gain, '+')} since the start"]
        if recent is not None:
            gained = f"{self._shown(goal, recent, '+')} in the last {RECENT_CYCLES} cycles"
            yield [
                "",
                gained if self._record.has_stopped else f"{gained}, so {_VERDICTS[self.pays]}",
            ]

    def _effects(self) -> Iterator[list[str]]:
        settings = self._record.settings
        for effect in list(self.effects.values())[:1]:
            yield ["effect of", *(f"on {name}" for name in effect.responses)]
        for name, (change, responses) in self.effects.items():
            cause = f"  {name} +{change:.12g} {settings.units.get(name, '')}".rstrip()
            yield [cause, *(self._shown(y, rise, "+") for y, rise in responses.items())]

    def _counts(self) -> str:
        outcomes = collections.Counter(map(self._record.outcome, self.experiments))
        outcomes["earlier"] = len(self.earlier_runs)
        others = ("failed", "given up", "tripped", "earlier")
        counts = "".join(f", {outcomes[word]:,} {word}" for word in others if outcomes[word])
        done = sum(
            e.is_valid and not e.tripped and self._record.is_complete(e) for e in self.experiments
        )
        held = f"; held: {listed(self.held)}" * bool(self.held)
        return f"{done} done{counts}; pending: {listed(self.pending) or 'none'}{held}"

    def _budget(self) -> Iterator[list[str]]:
        if (budget := self._record.settings.budget) is not None:
            left = f"{max(self._record.runs_left(), 0):.0f} of {budget} runs left"
            yield ["budget", f"{left}; it has ended" if self.ended else f"{left} after the pending"]

    def _history(self, count: int) -> Iterator[list[str]]:
        for cycle in range(max(len(self.decisions) - count, 0), len(self.decisions) + 1):
            yield from (
                ["amended", ", ".join(a.changes)] for a in self.amendments if a.cycle == cycle
            )
            if cycle < len(self.decisions):
                yield [f"cycle {cycle}", self.decisions[cycle].reason]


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
        held=[e.number for e in record.held()],
        earlier_runs=record.earlier_runs,
        amendments=record.amendments,
        _record=record,
        _worksheet=Worksheet(record),
    )


def _limit(record: Record, index: int, limit: Limit) -> LimitStatus:
    if len(record.decisions) > 1:
        last = record.decisions[-1]
        return LimitStatus(str(limit), last.slack[index], last.backoff[index])
    reading = record.start.measured.get(limit.response)
    margin = NOISE_MARGIN * record.settings.responses[limit.response].noise_at(reading or 0)
    slack = None if reading is None else -limit.excess(reading) - margin
    return LimitStatus(str(limit), slack, None)
