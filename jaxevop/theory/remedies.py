"""Section 2's two remedies for a reference that fails the back-off check."""

import enum
import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.theory import arguments
from jaxevop.theory.backoff import backoff, safe_radius, satisfies_backoff


class Slack(enum.IntEnum):
    """How a remedy ended. Arrays hold the integer; ``Slack(int(code)).message`` explains it.

    Attributes:
        ENOUGH: The back-off is met, so the ball is safe.
        TOO_LITTLE: The point is strictly feasible, and a smaller radius would do.
        NONE: No radius would: a constraint is at or above its limit, or a number isn't finite.
    """

    ENOUGH = 0
    TOO_LITTLE = 1
    NONE = 2

    @property
    def message(self) -> str:
        """What was found, and what to do if that is needed."""
        return _MESSAGES[self]


_MESSAGES = {
    Slack.ENOUGH: "the back-off is met",
    Slack.TOO_LITTLE: "the point is strictly feasible but misses the back-off; use a smaller "
    "radius or tighter constants",
    Slack.NONE: "no radius is safe: a constraint is at or above its limit, or a value or constant "
    "isn't finite; find another reference",
}


class Halving(NamedTuple):
    """The safe radius (0 unless ``status`` is ``Slack.ENOUGH``) and how often it was halved."""

    radius: Array
    halvings: Array
    status: Array


class Reference(NamedTuple):
    """The chosen row, whose ball is safe only if ``status`` is ``Slack.ENOUGH``."""

    row: Array
    status: Array


def halve_radius(
    values: Numbers, lipschitz: Numbers, radius: Numbers, *, max_halvings: int = 30
) -> Halving:
    """The first of δ, δ/2, δ/4, ... that passes the check.

    Args:
        values: The constraints at the centre, or upper bounds on them, shape ``(m,)``.
        lipschitz: Constants that hold on the first ball, and so on all the others, shape
            ``(m, n)``.
        radius: The first radius δ, or one for each input.
        max_halvings: After how many halvings to give up, at most 60.

    Returns:
        The safe ``radius``, the number of ``halvings``, and a ``Slack`` code as ``status``. The
        radius is 0 unless that is ``ENOUGH``.

    >>> [x.item() for x in halve_radius([-1.0], [[3.0, 4.0]], 0.5)]
    [0.125, 2, 0]
    """
    values, lipschitz = arguments.values_and_constants(values, lipschitz)
    chex.assert_rank(values, 1)
    radius = arguments.radii(radius, lipschitz.shape[-1])
    return _halve(values, lipschitz, radius, checks.integer("max_halvings", max_halvings, 0, 60))


def safer_reference(
    values: Numbers, lipschitz: Numbers, radius: Numbers, *, costs: Numbers | None = None
) -> Reference:
    """Choose among past measurements: the cheapest that passes the check, or else the safest.

    The safest is the one with the largest safe radius, and so the best to try ``halve_radius`` on.

    Args:
        values: Upper bounds on the constraints at p past points, shape ``(p, m)``.
        lipschitz: Constants that hold around them all, or around each, shape ``(p, m, n)``.
        radius: The radius δ to keep.
        costs: The cost at each point, shape ``(p,)``. Without them, the safest point is chosen.

    Returns:
        The chosen ``row``, and a ``Slack`` code as ``status``. Its ball is safe only if that is
        ``ENOUGH``.

    >>> values = [[-1.0], [-9.0], [-3.0]]
    >>> int(safer_reference(values, [[3.0, 4.0]], 0.5, costs=[0.0, 2.0, 1.0]).row)
    2
    """
    values, lipschitz = arguments.values_and_constants(values, lipschitz)
    chex.assert_rank(values, 2)
    if len(values) == 0:
        raise ValueError("values is empty; give at least one past measurement")
    radius = arguments.radii(radius, lipschitz.shape[-1])
    if costs is not None:
        costs = jnp.asarray(costs, float)
        chex.assert_shape(costs, (len(values),))
    return _choose(values, lipschitz, radius, costs)


@functools.partial(jax.jit, static_argnames="last")
def _halve(values: Array, lipschitz: Array, radius: Array, last: int) -> Halving:
    factors = jnp.asarray(0.5 ** np.arange(last + 1), float)
    backoffs = factors[:, None] * backoff(lipschitz, radius)[None]
    passes = jnp.all(jnp.isfinite(values)[None] & (values[None] <= -backoffs), axis=1)
    found = jnp.any(passes)
    halvings = jnp.where(found, jnp.argmax(passes), last)
    status = _status(found, safe_radius(values, lipschitz))
    return Halving(jnp.where(found, radius * factors[halvings], 0), halvings, status)


@jax.jit
def _choose(values: Array, lipschitz: Array, radius: Array, costs: Array | None) -> Reference:
    passes = satisfies_backoff(values, lipschitz, radius)
    reach = safe_radius(values, lipschitz * jnp.broadcast_to(radius, lipschitz.shape))
    row = jnp.argmax(jnp.where(passes == jnp.any(passes), reach, -1))
    if costs is not None:
        priced = passes & jnp.isfinite(costs)
        row = jnp.where(jnp.any(priced), jnp.argmin(jnp.where(priced, costs, jnp.inf)), row)
    return Reference(row, _status(passes[row], safe_radius(values[row], lipschitz[row])))


def _status(passes: Array, reach: Array) -> Array:
    failure = jnp.where(reach > 0, Slack.TOO_LITTLE.value, Slack.NONE.value)
    return jnp.where(passes, Slack.ENOUGH.value, failure).astype(jnp.int32)
