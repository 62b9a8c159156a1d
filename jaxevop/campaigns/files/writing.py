"""The sheets that a campaign gives out: what to run next, and all that has happened."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxevop.campaigns.definition.settings import EXPERIMENT, Settings
from jaxevop.campaigns.files.cells import MISSING
from jaxevop.campaigns.files.headings import OUTCOME, deviation_heading, heading, loosely
from jaxevop.campaigns.files.rows import EARLIER_RUN
from jaxevop.campaigns.history.record import Experiment, Record
from jaxevop.campaigns.wording import located

_BEFORE = ("cycle", OUTCOME)
_AFTER = ("notes", "told", "details", "decision")


class Sheet(NamedTuple):
    """Rows by name, and the heading of each name."""

    headings: dict[str, str]
    rows: list[dict[str, Any]]

    def grid(self) -> list[list[Any]]:
        """The headings, and the cells below them."""
        cells = ([row[name] for name in self.headings] for row in self.rows)
        return [list(self.headings.values()), *cells]


def pending(record: Record) -> Sheet:
    """The experiments to do next, with None for each response that is still to come."""
    settings = record.settings
    rows = [
        {EXPERIMENT: e.number, **e.point, **dict.fromkeys(settings.responses), **_means(e)}
        for e in record.pending()
    ]
    return Sheet(_headings(settings, [EXPERIMENT, *settings.start, *settings.responses]), rows)


def history(record: Record) -> Sheet:
    """A row for each run and each replicate. A cycle's last row has its amendments and decision."""
    settings = record.settings
    own = [*settings.start, *settings.responses]
    given = {name for e in record.experiments for name in e.noise}
    own += [deviation_heading(name) for name in settings.responses if name in given]
    taken = set(map(loosely, own))
    keys = {x: f"campaign {x}" if x in taken else x for x in (*_BEFORE, *_AFTER)}
    names = [EXPERIMENT, *map(keys.__getitem__, _BEFORE), *own, *map(keys.__getitem__, _AFTER)]
    cycles: list[list[dict[str, Any]]] = [[] for _ in range(len(record.decisions) + 1)]

    def add(number: int | None, values: dict[str, Any], **about: Any) -> None:
        given = {keys[key]: None if value == "" else value for key, value in about.items()}
        cycles[about["cycle"]].append(dict.fromkeys(names) | {EXPERIMENT: number} | values | given)

    for run in record.earlier_runs:
        lacking = dict.fromkeys(settings.needed, "tripped") if run.tripped else {}
        values = run.point | run.measured | lacking
        readings = located(settings, run.measured) if run.tripped else ""
        notes = "; ".join(run.notes)
        add(None, values, cycle=run.cycle, outcome=EARLIER_RUN, notes=notes, details=readings)
    for e in record.experiments:
        about = {"notes": "; ".join(e.notes), "details": "; ".join(_details(settings, e))}
        for readings_row in _readings(e):
            outcome = record.outcome(e)
            add(
                e.number,
                e.point | readings_row,
                cycle=e.cycle,
                outcome=outcome,
                told=e.told,
                **about,
            )
            about = {}
    events = [(a.cycle, f"amended at {a.time}: {', '.join(a.changes)}") for a in record.amendments]
    events += [(decision.cycle, decision.reason) for decision in record.decisions]
    for cycle, text in sorted(events, key=lambda event: event[0]):
        last = next(rows[-1] for rows in reversed(cycles[: cycle + 1]) if rows)
        last[keys["decision"]] = "; ".join(filter(None, [last[keys["decision"]], text]))
    return Sheet(_headings(settings, names), [row for rows in cycles for row in rows])


def _headings(settings: Settings, names: list[str]) -> dict[str, str]:
    return {name: heading(settings, name) for name in names}


def _means(e: Experiment) -> dict[str, Any]:
    cells = {name: _cell(e, name, value) for name, value in e.measured.items()}
    return cells | dict.fromkeys(e.missing, MISSING)


def _cell(e: Experiment, name: str, value: float) -> float | str:
    return f"{e.beyond[name]}{value:.15g}" if name in e.beyond else value


def _readings(e: Experiment) -> Iterator[dict[str, Any]]:
    columns = {name: e.readings(name) for name in e.measured}
    for i in range(max(map(len, columns.values()), default=1)):
        row = {name: _cell(e, name, x[i]) for name, x in columns.items() if i < len(x)}
        noise = {deviation_heading(name): x for name, x in e.noise.items() if name in row}
        yield row | noise | dict.fromkeys(e.missing, MISSING)


def _details(settings: Settings, e: Experiment) -> Iterator[str]:
    if e.confirms:
        yield "confirmation run"
    if e.run:
        yield f"asked for {located(settings, {name: e.asked[name] for name in e.run})}"
    for correction in e.corrections:
        yield "{name} corrected from {old} at {time}".format(**correction)
    for text in e.doubts.values():
        yield f"{'confirmed' if e.verdict == 'confirmed' else 'doubtful'}: {text}"
