"""Close a cycle whose results are in, and decide again after a correction."""

import math
from collections.abc import Sequence

import numpy as np

from jaxevop.campaigns import reasons
from jaxevop.campaigns.entry import ROUNDING
from jaxevop.campaigns.record import Decision, Experiment, Record
from jaxevop.campaigns.retelling import Position, Retelling
from jaxevop.core.task import Status

MAX_EMPTY_CYCLES = 20
"""How often in a row an algorithm may ask for nothing before the campaign counts as stalled."""


def proceed(record: Record, retelling: Retelling, changed: Sequence[Experiment]) -> list[str]:
    """Make the decisions that newly entered results call for. Returns notes on them."""
    open_cycle, pending = len(record.decisions), record.pending()
    if not pending:
        return _close(record, retelling)
    corrected = any(e.cycle < open_cycle and not e.dropped for e in changed)
    return _revise(record, retelling) if corrected and pending[0].cycle == open_cycle else []


def _close(record: Record, retelling: Retelling) -> list[str]:
    notes = []
    for _ in range(MAX_EMPTY_CYCLES):
        cycle = len(record.decisions)
        position = retelling.through(record, cycle)
        record.decisions.append(_decide(record, cycle, position))
        notes.append(f"cycle {cycle}: {record.decisions[-1].reason}")
        for probe, point in position.asks(record.settings).items():
            record.add(cycle + 1, probe, point)
        if record.pending():
            break
    return notes


def _revise(record: Record, retelling: Retelling) -> list[str]:
    """Decide the last cycle again, and replace the open experiments that no longer fit."""
    settings, cycle = record.settings, len(record.decisions) - 1
    position = retelling.through(record, cycle)
    record.decisions[cycle] = _decide(record, cycle, position)
    notes = [f"cycle {cycle}, decided again: {record.decisions[cycle].reason}"]
    asks, withdrawn = position.asks(settings), []
    for experiment in record.cycles()[-1]:
        point = asks.get(experiment.probe)
        if point is not None and _serves(record, experiment, point):
            del asks[experiment.probe]
        else:
            experiment.dropped = "withdrawn"
            withdrawn.append(experiment)
    for probe, point in asks.items():
        record.add(cycle + 1, probe, point)
    if withdrawn:
        notes.append(f"withdrew {reasons.numbered(withdrawn)}: don't run them, and ask again")
    return notes if record.pending() else notes + _close(record, retelling)


def _serves(record: Record, experiment: Experiment, point: dict[str, float]) -> bool:
    """Whether an experiment that is under way can stand for the one now wanted."""
    settings = record.settings
    if not settings.takes_points_as_run:
        return settings.same_point(experiment.asked, point)
    near = settings.distance(experiment.asked, point) <= ROUNDING * settings.radius
    return near or bool(experiment.measured)


def _decide(record: Record, cycle: int, position: Position) -> Decision:
    settings, info = record.settings, position.info
    if not (np.isfinite(position.reference).all() and np.isfinite(position.probes.points).all()):
        raise ValueError(
            f"the algorithm can't compute a step from the results up to cycle {cycle}, so "
            "nothing was recorded; look for a value of the wrong size"
        )
    reference = settings.unscale(position.reference)
    if info is None:
        status, slack, backoff = Status.STAYED, _unknown(record), _unknown(record)
    else:
        status = Status(int(info.status))
        slack, backoff = _finite(-np.asarray(info.upper_bound)), _finite(np.asarray(info.backoff))
    decision = Decision(cycle, status.name.lower(), reference, slack, backoff, "")
    decision.reason = reasons.explain(record, decision, info)
    return decision


def _unknown(record: Record) -> list[float | None]:
    return [None] * len(record.settings.limits)


def _finite(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
