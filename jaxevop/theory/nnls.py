"""Non-negative least squares: minimise ``‖b + Σ w_j a_j‖`` over ``w ≥ 0``.

Each ``a_j`` (a row of ``columns``) has length 1 or 0. The solvers return the weights and the
residual. The residual comes from projections and not from the weights, which are huge when two
columns nearly oppose each other.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.core.numerics import safe_divide, safe_norm

_GRADIENT_STEPS = 12


def nnls(columns: Array, target: Array) -> tuple[Array, Array]:
    """The best weights, shape ``(m,)``, and their residual, shape ``(n,)``."""
    if len(columns) == 1:
        weight = jnp.maximum(-_dot(columns[0], target), 0)
        return weight[None], target + weight * columns[0]
    if len(columns) == 2:
        return _two_columns(columns[0], columns[1], target)
    a, b = jax.lax.stop_gradient((columns, target))
    face = _settle_face(a, b, _projected_gradient(a, b))
    weights, residual = _fit_face(columns, target, face)
    return jnp.maximum(weights, 0), residual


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


def _projected_gradient(columns: Array, target: Array) -> Array:
    """Nesterov's accelerated projected gradient, with Gershgorin's bound for the step."""
    gram = jnp.sum(columns[:, None] * columns[None], axis=-1)
    pull = _dot(columns, target)
    step = safe_divide(1.0, jnp.sum(jnp.abs(gram), axis=1))

    def iterate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        weights, ahead = carry
        better = jnp.maximum(ahead - step * (_dot(gram, ahead) + pull), 0)
        return (better, better + k / (k + 3) * (better - weights)), None

    zero = jnp.zeros_like(pull)
    return jax.lax.scan(iterate, (zero, zero), jnp.arange(_GRADIENT_STEPS, dtype=zero.dtype))[0][0]


def _settle_face(columns: Array, target: Array, weights: Array) -> Array:
    """Which weights are positive at the optimum, by active-set steps from feasible weights.

    Gradient steps alone need about 1/angle iterations when columns nearly oppose each other.
    """
    m = len(columns)
    index = jnp.arange(m)
    tolerance = _rounding(target) / 4 * safe_norm(target)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, face, barred, count, _ = carry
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
        return moved, (moved > 0) | entering, barred, count + 1, blocked | jnp.any(entering)

    start: tuple[Array, ...] = (
        weights,
        weights > 0,
        jnp.zeros(m, bool),
        jnp.int32(0),
        jnp.any(weights > 0),
    )
    return jax.lax.while_loop(lambda c: c[4] & (c[3] < 6 * m), iterate, start)[1]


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
