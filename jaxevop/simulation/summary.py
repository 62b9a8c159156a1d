"""One campaign, boiled down to what a study keeps of it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import lanes
from jaxevop.core.numerics import power_of_two
from jaxevop.core.pytree import named_leaves
from jaxevop.core.task import BOUND_TOLERANCE, Status
from jaxevop.simulation.run import as_trace
from jaxevop.simulation.simulator import Outcome, Simulator, Standing
from jaxevop.simulation.statistic import Statistic


class Summary(NamedTuple):
    """What a study keeps of each campaign.

    Attributes:
        experiments: How many were made.
        violations: How many of them violated.
        by_constraint: How many violated each constraint.
        worst: The largest true value of each constraint, or 0.
        first_violation: The first cycle with a violation, or -1.
        status: The last cycle's.
        start_cost: The true cost at the start.
        cost: The true cost at the last reference.
        moved: Whether the reference ever left the start.
        excess: The sum over all experiments of their true cost less that of the start.
        changed: Which of its inputs ended elsewhere.
        statistics: The user's own, by name.
        settings: The final reference and what was drawn, by name, if they were asked for.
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
    changed: Any = None
    statistics: Any = None
    settings: Any = None

    @property
    def completed(self) -> np.ndarray:
        """Which campaigns ran to their end, for a summary in NumPy arrays."""
        return np.asarray((self.status != Status.FAILED.value) & np.isfinite(self.cost))

    @property
    def experiment_cost(self) -> np.ndarray:
        """The mean true cost of each campaign's experiments, for such a summary."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.excess, np.float64) / self.experiments + self.start_cost


class CycleSums(NamedTuple):
    """Sums over a chunk's campaigns, for each cycle from 0.

    Attributes:
        violations: Violating experiments.
        running: Campaigns that haven't failed.
        pivot: The first campaign's change: its reference's true cost less that of its start.
        unit: The size of that campaign's costs.
        deviations: The sum of the changes less the pivot, in that unit. A sum of squares that
            isn't centred would lose the spread to rounding.
        squares: The sum of their squares.
        visits: One probe of the chunk's first campaign: whether it was made, its scaled point, and
            the true outputs there.
    """

    violations: Array
    running: Array
    pivot: Array
    unit: Array
    deviations: Array
    squares: Array
    visits: Array


@dataclasses.dataclass(frozen=True)
class Summariser:
    """Runs a campaign in a lane. The sums are over all lanes that are ``counted``.

    Attributes:
        statistics: The user's functions of the trace.
        drawn: The names of the problem's numbers to report with the final reference, or None to
            report neither.
    """

    statistics: tuple[Statistic, ...] = ()
    drawn: tuple[str, ...] | None = None

    def __call__(
        self, key: Array, counted: Array, cycles: int, simulator: Simulator
    ) -> tuple[Summary, CycleSums]:
        summary, sums, last, outcomes = _run(key, counted, cycles, simulator, bool(self.statistics))
        if self.statistics:
            trace = as_trace(simulator, *outcomes)
            summary = summary._replace(statistics={f.name: f(trace) for f in self.statistics})
        if self.drawn is not None:
            numbers = named_leaves(simulator.problem)
            kept = {name: jnp.asarray(numbers[name]) for name in self.drawn}
            kept["final_reference"] = simulator.problem.task.unscale(last)
            summary = summary._replace(settings=kept)
        return summary, sums


summarise = Summariser()


def _run(
    key: Array, counted: Array, cycles: int, simulator: Simulator, traced: bool
) -> tuple[Summary, CycleSums, Array, tuple[Outcome, Any]]:
    """The summary, the sums, the last reference, and the outcomes if the trace is needed."""
    task = simulator.problem.task
    noise = task.noise[0]

    def away(reference: Array) -> Array:
        return jnp.abs(reference - task.start) > BOUND_TOLERANCE

    def record(summary: Summary, outcome: Outcome, cycle: Array) -> tuple[Summary, Any]:
        excesses, constraints = outcome.true[:, 0] - summary.start_cost, outcome.true[:, 1:]
        violations = jnp.sum(outcome.violations, dtype=jnp.int32)
        is_first = (summary.first_violation < 0) & (violations > 0)
        summary = Summary(
            experiments=summary.experiments + jnp.sum(outcome.probes.made, dtype=jnp.int32),
            violations=summary.violations + violations,
            by_constraint=summary.by_constraint + jnp.sum(constraints > 0, 0, dtype=jnp.int32),
            worst=functools.reduce(lambda a, b: jnp.where(b > a, b, a), constraints, summary.worst),
            first_violation=jnp.where(is_first, cycle, summary.first_violation),
            status=outcome.status,
            start_cost=summary.start_cost,
            cost=outcome.reference_cost,
            moved=summary.moved | jnp.any(away(outcome.reference)),
            excess=summary.excess + jnp.sum(jnp.where(outcome.probes.made, excesses, 0)),
        )
        return summary, _sums(summary, outcome, cycle, counted, violations, noise)

    def advance(
        carry: tuple[Standing, Summary], cycle: Array
    ) -> tuple[tuple[Standing, Summary], Any]:
        standing, outcome = simulator.advance(carry[0], key, cycle)
        summary, sums = record(carry[1], outcome, cycle)
        return (standing, summary), (sums, outcome if traced else None)

    standing, first = simulator.begin(key)
    zero, worst = jnp.int32(0), jnp.zeros_like(first.true[0, 1:])
    cost, moved = first.reference_cost, jnp.array(False)
    none = zero, zero, worst.astype(jnp.int32), worst, zero - 1, zero
    empty = Summary(*none, cost, cost, moved, jnp.zeros_like(cost))
    summary, head = record(empty, first, zero)
    numbers = jnp.arange(1, cycles + 1, dtype=jnp.int32)
    (standing, summary), (tail, outcomes) = jax.lax.scan(advance, (standing, summary), numbers)
    counts, rest = (jnp.concatenate([x[None], y]) for x, y in zip(head, tail, strict=True))
    last = simulator.algorithm.reference(task, standing.state)
    sums = CycleSums(*counts.T, *rest.T[:4], rest[:, 4:])  # type: ignore[call-arg]
    return summary._replace(changed=away(last)), sums, last, (first, outcomes)


def _sums(
    summary: Summary,
    outcome: Outcome,
    cycle: Array,
    counted: Array,
    violations: Array,
    noise: Array,
) -> tuple[Array, Array]:
    """One cycle's ``CycleSums``: the whole numbers, and the rest in a row."""
    points, made = map(lanes.first, outcome.probes)
    probe = jax.lax.rem(cycle, jnp.int32(len(made)))
    visit = jnp.hstack([made[:, None].astype(float), points, lanes.first(outcome.true)])[probe]

    start, cost = (
        jnp.nan_to_num(lanes.first(x), posinf=0, neginf=0)
        for x in (summary.start_cost, summary.cost)
    )
    unit = power_of_two(jnp.abs(start) + jnp.abs(cost) + noise)
    running = counted & (outcome.status != Status.FAILED.value) & jnp.isfinite(summary.cost)
    deviation = jnp.where(running, (summary.cost - summary.start_cost) - (cost - start), 0) * (
        1 / unit
    )
    counts = jnp.stack([jnp.where(counted, violations, 0), running.astype(jnp.int32)])
    counts, moments = jax.lax.psum((counts, jnp.stack([deviation, deviation**2])), lanes.AXIS)
    return counts, jnp.hstack([cost - start, unit, moments, visit])
