"""The settings at which a campaign has been, to go back to when its centre is no longer safe."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.kalman import deviation
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.algorithms.parts.protocols import Situation
from jaxevop.core.pytree import choose, unchecked
from jaxevop.core.task import BOUND_TOLERANCE


class Visits(NamedTuple):
    """The start, then a few centres since, from the newest. Outputs are in their own units.

    Attributes:
        points: Scaled, shape ``(t, n)``.
        values: The constraints as they were estimated there, shape ``(t, m)``.
        levels: The model's ``level`` at the time.
    """

    points: Array
    values: Array
    levels: Array

    @classmethod
    def of(cls, model: LocalQuadratic) -> Self:
        """The model's centre, in every place."""
        outputs = ((x * model.state.units)[1:] for x in (model.filter.value, model.state.level))
        return cls(*(jnp.tile(x[None], (constants.VISITS, 1)) for x in (model.centre, *outputs)))


class Trail(NamedTuple):
    """Where a campaign has been, and how it stands.

    Attributes:
        visits: Its earlier centres.
        was_safe: Whether any has been shown to be safe. Until then there is nowhere to go back to.
        lost: Whether the centre is no longer shown to be safe.
        halted: Whether it is not even likely to be, so that nothing may be tried.
        placed: Whether it was put there from outside, and hasn't been shown to be safe since.
    """

    visits: Visits
    was_safe: Array
    lost: Array
    halted: Array
    placed: Array

    @classmethod
    def begun(cls, now: Situation) -> Self:
        """The trail after the first experiment."""
        state, no = now.model.state, jnp.array(False)
        bounds = state.filter.value + now.safe_set.lesser.margin * deviation(state.noise)
        return cls(Visits.of(now.model), jnp.all((state.measured & (bounds <= 0))[1:]), no, no, no)

    def extended(self, now: Situation, read: Array) -> Self:
        """With the centre in it, if that was just ``read``: anew, or in place of the same point."""
        old, here = self.visits, Visits.of(now.model)
        squares = _squared_distances(now, old.points)
        safe = read & now.safe_set.certifies(now.model)
        is_new = safe & jnp.all(squares > (constants.VISIT_SPACING * now.model.radius) ** 2)
        later = jax.tree.map(lambda x, y: jnp.concatenate([x[:1], y[:1], x[1:-1]]), old, here)
        again = read & (squares <= BOUND_TOLERANCE**2)
        visits = choose(is_new, later, choose(again[:, None], here, old))
        return self._replace(visits=visits, was_safe=self.was_safe | safe)

    def judged(self, now: Situation) -> Self:
        """How it stands at a centre that was put there from outside."""
        lost = self.was_safe & ~now.safe_set.certifies(now.model)
        placed = jnp.array(True)
        return self._replace(lost=lost, halted=lost & ~_stands(now, placed)[1], placed=placed)

    def retreat(self, now: Situation, moved: LocalQuadratic) -> tuple[Self, LocalQuadratic, Array]:
        """Go back if the centre isn't shown to be safe, either before its move or after it.

        It goes to the nearest visit that leaves the whole margin, or else to the likeliest one.

        Returns:
            The trail, the model about the centre that is taken, and whether that is a visit.
        """
        after = now._replace(model=moved)
        cornered = self.was_safe & ~_has_room(now, self.placed) & ~_has_room(after, self.placed)
        no = jnp.array(False)
        goes, lost, halted, centre, kalman, suspects = jax.lax.cond(
            cornered, lambda: self._way_back(after), lambda: (no, no, no, *_local(moved))
        )
        model = moved.state._replace(centre=centre, filter=kalman, suspects=suspects)
        return self._replace(lost=lost, halted=halted), moved.with_state(model), goes

    def _way_back(self, now: Situation) -> tuple[Any, ...]:
        """Whether to go, ``lost`` and ``halted`` after that, and the model's local parts."""
        (domain, model, safe_set, _), visits = now, self.visits
        kalman, units = model.filter, model.state.units[None, 1:]
        points = domain.nearest(visits.points)
        visited = jnp.where(model.is_context[None], visits.points, points)
        # Each has changed as the centre has: with the plant's level, and with the contexts.
        change = model.state.level[None, 1:] - visits.levels / units
        then = values = visits.values / units + change
        variances = doubts = kalman.noise[None, 1:] + (constants.UNEVEN_CHANGE * change) ** 2
        if model.contexts:
            effect, doubt = kalman.without_value().predict(
                model.offsets(visited) - model.offsets(points)
            )
            variances += (constants.UNEVEN_CHANGE * effect[:, 1:]) ** 2
            values, doubts = then - effect[:, 1:], variances + doubt[:, 1:] ** 2

        rooms = _least_room(values, deviation(doubts))
        is_start = np.arange(constants.VISITS) == 0
        fit = domain.permits(points) & _worth_trying(now, rooms, is_start, self.placed)
        # Scaled distances are too small to matter, but between those that leave the whole margin.
        merits = jnp.minimum(rooms, safe_set.margin) - _squared_distances(now, points) / 100
        best = jnp.argmax(jnp.where(fit, merits, -jnp.inf))
        room, stands = _stands(now, self.placed)
        goes = fit[best] & (~stands | (rooms[best] > room))
        sure = (rooms[best] >= safe_set.lesser.margin) & model.knows_context
        lost = ~jnp.where(goes, sure, safe_set.certifies(model) & domain.permits(model.centre))
        there = model.restarted(points[best], visited[best], then[best], variances[best])
        return goes, lost, lost & ~goes & ~stands, *choose(goes, _local(there), _local(model))


def _local(model: LocalQuadratic) -> tuple[Any, ...]:
    """What a retreat changes."""
    return model.centre, model.filter, model.state.suspects


def _has_room(now: Situation, placed: Array) -> Array:
    """Whether the centre may stay. A context can take it past a known constraint.

    One that was ``placed`` needs the whole margin: it may have been chosen under other limits, and
    with less, no probe would be safe but a repeat of itself.
    """
    domain, model, safe_set, _ = now
    margin = jnp.where(placed, safe_set.margin, safe_set.lesser.margin)
    room = ~unchecked(safe_set, margin=margin).is_unsure(model)
    return room & domain.permits(model.centre) if domain.task.contexts else room


def _stands(now: Situation, placed: Array) -> tuple[Array, Array]:
    """The centre's room in standard deviations, and whether it is worth trying."""
    model, kalman = now.model, now.model.filter
    doubt = kalman.bound_here(1.0) - kalman.value
    room = _least_room(kalman.value[1:], doubt[1:])
    is_start = _squared_distances(now, jnp.asarray(model.start)[None])[0] <= BOUND_TOLERANCE**2
    return room, now.domain.permits(model.centre) & _worth_trying(now, room, is_start, placed)


def _worth_trying(
    now: Situation, room: Array, is_start: Array | np.ndarray, placed: Array
) -> Array:
    """Whether points with so much room, in standard deviations, may be probed blindly.

    Less is asked of the start, for which the user vouched, and less again while the plant and its
    limits are as they were: near a limit, noise alone would otherwise end the campaign. Nobody
    vouched for it under contexts that have never been seen.
    """
    model, kalman = now.model, now.model.filter
    since = -model.offsets(jnp.asarray(model.start)[None])
    since = jnp.where(model.is_context[None], since, 0)
    change = model.state.level + jnp.sum(kalman.slopes * since, axis=1)
    changed = placed | jnp.any((change > constants.SHIFTED * deviation(kalman.noise))[1:])
    at_start = jnp.where(changed, 0, -now.safe_set.lesser.margin)
    at_start = jnp.where(model.knows_context, at_start, constants.LIKELY)
    least = jnp.where(is_start, at_start, jnp.where(changed, constants.LIKELY, 0))
    return (room > least) & (is_start | model.knows_context)


def _least_room(values: Array, deviations: Array) -> Array:
    least = jnp.finfo(values.dtype).tiny ** 0.25
    rooms = jax.lax.stop_gradient(-values / jnp.maximum(deviations, least))
    return jnp.min(rooms, axis=-1, initial=jnp.inf)


def _squared_distances(now: Situation, points: Array) -> Array:
    """From the centre, in the scaled inputs that can be set."""
    return jnp.sum((now.domain.placed(points) - now.model.centre[None]) ** 2, axis=1)
