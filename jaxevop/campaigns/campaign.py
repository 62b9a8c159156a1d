"""A campaign on a real process, kept in a directory."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from jaxevop.campaigns.analysis import doubts
from jaxevop.campaigns.analysis.alerts import alerts, unrecorded_violations
from jaxevop.campaigns.changes.amending import amend
from jaxevop.campaigns.changes.entry import enter
from jaxevop.campaigns.changes.importing import import_runs, undo_import
from jaxevop.campaigns.decisions.cycles import proceed
from jaxevop.campaigns.decisions.retelling import Retelling, rehearse
from jaxevop.campaigns.definition.parsing import check_start, check_steps, parse
from jaxevop.campaigns.files import writing
from jaxevop.campaigns.files.cells import native
from jaxevop.campaigns.files.grids import write_grid
from jaxevop.campaigns.files.results import Ending, Result
from jaxevop.campaigns.files.settings_file import read_settings
from jaxevop.campaigns.files.sheets import SheetReader
from jaxevop.campaigns.history.record import Record
from jaxevop.campaigns.history.store import Folder, Memory, Store
from jaxevop.campaigns.status import CampaignStatus, status_of
from jaxevop.campaigns.wording import numbered
from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table

File = str | os.PathLike[str]


class Campaign(Displayable):
    """Experiments on a real process, by ask and tell. ``Campaign(directory)`` opens one.

    All is kept in the directory, so other objects, processes and the command line can share it.
    Each method that changes it records all or nothing, and issues each new warning as a
    ``UserWarning``.

    >>> import tempfile
    >>> settings = {
    ...     "inputs": {"feed": {"lower": 3, "upper": 6, "start": 3.5}},
    ...     "responses": {"profit": {"goal": "maximize", "noise": 0.5}},
    ... }
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     Campaign.new(settings, directory).ask()
    [{'experiment': 1, 'feed': 3.5, 'profit': None}]
    """

    def __init__(self, directory: File) -> None:
        self._store: Store = Folder(_path("directory", directory).absolute())
        self._retelling = Retelling()
        self._store.load()

    @classmethod
    def new(
        cls,
        settings: File | Mapping[str, Any],
        directory: File | None,
        *,
        encoding: str | None = None,
    ) -> Self:
        """Start a campaign. Its first experiment is the start itself.

        Args:
            settings: A TOML file, or the same content as a dict.
            directory: Where to keep it; created if need be. It must not hold a campaign. With
                None, the campaign is kept only in this object.
            encoding: The code page of a TOML file that isn't Unicode, such as ``"cp1251"``.
        """
        with _naming(settings):
            record = Record(parse(_content(settings, encoding)))
            check_start(record.settings)
            check_steps(record.settings, record.settings.start)
        record.add(0, 0, record.settings.start)
        rehearse(record)
        if directory is None:
            campaign = cls.__new__(cls)
            campaign._store, campaign._retelling = Memory(record), Retelling()
            return campaign
        Folder(_path("directory", directory)).create(record)
        return cls(directory)

    def ask(self, *, sheet: File | None = None) -> list[dict[str, Any]]:
        """The pending experiments: their number, the inputs, and None for each missing response.

        They are in the order in which to run them. Asking changes nothing. ``sheet`` names a new
        .csv, .tsv or .xlsx file to write them to.
        """
        return self._rows(writing.pending, sheet)

    def tell(
        self,
        results: Any = (),
        *,
        failed: Iterable[int] = (),
        correct: bool = False,
        give_up: Iterable[int] = (),
        tripped: Iterable[int] = (),
        replicate: bool = False,
        confirm: Iterable[int] = (),
        hold: bool = False,
    ) -> CampaignStatus:
        """Record results, all of them or none, and decide if they complete a cycle.

        Args:
            results: A CSV, TSV or xlsx file; rows as from ``ask``, or one; or a pandas DataFrame.
                A response of None is still pending. It may also be ``"failed"``, ``"given up"``,
                ``"tripped"``, or a bound such as ``">1000"``.
            failed: The numbers of experiments that failed, and are to be done again.
            correct: Replace recorded values that differ, which are otherwise refused.
            give_up: The numbers of experiments that their cycle is to do without.
            tripped: Those of experiments that were stopped at a limit. They count as violations.
            replicate: Add the readings to those that are recorded for the same experiments.
            confirm: The numbers of experiments whose doubtful values are right.
            hold: Decide nothing on a doubtful value until it is confirmed or corrected, as the
                setting ``on_doubt = "hold"`` does for every call.
        """
        if correct and replicate:
            raise ValueError("a reading either corrects one or adds to it; choose one of the two")
        ends: dict[Ending, list[int]] = {
            "failed": _numbers("failed", failed),
            "given up": _numbers("give_up", give_up),
            "tripped": _numbers("tripped", tripped),
        }
        confirmed = _numbers("confirm", confirm)
        rows, left_out = self._read(results, earlier=False)
        rows += [Result(str(end), number, ending=end) for end in ends for number in ends[end]]

        def change(record: Record) -> tuple[list[str], list[str]]:
            try:
                changed, annotated, notes = enter(record, rows, correct, replicate, confirmed)
            except ValueError as error:
                raise ValueError(f"{error}{unrecorded_violations(record, rows)}") from None
            held = record.held()
            doubts.screen(record, changed, hold or record.settings.on_doubt == "hold")
            notes += doubts.confirm(record, confirmed)
            notes += [f"kept the notes on {numbered(annotated)}"] * bool(annotated)
            if changed or not notes:
                notes.insert(0, f"recorded {numbered(changed)}" if changed else _NOTHING)
            if changed := changed + [e for e in held if e.verdict != "held"]:
                notes += proceed(record, self._retelling, changed)
            return left_out + notes, []

        return self._change(change, results)

    def import_runs(self, runs: Any) -> CampaignStatus:
        """Add earlier runs of the process, for the algorithm to learn from.

        ``runs`` is a sheet, rows or a DataFrame, as for ``tell``. Each run gives every input that
        varies, the goal and every limited response, and needs no number. A run that passed a
        limit and lacks a result counts as tripped. Other incomplete rows are named and left out.
        """
        rows, left_out = self._read(runs, earlier=True)

        def change(record: Record) -> tuple[list[str], list[str]]:
            notes, found = import_runs(record, rows)
            return left_out + notes, found

        return self._change(change, runs)

    def undo_import(self, number: int | None = None) -> CampaignStatus:
        """Take back the runs of one import, and the last decision if it could have used them.

        Ask again afterwards. The experiments that have been run since stay in the record.

        Args:
            number: The import's, as its notes gave it, or the ``batch`` of one of the status's
                ``earlier_runs``. By default it is the last.
        """
        batch = None if number is None else checks.integer("number", number, 1, 10**9)
        return self._change(lambda record: undo_import(record, self._retelling, batch), None)

    def amend(
        self, settings: File | Mapping[str, Any], *, encoding: str | None = None
    ) -> CampaignStatus:
        """Change the settings midway, and keep all that was learnt.

        The last decision is taken again, so ask again afterwards. If the reference isn't safe
        under the new settings, the campaign warns and retreats.

        Args:
            settings: A TOML file or a dict, with all the settings or only those that change. In a
                dict, None removes a setting.
            encoding: As for ``new``.
        """
        with _naming(settings):
            content = _content(settings, encoding)
        return self._change(lambda record: amend(record, self._retelling, content), settings)

    def status(self) -> CampaignStatus:
        """The reference, the responses and effects predicted there, the history and warnings."""
        record = self._store.load()
        return status_of(record, [alert.text for alert in alerts(record)], [])

    def export(self, *, sheet: File | None = None) -> list[dict[str, Any]]:
        """The whole history, with a row for each run. ``sheet`` names a new file, as for ask."""
        return self._rows(writing.history, sheet)

    def _rows(
        self, select: Callable[[Record], writing.Sheet], file: File | None
    ) -> list[dict[str, Any]]:
        sheet = select(self._store.load())
        if file is not None:
            write_grid(_path("sheet", file), sheet.grid())
        return sheet.rows

    def _read(self, results: Any, earlier: bool) -> tuple[list[Result], list[str]]:
        """The rows, and notes on what was left out. Reading may take long, so it needs no lock."""
        reader = SheetReader(self._store.load().settings, earlier)
        with _naming(results):
            if isinstance(results, str | os.PathLike):
                return reader.read_file(_path("results", results)), reader.notes
            return reader.read_rows(_records(results)), reader.notes

    def _change(
        self, change: Callable[[Record], tuple[list[str], list[str]]], source: Any
    ) -> CampaignStatus:
        """Apply a change, which gives notes and warnings of its own, to the stored record."""
        with self._store.locked():
            record = self._store.load()
            known = {alert.topic for alert in alerts(record)}
            with _naming(source):
                notes, own = change(record)
            self._store.save(record)
        current = alerts(record)
        for text in dict.fromkeys(own + [x.text for x in current if x.topic not in known]):
            warnings.warn(text, stacklevel=3)
        return status_of(record, list(dict.fromkeys(own + [x.text for x in current])), notes)

    def _table(self) -> Table:
        return self.status()._table()


_NOTHING = "nothing new to record"


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be a path, not {checks.show(value)}")
    return Path(value).expanduser()


def _numbers(name: str, given: Any) -> list[int]:
    given = native(given)
    numbers = given if isinstance(given, Iterable) else [given]
    return [checks.integer(name, number, 1, 10**9) for number in numbers]


def _content(settings: Any, encoding: str | None) -> Mapping[str, Any]:
    if isinstance(settings, Mapping):
        return settings
    return read_settings(_path("settings", settings), encoding)


def _records(results: Any) -> Iterable[Any]:
    if isinstance(results, Mapping):
        return [results]
    if hasattr(results, "notna"):
        frame = results.reset_index() if results.index.name else results
        return frame.astype(object).where(frame.notna(), None).to_dict("records")
    if not isinstance(results, Iterable):
        raise ValueError(
            f"results must be a file, or rows as from ask(), not {checks.show(results)}"
        )
    return results


@contextlib.contextmanager
def _naming(source: Any) -> Iterator[None]:
    """Put the name of a file that is being read before a complaint about it."""
    try:
        yield
    except ValueError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise ValueError(f"{source}: {error}") from None
