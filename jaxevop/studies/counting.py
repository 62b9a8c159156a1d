"""From the summaries of some campaigns to a study's tally of them."""

from typing import Any

import numpy as np

from jaxevop.core.task import Status
from jaxevop.problems.problem import Problem
from jaxevop.simulation.summary import ByCycle
from jaxevop.statistics.accumulators import First, Largest, Sample
from jaxevop.statistics.tally import Tally
from jaxevop.studies import quantity
from jaxevop.studies.per_campaign import tally_rows
from jaxevop.studies.quantity import Column


def tally_campaigns(
    problem: Problem, doubt: np.ndarray, first: int, summary: Any, sums: ByCycle
) -> Tally:
    """The tally of consecutive campaigns, from what ``Runner.run`` gives.

    ``doubt`` says how far above 0 rounding may put each output.
    """
    done, violating = summary.completed, summary.violations > 0
    undecided, only_recommended = ~done & ~violating, summary.unsafe_recommendation & ~violating
    (violations,), (running,), (change, squares), (experiments,), (cost, _) = sums[:5]
    firsts = np.bincount(summary.first_violation + 1, None, len(running) + 2)[1:]
    totals = {
        "campaigns": len(done),
        "violating": np.count_nonzero(violating),
        "failed": np.count_nonzero(~done),
        "undecided": np.count_nonzero(undecided),
        "stalled": np.count_nonzero(summary.status == Status.STALLED.value),
        "contradicted": np.count_nonzero(summary.status == Status.CONTRADICTED.value),
        "uncertified": np.count_nonzero(summary.uncertified),
        "uncertified_cycles": summary.uncertified.sum(dtype=np.int64),
        "uncertified_answers": np.count_nonzero(summary.status == Status.UNCERTIFIED.value),
        "kinks": np.count_nonzero(summary.kinks),
        "unsafe_kinks": np.count_nonzero(summary.kinks & (violating | only_recommended)),
        "watched": len(done),
        "unmoved": np.count_nonzero(done & ~summary.moved),
        "unmoved_by_input": np.count_nonzero(done & ~summary.changed, axis=1),
        "borderline": np.count_nonzero(violating & (summary.worst <= doubt[1:, None]).all(axis=0)),
        "experiments": summary.experiments.sum(dtype=np.int64),
        "violations_by_constraint": summary.by_constraint.sum(axis=1, dtype=np.int64),
        "violating_by_constraint": np.count_nonzero(summary.by_constraint, axis=1),
        "violations_by_cycle": np.append(firsts[0], violations),
        "first_violations_by_cycle": firsts,
        "running_by_cycle": np.append(np.count_nonzero(summary.began), running),
        "change_by_cycle": np.append(0.0, change),
        "squared_change_by_cycle": np.append(0.0, squares),
        "spending_by_cycle": np.column_stack(
            [_first_spending(problem, first, summary), [running, experiments, cost]]
        ),
        "unsafe_answers": np.count_nonzero(summary.unsafe_answer),
        "only_recommended": np.count_nonzero(only_recommended),
    }
    tally = Tally(
        worst=Largest(np.nan_to_num(summary.worst.max(axis=1, initial=0)).astype(np.float64)),
        first_violating=First(first + np.flatnonzero(violating)[: First.KEPT]),
        first_only_recommended=First(first + np.flatnonzero(only_recommended)[: First.KEPT]),
        first_failed=First(first + np.flatnonzero(~done)[: First.KEPT]),
        violations=Sample.of(summary.violations[~undecided]),
        start_cost=Sample.of(summary.start_cost[np.isfinite(summary.start_cost)]),
        cost=Sample.of(summary.cost[done]),
    )
    if summary.optimal_costs is not None:
        at_first, at_last = (x.astype(np.float64) for x in summary.optimal_costs)
        tally["gap"] = Sample.of((summary.cost - at_last)[done])
        first_gap = np.sum((summary.start_cost - at_first)[summary.began])
        totals["gap_by_cycle"] = np.append(first_gap, sums.gap[0])
    if problem.uncertainty is not None and (plants := problem.n_plants):
        plant = (first + np.arange(len(done))) % plants
        counted = {"campaigns": None, "violating": violating, "undecided": undecided}
        counted |= {"completed": done, "violations": summary.violations}
        for name, weights in counted.items():
            totals[f"{name}_by_plant"] = np.bincount(plant, weights, plants).astype(np.int64)
        totals["cost_by_plant"] = np.bincount(plant[done], summary.cost[done], plants)
        if summary.optimal_costs is not None:
            totals["optimal_cost_by_plant"] = np.bincount(plant[done], at_last[done], plants)
        elif problem.uncertainty.optimal_costs is not None:
            tally["gap"] = Sample.of(
                (summary.cost - problem.uncertainty.optimal_costs[plant])[done]
            )
    for prefix, column in quantities(summary).items():
        tally.update(quantity.tally_values(*column, first, problem.n_plants).prefixed(prefix))
    if summary.settings is not None:
        tally.update(tally_rows(problem, first, summary))
    return tally + Tally.of_totals(totals)


def risks(summary: Any) -> dict[str, Column]:
    """Which campaigns made an unsafe recommendation, and which that or a violation, by prefix."""
    unsafe, judged = summary.unsafe_recommendation, summary.completed & ~summary.unjudged
    return {
        quantity.RECOMMENDATION: Column.of_event(unsafe, judged),
        quantity.RISK: Column.of_event(unsafe | (summary.violations > 0), judged),
    }


def quantities(summary: Any) -> dict[str, Column]:
    """What a study keeps as a ``Quantity``, the user's own statistics included, by its prefix."""
    numbers = {quantity.EXPERIMENT_COST: summary.experiment_cost, **(summary.statistics or {})}
    done = summary.completed
    return risks(summary) | {quantity.prefix(name): Column(x, done) for name, x in numbers.items()}


def _first_spending(problem: Problem, first: int, summary: Any) -> list[Any]:
    """``running``, ``experiments`` and ``cost`` of ``ByCycle``, for the first experiment."""
    began, costs = summary.began, summary.start_cost
    if summary.optimal_costs is not None:
        costs = costs - summary.optimal_costs[0]
    elif (
        problem.uncertainty is not None and (best := problem.uncertainty.optimal_costs) is not None
    ):
        costs = costs - best[(first + np.arange(len(costs))) % len(best)]
    return [np.count_nonzero(began)] * 2 + [np.sum(costs[began], dtype=np.float64)]
