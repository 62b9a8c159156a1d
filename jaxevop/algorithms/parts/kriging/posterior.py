"""Universal kriging of one output: a Gaussian process whose mean has unknown coefficients.

The formulas are those of Rasmussen and Williams (2006), section 2.7. Only square roots of the
matrices are kept, since float32 couldn't hold the coefficients' wide prior otherwise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

NUGGET = 2
"""The least noise variance, in rounding errors of a reading's prior variance times the number of
readings. That is about how well the eigenvalues are known, and they must stay positive."""


class Posterior(NamedTuple):
    """What T readings say, with q features in the mean.

    With K the readings' covariance, F their features, and C the coefficients' posterior covariance:

    Attributes:
        root: R with ``RᵀR = K⁻¹``, shape ``(T, T)``. A slot without a reading has only zeros.
        spread: S with ``SᵀS = C``, shape ``(q, q)``.
        influence: ``S Fᵀ K⁻¹``, shape ``(q, T)``.
        coefficients: Their posterior mean b.
        weights: ``K⁻¹ (y - F b)``.
        leverage: How much of some coefficient rests on each reading, from 0 to 1.
    """

    root: Array
    spread: Array
    influence: Array
    coefficients: Array
    weights: Array
    leverage: Array

    @classmethod
    def of(
        cls, covariance: Array, features: Array, prior: Array, values: Array, usable: Array
    ) -> "Posterior":
        """From K, Fᵀ, the coefficients' prior standard deviations about 0, y, and which count."""
        root = _inverse_root(covariance, usable)
        whitened = jnp.concatenate([dot(features, root.T), jnp.diag(1 / prior)], axis=1)
        basis, spread = _orthonormal(whitened)
        basis, rest = basis[:, : len(values)], dot(root, values)
        along, influence = dot(basis, rest), dot(basis, root)
        coefficients = dot(along, spread)
        weights = dot(rest - dot(along, basis), root)
        leverage = jnp.sum(dot(spread, features) * influence, axis=0)
        return cls(root, spread, influence, coefficients, weights, leverage)

    def at(self, own: Array, shared: Array, features: Array) -> tuple[Array, Array]:
        """The means and variances at p points.

        Args:
            own: Their prior variances, shape ``(p,)``.
            shared: Their covariances with the readings, shape ``(T, p)``.
            features: Shape ``(q, p)``.
        """
        mean = dot(self.coefficients, features) + dot(self.weights, shared)
        explained, unexplained = self._images(shared, features)
        variance = jnp.maximum(own - jnp.sum(explained**2, axis=0), 0)
        return mean, variance + jnp.sum(unexplained**2, axis=0)

    def shares(self, shared: Array, features: Array) -> Array:
        """The weight of each reading in those means, shape ``(p, T)``."""
        explained, unexplained = self._images(shared, features)
        return dot(explained.T, self.root) + dot(unexplained.T, self.influence)

    def _images(self, shared: Array, features: Array) -> tuple[Array, Array]:
        return dot(self.root, shared), dot(self.spread, features) - dot(self.influence, shared)


def dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _inverse_root(covariance: Array, usable: Array) -> Array:
    """The inverse of the Cholesky factor, by Gauss-Jordan elimination in one matrix."""
    places = np.arange(len(usable))
    nugget = NUGGET * len(usable) * jnp.finfo(covariance.dtype).eps
    scale = jnp.where(usable, jax.lax.rsqrt(jnp.diag(covariance)), 0)
    scaled = jnp.where(
        places[:, None] == places[None], 1 + nugget, covariance * scale[:, None] * scale[None]
    )

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        row, pivot = rest[j], jnp.maximum(rest[j, j], nugget)
        factors = jnp.where(places > j, row / pivot, 0)
        # Column j is done with, and takes that of the identity: subtracting pivot + 1 swaps them.
        rest -= factors[:, None] * jnp.where(places == j, pivot + 1, row)[None]
        return rest, jnp.where(places < j, row, places == j) * jax.lax.rsqrt(pivot)

    return jax.lax.scan(eliminate, scaled, jnp.asarray(places))[1] * scale[None]


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows, and the matrix that gives them, by modified Gram-Schmidt."""
    q, length = rows.shape

    def project(rest: Array, j: Array) -> tuple[Array, Array]:
        row = rest[j] * jax.lax.rsqrt(jnp.sum(rest[j, :length] ** 2))
        along = jnp.where(np.arange(q) > j, dot(rest[:, :length], row[:length]), 0)
        return rest - along[:, None] * row[None], row

    both = jax.lax.scan(project, jnp.concatenate([rows, jnp.eye(q)], axis=1), jnp.arange(q))[1]
    return both[:, :length], both[:, length:]
