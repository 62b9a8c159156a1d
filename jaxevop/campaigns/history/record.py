"""The record of a campaign: all that was asked, measured and decided."""

import dataclasses
import datetime
import math
import statistics
from typing import Any, Literal

from jaxevop.campaigns.definition.quantities import Limit
from jaxevop.campaigns.definition.settings import Settings

MOST_GROUPS = 8
"""More replicates of one experiment than this are averaged in so many groups."""


@dataclasses.dataclass
class Experiment:
    """One run of the process, in the user's names and units.

    Attributes:
        number: From 1, in the order asked. A number is never used again.
        cycle: 0 for the start.
        probe: Its row among the cycle's probes.
        asked: The inputs as they were asked.
        run: Those that the operator reported otherwise.
        measured: The responses told so far; of replicates, their mean.
        dropped: Why the cycle doesn't wait for it, if so.
        told: When it last changed, in UTC.
        corrections: Each value that was replaced: its ``name``, ``old`` value and ``time``.
        replicates: All readings of each response that has several.
        beyond: ``">"`` or ``"<"`` for each response that was read only as a bound.
        tripped: Whether it tripped a limit. It is then finished, whatever readings it lacks.
        notes: What the operators wrote.
        doubts: What is odd about a reading or a setting, by its name.
        verdict: Whether the cycle waits for an answer to those doubts, or has had one.
        missing: The responses whose readings were lost, and that its cycle does without.
        noise: The standard deviation that was given for a reading, by its response.
        confirms: Whether it is one of the runs at the reference with which a budget ends.
    """

    number: int
    cycle: int
    probe: int
    asked: dict[str, float]
    run: dict[str, float] = dataclasses.field(default_factory=dict)
    measured: dict[str, float] = dataclasses.field(default_factory=dict)
    dropped: Literal["failed", "withdrawn", "given up"] | None = None
    told: str | None = None
    corrections: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    replicates: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    beyond: dict[str, Literal[">", "<"]] = dataclasses.field(default_factory=dict)
    tripped: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: dict[str, str] = dataclasses.field(default_factory=dict)
    verdict: Literal["held", "confirmed"] | None = None
    missing: list[str] = dataclasses.field(default_factory=list)
    noise: dict[str, float] = dataclasses.field(default_factory=dict)
    confirms: bool = False

    @property
    def point(self) -> dict[str, float]:
        """The inputs as they were run."""
        return self.asked | self.run

    @property
    def is_valid(self) -> bool:
        """Whether its readings are of the process. Those of a withdrawn experiment are."""
        return self.dropped in (None, "withdrawn")

    @property
    def runs(self) -> int:
        """How many runs of a budget it takes. Each replicate is one, and so is a failure."""
        is_spared = self.dropped in ("withdrawn", "given up") and not (
            self.measured or self.tripped
        )
        return 0 if is_spared else max(map(len, self.replicates.values()), default=1)

    def readings(self, name: str) -> list[float]:
        """Every reading of a response."""
        return self.replicates.get(name, [self.measured[name]] if name in self.measured else [])

    def grouped(self, name: str, groups: int = MOST_GROUPS) -> list[float]:
        """The same as the means of at most so many groups."""
        readings = self.readings(name)
        if len(readings) <= groups:
            return list(readings)
        return [statistics.fmean(readings[i::groups]) for i in range(groups)]


@dataclasses.dataclass
class Decision:
    """How a cycle ended.

    Attributes:
        cycle: 0 for the start.
        outcome: The name of a ``Status``, in lower case.
        reference: The recommended inputs afterwards.
        slack: The distance from each limit that the algorithm is sure of there.
        backoff: The slack that it wants; None where it has no estimate.
        reason: The decision in words.
        centre: The inputs that the next probes surround; None in a record of version 1.
        resumes: After a retreat, the earlier cycle from whose end the campaign goes on.
        context: The contexts' values for the next cycle, once ``ask`` has been given them.
    """

    cycle: int
    outcome: str
    reference: dict[str, float]
    slack: list[float | None]
    backoff: list[float | None]
    reason: str
    centre: dict[str, float] | None = None
    resumes: int | None = None
    context: dict[str, float] | None = None

    @property
    def stops(self) -> bool:
        """Whether nothing is known to be safe, so that its reference is no recommendation."""
        return self.outcome in ("uncertified", "contradicted")


@dataclasses.dataclass
class EarlierRun:
    """A run that the campaign didn't ask for.

    Attributes:
        cycle: The cycle that was open when it was imported.
        point: Its inputs.
        measured: Its responses.
        notes: What the operators wrote.
        tripped: Whether it tripped a limit, or passed one and lacks responses.
        batch: The number of the import that brought it, from 1.
    """

    cycle: int
    point: dict[str, float]
    measured: dict[str, float]
    notes: list[str] = dataclasses.field(default_factory=list)
    tripped: bool = False
    batch: int = 1


@dataclasses.dataclass
class Amendment:
    """A change of the settings, or an import that was taken back.

    Attributes:
        cycle: The cycle that was open.
        time: When it was made, in UTC.
        changes: Each change in words.
        before: The settings until then.
        decides: Whether it bears on decisions, as a change of a unit doesn't.
        warning: What the operator must know, if it ruled out where the campaign stood.
    """

    cycle: int
    time: str
    changes: list[str]
    before: dict[str, Any]
    decides: bool
    warning: str | None = None


@dataclasses.dataclass
class Record:
    """A campaign's settings and history. Each cycle has a decision, but for the last, open one."""

    settings: Settings
    experiments: list[Experiment] = dataclasses.field(default_factory=list)
    decisions: list[Decision] = dataclasses.field(default_factory=list)
    earlier_runs: list[EarlierRun] = dataclasses.field(default_factory=list)
    amendments: list[Amendment] = dataclasses.field(default_factory=list)

    @property
    def reference(self) -> dict[str, float]:
        """The inputs that are recommended now."""
        return self.decisions[-1].reference if self.decisions else self.settings.start

    @property
    def start(self) -> Experiment:
        """The experiment at the start, or its last repeat."""
        return [e for e in self.experiments if e.cycle == 0 and e.dropped != "withdrawn"][-1]

    @property
    def is_untried(self) -> bool:
        """Whether the fixed inputs have values at which no run has been completed yet."""
        runs = (e for e in self.experiments if e.is_valid and self.is_complete(e))
        return not any(self.settings.is_as_fixed(e.asked) and not e.missing for e in runs)

    @property
    def knows_nothing_safe(self) -> bool:
        """Whether the last decision stopped the campaign because no point is known to be safe."""
        return any(last.stops for last in self.decisions[-1:])

    @property
    def has_stopped(self) -> bool:
        """Whether no cycle need follow: the budget is spent, or nothing is known to be safe."""
        return any(last.stops or last.outcome == "ended" for last in self.decisions[-1:])

    @property
    def awaits_context(self) -> bool:
        """Whether the next experiments can't be chosen until ``ask`` is given the contexts."""
        waits = (last.context is None and last.outcome != "ended" for last in self.decisions[-1:])
        return bool(self.settings.contexts) and any(waits)

    def is_amended(self, cycle: int) -> bool:
        """Whether the settings changed while a cycle was open, or the one after it."""
        return any(a.decides and cycle <= a.cycle <= cycle + 1 for a in self.amendments)

    def runs_left(self, until: float = math.inf) -> float:
        """What remains of the budget. What stands in the cycles after ``until`` doesn't count."""
        spent = sum(e.runs for e in self.experiments if e.cycle <= until or e.dropped)
        return (self.settings.budget or math.inf) - spent

    def centre(self, cycle: int) -> dict[str, float]:
        """The inputs that a cycle's probes surround."""
        if cycle == 0:
            return self.settings.start
        return self.decisions[cycle - 1].centre or self.decisions[cycle - 1].reference

    def cycles(self, withdrawn: bool = False) -> list[list[Experiment]]:
        """The experiments that stand, and maybe the withdrawn, by cycle, up to the open one."""
        cycles: list[list[Experiment]] = [[] for _ in range(len(self.decisions) + 1)]
        for experiment in self.experiments:
            if not experiment.dropped or (withdrawn and experiment.is_valid):
                cycles[experiment.cycle].append(experiment)
        return cycles

    def bound(self, limit: Limit, cycle: int) -> float | None:
        """The value that a limit had at the end of a cycle, or None if it was added later."""
        later = next((a for a in self.amendments if a.cycle > cycle), None)
        if later is None:
            return limit.value
        response = later.before["responses"].get(limit.response, {})
        return response.get("max" if limit.sign > 0 else "min")

    def violates(self, limit: Limit, cycle: int, reading: float) -> bool:
        """Whether a reading is past a limit, and was so in its own cycle."""
        if limit.excess(reading) <= 0 or (bound := self.bound(limit, cycle)) is None:
            return False
        return limit.sign * (reading - bound) > 0

    def was_passed(self, limit: Limit, cycle: int) -> bool:
        """Whether a reading of a cycle ``violates`` a limit."""
        runs = (e for e in self.experiments if e.cycle == cycle and e.is_valid)
        return any(self.violates(limit, cycle, x) for e in runs for x in e.readings(limit.response))

    def is_complete(self, experiment: Experiment) -> bool:
        """Whether every response of an experiment was told, but for those only tracked."""
        told = {*experiment.measured, *experiment.missing}
        return told.issuperset(self.settings.needed)

    def outcome(self, experiment: Experiment) -> str:
        """What has become of an experiment, in a word or two."""
        if experiment.tripped:
            return "tripped"
        return experiment.dropped or ("done" if self.is_complete(experiment) else "pending")

    def pending(self) -> list[Experiment]:
        """What to do next: the unfinished experiments of the earliest cycle that has any."""
        unfinished = [e for e in self.experiments if self.outcome(e) == "pending"]
        earliest = min((e.cycle for e in unfinished), default=0)
        return [e for e in unfinished if e.cycle == earliest]

    def held(self) -> list[Experiment]:
        """The experiments whose doubts must be answered before the next decision."""
        return [e for e in self.experiments if e.verdict == "held" and e.is_valid]

    def add(self, cycle: int, probe: int, point: dict[str, float]) -> Experiment:
        """Ask for another experiment."""
        self.experiments.append(Experiment(len(self.experiments) + 1, cycle, probe, point))
        return self.experiments[-1]


def now() -> str:
    """The time, as a record keeps it."""
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
