"""Change a campaign's settings midway."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxevop.campaigns.decisions import cycles, retreat
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.decisions.retelling import Retelling, rehearse
from jaxevop.campaigns.definition.parsing import OWN_KEYS, TABLES, check_start, check_steps, parse
from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.history.record import Amendment, Record, now
from jaxevop.campaigns.wording import listed, located, numbered

_LABELS = ("unit", "on_doubt")  # changing these changes no decision
_ANEW = "begin a new campaign from this one's start, and import its export"

Changes = dict[tuple[str, ...], tuple[Any, Any]]
"""The old and the new value at each path of keys; None where there is none."""


def amend(
    record: Record, retelling: Retelling, content: Mapping[str, Any]
) -> tuple[list[str], list[str]]:
    """Change the record in memory, and decide again. Returns notes, and warnings."""
    old, before = record.settings, record.settings.as_mapping()
    new = parse(content if _is_whole(content, before) else _merged(before, content))
    changes: Changes = dict(_differences(before, new.as_mapping(), ()))
    if not changes:
        return ["nothing to amend: these are the settings already"], []
    _check(record, new, changes)
    record.settings = new
    decides = any(path[-1] not in _LABELS for path in changes)
    amendment = Amendment(len(record.decisions), now(), _in_words(changes), before, decides)
    record.amendments.append(amendment)
    notes = [f"amended: {change}" for change in amendment.changes]
    if not decides:
        return notes, []

    if not record.decisions:
        check_start(new)
    check_steps(new, record.reference)
    rehearse(record)
    if not record.decisions:
        return notes + _restart(record, old), []
    reference, cycle = record.reference, len(record.decisions) - 1
    chosen, is_safe = retreat.best_cycle(record, retelling.through(record, cycle))
    if chosen is None:
        raise ValueError(
            "the campaign has never been inside these ranges and input limits, so it knows no safe "
            "way there; narrow them in stages as it moves, or begin a new campaign from a start "
            "that you know to be safe"
        )
    notes += cycles.revise(record, retelling, 0.0)
    amendment.warning = _warning(record, reference, is_safe)
    return notes, [amendment.warning] if amendment.warning else []


def _is_whole(content: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    """Whether the content is a whole settings file, which then replaces the old one."""
    needs = {"inputs": ({"lower", "upper", "start"}, {"fixed"}), "responses": ({"noise"},)}
    return all(
        isinstance(table := content.get(title), Mapping)
        and all(
            isinstance(table.get(name), Mapping) and any(k <= table[name].keys() for k in keys)
            for name in old[title]
        )
        for title, keys in needs.items()
    )


def _merged(old: Mapping[str, Any], part: Mapping[str, Any], depth: int = 0) -> dict[str, Any]:
    """The old settings with some keys replaced, and without those that are set to None."""
    merged = dict(old)
    if depth == 0 and part.get("algorithm", old["algorithm"]) != old["algorithm"]:
        merged = {key: value for key, value in old.items() if key in (*OWN_KEYS, "radius")}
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
        return "none" if value is None else f"{value:.12g}" if type(value) is float else str(value)

    return [
        f"{' of '.join(reversed(path[-2:]))} from {shown(old)} to {shown(new)}"
        for path, (old, new) in changes.items()
    ]


def _check(record: Record, new: Settings, changes: Changes) -> None:
    """Refuse what would make the recorded runs mean something else."""
    old = record.settings
    for kind, was, is_now in (
        ("inputs", old.start, new.start),
        ("responses", old.responses, new.responses),
    ):
        if odd := was.keys() ^ is_now.keys():
            raise ValueError(
                f"the {kind} must keep their names, but {listed(sorted(odd))} is new or gone; to "
                f"add or drop one, {_ANEW}"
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
        if value != old.start[name]:
            raise ValueError(
                f"the campaign began with {name} = {old.shown(name, old.start[name])}, and that "
                "is history; leave it as it was, even if it is outside a new range"
            )
    if held := record.held():
        raise ValueError(f"the campaign is held for {numbered(held)}; confirm or correct it first")
    if (pending := record.pending()) and pending[0].cycle < len(record.decisions):
        raise ValueError(
            f"a closed cycle waits for {numbered(pending)}; tell or give up that first"
        )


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
    causes = [
        f"is predicted to violate {limit}, at {settings.shown(limit.response, x, 4)}"
        for limit, x in retreat.broken_limits(record, old)
    ]
    if not KnownLimits.of(record).permits(settings.scale(old)):
        causes.append("is outside the new ranges or input limits")
    if not causes and record.decisions[-1].resumes is not None:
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
