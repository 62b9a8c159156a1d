"""Decisions in words, in the user's names and units."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxevop.campaigns.record import Decision, Experiment, Record
from jaxevop.campaigns.settings import Limit, Settings

_LISTED = 8


def listed(words: Iterable[object]) -> str:
    """Words with commas between, and a count in place of too many."""
    items = list(map(str, words))
    rest = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + rest


def numbered(experiments: Sequence[Experiment]) -> str:
    """Such as 'experiments 2, 3'."""
    return f"experiment{'s' * (len(experiments) != 1)} {listed(e.number for e in experiments)}"


def located(settings: Settings, point: Mapping[str, float]) -> str:
    """Some inputs' settings, to a ten-thousandth of their ranges."""
    return ", ".join(
        f"{name} = {settings.inputs[name].rounded(value, 4):.15g}" for name, value in point.items()
    )


def explain(record: Record, decision: Decision, info: Any) -> str:
    """Why a cycle ended as it did. ``info`` is the algorithm's report, if it made one."""
    settings = record.settings
    if decision.cycle == 0:
        return f"measured the start, {located(settings, decision.reference)}"
    if info is None:
        return "stayed: the algorithm now plans other experiments than these, and starts afresh"
    before = record.decisions[decision.cycle - 1].reference
    moves = {
        k: v for k, v in decision.reference.items() if not settings.inputs[k].same(v, before[k])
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
        return f"{action}: the slopes promise a {better}, by about {-cost:.2g}{room}"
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
