"""Take runs that the campaign didn't ask for into its record."""

import math
from collections.abc import Sequence

import numpy as np

from jaxevop.campaigns.doubts import DEVIATIONS, GAP
from jaxevop.campaigns.files.results import Result
from jaxevop.campaigns.reasons import listed
from jaxevop.campaigns.record import EarlierRun, Record
from jaxevop.campaigns.retelling import NEAR
from jaxevop.campaigns.settings import Point, Settings

MAX_RUNS = 20_000
"""Every command reads the whole record, so it holds no more earlier runs than this."""


def import_runs(record: Record, results: Sequence[Result]) -> tuple[list[str], list[str]]:
    """Change the record in memory. Returns notes, and warnings."""
    settings = record.settings
    skipped: dict[str, list[str]] = {}
    usable = []
    for result in results:
        if (fault := _fault(settings, result)) is not None:
            skipped.setdefault(fault, []).append(result.place)
        else:
            usable.append(result)
    odd = _odd_readings(settings, usable)

    known = {_key(settings, run.point, run.measured) for run in record.earlier_runs}
    for e in record.experiments:
        rows = zip(*map(e.readings, settings.responses), strict=False)
        known |= {_key(settings, e.point, dict(zip(settings.responses, x, strict=True))) for x in rows}
    added = []
    for result in usable:
        point = settings.held | result.settings
        if result.place in odd:
            continue
        if (key := _key(settings, point, result.measured)) in known:
            skipped.setdefault("already in the record", []).append(result.place)
            continue
        known.add(key)
        added.append(EarlierRun(len(record.decisions), point, result.measured, result.notes))
    if len(record.earlier_runs) + len(added) > MAX_RUNS:
        raise ValueError(
            f"a campaign keeps at most {MAX_RUNS:,} earlier runs; import the most recent, or "
            "averages over steady periods"
        )
    record.earlier_runs += added
    notes = [f"left out {listed(places)}: {fault}" for fault, places in skipped.items()]
    warnings = [
        f"doubtful: {text}; the run was left out, so correct it and import again"
        for text in list(odd.values())[:20]
    ]
    if len(odd) > 20:
        warnings.append(f"doubtful: {listed(list(odd)[20:])} were left out for the same reason")
    return [*notes, _summary(record, added)], warnings


def _fault(settings: Settings, result: Result) -> str | None:
    """Why a row can't be used, if so."""
    if result.ending in ("failed", "given up"):
        return "marked as failed"
    if lacking := [x for x in settings.inputs if x not in result.settings]:
        return f"no {lacking[0]}"
    if lacking := [y for y in settings.responses if y not in result.measured]:
        return f"no {lacking[0]}"
    for name, value in result.settings.items():
        if name in settings.fixed and not math.isclose(value, settings.held[name], rel_tol=0.01):
            return f"{name} isn't at its fixed value"
        if name in settings.inputs and settings.inputs[name].log_range and value <= 0:
            return f"{name} isn't above 0, as its log scale needs"
    for name, mark in result.beyond.items():
        response = settings.responses[name]
        if (response.max if mark == ">" else response.min) is not None:
            return f"{name} is only known to be beyond a value"
    return None


def _odd_readings(settings: Settings, results: Sequence[Result]) -> dict[str, str]:
    """The rows with a reading far from the bulk of the others, unless it is past a limit."""
    found = {}
    for name, response in settings.responses.items() if len(results) > 4 else ():
        values = np.array([result.measured[name] for result in results])
        low, high = np.quantile(values, [0.2, 0.8]).tolist()
        room = DEVIATIONS * response.noise + GAP * (high - low)
        for i in np.flatnonzero((values < low - room) | (values > high + room)).tolist():
            if not settings.is_past_a_limit(name, values[i]) and len(found) < MAX_RUNS:
                found[results[i].place] = (
                    f"{results[i].place} has {name} = {settings.shown(name, values[i])}, where "
                    f"{low - room:.4g} to {high + room:.4g} was expected"
                )
    return found


def _key(settings: Settings, point: Point, measured: Point) -> tuple[str, ...]:
    values = [*(point[x] for x in settings.inputs), *(measured[y] for y in settings.responses)]
    return tuple(f"{value:.13g}" for value in values)


def _summary(record: Record, added: Sequence[EarlierRun]) -> str:
    settings = record.settings
    if not added:
        return "nothing new to import"
    count = f"imported {len(added):,} earlier run{'s' * (len(added) != 1)}"
    if not settings.takes_points_as_run:
        return f"{count}; they are kept, but {settings.algorithm_name!r} can't learn from them"
    offsets = np.array([settings.scale(run.point) for run in added]) - settings.scale(record.reference)
    near = int(np.sum(np.linalg.norm(offsets, axis=1) <= NEAR * settings.radius))
    return (
        f"{count}, {near:,} of them near the reference; they count from the next decision on, as "
        "the campaign comes near them"
    )
