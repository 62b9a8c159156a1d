"""A campaign on a real process, kept in a directory."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from jaxevop.algorithms import Algorithm
from jaxevop.campaigns.analysis import doubts
from jaxevop.campaigns.analysis.alerts import alerts, unrecorded_violations
from jaxevop.campaigns.changes.amending import amend
from jaxevop.campaigns.changes.contexts import check_known, set_context
from jaxevop.campaigns.changes.entry import enter
from jaxevop.campaigns.changes.importing import import_runs, undo_import
from jaxevop.campaigns.decisions.cycles import proceed
from jaxevop.campaigns.decisions.retelling import Retelling
from jaxevop.campaigns.decisions.teller import Teller
from jaxevop.campaigns.definition.algorithm import check_same, description
from jaxevop.campaigns.definition.parsing import check_start, check_steps, parse
from jaxevop.campaigns.files import writing
from jaxevop.campaigns.files.cells import native
from jaxevop.campaigns.files.grids import write_grid
from jaxevop.campaigns.files.results import Ending, Result
from jaxevop.campaigns.files.settings_file import read_settings
from jaxevop.campaigns.files.sheets import SheetReader
from jaxevop.campaigns.forecast import Forecast, forecast_of
from jaxevop.campaigns.history.record import Record
from jaxevop.campaigns.history.store import Folder, Memory, Store
from jaxevop.campaigns.status import CampaignStatus, status_of
from jaxevop.campaigns.summary import CampaignSummary, summary_of
from jaxevop.campaigns.wording import numbered
from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table

File = str | os.PathLike[str]


class Campaign(Displayable):
    """Experiments on a real process, by ask and tell. ``Campaign(directory)`` opens one.

    All is kept in the directory, so other objects, processes and the command line can share it.
    Each method that changes it records all or nothing, and issues each new warning as a
    ``UserWarning``. Values are in the user's own names and units.

    Args:
        directory: That of a campaign which ``Campaign.new`` started.
        algorithm: The one that it runs, if that is your own or has a function among its settings.
            A record holds no code, so such an algorithm is passed again, with the same settings.

    >>> import tempfile
    >>> settings = {
    ...     "inputs": {"feed": {"lower": 3, "upper": 6, "start": 3.5}},
    ...     "responses": {"profit": {"goal": "maximize", "noise": 0.5}},
    ... }
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     Campaign.new(settings, directory).ask()
    [{'experiment': 1, 'feed': 3.5, 'profit': None}]
    """

    def __init__(self, directory: File, *, algorithm: Algorithm | None = None) -> None:
        path = _path("directory", directory).absolute()
        self._store: Store = Folder(path, algorithm)
        self._retelling = Retelling(path)
        settings = self._store.load().settings
        if algorithm is not None:
            check_same(description(settings.algorithm), algorithm)

    @classmethod
    def new(
        cls,
        settings: File | Mapping[str, Any],
        directory: File | None,
        *,
        encoding: str | None = None,
        algorithm: Algorithm | None = None,
    ) -> Self:
        """Start a campaign. Its first experiment is the start itself.

        Args:
            settings: A TOML file, or the same content as a dict.
            directory: Where to keep it; created if need be. It must not hold a campaign. With
                None, the campaign is kept only in this object.
            encoding: The code page of a TOML file that isn't Unicode, such as ``"cp1251"``.
            algorithm: Any algorithm, in place of the one that the settings name. Its Lipschitz
                constants have a column for each input that varies, and a row for each limit: in
                the order of the responses, with a max before a min. Its model takes those inputs,
                and gives the cost to minimise and each limit's excess, all in the user's units.

        Returns:
            The campaign, with its first experiment pending.
        """
        if not (algorithm is None or isinstance(algorithm, Algorithm)):
            raise ValueError(
                f"algorithm must be such as jaxevop.SafeOpt(), not {checks.show(algorithm)}; a "
                "name goes in the settings"
            )
        with _naming(settings):
            passed = {} if algorithm is None else {"algorithm": algorithm}
            record = Record(parse({**_content(settings, encoding), **passed}))
            check_start(record.settings)
            check_steps(record.settings, record.settings.start)
        record.add(0, 0, record.settings.start)
        Teller(record).rehearse()
        if directory is None:
            campaign = cls.__new__(cls)
            campaign._store, campaign._retelling = Memory(record), Retelling()
            return campaign
        Folder(_path("directory", directory)).create(record)
        return cls(directory, algorithm=record.settings.algorithm)

    def ask(self, *, sheet: File | None = None, context: Any = None) -> list[dict[str, Any]]:
        """The pending experiments, in the order in which to run them.

        Args:
            sheet: A new .csv, .tsv or .xlsx file to write them to.
            context: The present value of each input with ``context = true``, by name; for a single
                one, a number will do. It is needed once in each cycle, and is recorded. Other
                values later replace the experiments that have no result yet. Without it, asking
                changes nothing.

        Returns:
            A row for each: its number, the inputs, and None for each response that is to come.
            There is none once the budget is spent, or while nothing is known to be safe.
        """
        if context is None:
            check_known(self._store.load())
        else:
            self._change(lambda record: set_context(record, self._retelling, context), None)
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
                ``"tripped"``, a bound such as ``">1000"``, or ``"missing"`` if that reading alone
                is lost. A key such as ``"yield sd"`` gives one reading its own standard deviation.
                An empty cell, or a value that is told again, changes nothing.
            failed: The numbers of experiments that failed, and are to be done again.
            correct: Replace recorded values that differ, which are otherwise refused.
            give_up: The numbers of experiments that their cycle is to do without.
            tripped: Those of experiments that were stopped at a limit. They count as violations.
            replicate: Add the readings to those that are recorded for the same experiments.
            confirm: The numbers of experiments whose doubtful values are right.
            hold: Decide nothing on a doubtful value until it is confirmed or corrected, as the
                setting ``on_doubt = "hold"`` does for every call.

        Returns:
            The status. After a correction its notes may withdraw experiments, so ask again. If a
            withdrawn one was run already, tell its results all the same.

        Raises:
            ValueError: Where a sheet could be misread, as with another unit, a logger's code for
                no value, or 1,234 with no other cell to show what the comma means.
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

        They teach slopes and bends once the campaign is within three radii of them, and never show
        that a point is safe today. One that passed a limit rules out its surroundings, like a trip.

        Args:
            runs: A sheet, rows or a DataFrame, as for ``tell``, with at most 20,000 runs. Each
                gives every input that varies, the goal and every limited response, and needs no
                number. A run that passed a limit is kept even if it lacks a result.

        Returns:
            The status. Its notes name the rows that were incomplete, doubtful or known already.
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

        Returns:
            The status.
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
                dict, None removes a setting, and ``"algorithm"`` may be any algorithm. An input
                can't be added or dropped, a measured start can't change, and no unit is converted.
                A new response can get a limit once every run has a reading of it. A new value of
                a fixed input is first tried at the reference alone. New limits, ranges or fixed
                values drop ``safe_radius``, unless it is given again.
            encoding: As for ``new``.

        Returns:
            The status, whose notes list the changes.
        """
        with _naming(settings):
            content = _content(settings, encoding)
        return self._change(lambda record: amend(record, self._retelling, content), settings)

    def status(self) -> CampaignStatus:
        """Where the campaign stands. It changes nothing.

        Returns:
            The reference, the responses and effects predicted there, the history and warnings.
        """
        record = self._store.load()
        return status_of(record, [alert.text for alert in alerts(record)], [])

    def forecast(
        self, runs: int | Iterable[int] = (20, 50, 100), *, plants: int | None = None, seed: int = 0
    ) -> Forecast:
        """What more runs would gain, and how likely a violation is. It changes nothing.

        It draws plants from a Gaussian process that fits the readings, and on each runs the
        algorithm on from its last decision, in whole cycles, with the contexts as they are now.
        It can't foresee what the readings haven't shown.

        Args:
            runs: The numbers of further runs to ask about, the pending ones included.
            plants: How many to draw. By default 256, or down to 32 for a slow algorithm.
            seed: Decides the plants and their noise.

        Returns:
            The gains and risks, which print as a table. ``plots.campaign_forecast`` draws them.
        """
        counts = sorted({checks.integer("runs", x, 1, 10_000) for x in _numbers("runs", runs)})
        if not counts:
            raise ValueError("runs is empty; give the numbers of further runs, such as (20, 50)")
        count = None if plants is None else checks.integer("plants", plants, 2, 10_000)
        return forecast_of(self._store.load(), self._retelling, counts, count, checks.seed(seed))

    def summary(self) -> CampaignSummary:
        """What the campaign has found, to hand on. It can be had at any time.

        Returns:
            The recommendation, its confirmation, the gain, the runs and any violations.
        """
        record = self._store.load()
        return summary_of(record, [alert.text for alert in alerts(record)])

    def export(self, *, sheet: File | None = None) -> list[dict[str, Any]]:
        """The whole history, which another campaign can import.

        Args:
            sheet: A new file to write it to, as for ``ask``.

        Returns:
            A row for each run, replicate and earlier run: its ``experiment``, ``cycle`` and
            ``outcome``, the inputs as run, the readings, the operators' ``notes``, when it was
            ``told`` in UTC, ``details`` such as corrections, and in a cycle's last row the
            ``decision``.
        """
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
            self._retelling.save()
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
