"""One campaign, boiled down to what a study keeps of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import lanes
from jaxevop.core.numerics import safe_divide
from jaxevop.core.task import BOUND_TOLERANCE, Status
from jaxevop.simulation.simulator import Outcome, Simulator, Standing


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
        moved: For each input, whether the reference ever left the start.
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

    @property
    def completed(self) -> np.ndarray:
        """Which campaigns ran to their end, for a summary in NumPy arrays."""
        return np.asarray((self.status != Status.FAILED.value) & np.isfinite(self.cost))


class CycleSums(NamedTuple):
    """Sums over a chunk's campaigns, for each cycle from 0.

    Attributes:
        violations: Violating experiments.
        running: Campaigns that haven't failed.
        mean: About the mean of their change: the reference's true cost less that of the start.
        unit: The mean size of that change.
        deviations: The sum of the changes less ``mean``, in that unit. A sum of squares that
            isn't centred would lose the spread to rounding.
        squares: The sum of their squares.
        visits: One probe of the chunk's first campaign: whether it was made, its scaled point, and
            the true outputs there.
    """

    violations: Array
    running: Array
    mean: Array
    unit: Array
    deviations: Array
    squares: Array
    visits: Array


def summarise(
    key: Array, counted: Array, cycles: int, simulator: Simulator
) -> tuple[Summary, CycleSums]:
    """Run a campaign in a lane. The sums are over all lanes that are ``counted``."""

    def record(summary: Summary, outcome: Outcome, cycle: Array) -> tuple[Summary, Any]:
        constraints = outcome.true[:, 1:]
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
            moved=summary.moved | (jnp.abs(outcome.reference - first.reference) > BOUND_TOLERANCE),
        )
        return summary, _sums(summary, outcome, cycle, counted, violations)

    def advance(
        carry: tuple[Standing, Summary], cycle: Array
    ) -> tuple[tuple[Standing, Summary], Any]:
        standing, outcome = simulator.advance(carry[0], key, cycle)
        summary, sums = record(carry[1], outcome, cycle)
        return (standing, summary), sums

    standing, first = simulator.begin(key)
    zero, worst = jnp.int32(0), jnp.zeros_like(first.true[0, 1:])
    cost, moved = first.reference_cost, jnp.zeros(first.reference.shape, bool)
    empty = Summary(zero, zero, worst.astype(jnp.int32), worst, zero - 1, zero, cost, cost, moved)
    summary, head = record(empty, first, zero)
    numbers = jnp.arange(1, cycles + 1, dtype=jnp.int32)
    (_, summary), tail = jax.lax.scan(advance, (standing, summary), numbers)
    return summary, CycleSums(
        *(jnp.concatenate([x[None], y]) for x, y in zip(head, tail, strict=True))
    )


def _sums(
    summary: Summary, outcome: Outcome, cycle: Array, counted: Array, violations: Array
) -> CycleSums:
    running = counted & (outcome.status != Status.FAILED.value) & jnp.isfinite(summary.cost)
    change = jnp.where(running, summary.cost - summary.start_cost, 0)
    counts = jnp.stack([jnp.where(counted, violations, 0), running.astype(jnp.int32)])
    counts, totals = jax.lax.psum((counts, jnp.stack([change, jnp.abs(change)])), lanes.AXIS)
    mean, unit = totals / jnp.maximum(counts[1], 1)
    deviation = jnp.where(running, change - mean, 0) * safe_divide(1.0, unit)
    moments = jax.lax.psum(jnp.stack([deviation, deviation * deviation]), lanes.AXIS)

    points, made = outcome.probes
    probe = jax.lax.rem(cycle, jnp.int32(len(made)))
    visit = jnp.concatenate([made[probe][None].astype(float), points[probe], outcome.true[probe]])
    visit = jax.lax.psum(jnp.where(jax.lax.axis_index(lanes.AXIS) == 0, visit, 0), lanes.AXIS)
    return CycleSums(counts[0], counts[1], mean, unit, moments[0], moments[1], visit)
