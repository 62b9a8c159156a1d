"""Take runs that the campaign didn't ask for into its record, and out again."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxevop.campaigns.analysis.codes import is_code, non_readings
from jaxevop.campaigns.analysis.doubts import DEVIATIONS, GAP
from jaxevop.campaigns.changes.amending import check_settled, decide_again
from jaxevop.campaigns.decisions.cycles import withdraw_ruled_out
from jaxevop.campaigns.decisions.retelling import Retelling
from jaxevop.campaigns.decisions.teller import NEAR, Teller
from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.files.results import Result
from jaxevop.campaigns.history.record import Amendment, EarlierRun, Record, now
from jaxevop.campaigns.wording import listed

MAX_RUNS = 20_000
"""Every command reads the whole record, so it holds no more earlier runs than this."""

_NAMED = 20  # doubtful runs, each with a warning of its own
_TRIPPED_HERE = "tripped where the campaign is"


def import_runs(record: Record, results: Sequence[Result]) -> tuple[list[str], list[str]]:
    """Change the record in memory. Returns notes, and warnings."""
    settings = record.settings
    skipped: dict[str, list[str]] = {}
    codes = list(non_readings(record, results))
    for result, name, *_ in codes:
        del result.measured[name]
    faults = [_fault(record, result) for result in results]
    sound = [x for x, fault in zip(results, faults, strict=True) if not fault]
    odd = _odd_readings(settings, [x for x in sound if not _has_tripped(settings, x)])
    usable, unknown, known = [], [], set(_keys(record))
    for result, fault in zip(results, faults, strict=True):
        tripped = _has_tripped(settings, result)
        key = () if fault else _key(settings, result.settings, result.measured, tripped)
        unknown += [] if key in known else [result]
        if fault or key in known:
            skipped.setdefault(fault or "already in the record", []).append(result.place)
            odd.pop(result.place, None)
        elif result.place not in odd:
            known.add(key)
            usable.append(result)

    cycle, count = len(record.decisions), len(record.earlier_runs)
    batch = 1 + max((run.batch for run in record.earlier_runs), default=0)
    for x in usable:
        point = {name: x.settings.get(name, start) for name, start in settings.start.items()}
        run = EarlierRun(cycle, point, x.measured, x.notes, _has_tripped(settings, x), batch)
        record.earlier_runs.append(run)
    added = record.earlier_runs[count:]
    _check_size(record)
    notes = [f"left out {listed(places)}: {fault}" for fault, places in skipped.items()]
    if codes:
        cells = [f"{x.value:.12g} in {x.result.cell(x.name)}" for x in codes]
        notes.insert(0, f"took {listed(cells)} for no value")
    notes.append(_summary(record, added))
    if any(run.tripped or settings.is_any_past_a_limit(run.measured) for run in added):
        pending = record.pending()
        notes += withdraw_ruled_out(record)
        if pending and not record.pending():
            raise ValueError(
                "the runs past a limit rule out every pending experiment; leave them out if the "
                "process has changed since, or else import them once this cycle is told"
            )
    warnings = list(_warnings(settings, unknown, odd, skipped.get(_TRIPPED_HERE, [])))
    if past := [x.result.place for x in codes if settings.is_past_a_limit(x.name, x.value)]:
        warnings.append(
            f"doubtful: a code stands for a limited response in {listed(past)}; if it went off the "
            "scale past its limit, write 'tripped' there and import again"
        )
    return notes, warnings


def undo_import(
    record: Record, retelling: Retelling, batch: int | None
) -> tuple[list[str], list[str]]:
    """Take the runs of one import out of the record, by default the last."""
    batches = sorted({run.batch for run in record.earlier_runs})
    if not batches:
        raise ValueError("the campaign holds no imported runs, so there is nothing to take back")
    batch = batches[-1] if batch is None else batch
    if batch not in batches:
        raise ValueError(f"there is no import {batch}; choose one of {listed(batches)}")
    gone = [run for run in record.earlier_runs if run.batch == batch]
    record.earlier_runs = [run for run in record.earlier_runs if run.batch != batch]
    cycle, text = len(record.decisions), f"took back import {batch}, of {_counted(gone)}"
    decides = any(
        x.cycle < cycle or x.tripped or record.settings.is_any_past_a_limit(x.measured)
        for x in gone
    )
    record.amendments.append(Amendment(cycle, now(), [text], record.settings.as_mapping(), decides))
    if not (decides and record.decisions):
        return [text], []
    check_settled(record)
    notes, warnings = decide_again(record, retelling)
    return [text, *notes], warnings


def _has_tripped(settings: Settings, result: Result) -> bool:
    """A run that passed a limit and lacks a result was stopped there, whether it says so or not."""
    stopped = result.ending or not result.measured.keys() >= set(settings.needed)
    if stopped and settings.is_any_past_a_limit(result.measured):
        return True
    return result.ending == "tripped" or settings.is_off_scale(result.beyond)


def _fault(record: Record, result: Result) -> str | None:
    """Why a row can't be used, if so."""
    settings, tripped = record.settings, _has_tripped(record.settings, result)
    if result.ending and not tripped:
        return f"marked as {result.ending}"
    if lacking := [x for x in settings.inputs if x not in result.settings]:
        return f"no {lacking[0]}"
    if not tripped and (lacking := [y for y in settings.needed if y not in result.measured]):
        return f"no {lacking[0]}"
    for name, value in result.settings.items():
        if name in settings.fixed and not math.isclose(value, settings.held[name], rel_tol=0.01):
            return f"{name} isn't at its fixed value"
        x = settings.inputs.get(name)
        if x and is_code(value) and not x.lower <= value <= x.upper:
            return f"{name} is a code for no value"
        if x and x.log_range and value <= 0:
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


def _warnings(
    settings: Settings, new: Sequence[Result], odd: dict[str, str], here: list[str]
) -> Iterator[str]:
    if past := [
        x.place
        for x in new
        if settings.is_any_past_a_limit(x.measured) or _has_tripped(settings, x)
    ]:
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
    for name in settings.needed if len(results) > 4 else ():
        values = np.array([result.measured[name] for result in results])
        low, high = np.quantile(values, [0.2, 0.8]).tolist()
        room = DEVIATIONS * settings.responses[name].noise_at(max(-low, high)) + GAP * (high - low)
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
    yield from (_key(settings, x.point, x.measured, x.tripped) for x in record.earlier_runs)
    for e in record.experiments:
        yield _key(settings, e.point, e.measured, e.tripped)
        for values in zip(*map(e.readings, settings.needed), strict=False):
            yield _key(
                settings, e.point, dict(zip(settings.needed, values, strict=True)), e.tripped
            )


def _key(settings: Settings, point: Point, measured: Point, tripped: bool) -> tuple[str, ...]:
    values = [tripped, *(point[x] for x in settings.inputs)]
    values += [measured.get(y, math.nan) for y in settings.needed]
    return tuple(f"{value:.13g}" for value in values)


def _counted(runs: Sequence[EarlierRun]) -> str:
    return f"{len(runs):,} earlier run{'s' * (len(runs) != 1)}"


def _summary(record: Record, added: Sequence[EarlierRun]) -> str:
    settings = record.settings
    if not added:
        return "nothing new to import"
    count = f"imported {_counted(added)} as import {added[0].batch}"
    if not Teller(record).learns_from_earlier_runs():
        return f"{count}, only for the record: {settings.algorithm_name!r} can't learn from any"
    offsets = np.array([settings.scale(run.point) for run in added]) - settings.scale(
        record.reference
    )
    near = int(np.sum(np.linalg.norm(offsets, axis=1) <= NEAR * settings.radius))
    return (
        f"{count}, {near:,} of them near the reference; they count from the next decision on, as "
        "the campaign comes near them"
    )
