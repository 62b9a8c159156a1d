"""Take the present values of the inputs that the world sets, and choose experiments for them."""

from collections.abc import Mapping
from typing import Any

from jaxevop.campaigns.changes.amending import check_settled
from jaxevop.campaigns.decisions.cycles import revise
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.decisions.retelling import Retelling
from jaxevop.campaigns.definition.settings import ROUNDING, Settings
from jaxevop.campaigns.files.cells import native
from jaxevop.campaigns.history.record import Record
from jaxevop.campaigns.wording import listed, located
from jaxevop.core import checks


def check_known(record: Record) -> None:
    """Refuse to give a sheet that would have to guess a context."""
    names = record.settings.contexts
    is_first = not (record.decisions or record.start.measured)
    if names and (is_first or (record.awaits_context and not record.pending())):
        raise ValueError(
            f"the next experiments depend on the present value of {listed(names)}; give it with "
            f"--context '{names[0]}=VALUE', or as ask(context={{{names[0]!r}: VALUE}})"
        )


def set_context(record: Record, retelling: Retelling, given: Any) -> tuple[list[str], list[str]]:
    """Change the record in memory. Returns notes, and warnings."""
    settings, values = record.settings, _values(record.settings, given)
    if not record.decisions:
        start = record.start
        if not KnownLimits.of(record).permits(settings.scale(start.asked | values)):
            raise ValueError(
                f"at {located(settings, values)} the start is past an input limit or near a trip; "
                "wait for another value, or amend the start"
            )
        if not start.measured:
            start.asked = start.asked | values
        return [], []
    last = record.decisions[-1]
    if last.context == values or last.outcome == "ended":
        return [], []
    check_settled(record)
    last.context = values
    notes = revise(record, retelling, ROUNDING)
    return notes, [note for note in notes if note.startswith("withdrew")]


def _values(settings: Settings, given: Any) -> dict[str, float]:
    names = settings.contexts
    if not names:
        raise ValueError("the campaign has no input with context = true; leave the context out")
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise ValueError(
                f"context must be a dict with {listed(names)}, not {checks.show(given)}"
            )
        given = {names[0]: given}
    for name in given:
        checks.choice("context", name, names)
    values = {}
    for name in names:
        if name not in given:
            raise ValueError(
                f"the context has no {name}; give the present value of {listed(names)}"
            )
        x, values[name] = settings.inputs[name], checks.number(name, native(given[name]))
        if not x.lower <= values[name] <= x.upper:
            raise ValueError(
                f"{name} = {values[name]:.10g} is outside its range, {x.lower:g} to {x.upper:g}, "
                "so nothing is known to be safe there; check the value, or amend the range"
            )
    return values
