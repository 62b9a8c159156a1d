"""Decisions in words, in the user's names and units. They claim only what the report shows."""

import math

import numpy as np

from jaxevop.campaigns.decisions.teller import Account
from jaxevop.campaigns.definition.quantities import Limit
from jaxevop.campaigns.definition.settings import Settings
from jaxevop.campaigns.history.record import Decision, Record
from jaxevop.campaigns.wording import listed, located

STOPS = {
    "uncertified": "the algorithm knows of no setting that is safe just now",
    "contradicted": "the readings contradict the Lipschitz constants or the stated noise",
}
"""Why a cycle recommends nothing, by its outcome."""


def explain(record: Record, decision: Decision, account: Account | None) -> str:
    """Why a cycle ended as it did, and which responses read as at a kink."""
    kinks = () if account is None or account.kinks is None else account.kinks
    pairs = zip(record.settings.limits, kinks, strict=False)
    names = dict.fromkeys(limit.response for limit, shown in pairs if shown)
    return _why(record, decision, account) + "".join(map(kink, names))


def kink(response: str) -> str:
    """What a reason adds where a response has read as at a kink."""
    return f"; {response} has twice read far beyond the smooth fit in one place"


def _why(record: Record, decision: Decision, account: Account | None) -> str:
    settings = record.settings
    if decision.cycle == 0:
        return f"measured the start, {located(settings, decision.reference)}"
    if decision.outcome in STOPS:
        return f"no recommendation: {STOPS[decision.outcome]}"
    if decision.resumes is not None:
        return (
            f"retreated to {located(settings, decision.reference)}, as after cycle "
            f"{decision.resumes}: later points are ruled out or not shown to be safe"
        )
    before = record.decisions[decision.cycle - 1].reference
    tiny = settings.resolution / 20
    moves = {
        k: decision.reference[k]
        for k, x in settings.inputs.items()
        if not x.context
        and not math.isclose(x.scaled(decision.reference[k]), x.scaled(before[k]), abs_tol=tiny)
    }
    action = f"moved to {located(settings, moves)}" if moves else "stayed"
    if account is None:
        return f"{action}: {_why_untold(record, decision.cycle)}"
    if decision.outcome == "failed":
        return f"{action}: these results couldn't be used; look for a value of the wrong size"
    tight = _tight_limits(settings, decision, account)
    if decision.outcome == "stalled":
        limits = listed(tight) or "the limits"
        return f"{action}: no point is surely far enough from {limits} (stalled)"
    goal = settings.responses[settings.goal].goal
    better = f"{'higher' if goal == 'maximize' else 'lower'} {settings.goal}"
    if not moves:
        return f"stayed: {_why_stayed(settings, decision, account, tight, better)}"
    room = f", allowing for {listed(tight)}" if tight else ""
    if account.gradients is None:
        return f"{action}: the algorithm now rates it best{room}"
    step = settings.scale(decision.reference) - settings.scale(before)
    cost, *constraints = (account.gradients @ np.where(settings.is_free, step, 0)).tolist()
    if cost < 0:
        gain = settings.shown(settings.goal, float(f"{-cost:.2g}"))
        return f"{action}: the slopes promise a {better}, by about {gain}{room}"
    eased = [limit for limit, rise in zip(settings.limits, constraints, strict=False) if rise < 0]
    if eased := [limit for limit in tight if limit in eased] or eased:
        return f"{action}: this gives more room from {listed(eased)}"
    return f"{action}: the algorithm now rates it best{room}"


def still_violating(limits: list[Limit]) -> str:
    """The reason for asking nothing of an algorithm that goes on past some limits."""
    return f"stopped: recent cycles passed {listed(limits)}, and the next would risk it again"


def _why_untold(record: Record, cycle: int) -> str:
    experiments = [e for e in record.experiments if e.cycle == cycle]
    runs = [e for e in experiments if e.measured and not e.dropped]
    reference = record.decisions[cycle - 1].reference
    if runs and all(record.settings.same_point(e.asked, reference) for e in runs):
        return "this cycle only tried the reference itself"
    if any(e.dropped == "given up" or e.tripped for e in experiments):
        return "too many experiments were given up or stopped to judge a move"
    return "the algorithm now plans other experiments than these, and starts the cycle afresh"


def _why_stayed(
    settings: Settings, decision: Decision, account: Account, tight: list[Limit], better: str
) -> str:
    if tight:
        return (
            f"the algorithm found no move to a {better} that keeps enough room from {listed(tight)}"
        )
    if account.gradients is None:
        return "the algorithm rates no other safe point better so far"
    here, slopes = settings.scale(decision.reference), account.gradients[0]
    room = np.where(slopes < 0, 1 - here, here)
    is_open = settings.is_free & (slopes != 0) & (room > settings.resolution)
    names = [name for name, can in zip(settings.inputs, is_open, strict=True) if can]
    if not names:
        return f"no step promises a {better} within the ranges"
    move = "a whole step" if any(settings.inputs[name].step for name in names) else "a move"
    return f"the results don't justify {move} of {listed(names)} to the algorithm yet"


def _tight_limits(settings: Settings, decision: Decision, account: Account) -> list[Limit]:
    """The limits that the algorithm calls active, or else those within two back-offs."""
    if account.active is not None:
        tight = account.active.tolist()
    else:
        pairs = zip(decision.slack, decision.backoff, strict=True)
        tight = [slack is None or slack <= 2 * (backoff or 0) for slack, backoff in pairs]
    return [limit for limit, near in zip(settings.limits, tight, strict=False) if near]
