"""Experiments that head for the model's optimum from inside the limits, and the best safe point."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.parts.kriging import constants
from jaxevop.algorithms.parts.kriging.rays import Candidates, along_rays
from jaxevop.algorithms.parts.kriging.target import Target
from jaxevop.algorithms.parts.protocols import Decision, Model, Proposal, Readings, Situation
from jaxevop.core import random
from jaxevop.core.numerics import safe_divide, safe_norm
from jaxevop.core.pytree import static, unchecked


class InteriorState(NamedTuple):
    """What an ``InteriorProposal`` carries from one cycle to the next.

    Attributes:
        target: The model's optimum.
        upper_bound: The bound on each constraint at the reference.
        certified: Whether the reference is known to be safe.
        change: The contexts' usual change between two readings.
        key: The campaign's, as two words.
        cycles: How many have ended.
    """

    target: Target
    upper_bound: Array
    certified: Array
    change: Array
    key: Array
    cycles: Array


class InteriorProposal(Proposal):
    """The proposal of ``GpEvop``, for a ``Kriging`` and a ``KrigingSafeSet``.

    Like a predictor-corrector method, it finds the model's optimum, and then aims inside the limits
    by a part of the way that is left. Each experiment goes as far as is safe toward that aim, or to
    one side of it.

    Attributes:
        batch: The experiments in a cycle.
    """

    batch: int = static()

    keeps_to_steps = True

    def init(self, now: Situation, key: Array) -> Self:
        """The start is the first target."""
        words = random.key_words(jax.random.key(0) if key is None else key)
        standing = jnp.zeros_like(now.model.state.unit[1:]), ~now.safe_set.state
        return self.with_state(
            InteriorState(Target.at_start(now), *standing, jnp.zeros(()), words, jnp.int32(0))
        )

    def probes(self, now: Situation) -> Probes:
        """Any wild reading is measured again first."""
        now, state = jax.lax.stop_gradient((now, self.state))
        normals = random.normals(state.key, state.cycles, (self.batch, len(now.reference) + 2))
        return Probes(
            *jax.lax.map(lambda x: _probe(now, state, *x), (jnp.arange(self.batch), normals))
        )

    def recommend(self, now: Situation) -> Array:
        """The safe point of least cost on the way from some readings to the target."""
        return self._planned(now)[1]

    def in_context(self, now: Situation) -> tuple[Self, Model, Array]:
        """The target and the recommendation are sought again."""
        proposal, reference = self._planned(now)
        change = safe_norm(now.domain.placed(now.model.state.origin) - now.model.state.origin)
        change = jnp.maximum(
            jnp.minimum(change, constants.REACH), constants.SCALE_MEMORY * self.state.change
        )
        return proposal.with_state(proposal.state._replace(change=change)), now.model, reference

    def decide(self, now: Situation, readings: Readings) -> Decision:
        """It has stalled while the start is safe only on the user's word."""
        proposal, reference = self._planned(now)
        proposal = proposal.with_state(proposal.state._replace(cycles=self.state.cycles + 1))
        bounds = now.safe_set.at_readings(now.model)
        stalled = ~jnp.any(jnp.all(bounds <= 0, axis=0))
        moved = safe_norm(reference - now.reference) > constants.LEAST_MOVE
        return Decision(proposal, now.model, reference, moved, stalled)

    def _planned(self, now: Situation) -> tuple[Self, Array]:
        now = jax.lax.stop_gradient(now)
        target, (domain, model, safe_set, old) = self.state.target.improved(now), now
        latest, best, deepest = _origins(now)
        retreat = target.inside(now, old, 2 * constants.CENTRING * jnp.min(safe_set.radius))
        start = domain.placed(jnp.asarray(domain.task.start))
        origins = jnp.stack([old, latest, best, start, deepest, old])
        goals = jnp.stack([*[target.point] * 4, old, retreat])
        nearer = unchecked(safe_set, radius=_shrunk(now, constants.REFERENCE_RADIUS))
        found = along_rays(now._replace(safe_set=nearer), origins, goals)
        cost = found.mean[:, 0] - model.state.level[0]
        chosen = found.best(cost + constants.REFERENCE_DOUBT * found.deviation[:, 0])
        reference = jnp.where(chosen.excess < jnp.inf, chosen.points, old)
        return self.with_state(
            self.state._replace(target=target, upper_bound=chosen.bounds, certified=chosen.safe)
        ), reference


def _probe(now: Situation, state: InteriorState, row: Array, normals: Array) -> tuple[Array, Array]:
    """One experiment of a batch, and whether to make it."""
    (domain, model, _, reference), target = now, state.target
    known, n = model.state, len(reference)
    latest, _, deepest = _origins(now)

    # Aside lies a draw from the slopes' errors, which is mostly where they are least known.
    is_free = np.isin(np.arange(n), domain.task.free)
    doubt = jnp.where(is_free[None], known.doubt / known.scale[:, None], 0)
    spread = known.posterior.spread[jnp.argmax(jnp.max(doubt, axis=1)), : n + 1, 1 : n + 1]
    aside = jnp.where(is_free, jnp.sum(normals[: n + 1, None] * spread, axis=0), 0)
    left = jnp.minimum(safe_norm(target.point - reference), safe_norm(target.point - latest))
    left = jnp.minimum(left, constants.MOST_LEFT * jnp.min(now.safe_set.radius))
    # Slopes are best measured over the length at which the cost bends by one σ.
    natural = jnp.minimum(known.variances[0, 0] ** -0.25, constants.REACH / 2) * normals[-1] ** 2
    width = jnp.maximum(constants.SIDEWAYS * left, natural)
    aside *= safe_divide(width, safe_norm(aside))
    depth = (
        constants.CENTRING * jnp.maximum(left, width) + constants.CONTEXT_CENTRING * state.change
    )
    aims = jax.lax.map(
        lambda x: target.inside(now, target.point + x * aside, depth), jnp.array([0, 1, -1, 3, -3])
    )

    axis = np.arange(n) == _ranked(jnp.max(doubt, axis=0), row % len(domain.task.free))
    sides = jnp.where(axis, jnp.maximum(_steps(now), width), 0)[None] * np.array([[1], [-1]])
    origins = jnp.stack([*[latest] * 4, reference, reference, deepest, reference, reference])
    goals = jnp.vstack([aims[1:], aims[1:3], aims[:1], reference[None] + sides])
    found = along_rays(now, origins, jnp.clip(goals, 0, 1))
    found = jax.tree.map(lambda *x: jnp.concatenate(x), found, _uncertified(now, axis, row, found))

    away = safe_norm(found.points - aims[:1])
    moves = jnp.minimum(
        safe_norm(found.points - latest[None]), safe_norm(found.points - reference[None])
    )
    longest = jnp.max(jnp.where(found.safe, moves, 0)) + constants.BLIND
    information = jnp.max(jnp.log1p((found.deviation / known.unit[None]) ** 2), axis=1) / 2
    loss = away / longest - constants.INFORMATION * information
    chosen = found.best(loss.at[-1].set(-jnp.inf))
    # Where nothing is safe, it steps back if at least the confidence bounds allow that.
    return chosen.points, chosen.safe | (chosen.excess <= 0)


def _uncertified(now: Situation, axis: Array, row: Array, others: Candidates) -> Candidates:
    """Experiments that needn't pass the safe set: two blind probes, and then a repeat."""
    (domain, model, safe_set, _), task = now, now.domain.task
    store, start = model.state.store, jnp.asarray(task.start)
    length = jnp.maximum(
        jnp.maximum(_steps(now), constants.BLIND), jnp.minimum(task.safe_radius, constants.REACH)
    )
    blind = start[None] + jnp.where(axis, length, 0)[None] * np.array([[1], [-1], [0]])
    waiting = jnp.any(store.doubted != 0, axis=0)
    slot = _ranked(jnp.where(waiting, 1 + store.age, 0), row)
    found = Candidates.at(now, jnp.vstack([blind, store.points[slot]]))

    # The first contexts are taken to be near enough to the start's for it to be safe.
    unchanged = jnp.all(
        jnp.abs(domain.placed(start) - start) <= safe_set.radius / constants.CONTEXT_RADII
    )
    may_probe = (unchanged & ~safe_set.state & ~jnp.any(store.doubted[1:] > 0)) | found.safe[2]
    unknown = jnp.any(model.state.doubt > model.state.scale[:, None] * constants.FLAT_PRIOR / 10, 0)
    moves = jnp.any(others.safe & (safe_norm(others.points - now.reference[None]) > constants.BLIND / 2))
    # A whole step is a risk, which only an unknown slope is worth.
    needed = jnp.any(axis & (unknown | (~moves & (safe_norm(now.reference - domain.placed(start)) <= constants.SAME_POINT) & (_steps(now) == 0))))
    # The wild reading has widened the bounds that it had passed, so its repeat keeps half of them.
    bounds = found.mean[-1] + safe_set.margin / 2 * found.deviation[-1]
    may_repeat = (row < jnp.sum(waiting)) & (jnp.all(bounds[1:] <= 0) | (not task.contexts))
    allowed = jnp.append(needed & (found.safe[:3] | may_probe), may_repeat)
    return found._replace(safe=allowed & (found.excess < jnp.inf))


def _origins(now: Situation) -> tuple[Array, Array, Array]:
    """Three readings' settings: the latest, the best safe one, and a recent one with much slack."""
    model, known = now.model, now.model.state
    bounds, store = now.safe_set.at_readings(model), known.store
    moves = now.domain.placed(store.points) - store.points
    changes = (
        jnp.sum(known.slopes[:, None] * moves[None], axis=2)
        if now.domain.task.contexts
        else 0 * store.values
    )
    bounds += changes[1:]
    room = jnp.min(-bounds / known.scale[1:, None], axis=0, initial=1)
    costs = jnp.where(
        store.usable[0] & (room >= 0), model.at_readings()[0][0] + changes[0], jnp.inf
    )
    remote = safe_norm(store.points - now.reference[None]) * constants.CENTRING
    slots = jnp.argmin(costs), jnp.argmax(room - remote)
    latest, best, deepest = now.domain.placed(
        jnp.stack([known.origin, *(store.points[i] for i in slots)])
    )
    return latest, best, deepest


def _steps(now: Situation) -> Array:
    dials = now.domain.task.dials
    return jnp.zeros_like(now.reference) if dials is None else dials.lengths(now.reference)


def _shrunk(now: Situation, factor: float) -> Array:
    """The radius times a factor along the free axes, but still room for a step."""
    radius = now.safe_set.radius
    is_free = np.isin(np.arange(len(radius)), now.domain.task.free)
    return jnp.where(
        is_free, jnp.maximum(factor * radius, jnp.minimum(2 * _steps(now), radius)), radius
    )


def _ranked(values: Array, rank: Array) -> Array:
    """The place of the largest value but so many; of equal ones the first comes first."""
    places = np.arange(len(values))
    ahead = (values[None] > values[:, None]) | (
        (values[None] == values[:, None]) & (places[None] < places[:, None])
    )
    return jnp.argmax(jnp.sum(ahead, axis=1) == rank)
