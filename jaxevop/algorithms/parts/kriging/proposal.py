"""Experiments that head for the model's optimum from inside the limits, and the best safe point."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.parts.kriging import constants
from jaxevop.algorithms.parts.kriging.experiments import experiment
from jaxevop.algorithms.parts.kriging.rays import along_rays, origins
from jaxevop.algorithms.parts.kriging.target import Target
from jaxevop.algorithms.parts.protocols import Decision, Model, Proposal, Readings, Situation
from jaxevop.core import random
from jaxevop.core.numerics import safe_norm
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
        room = constants.CONTEXT_CENTRING * state.change
        rows = jnp.arange(self.batch), normals
        return Probes(*jax.lax.map(lambda x: experiment(now, state.target, room, *x), rows))

    def recommend(self, now: Situation) -> Array:
        """The safe point of least cost on the way from some readings to the target."""
        return self._planned(now)[1]

    def in_context(self, now: Situation) -> tuple[Self, Model, Array]:
        """The target and the recommendation are sought again."""
        proposal, reference = self._planned(now)
        latest = now.model.state.origin
        change = jnp.minimum(safe_norm(now.domain.placed(latest) - latest), constants.REACH)
        change = jnp.maximum(change, constants.SCALE_MEMORY * self.state.change)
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
        latest, best, deepest = origins(now)
        retreat = target.inside(now, old, 2 * constants.CENTRING * jnp.min(safe_set.radius))
        start = domain.placed(jnp.asarray(domain.task.start))
        starts = jnp.stack([old, latest, best, start, deepest, old])
        goals = jnp.stack([*[target.point] * 4, old, retreat])
        shrunk = jnp.where(model.is_free, constants.REFERENCE_RADIUS, 1)
        nearer = unchecked(safe_set, radius=safe_set.radius * shrunk)
        found = along_rays(now._replace(safe_set=nearer), starts, goals)
        cost = found.mean[:, 0] - model.state.level[0]
        chosen = found.best(cost + constants.REFERENCE_DOUBT * found.deviation[:, 0])
        reference = jnp.where(chosen.excess < jnp.inf, chosen.points, old)
        state = self.state._replace(target=target, upper_bound=chosen.bounds, certified=chosen.safe)
        return self.with_state(state), reference
