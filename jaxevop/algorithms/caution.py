"""How far a local model may be trusted: the lengths of probes and moves that keep its bounds.

A bound alone misleads in three cases. At a start within the noise of a limit, no slope is known
yet. At a point that is surely unsafe, waiting for a safe way out is worse than any way. And a
constraint that keeps getting steeper may be a wall, which outruns any parabola.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.local_model import LocalModel, deviation
from jaxevop.algorithms.steps import safe_fraction
from jaxevop.core.numerics import safe_divide, safe_max, safe_norm
from jaxevop.core.pytree import Numbers

LOWER_MARGIN = 2 / 3
"""The part of the margin for a claim that is made once, where a probe's is made in every cycle."""

WITHIN_NOISE = 3.0
"""A start this many σ from a limit needs all its measurements to show that it is safe at all."""

WALL = (8.0, 0.9)
"""The curvature, in slacks, allowed for a slope that is all new; and the part kept each cycle."""

ONE_STEP = (1 / 3, 0.2)
"""The parts of the margin for bends, and for a wall, that a single step keeps. Only a probe can
lessen that doubt, so with the whole margin a coarse input would never be probed again."""

PRIOR_CURVATURE = 2.5
"""Near the start, a curvature's standard deviation in slopes, until probes have measured it."""


class Caution(NamedTuple):
    """What is remembered of each output's slopes, shape ``(k,)``.

    Attributes:
        sloped: Whether one has ever stood out from its noise by the whole margin.
        steepest: The largest that has been fairly sure. Until ``sloped``, it may be taken back.
        steepness: The length of the last cycle's gradient.
        steepening: The squared part of that length which was new, fading from cycle to cycle.
    """

    sloped: Array
    steepest: Array
    steepness: Array
    steepening: Array

    @classmethod
    def blank(cls, outputs: int) -> "Caution":
        """Before any probe. The cost has no limit to be near."""
        return cls(jnp.arange(outputs) == 0, *[jnp.zeros(outputs)] * 3)

    def scaled(self, ratio: Array) -> "Caution":
        """The same of each output times a number."""
        return self._replace(steepest=self.steepest * ratio, steepness=self.steepness * ratio)

    def updated(self, model: LocalModel, margin: Numbers, started: Array) -> "Caution":
        """The same after a cycle's measurements."""
        sizes, doubts = jnp.abs(model.slopes), deviation(model.slope_variances)
        steepness = safe_norm(model.slopes)
        growth = steepness - self.steepness - deviation(jnp.mean(doubts**2, axis=1)) / 2
        new = jnp.where(started, safe_divide(jnp.maximum(growth, 0), steepness), 0)
        sloped = self.sloped | jnp.any(sizes > margin * doubts, axis=1)
        most = jnp.where(sloped, self.steepest, safe_max(sizes + doubts, 1))
        return Caution(
            sloped=sloped,
            steepest=jnp.maximum(
                jnp.minimum(self.steepest, most), safe_max(sizes - 1.5 * doubts, 1)
            ),
            steepness=steepness,
            steepening=jnp.maximum(new**2, WALL[1] * self.steepening),
        )

    def primed(self, model: LocalModel, before: "Caution", near_start: Array) -> LocalModel:
        """The model with a prior for its curvatures that follows the slopes found meanwhile."""
        added = jnp.maximum(self.steepest**2 - before.steepest**2, 0)
        lower = self.steepest < before.steepest
        kept = jnp.where(lower, self.steepest / jnp.where(lower, before.steepest, 1), 1)
        return model.with_curvatures(kept, jnp.where(near_start, PRIOR_CURVATURE**2 * added, 0))

    def has_footing(self, model: LocalModel) -> Array:
        """Which outputs can spare measurements to learn a drift."""
        return self.sloped | (model.value**2 > WITHIN_NOISE**2 * model.noise)

    def probe_fractions(self, model: LocalModel, lengths: Array, margin: Numbers) -> Array:
        """How much of a signed length along each axis is safe."""
        # Near a limit, the whole margin would take hundreds of cycles to find a slope.
        sigmas = safe_divide(model.slack, deviation(model.noise))
        part = jnp.clip(LOWER_MARGIN + (sigmas - 1) / 4, LOWER_MARGIN, 1)
        margins = self._margins(model, margin) * jnp.where(self.sloped, 1, part)
        here, wall = model.bound_here(margins)[:, None], self._wall(model)[:, None]
        places = (0.25, 0.4, 1.0)
        ahead = [
            model.axial_bounds(t * lengths, margins) + wall * (t * lengths[None]) ** 2
            for t in places
        ]
        return self._fraction([here, *ahead], places, 0, self.sloped[:, None])

    def step_bounds(self, model: LocalModel, steps: Array, margin: Numbers) -> Array:
        """Each output's bound at a single step of each input, which can't be made shorter."""
        mean = model.axial_bounds(steps, 0.0)
        doubt = model.axial_bounds(steps, margin) - mean
        lesser = jnp.hypot(model.straight_doubt(steps, margin), ONE_STEP[0] * doubt)
        wall = ONE_STEP[1] * self._wall(model)[:, None] * steps[None] ** 2
        return mean + jnp.minimum(doubt, lesser) + wall

    def safe_move(self, model: LocalModel, aim: Array, margin: Numbers, slack: Array) -> Array:
        """As much of a move as keeps that slack to each constraint's bound, or loses none."""
        margins, places = self._margins(model, margin), (0.4, 1.0)
        wall = self._wall(model) * jnp.sum(aim**2)
        ahead = model.bounds_along(aim, places, margins)
        bounds = [
            model.bound_here(margins),
            *(x + wall * t**2 for x, t in zip(ahead, places, strict=True)),
        ]
        return aim * self._fraction(bounds, places, -slack, self.sloped)

    def _wall(self, model: LocalModel) -> Array:
        return WALL[0] * self.steepening * model.slack

    @staticmethod
    def _margins(model: LocalModel, margin: Numbers) -> Array:
        return jnp.where(surely_violated(model, margin), 0, margin)

    @staticmethod
    def _fraction(
        bounds: list[Array],
        places: tuple[float, ...],
        limit: Numbers,
        sloped: Array,
    ) -> Array:
        """A bound above 0 may be lowered, but only along a slope that isn't mostly noise."""
        free = sloped | (bounds[0] <= 0)
        fractions = jnp.where(free, safe_fraction(bounds, places, limit), 0)
        return -safe_max(-jnp.concatenate([jnp.ones_like(fractions[:1]), fractions[1:]]), 0)


def surely_violated(model: LocalModel, margin: Numbers) -> Array:
    """Which outputs are above 0 at the origin, beyond reasonable doubt."""
    return model.bound_here(-LOWER_MARGIN * margin) > 0
