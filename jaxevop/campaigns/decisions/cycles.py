"""Close a cycle whose results are in, and decide again after a correction or an amendment."""

import math
import random
from collections.abc import Sequence

import numpy as np

from jaxevop.campaigns.analysis.surface import broken_limits
from jaxevop.campaigns.decisions import reasons, retreat
from jaxevop.campaigns.decisions.adapter import adapter
from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.decisions.retelling import Retelling
from jaxevop.campaigns.decisions.teller import Position, Standing, Teller
from jaxevop.campaigns.definition.settings import ROUNDING
from jaxevop.campaigns.history.record import Decision, Experiment, Record
from jaxevop.campaigns.wording import largest, numbered
from jaxevop.core.task import Status

MAX_EMPTY_CYCLES = 20
"""How often in a row an algorithm may ask for nothing before the campaign counts as stalled."""

Context = dict[str, float] | None

Asks = list[Experiment]
"""The next experiments, which have no numbers yet."""


def proceed(record: Record, retelling: Retelling, changed: Sequence[Experiment]) -> list[str]:
    """Make the decisions that newly entered results call for. Returns notes on them."""
    notes = withdraw_ruled_out(record) if any(e.tripped for e in changed) else []
    open_cycle, pending, held = len(record.decisions), record.pending(), record.held()
    is_corrected = any(e.cycle < open_cycle and e.dropped != "failed" for e in changed)
    if any(e.cycle < open_cycle for e in pending) or (record.start.tripped and not open_cycle):
        return notes
    is_waiting = record.awaits_context or (record.has_stopped and not record.cycles()[-1])
    if not (pending or held or is_waiting):
        notes += _close(record, retelling)
    elif is_corrected and all(e.cycle == open_cycle for e in held):
        notes += revise(record, retelling, ROUNDING)
    if held := record.held():
        notes.append(f"the next decision is held for {numbered(held)}")
    return notes


def revise(record: Record, retelling: Retelling, tolerance: float) -> list[str]:
    """Decide the last cycle again, and replace the open experiments that no longer fit.

    One that is within ``tolerance`` radii of the one now wanted stays.
    """
    cycle = len(record.decisions) - 1
    record.decisions[cycle], asks = _decide(record, cycle, retelling, record.decisions[-1].context)
    notes = [f"cycle {cycle}, decided again: {record.decisions[cycle].reason}"]
    wanted, withdrawn = {e.probe: e for e in asks}, []
    for experiment in record.cycles()[-1]:
        if _serves(record, experiment, wanted.get(experiment.probe), tolerance):
            del wanted[experiment.probe]
        else:
            experiment.dropped = "withdrawn"
            withdrawn += [experiment] * (not experiment.measured)
    notes += _ask(record, list(wanted.values()))
    if withdrawn:
        notes.append(f"withdrew {numbered(withdrawn)}: don't run them, and ask again")
    if record.pending() or record.held() or record.awaits_context or record.has_stopped:
        return notes
    return notes + _close(record, retelling)


def withdraw_ruled_out(record: Record) -> list[str]:
    """Call off the open experiments that are too near a run that tripped."""
    known = KnownLimits.of(record)
    near = [
        e
        for e in record.pending()
        if e.cycle and not e.measured and not known.permits(record.settings.scale(e.asked))
    ]
    for experiment in near:
        experiment.dropped = "withdrawn"
    return [f"withdrew {numbered(near)}, too near a run that tripped"] if near else []


def _close(record: Record, retelling: Retelling) -> list[str]:
    notes = []
    for _ in range(MAX_EMPTY_CYCLES):
        # The contexts are measured anew after a cycle, unless it took no time.
        is_empty = record.decisions and not record.cycles()[-1]
        context = record.decisions[-1].context if is_empty else None
        decision, asks = _decide(record, len(record.decisions), retelling, context)
        record.decisions.append(decision)
        notes.append(f"cycle {decision.cycle}: {decision.reason}")
        notes += _ask(record, asks)
        if asks or record.awaits_context or record.has_stopped:
            break
    return notes


def _ask(record: Record, asks: Asks) -> list[str]:
    """Number the experiments in a random order, so that a drift doesn't pass for an effect."""
    cycle = len(record.decisions)
    draw = random.Random(f"{record.settings.seed} {cycle}").random  # the same in every Python
    for e in sorted(asks, key=lambda _: draw()):
        if record.runs_left() > 0:
            record.add(cycle, e.probe, e.asked).confirms = e.confirms
    if any(e.confirms for e in asks):
        return ["the budget is nearly spent, so the last runs confirm the reference"]
    if len(asks) > 1 and all(e.asked == asks[0].asked for e in asks):
        return ["the next runs all repeat one setting, until the readings show room for a change"]
    return []


def _serves(record: Record, old: Experiment, new: Experiment | None, tolerance: float) -> bool:
    """Whether an experiment that is under way can stand for the one now wanted."""
    settings = record.settings
    if new is None or new.confirms != old.confirms or not settings.is_as_fixed(old.asked):
        return False
    if not (tolerance and old.measured):
        on_steps = all(x.is_on_step(old.asked[name]) for name, x in settings.inputs.items())
        is_current = all(old.asked[name] == new.asked[name] for name in settings.contexts)
        is_permitted = KnownLimits.of(record).permits(settings.scale(old.asked))
        if not (on_steps and is_current and is_permitted):
            return False
    distance = settings.distance(old.asked, new.asked)
    if old.confirms or (settings.is_exact and not old.measured):
        return distance <= settings.last_digit
    return adapter(record).serves(old, distance, tolerance)


def _decide(
    record: Record, cycle: int, retelling: Retelling, context: Context
) -> tuple[Decision, Asks]:
    """The decision after a cycle, and the next experiments if their context is known."""
    settings, teller = record.settings, Teller(record)
    decision, (knowledge, position) = _judge(record, cycle, retelling, teller.known)
    if settings.contexts and context is None:
        _within_budget(record, decision, len(position.asks()))
        return decision, []
    if context is not None:
        knowledge = teller.in_context(knowledge, settings.scale_context(context))
        position, decision.context = teller.position(knowledge), context
        decision.reference = teller.known.settings_at(settings, position.reference) | context
        if not teller.recommends(knowledge, position):
            decision.outcome = "uncertified"
        elif decision.outcome == "uncertified":
            decision.outcome = "stayed"  # that was said of other values
    points = {row: teller.known.settings_at(settings, x) for row, x in position.asks().items()}
    if record.is_untried:  # no reading shows that any probe is safe now
        points = {0: decision.reference}
    asks = [Experiment(0, cycle + 1, row, x | (context or {})) for row, x in points.items()]
    if broken := retreat.shown_violations(record, cycle, [e.asked for e in asks]):
        decision.outcome, decision.reason = "uncertified", reasons.still_violating(broken)
        return decision, []
    if (count := _within_budget(record, decision, len(asks))) is None:
        return decision, asks
    copies = [dict(decision.reference) for _ in range(count)]
    return decision, [
        Experiment(0, cycle + 1, row, x, confirms=True) for row, x in enumerate(copies)
    ]


def _judge(
    record: Record, cycle: int, retelling: Retelling, known: KnownLimits
) -> tuple[Decision, Standing]:
    """Where the algorithm stands after a cycle, or after an earlier one if it must go back."""
    settings, chosen = record.settings, cycle
    knowledge, position = retelling.after(record, cycle)
    asked = np.asarray(position.probes.points)[position.probes.made]
    if not (np.isfinite(position.reference).all() and np.isfinite(asked).all()):
        raise ValueError(
            f"the algorithm can't compute a step from the results up to cycle {cycle}, so "
            f"nothing was recorded; look for a value of the wrong size, such as {largest(record)}"
        )
    if record.is_amended(cycle) or not retreat.is_permitted(known, position):
        best, _ = retreat.best_cycle(record, retelling, cycle)
        if best is not None and best < cycle:
            chosen, (knowledge, position) = best, retelling.after(record, best)

    status = Status.STAYED if position.account is None else Status(int(position.account.status))
    decision = Decision(
        cycle,
        (Status.MOVED if chosen < cycle and status == Status.STAYED else status).name.lower(),
        known.settings_at(settings, position.reference),
        *_margins(record, position),
        reason="",
        centre=settings.unscale(position.centre),
        resumes=chosen if chosen < cycle else None,
    )
    decision.reason = reasons.explain(record, decision, position.account)
    return decision, (knowledge, position)


def _within_budget(record: Record, decision: Decision, asked: int) -> int | None:
    """How many confirmation runs replace a cycle of so many, or None if that cycle fits.

    Where none is left to make, the decision is changed into the campaign's end. A reference that
    is no recommendation isn't confirmed.
    """
    cycle, wanted = decision.cycle, record.settings.confirmation_runs
    left = record.runs_left(until=cycle)
    if left >= asked + wanted or (decision.stops and left >= asked):
        return None
    if decision.stops:
        return 0
    if any(e.confirms and e.dropped != "withdrawn" for e in record.experiments if e.cycle == cycle):
        before = record.decisions[cycle - 1]
        if not record.is_amended(cycle):  # what is handed on must be what these runs tried
            decision.reference, decision.slack = before.reference, before.slack
            decision.backoff, wanted = before.backoff, 0
    if min(wanted, left) > 0 and not broken_limits(record, decision.reference):
        return int(min(wanted, left))
    decision.outcome, decision.reason = "ended", "ended: the budget leaves no room for a cycle"
    return 0


def _margins(record: Record, position: Position) -> tuple[list[float | None], list[float | None]]:
    """Each limit's slack and back-off."""
    if position.account is None:
        return [None] * len(record.settings.limits), [None] * len(record.settings.limits)
    values = -position.account.upper_bound, position.account.backoff
    slack, backoff = ([x if math.isfinite(x) else None for x in row.tolist()] for row in values)
    return slack, backoff
