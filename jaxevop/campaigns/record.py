"""The record of a campaign: all that was asked, measured and decided, in one JSON file."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from jaxevop.campaigns.settings import Settings, parse
from jaxevop.core import checks
from jaxevop.core.files import replace_file
from jaxevop.core.task import Status

FILE_NAME = "record.json"
FORMAT = "jaxevop campaign"
VERSION = 1
LOCK_SECONDS = 600


@dataclasses.dataclass
class Experiment:
    """One run of the process, in the user's names and units.

    Attributes:
        number: From 1, in the order asked. A number is never used again.
        cycle: 0 for the start.
        probe: Its row among the cycle's probes.
        asked: The inputs as they were asked.
        run: Those that the operator reported otherwise.
        measured: The responses told so far.
        dropped: Why the algorithm doesn't use it, if so.
        told: When it last changed, in UTC.
        corrections: Each value that was replaced: its ``name``, ``old`` value and ``time``.
    """

    number: int
    cycle: int
    probe: int
    asked: dict[str, float]
    run: dict[str, float] = dataclasses.field(default_factory=dict)
    measured: dict[str, float] = dataclasses.field(default_factory=dict)
    dropped: Literal["failed", "withdrawn"] | None = None
    told: str | None = None
    corrections: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    @property
    def point(self) -> dict[str, float]:
        """The inputs as they were run."""
        return self.asked | self.run


@dataclasses.dataclass
class Decision:
    """How a cycle ended.

    Attributes:
        cycle: 0 for the start.
        outcome: The name of a ``Status``, in lower case.
        reference: The recommended inputs afterwards.
        slack: The distance from each limit that the algorithm is sure of there.
        backoff: The slack that it wants; None where it has no estimate.
        reason: The decision in words.
    """

    cycle: int
    outcome: str
    reference: dict[str, float]
    slack: list[float | None]
    backoff: list[float | None]
    reason: str


@dataclasses.dataclass
class Record:
    """A campaign's settings and history. Each cycle has a decision, but for the last, open one."""

    settings: Settings
    experiments: list[Experiment]
    decisions: list[Decision]

    @property
    def reference(self) -> dict[str, float]:
        """The inputs that are recommended now."""
        return self.decisions[-1].reference if self.decisions else self.experiments[0].asked

    def cycles(self) -> list[list[Experiment]]:
        """The experiments that count, by cycle, the open one included."""
        cycles: list[list[Experiment]] = [[] for _ in range(len(self.decisions) + 1)]
        for experiment in self.experiments:
            if not experiment.dropped:
                cycles[experiment.cycle].append(experiment)
        return cycles

    def is_complete(self, experiment: Experiment) -> bool:
        """Whether every response of an experiment was told."""
        return len(experiment.measured) == len(self.settings.responses)

    def pending(self) -> list[Experiment]:
        """What to do next: the unfinished experiments of the earliest cycle that has any."""
        unfinished = [e for e in self.experiments if not e.dropped and not self.is_complete(e)]
        earliest = min((e.cycle for e in unfinished), default=0)
        return [e for e in unfinished if e.cycle == earliest]

    def add(self, cycle: int, probe: int, point: dict[str, float]) -> Experiment:
        """Ask for another experiment."""
        self.experiments.append(Experiment(len(self.experiments) + 1, cycle, probe, point))
        return self.experiments[-1]


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Keep other writers out. The operating system frees the lock of a killed process."""
    import filelock

    try:
        with filelock.FileLock(directory / ".lock", timeout=LOCK_SECONDS):
            yield
    except filelock.Timeout:
        raise TimeoutError(
            f"another command has been changing {directory} for {LOCK_SECONDS} s; let it finish "
            "or end it, then try again"
        ) from None


def load(directory: Path) -> Record:
    """Read a record. It needs no lock, since ``save`` replaces the file in one step."""
    path = directory / FILE_NAME
    if not path.is_file():
        raise ValueError(
            f"{directory} holds no campaign (no {FILE_NAME}); check the path, or start one with "
            "'jaxevop campaign new' or Campaign.new"
        )
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != FORMAT:
            raise ValueError(f"its format is {content['format']!r}")
        if content["version"] <= VERSION:
            return _checked(content)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is damaged ({cause}) and was left as it is; mend it or restore a copy"
        ) from None
    raise ValueError(
        f"{path} has format version {content['version']}, and this jaxevop reads up to "
        f"{VERSION}; upgrade jaxevop"
    )


def save(directory: Path, record: Record) -> None:
    """Replace the record, so that a kill or a power cut leaves the old one or the new one."""
    replace_file(directory / FILE_NAME, _written(record).encode())


def _written(record: Record) -> str:
    """JSON with one line for each experiment and each decision."""
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode

    def lines(items: list[dict[str, Any]]) -> str:
        return "[" + ",".join(f"\n  {encode(item)}" for item in items) + "\n]"

    experiments = [{k: v for k, v in vars(e).items() if v or v == 0} for e in record.experiments]
    return (
        f'{{"format": "{FORMAT}", "version": {VERSION},\n'
        f'"settings": {encode(record.settings.as_mapping())},\n'
        f'"experiments": {lines(experiments)},\n'
        f'"decisions": {lines([vars(decision) for decision in record.decisions])}}}\n'
    )


def _checked(content: dict[str, Any]) -> Record:
    settings = parse(content["settings"])
    experiments = [Experiment(**item) for item in content["experiments"]]
    decisions = [Decision(**item) for item in content["decisions"]]
    inputs, limits = settings.inputs.keys(), len(settings.limits)
    for number, e in enumerate(experiments, 1):
        if not (
            e.number == number
            and 0 <= e.cycle <= len(decisions)
            and e.asked.keys() == inputs >= e.run.keys()
            and e.measured.keys() <= settings.responses.keys()
        ):
            raise ValueError(f"experiment {number} is missing or doesn't fit the settings")
    for cycle, d in enumerate(decisions):
        if not (
            d.cycle == cycle
            and d.outcome.upper() in Status.__members__
            and d.reference.keys() == inputs
            and len(d.slack) == len(d.backoff) == limits
        ):
            raise ValueError(f"decision {cycle} is missing or doesn't fit the settings")
    if not experiments:
        raise ValueError("it has no experiments")
    values = [v for e in experiments for part in (e.point, e.measured) for v in part.values()]
    checks.array("the experiments", values)
    return Record(settings, experiments, decisions)
