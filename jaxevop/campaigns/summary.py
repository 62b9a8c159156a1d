"""What a campaign has found, for someone who didn't run it."""

import dataclasses
import math
import statistics
from collections.abc import Iterator

import numpy as np

from jaxevop.campaigns.analysis.surface import broken_limits, readings_of, stated_noise
from jaxevop.campaigns.analysis.worksheet import ERROR_LIMIT, Prediction, Worksheet
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.definition.settings import ROUNDING
from jaxevop.campaigns.history.record import Experiment, Record
from jaxevop.campaigns.wording import listed, located, numbered, with_error
from jaxevop.core.display import Displayable, Table

_VERDICTS = {
    True: "confirmed: they keep every limit",
    False: "NOT confirmed: a limit was passed, so don't use these settings",
    None: "not confirmed: they don't show that every limit is kept",
}


@dataclasses.dataclass(frozen=True, repr=False)
class CampaignSummary(Displayable):
    """The outcome of a campaign, in the user's names and units. It prints as a table.

    Attributes:
        recommendation: The inputs at which to run the process; None if none is known to be safe.
        confirmation: Each response's mean in the runs that confirmed it, with an error limit of
            two standard errors. Their σ is the stated one, or their own if that is larger.
        confirmed: True if those means keep every limit by their error limits, False if one is past
            a limit or a run tripped, and otherwise None.
        gain: How much better the goal is there than at the start, as in the status.
        runs: How many were made, with replicates and failures.
        violations: The numbers of the experiments that passed a limit or tripped.
        warnings: All that hold now.
    """

    recommendation: dict[str, float] | None
    confirmation: dict[str, Prediction]
    confirmed: bool | None
    gain: Prediction | None
    runs: int
    violations: list[int]
    warnings: list[str]
    _record: Record = dataclasses.field(compare=False)
    _worksheet: Worksheet = dataclasses.field(compare=False)

    def _table(self) -> Table:
        settings = self._record.settings
        title = f"Summary of a campaign to {settings.responses[settings.goal].goal} {settings.goal}"
        notes = ["Each ± holds the truth about 19 times in 20, while the process stays as it is."]
        return Table(title, list(self._rows()), notes + [f"warning: {x}" for x in self.warnings])

    def _rows(self) -> Iterator[list[str]]:
        record, settings = self._record, self._record.settings
        found = self.recommendation
        yield ["recommended", "nothing" if found is None else located(settings, found)]
        yield ["started from", located(settings, record.start.point)]
        yield ["limits", ", ".join(map(str, settings.limits)) or "none"]
        for name, predicted in self._worksheet.predictions.items() if found else ():
            unit, mean = settings.units.get(name, ""), self.confirmation.get(name)
            tried = "" if mean is None else f", and {with_error(*mean, unit)} in confirmation"
            yield [name, f"{with_error(*predicted, unit)} by the fit to all runs{tried}"]
        if self.gain is not None:
            yield ["gain", with_error(*self.gain, settings.units.get(settings.goal, ""), "+")]
        runs = _confirming(record)
        verdict = f"{numbered(runs)}; {_VERDICTS[self.confirmed]}" if runs else "none was run"
        yield ["confirmation", verdict]
        budget = f" of a budget of {settings.budget}" if settings.budget else ""
        going = "" if record.has_stopped else "; it hasn't ended"
        yield ["runs", f"{self.runs}{budget}, chosen by {settings.algorithm_name}{going}"]
        if days := sorted({e.told[:10] for e in record.experiments if e.told}):
            yield ["dates", " to ".join(dict.fromkeys([days[0], days[-1]]))]
        yield [
            "violations",
            f"experiments {listed(self.violations)}" if self.violations else "none",
        ]
        for amendment in record.amendments:
            yield ["amended", f"in cycle {amendment.cycle}, {', '.join(amendment.changes)}"]


def summary_of(record: Record, warnings: list[str]) -> CampaignSummary:
    """The summary of a record."""
    settings, worksheet, runs = record.settings, Worksheet(record), _confirming(record)
    means = {}
    for name in settings.fitted:
        if readings := readings_of(runs, name, bounds=True):
            values = [reading.value for reading in readings]
            stated = float(np.sqrt(np.mean(stated_noise(settings, name, readings) ** 2)))
            noise = max(stated, statistics.stdev(values) if values[1:] else 0.0)
            error = ERROR_LIMIT * noise / math.sqrt(len(values))
            means[name] = Prediction(statistics.fmean(values), error)
    read = [(x, means[x.response]) for x in settings.limits if x.response in means]
    confirmed = None
    if any(e.tripped for e in runs) or any(limit.excess(y.value) > 0 for limit, y in read):
        confirmed = False
    elif means and len(read) == len(settings.limits):
        confirmed = all(limit.excess(y.value) + y.error <= 0 for limit, y in read) or None
    is_safe = (
        confirmed is not False
        and not record.knows_nothing_safe
        and not broken_limits(record, record.reference)
        and KnownLimits.of(record).permits(settings.scale(record.reference))
    )
    violations = [
        e.number
        for e in record.experiments
        if e.tripped
        or any(
            record.violates(x, e.cycle, y) for x in settings.limits for y in e.readings(x.response)
        )
    ]
    return CampaignSummary(
        recommendation=record.reference if is_safe else None,
        confirmation=means,
        confirmed=confirmed,
        gain=worksheet.gain if is_safe else None,
        runs=sum(
            e.runs for e in record.experiments if e.measured or record.outcome(e) != "pending"
        ),
        violations=violations,
        warnings=warnings,
        _record=record,
        _worksheet=worksheet,
    )


def _confirming(record: Record) -> list[Experiment]:
    """The confirmation runs that were made at the present reference."""
    settings = record.settings
    return [
        e
        for e in record.experiments
        if e.confirms and e.is_valid and (e.measured or e.tripped)
        if settings.is_as_fixed(e.asked)
        if settings.distance(e.point, record.reference) <= ROUNDING * settings.radius
    ]
