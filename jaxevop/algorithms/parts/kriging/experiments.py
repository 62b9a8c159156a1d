"""One experiment: a move toward the target from inside the limits, a blind probe, or a repeat."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.kriging import constants
from jaxevop.algorithms.parts.kriging.rays import Candidates, along_rays, origins
from jaxevop.algorithms.parts.kriging.target import Target
from jaxevop.algorithms.parts.protocols import Situation
from jaxevop.core.numerics import safe_divide, safe_norm
from jaxevop.core.pytree import choose, unchecked


def experiment(
    now: Situation, target: Target, room: Array, row: Array, normals: Array
) -> tuple[Array, Array]:
    """A point, and whether to try it.

    Args:
        now: The domain, a ``Kriging`` and a ``KrigingSafeSet``.
        target: The model's optimum.
        room: A further distance to keep from the limits.
        row: Its place in the batch.
        normals: n + 2 standard normal numbers.
    """
    (domain, model, _, reference), known = now, now.model.state
    latest, _, deepest = origins(now)
    # A reference that has fallen back to the start is no place to go on from.
    reference = jnp.where(safe_norm(reference - target.point) <= constants.REACH, reference, latest)
    doubt = jnp.where(model.is_free[None], known.doubt / known.scale[:, None], 0)
    aims, width = _aims(now, target, room, jnp.argmax(jnp.max(doubt, axis=1)), normals)

    # The least known axis gets rays of its own, since rounding to steps may never move it else.
    rank = row % len(domain.task.free)
    axis = np.arange(len(reference)) == _ranked(jnp.max(doubt, axis=0), rank)
    sides = jnp.where(axis, jnp.maximum(now.safe_set.steps, width), 0)[None] * np.array([[1], [-1]])
    starts = jnp.stack([*[latest] * 4, reference, reference, deepest, reference, reference])
    goals = jnp.vstack([aims[1:], aims[1:3], aims[:1], reference[None] + sides])
    roomier = unchecked(now.safe_set, slack=constants.EXPERIMENT_SLACK)
    found = along_rays(now._replace(safe_set=roomier), starts, jnp.clip(goals, 0, 1))

    moves = jnp.minimum(*(safe_norm(found.points - x[None]) for x in (latest, reference)))
    longest = jnp.minimum(jnp.max(jnp.where(found.safe, moves, 0)), jnp.min(now.safe_set.radius))
    information = jnp.max(jnp.log1p((found.deviation / known.unit[None]) ** 2), axis=1) / 2
    away = safe_norm(found.points - aims[:1]) / (longest + constants.BLIND)
    chosen = found.best(away - constants.INFORMATION * information)

    others = _uncertified(now, axis, row, stuck=longest < constants.BLIND / 2)
    toward = jnp.sum(sides * (aims[1] - reference)[None], axis=1)
    other = others.best(jnp.concatenate([-toward, jnp.array([1, -jnp.inf])]))  # a repeat is first
    chosen = choose(other.safe, other, chosen)
    # Where nothing is safe, it steps back if at least the confidence bounds allow that.
    return chosen.points, chosen.safe | (chosen.excess <= 0)


def _aims(
    now: Situation, target: Target, room: Array, output: Array, normals: Array
) -> tuple[Array, Array]:
    """Points inside the limits, the first by the target and four beside it; and how far beside.

    They lie along a draw from an output's errors in slope, so mostly where it is least known.
    """
    known, n = now.model.state, len(now.reference)
    spread = known.posterior.spread[output, : n + 1, 1 : n + 1]
    aside = jnp.where(now.model.is_free, jnp.sum(normals[:-1, None] * spread, axis=0), 0)
    ends = now.reference, now.domain.placed(known.origin)
    left = jnp.minimum(*(safe_norm(target.point - x) for x in ends))
    left = jnp.minimum(left, constants.MOST_LEFT * jnp.min(now.safe_set.radius))
    # Slopes are best measured over the length at which the cost bends by one σ. The random factor
    # mixes short moves, which tighten the bounds at the optimum, with long ones.
    natural = jnp.minimum(known.variances[0, 0] ** -0.25, constants.REACH / 2) * normals[-1] ** 2
    width = jnp.maximum(constants.SIDEWAYS * left, natural)
    aside *= safe_divide(width, safe_norm(aside))
    depth = constants.CENTRING * jnp.maximum(left, width) + room
    multiples = jnp.array([0, 1, -1, 3, -3])
    return jax.lax.map(
        lambda x: target.inside(now, target.point + x * aside, depth), multiples
    ), width


def _uncertified(now: Situation, axis: Array, row: Array, stuck: Array) -> Candidates:
    """What needn't pass the safe set: blind probes up and down an axis, the start, and a repeat."""
    (domain, model, safe_set, reference), task = now, now.domain.task
    known, store, start = model.state, model.state.store, domain.placed(jnp.asarray(task.start))
    length = jnp.clip(task.safe_radius, constants.BLIND, constants.REACH)
    probe = jnp.where(axis, jnp.maximum(safe_set.steps, length), 0)
    waiting = jnp.any(store.doubted != 0, axis=0)
    repeat = store.points[_ranked(jnp.where(waiting, 1 + store.age, 0), row)]
    found = Candidates.at(now, jnp.vstack([start + probe, start - probe, start, repeat]))

    # No reading has tested a slope whose doubt is still near its prior's.
    unknown = jnp.any(known.doubt > known.scale[:, None] * constants.FLAT_PRIOR / 10, axis=0)
    # A start near a limit takes many readings to certify. A whole step is too risky for that.
    stuck &= safe_norm(reference - start) <= constants.SAME_POINT
    needed = jnp.any(axis & (unknown | (stuck & (safe_set.steps == 0))))
    # A context's slope comes first, from the start's own settings: the context won't wait.
    first = jnp.any(unknown & (jnp.abs(start - task.start) > constants.BLIND))
    needed = jnp.where(first, np.arange(3) == 2, needed)
    # The start is taken to be safe while the contexts are near their first values.
    alike = jnp.all(jnp.abs(start - task.start) <= safe_set.radius / constants.CONTEXT_RADII)
    may_probe = found.safe[:3] | found.safe[2] | (alike & safe_set.trusts_the_user(model))
    if domain.has_steps:  # a whole step is taken blind only from a start that reads as safe
        is_step = jnp.any(axis & (safe_set.steps > 0))
        clear = jnp.all(found.mean[2, 1:] + found.deviation[2, 1:] <= 0)
        may_probe &= ~is_step | clear | (np.arange(3) == 2)

    may_repeat = row < jnp.sum(waiting)
    if task.contexts:  # they have changed since; but the wild reading has widened the bounds
        may_repeat &= jnp.all((found.mean + safe_set.margin / 2 * found.deviation)[-1, 1:] <= 0)
    allowed = jnp.append(needed & may_probe, may_repeat)
    return found._replace(safe=allowed & (found.excess < jnp.inf))


def _ranked(values: Array, rank: Array) -> Array:
    """The place of the largest value but so many; of equal ones the first comes first."""
    earlier = np.tri(len(values), k=-1, dtype=bool)
    ahead = (values[None] > values[:, None]) | ((values[None] == values[:, None]) & earlier)
    return jnp.argmax(jnp.sum(ahead, axis=1) == rank)
