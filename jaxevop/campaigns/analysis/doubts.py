"""Find the readings and settings that are probably wrong, before anything is decided on them."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxevop.campaigns.analysis.surface import Reading, Surface, readings_of, stated_noise, trusted
from jaxevop.campaigns.definition.settings import Settings
from jaxevop.campaigns.history.record import Experiment, Record

DEVIATIONS = 5.5
"""A reading is doubted so many standard deviations from what the others predict."""

BEND = 0.75
"""To that is added this part of the span of a cycle's readings, for a plant that bends sharply."""

VAGUE = 3.0
"""While the fit's standard error is above so many σ, it admits only the nearer half at a time."""

GAP = 5.0
"""Without a fit, a doubted reading is so many times as far from the start's as any other."""

Found = Iterator[tuple[Reading, float, float]]
"""Doubted readings, each with the least and the most that was expected."""


def screen(record: Record, changed: Sequence[Experiment], hold: bool) -> None:
    """Renew the doubts in the cycles that have changed, and in later ones that had doubts."""
    numbers = {max(e.cycle, 1) for e in changed}
    start, *cycles = record.cycles(withdrawn=True)
    cycles[:1] = [start + (cycles[0] if cycles else [])]  # the start is judged with the first cycle
    for cycle, experiments in enumerate(cycles, 1):
        is_later = cycle > min(numbers, default=math.inf)
        if cycle not in numbers and not (is_later and any(e.doubts for e in experiments)):
            continue
        found = {e.number: dict(_odd_settings(record.settings, e)) for e in experiments}
        for name in record.settings.fitted:
            for (e, value), low, high in _odd_readings(record, name, cycle, experiments):
                text = _described(record.settings, name, e.beyond.get(name, ""), value, low, high)
                found.get(e.number, {}).setdefault(name, text)
        for e in experiments:
            is_new = not found[e.number].keys() <= e.doubts.keys()
            e.doubts = found[e.number]
            if is_new or not e.doubts:
                e.verdict = "held" if hold and e.doubts else None


def confirm(record: Record, numbers: Sequence[int]) -> list[str]:
    """Accept the doubted values of some experiments. Returns notes."""
    notes = []
    for number in numbers:
        if number > len(record.experiments):
            raise ValueError(f"experiment {number} was never asked, so it can't be confirmed")
        experiment = record.experiments[number - 1]
        if experiment.doubts:
            experiment.verdict = "confirmed"
        state = "is confirmed" if experiment.doubts else "is not in doubt"
        notes.append(f"experiment {number} {state}")
    return notes


def _described(
    settings: Settings, name: str, mark: str, value: float, low: float, high: float
) -> str:
    digits = 1 - math.floor(math.log10(max(high - low, 1e-300)))
    expected = f"{round(low, digits):.12g} to {settings.shown(name, round(high, digits))}"
    return f"{name} {mark or '='} {settings.shown(name, value, 8)}, where {expected} was expected"


def _odd_settings(settings: Settings, experiment: Experiment) -> Iterator[tuple[str, str]]:
    """Settings more than a radius from those asked, and any change of a fixed input."""
    for name, value in experiment.run.items():
        asked, x = experiment.asked[name], settings.inputs.get(name)
        if x is None:
            far = abs(value - asked) > 0.01 * abs(asked)
        else:
            far = abs(x.scaled(value) - x.scaled(asked)) > 1.001 * settings.radius
        if far:
            given, wanted = (settings.shown(name, v) for v in (value, asked))
            yield name, f"{name} = {given}, where {wanted} was asked"


def _odd_readings(record: Record, name: str, cycle: int, experiments: list[Experiment]) -> Found:
    # The algorithm takes a bound for the reading, so a wrong one misleads it just as much.
    settings, new = record.settings, readings_of(experiments, name, bounds=True)
    old = trusted(record, name, cycle - 1, bounds=True) if cycle > 1 and new else []
    if len({r.experiment.number for r in old}) > len(settings.inputs):
        yield from _far_from_the_fit(settings, name, old, new, cycle)
        return
    if not all(name in e.measured or e.tripped or e.dropped for e in experiments):
        new = [reading for reading in new if reading.experiment.cycle == 0]
    readings = old + new
    starts = sorted((r for r in readings if r.experiment.cycle == 0), key=lambda r: r.value)
    if starts and len(readings) > 1:
        middle = starts[len(starts) // 2]
        others = [reading for reading in readings if reading is not middle]
        yield from _far_from_the_start(settings, name, middle, others)


def _far_from_the_fit(
    settings: Settings, name: str, old: list[Reading], new: list[Reading], cycle: int
) -> Found:
    """Admit the readings that the fit predicts, and fit again, so that wrong ones can't vouch."""
    known = list(old)
    while new:
        surface = Surface(settings, name, known, cycle)
        means, errors = surface.at([reading.experiment.point for reading in new])
        latest = [r.value for r in known if r.experiment.cycle >= old[-1].experiment.cycle]
        # A wrong value mustn't widen its own room, so a relative noise is of what was expected.
        expected = [r._replace(value=mean) for r, mean in zip(new, means.tolist(), strict=True)]
        noise = np.maximum(surface.noise, stated_noise(settings, name, expected))
        room = np.hypot(DEVIATIONS * np.hypot(errors, noise), BEND * np.ptp(latest))
        misses = np.abs([reading.value for reading in new] - means)
        admitted = misses <= room
        if not admitted.any():
            # The fit takes a slope that is lost in the noise for none, and so expects too little.
            room = np.hypot(room, DEVIATIONS * surface.noise * _reach(settings, known, new))
            admitted = (misses <= room) & (misses / room == np.min(misses / room))
        elif np.max(errors) > VAGUE * surface.noise:
            admitted &= misses <= np.median(misses[admitted])
        if not admitted.any():
            yield from zip(new, (means - room).tolist(), (means + room).tolist(), strict=True)
            return
        known += itertools.compress(new, admitted)
        new = list(itertools.compress(new, ~admitted))


def _reach(settings: Settings, known: list[Reading], new: list[Reading]) -> np.ndarray:
    """In σ: the standard error of a plane through the known readings, at each new one."""
    old, points = (np.array([settings.scale(r.experiment.point) for r in x]) for x in (known, new))
    middle = old.mean(axis=0)
    return np.linalg.norm((points - middle) @ np.linalg.pinv(old - middle, rcond=1e-6), axis=1)


def _far_from_the_start(settings: Settings, name: str, start: Reading, new: list[Reading]) -> Found:
    """The readings beyond a gap in the distances from the start's, unless a slope explains them."""
    offsets = np.array([settings.scale(r.experiment.point) for r in new])
    offsets -= settings.scale(start.experiment.point)
    rises = np.array([reading.value - start.value for reading in new])
    stated = stated_noise(settings, name, [r._replace(value=start.value) for r in (start, *new)])
    noise = DEVIATIONS * math.sqrt(2) * float(stated.max()) + 1e-9 * abs(start.value)
    unexplained = rises - offsets @ np.linalg.lstsq(offsets, rises, rcond=1e-2)[0]
    # A probe with no other along its axis always fits, so only a slip of a digit shows in it.
    alone = np.sum(offsets * np.linalg.pinv(offsets, rcond=1e-2).T, axis=1) > 0.9
    ratios = (start.value + rises) / (start.value or math.inf)
    slipped = (np.abs(np.abs(np.log10(np.abs(ratios) + 1e-9)) - 1) < 0.05) | (ratios == 0)
    explained = np.where(alone, ~slipped, np.abs(unexplained) < 0.4 * np.abs(rises))

    order = np.argsort(np.abs(rises))
    for rank, i in enumerate(order):
        room = noise + GAP * (abs(rises[order[rank - 1]]) if rank else 0)
        beyond = order[rank:]
        # If all are far, they may be right: then they differ among themselves too.
        alike = rank > 0 or len(new) == 1 or abs(rises[i]) > GAP * np.ptp(rises)
        if abs(rises[i]) <= room or not alike or explained[beyond].any():
            continue
        values = [reading.value for reading in new]
        if rank == 0 and len(new) > 1 and any(values):  # they agree, so the start is the odd one
            room = noise + GAP / 2 * np.ptp(values)
            yield start, min(values) - room, max(values) + room
        else:
            yield from ((new[j], start.value - room, start.value + room) for j in beyond)
        return
