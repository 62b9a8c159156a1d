"""Probes along the axes from a centre that moves downhill, and keeps room for them."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.parts.local import constants, wild
from jaxevop.algorithms.parts.local.constants import NEAREST
from jaxevop.algorithms.parts.local.kalman import deviation
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.algorithms.parts.local.moves import Aim, Moves
from jaxevop.algorithms.parts.local.on_steps import OnSteps
from jaxevop.algorithms.parts.local.trail import Trail
from jaxevop.algorithms.parts.protocols import Decision, Proposal, Readings, Situation
from jaxevop.core.numerics import safe_divide, safe_max, safe_norm, safe_sqrt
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
        prompted: Whether earlier runs have shown which way the cost falls.
        trail: Where the centre has been.
    """

    centre_multipliers: Array
    reference_multipliers: Array
    move: Array
    spans: Array
    curvature_factor: Array
    remainder: Array | None
    prompted: Array
    trail: Trail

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
            prompted=jnp.array(False),
            trail=Trail.begun(now),
        )
        return self.with_state(state)

    def probes(self, now: Situation) -> Probes:
        """Each is as long as its upper bounds allow."""
        (domain, model, safe_set, _), moves = now, self._moves(now)
        axes, room = np.eye(len(model.centre), dtype=bool), moves.room
        spans, started = moves.spans(self.state.spans), jnp.all(model.state.started[1:])
        trail, given = self.state.trail, jnp.minimum(safe_set.depth(model), 1)
        started &= jnp.any(model.state.started)

        def offsets(lengths: Array) -> Array:
            return jnp.where(axes, lengths[:, None] * model.radius, 0)

        def longest(room: Array) -> Array:
            full = moves.shortened(jnp.clip(room, -spans, spans))
            lengths = jnp.where(started, full * safe_set.probe_fractions(model, full), full)
            lengths = jnp.where(jnp.abs(lengths) < given, jnp.clip(room, -given, given), lengths)
            permitted = domain.permitted_fraction(model.centre, offsets(lengths))
            return moves.shortened(lengths * permitted)

        up, down = map(moves.spans, wild.reaches(model.state.suspects))
        down, up = longest(jnp.maximum(room[0], -down)), longest(jnp.minimum(room[1], up))
        down, up = moves.lengthened((down, up))
        # Where nothing is shown to be safe, the probes are as blind as the first ones.
        escapes = started & ~trail.was_safe & jnp.any(safe_set.surely_violated(model)[1:])
        least = jnp.where(escapes, constants.ESCAPE, NEAREST)
        tries = moves.blind((jnp.maximum(room[0], -least), jnp.minimum(room[1], least)), escapes)
        down, up = choose(trail.lost | (jnp.maximum(up, -down) < least), tries, (down, up))
        sides = (
            offsets(moves.shortened(jnp.where(up < -constants.BLOCKED * down, down / 2, up))),
            offsets(moves.shortened(jnp.where(-down < constants.BLOCKED * up, up / 2, down))),
        )
        ways = jnp.stack(sides, axis=1)[model.free].reshape(-1, len(axes))
        points = model.centre[None] + moves.with_centre(ways)
        return Probes(points, jnp.full(len(points), ~trail.halted))

    def recommend(self, now: Situation) -> Array:
        """From the centre, the best point that a blind probe could start from."""
        return self._recommended(now)[0]

    def decide(self, now: Situation, readings: Readings) -> Decision:
        """Move the centre, and recommend from there."""
        read, safe_set = jnp.any(readings.usable), now.safe_set
        made = jnp.all(readings.usable[:, 1:], axis=1) & jnp.any(readings.usable, axis=1)
        longest = safe_max(jnp.abs(now.model.offsets(readings.points, made)), 0)
        spans = jnp.clip(constants.GROWTH * longest, NEAREST, 1)
        growing = jnp.any(spans >= constants.STILL_GROWING * self.state.spans)
        # Probes don't grow on a cycle that has to be repeated.
        waits = _waits(now.model)
        spans = jnp.where(waits, jnp.minimum(spans, self.state.spans), spans)
        trail = self.state.trail.extended(now, read)
        proposal = self.with_state(self.state._replace(spans=spans, trail=trail))
        downhill = ~waits & ~(self.state.prompted & growing & jnp.all(spans < 1))
        proposal, model, moved, blocked = proposal._settled(now, downhill, read, passing=read)
        reference, multipliers = proposal._recommended(now._replace(model=model))
        trail = proposal.state.trail
        trail = trail._replace(placed=trail.placed & trail.lost)
        state = proposal.state._replace(reference_multipliers=multipliers, trail=trail)
        stalled = (blocked & ~growing & ~waits) | ~read
        stalled |= safe_set.is_unsure(now.model) & safe_set.is_unsure(model)
        return Decision(self.with_state(state), model, reference, moved, stalled)

    def in_context(self, now: Situation) -> tuple[Self, LocalQuadratic, Array]:
        """The centre gives way as far as the contexts' new values call for."""
        centre = now.domain.placed(now.model.centre)
        before, now = now.model, now._replace(model=now.model.in_context(centre))
        proposal, model, *_ = self._settled(now, False, ~self.state.trail.halted, passing=False)
        state = proposal.state._replace(
            move=self.state.move,
            curvature_factor=self.state.curvature_factor,
            centre_multipliers=self.state.centre_multipliers,
        )
        same = jnp.all(centre == before.centre)
        state, learnt = choose(same, (self.state, before.state), (state, model.state))
        proposal, model = self.with_state(state), model.with_state(learnt)
        return proposal, model, proposal.recommend(now._replace(model=model))

    def at_rest(self, now: Situation) -> Self:
        """The proposal for a centre that was put elsewhere: nothing is left of earlier moves.

        That happens only in a campaign under way, which must not probe beyond a limit to get out.

        Args:
            now: The parts, with the model about the new centre.
        """
        remainder = None if self.state.remainder is None else jnp.zeros_like(self.state.remainder)
        trail = self.state.trail
        trail = trail._replace(was_safe=trail.was_safe | jnp.any(now.model.state.started[1:]))
        return self.with_state(self.state._replace(remainder=remainder, trail=trail.judged(now)))

    def prompted(self) -> Self:
        """The proposal after runs of another time, which must not hurry it past what it has seen.

        While its probes are still growing, the centre then stays, and only the reference gains.
        """
        return self.with_state(self.state._replace(prompted=jnp.array(True)))

    def _settled(
        self, now: Situation, downhill: Array | bool, may_move: Array, passing: Array | bool
    ) -> tuple[Self, LocalQuadratic, Array, Array]:
        """Itself and the model after a move or a retreat, whether it left, and was blocked."""
        state, move, blocked = self._moved(now, downhill)
        move = jnp.where(may_move, move, 0)
        trail, model, back = state.trail.retreat(now, now.model.moved(move, passing))
        # The slopes there are guesses, so the probes start short, as after a first cycle.
        state = state._replace(
            spans=jnp.where(back, constants.GROWTH * NEAREST, state.spans),
            remainder=None if state.remainder is None else jnp.where(back, 0, state.remainder),
            trail=trail,
        )
        moved = back | (safe_norm(move) > constants.LEAST_MOVE)
        return self.with_state(state), model, moved, blocked & ~back

    def _moved(self, now: Situation, downhill: Array | bool) -> tuple[AxialState, Array, Array]:
        """The state after the centre's move, that move, and whether the bounds blocked it."""
        state, kalman, moves = self.state, now.model.filter, self._moves(now)
        slopes, doubt, bounds = _linearised(now, now.safe_set.margin)
        thirds = constants.ROOM_AT_REST + constants.ROOM_FOR_SPEED * safe_norm(state.move)
        backoffs = self.room * thirds / 3 * (safe_norm(slopes) + now.safe_set.margin * doubt / 2)
        ahead = constants.FORESIGHT * jnp.maximum(kalman.drift, 0)
        if now.model.contexts:
            contexts = np.array(now.model.contexts)
            paces = safe_sqrt(now.model.state.seen.pace) / now.model.radii[contexts]
            ahead += constants.CONTEXT_ROOM * safe_norm(kalman.slopes[:, contexts] * paces[None])
        slack = (backoffs[: len(ahead)] + ahead) / constants.KEPT_ROOM
        if now.safe_set.kinked:
            ahead += constants.KINK_ROOM * now.safe_set.slope_jumps(now.model)
        backoffs += jnp.pad(ahead, (0, len(slopes) - len(ahead)))
        aim = self._aim(now, slopes, doubt, bounds, backoffs, state.centre_multipliers, downhill)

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
        model, safe_set, lost = now.model, now.safe_set.lesser, self.state.trail.lost
        slopes, doubt, bounds = _linearised(now, safe_set.margin)
        backoffs, multipliers = blind_rise(slopes), self.state.reference_multipliers
        aim = self._aim(now, slopes, doubt, bounds, backoffs, multipliers, ~_waits(model))
        moves = self._moves(now._replace(safe_set=safe_set))
        offset = jnp.where(lost, 0, moves.toward(aim, backoffs[: len(model.filter.noise)]))
        return jnp.clip(model.centre + offset * model.radius, 0, 1), aim.multipliers

    def _aim(
        self,
        now: Situation,
        slopes: Array,
        doubt: Array,
        bounds: Array,
        backoffs: Array,
        multipliers: Array,
        downhill: Array | bool,
    ) -> Aim:
        """The model's best move that keeps the back-offs, sought from the last multipliers.

        It heeds the cost only if it may go ``downhill``.
        """
        curvatures, steepness = now.model.filter.curvatures, safe_norm(slopes)
        units = safe_divide(1.0, steepness + doubt)
        weights = (jnp.append(1, multipliers) * units)[: len(curvatures), None]
        curvature = jnp.maximum(jnp.sum(weights * curvatures, axis=0), 0)
        damping = self.state.curvature_factor * curvature
        damping += constants.DOUBT_DAMPING * doubt[0] * units[0] + constants.LEAST_DAMPING
        # Within the safe radius, no limit is nearer than its edge.
        depth, measured = now.safe_set.depth(now.model), np.arange(len(bounds)) < len(curvatures)
        bounds = jnp.where(measured & (depth > 0), jnp.minimum(bounds, -depth * steepness), bounds)
        # No move of one radius makes up more than the steepness.
        slopes, excess = slopes * units[:, None], jnp.minimum(bounds + backoffs, steepness) * units
        # A retreat ignores the cost.
        pull = jnp.where(downhill & ~now.safe_set.is_unsure(now.model), slopes[0], 0)
        normals, excess = slopes[1:], excess[1:]
        return self._moves(now).best(pull, curvature, damping, normals, excess, multipliers)

    def _moves(self, now: Situation) -> Moves:
        dials, remainder = now.domain.task.dials, self.state.remainder
        return Moves(now) if dials is None else OnSteps(now, dials, remainder)


def blind_rise(slopes: Array) -> Array:
    """The most that a blind probe adds to each output."""
    return NEAREST * safe_max(jnp.abs(slopes), 1)


def _waits(model: LocalQuadratic) -> Array:
    """Whether a constraint has yet to be measured, or a high reading of one to be repeated."""
    return jnp.any(model.state.suspects[:, 1:] > 0) | ~jnp.all(model.state.started[1:])


def _linearised(now: Situation, margin: Numbers) -> tuple[Array, Array, Array]:
    """The slopes, their doubt and the bounds at the centre, with the known constraints last."""
    kalman, centre, free = now.model.filter, now.model.centre, now.model.free
    known = now.domain.known_gradients(centre) * now.model.radius
    doubt = jnp.pad(deviation(jnp.mean(kalman.slope_variances[:, free], axis=1)), (0, len(known)))
    bounds = jnp.append(kalman.bound_here(margin), now.domain.known_values(centre))
    slopes = jnp.concatenate([kalman.slopes, known])
    return jnp.where(now.model.is_context[None], 0, slopes), doubt, bounds
