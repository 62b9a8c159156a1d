"""One campaign, boiled down to what a study keeps of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import lanes
from jaxevop.core.task import Status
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
    """

    experiments: Array
    violations: Array
    by_constraint: Array
    worst: Array
    first_violation: Array
    status: Array
    start_cost: Array
    cost: Array

    @property
    def completed(self) -> np.ndarray:
        """Which campaigns ran to their end, for a summary in NumPy arrays."""
        return np.asarray((self.status != Status.FAILED.value) & np.isfinite(self.cost))


class CycleSums(NamedTuple):
    """Sums over a chunk's campaigns, for each cycle from 0.

    Attributes:
        violations: Violating experiments.
        running: Campaigns that haven't failed.
        change: Their reference's true cost less that of their start.
        change_squared: The square of that.
    """

    violations: Array
    running: Array
    change: Array
    change_squared: Array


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
        )
        running = counted & (outcome.status != Status.FAILED.value) & jnp.isfinite(summary.cost)
        change = jnp.where(running, summary.cost - summary.start_cost, 0)
        counts = jnp.stack([jnp.where(counted, violations, 0), running.astype(jnp.int32)])
        return summary, jax.lax.psum((counts, jnp.stack([change, change * change])), lanes.AXIS)

    def advance(
        carry: tuple[Standing, Summary], cycle: Array
    ) -> tuple[tuple[Standing, Summary], Any]:
        standing, outcome = simulator.advance(carry[0], key, cycle)
        summary, sums = record(carry[1], outcome, cycle)
        return (standing, summary), sums

    standing, first = simulator.begin(key)
    zero, worst = jnp.int32(0), jnp.zeros_like(first.true[0, 1:])
    cost = first.reference_cost
    empty = Summary(zero, zero, worst.astype(jnp.int32), worst, zero - 1, zero, cost, cost)
    summary, head = record(empty, first, zero)
    numbers = jnp.arange(1, cycles + 1, dtype=jnp.int32)
    (_, summary), tail = jax.lax.scan(advance, (standing, summary), numbers)
    counts, changes = (jnp.concatenate([x[None], y]).T for x, y in zip(head, tail, strict=True))
    return summary, CycleSums(*counts, *changes)
