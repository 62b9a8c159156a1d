"""What each cycle of a record has to tell an algorithm."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxevop.campaigns.analysis.surface import Surface
from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.history.record import Experiment, Record


class Runs(NamedTuple):
    """Some runs, with a row for each. Points are scaled.

    Attributes:
        probe: Its row among its cycle's probes.
        asked: Its point as it was asked.
        points: The same as it was run.
        measured: The cost and the constraints, with NaN for a missing reading.
        noise: The σ that was given for each reading, with NaN where the stated one holds.
    """

    probe: np.ndarray
    asked: np.ndarray
    points: np.ndarray
    measured: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, settings: Settings, runs: Sequence[tuple[Experiment, Point]]) -> Self:
        """From experiments, each with the responses that stand for it."""

        def table(rows: Iterable[Sequence[float] | np.ndarray], width: int) -> np.ndarray:
            return np.array(list(rows), float).reshape(len(runs), width)

        n, names = len(settings.inputs), settings.output_names
        return cls(
            np.array([e.probe for e, _ in runs], int),
            table((settings.scale(e.asked) for e, _ in runs), n),
            table((settings.scale(e.point) for e, _ in runs), n),
            table((settings.outputs(measured) for _, measured in runs), len(names)),
            table(([e.noise.get(y, math.nan) for y in names] for e, _ in runs), len(names)),
        )

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.probe)

    def take(self, rows: np.ndarray | list[int]) -> "Runs":
        """Those in some rows."""
        return Runs(*(x[rows] for x in self))

    def join(self, *others: "Runs") -> "Runs":
        """These, and then others."""
        return Runs(*map(np.concatenate, zip(self, *others, strict=True)))


class Lesson(NamedTuple):
    """One cycle.

    Attributes:
        centre: What its probes surrounded, scaled.
        context: The contexts' scaled values when it was asked.
        resumes: The cycle that it follows.
        runs: Its results.
        imported: The earlier runs that were imported while it was open.
    """

    centre: np.ndarray
    context: np.ndarray
    resumes: int
    runs: Runs
    imported: Runs

    def digest(self, before: bytes) -> bytes:
        """That of this lesson and all before it, whose digest is given."""
        sizes = np.array([self.resumes, self.runs.size, self.imported.size])
        arrays = (sizes, self.centre, self.context, *self.runs, *self.imported)
        return hashlib.sha256(b"".join([before, *(x.tobytes() for x in arrays)])).digest()


def lessons(
    record: Record, cycles: Sequence[Sequence[Experiment]], groups: int
) -> Iterator[Lesson]:
    """The lessons from the start on.

    Args:
        record: The campaign.
        cycles: The experiments that count, by cycle.
        groups: The most runs that an experiment's replicates may become.
    """
    settings = record.settings
    imported: dict[int, list[tuple[Experiment, Point]]] = {}
    for run in (run for run in record.earlier_runs if not run.tripped):
        imported.setdefault(run.cycle, []).append((Experiment(0, 0, 0, run.point), run.measured))
    runs: list[tuple[Experiment, Point]]
    for cycle, experiments in enumerate(cycles):
        if cycle == 0:
            starts = [e for e in record.experiments if e.cycle == 0 and record.is_complete(e)]
            first = max(reversed(starts), key=lambda e: not e.dropped)
            runs, resumes, context = [(first, first.measured)], None, first.asked
        else:
            ordered = sorted(experiments, key=lambda e: e.probe)
            runs = [(e, measured) for e in ordered for measured in _responses(record, e, groups)]
            before = record.decisions[cycle - 1]
            resumes, context = before.resumes, before.context or record.centre(cycle)
        yield Lesson(
            settings.scale(record.centre(cycle)),
            settings.scale_context(context),
            cycle - 1 if resumes is None else resumes,
            Runs.of(settings, runs),
            Runs.of(settings, imported.get(cycle, [])),
        )


def _responses(record: Record, e: Experiment, groups: int) -> Iterator[Point]:
    settings = record.settings
    violates = settings.is_any_past_a_limit(e.measured)
    names = [name for name in settings.needed if name in e.measured]
    if not names or (e.tripped and not violates):
        return  # its readings would pass for those of a safe run
    if len(names) == len(settings.needed) or settings.algorithm.takes_missing_readings:
        count = min(groups, *(len(e.readings(name)) for name in names))
        for row in zip(*(e.grouped(name, count) for name in names), strict=True):
            yield dict(zip(names, row, strict=True))
    elif violates:
        # The algorithm must hear of a violation, so what a stopped run lacks is predicted.
        fits = {y: Surface.of(record, y, e.cycle) for y in settings.needed if y not in names}
        guesses = {name: float(fit.at([e.point])[0][0]) for name, fit in fits.items() if fit}
        if len(guesses) == len(fits):
            yield guesses | e.measured
