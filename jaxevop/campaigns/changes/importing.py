"""Take runs that the campaign didn't ask for into its record."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxevop.campaigns.analysis.doubts import DEVIATIONS, GAP
from jaxevop.campaigns.decisions.cycles import withdraw_ruled_out
from jaxevop.campaigns.decisions.retelling import NEAR
from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.files.results import Result
from jaxevop.campaigns.history.record import EarlierRun, Record
from jaxevop.campaigns.wording import listed
from jaxevop.core import checks

MAX_RUNS = 20_000
"""Every command reads the whole record, so it holds no more earlier runs than this."""

_NAMED = 20  # doubtful runs, each with a warning of its own
_TRIPPED_HERE = "tripped where the campaign is"


def import_runs(record: Record, results: Sequence[Result]) -> tuple[list[str], list[str]]:
    """Change the record in memory. Returns notes, and warnings."""
    settings = record.settings
    skipped: dict[str, list[str]] = {}
    faults = [_fault(record, result) for result in results]
    sound = [x for x, fault in zip(results, faults, strict=True) if not fault]
    odd = _odd_readings(settings, [x for x in sound if not _has_tripped(settings, x)])
    usable, known = [], set(_keys(record))
    for result, fault in zip(results, faults, strict=True):
        key = () if fault else _key(settings, result.settings, result.measured)
        if fault or key in known:
            skipped.setdefault(fault or "already in the record", []).append(result.place)
            odd.pop(result.place, None)
        elif result.place not in odd:
            known.add(key)
            usable.append(result)

    cycle, count = len(record.decisions), len(record.earlier_runs)
    for x in usable:
        point = {name: x.settings.get(name, start) for name, start in settings.start.items()}
        run = EarlierRun(cycle, point, x.measured, x.notes, _has_tripped(settings, x))
        record.earlier_runs.append(run)
    added = record.earlier_runs[count:]
    _check_size(record)
    notes = [f"left out {listed(places)}: {fault}" for fault, places in skipped.items()]
    notes.append(_summary(record, added))
    if any(run.tripped for run in added):
        pending = record.pending()
        notes += withdraw_ruled_out(record)
        if pending and not record.pending():
            raise ValueError(
                "the runs that tripped rule out every pending experiment; leave them out if the "
                "process has changed since, or else import them once this cycle is told"
            )
    return notes, list(_warnings(settings, usable, odd, skipped.get(_TRIPPED_HERE, [])))


def _has_tripped(settings: Settings, result: Result) -> bool:
    stopped = result.ending is not None and _is_past(settings, result)
    return stopped or result.ending == "tripped" or settings.is_off_scale(result.beyond)


def _is_past(settings: Settings, result: Result) -> bool:
    return any(settings.is_past_a_limit(*reading) for reading in result.measured.items())


def _fault(record: Record, result: Result) -> str | None:
    """Why a row can't be used, if so."""
    settings, tripped = record.settings, _has_tripped(record.settings, result)
    if result.ending and not tripped:
        return f"marked as {result.ending}"
    if lacking := [x for x in settings.inputs if x not in result.settings]:
        return f"no {lacking[0]}"
    if not tripped and (lacking := [y for y in settings.responses if y not in result.measured]):
        return f"no {lacking[0]}"
    for name, value in result.settings.items():
        if name in settings.fixed and not math.isclose(value, settings.held[name], rel_tol=0.01):
            return f"{name} isn't at its fixed value"
        if name in settings.inputs and settings.inputs[name].log_range and value <= 0:
            return f"{name} isn't above 0, as its log scale needs"
    if tripped and settings.same_point(result.settings, record.centre(len(record.decisions))):
        return _TRIPPED_HERE
    return None


def _check_size(record: Record) -> None:
    if len(record.earlier_runs) > MAX_RUNS:
        raise ValueError(
            f"a campaign keeps at most {MAX_RUNS:,} earlier runs; import the most recent, or "
            "averages over steady periods"
        )
    if sum(run.tripped for run in record.earlier_runs) > checks.MAX_CONSTRAINTS:
        raise ValueError(
            f"a campaign keeps at most {checks.MAX_CONSTRAINTS} earlier runs that tripped; import "
            "those nearest to the reference"
        )


def _warnings(
    settings: Settings, added: Sequence[Result], odd: dict[str, str], here: list[str]
) -> Iterator[str]:
    if past := [x.place for x in added if _is_past(settings, x) or _has_tripped(settings, x)]:
        yield f"violation: the earlier runs in {listed(past)} passed a limit; don't repeat them"
    if here:
        yield (
            f"the earlier runs in {listed(here)} tripped at the very settings that the campaign "
            "is probing; go on only if you know why they are safe now"
        )
    for text in list(odd.values())[:_NAMED]:
        yield f"doubtful: {text}; the run was left out, so correct it and import again"
    if len(odd) > _NAMED:
        yield f"doubtful: {listed(list(odd)[_NAMED:])} were left out for the same reason"


def _odd_readings(settings: Settings, results: Sequence[Result]) -> dict[str, str]:
    """The rows with a reading far from the bulk of the others, unless it is past a limit."""
    found: dict[str, str] = {}
    for name, response in settings.responses.items() if len(results) > 4 else ():
        values = np.array([result.measured[name] for result in results])
        low, high = np.quantile(values, [0.2, 0.8]).tolist()
        room = DEVIATIONS * response.noise + GAP * (high - low)
        for i in np.flatnonzero((values < low - room) | (values > high + room)).tolist():
            if not settings.is_past_a_limit(name, values[i]):
                found[results[i].place] = (
                    f"{results[i].place} has {name} = {settings.shown(name, values[i])}, where "
                    f"{low - room:.4g} to {high + room:.4g} was expected"
                )
    return found


def _keys(record: Record) -> Iterator[tuple[str, ...]]:
    """Those of the runs that a record has."""
    settings = record.settings
    yield from (_key(settings, run.point, run.measured) for run in record.earlier_runs)
    for e in record.experiments:
        yield _key(settings, e.point, e.measured)
        for values in zip(*map(e.readings, e.measured), strict=False):
            yield _key(settings, e.point, dict(zip(e.measured, values, strict=True)))


def _key(settings: Settings, point: Point, measured: Point) -> tuple[str, ...]:
    values = [point[x] for x in settings.inputs]
    values += [measured.get(y, math.nan) for y in settings.responses]
    return tuple(f"{value:.13g}" for value in values)


def _summary(record: Record, added: Sequence[EarlierRun]) -> str:
    settings = record.settings
    if not added:
        return "nothing new to import"
    count = f"imported {len(added):,} earlier run{'s' * (len(added) != 1)}"
    if not settings.takes_points_as_run:
        return f"{count}, only for the record: {settings.algorithm_name!r} can't learn from any"
    offsets = np.array([settings.scale(run.point) for run in added]) - settings.scale(
        record.reference
    )
    near = int(np.sum(np.linalg.norm(offsets, axis=1) <= NEAR * settings.radius))
    return (
        f"{count}, {near:,} of them near the reference; they count from the next decision on, as "
        "the campaign comes near them"
    )
