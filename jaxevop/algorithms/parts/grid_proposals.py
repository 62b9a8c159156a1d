"""SafeOpt's and LoSBO's choices among the points of a ``GaussianProcess``'s grid.

A *minimiser* is a safe point whose cost may be the least. An *expander* is one where a good reading
would make the safe set grow. Both methods try the most uncertain of these.
"""

import abc
from dataclasses import KW_ONLY
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.parts.protocols import Decision, Model, Proposal, Readings, Situation
from jaxevop.algorithms.parts.safe_sets import Lipschitz
from jaxevop.core.pytree import Numbers, static


class Survey(NamedTuple):
    """What is known at the G points of the grid.

    Attributes:
        points: Shape ``(G, n)``.
        mean: Each output's, shape ``(G, k)``.
        doubt: The half-width of its confidence interval.
        safe: Which points lie in the domain and in the safe set.
        outside: Which lie in the domain but not in the safe set.
    """

    points: Array
    mean: Array
    doubt: Array
    safe: Array
    outside: Array

    @property
    def minimisers(self) -> Array:
        """The safe points whose cost's lower bound is below every safe point's upper bound."""
        best = jnp.min(jnp.where(self.safe, self.mean[:, 0] + self.doubt[:, 0], jnp.inf))
        return self.safe & (self.mean[:, 0] - self.doubt[:, 0] <= best)

    def least(self, values: Array) -> Array:
        """The number of the safe point with the least value."""
        return jnp.argmin(jnp.where(self.safe, values, jnp.inf))


class GridProposal(Proposal):
    """One experiment a cycle, on the grid. While no point of that is safe, it is the start again.

    With contexts, the grid moves to their present values. The start's settings may not be safe
    there, and then no experiment is made.

    Attributes:
        beta: The standard deviations in a confidence bound.
    """

    beta: Numbers = 2.0

    keeps_to_steps = True

    @abc.abstractmethod
    def next_point(self, now: Situation, survey: Survey) -> Array:
        """The number of the point to try.

        Args:
            now: The domain, the model, the safe set and the last recommendation.
            survey: What is known on the grid.
        """

    @abc.abstractmethod
    def best_point(self, survey: Survey) -> Array:
        """The number of the point to recommend.

        Args:
            survey: What is known on the grid.
        """

    def probes(self, now: Situation) -> Probes:
        """The next point."""
        survey = self._survey(now)
        number = self.next_point(now, survey)
        points, made = _point(now, survey, number)[None], jnp.ones(1, bool)
        if now.domain.context is not None:
            made = survey.safe[number] | now.is_safe(points) | now.domain.is_given_safe(points)
        return Probes(points, made)

    def in_context(self, now: Situation) -> tuple[Self, Model, Array]:
        """The model tracks the grid at the new values, which takes a prediction at each point."""
        model = now.model.tracking(jax.lax.stop_gradient(now.domain.placed(now.model.grid.points)))
        return self, model, self.recommend(now._replace(model=model))

    def recommend(self, now: Situation) -> Array:
        """The best point."""
        survey = self._survey(now)
        return _point(now, survey, self.best_point(survey))

    def decide(self, now: Situation, readings: Readings) -> Decision:
        """It has stalled while there is no second safe point to go to."""
        reference, survey = self.recommend(now), self._survey(now)
        others = survey.safe & jnp.any(survey.points != reference[None], axis=1)
        moved = jnp.any(reference != now.reference)
        return Decision(self, now.model, reference, moved, ~jnp.any(others))

    def _survey(self, now: Situation) -> Survey:
        points, mean, deviation = now.model.tracked
        safe = jnp.all(now.safe_set.tracked_bounds(now.model) <= 0, axis=1)
        permitted = now.domain.permits(points)
        survey = Survey(points, mean, self.beta * deviation, permitted & safe, permitted & ~safe)
        return jax.lax.stop_gradient(survey)


class SafeOptProposal(GridProposal):
    """The most uncertain of the minimisers and one expander (Berkenkamp et al.).

    It recommends the safe point with the least upper bound on the cost.

    Attributes:
        lipschitz: With these, a point expands if each constraint's lower bound there would keep
            some point outside the set safe. Without, if a reading at that bound would.
        threshold: An expander has an interval wider than ``beta`` times this, in some output.
        ucb: True tries the safe point with the least lower bound on the cost instead.
        standardised: Whether the search for an expander compares the outputs in amplitudes. The
            authors compare them in their own units.
    """

    _: KW_ONLY
    lipschitz: Lipschitz | None = None
    threshold: Numbers = 0.0
    ucb: bool = static(default=False)
    standardised: bool = static(default=True)

    def next_point(self, now: Situation, survey: Survey) -> Array:
        """The widest interval, in amplitudes, of any output.

        Args:
            now: The domain, the model, the safe set and the last recommendation.
            survey: What is known on the grid.
        """
        if self.ucb:
            return survey.least(survey.mean[:, 0] - survey.doubt[:, 0])
        relative, minimisers = survey.doubt / now.model.state.amplitude[None], survey.minimisers
        widths = jnp.max(relative, axis=1)
        candidates = survey.safe & ~minimisers & jnp.any(survey.outside)
        candidates &= widths > jnp.max(jnp.where(minimisers, relative[:, 0], 0))
        candidates &= jnp.any(2 * survey.doubt > self.beta * self.threshold, axis=1)
        order = widths if self.standardised else jnp.max(survey.doubt, axis=1)
        best = jnp.argmax(jnp.where(minimisers, widths, -1))
        if self.standardised:  # the first expander is the widest, so no narrower one matters
            candidates &= widths >= widths[best]
        expander, found = self._first_expander(now, survey, jnp.where(candidates, order, -1))
        return jnp.where(found & (widths[expander] > widths[best]), expander, best)

    def best_point(self, survey: Survey) -> Array:
        """The least upper bound.

        Args:
            survey: What is known on the grid.
        """
        return survey.least(survey.mean[:, 0] + survey.doubt[:, 0])

    def _first_expander(self, now: Situation, survey: Survey, order: Array) -> tuple[Array, Array]:
        """The expander of the highest order, and whether there is one. Others have order -1."""
        if survey.mean.shape[1] == 1:  # without constraints, all of the domain is safe
            return jnp.argmax(order), jnp.array(False)
        if self.lipschitz is not None:
            order = jnp.where(_can_reach(self.lipschitz, now, survey), order, -1)
            return jnp.argmax(order), jnp.max(order) >= 0
        model, beta = jax.lax.stop_gradient((now.model, self.beta))

        def goes_on(search: tuple[Array, Array, Array]) -> Array:
            left, _, found = search
            return ~found & (jnp.max(left) >= 0)

        def test(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first = jnp.argmax(search[0])
            mean, deviation = model.constraints_after(survey.points[first], -beta)
            gained = survey.outside[:, None] & (mean + beta * deviation <= 0)
            left = jnp.where(jnp.arange(len(order)) == first, -1, search[0])
            return left, first, jnp.all(jnp.any(gained, axis=0))

        return jax.lax.while_loop(goes_on, test, (order, jnp.argmax(order), jnp.array(False)))[1:]


class LosboProposal(GridProposal):
    """The most uncertain of all minimisers and expanders (Fiedler et al., 2024).

    It recommends the safe point with the least mean cost.

    Attributes:
        lipschitz: A point expands if, by these, each constraint's lower bound there would keep some
            point outside the set safe.
    """

    _: KW_ONLY
    lipschitz: Lipschitz

    def next_point(self, now: Situation, survey: Survey) -> Array:
        """The widest interval, in amplitudes, of any output.

        Args:
            now: The domain, the model, the safe set and the last recommendation.
            survey: What is known on the grid.
        """
        expanders = survey.safe & jnp.any(survey.outside) & _can_reach(self.lipschitz, now, survey)
        widths = jnp.max(survey.doubt / now.model.state.amplitude[None], axis=1)
        return jnp.argmax(jnp.where(survey.minimisers | expanders, widths, -1))

    def best_point(self, survey: Survey) -> Array:
        """The least mean.

        Args:
            survey: What is known on the grid.
        """
        return survey.least(survey.mean[:, 0])


def _can_reach(lipschitz: Lipschitz, now: Situation, survey: Survey) -> Array:
    rises = lipschitz.least_rise(now.model.grid, survey.outside)
    return jnp.all((survey.mean - survey.doubt)[:, 1:] + rises <= 0, axis=1)


def _point(now: Situation, survey: Survey, number: Array) -> Array:
    # A number that isn't of a safe point can come only from an empty set, or from NaN.
    start = now.domain.placed(now.domain.task.start)
    return jnp.where(survey.safe[number], survey.points[number], start)
