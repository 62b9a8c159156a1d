"""Enter results into a record, or refuse them with the reason."""

import datetime
import math
from collections.abc import Sequence

from jaxevop.campaigns.files.sheets import Result
from jaxevop.campaigns.record import Experiment, Record

ROUNDING = 0.1
"""A setting within this fraction of a cycle's step from the one asked was only rounded."""

_CORRECT = "tell it with --correct (correct=True in Python)"


def enter(
    record: Record, results: Sequence[Result], correct: bool
) -> tuple[list[Experiment], list[str]]:
    """Change the record in memory. Returns the experiments that changed, and notes on them."""
    entry = _Entry(record, correct)
    for result in _merged(results):
        entry.add(result)
    return entry.changed, entry.notes


def _merged(results: Sequence[Result]) -> list[Result]:
    """One result for each experiment, in order, however the rows were arranged."""
    merged: dict[int, Result] = {}
    for result in results:
        first = merged.setdefault(result.number, result)
        for known, given in ((first.settings, result.settings), (first.measured, result.measured)):
            for name, value in given.items():
                if not _equal(known.setdefault(name, value), value):
                    raise ValueError(
                        f"{result.place}, column {name!r}: experiment {result.number} has "
                        f"{value:.15g} here but {known[name]:.15g} in {first.place}; keep one"
                    )
        first.failed |= result.failed
    return [merged[number] for number in sorted(merged)]


def _equal(first: float, second: float) -> bool:
    """Spreadsheets keep 15 digits."""
    return math.isclose(first, second, rel_tol=1e-13)


class _Entry:
    def __init__(self, record: Record, correct: bool) -> None:
        self.changed: list[Experiment] = []
        self.notes: list[str] = []
        self._record, self._settings, self._correct = record, record.settings, correct
        self._cycles, self._asked = record.cycles(), len(record.experiments)
        self._now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")

    def add(self, result: Result) -> None:
        if not 1 <= result.number <= self._asked:
            raise ValueError(
                f"{result.place}, column 'experiment': experiment {result.number} was never asked "
                f"(the last is {self._asked}); check that the sheet belongs to this campaign"
            )
        experiment = self._record.experiments[result.number - 1]
        before = (dict(experiment.run), dict(experiment.measured), experiment.dropped)
        was_complete = self._record.is_complete(experiment)
        # The settings of a failed experiment don't matter, and may be why it failed.
        if not result.failed:
            for name, value in result.settings.items():
                self._set(experiment, result, name, value)
        for name, value in result.measured.items():
            self._measure(experiment, result, name, value)
        if result.failed and not experiment.dropped:
            self._fail(experiment, result, was_complete)
        if before != (experiment.run, experiment.measured, experiment.dropped):
            experiment.told = self._now
            self.changed.append(experiment)
            if experiment.dropped == "withdrawn":
                self.notes.append(
                    f"experiment {experiment.number} was withdrawn: its results are kept, not used"
                )

    def _set(self, experiment: Experiment, result: Result, name: str, value: float) -> None:
        x, asked, known = (
            self._settings.inputs[name],
            experiment.asked[name],
            experiment.point[name],
        )
        where = f"{result.place}, column {name!r}: experiment {experiment.number}"
        if x.same(value, asked):
            value = asked
        if x.same(value, known):
            return
        rounding = ROUNDING * self._step(experiment) * x.width * (1 + 1e-6)
        if abs(value - asked) > rounding:
            if not x.lower - rounding <= value <= x.upper + rounding:
                raise ValueError(
                    f"{where} has {value:.10g}, outside the range {x.lower:g} to {x.upper:g} "
                    f"({asked:.10g} was asked); mend the cell, or mark the experiment failed"
                )
            if not self._settings.takes_points_as_run and not experiment.dropped:
                raise ValueError(
                    f"{where} was run at {value:.10g}, not at {asked:.10g} ± {rounding:.2g}, and "
                    f"the algorithm {self._settings.algorithm_name!r} can only use the points "
                    "that it asked for; mend the cell, or mark the experiment failed and repeat it"
                )
        if experiment.measured:
            if not self._correct:
                # Another copy of the sheet may still show the setting as asked, or rounded.
                if value == asked or abs(value - known) <= rounding:
                    return
                raise ValueError(
                    f"{where} is recorded at {known:.10g}, not {value:.10g}; to replace it, "
                    f"{_CORRECT}"
                )
            self._log_correction(experiment, name, known, value)
        elif abs(value - asked) > rounding:
            self.notes.append(
                f"experiment {experiment.number} is taken as run, at {name} = {value:.10g} "
                f"({asked:.10g} was asked)"
            )
        experiment.run[name] = value
        if value == asked:
            del experiment.run[name]

    def _measure(self, experiment: Experiment, result: Result, name: str, value: float) -> None:
        known = experiment.measured.get(name)
        if known is not None and _equal(known, value):
            return
        where = f"{result.place}, column {name!r}: experiment {experiment.number}"
        if experiment.dropped == "failed" and known is None and not result.failed:
            slot = (experiment.cycle, experiment.probe)
            repeat = [e for e in self._record.experiments if (e.cycle, e.probe) == slot][-1]
            raise ValueError(
                f"{where} was marked failed; give the results of its repeat as experiment "
                f"{repeat.number}"
            )
        if known is not None:
            if not self._correct:
                raise ValueError(
                    f"{where} is recorded with {known:.15g}, not {value:.15g}; to replace it, "
                    f"{_CORRECT}"
                )
            self._log_correction(experiment, name, known, value)
        experiment.measured[name] = value

    def _fail(self, experiment: Experiment, result: Result, was_complete: bool) -> None:
        if was_complete and not self._correct:
            raise ValueError(
                f"{result.place}: experiment {experiment.number} already has its results; "
                f"to mark it failed all the same, {_CORRECT}"
            )
        experiment.dropped = "failed"
        repeat = self._record.add(experiment.cycle, experiment.probe, experiment.asked)
        self.notes.append(
            f"experiment {experiment.number} failed, and is asked again as {repeat.number}"
        )

    def _log_correction(self, experiment: Experiment, name: str, old: float, new: float) -> None:
        experiment.corrections.append({"name": name, "old": old, "time": self._now})
        self.notes.append(
            f"corrected {name} of experiment {experiment.number} from {old:.15g} to {new:.15g}"
        )

    def _step(self, experiment: Experiment) -> float:
        """How far the probes of an experiment's cycle reach, as a fraction of the ranges."""
        if experiment.cycle == 0 or self._settings.takes_points_as_run:
            return self._settings.radius
        centre = self._record.decisions[experiment.cycle - 1].reference
        probes = [experiment, *self._cycles[experiment.cycle]]
        return max(self._settings.distance(e.asked, centre) for e in probes)
