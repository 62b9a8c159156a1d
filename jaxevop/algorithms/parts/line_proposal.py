"""SafeLineBO's choices: safe Bayesian optimisation along one line after another."""

import enum
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.parts.protocols import Decision, Proposal, Readings, Situation
from jaxevop.core import random
from jaxevop.core.numerics import safe_divide, safe_norm
from jaxevop.core.pytree import Numbers, static

DIRECTIONS = ("random", "coordinate", "ascent")

# These four are the authors'. Gains are parts of the cost's distance from its prior mean.
LINE_GAIN = 0.01
"""A line is left early once it promises less."""

BALL_RADIUS = 0.1
"""The scaled radius within which a direction of descent is sought."""

LEAST_SHIFT = 0.02
BALL_GAIN = 0.005
"""That search counts only if it has moved by this part of the radius, and gained this much."""

RAY_POINTS = 16
"""On the way from the ball's centre to a point in it, which puts them 0.006 or less apart."""


class Phase(enum.IntEnum):
    """What the next experiment is for."""

    INCUMBENT = 0
    BALL = 1
    LINE = 2


class LineState(NamedTuple):
    """What a ``LineProposal`` carries from one cycle to the next. The model tracks its candidates.

    Attributes:
        key: The two words from which directions are drawn.
        lines: How many lines have been finished.
        phase: A ``Phase`` code.
        experiments: The experiments of this phase so far.
        centre: The number of the candidate through which the line, or the ball, was laid.
    """

    key: Array
    lines: Array
    phase: Array
    experiments: Array
    centre: Array


class LineProposal(Proposal):
    """One experiment a cycle, on a line through the incumbent (Kirschner et al., 2019).

    The incumbent is the recommendation. It needs a ``GaussianProcess`` that ``tracks`` as many
    points as a line is to have.

    Attributes:
        beta: The standard deviations in a confidence bound.
        direction: ``"random"``, ``"coordinate"`` or ``"ascent"``.
        min_experiments: On a line, after which it may be left early.
        max_experiments: On a line.
        standardised: Whether the outputs' doubts are compared in amplitudes. The authors compare
            them in their own units.
    """

    beta: Numbers = 2.0
    _: KW_ONLY
    direction: str = static(default="random")
    min_experiments: Numbers = 10.0
    max_experiments: Numbers = 30.0
    standardised: bool = static(default=True)

    keeps_to_steps = True

    def init(self, now: Situation, key: Array) -> Self:
        """Each line begins by measuring the incumbent."""
        zero = jnp.int32(0)
        return self.with_state(LineState(random.key_words(key), zero, zero, zero, zero))

    def probes(self, now: Situation) -> Probes:
        """The most promising safe point, or the edge of the safe set if that is more in doubt."""
        (points, mean, deviation), centre = now.model.tracked, self.state.centre
        safe, blocked = self._safe(now)
        optimistic = mean[:, 0] - self.beta * deviation[:, 0]
        wanted = jnp.argmin(jnp.where(now.domain.permits(points), optimistic, jnp.inf))
        best = jnp.argmin(jnp.where(safe, optimistic, jnp.inf))
        toward_wanted = jnp.sign(wanted - centre) * np.arange(len(safe))
        end = jnp.argmax(jnp.where(safe, toward_wanted, -len(safe)))
        edge = points[end], mean[end], deviation[end]
        if self.direction == "ascent":
            on_ray, in_ball = _last_safe(now, points[centre], points[wanted]), self._is(Phase.BALL)
            edge = tuple(jnp.where(in_ball, *pair) for pair in zip(on_ray, edge, strict=True))  # type: ignore[assignment]

        units = now.model.state.amplitude if self.standardised else jnp.ones_like(mean[0])
        upper, lower = (
            jnp.max(((edge[1] + side * self.beta * edge[2]) / units)[1:], initial=-jnp.inf)
            for side in (1, -1)
        )
        expands = (wanted != best) & (2 * self.beta * deviation[best, 0] / units[0] < upper - lower)
        point = jnp.where(blocked, points[centre], jnp.where(expands, edge[0], points[best]))
        point = jnp.where(self._is(Phase.INCUMBENT), now.reference, point)
        return Probes(point[None], jnp.ones(1, bool))

    def recommend(self, now: Situation) -> Array:
        """The safe candidate with the least mean cost; the incumbent stays if there is none."""
        points, mean, _ = now.model.tracked
        safe = self._safe(now)[0] & ~self._is(Phase.INCUMBENT)
        best = jnp.argmin(jnp.where(safe, mean[:, 0], jnp.inf))
        return jnp.where(safe[best], points[best], now.reference)

    def decide(self, now: Situation, readings: Readings) -> Decision:
        """Choose the incumbent, and go on to the next phase if this one is over."""
        state, reference, (safe, blocked) = self.state, self.recommend(now), self._safe(now)
        _, mean, deviation = now.model.tracked
        cost, doubt = mean[:, 0], self.beta * deviation[:, 0]
        best, count = jnp.argmin(jnp.where(safe, cost, jnp.inf)), state.experiments + 1
        gained = jnp.abs(cost[best] - now.model.state.prior_mean[0])
        promise = (cost + doubt)[best] - jnp.min(jnp.where(safe, cost - doubt, jnp.inf))
        early = (count > self.min_experiments) & safe[best] & (promise < LINE_GAIN * gained)
        line_ends = self._is(Phase.LINE) & (early | (count >= self.max_experiments))
        ball_ends = self._is(Phase.BALL) & (count >= 2 * len(reference))
        ball_helped = safe[best] & (cost[state.centre] - cost[best] >= BALL_GAIN * gained)

        first = Phase.BALL if self.direction == "ascent" else Phase.LINE
        phase = jnp.where(self._is(Phase.INCUMBENT), first.value, state.phase)
        phase = jnp.where(ball_ends, Phase.LINE.value, phase)
        phase = jnp.where(line_ends, Phase.INCUMBENT.value, phase).astype(jnp.int32)
        begins = (phase != state.phase) & ~line_ends

        def laid_out(_: object) -> tuple[Array, Array, Any]:
            points, centre = self._candidates(now, reference, ball_helped)
            tracking = now.model.tracking(points).state
            return jnp.array(False), centre, (tracking.tracked, tracking.mean, tracking.variance)

        # Under vmap a cond would predict in every cycle, and then drop the result.
        old = now.model.state
        start = begins, state.centre, (old.tracked, old.mean, old.variance)
        _, centre, (tracked, mean, variance) = jax.lax.while_loop(lambda x: x[0], laid_out, start)
        model = now.model.with_state(old._replace(tracked=tracked, mean=mean, variance=variance))
        count = jnp.where(phase == state.phase, count, 0)
        state = LineState(state.key, state.lines + line_ends, phase, count, centre)
        moved, stalled = jnp.any(reference != now.reference), blocked & ~self._is(Phase.INCUMBENT)
        return Decision(self.with_state(state), model, reference, moved, stalled & ~moved)

    def _is(self, phase: Phase) -> Array:
        return self.state.phase == phase.value

    def _safe(self, now: Situation) -> tuple[Array, Array]:
        """The candidates that may be tried, and whether the centre must be measured again first.

        On a line they are those that can be reached from the centre over safe ones.
        """
        points, centre = now.model.tracked.points, self.state.centre
        numbers, permitted = np.arange(len(points)), now.domain.permits(points)
        unsure = permitted & ~jnp.all(now.safe_set.tracked_bounds(now.model) <= 0, axis=1)
        barred = unsure | ~permitted
        below = jnp.max(jnp.where(barred & (numbers <= centre), numbers, -1))
        above = jnp.min(jnp.where(barred & (numbers >= centre), numbers, len(points)))
        safe = jnp.where(self._is(Phase.BALL), ~barred, (numbers > below) & (numbers < above))
        first_ones = jnp.abs(numbers - centre) <= jnp.where(self._is(Phase.BALL), 0, 1)
        return safe, jnp.any(unsure & first_ones) | ~jnp.any(safe)

    def _candidates(self, now: Situation, centre: Array, ball_helped: Array) -> tuple[Array, Array]:
        """The points of the phase that begins, and the number of the centre among them."""
        state, size, n = self.state, now.model.tracks, len(centre)
        direction = random.normals(state.key, 2 * state.lines, (n,))
        if self.direction == "coordinate":
            direction = (np.arange(n) == state.lines % n).astype(float)
        if self.direction == "ascent":
            shift = centre - now.model.tracked.points[state.centre]
            counts = ball_helped & (safe_norm(shift) >= LEAST_SHIFT * BALL_RADIUS)
            direction = jnp.where(counts, shift, direction)
        points, number = _chord(centre, direction, size)
        if self.direction == "ascent":
            ball = centre[None] + BALL_RADIUS * _ball(state.key, 2 * state.lines + 1, size, n)
            points = jnp.where(self._is(Phase.BALL), points, ball)
            number = jnp.where(self._is(Phase.BALL), number, 0)
        is_centre = (np.arange(size) == number)[:, None]
        points = jnp.where(is_centre, centre[None], now.domain.nearest(points))
        return jax.lax.stop_gradient(points), number.astype(jnp.int32)


def _chord(centre: Array, direction: Array, size: int) -> tuple[Array, Array]:
    """Evenly spaced points on the box's chord through a centre, and the number of the nearest."""
    ends = safe_divide(jnp.stack([-centre, 1 - centre]), direction[None])
    first = jnp.max(jnp.where(direction != 0, jnp.min(ends, axis=0), -jnp.inf))
    last = jnp.min(jnp.where(direction != 0, jnp.max(ends, axis=0), jnp.inf))
    places = first + (last - first) * np.linspace(0, 1, size)
    return centre[None] + places[:, None] * direction[None], jnp.argmin(jnp.abs(places))


def _ball(key: Array, draw: Array, size: int, n: int) -> Array:
    """The centre of the unit ball, the ends of its axes, and points drawn evenly from it."""
    # A point on the sphere in n + 2 dimensions, less two of them, is uniform in the ball.
    normals = random.normals(key, draw, (size, n + 2))
    drawn = normals[:, :n] / safe_norm(normals)[:, None]
    return jnp.vstack([jnp.zeros((1, n)), jnp.eye(n), -jnp.eye(n), drawn])[:size]


def _last_safe(now: Situation, centre: Array, aim: Array) -> tuple[Array, Array, Array]:
    """The last safe point on the way from a centre to an aim, with its means and deviations."""
    places = np.linspace(0, 1, RAY_POINTS + 1)[1:, None]
    ray = jnp.vstack([centre, now.domain.nearest(centre[None] + places * (aim - centre)[None])])
    last = jnp.argmin(jnp.append(now.is_safe(ray[1:]), False))
    _, mean, deviation = now.model.predict(ray[last][None])
    return ray[last], mean[0], deviation[0]
