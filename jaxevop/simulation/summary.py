"""One campaign, boiled down to what a study keeps of it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core.numerics import if_needed
from jaxevop.core.pytree import named_leaves
from jaxevop.core.task import BOUND_TOLERANCE, Status, beyond_limit
from jaxevop.simulation.run import as_trace
from jaxevop.simulation.simulator import Outcome, Simulator, Standing, scan_cycles
from jaxevop.simulation.statistic import Statistic


class Summary(NamedTuple):
    """What a study keeps of each campaign.

    Attributes:
        experiments: How many were made.
        violations: How many of them violated.
        by_constraint: How many violated each constraint.
        worst: The largest true value of each constraint, or 0.
        first_violation: The first cycle with a violation, or -1.
        status: That of the last cycle that ran.
        start_cost: The true cost at the start.
        cost: The true cost at the last reference.
        moved: Whether the reference ever left the start.
        excess: The sum over all experiments of their true cost less that of the start.
        unsafe_recommendation: Whether any reference lay beyond a limit.
        unsafe_answer: Whether the last one did.
        unjudged: Whether the plant failed at any, which may then have been unsafe.
        began: Whether the first experiment gave finite values.
        visit: One experiment of the watched cycle, or else the first of all: its cycle, its scaled
            point, and the true outputs there.
        uncertified: How many cycles ended with nothing known to be safe.
        kinks: Whether the algorithm ever reported one.
        changed: Which of its inputs ended elsewhere.
        statistics: The user's own, by name.
        settings: The final reference and what was drawn, by name, if they were asked for.
        optimal_costs: Those in the first and in the last context, if the optimum moves.
    """

    experiments: Array
    violations: Array
    by_constraint: Array
    worst: Array
    first_violation: Array
    status: Array
    start_cost: Array
    cost: Array
    moved: Array
    excess: Array
    unsafe_recommendation: Array
    unsafe_answer: Array
    unjudged: Array
    began: Array
    visit: Array
    uncertified: Array
    kinks: Array
    changed: Any = None
    statistics: Any = None
    settings: Any = None
    optimal_costs: Any = None

    @property
    def completed(self) -> np.ndarray:
        """Which campaigns ran to their end, for a summary in NumPy arrays."""
        return np.asarray((self.status != Status.FAILED.value) & np.isfinite(self.cost))

    @property
    def experiment_cost(self) -> np.ndarray:
        """The mean true cost of each campaign's experiments, for such a summary."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.excess, np.float64) / self.experiments + self.start_cost


class ByCycle(NamedTuple):
    """What a study sums over its campaigns, for each cycle from 1.

    Attributes:
        violations: Violating experiments.
        running: Whether the campaign hasn't failed.
        change: The reference's true cost less that of the start; 0 once it has failed.
        experiments: How many were made; 0 once it has failed.
        cost: The sum of their true costs, each less the optimal cost if the plant has its own.
        gap: The reference's true cost less the optimal one, if that moves; 0 once it has failed.
    """

    violations: Any
    running: Any
    change: Any
    experiments: Any
    cost: Any
    gap: Any = None


@dataclasses.dataclass(frozen=True)
class Summariser:
    """Runs one campaign, as the engine asks.

    Attributes:
        statistics: The user's functions of the trace.
        drawn: The names of the problem's numbers to report with the final reference, or None to
            report neither.
    """

    statistics: tuple[Statistic, ...] = ()
    drawn: tuple[str, ...] | None = None

    @property
    def any_length(self) -> bool:
        """A statistic is a function of a trace, whose shapes depend on the number of cycles."""
        return not self.statistics

    def __call__(
        self, key: Array, watched: Array, cycles: Array, *simulators: Simulator
    ) -> tuple[Summary, ByCycle]:
        (simulator,) = simulators
        summary, terms, last, outcomes = _run(key, watched, cycles, simulator, not self.any_length)
        if self.statistics:
            trace = as_trace(simulator, *outcomes)
            summary = summary._replace(statistics={f.name: f(trace) for f in self.statistics})
        if self.drawn is not None:
            numbers = named_leaves(simulator.problem)
            kept = {name: jnp.asarray(numbers[name]) for name in self.drawn}
            kept["final_reference"] = simulator.problem.task.unscale(last)
            summary = summary._replace(settings=kept)
        return summary, terms


summarise = Summariser()


def _run(
    key: Array, watched: Array, cycles: Array, simulator: Simulator, traced: bool
) -> tuple[Summary, ByCycle, Array, tuple[Outcome, Any]]:
    """The summary, each cycle's terms, the last reference, and the outcomes if they are traced."""
    task, own = simulator.problem.task, simulator.problem.optimal_cost
    fixed = 0.0 if own is None else own

    def away(reference: Array) -> Array:
        if task.contexts:  # their change is no move
            reference = task.in_context(reference, task.context_of(task.start))
        return jnp.abs(reference - task.start) > BOUND_TOLERANCE

    def record(summary: Summary, outcome: Outcome, cycle: Array) -> tuple[Summary, ByCycle]:
        excess = jnp.sum(jnp.where(outcome.probes.made, outcome.true[:, 0] - summary.start_cost, 0))
        experiments = jnp.sum(outcome.probes.made, dtype=jnp.int32)
        violations = jnp.sum(outcome.violations, dtype=jnp.int32)
        is_first = (summary.first_violation < 0) & (violations > 0)
        beyond, worst = beyond_limit(constraints := outcome.true[:, 1:]), summary.worst
        for row, is_beyond in zip(constraints, beyond, strict=True):
            worst = jnp.where(is_beyond & (row > worst), row, worst)
        unsafe = outcome.unsafe_recommendation
        # The cycles after a budget's end repeat the last reference, which may have been none.
        unsafe = jnp.where(outcome.status == Status.ENDED.value, summary.unsafe_answer, unsafe)
        summary = summary._replace(
            experiments=summary.experiments + experiments,
            violations=summary.violations + violations,
            by_constraint=summary.by_constraint + jnp.sum(beyond, 0, dtype=jnp.int32),
            worst=worst,
            first_violation=jnp.where(is_first, cycle, summary.first_violation),
            status=jnp.where(outcome.status == Status.ENDED.value, summary.status, outcome.status),
            cost=outcome.reference_cost,
            moved=summary.moved | jnp.any(away(outcome.reference)),
            excess=summary.excess + excess,
            unsafe_recommendation=summary.unsafe_recommendation | unsafe,
            unsafe_answer=unsafe,
            unjudged=summary.unjudged | ~jnp.all(jnp.isfinite(outcome.reference_constraints)),
            uncertified=summary.uncertified + (outcome.status == Status.UNCERTIFIED.value),
        )
        running = (outcome.status != Status.FAILED.value) & jnp.isfinite(summary.cost)
        optimum, gap = fixed, None
        if outcome.optimal_cost is not None:
            optimum = outcome.optimal_cost
            gap = jnp.where(running, summary.cost - optimum, 0)
            summary = summary._replace(optimal_costs=(summary.optimal_costs[0], optimum))
        cost = excess + experiments * (summary.start_cost - optimum)
        terms = (
            jnp.where(running, x, 0) for x in (summary.cost - summary.start_cost, experiments, cost)
        )
        return summary, ByCycle(violations, running, *terms)._replace(gap=gap)

    def advance(
        carry: tuple[Standing, Summary], cycle: Array
    ) -> tuple[tuple[Standing, Summary], Any]:
        standing, outcome = simulator.advance(carry[0], key, cycle)
        summary, terms = record(carry[1], outcome, cycle)
        if (kinks := simulator.driven.reported_kinks(outcome.info)) is not None:
            summary = summary._replace(kinks=summary.kinks | jnp.any(kinks))
        before = summary.visit
        visit = jax.lax.cond(
            cycle == watched, lambda: _visit(outcome, cycle, before), lambda: before
        )
        return (standing, summary._replace(visit=visit)), (terms, outcome if traced else None)

    standing, first = simulator.begin(key)
    zero, worst = jnp.int32(0), jnp.zeros_like(first.true[0, 1:])
    cost, no = first.reference_cost, jnp.array(False)
    none = zero, zero, worst.astype(jnp.int32), worst, zero - 1, zero
    visit = jnp.concatenate([jnp.zeros(1), first.probes.points[0], first.true[0]])
    summary = Summary(*none, cost, cost, no, jnp.zeros_like(cost), no, no, no, no, visit, zero, no)
    if first.optimal_cost is not None:
        summary = summary._replace(optimal_costs=(first.optimal_cost,) * 2)
    summary, terms = record(summary, first, zero)
    start = standing, summary._replace(began=terms.running)
    (standing, summary), (terms, outcomes) = scan_cycles(advance, start, cycles, if_needed)
    last = simulator.reference(standing)
    return summary._replace(changed=away(last)), terms, last, (first, outcomes)


def _visit(outcome: Outcome, cycle: Array, otherwise: Array) -> Array:
    """The cycles take turns at their probes."""
    points, made = outcome.probes
    probe = jax.lax.rem(cycle, jnp.int32(len(made)))
    visit = jnp.concatenate([cycle.astype(float)[None], points[probe], outcome.true[probe]])
    return jnp.where(made[probe], visit, otherwise)
