"""What a policy is told of a campaign: measurements and the algorithm's reports, and no more."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.protocol import Algorithm
from jaxevop.core.numerics import safe_divide, safe_norm
from jaxevop.core.task import Task


class Seen(NamedTuple):
    """What is known before a cycle. Points are scaled to the unit box, and outputs are in σ.

    An output without noise is measured in hundredths of its first value.

    Attributes:
        cycle: The number of the coming cycle, from 1.
        reference: The algorithm's recommendation.
        move: How that changed in the last cycle.
        slack: How far each constraint's upper bound there lies below its limit. Before the first
            cycle, the first measurement stands in for the bound.
        backoff: The slack that the algorithm wants for each constraint; 0 at first.
        slopes: Those of the cost and the constraints, shape ``(1 + m, n)``. They are 0 at first,
            and for an algorithm that reports none.
        gain: How far the last cycle's mean measured cost lies below the first measurement.
        features: Eight numbers of a size near 1 for a network, whatever the size of the problem:
            the logarithm of the cycle, the length of the move, the gain, the steepness of the cost,
            and of the constraint with the least slack its slack, its back-off, its steepness, and
            the cosine between its slope and the cost's descent.
    """

    cycle: Array
    reference: Array
    move: Array
    slack: Array
    backoff: Array
    slopes: Array
    gain: Array
    features: Array


def seen_first(task: Task, first: Array) -> Seen:
    """After the first measurement."""
    start, slack = jnp.asarray(task.start, float), -(first / _units(task, first))[1:]
    slopes = jnp.zeros((len(first), len(start)))
    return _seen(
        jnp.int32(1), start, 0 * start, slack, jnp.zeros_like(slack), slopes, jnp.zeros(())
    )


def seen_next(
    task: Task,
    first: Array,
    before: Seen,
    algorithm: Algorithm,
    told: tuple[Any, Any],
    probes: Probes,
    measured: Array,
) -> Seen:
    """After a cycle. ``told`` is what the algorithm's ``tell`` made of its measurements."""
    (state, report), units = told, _units(task, first)
    reference, slopes = algorithm.reference(task, state), algorithm.reported_gradients(report)
    falls = jnp.where(probes.made, first[0] - measured[:, 0], 0) / units[0]
    count = jnp.sum(probes.made, dtype=float)
    return _seen(
        before.cycle + 1,
        reference,
        reference - before.reference,
        -report.upper_bound / units[1:],
        report.backoff / units[1:],
        before.slopes if slopes is None else slopes / units[:, None],
        jnp.where(count > 0, safe_divide(jnp.sum(falls), count), before.gain),
    )


def _units(task: Task, first: Array) -> Array:
    return jnp.where(task.noise > 0, task.noise, jnp.where(first != 0, jnp.abs(first) / 100, 1))


def _seen(*known: Array) -> Seen:
    cycle, _, move, slack, backoff, slopes, gain = known
    if len(slack):
        nearest = jnp.argmin(slack)
        slack, backoff, normal = slack[nearest], backoff[nearest], slopes[1:][nearest]
    else:
        slack, backoff, normal = jnp.zeros(()), jnp.zeros(()), jnp.zeros_like(move)
    steepness = safe_norm(slopes[0]), safe_norm(normal)
    cosine = safe_divide(-jnp.sum(slopes[0] * normal), steepness[0] * steepness[1])
    sizes = (
        50 * safe_norm(move),
        gain / 10,
        steepness[0] / 50,
        slack / 5,
        backoff / 5,
        steepness[1] / 50,
    )
    softened = [jnp.sign(x) * jnp.log(1 + jnp.abs(x)) for x in sizes]
    features = jnp.stack([jnp.log(cycle.astype(float)) / 2, *softened, cosine])
    return Seen(*known, features)  # type: ignore[call-arg]
