"""A record as JSON, with a line for each experiment and each decision.

Version 2 added fields and lists to version 1 and changed none, so their defaults migrate it.
Version 3 numbers the imports, and adds more fields with defaults. Its settings may have responses
that are only tracked, fixed inputs that have changed, contexts, a budget and any algorithm.
"""

import dataclasses
import functools
import json
import math
import types
import typing
from collections.abc import Mapping
from typing import Any, Literal

from jaxevop.algorithms import Algorithm
from jaxevop.campaigns.definition.algorithm import NotPassedError
from jaxevop.campaigns.definition.parsing import TABLES, parse
from jaxevop.campaigns.history.record import Amendment, Decision, EarlierRun, Experiment, Record
from jaxevop.core import checks
from jaxevop.core.task import Status

FORMAT = "jaxevop campaign"
VERSION = 3

_LISTS: dict[str, tuple[str, Any]] = {
    "experiments": ("experiment", Experiment),
    "decisions": ("decision", Decision),
    "earlier_runs": ("earlier run", EarlierRun),
    "amendments": ("amendment", Amendment),
}
_SINCE_VERSION_2 = ("earlier_runs", "amendments")
_KINDS = {float: "a number", int: "a whole number", str: "text", bool: "true or false"}


def written(record: Record) -> bytes:
    """The content of a record's file. Fields that have their defaults are left out."""
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
    parts = [
        f'"format": "{FORMAT}", "version": {VERSION}',
        f'"settings": {encode(record.settings.as_mapping())}',
    ]
    for key, (_, kind) in _LISTS.items():
        needed = _required(kind)
        items = [
            {k: v for k, v in vars(item).items() if k in needed or v or type(v) is int}
            for item in vars(record)[key]
        ]
        parts.append(f'"{key}": [' + ",".join(f"\n  {encode(item)}" for item in items) + "\n]")
    return ("{" + ",\n".join(parts) + "}\n").encode(errors="replace")


def read(data: bytes, name: object, algorithm: Algorithm | None) -> Record:
    """The record in a file of any version so far. ``name`` stands for the file in messages.

    The algorithm is needed where the record only describes it.
    """
    try:
        content = json.loads(data)
        _check("the file", content, dict[str, Any])
        if content["format"] != FORMAT:
            raise ValueError(f"its format is {content['format']!r}")
        _check("version", content["version"], int)
        if content["version"] == 1:
            content = {key: [] for key in _SINCE_VERSION_2} | content
        if content["version"] <= VERSION:
            return _record(content, algorithm)
    except NotPassedError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{name} is damaged ({cause}) and was left as it is; mend it or restore a copy, and "
            "change settings with amend and results with tell --correct"
        ) from None
    raise ValueError(
        f"{name} has format version {content['version']}, and this jaxevop reads up to "
        f"{VERSION}; upgrade jaxevop"
    )


def _record(content: dict[str, Any], algorithm: Algorithm | None) -> Record:
    _check("settings", content["settings"], dict[str, Any])
    lists = {}
    for key, (word, kind) in _LISTS.items():
        _check(key, content[key], list[dict[str, Any]])
        items = enumerate(content[key], int(kind is not Decision))
        lists[key] = [_built(f"{word} {i}", item, kind) for i, item in items]
    record = Record(parse(content["settings"], algorithm), **lists)
    if content["version"] < 3:  # the runs that came in during one cycle count as one import
        cycles = sorted({run.cycle for run in record.earlier_runs})
        for run in record.earlier_runs:
            run.batch = cycles.index(run.cycle) + 1
    _check_fit(record)
    return record


@functools.cache
def _required(kind: Any) -> list[str]:
    fields, missing = dataclasses.fields(kind), dataclasses.MISSING
    return [f.name for f in fields if f.default is missing and f.default_factory is missing]


def _built(where: str, item: dict[str, Any], kind: Any) -> Any:
    for name in _required(kind):
        if name not in item:
            raise ValueError(f"{where} has no {name!r}")
    for name, value in item.items():
        if name not in kind.__annotations__:
            raise ValueError(f"in {where}: {checks.unknown('field', name, kind.__annotations__)}")
        _check(f"{where}: {name}", value, kind.__annotations__[name])
    return kind(**item)


def _check(where: str, value: Any, kind: Any) -> None:
    """Require a value from JSON to be of a field's type."""
    if kind is float:
        fits = type(value) in (int, float) and abs(value) < 1e300 and not math.isnan(value)
    elif kind in _KINDS:
        fits = type(value) is kind
    elif kind is Any:
        return
    elif (outer := typing.get_origin(kind)) in (types.UnionType, typing.Union):
        return None if value is None else _check(where, value, kind.__args__[0])
    elif outer is Literal:
        checks.choice(where, value, kind.__args__)
        return
    elif fits := type(value) is outer:
        for key, item in value.items() if outer is dict else enumerate(value):
            _check(f"{where}[{key!r}]", item, kind.__args__[-1])
    if not fits:
        wanted = _KINDS.get(kind) or ("a list" if typing.get_origin(kind) is list else "a table")
        raise ValueError(f"{where} must be {wanted}, not {checks.show(value)}")


def _check_fit(record: Record) -> None:
    """Require the parts to agree with the settings and with each other."""
    settings, cycles = record.settings, range(len(record.decisions) + 1)
    inputs, responses = settings.start.keys(), settings.responses.keys()

    def require(where: str, fits: Mapping[str, bool]) -> None:
        for field in (field for field, holds in fits.items() if not holds):
            raise ValueError(f"{where}: {field!r} doesn't fit the settings or the rest")

    for number, e in enumerate(record.experiments, 1):
        if e.number != number:
            raise ValueError(f"experiment {number} is missing or out of order")
        means = {name: math.fsum(x) / len(x) for name, x in e.replicates.items() if x}
        fits = {
            "cycle": e.cycle in cycles,
            "probe": e.probe >= 0,
            "asked": e.asked.keys() == inputs,
            "run": e.run.keys() <= inputs,
            "measured": e.measured.keys() <= responses,
            "replicates": means.keys() == e.replicates.keys()
            and all(math.isclose(e.measured.get(k, math.nan), v) for k, v in means.items()),
            "beyond": e.beyond.keys() <= e.measured.keys(),
            "missing": set(e.missing) <= responses - e.measured.keys(),
            "noise": e.noise.keys() <= responses and all(x > 0 for x in e.noise.values()),
            "corrections": all(c.keys() == {"name", "old", "time"} for c in e.corrections),
        }
        require(f"experiment {number}", fits)
    for cycle, d in enumerate(record.decisions):
        if d.cycle != cycle:
            raise ValueError(f"decision {cycle} is missing or out of order")
        # Earlier decisions may have had other limits.
        limits = len(settings.limits if d is record.decisions[-1] else d.slack)
        fits = {
            "outcome": d.outcome.upper() in Status.__members__,
            "reference": d.reference.keys() == inputs,
            "centre": d.centre is None or d.centre.keys() == inputs,
            "context": d.context is None or d.context.keys() == set(settings.contexts),
            "slack": len(d.slack) == limits,
            "backoff": len(d.backoff) == limits,
            "resumes": d.resumes is None or 0 <= d.resumes < cycle,
        }
        require(f"decision {cycle}", fits)
    for number, run in enumerate(record.earlier_runs, 1):
        needed = set() if run.tripped else set(settings.needed)
        fits = {
            "point": run.point.keys() == inputs,
            "measured": needed <= run.measured.keys() <= responses,
            "cycle": run.cycle in cycles,
        }
        require(f"earlier run {number}", fits)
    for number, amendment in enumerate(record.amendments, 1):
        tables = {key: amendment.before[key] for key in TABLES if key in amendment.before}
        same = parse(tables).responses.keys() <= responses
        require(f"amendment {number}", {"cycle": amendment.cycle in cycles, "before": same})
    starts = [e for e in record.experiments if e.cycle == 0 and e.dropped != "withdrawn"]
    if not starts or (record.decisions and not any(map(record.is_complete, starts))):
        raise ValueError("the experiment at the start, or one of its results, is missing")
