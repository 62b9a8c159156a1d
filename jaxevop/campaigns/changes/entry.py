"""Enter results into a record, or refuse them with the reason."""

import collections
import copy
import dataclasses
import math
import statistics
from collections.abc import Container, Sequence
from typing import NamedTuple

from jaxevop.campaigns.analysis.codes import non_readings
from jaxevop.campaigns.changes.endings import CORRECT, Endings
from jaxevop.campaigns.decisions.adapter import adapter
from jaxevop.campaigns.definition.quantities import sides
from jaxevop.campaigns.definition.settings import EXPERIMENT, ROUNDING, Settings
from jaxevop.campaigns.files.results import ENDINGS, Result
from jaxevop.campaigns.history.record import Experiment, Record, now
from jaxevop.campaigns.wording import listed


class Entered(NamedTuple):
    """What a sheet did.

    Attributes:
        changed: The experiments whose results, settings or fate changed.
        annotated: Those that only gained a note.
        notes: Remarks on them.
    """

    changed: list[Experiment]
    annotated: list[Experiment]
    notes: list[str]


Readings = tuple[tuple[str, float], ...]


@dataclasses.dataclass
class _Told(Result):
    """All that a sheet says about one experiment. ``rows`` counts each set of its readings."""

    rows: collections.Counter[Readings] = dataclasses.field(default_factory=collections.Counter)

    def readings(self) -> tuple[dict[str, list[float]], bool]:
        """Each response's readings, and whether some rows were left out as copies of others.

        Rows are copies if all of them come twice or more, or if they hold part of a longer one.
        """
        longest, copies = max(map(len, self.rows), default=0), math.gcd(*self.rows.values())
        whole = {pair for row in self.rows if len(row) == longest for pair in row}
        found: dict[str, list[float]] = collections.defaultdict(list)
        for row, count in self.rows.items():
            if len(row) == longest or not whole.issuperset(row):
                for name, value in row:
                    found[name] += [value] * (count // copies)
        return found, copies > 1


def enter(
    record: Record,
    results: Sequence[Result],
    correct: bool,
    replicate: bool,
    confirmed: Container[int],
) -> Entered:
    """Change the record in memory."""
    entry = _Entry(record, correct, replicate)
    for result, name, value, is_absurd in non_readings(record, results):
        if result.number in confirmed and not is_absurd:
            continue
        if not result.ending and name in record.settings.needed:
            keep = "" if is_absurd else f"; if it was measured, add --confirm {result.number}"
            raise ValueError(
                f"{result.cell(name)}: {value:.12g} looks like a code for no value or an overflow; "
                "empty the cell, or write 'missing' to do without it, 'failed' to repeat the run, "
                f"or 'tripped' if it went off the scale past a limit{keep}"
            )
        del result.measured[name]
        result.beyond.pop(name, None)
        entry.entered.notes.append(f"took {value:.12g} in {result.cell(name)} for no value")
    for told in _merged(record.settings, results):
        entry.add(told)
    if entry.strays:
        entry.entered.notes.append(f"ignored {listed(entry.strays)}: no such experiment was asked")
    return entry.entered


def _merged(settings: Settings, results: Sequence[Result]) -> list[_Told]:
    """One result for each experiment, in order, however the rows were arranged."""
    merged: dict[int, _Told] = {}
    for result in sorted(results, key=lambda result: result.is_idle):
        if result.number not in merged:
            merged[result.number] = _Told(result.place, result.number)
        told = merged[result.number]
        for name, value in result.settings.items() if told.is_idle or not result.is_idle else ():
            first, x = told.settings.setdefault(name, value), settings.inputs.get(name)
            rounding = 0 if x is None else x.length(ROUNDING * settings.radius, first)
            if not result.is_idle and not math.isclose(first, value, abs_tol=rounding):
                raise ValueError(
                    f"{result.cell(name)}: experiment {result.number} has {value:.15g} here but "
                    f"{first:.15g} in {told.place}; replicates share their settings, so mend the "
                    "setting or the experiment's number"
                )
        if result.measured:
            told.rows[tuple(result.measured.items())] += 1
        told.measured |= result.measured
        told.beyond |= result.beyond
        told.notes += result.notes
        told.missing += result.missing
        told.noise |= {k: max(x, told.noise.get(k, 0)) for k, x in result.noise.items()}
        if result.ending:
            told.ending = max(told.ending, result.ending, key=ENDINGS.index)
    return [merged[number] for number in sorted(merged)]


def _key(value: float) -> float:
    """Spreadsheets keep 15 digits, and may have computed the last."""
    return float(f"{value:.13g}")


class _Entry:
    def __init__(self, record: Record, correct: bool, replicate: bool) -> None:
        self.entered = Entered([], [], [])
        self.strays: list[str] = []
        self._record, self._settings = record, record.settings
        self._correct, self._replicate = correct, replicate
        self._adapter, self._asked, self._now = adapter(record), len(record.experiments), now()
        self._note = self.entered.notes.append
        self._endings = Endings(record, correct, self.entered.notes)

    def add(self, told: _Told) -> None:
        if not 1 <= told.number <= self._asked:
            if told.is_idle:
                return self.strays.append(told.place)
            raise ValueError(
                f"{told.cell(EXPERIMENT)}: experiment {told.number} was never asked "
                f"(the last is {self._asked}); check that the sheet belongs to this campaign"
            )
        experiment = self._record.experiments[told.number - 1]
        before, notes = self._data(experiment), list(experiment.notes)
        # An exported sheet gives all of an experiment's notes in one cell.
        exported = "; ".join(notes)
        new = [text for text in told.notes if text and text != exported]
        experiment.notes = list(dict.fromkeys(notes + new))
        if told.is_idle:
            self._mention_settings(experiment, told)
        else:
            self._add_results(experiment, told)
        if before != self._data(experiment):
            experiment.told = self._now
            self.entered.changed.append(experiment)
            if experiment.dropped == "withdrawn" and not self._adapter.uses_withdrawn_runs:
                self._note(f"experiment {told.number} was withdrawn, so it is kept but not used")
        elif notes != experiment.notes:
            self.entered.annotated.append(experiment)

    def _data(self, e: Experiment) -> tuple[object, ...]:
        parts = (e.run, e.measured, e.replicates, e.beyond, e.missing, e.noise)
        return *map(copy.copy, parts), e.dropped, e.tripped, len(self._endings.touched)

    def _add_results(self, experiment: Experiment, told: _Told) -> None:
        readings, has_copies = told.readings()
        for name in told.beyond:
            self._check_bound(told, name, readings[name])
        ending = self._endings.meant(experiment, told, readings)
        was_complete = self._record.is_complete(experiment)
        before = max(map(len, experiment.replicates.values()), default=0)
        # The settings of a failed experiment don't matter, and may be why it failed.
        if ending in (None, "tripped"):
            for name, value in told.settings.items():
                self._set(experiment, told, name, value, strict=ending is None)
        for name, values in readings.items():
            self._measure(experiment, told, name, values, ending is not None)
        self._add_noise(experiment, told)
        if ending is None:
            self._do_without(experiment, told)
        experiment.missing = [
            name for name in experiment.missing if name not in experiment.measured
        ]
        if has_copies:
            self._note(f"experiment {told.number} has copies of its rows, which count once")
        if (count := max(map(len, experiment.replicates.values()), default=0)) > before:
            self._note(f"experiment {told.number} has {count:,} replicates, which all count")
        self._endings.apply(experiment, told, ending, was_complete)

    def _add_noise(self, experiment: Experiment, told: _Told) -> None:
        for name, value in told.noise.items():
            old = experiment.noise.get(name)
            if old is not None and self._replicate:
                value = max(old, value)
            elif old is not None and _key(old) != _key(value) and not self._correct:
                raise ValueError(
                    f"{told.cell(name)}: experiment {told.number} is recorded with a standard "
                    f"deviation of {old:.15g}, not {value:.15g}; to replace it, {CORRECT}"
                )
            experiment.noise[name] = value
            if old != value:
                self._note(f"{name} of experiment {told.number} has its own noise, {value:.6g}")

    def _do_without(self, experiment: Experiment, told: _Told) -> None:
        """Close the readings that are lost, if the others can be used without them."""
        for name in dict.fromkeys(told.missing):
            where = f"{name} of experiment {told.number}"
            if name in told.measured or name in experiment.missing:
                continue
            if experiment.cycle == 0 or not self._settings.algorithm.takes_missing_readings:
                who = self._settings.algorithm_name if experiment.cycle else "the start"
                self._note(f"{where} stays as it was, since {who} needs it; measure it again")
                continue
            if name in experiment.measured:
                if not self._correct:
                    raise ValueError(
                        f"{told.cell(name)}: {where} is recorded; to drop it, {CORRECT}"
                    )
                self._log_correction(experiment, name, experiment.readings(name), [])
                for kept in (experiment.measured, experiment.replicates, experiment.beyond):
                    kept.pop(name, None)
            experiment.missing.append(name)
            self._note(f"{where} is missing; its cycle does without it")

    def _check_bound(self, told: _Told, name: str, values: list[float]) -> None:
        """A reading such as >100 says nothing of a maximum of 500."""
        mark = told.beyond[name]
        for sign, limit in sides(self._settings.responses[name]):
            if sign == (1 if mark == ">" else -1) and all(sign * (x - limit) < 0 for x in values):
                raise ValueError(
                    f"{told.cell(name)}: {mark}{values[0]:.15g} leaves open whether "
                    f"the limit of {limit:.15g} was kept; give a number, or write 'tripped' if it "
                    "may have been passed, or 'failed' if the instrument was at fault"
                )

    def _mention_settings(self, experiment: Experiment, told: _Told) -> None:
        point = experiment.point | told.settings
        if not any(
            self._settings.same_point(point, x) for x in (experiment.point, experiment.asked)
        ):
            self._note(
                f"{told.place} has other settings than experiment {told.number} but no result, so "
                "they are not recorded; give them again with its results"
            )

    def _set(
        self, experiment: Experiment, told: _Told, name: str, value: float, strict: bool
    ) -> None:
        x, asked = self._settings.inputs.get(name), experiment.asked[name]
        known, same = experiment.point[name], math.isclose if x is None else x.same
        where = f"{told.cell(name)}: experiment {experiment.number}"
        if same(value, asked):
            value = asked
        if same(value, known):
            return
        rounding = 0.0 if x is None else x.length(ROUNDING * self._adapter.step(experiment), asked)
        rounding *= 1 + 1e-6
        if x is not None and abs(value - asked) > rounding:
            lower, upper = min(x.lower, asked), max(x.upper, asked)
            if not lower - rounding <= value <= upper + rounding or (x.log_range and value <= 0):
                raise ValueError(
                    f"{where} has {value:.10g}, outside the range {x.lower:g} to {x.upper:g} "
                    f"({asked:.10g} was asked); mend the cell, or mark the experiment failed"
                )
            if strict and not experiment.dropped:
                found = f"{where} was run at {value:.10g}, not at {asked:.10g} ± {rounding:.2g}"
                self._adapter.check_setting(name, found)
        if experiment.measured:
            if not self._correct:
                # Another copy of the sheet may still show the setting as asked, or rounded.
                if value == asked or abs(value - known) <= rounding:
                    return
                raise ValueError(
                    f"{where} is recorded at {known:.10g}, not {value:.10g}; to replace it, "
                    f"{CORRECT}"
                )
            self._log_correction(experiment, name, [known], [value])
        elif abs(value - asked) > rounding:
            self._note(
                f"experiment {experiment.number} is taken as run, at {name} = {value:.10g} "
                f"({asked:.10g} was asked)"
            )
        experiment.run[name] = value
        if value == asked:
            del experiment.run[name]

    def _measure(
        self, experiment: Experiment, told: _Told, name: str, values: list[float], ends: bool
    ) -> None:
        known, mark = experiment.readings(name), told.beyond.get(name)
        old, new = (collections.Counter(map(_key, x)) for x in (known, values))
        # The sheet from ask shows the mean of replicates.
        is_mean = len(values) == 1 and known and _key(values[0]) == _key(experiment.measured[name])
        if (new <= old or is_mean) and not self._replicate:
            fewer = self._correct and not is_mean and new != old
            if not fewer and (mark is None or mark == experiment.beyond.get(name)):
                return
        where = f"{told.cell(name)}: experiment {experiment.number}"
        if not known and not ends:
            self._endings.check_open(experiment, where)
        if self._replicate:
            values = known + values
        elif not old <= new:
            if not self._correct:
                raise ValueError(
                    f"{where} is recorded with {_listed(known)}, not {_listed(values)}; to replace "
                    f"it, {CORRECT}, or to add a replicate, with --replicate"
                )
            self._log_correction(experiment, name, known, values)
            experiment.beyond.pop(name, None)
        experiment.measured[name] = statistics.fmean(values)
        experiment.replicates.pop(name, None)
        if len(values) > 1:
            experiment.replicates[name] = values
        if mark is not None:
            experiment.beyond[name] = mark
            self._note(f"{name} of experiment {told.number} counts as its bound, {_listed(values)}")

    def _log_correction(
        self, experiment: Experiment, name: str, old: list[float], new: list[float]
    ) -> None:
        experiment.corrections += [{"name": name, "old": x, "time": self._now} for x in old]
        experiment.doubts.pop(name, None)  # a new value is doubted anew
        self._note(
            f"corrected {name} of experiment {experiment.number} from {_listed(old)} to "
            f"{_listed(new) or 'missing'}"
        )


def _listed(values: list[float]) -> str:
    return " and ".join(f"{x:.15g}" for x in values[:4]) + " and more" * (len(values) > 4)
