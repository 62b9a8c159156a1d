"""Change a campaign's settings midway."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from jaxevop.algorithms import Algorithm
from jaxevop.campaigns.analysis.surface import broken_limits
from jaxevop.campaigns.decisions import cycles, retreat
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.decisions.retelling import Retelling
from jaxevop.campaigns.decisions.teller import Teller
from jaxevop.campaigns.definition.parsing import OWN_KEYS, TABLES, check_start, check_steps, parse
from jaxevop.campaigns.definition.settings import ROUNDING, Point, Settings
from jaxevop.campaigns.history.record import Amendment, Record, now
from jaxevop.campaigns.wording import listed, located, numbered

_BUDGET = ("budget", "confirmation_runs")
_LABELS = ("unit", "on_doubt", *_BUDGET)  # changing these changes nothing that the algorithm does
_ANEW = "begin a new campaign from this one's start"

Changes = dict[tuple[str, ...], tuple[Any, Any]]
"""The old and the new value at each path of keys; None where there is none."""


def amend(
    record: Record, retelling: Retelling, content: Mapping[str, Any]
) -> tuple[list[str], list[str]]:
    """Change the record in memory, and decide again. Returns notes, and warnings."""
    old, before = record.settings, record.settings.as_mapping()
    new = _amended(old, content)
    changes: Changes = dict(_differences(before, new.as_mapping(), ()))
    if new.holds_code and new.algorithm is not old.algorithm:  # its functions may be others
        changes.setdefault(("algorithm",), (old.algorithm_name, "the one passed now"))
    if not changes:
        return ["nothing to amend: these are the settings already"], []
    _check(record, new, changes)
    record.settings = new
    tracked = {("responses", k) for k in new.responses if k not in old.needed + new.needed}
    decides = any(path[-1] not in _LABELS and path[:2] not in tracked for path in changes)
    amendment = Amendment(len(record.decisions), now(), _in_words(changes), before, decides)
    record.amendments.append(amendment)
    notes = [f"amended: {change}" for change in amendment.changes]
    if not decides:
        if record.decisions and any(path[0] in _BUDGET for path in changes):
            check_settled(record)
            notes += cycles.revise(record, retelling, ROUNDING)
        return notes, []

    if not record.decisions:
        check_start(new)
    check_steps(new, record.reference)
    Teller(record).rehearse()
    if not record.decisions:
        return notes + _restart(record, old), []
    decided, warnings = decide_again(record, retelling)
    return notes + decided, warnings


def check_settled(record: Record) -> None:
    """Refuse to decide again while an earlier decision waits for something."""
    if held := record.held():
        raise ValueError(f"the campaign is held for {numbered(held)}; confirm or correct it first")
    if (pending := record.pending()) and pending[0].cycle < len(record.decisions):
        raise ValueError(
            f"a closed cycle waits for {numbered(pending)}; tell or give up that first"
        )


def decide_again(record: Record, retelling: Retelling) -> tuple[list[str], list[str]]:
    """Take the last decision again, after the record's last amendment."""
    reference, cycle = record.reference, len(record.decisions) - 1
    chosen, is_safe = retreat.best_cycle(record, retelling, cycle)
    if chosen is None and not KnownLimits.of(record).permits(record.settings.scale(reference)):
        raise ValueError(
            "the campaign has never been inside these ranges and input limits, so it knows no safe "
            "way there; narrow them in stages as it moves, or begin a new campaign from a start "
            "that you know to be safe"
        )
    notes = cycles.revise(record, retelling, 0.0)
    warning = _warning(record, reference, is_safe)
    if record.is_untried:
        warning = (f"{warning}; " if warning else "") + (
            f"untried: no run shows that {located(record.settings, record.settings.held)} is safe, "
            "so the next experiment tries the reference alone; if its readings differ from the "
            f"earlier ones, those mislead, so {_ANEW}"
        )
    record.amendments[-1].warning = warning
    return notes, [warning] if warning else []


def _amended(old: Settings, content: Mapping[str, Any]) -> Settings:
    if not _is_whole(content, old):
        merged = _merged(old.as_mapping(), content)
    elif "algorithm" not in content and (old.holds_code or old.is_shielded):
        merged = old.algorithm_keys | dict(content)  # they may have been passed beside the file
    else:
        merged = dict(content)
    new = parse(merged, old.algorithm)
    # The ball was said to be safe for the old limits, ranges and fixed values alone.
    ranges = [[(x.lower, x.upper, x.scale) for x in s.inputs.values()] for s in (old, new)]
    is_same = (old.limits, old.start, ranges[0]) == (new.limits, new.start, ranges[1])
    if is_same or "safe_radius" in content:
        return new
    return dataclasses.replace(new, safe_radius=None)


def _is_whole(content: Mapping[str, Any], old: Settings) -> bool:
    """Whether the content is a whole settings file, which then replaces the old one."""

    def gives(title: str, name: str, *keys: str) -> bool:
        entry = table.get(name) if isinstance(table := content.get(title), Mapping) else None
        return isinstance(entry, Mapping) and entry.keys() >= set(keys)

    return all(
        gives("inputs", name, "lower", "upper", "context" if name in old.contexts else "start")
        or gives("inputs", name, "fixed")
        for name in old.start
    ) and all(gives("responses", k, *["noise"] * (k in old.needed)) for k in old.responses)


def _merged(old: Mapping[str, Any], part: Mapping[str, Any], depth: int = 0) -> dict[str, Any]:
    """The old settings with some keys replaced, and without those that are set to None."""
    merged = dict(old)
    if depth == 0 and part.get("algorithm", old["algorithm"]) != old["algorithm"]:
        kept = () if isinstance(part["algorithm"], Algorithm) else ("radius", "shield")
        merged = {key: value for key, value in old.items() if key in (*OWN_KEYS, *kept)}
    if depth == 2 and "fixed" in old and "lower" in part:
        merged["start"] = merged.pop("fixed")
    for key, value in part.items():
        nested = depth < 2 and isinstance(value, Mapping) and isinstance(old.get(key), Mapping)
        merged[key] = _merged(old[key], value, depth + 1) if nested else value
    return {key: value for key, value in merged.items() if value is not None}


def _differences(old: Any, new: Any, path: tuple[str, ...]) -> Iterator[tuple[Any, Any]]:
    if len(path) < 3 and (not path or path[0] in TABLES):
        for key in {**(old or {}), **(new or {})}:
            yield from _differences((old or {}).get(key), (new or {}).get(key), (*path, key))
    elif old != new:
        yield path, (old, new)


def _in_words(changes: Changes) -> list[str]:
    def shown(value: Any) -> str:
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{key} = {shown(x)}" for key, x in value.items()) + "}"
        return "none" if value is None else f"{value:.12g}" if type(value) is float else str(value)

    return [
        f"{' of '.join(reversed(path[-2:]))} from {shown(old)} to {shown(new)}"
        for path, (old, new) in changes.items()
    ]


def _check(record: Record, new: Settings, changes: Changes) -> None:
    """Refuse what would make the recorded runs mean something else."""
    old = record.settings
    if odd := (old.start.keys() ^ new.start.keys()) | (old.responses.keys() - new.responses.keys()):
        raise ValueError(
            f"{listed(sorted(odd))} is new or gone, but only a response can be added, and nothing "
            f"dropped; take a response's limits away to only track it, or else {_ANEW}"
        )
    if odd := set(old.contexts) ^ set(new.contexts):
        raise ValueError(f"{listed(sorted(odd))} can't become or cease to be a context; {_ANEW}")
    runs = [e.measured for e in record.experiments if record.outcome(e) in ("done", "withdrawn")]
    runs += [run.measured for run in record.earlier_runs if not run.tripped]
    for name in new.needed:
        if name not in old.needed and any(run and name not in run for run in runs):
            raise ValueError(
                f"some runs have no reading of {name}, so they can't show where it is safe; first "
                f"track it, with no goal or limit, and tell it for every run, or else {_ANEW}"
            )
    for path, (was, is_now) in changes.items():
        others = [other for other in changes if other[:2] == path[:2] and other != path]
        if path[-1] == "unit" and was and is_now and others:
            raise ValueError(
                f"{path[1]} is recorded in {was}, and amend converts nothing to {is_now}; keep the "
                "unit, or mend its spelling in an amendment of its own"
            )
    if not record.decisions:
        return
    for name, value in new.start.items():
        if name in new.fixed and name in old.inputs:
            raise ValueError(f"{name} has been varied, so it can't be fixed; narrow its range")
        if name in new.inputs and value != old.start[name]:
            remedy = (
                "leave it as it was, even if it is outside a new range"
                if name in old.inputs
                else "leave out the start, or change the fixed value first"
            )
            raise ValueError(
                f"the campaign began with {name} = {old.shown(name, old.start[name])}, and that "
                f"is history; {remedy}"
            )
    check_settled(record)


def _restart(record: Record, old: Settings) -> list[str]:
    """Ask for the start anew if it has changed before anything was decided."""
    if record.settings.start == old.start:
        return []
    withdrawn = record.start
    withdrawn.dropped, withdrawn.verdict = "withdrawn", None
    asked = record.add(0, 0, record.settings.start)
    return [f"experiment {asked.number} is the new start, in place of {withdrawn.number}"]


def _warning(record: Record, old: Point, is_safe: bool) -> str | None:
    """What to say if the old reference won't do any more, or the new one isn't shown to."""
    settings = record.settings
    if record.decisions[-1].stops:
        return None  # that has a warning of its own
    causes = [
        f"is predicted to violate {limit}, at {settings.shown(limit.response, x, 4)}"
        for limit, x in broken_limits(record, old)
    ]
    if not KnownLimits.of(record).permits(settings.scale(old)):
        causes.append("is outside the new ranges or input limits")
    # The algorithm may have gone back by itself, from a reference that is only in doubt.
    has_left = not settings.same_point(old, record.reference)
    is_in_doubt = has_left and broken_limits(record, old, retreat.MARGIN)
    if not causes and (is_in_doubt or record.decisions[-1].resumes is not None):
        causes.append("is no longer shown to leave room for safe experiments")
    if not causes and is_safe:
        return None
    found = f"the old reference {' and '.join(causes)}; " * bool(causes)
    if is_safe:
        return f"retreat: {found}run the process at {located(settings, record.reference)}"
    return (
        f"retreat: {found}no run so far shows where the amended limits are safely kept, so the "
        f"next experiments, which search from {located(settings, record.reference)}, may violate"
    )
