"""What each cycle of a record has to tell an algorithm."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxevop.campaigns.analysis.surface import Surface
from jaxevop.campaigns.definition.settings import Point
from jaxevop.campaigns.history.record import MOST_GROUPS, Experiment, Record


class Run(NamedTuple):
    """A value of every response at one point. ``scaled`` is ``point`` in the unit box."""

    probe: int
    asked: Point
    point: Point
    scaled: tuple[float, ...]
    measured: Point


class Lesson(NamedTuple):
    """One cycle.

    Attributes:
        centre: What its probes surrounded.
        resumes: The cycle that it follows, if that isn't the one before.
        runs: Its results. For an algorithm that takes any points, each replicate is a run.
        imported: The earlier runs that were imported while it was open.
    """

    centre: Point
    resumes: int | None
    runs: tuple[Run, ...]
    imported: tuple[Run, ...]


def lessons(record: Record, last: int) -> list[Lesson]:
    """The cycles up to one. They share nothing that can change with the record."""
    settings = record.settings
    imported: dict[int, list[Run]] = {}
    for run in (run for run in record.earlier_runs if not run.tripped):
        imported.setdefault(run.cycle, []).append(
            _run(record, 0, run.point, run.point, run.measured)
        )
    start = [e for e in record.experiments if e.cycle == 0 and record.is_complete(e)]
    first = max(reversed(start), key=lambda e: not e.dropped)
    runs = (_run(record, 0, first.asked, first.point, first.measured),)
    found = [Lesson(dict(first.asked), None, runs, tuple(imported.get(0, ())))]
    cycles = record.cycles(withdrawn=settings.takes_points_as_run)
    for cycle in range(1, last + 1):
        experiments = sorted(cycles[cycle], key=lambda e: e.probe)
        found.append(
            Lesson(
                dict(record.centre(cycle)),
                record.decisions[cycle - 1].resumes,
                tuple(run for e in experiments for run in _runs(record, e)),
                tuple(imported.get(cycle, ())),
            )
        )
    return found


def _runs(record: Record, e: Experiment) -> Iterator[Run]:
    settings = record.settings
    violates = any(settings.is_past_a_limit(name, value) for name, value in e.measured.items())
    if e.tripped and not violates:
        return  # its readings would pass for those of a safe run
    if record.is_complete(e) and e.replicates and settings.takes_points_as_run:
        names = settings.needed
        count = min(MOST_GROUPS, *(len(e.readings(name)) for name in names))
        for row in zip(*(e.grouped(name, count) for name in names), strict=True):
            yield _run(record, e.probe, e.asked, e.point, dict(zip(names, row, strict=True)))
    elif record.is_complete(e):
        yield _run(record, e.probe, e.asked, e.point, e.measured)
    elif violates:
        # The algorithm must hear of a violation, so what a stopped run lacks is predicted.
        lacking = [name for name in settings.needed if name not in e.measured]
        fits = {name: Surface.of(record, name, e.cycle) for name in lacking}
        guesses = {name: float(fit.at([e.point])[0][0]) for name, fit in fits.items() if fit}
        if len(guesses) == len(lacking):
            yield _run(record, e.probe, e.asked, e.point, guesses | e.measured)


def _run(record: Record, probe: int, asked: Point, point: Point, measured: Point) -> Run:
    scaled = tuple(record.settings.scale(point).tolist())
    return Run(probe, dict(asked), dict(point), scaled, dict(measured))
