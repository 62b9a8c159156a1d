"""The posterior of each output's four amplitudes: curvature, roughness, drift and noise.

It is kept on a grid of factors on their prior values. Each reading's residual, taken before the
reading was used, has a variance that is linear in the squared amplitudes. The likelihood is the
product of those normal densities (a prequential likelihood, Dawid 1984).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.parts.kriging import constants

_BENDS = np.exp(0.9 * np.arange(-5, 4))  # from a plane, as far as noise can tell, to a wall
_DRIFTS = np.array([0.03, 0.2, 1.0])  # the level's random walk, in σ for each reading
_NOISES = np.array([1, 1.7, 3, 6])  # the true σ over the stated one
_FACTORS = np.stack(np.meshgrid(_BENDS, _BENDS, _DRIFTS, _NOISES, indexing="ij")).reshape(4, -1)
_RANKS = np.searchsorted(_DRIFTS, _FACTORS[2]) + np.searchsorted(_NOISES, _FACTORS[3])


def no_evidence(outputs: int) -> Array:
    """The log likelihoods before any residual."""
    return jnp.zeros((outputs, _FACTORS.shape[1]))


def log_likelihood(square: Array, parts: Array, rest: Array) -> Array:
    """That of one output's residual at each point of the grid, up to a constant.

    Args:
        square: The residual's square.
        parts: Its variance from each of the four sources at their prior values, shape ``(4,)``.
        rest: Its variance from all else. It and ``square`` are best given relative to the total.
    """
    variance = rest + jnp.sum(parts[:, None] * _FACTORS**2, axis=0)
    return -(jnp.log(variance) + square / variance) / 2


def squared_factors(evidence: Array) -> Array:
    """From one output's log likelihoods, the squares of the four factors to use."""
    bends = np.sum(np.log(_FACTORS[:2]) ** 2, axis=0) / (2 * constants.PRIOR_SPREAD**2)
    weights = jax.nn.softmax(evidence - bends - constants.PRIOR_PENALTY * _RANKS)
    high = jnp.sum(weights[None] * _FACTORS[:2] ** constants.MOMENT, axis=1)
    plain = jnp.sum(weights[None] * _FACTORS[2:] ** 2, axis=1)
    return jnp.concatenate([high ** (2 / constants.MOMENT), plain])
