"""Probes along the axes from a centre that moves downhill, and keeps room for them."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.parts.local import constants
from jaxevop.algorithms.parts.local.constants import NEAREST
from jaxevop.algorithms.parts.local.kalman import deviation
from jaxevop.algorithms.parts.local.moves import Aim, Moves
from jaxevop.algorithms.parts.local.on_steps import OnSteps
from jaxevop.algorithms.parts.local.safe_set import LocalSafeSet
from jaxevop.algorithms.parts.protocols import Decision, Proposal, Readings, Situation
from jaxevop.core.numerics import safe_divide, safe_max, safe_norm
from jaxevop.core.pytree import Numbers, choose


class AxialState(NamedTuple):
    """What an ``AxialProposal`` carries from one cycle to the next, in radii.

    Attributes:
        centre_multipliers: The Lagrange multipliers of the centre's last move.
        reference_multipliers: Those of the way from the centre to the reference.
        move: The centre's last move, before rounding.
        spans: The longest probe allowed along each axis.
        curvature_factor: The factor on the model's curvature.
        remainder: What rounding to the inputs' steps has left of earlier moves; None without steps.
    """

    centre_multipliers: Array
    reference_multipliers: Array
    move: Array
    spans: Array
    curvature_factor: Array
    remainder: Array | None

    def stretched(self, ratio: Array) -> Self:
        """The same for a radius that is so many times as long."""
        return self._replace(
            move=self.move / ratio,
            spans=jnp.clip(self.spans / ratio, NEAREST, 1),
            remainder=None if self.remainder is None else self.remainder / ratio,
        )


class AxialProposal(Proposal):
    """A probe to each side along each axis, from the centre of a ``LocalQuadratic``.

    It needs a ``LocalSafeSet``. The centre takes the model's best move that keeps room for the next
    probes. The reference needs no such room, and so lies nearer the limits.

    Attributes:
        room: That room, in radii: two thirds of this at rest, and twice this at full speed.
    """

    room: Numbers

    keeps_to_steps = True

    def init(self, now: Situation, key: Array) -> Self:
        """The first probes know no slope, so they are short if there is any constraint."""
        start, measured = now.reference, len(now.model.filter.noise) - 1
        multipliers = jnp.zeros(measured + len(now.domain.known_values(start)))
        state = AxialState(
            centre_multipliers=multipliers,
            reference_multipliers=multipliers,
            move=jnp.zeros_like(start),
            spans=jnp.full_like(start, NEAREST if measured else 1),
            curvature_factor=jnp.full((), constants.FIRST_CURVATURE_FACTOR, float),
            remainder=jnp.zeros_like(start) if now.domain.has_steps else None,
        )
        return self.with_state(state)

    def probes(self, now: Situation) -> Probes:
        """Each is as long as its upper bounds allow."""
        (domain, model, safe_set, _), moves = now, self._moves(now)
        axes, room = np.eye(len(model.centre), dtype=bool), moves.room
        spans, started = moves.spans(self.state.spans), model.state.started

        def offsets(lengths: Array) -> Array:
            return jnp.where(axes, lengths[:, None] * model.radius, 0)

        def longest(room: Array) -> Array:
            full = moves.shortened(jnp.clip(room, -spans, spans))
            lengths = jnp.where(started, full * safe_set.probe_fractions(model, full), full)
            permitted = domain.permitted_fraction(model.centre, offsets(lengths))
            return moves.shortened(lengths * permitted)

        down, up = moves.lengthened((longest(room[0]), longest(room[1])))
        # Where nothing is shown to be safe, the probes are as blind as the first ones.
        lost = started & jnp.any(safe_set.surely_violated(model)[1:])
        least = jnp.where(lost, constants.ESCAPE, NEAREST)
        tries = moves.blind((jnp.maximum(room[0], -least), jnp.minimum(room[1], least)), lost)
        down, up = choose(jnp.maximum(up, -down) < least, tries, (down, up))
        sides = (
            offsets(moves.shortened(jnp.where(up < -constants.BLOCKED * down, down / 2, up))),
            offsets(moves.shortened(jnp.where(-down < constants.BLOCKED * up, up / 2, down))),
        )
        points = model.centre[None] + jnp.stack(sides, axis=1).reshape(-1, len(axes))
        return Probes(points, np.ones(len(points), bool))  # type: ignore[arg-type]

    def recommend(self, now: Situation) -> Array:
        """From the centre, the best point that a blind probe could start from."""
        return self._recommended(now)[0]

    def decide(self, now: Situation, readings: Readings) -> Decision:
        """Move the centre, and recommend from there."""
        made = jnp.all(readings.usable, axis=1)
        longest = safe_max(jnp.abs(now.model.offsets(readings.points, made)), 0)
        spans = jnp.clip(constants.GROWTH * longest, NEAREST, 1)
        state, move, blocked = self._moved(now)
        model = now.model.moved(move)
        reference, multipliers = self.with_state(state)._recommended(now._replace(model=model))

        stalled = blocked & jnp.all(spans < constants.STILL_GROWING * self.state.spans)
        stalled |= ~jnp.any(made)
        stalled |= now.safe_set.is_unsure(now.model) & now.safe_set.is_unsure(model)
        proposal = self.with_state(state._replace(spans=spans, reference_multipliers=multipliers))
        return Decision(proposal, model, reference, safe_norm(move) > constants.LEAST_MOVE, stalled)

    def at_rest(self) -> Self:
        """The proposal for a centre that was put elsewhere: nothing is left of earlier moves."""
        remainder = None if self.state.remainder is None else jnp.zeros_like(self.state.remainder)
        return self.with_state(self.state._replace(remainder=remainder))

    def spanning(self, deviations: Array) -> Self:
        """The proposal after runs of another time: probes may be as long as those lay apart."""
        spans = jnp.clip(2 * deviations, self.state.spans, 1)
        return self.with_state(self.state._replace(spans=spans))

    def _moved(self, now: Situation) -> tuple[AxialState, Array, Array]:
        """The state after the centre's move, that move, and whether the bounds blocked it."""
        state, kalman, moves = self.state, now.model.filter, self._moves(now)
        slopes, doubt, bounds = _linearised(now, now.safe_set.margin)
        thirds = constants.ROOM_AT_REST + constants.ROOM_FOR_SPEED * safe_norm(state.move)
        backoffs = self.room * thirds / 3 * (safe_norm(slopes) + now.safe_set.margin * doubt / 2)
        drift = jnp.pad(jnp.maximum(kalman.drift, 0), (0, len(slopes) - len(kalman.drift)))
        backoffs += constants.FORESIGHT * drift
        aim = self._aim(now, slopes, doubt, bounds + backoffs, state.centre_multipliers)

        slack = backoffs[: len(kalman.drift)] / constants.KEPT_ROOM
        safe = moves.safe_part(aim.move, slack)
        least = jnp.minimum(NEAREST / 2, safe_norm(aim.move) / constants.BLOCKED_MOVE)
        blocked = safe_norm(safe) < least
        move, unrounded, remainder = moves.carried_out(aim, jnp.where(blocked, 0, safe), slack)

        lengths = safe_norm(unrounded) * safe_norm(state.move)
        cosine = safe_divide(jnp.sum(unrounded * state.move), lengths)
        factor = state.curvature_factor * jnp.exp(-constants.CURVATURE_FACTOR_RATE * cosine)
        state = state._replace(
            centre_multipliers=aim.multipliers,
            move=unrounded,
            curvature_factor=jnp.clip(factor, *constants.CURVATURE_FACTORS),
            remainder=remainder,
        )
        return state, move, blocked

    def _recommended(self, now: Situation) -> tuple[Array, Array]:
        """The reference, and the multipliers that led to it."""
        model, safe_set = now.model, LocalSafeSet(constants.REFERENCE_MARGIN * now.safe_set.margin)
        slopes, doubt, bounds = _linearised(now, safe_set.margin)
        backoffs = blind_rise(slopes)
        aim = self._aim(now, slopes, doubt, bounds + backoffs, self.state.reference_multipliers)
        moves = self._moves(now._replace(safe_set=safe_set))
        offset = moves.toward(aim, backoffs[: len(model.filter.noise)])
        return jnp.clip(model.centre + offset * model.radius, 0, 1), aim.multipliers

    def _aim(
        self, now: Situation, slopes: Array, doubt: Array, excess: Array, multipliers: Array
    ) -> Aim:
        """The model's best move that makes up each excess, sought from the last multipliers."""
        curvatures, steepness = now.model.filter.curvatures, safe_norm(slopes)
        units = safe_divide(1.0, steepness + doubt)
        weights = (jnp.append(1, multipliers) * units)[: len(curvatures), None]
        curvature = jnp.maximum(jnp.sum(weights * curvatures, axis=0), 0)
        damping = self.state.curvature_factor * curvature
        damping += constants.DOUBT_DAMPING * doubt[0] * units[0] + constants.LEAST_DAMPING
        # No move of one radius makes up more than the steepness.
        slopes, excess = slopes * units[:, None], jnp.minimum(excess, steepness) * units
        # A retreat ignores the cost.
        pull = jnp.where(now.safe_set.is_unsure(now.model), 0, slopes[0])
        normals, excess = slopes[1:], excess[1:]
        return self._moves(now).best(pull, curvature, damping, normals, excess, multipliers)

    def _moves(self, now: Situation) -> Moves:
        dials, remainder = now.domain.task.dials, self.state.remainder
        return Moves(now) if dials is None else OnSteps(now, dials, remainder)


def blind_rise(slopes: Array) -> Array:
    """The most that a blind probe adds to each output."""
    return NEAREST * safe_max(jnp.abs(slopes), 1)


def _linearised(now: Situation, margin: Numbers) -> tuple[Array, Array, Array]:
    """The slopes, their doubt and the bounds at the centre, with the known constraints last."""
    kalman, centre = now.model.filter, now.model.centre
    known = now.domain.known_gradients(centre) * now.model.radius
    doubt = jnp.pad(deviation(jnp.mean(kalman.slope_variances, axis=1)), (0, len(known)))
    bounds = jnp.append(kalman.bound_here(margin), now.domain.known_values(centre))
    return jnp.concatenate([kalman.slopes, known]), doubt, bounds
