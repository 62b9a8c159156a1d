"""Fit one output over the cube [-1, 1]ᵈ: a sparse polynomial, with a cubic spline if that helps.

A polynomial is the most exact for a smooth output, and the cheapest to evaluate. The spline, a sum
of cubed distances from the data points, follows kinks and narrow features.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxevop.core.numerics import safe_sqrt

_MOST_TERMS = 300
_MOST_DEGREE = 24
_TERMS_A_PIECE = 64
_MOST_CANDIDATES = 2000
_PATIENCE = 20  # so many terms in a row may fail to lower the error


class Fit(NamedTuple):
    """``Σ coefficients · Π P_degrees(z) + Σ weights · ‖stretch · (z - centres)‖³``.

    Attributes:
        degrees: Those of each term's Legendre polynomials, shape ``(terms, d)``.
        coefficients: One for each term.
        centres: The spline's points, shape ``(k, d)``; k may be 0.
        weights: One for each of those.
        stretch: Each axis's factor in a distance.
    """

    degrees: np.ndarray
    coefficients: np.ndarray
    centres: np.ndarray
    weights: np.ndarray
    stretch: np.ndarray

    def __call__(self, z: Array) -> Array:
        """The value at one point."""
        value = _in_pieces(z, self.degrees, self.coefficients)
        if len(self.weights):
            # Fresh copies, since JAX remembers the precision in which it first met an array.
            stretch, weights = self.stretch.astype(z.dtype), self.weights.astype(z.dtype)
            squares = squared_distances(z * stretch, self.centres * self.stretch)
            value += jnp.sum(weights * squares * safe_sqrt(squares))
        return value

    def at(self, points: np.ndarray) -> np.ndarray:
        """The same for rows of points, in NumPy."""
        spline = _cubes(points * self.stretch, self.centres * self.stretch) @ self.weights
        return _basis(points, self.degrees) @ self.coefficients + spline

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Fit":
        fit = cls(**{name: np.array(x) for name, x in stored.items()})
        return fit._replace(centres=fit.centres.reshape(-1, len(fit.stretch)))


def squared_distances(z: Array, centres: np.ndarray) -> Array:
    """From one point to each row of ``centres``."""
    return sum(((z[i] - column) ** 2 for i, column in enumerate(centres.T)), jnp.zeros(()))


def fit(points: np.ndarray, values: np.ndarray, tolerance: float) -> Fit:
    """The kind of fit that best predicts every fifth point from the rest, made from them all.

    A root-mean-square error of ``tolerance`` is good enough.
    """
    tolerance = max(tolerance, 1e-8 * np.abs(values).max())
    tried = np.arange(len(values)) % 5 == 4
    rest = points[~tried], values[~tried]
    rough = _polynomial(*rest, tolerance)

    def error(made: Fit) -> float:
        return float(np.sqrt(np.mean((made.at(points[tried]) - values[tried]) ** 2)))

    whole = _polynomial(points, values, tolerance)
    if error(rough) <= 4 * tolerance:
        return whole
    splines = {share: error(_spline(*rest, rough, share)) for share in (0.0, 0.05, 0.2)}
    share = min(splines, key=splines.__getitem__)
    return whole if error(rough) <= 1.2 * splines[share] else _spline(points, values, whole, share)


def _polynomial(points: np.ndarray, values: np.ndarray, tolerance: float) -> Fit:
    """Add the most useful term next to those there, while the leave-one-out error falls."""
    count, d = points.shape
    steps = np.vstack([np.eye(d, dtype=int), 2 * np.eye(d, dtype=int)])
    chosen: list[np.ndarray] = []
    waiting, seen = np.zeros((1, d), int), {(0,) * d}
    columns, lengths = np.ones((count, 1)), np.array([float(count)])
    span, residual, leverage = np.empty((count, 0)), values, np.zeros(count)
    best, least = 1, np.inf
    while least > tolerance and len(chosen) < min(count // 2, _MOST_TERMS, best + _PATIENCE):
        # The columns hold what the chosen terms can't express. Too little of it can't be trusted.
        left = np.sum(columns**2, axis=0)
        gains = (residual @ columns) ** 2 / (left + 0.02 * lengths) / (1 + waiting.sum(axis=1))
        order = np.argsort(-gains, kind="stable")
        order = order[left[order] > 1e-3 * lengths[order]][:_MOST_CANDIDATES]
        if not len(order):
            break
        pick, others = order[0], order[1:]
        direction = columns[:, pick] / np.sqrt(left[pick])
        chosen.append(waiting[pick])
        span = np.column_stack([span, direction])
        residual, leverage = residual - direction * (direction @ residual), leverage + direction**2
        error = np.sqrt(np.mean((residual / np.maximum(1 - leverage, 1e-9)) ** 2))
        if error < 0.99 * least:
            best, least = len(chosen), error

        next_to = [x for x in chosen[-1] + steps if x.max() <= _MOST_DEGREE]
        new = np.array([x for x in next_to if tuple(x) not in seen], int).reshape(-1, d)
        seen.update(map(tuple, new))
        fresh, kept = _basis(points, new), columns[:, others]
        lengths = np.append(lengths[others], np.sum(fresh**2, axis=0))
        kept -= np.outer(direction, direction @ kept)
        columns = np.hstack([kept, fresh - span @ (span.T @ fresh)])
        waiting = np.vstack([waiting[others], new])
    degrees = np.array(chosen[:best])
    coefficients = np.linalg.lstsq(_basis(points, degrees), values)[0]
    return Fit(degrees, coefficients, np.empty((0, d)), np.empty(0), np.ones(d))


def _spline(points: np.ndarray, values: np.ndarray, polynomial: Fit, share: float) -> Fit:
    """The spline through the points, with the linear terms and the polynomial's first few.

    Distances count for more along the axes on which the polynomial bends most.
    """
    count, d = points.shape
    first = polynomial.degrees[: int(share * count)]
    degrees = np.unique(np.vstack([np.eye(d + 1, d, dtype=int), first]), axis=0)
    sizes = polynomial.coefficients**2 / np.prod(2 * polynomial.degrees + 1, axis=1)
    bends = (sizes * (polynomial.degrees.sum(axis=1) > 1)) @ polynomial.degrees**2
    stretch = np.maximum((bends / (bends.max() or 1)) ** 0.25, 0.1)
    basis, cubes = _basis(points, degrees), _cubes(points * stretch, points * stretch)
    # A slight ridge keeps the weights small enough for float32 to add them up.
    cubes += 1e-6 * cubes.mean() * np.eye(count)
    system = np.block([[cubes, basis], [basis.T, -1e-12 * np.eye(len(degrees))]])
    solution = np.linalg.solve(system, np.append(values, np.zeros(len(degrees))))
    return Fit(degrees, solution[count:], points, solution[:count], stretch)


def _basis(points: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    table = legendre.legvander(points, degrees.max(initial=0))
    basis = np.ones((len(points), len(degrees)))
    for axis in np.flatnonzero(degrees.any(axis=0)):
        basis *= table[:, axis, degrees[:, axis]]
    return basis


def _cubes(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(points, centres) ** 3


def _in_pieces(z: Array, degrees: np.ndarray, coefficients: np.ndarray) -> Array:
    """A long polynomial as a loop over pieces, which XLA compiles apart.

    Given hundreds of terms in one stretch of code, the LLVM in JAX 0.10 can take all memory.
    """

    def piece(rows: np.ndarray, z: Array) -> Array:
        return _nested(z, degrees[rows], coefficients[rows], {}).astype(z.dtype)

    parts = np.array_split(np.lexsort(degrees.T), -(-len(degrees) // _TERMS_A_PIECE))
    pieces = [functools.partial(piece, rows) for rows in parts]
    if len(pieces) == 1:
        return pieces[0](z)
    zero = jnp.zeros((), z.dtype)
    return jax.lax.fori_loop(0, len(pieces), lambda i, x: x + jax.lax.switch(i, pieces, z), zero)


def _nested(z: Array, degrees: np.ndarray, coefficients: np.ndarray, known: dict[Any, Any]) -> Any:
    """The polynomial with the last axis's factors taken out: two operations for each term."""
    if not degrees.any():
        return jnp.asarray(coefficients.sum(), z.dtype)
    axis, total = np.flatnonzero(degrees.any(axis=0))[-1], None
    for degree in np.unique(degrees[:, axis])[::-1]:
        rows = degrees[:, axis] == degree
        inner = _nested(z, degrees[rows, :axis], coefficients[rows], known)
        term = inner * _legendre(z, axis, degree, known) if degree else inner
        total = term if total is None else total + term
    return total


def _legendre(z: Array, axis: int, degree: int, known: dict[Any, Any]) -> Any:
    if (axis, degree) not in known:
        if degree < 2:
            known[axis, degree] = z[axis] if degree else 1.0
        else:
            x, last, before = (_legendre(z, axis, k, known) for k in (1, degree - 1, degree - 2))
            share = 1 / int(degree)
            known[axis, degree] = (2 - share) * x * last - (1 - share) * before
    return known[axis, degree]
