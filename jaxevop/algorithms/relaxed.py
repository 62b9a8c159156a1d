"""Algorithm 1 with its hard choices softened, so that ``jax.grad`` sees them."""

import warnings
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.evop import Evop
from jaxevop.algorithms.protocol import Algorithm
from jaxevop.core import checks
from jaxevop.core.numerics import magnitude, safe_divide, safe_max
from jaxevop.core.pytree import Numbers
from jaxevop.core.task import Task

SCORE_UNIT = 0.1
"""The lead in step 8's score, over ‖∇φ‖, that is a soft step's width at temperature 1."""


class RelaxedEvop(Evop):
    """Deprecated: use ``jaxevop.expectation``, which differentiates the real algorithm.

    This is ``Evop`` with a soft active set, soft admissibility and a soft choice. Its gradients
    are biased at a high temperature, and don't converge as the temperature falls, since each steep
    decision multiplies the effect of the earlier ones.

    It moves to a weighted mean of the candidates and keeps that mean of their measurements. As the
    temperature falls it becomes ``Evop``, ties included. The box and known constraints stay hard.
    It is a model for differentiation, with none of the algorithm's safety.

    In its reports ``active`` and ``admissible`` are weights from 0 to 1, and
    ``lagrangian_gradient`` is divided by ‖∇φ‖.

    Attributes:
        temperature: The width of each soft threshold, as a fraction of that constraint's
            root-mean-square difference between the cycle's probes and its reference. Below about
            0.5, a long campaign's gradients are mostly noise.
    """

    _: KW_ONLY
    temperature: Numbers = 1.0

    def __post_init__(self) -> None:
        warn_deprecated("RelaxedEvop", stacklevel=3)
        super().__post_init__()
        self._store(temperature=checks.positive("temperature", self.temperature))

    def lattice_spacing(self, task: Task) -> None:
        """None: a mean of candidates lies off the lattice."""
        return None

    def check_steps(self, task: Task) -> None:
        """A mean of candidates lies between the steps too."""
        Algorithm.check_steps(self, task)

    def _nearly_active(self, bounds: Array, made: Array, backoffs: Array) -> Array:
        highest = safe_max(jnp.where(made[:, None], bounds, bounds[:1]), 0)
        return soft_step(highest + backoffs, self.temperature * spread(bounds, made))

    def _lagrangian(self, gradients: Array, active: Array) -> tuple[Array, Array]:
        """Step 7 with a ridge penalty on each λ_j, from none if j is active to infinite if not."""
        m, n = len(active), gradients.shape[1]
        lengths = magnitude(gradients)
        scale = safe_divide(jnp.append(1, active), lengths)
        ridge = np.eye(1 + m, m, -1, dtype=bool) * (1 - active)[None]
        widened = jnp.concatenate([gradients * scale[:, None], ridge], axis=1)
        weights, direction = super()._lagrangian(widened, jnp.ones(m, bool))
        return weights * scale[1:] * lengths[0], direction[:n]

    def _admissible(self, bounds: Array, made: Array, backoffs: Array) -> Array:
        width = self.temperature * spread(bounds, made)
        keeps = soft_step(-backoffs[None] - bounds, width[None])
        return jnp.where(made, jnp.prod(keeps, axis=1), 0)

    def _choose(self, moves: Numbers, direction: Array, admissible: Array) -> Array:
        """Each candidate's weight: it is admissible, and no admissible rival beats it."""
        scores = jnp.sum(moves * direction[None], axis=1) / (SCORE_UNIT * self.temperature)
        order = jnp.arange(len(scores), dtype=scores.dtype)
        # The earlier of two candidates gets a lead that grows without bound, but more slowly than
        # any difference in score. So in the limit it decides ties and nothing else.
        lead = jnp.sign(order[:, None] - order[None]) * jnp.log1p(self.temperature**-2)
        beaten = jax.nn.sigmoid(scores[:, None] - scores[None] + lead) * admissible[None]
        weights = admissible * jnp.prod(jnp.where(lead == 0, 1, 1 - beaten), axis=1)
        weights += jnp.where(order == 0, jnp.prod(1 - admissible) + 1e-12, 0)
        return jnp.where(jnp.any(admissible > 0), weights / jnp.sum(weights), order == 0)

    def _move(self, choice: Array, moves: Numbers, values: Array) -> tuple[Array, Array]:
        weights = choice[:, None]
        kept = jnp.sum(weights * jnp.where(weights > 0, values, 0), axis=0)
        return jnp.sum(weights * moves, axis=0), kept

    def _status(self, finite: Array, admissible: Array, choice: Array) -> Array:
        return super()._status(finite, admissible > 0.5, jnp.argmax(choice))


def warn_deprecated(name: str, stacklevel: int) -> None:
    """``stacklevel`` counts from the caller, as in ``warnings.warn``."""
    warnings.warn(
        f"{name} is deprecated, because its gradients are biased and can be far off; take jax.grad "
        "of jaxevop.expectation(problem, statistic), which uses the real algorithm",
        DeprecationWarning,
        stacklevel=stacklevel + 1,
    )


def soft_step(x: Array, width: Array) -> Array:
    """``sigmoid(x / width)``, and the hard ``x >= 0`` where the width is 0."""
    return jnp.where(width > 0, jax.nn.sigmoid(safe_divide(x, width)), x >= 0)


def spread(values: Array, made: Array) -> Array:
    """Each column's root-mean-square difference between the first row and the others made."""
    differences = jnp.where(made[1:, None], values[1:] - values[:1], 0)
    return magnitude(differences.T) / jnp.sqrt(jnp.maximum(jnp.sum(made[1:], dtype=float), 1))
