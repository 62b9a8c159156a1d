"""What the operator must hear about, each with what to do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxevop.campaigns.reasons import listed, numbered
from jaxevop.campaigns.record import Record
from jaxevop.campaigns.scatter import excess_scatter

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
    return [*_unsafe_start(record), *_violations(record), *_stall(record), *_scatter(record)]


def _unsafe_start(record: Record) -> Iterator[Alert]:
    settings = record.settings
    starts = [e for e in record.experiments if e.cycle == 0]
    left = any(decision.outcome == "moved" for decision in record.decisions) and (
        not settings.same_point(record.reference, starts[-1].point)
    )
    remedy = (
        "the campaign has moved away since; don't return there"
        if left
        else "check the value; if it is right, run nothing more here and begin a new campaign "
        "from a start farther inside the limit"
    )
    for limit in settings.limits:
        measured = [e.measured for e in starts if limit.response in e.measured]
        if not measured:
            continue
        excess, noise = limit.excess(measured[-1]), settings.responses[limit.response].noise
        found = f"{limit.response} = {measured[-1][limit.response]:g}"
        if excess > 0:
            text = f"unsafe start: {found} violates {limit}; {remedy}"
            yield Alert(("unsafe start", limit), text)
        elif excess > -NOISE_MARGIN * noise and not left:
            text = f"the start may be unsafe: {found} is within the noise of {limit}; {remedy}"
            yield Alert(("doubtful start", limit), text)


def _violations(record: Record) -> Iterator[Alert]:
    for limit in record.settings.limits:
        past = [
            e
            for e in record.experiments
            if e.cycle > 0 and limit.response in e.measured and limit.excess(e.measured) > 0
        ]
        if not past:
            continue
        worst = max(past, key=lambda e: limit.excess(e.measured)).measured
        remedy = (
            "correct the value if it is wrong; otherwise make the process safe, don't repeat "
            "those settings, and consider a new campaign with a smaller radius"
        )
        if limit.excess(worst) < NOISE_MARGIN * record.settings.responses[limit.response].noise:
            remedy = (
                "noise could explain it, but the process is at the limit; check it, and if no "
                "reading may be past the limit, begin a new campaign with a tighter one"
            )
        yield Alert(
            ("violation", limit, worst[limit.response], *(e.number for e in past)),
            f"violation of {limit} measured in {numbered(past[::-1])} "
            f"(at worst {worst[limit.response]:g}); {remedy}",
        )


def _stall(record: Record) -> Iterator[Alert]:
    if len(record.decisions) < 2:
        return
    settings, last = record.settings, record.decisions[-1]
    if last.outcome == "stalled" or not record.pending():
        short = [
            limit
            for limit, slack, backoff in zip(settings.limits, last.slack, last.backoff, strict=True)
            if slack is None or slack < (backoff or 0)
        ]
        yield Alert(
            ("stall", last.cycle),
            f"stalled: no point is surely far enough from {listed(short) or 'the limits'}, so the "
            "next experiments may violate; begin a new campaign farther from the limits, with a "
            "smaller radius, or with less noisy measurements",
        )
    elif symptom := _idleness(record):
        yield Alert(
            ("idle",),
            f"stalled: {symptom}; stop and use the reference, or begin a new campaign from it "
            "with a smaller radius or less noisy measurements",
        )


def _idleness(record: Record) -> str | None:
    settings = record.settings
    recent = record.decisions[-CIRCLING_CYCLES - 1 :]
    track = np.array([settings.scale(d.reference) for d in recent]) / settings.radius
    steps = np.linalg.norm(np.diff(track, axis=0), axis=1)
    if len(steps) >= IDLE_CYCLES and np.all(steps[-IDLE_CYCLES:] < 1e-3):
        return f"no move in the last {IDLE_CYCLES} cycles"
    if len(steps) == CIRCLING_CYCLES and np.linalg.norm(track[-1] - track[0]) < steps.sum() / 3:
        return f"the last {CIRCLING_CYCLES} cycles only went back and forth"
    return None


def _scatter(record: Record) -> Iterator[Alert]:
    for name, scatter in excess_scatter(record).items():
        among = "between repeats" if scatter.repeats else "around a smooth fit"
        other = " or drift" if scatter.repeats else ", drift or a bend too sharp for the radius"
        yield Alert(
            ("scatter", name),
            f"scatter: {name} varies by about {scatter.deviation:.2g} {among}, far above its "
            f"stated noise of {record.settings.responses[name].noise:g}, so the margins are too "
            f"small; look for a mistyped value{other}, or else begin a new campaign from the "
            f"reference with noise = {scatter.deviation:.2g}",
        )
