"""Non-negative least squares: minimise ``‖b + Σ w_j a_j‖`` over ``w ≥ 0``.

Each ``a_j`` (a row of ``columns``) has length 1 or 0. The solvers return the weights and the
residual. Where the weights are huge, as when two columns nearly oppose each other, the residual
comes from projections and not from them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.core.numerics import safe_divide, safe_norm

_DEPENDENT = 1e-5  # a column of whose square the others leave less is left to the exact steps
_CONDITION = 1e3  # so is a fit whose inverse Gram matrix has larger entries
_WEIGHT = 16  # and one with more weight than this many targets, whose sum loses too many digits


def nnls(columns: Array, target: Array) -> tuple[Array, Array]:
    """The best weights, shape ``(m,)``, and their residual, shape ``(n,)``."""
    if len(columns) == 1:
        weight = jnp.maximum(-_dot(columns[0], target), 0)
        return weight[None], target + weight * columns[0]
    if len(columns) == 2:
        return _two_columns(columns[0], columns[1], target)
    return _many_columns(columns, target)


def _dot(x: Array, y: Array) -> Array:
    """``x @ y`` for a vector y, at full precision on every device."""
    return jnp.sum(x * jnp.broadcast_to(y, x.shape), axis=-1)


def _rounding(x: Array) -> float:
    """The length below which what is left of a unit column is rounding error."""
    return 16 * float(jnp.finfo(x.dtype).eps)


def _two_columns(first: Array, second: Array, target: Array) -> tuple[Array, Array]:
    """The unconstrained fit if both its weights are positive, else the better single column."""
    pull_1, pull_2, cosine = -_dot(first, target), -_dot(second, target), _dot(first, second)
    across = second - cosine * first
    across = across - _dot(across, first) * first  # twice, since cancellation leaves a part
    square = _dot(across, across)
    independent = square > _rounding(target) ** 2
    joint_2 = -_dot(across, target + pull_1 * first) / jnp.where(independent, square, 1)
    joint_1 = pull_1 - cosine * joint_2
    joint = independent & (joint_1 > 0) & (joint_2 > 0)
    along_1 = jnp.where(joint | (pull_1 >= jnp.maximum(pull_2, 0)), pull_1, 0)
    along_2 = jnp.where(joint, joint_2, jnp.where(pull_2 > jnp.maximum(pull_1, 0), pull_2, 0))
    residual = target + along_1 * first + along_2 * jnp.where(joint, across, second)
    return jnp.stack([jnp.where(joint, joint_1, along_1), along_2]), residual


@jax.custom_jvp
def _many_columns(columns: Array, target: Array) -> tuple[Array, Array]:
    return _settle(columns, target, *_guess(columns, target))


@_many_columns.defjvp
def _many_columns_jvp(primals: Any, tangents: Any) -> Any:
    """The derivatives are those of the fit to the columns that have a weight."""
    fit = _many_columns(*primals)
    return fit, jax.jvp(lambda a, b: _fit_face(a, b, fit[0] > 0), primals, tangents)[1]


def _sweep(columns: Array, target: Array) -> tuple[Array, Array, Array]:
    """Solve the normal equations by principal pivoting, which is quick but squares the condition.

    Each step sweeps one column into the fit or out of it.

    Returns:
        The swept table, whose block for the fitted columns is minus their inverse Gram matrix; its
        diagonal, which is negative for just those; and their weights, beside the others' pulls.
    """
    m, n = columns.shape

    def claims(diagonal: Array, values: Array) -> Array:
        room = m <= n or jnp.sum(diagonal < 0) < n
        wrong = jnp.where(diagonal < 0, values < 0, (values > 0) & (diagonal > _DEPENDENT) & room)
        return jnp.where(wrong, jnp.abs(values), 0)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        table, diagonal, values, count = carry
        here = jnp.arange(m) == jnp.argmax(claims(diagonal, values))
        pivot, value = (jnp.sum(jnp.where(here, x, 0)) for x in (diagonal, values))
        row = jnp.where(here, -jnp.sign(pivot), jnp.sum(jnp.where(here[:, None], table, 0), axis=0))
        shares = row * (1 / pivot)
        return (
            jnp.where(here[:, None] | here[None], 0, table) - row[:, None] * shares[None],
            jnp.where(here, 0, diagonal) - row * shares,
            jnp.where(here, 0, values) - value * shares,
            count + 1,
        )

    def unsettled(carry: tuple[Array, ...]) -> Array:
        return jnp.any(claims(*carry[1:3]) > 0) & (carry[3] < 3 * min(m, n))

    gram = jnp.sum(columns[:, None] * columns[None], axis=-1)
    start = (gram, jnp.sum(columns**2, axis=1), -_dot(columns, target), jnp.int32(0))
    return jax.lax.while_loop(unsettled, step, start)[:3]  # type: ignore


def _guess(columns: Array, target: Array) -> tuple[Array, Array, Array]:
    """Feasible weights and a residual, and whether they are shown to be the optimum."""
    table, diagonal, values = _sweep(columns, target)
    face = diagonal < 0
    weights = jnp.where(face, values, 0)
    residual = target + _dot(columns.T, weights)
    # One step of iterative refinement wins back what the normal equations lost.
    change = jnp.where(face, _dot(table, jnp.where(face, _dot(columns, residual), 0)), 0)
    weights, residual = weights + change, residual + _dot(columns.T, change)

    size, pulls = safe_norm(target), -_dot(columns, residual)
    tolerance = _rounding(target) * size
    balanced = jnp.where(face, jnp.abs(pulls) <= tolerance / 2, pulls <= tolerance / 4)
    optimal = jnp.all(balanced & (diagonal > -_CONDITION)) | (safe_norm(residual) <= tolerance)
    modest = jnp.all(weights >= 0) & (jnp.sum(weights) <= _WEIGHT * size)
    return jnp.where(weights > 0, weights, 0), residual, optimal & modest


def _settle(
    columns: Array, target: Array, weights: Array, residual: Array, done: Array
) -> tuple[Array, Array]:
    """The optimum, by active-set steps from feasible weights. A batch that is done takes none."""
    m = len(columns)
    index = jnp.arange(m)
    tolerance = _rounding(target) / 4 * safe_norm(target)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, _, face, barred, count, _ = carry
        trial, residual = _fit_face(columns, target, face)
        # Walk towards the face's own optimum, as far as the weights stay non-negative.
        reach = jnp.where(trial < 0, safe_divide(weights, weights - trial), 1)
        blocked = jnp.any(trial < 0)
        leaving = blocked & (index == jnp.argmin(reach))
        moved = jnp.maximum(weights + jnp.min(reach) * (trial - weights), 0)
        moved = jnp.where(blocked, jnp.where(leaving, 0, moved), trial)
        # A column that enters and at once gets no weight is rounding error: keep it out.
        refused = face & (weights == 0) & (trial <= 0)
        barred = jnp.where(jnp.any(refused), barred | refused, barred & blocked)
        gain = jnp.where((moved > 0) | barred, 0, -_dot(columns, residual))
        entering = ~blocked & (index == jnp.argmax(gain)) & (gain > tolerance)
        going = blocked | jnp.any(entering)
        return moved, residual, (moved > 0) | entering, barred, count + 1, going

    start: tuple[Array, ...] = (
        weights,
        residual,
        weights > 0,
        jnp.zeros(m, bool),
        jnp.int32(0),
        ~done,
    )
    return jax.lax.while_loop(lambda c: c[5] & (c[4] < 6 * m), iterate, start)[:2]  # type: ignore


def _fit_face(columns: Array, target: Array, face: Array) -> tuple[Array, Array]:
    """Unconstrained least squares on some columns, by Gram-Schmidt with pivoting.

    ``rest`` is what the chosen directions leave of each column, and row j of ``recipe`` says
    which sum of columns that is. Columns that depend on the chosen ones get weight 0.
    """
    m, n = columns.shape

    def eliminate(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        rest, recipe, weights, residual = carry
        squares = jnp.sum(rest * rest, axis=1)
        pivot = (jnp.arange(m) == jnp.argmax(squares))[:, None]
        direction = jnp.sum(jnp.where(pivot, rest, 0), axis=0)
        source = jnp.sum(jnp.where(pivot, recipe, 0), axis=0)
        square = _dot(direction, direction)
        dual = direction * safe_divide(1.0, jnp.where(square > _rounding(target) ** 2, square, 0))
        share, amount = _dot(rest, dual)[:, None], _dot(residual, dual)
        rest = jnp.where(pivot, 0, rest - share * direction[None])
        rest = rest - _dot(rest, dual)[:, None] * direction[None]  # as in _two_columns
        recipe = recipe - share * source[None]
        return (rest, recipe, weights - amount * source, residual - amount * direction), None

    rest = jnp.where(face[:, None], columns, 0)
    start: tuple[Array, ...] = (
        rest,
        jnp.eye(m, dtype=rest.dtype),
        jnp.zeros(m, rest.dtype),
        target,
    )
    return jax.lax.scan(eliminate, start, length=min(m, n))[0][2:]  # type: ignore[return-value]
