"""Decisions in words, in the user's names and units."""

import math
from typing import Any

import numpy as np

from jaxevop.campaigns.definition.quantities import Limit
from jaxevop.campaigns.definition.settings import Settings
from jaxevop.campaigns.history.record import Decision, Record
from jaxevop.campaigns.wording import listed, located


def explain(record: Record, decision: Decision, info: Any) -> str:
    """Why a cycle ended as it did. ``info`` is the algorithm's report, if it made one."""
    settings = record.settings
    if decision.cycle == 0:
        return f"measured the start, {located(settings, decision.reference)}"
    if decision.resumes is not None:
        return (
            f"retreated to {located(settings, decision.reference)}, as after cycle "
            f"{decision.resumes}: later points are ruled out or not shown to be safe"
        )
    if info is None and any(
        e.dropped == "given up" for e in record.experiments if e.cycle == decision.cycle
    ):
        return "stayed: too many experiments were given up to judge a move"
    if info is None:
        return "stayed: the algorithm now plans other experiments than these, and starts afresh"
    before = record.decisions[decision.cycle - 1].reference
    tiny = settings.resolution / 20
    moves = {
        k: decision.reference[k]
        for k, x in settings.inputs.items()
        if not math.isclose(x.scaled(decision.reference[k]), x.scaled(before[k]), abs_tol=tiny)
    }
    action = f"moved to {located(settings, moves)}" if moves else "stayed"
    if decision.outcome == "failed":
        return f"{action}: these results couldn't be used; look for a value of the wrong size"
    tight = listed(_tight_limits(settings, decision, info))
    if decision.outcome == "stalled":
        return f"{action}: no point is surely far enough from {tight or 'the limits'} (stalled)"
    goal = settings.responses[settings.goal].goal
    better = f"{'higher' if goal == 'maximize' else 'lower'} {settings.goal}"
    if not moves:
        obstacle = f"without giving up needed room from {tight}" if tight else "within the ranges"
        return f"stayed: no step promises a {better} {obstacle}"
    room = f", allowing for {tight}" if tight else ""
    if (gradients := settings.algorithm.reported_gradients(info)) is None:
        return f"{action}: the results point to a {better}{room}"
    step = settings.scale(decision.reference) - settings.scale(before)
    cost, *constraints = (np.asarray(gradients) @ step).tolist()
    if cost < 0:
        gain = settings.shown(settings.goal, float(f"{-cost:.2g}"))
        return f"{action}: the slopes promise a {better}, by about {gain}{room}"
    eased = [limit for limit, rise in zip(settings.limits, constraints, strict=False) if rise < 0]
    near = [limit for limit in _tight_limits(settings, decision, info) if limit in eased]
    if near or eased:
        return f"{action}: this gives more room from {listed(near or eased)}"
    return f"{action}: the results there leave more room{room}"


def _tight_limits(settings: Settings, decision: Decision, info: Any) -> list[Limit]:
    """The limits that the algorithm calls active, or else those within two back-offs."""
    if (active := settings.algorithm.reported_active(info)) is not None:
        tight = np.asarray(active).tolist()
    else:
        pairs = zip(decision.slack, decision.backoff, strict=True)
        tight = [slack is None or slack <= 2 * (backoff or 0) for slack, backoff in pairs]
    return [limit for limit, near in zip(settings.limits, tight, strict=False) if near]
