"""What a model, a safe set and a proposal must give, and what passes between them.

Points are scaled to the unit box. There are k = 1 + m outputs: the cost, then the constraints.
"""

import abc
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.domain import Domain, Probes
from jaxevop.core.pytree import Pytree, unchecked
from jaxevop.core.task import Task


class Readings(NamedTuple):
    """The measurements of p experiments.

    Attributes:
        points: Where they were made, shape ``(p, n)``.
        values: The outputs, shape ``(p, k)``. One that isn't usable holds anything, even NaN.
        noise: The σ of each.
        usable: Which were made, and are finite.
    """

    points: Array
    values: Array
    noise: Array
    usable: Array

    @classmethod
    def of(cls, task: Task, probes: Probes, measured: Array) -> Self:
        """What ``tell`` is given, with the σ of ``task.noise_of``.

        Args:
            task: The process.
            probes: The p experiments.
            measured: Their readings, shape ``(p, k)``, with NaN where one is missing.
        """
        measured = jnp.asarray(measured, float)
        noise = task.noise_of(measured)
        usable = jnp.asarray(probes.made)[:, None] & jnp.isfinite(measured)
        return cls(jnp.asarray(probes.points, float), measured, noise, usable)

    @classmethod
    def first(cls, task: Task, measured: Array) -> Self:
        """What ``init`` is given.

        Args:
            task: The process.
            measured: The readings at the start, shape ``(k,)``.
        """
        start = Probes(jnp.asarray(task.start)[None], jnp.ones(1, bool))
        return cls.of(task, start, jnp.asarray(measured)[None])


class Prediction(NamedTuple):
    """What a model expects of the true outputs at p points, in the outputs' own units.

    Attributes:
        points: Shape ``(p, n)``.
        mean: Shape ``(p, k)``.
        deviation: Its standard deviation, without the noise of a new reading.
    """

    points: Array
    mean: Array
    deviation: Array


class Part(Pytree, abc.ABC):
    """Settings, as fields, with what the part has learnt in one campaign.

    Attributes:
        state: Any pytree of fixed shapes. Only this is carried from cycle to cycle, so all
            campaigns share the settings.
    """

    _: KW_ONLY
    state: Any = None

    def with_state(self, state: Any) -> Self:
        """A copy with another state.

        Args:
            state: Of the same structure and shapes in every cycle.
        """
        return unchecked(self, state=state)


class Model(Part):
    """Takes readings, and predicts every output with an uncertainty."""

    @abc.abstractmethod
    def init(self, first: Readings) -> Self:
        """The model that knows the first experiment alone.

        Args:
            first: The first experiment's readings. Some may be missing.
        """

    @abc.abstractmethod
    def observe(self, readings: Readings) -> Self:
        """The model that also knows these. It must pass over those that aren't usable.

        Args:
            readings: One cycle's readings.
        """

    @abc.abstractmethod
    def predict(self, points: Array) -> Prediction:
        """What it expects of the true outputs at some points.

        Args:
            points: Scaled, shape ``(p, n)``.
        """

    def centred(self, point: Array) -> Self:
        """The same knowledge a cycle later, kept about another point. Only local models care.

        Args:
            point: Scaled, shape ``(n,)``.
        """
        return self


class SafeSet(Part):
    """Says which points may be tried: those where it bounds every constraint by 0."""

    def init(self, model: Any, first: Readings) -> Self:
        """The safe set after the first experiment, which the model has taken in.

        Args:
            model: The algorithm's ``Model``.
            first: The first experiment's readings. Some may be missing.
        """
        return self

    def observe(self, model: Any, readings: Readings) -> Self:
        """The safe set after more. One that rests on the model alone needn't learn anything.

        Args:
            model: The model, which has taken them in.
            readings: One cycle's readings.
        """
        return self

    @abc.abstractmethod
    def upper_bounds(self, model: Any, points: Array) -> Array:
        """A bound on each measured constraint at some points, shape ``(p, m)``.

        Args:
            model: The algorithm's ``Model``.
            points: Scaled, shape ``(p, n)``.
        """

    def tracked_bounds(self, model: Any) -> Array:
        """The bounds at the points that a model tracks, which may be quicker.

        Args:
            model: A ``GaussianProcess``.
        """
        return self.upper_bounds(model, model.tracked.points)


class Situation(NamedTuple):
    """What a proposal chooses from.

    Attributes:
        domain: The box, the steps, the known constraints and the contexts' present values.
        model: The ``Model``, with all readings so far.
        safe_set: The ``SafeSet``, likewise.
        reference: The last recommendation; at first the start. Its contexts are the present ones.
    """

    domain: Domain
    model: Any
    safe_set: Any
    reference: Array

    def is_safe(self, points: Array) -> Array:
        """Which points lie in the domain and in the safe set, shape ``(p,)``.

        Args:
            points: Scaled, shape ``(p, n)``.
        """
        bounds = self.safe_set.upper_bounds(self.model, points)
        return self.domain.permits(points) & jnp.all(bounds <= 0, axis=1)


class Decision(NamedTuple):
    """How a proposal ends a cycle.

    Attributes:
        proposal: Itself, with its new state.
        model: The model, which it may have centred elsewhere.
        reference: The new recommendation.
        moved: Whether that counts as a move.
        stalled: Whether the safe set leaves no way forward.
    """

    proposal: "Proposal"
    model: Model
    reference: Array
    moved: Array
    stalled: Array


class Proposal(Part):
    """Chooses which safe points to try, and which to recommend.

    Attributes:
        keeps_to_steps: Whether all its points are ones that the inputs can be set to, as those of
            ``Domain.nearest`` are. If not, a problem with steps is refused.
    """

    keeps_to_steps: ClassVar[bool] = False

    def init(self, now: Situation, key: Array) -> Self:
        """The proposal after the first experiment.

        Args:
            now: The domain, the model, the safe set and the last recommendation.
            key: A JAX key that is the campaign's own.
        """
        return self

    @abc.abstractmethod
    def probes(self, now: Situation) -> Probes:
        """The next experiments. Any that the domain doesn't permit are left out afterwards.

        Args:
            now: The domain, the model, the safe set and the last recommendation.
        """

    @abc.abstractmethod
    def recommend(self, now: Situation) -> Array:
        """The best point that it holds to be safe, shape ``(n,)``.

        Args:
            now: The domain, the model, the safe set and the last recommendation.
        """

    def in_context(self, now: Situation) -> tuple[Self, Model, Array]:
        """Itself, the model and the recommendation, once the contexts have their new values.

        Args:
            now: With the new values in ``domain.context`` and in the reference.
        """
        return self, now.model, self.recommend(now)

    def decide(self, now: Situation, readings: Readings) -> Decision:
        """End a cycle whose readings the model has taken in. Override it to keep a state.

        Args:
            now: The domain, the model, the safe set and the last recommendation.
            readings: One cycle's readings.
        """
        reference = self.recommend(now)
        stalled = ~jnp.any(readings.usable) | ~now.is_safe(reference[None])[0]
        moved = jnp.any(reference != now.reference)
        return Decision(self, now.model.centred(reference), reference, moved, stalled)
