"""Close a cycle whose results are in, and decide again after a correction or an amendment."""

import math
import random
from collections.abc import Sequence

import numpy as np

from jaxevop.campaigns.decisions import reasons, retreat
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.decisions.retelling import Position, Retelling
from jaxevop.campaigns.definition.settings import ROUNDING
from jaxevop.campaigns.history.record import Decision, Experiment, Record
from jaxevop.campaigns.wording import largest, numbered
from jaxevop.core.task import Status

MAX_EMPTY_CYCLES = 20
"""How often in a row an algorithm may ask for nothing before the campaign counts as stalled."""

Asks = dict[int, dict[str, float]]
"""The next experiments in the user's units, by their row among the probes."""


def proceed(record: Record, retelling: Retelling, changed: Sequence[Experiment]) -> list[str]:
    """Make the decisions that newly entered results call for. Returns notes on them."""
    notes = withdraw_ruled_out(record) if any(e.tripped for e in changed) else []
    open_cycle, pending, held = len(record.decisions), record.pending(), record.held()
    is_corrected = any(e.cycle < open_cycle and e.dropped != "failed" for e in changed)
    if any(e.cycle < open_cycle for e in pending) or (record.start.tripped and not open_cycle):
        return notes
    if not pending and not held:
        notes += _close(record, retelling)
    elif is_corrected and all(e.cycle == open_cycle for e in held):
        notes += revise(record, retelling, ROUNDING)
    if held := record.held():
        notes.append(f"the next decision is held for {numbered(held)}")
    return notes


def revise(record: Record, retelling: Retelling, tolerance: float) -> list[str]:
    """Decide the last cycle again, and replace the open experiments that no longer fit.

    One that is within ``tolerance`` radii of the one now wanted stays.
    """
    cycle = len(record.decisions) - 1
    record.decisions[cycle], asks = _decide(record, cycle, retelling)
    notes = [f"cycle {cycle}, decided again: {record.decisions[cycle].reason}"]
    known, withdrawn = KnownLimits.of(record), []
    for experiment in record.cycles()[-1]:
        point = asks.get(experiment.probe)
        if point is not None and _serves(record, known, experiment, point, tolerance):
            del asks[experiment.probe]
        else:
            experiment.dropped = "withdrawn"
            withdrawn += [experiment] * (not experiment.measured)
    _ask(record, asks)
    if withdrawn:
        notes.append(f"withdrew {numbered(withdrawn)}: don't run them, and ask again")
    return notes if record.pending() or record.held() else notes + _close(record, retelling)


def _close(record: Record, retelling: Retelling) -> list[str]:
    notes = []
    for _ in range(MAX_EMPTY_CYCLES):
        decision, asks = _decide(record, len(record.decisions), retelling)
        record.decisions.append(decision)
        notes.append(f"cycle {decision.cycle}: {decision.reason}")
        _ask(record, asks)
        if asks:
            break
    return notes


def _ask(record: Record, asks: Asks) -> None:
    """Number the experiments in a random order, so that a drift doesn't pass for an effect."""
    cycle = len(record.decisions)
    draw = random.Random(f"{record.settings.seed} {cycle}").random  # the same in every Python
    for _, probe in sorted((draw(), probe) for probe in sorted(asks)):
        record.add(cycle, probe, asks[probe])


def withdraw_ruled_out(record: Record) -> list[str]:
    """Call off the open experiments that are too near a run that tripped."""
    known = KnownLimits.of(record)
    near = [
        e
        for e in record.pending()
        if e.cycle and not e.measured and not known.permits(record.settings.scale(e.asked))
    ]
    for experiment in near:
        experiment.dropped = "withdrawn"
    return [f"withdrew {numbered(near)}, too near a run that tripped"] * bool(near)


def _serves(
    record: Record,
    known: KnownLimits,
    experiment: Experiment,
    point: dict[str, float],
    tolerance: float,
) -> bool:
    """Whether an experiment that is under way can stand for the one now wanted."""
    settings = record.settings
    if not settings.is_as_fixed(experiment.asked):
        return False
    if settings.takes_points_as_run and tolerance and experiment.measured:
        return True
    on_steps = all(x.is_on_step(experiment.asked[name]) for name, x in settings.inputs.items())
    if not on_steps or not known.permits(settings.scale(experiment.asked)):
        return False
    leeway = tolerance * settings.radius * settings.takes_points_as_run
    return settings.distance(experiment.asked, point) <= max(leeway, settings.resolution)


def _decide(record: Record, cycle: int, retelling: Retelling) -> tuple[Decision, Asks]:
    settings, known = record.settings, KnownLimits.of(record)
    positions, chosen = retelling.through(record, cycle), cycle
    position = positions[cycle]
    if not (np.isfinite(position.reference).all() and np.isfinite(position.probes.points).all()):
        raise ValueError(
            f"the algorithm can't compute a step from the results up to cycle {cycle}, so "
            f"nothing was recorded; look for a value of the wrong size, such as {largest(record)}"
        )
    amended = any(a.decides and cycle <= a.cycle <= cycle + 1 for a in record.amendments)
    if amended or not retreat.is_permitted(known, position):
        best, _ = retreat.best_cycle(record, positions)
        chosen = cycle if best is None else best
        position = positions[chosen]

    slack, backoff = _margins(record, position)
    status = Status.STAYED if position.info is None else Status(int(position.info.status))
    decision = Decision(
        cycle,
        (Status.MOVED if chosen < cycle and status != Status.STALLED else status).name.lower(),
        known.settings_at(settings, position.reference),
        slack,
        backoff,
        reason="",
        centre=settings.unscale(position.centre),
        resumes=chosen if chosen < cycle else None,
    )
    decision.reason = reasons.explain(record, decision, position.info)
    if record.is_untried:  # no reading shows that any probe is safe now
        return decision, {0: decision.reference}
    return decision, {row: known.settings_at(settings, x) for row, x in position.asks().items()}


def _margins(record: Record, position: Position) -> tuple[list[float | None], list[float | None]]:
    """Each limit's slack and back-off."""
    if position.info is None:
        return [None] * len(record.settings.limits), [None] * len(record.settings.limits)
    values = -np.asarray(position.info.upper_bound), np.asarray(position.info.backoff)
    slack, backoff = ([x if math.isfinite(x) else None for x in row.tolist()] for row in values)
    return slack, backoff
