"""What the operator must hear about, each with what to do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxevop.campaigns.analysis.scatter import excess_scatter
from jaxevop.campaigns.analysis.surface import broken_limits
from jaxevop.campaigns.analysis.worksheet import Worksheet
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.decisions.reasons import STOPS, kink
from jaxevop.campaigns.definition.quantities import Limit
from jaxevop.campaigns.files.results import Result
from jaxevop.campaigns.history.record import Experiment, Record
from jaxevop.campaigns.wording import listed, located, numbered

NOISE_MARGIN = 3
"""Within this many σ of a limit, one measurement can't tell on which side the process is."""

IDLE_CYCLES = 5
"""So many cycles without a move are a stall."""

CIRCLING_CYCLES = 10
"""So are this many that end less than a third of their path from where they began."""


class Alert(NamedTuple):
    """A warning. Its ``topic`` stays the same as long as it has nothing new to say."""

    topic: tuple[object, ...]
    text: str


def alerts(record: Record) -> list[Alert]:
    """Every warning that holds for a record."""
    beyond = list(_beyond_a_limit(record))
    return [
        *beyond,
        *_unsafe_start(record),
        *_violations(record),
        *_trips(record),
        *_retreat(record),
        *_doubts(record),
        *([] if beyond else list(_lost_probes(record)) or _stall(record)),
        *_scatter(record),
        *_kinks(record),
    ]


def unrecorded_violations(record: Record, results: Sequence[Result]) -> str:
    """What to add to the refusal of a sheet that has a reading past a limit."""
    for result in results:
        for limit in record.settings.limits:
            if limit.excess(value := result.measured.get(limit.response, limit.value)) > 0:
                return f". Warning: {value:.10g} in {result.place} violates {limit}"
    return ""


def _worst(limit: Limit, experiment: Experiment) -> float | None:
    """The reading that is nearest to a limit or farthest past it."""
    return max(experiment.readings(limit.response), key=limit.excess, default=None)


def _beyond_a_limit(record: Record) -> Iterator[Alert]:
    """Where to run the process, once the place where it stood is no longer safe."""
    settings, cycle = record.settings, len(record.decisions) - 1
    if cycle < 0:
        return
    last = record.decisions[-1]
    if last.stops:
        why = last.reason if last.reason.startswith("stopped") else f"stop: {STOPS[last.outcome]}"
        remedy = "nothing is asked; if the process has changed, begin a new campaign from there"
        if last.outcome == "contradicted":
            remedy = "look for drift, or amend the constants or the noise with larger ones"
        elif record.pending():
            remedy = "the pending runs try the settings that are likeliest to be, so watch them"
        elif settings.contexts:
            remedy = f"ask again when {listed(settings.contexts)} is nearer to the values seen"
        yield Alert(
            ("stop", cycle, remedy),
            f"{why}; don't run the process at the reference, and go back to settings that you "
            f"know to be safe; {remedy}",
        )
    elif cycle and any(record.was_passed(limit, cycle) for limit in settings.limits):
        doubtful = Worksheet(record).doubtful_limits
        before = [limit for limit, _ in broken_limits(record, record.decisions[-2].reference)]
        if doubtful:
            yield Alert(
                ("beyond", cycle),
                f"the reference may violate {listed(doubtful)}; don't run the process there, and "
                "go back to settings that you know to be safe",
            )
        elif before:
            yield Alert(
                ("retreat", cycle),
                f"retreat: the old reference is predicted to violate {listed(before)}; run the "
                f"process at {located(settings, last.reference)}",
            )


def _unsafe_start(record: Record) -> Iterator[Alert]:
    settings = record.settings
    starts = [e for e in record.experiments if e.cycle == 0 and e.dropped != "withdrawn"]
    left = any(decision.outcome == "moved" for decision in record.decisions) and (
        not settings.same_point(record.reference, record.start.point)
    )
    remedy = (
        "the campaign has moved away since; don't return there"
        if left
        else "check the value; if it is right, run nothing more here and begin a new campaign "
        "from a start that you know to be well inside the limit"
    )
    for limit in settings.limits:
        values = [value for e in starts if (value := _worst(limit, e)) is not None]
        if not values:
            continue
        excess = limit.excess(values[-1])
        noise = settings.responses[limit.response].noise_at(values[-1])
        found = f"{limit.response} = {settings.shown(limit.response, values[-1], 6)}"
        if excess > 0:
            text = f"unsafe start: {found} violates {limit}; {remedy}"
            yield Alert(("unsafe start", limit), text)
        elif excess > -NOISE_MARGIN * noise and not left:
            text = f"the start may be unsafe: {found} is within the noise of {limit}; {remedy}"
            yield Alert(("doubtful start", limit), text)


def _violations(record: Record) -> Iterator[Alert]:
    settings = record.settings
    runs = [e for e in record.experiments if e.cycle > 0 or e is not record.start]
    for limit in settings.limits:
        worst = {e.number: x for e in runs if (x := _worst(limit, e)) is not None}
        past = [
            e for e in runs if record.violates(limit, e.cycle, worst.get(e.number, limit.value))
        ]
        if not past:
            continue
        value = max((worst[e.number] for e in past), key=limit.excess)
        remedy = (
            "correct the value if it is wrong; otherwise make the process safe, tell the run as "
            "tripped so that the campaign keeps away from it, and consider amending to a smaller "
            "radius"
        )
        if all(e.tripped for e in past):
            remedy = "make the process safe"
        elif limit.excess(value) < NOISE_MARGIN * settings.responses[limit.response].noise_at(
            value
        ):
            remedy = (
                "noise could explain it, but the process is at the limit; check it, and if no "
                "reading may be past the limit, amend the settings with a tighter one"
            )
        yield Alert(
            ("violation", limit, value, *(e.number for e in past)),
            f"violation of {limit} measured in {numbered(past[::-1])} "
            f"(at worst {settings.shown(limit.response, value, 6)}); {remedy}",
        )


def _trips(record: Record) -> Iterator[Alert]:
    settings, tripped = record.settings, [e for e in record.experiments if e.tripped]
    if record.start.tripped and not record.decisions:
        yield Alert(
            ("tripped start", record.start.number),
            "unsafe start: it tripped a limit; amend the settings with a start that you know to "
            "be safe",
        )
    elif tripped:
        yield Alert(
            ("trip", *(e.number for e in tripped)),
            f"violation: {numbered(tripped[::-1])} tripped a limit; those settings, and those "
            "just beyond them, won't be asked again",
        )
    known = KnownLimits.of(record)
    if record.decisions and known.zones and not known.permits(settings.scale(record.reference)):
        centres = map(record.centre, range(len(record.decisions), -1, -1))
        back = next((x for x in centres if known.permits(settings.scale(x))), None)
        remedy = "use settings that you know to be safe"
        yield Alert(
            ("ruled out", len(record.decisions)),
            "the reference is too near a run that tripped; until the campaign has moved away, "
            + (remedy if back is None else f"go back to {located(settings, back)}"),
        )


def _retreat(record: Record) -> Iterator[Alert]:
    for last in [a for a in record.amendments if a.decides][-1:]:
        if last.warning and last.cycle == len(record.decisions):
            yield Alert(("retreat", last.warning), last.warning)


def _doubts(record: Record) -> Iterator[Alert]:
    for e in record.experiments:
        if e.doubts and e.is_valid and e.verdict != "confirmed":
            action = (
                "nothing is decided until then" if e.verdict else "meanwhile it is used as it is"
            )
            yield Alert(
                ("doubt", e.number, *e.doubts),
                f"doubtful: experiment {e.number} has {', and '.join(e.doubts.values())}; tell "
                f"the right value with --correct, or keep it with --confirm {e.number}; {action}",
            )


def _lost_probes(record: Record) -> Iterator[Alert]:
    """Inputs that were asked to vary in the last cycle, and didn't."""
    cycle = len(record.decisions) - 1
    if cycle < 1 or any(a.decides and a.cycle > cycle for a in record.amendments):
        return
    runs, lost = record.cycles()[cycle], []
    for name, x in record.settings.inputs.items() if runs else ():
        asked, run = np.ptp([(e.asked[name], e.point[name]) for e in runs], axis=0)
        lost += [name] * bool(run < asked / 4 and not x.same(asked, 0.0))
    if lost:
        yield Alert(
            ("lost probes", *lost),
            f"stalled: in cycle {cycle} the changes asked of {listed(lost)} were not made, so "
            "their effect can't be learnt; if they are too fine to set, amend the settings with "
            "the step that can be set, such as step = 0.5",
        )


def _stall(record: Record) -> Iterator[Alert]:
    if len(record.decisions) < 2 or record.has_stopped:
        return
    settings, last = record.settings, record.decisions[-1]
    is_asked = record.awaits_context or any(e.cycle > last.cycle for e in record.experiments)
    if last.outcome == "stalled" or not is_asked:
        short = [
            limit
            for limit, slack, backoff in zip(settings.limits, last.slack, last.backoff, strict=True)
            if slack is None or slack < (backoff or 0)
        ]
        yield Alert(
            ("stall", last.cycle),
            f"stalled: no point is surely far enough from {listed(short) or 'the limits'}, so the "
            "next experiments may violate; amend the settings with a smaller radius, or measure "
            "with less noise and amend that",
        )
    elif (symptom := _idleness(record)) and Worksheet(record).keeps_limits:
        yield Alert(
            ("idle",),
            f"stalled: {symptom}; stop and use the reference, or go on with replicates or, by "
            "amend, with a smaller radius or finer steps",
        )


def _idleness(record: Record) -> str | None:
    settings = record.settings
    amended = max((a.cycle for a in record.amendments if a.decides), default=0)
    recent = record.decisions[max(amended - 1, 0) :][-CIRCLING_CYCLES - 1 :]
    runs = sum(e.cycle > recent[0].cycle for e in record.experiments if e.measured)
    if settings.contexts or runs <= len(recent):
        return None  # the best point follows a context, and one run a cycle seldom moves it
    track = np.array([settings.scale(d.reference) for d in recent]) / settings.radius
    steps = np.linalg.norm(np.diff(track, axis=0), axis=1)
    if len(steps) >= IDLE_CYCLES and np.all(steps[-IDLE_CYCLES:] < 1e-3):
        return f"no move in the last {IDLE_CYCLES} cycles"
    if len(steps) == CIRCLING_CYCLES and np.linalg.norm(track[-1] - track[0]) < steps.sum() / 3:
        return f"the last {CIRCLING_CYCLES} cycles only went back and forth"
    return None


def _kinks(record: Record) -> Iterator[Alert]:
    for name, response in record.settings.responses.items():
        cycles = [x.cycle for x in record.decisions if kink(name) in x.reason]
        if cycles and not response.kinked:
            yield Alert(
                ("kink", name),
                f"kink: by cycle {cycles[-1]}, {name} had twice read far beyond the smooth fit in "
                "one place; if it is the largest of several things, such as a peak, amend it with "
                "kinked = true, so that its limit is neared more slowly",
            )


def _scatter(record: Record) -> Iterator[Alert]:
    for name, scatter in excess_scatter(record).items():
        among = "between repeats" if scatter.repeats else "around a smooth fit"
        other = " or drift" if scatter.repeats else ", drift or a bend too sharp for the radius"
        yield Alert(
            ("scatter", name),
            f"scatter: {name} varies by about {scatter.deviation:.2g} {among}, far above its "
            f"stated noise of {scatter.stated:.3g}, so the margins are too "
            f"small; look for a mistyped value{other}, or else amend the settings with "
            f"noise = {scatter.deviation:.2g}",
        )
