"""A campaign on a real process, kept in a directory."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from jaxevop.campaigns import record as records
from jaxevop.campaigns.alerts import alerts
from jaxevop.campaigns.cycles import proceed
from jaxevop.campaigns.entry import enter
from jaxevop.campaigns.files.grids import write_grid
from jaxevop.campaigns.files.settings_file import read_settings
from jaxevop.campaigns.files.sheets import Result, SheetReader
from jaxevop.campaigns.reasons import numbered
from jaxevop.campaigns.retelling import Retelling, rehearse
from jaxevop.campaigns.settings import EXPERIMENT, parse
from jaxevop.campaigns.status import CampaignStatus, sheet_row, status_of
from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table


class Campaign(Displayable):
    """Experiments on a real process, by ask and tell. ``Campaign(directory)`` opens one.

    All is kept in the directory, so other objects, processes and the command line can share it.

    >>> import tempfile
    >>> settings = {
    ...     "inputs": {"feed": {"lower": 3, "upper": 6, "start": 3.5}},
    ...     "responses": {"profit": {"goal": "maximize", "noise": 0.5}},
    ... }
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     Campaign.new(settings, directory).ask()
    [{'experiment': 1, 'feed': 3.5, 'profit': None}]
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._directory = _path("directory", directory).absolute()
        self._retelling = Retelling()
        self._settings = records.load(self._directory).settings

    @classmethod
    def new(
        cls,
        settings: str | os.PathLike[str] | Mapping[str, Any],
        directory: str | os.PathLike[str],
        *,
        encoding: str | None = None,
    ) -> Self:
        """Start a campaign. Its first experiment is the start itself.

        Args:
            settings: A TOML file, or the same content as a dict.
            directory: Where to keep it; created if need be. It must not hold a campaign.
            encoding: The code page of a TOML file that isn't Unicode, such as ``"cp1251"``.
        """
        if isinstance(settings, Mapping):
            checked = parse(settings)
        else:
            with _naming(_path("settings", settings)):
                checked = parse(read_settings(_path("settings", settings), encoding))
        start = {name: x.start for name, x in checked.inputs.items()}
        rehearse(checked, start)
        record = records.Record(checked, [], [])
        record.add(0, 0, start)
        path = _path("directory", directory)
        path.mkdir(parents=True, exist_ok=True)
        with records.locked(path):
            if (path / records.FILE_NAME).exists():
                raise ValueError(
                    f"{path} already holds a campaign; go on with it, or choose another directory"
                )
            records.save(path, record)
        return cls(path)

    def ask(self, *, sheet: str | os.PathLike[str] | None = None) -> list[dict[str, Any]]:
        """The pending experiments: their number, the inputs, and None for each missing response.

        Asking changes nothing. ``sheet`` names a new .csv, .tsv or .xlsx file to write them to.
        """
        record = records.load(self._directory)
        rows = [sheet_row(record.settings, experiment) for experiment in record.pending()]
        if sheet is not None:
            write_grid(_path("sheet", sheet), self._grid(rows))
        return rows

    def tell(
        self, results: Any = (), *, failed: Iterable[int] = (), correct: bool = False
    ) -> CampaignStatus:
        """Record results, all of them or none, and decide if they complete a cycle.

        Each warning that is new is also issued as a ``UserWarning``.

        Args:
            results: A CSV, TSV or xlsx file; rows as from ``ask``, or one; or a pandas DataFrame.
                A response of None is still pending, and one of ``"failed"`` fails its experiment.
            failed: The numbers of experiments that failed, and are to be done again.
            correct: Replace recorded values that differ, which are otherwise refused.
        """
        reader = SheetReader(self._settings.inputs, self._settings.responses)
        is_file = isinstance(results, str | os.PathLike)
        with _naming(results if is_file else None):
            rows = (
                reader.read_file(_path("results", results))
                if is_file
                else reader.read_rows(_rows(results))
            )
        for number in failed if isinstance(failed, Iterable) else [failed]:
            rows.append(Result("failed", checks.integer("failed", number, 1, 10**9), failed=True))
        with records.locked(self._directory), _naming(results if is_file else None):
            record = records.load(self._directory)
            known = {alert.topic for alert in alerts(record)}
            changed, notes = enter(record, rows, correct)
            summary = f"recorded {numbered(changed)}" if changed else "nothing new to record"
            if changed:
                notes += proceed(record, self._retelling, changed)
                records.save(self._directory, record)
        current = alerts(record)
        for alert in current:
            if alert.topic not in known:
                warnings.warn(alert.text, stacklevel=2)
        return status_of(
            record, [alert.text for alert in current], [*reader.notes, summary, *notes]
        )

    def status(self) -> CampaignStatus:
        """The reference, each limit's slack and back-off, the history and the warnings."""
        record = records.load(self._directory)
        return status_of(record, [alert.text for alert in alerts(record)], [])

    def _grid(self, rows: list[dict[str, Any]]) -> list[list[Any]]:
        header = [EXPERIMENT, *self._settings.inputs, *self._settings.responses]
        return [header, *([row[name] for name in header] for row in rows)]

    def _table(self) -> Table:
        return self.status()._table()


def _path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be a path, not {checks.show(value)}")
    return Path(value).expanduser()


def _rows(results: Any) -> Iterable[Any]:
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
def _naming(file: Any) -> Iterator[None]:
    """Put the name of the file that is being read before a complaint about it."""
    try:
        yield
    except ValueError as error:
        if file is None:
            raise
        raise ValueError(f"{file}: {error}") from None
