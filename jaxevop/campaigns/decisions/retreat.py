"""What a campaign does when its algorithm doesn't get away from a limit by itself.

After an amendment or a trip, the way back is known: the campaign returns to the end of its latest
cycle from which the next experiments are safe under the present settings. After a change of the
process no cycle is known to be, so it stops.
"""

from collections.abc import Sequence

import numpy as np

from jaxevop.campaigns.analysis.surface import WARY, Surface, readings_of, trusted
from jaxevop.campaigns.decisions.adapter import adapter
from jaxevop.campaigns.decisions.known import KnownLimits, is_in_box
from jaxevop.campaigns.decisions.retelling import Retelling
from jaxevop.campaigns.decisions.teller import Position
from jaxevop.campaigns.definition.quantities import Limit
from jaxevop.campaigns.definition.settings import Point
from jaxevop.campaigns.history.record import Record
from jaxevop.core.task import Status

MARGIN = 3.0
"""The standard errors that a fit must leave, where the algorithm has no bound of its own."""


def is_permitted(known: KnownLimits, position: Position) -> bool:
    """Whether a position keeps the ranges and the known limits."""
    return known.permits(position.centre) and known.permits(position.reference)


def best_cycle(record: Record, retelling: Retelling, last: int) -> tuple[int | None, bool]:
    """The cycle to go on from, and whether that is shown to be safe.

    If none is, it is the one nearest to keeping the limits, or None if none is permitted.
    """
    settings, known = record.settings, KnownLimits.of(record)
    positions = {last: retelling.after(record, last)[1]}
    excesses, safe_but_stalled = {}, []
    # After a violation or a stop the process may have changed, so old cycles show nothing.
    has_changed = any(record.was_passed(x, last) for x in settings.limits)
    has_changed |= any(decision.stops for decision in record.decisions[last:])
    for cycle in (
        [last] if has_changed and is_permitted(known, positions[last]) else range(last, -1, -1)
    ):
        if cycle not in positions:
            positions = dict(enumerate(retelling.positions(record, cycle)))
        position = positions[cycle]
        # An algorithm whose runs were outside the ranges has only been clipped onto them.
        was_inside = is_in_box(settings.scale(record.centre(cycle)))
        if not (was_inside and is_permitted(known, position) and position.asks()):
            continue
        points = [settings.unscale(point) for point in position.asks().values()]
        excesses[cycle] = _worst_excess(record, cycle, points, 0.0)
        if excesses[cycle] <= 0 and _is_sure(record, cycle, position, points):
            if not _is_stalled(position):
                return cycle, True
            safe_but_stalled.append(cycle)
    if safe_but_stalled:
        return safe_but_stalled[0], True
    least = min(excesses.values(), default=0.0)
    return next((k for k, excess in excesses.items() if excess <= least + MARGIN), None), False


def shown_violations(record: Record, cycle: int, points: Sequence[Point]) -> list[Limit]:
    """The limits that the latest cycles have passed, and that some points would pass again.

    An algorithm that retreats by itself gets a second cycle to do so. After that the points must
    not be shown to violate, and after a third in four cycles they must be shown not to.
    """
    settings, found = record.settings, []
    for limit in settings.limits if points else ():
        passed = [k for k in range(cycle - 3, cycle + 1) if record.was_passed(limit, k)]
        if len(passed) < 2 or cycle not in passed:
            continue
        # A fit to all readings follows a jump only slowly, so the latest speak alone if they can.
        runs = [e for e in record.experiments if e.is_valid and passed[-2] <= e.cycle <= cycle]
        readings = readings_of(runs, limit.response)
        if settings.contexts or len(readings) <= 1 + len(settings.inputs):
            readings = trusted(record, limit.response, cycle)
        if readings:
            means, errors = Surface(settings, limit.response, readings, cycle, WARY).at(points)
            doubt = -errors if len(passed) == 2 else MARGIN * errors
            if np.any(limit.sign * (means - limit.value) + doubt > 0):
                found.append(limit)
    return found


def _is_stalled(position: Position) -> bool:
    return position.account is not None and int(position.account.status) == Status.STALLED


def _is_sure(
    record: Record, cycle: int, position: Position, points: list[dict[str, float]]
) -> bool:
    is_careful = adapter(record).sizes_its_probes
    if position.account is not None:
        is_stuck = _is_stalled(position) and not is_careful
        return not is_stuck and bool(np.all(position.account.upper_bound <= 0))
    if cycle == 0 and (is_careful or len(record.decisions) < 2):
        # No slope is known, and the first probes are taken on trust as in any campaign.
        points = [record.settings.unscale(position.centre)]
    return _worst_excess(record, cycle, points, MARGIN) <= 0


def _worst_excess(
    record: Record, cycle: int, points: list[dict[str, float]], margin: float
) -> float:
    """In σ: how far past any limit the runs around a cycle put any of some points."""
    settings, worst = record.settings, -np.inf
    span = max(2, 30 // len(settings.inputs))
    cycles = record.cycles(withdrawn=True)[max(cycle - span, 0) : cycle + 3]
    experiments = [e for experiments in cycles for e in experiments]
    for limit in settings.limits:
        if not (readings := readings_of(experiments, limit.response)):
            return np.inf
        surface = Surface(settings, limit.response, readings, readings[-1].experiment.cycle)
        means, errors = surface.at(points)
        excess = limit.sign * (means - limit.value) + margin * errors
        worst = max(worst, float(excess.max()) / surface.noise)
    return worst
