"""Where to go on from, when an amendment or a trip rules out where a campaign stands.

The way back is known, so there is no need to feel along it past a limit: the campaign returns to
the end of its latest cycle from which the next experiments are safe under the present settings.
"""

import numpy as np

from jaxevop.campaigns.analysis.surface import Reading, Surface, readings_of
from jaxevop.campaigns.decisions.known import KnownLimits, is_in_box
from jaxevop.campaigns.decisions.retelling import Position
from jaxevop.campaigns.definition.quantities import Limit
from jaxevop.campaigns.definition.settings import Point
from jaxevop.campaigns.history.record import Record
from jaxevop.core.task import Status

MARGIN = 3.0
"""The standard errors that a fit must leave, where the algorithm has no bound of its own."""


def is_permitted(known: KnownLimits, position: Position) -> bool:
    """Whether a position keeps the ranges and the known limits."""
    return known.permits(position.centre) and known.permits(position.reference)


def best_cycle(record: Record, positions: list[Position]) -> tuple[int | None, bool]:
    """The cycle to go on from, and whether that is shown to be safe.

    If none is, it is the one nearest to keeping the limits, or None if none is permitted.
    """
    settings, known, last = record.settings, KnownLimits.of(record), len(positions) - 1
    excesses, safe_but_stalled = {}, []
    for cycle, position in reversed(list(enumerate(positions))):
        # An algorithm whose runs were outside the ranges has only been clipped onto them.
        was_inside = is_in_box(settings.scale(record.centre(cycle)))
        if not (was_inside and is_permitted(known, position) and position.asks()):
            continue
        points = [settings.unscale(point) for point in position.asks().values()]
        excesses[cycle] = _worst_excess(record, cycle, points, 0.0)
        if excesses[cycle] <= 0 and _is_sure(record, cycle, position, points):
            if cycle == last or not _is_stalled(position):
                return cycle, True
            safe_but_stalled.append(cycle)
    if safe_but_stalled:
        return safe_but_stalled[0], True
    least = min(excesses.values(), default=0.0)
    return next((k for k, excess in excesses.items() if excess <= least + MARGIN), None), False


def broken_limits(record: Record, point: Point) -> list[tuple[Limit, float]]:
    """The limits that the fit expects to be violated at a point, each with its prediction."""
    cycle, found = len(record.decisions), []
    for limit in record.settings.limits:
        if (surface := Surface.of(record, limit.response, cycle)) is not None:
            (mean,), _ = surface.at([point])
            found += [(limit, float(mean))] * bool(limit.excess(mean) > 0)
    return found


def _is_stalled(position: Position) -> bool:
    return position.info is not None and int(position.info.status) == Status.STALLED


def _is_sure(
    record: Record, cycle: int, position: Position, points: list[dict[str, float]]
) -> bool:
    settings, info = record.settings, position.info
    if info is None and cycle == 0 and (settings.takes_points_as_run or len(record.decisions) < 2):
        # No slope is known, and the first probes are taken on trust as in any campaign.
        return _worst_excess(record, 0, [settings.unscale(position.centre)], MARGIN) <= 0
    if info is None:
        return _worst_excess(record, cycle, points, MARGIN) <= 0
    # An algorithm that chooses each probe's length is safe even where it can't get on.
    stuck = _is_stalled(position) and not settings.takes_points_as_run
    return not stuck and bool(np.all(np.asarray(info.upper_bound) <= 0))


def _worst_excess(
    record: Record, cycle: int, points: list[dict[str, float]], margin: float
) -> float:
    """In σ: how far past any limit the runs around a cycle put any of some points."""
    settings, worst = record.settings, -np.inf
    span = max(2, 30 // len(settings.inputs))
    cycles = record.cycles(withdrawn=True)[max(cycle - span, 0) : cycle + 3]
    experiments = [e for experiments in cycles for e in experiments]
    for limit in settings.limits:
        readings: list[Reading] = readings_of(experiments, limit.response)
        if not readings:
            return np.inf
        surface = Surface(settings, limit.response, readings, readings[-1].experiment.cycle)
        means, errors = surface.at(points)
        excess = limit.sign * (means - limit.value) + margin * errors
        worst = max(worst, float(excess.max()) / surface.noise)
    return worst
