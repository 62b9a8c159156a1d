"""Multistart ascent over a ball and a box. What it finds is a lower bound on the maximum."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.numerics import safe_divide, safe_norm
from jaxevop.core.pytree import Numbers
from jaxevop.theory import arguments

_DRAWS = 8  # each ascent starts from the best of this many points
_FIRST_STEP, _LAST_STEP = 2.0, 1e-3

_Position = tuple[Array, Array]  # a point of the unit ball, and one of the cube [-1, 1]^d


def maximise(
    function: Callable[[Array, Array], Array],
    centre: Array,
    radius: Array,
    *,
    lower: Numbers,
    upper: Numbers,
    extra: int,
    starts: int,
    steps: int,
) -> tuple[Array, Array]:
    """The largest value found for each of a function's k outputs, and the point that gives it.

    The starts are fixed, so the result is repeatable. A NaN anywhere in the search gives NaN.
    Derivatives are those of the function at the maximiser, not of the iterations.

    Args:
        function: Maps a point of the ball and one of ``[-1, 1]^extra`` to shape ``(k,)``.
        centre: The ball's centre, shape ``(n,)``.
        radius: Its radius along each input.
        lower: Lower bounds that cut the ball.
        upper: Upper bounds.
        extra: The cube's dimension.
        starts: The number of ascents for each output.
        steps: The length of each.
    """
    starts = checks.integer("starts", starts, 1, 10_000)
    steps = checks.integer("steps", steps, 0, 100_000)
    lower, upper = arguments.box(lower, upper, centre.shape)
    if not checks.is_traced(lower, upper):
        checks.require(
            "centre",
            centre,
            lambda x: (x >= np.asarray(lower)) & (x <= np.asarray(upper)),
            "within the bounds",
        )
    # One compilation, not one for each operation. It isn't cached, since a model may read globals.
    search = functools.partial(_maximise, function, extra, starts, steps)
    return jax.jit(search)(centre, radius, lower, upper)


def _maximise(
    function: Callable[[Array, Array], Array],
    extra: int,
    starts: int,
    steps: int,
    centre: Array,
    radius: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    import optax

    low, high = (jax.lax.stop_gradient(safe_divide(x - centre, radius)) for x in (lower, upper))
    decay = optax.exponential_decay(_FIRST_STEP, max(steps, 1), _LAST_STEP / _FIRST_STEP)
    optimiser = optax.scale_by_schedule(decay)

    guesses = _draws(steps + 1, len(centre), extra)

    def place(position: _Position) -> Array:
        point = centre + radius * position[0]
        return jnp.where(point < lower, lower, jnp.where(point > upper, upper, point))

    def evaluate(position: _Position) -> Array:
        return function(place(position), position[1])

    def project(position: _Position) -> _Position:
        ball = jnp.clip(position[0], low, high)
        return ball / jnp.maximum(safe_norm(ball), 1), jnp.clip(position[1], -1, 1)

    def climb(position: _Position, output: Array) -> tuple[Array, _Position]:
        def visit(position: _Position) -> tuple[Array, _Position, _Position]:
            value, slope = jax.value_and_grad(lambda p: evaluate(p)[output])(position)
            ball, cube = (jnp.where(jnp.isfinite(part), part, 0) for part in slope)
            ball = safe_divide(ball, jnp.max(jnp.abs(ball)))  # the square must not overflow
            uphill = safe_divide(ball, safe_norm(ball)), jnp.sign(cube)
            return jax.lax.stop_gradient((_rank(value), position, uphill))

        def step(carry: tuple, guess: _Position) -> tuple[tuple, None]:
            best, state = carry
            # Where JAX sees no slope, as in a bisection or a table, random directions must do.
            flat = jnp.isfinite(best[0]) & ~jnp.any(jnp.concatenate(best[2]) != 0)
            uphill = jax.tree.map(lambda a, b: jnp.where(flat, a, b), guess, best[2])
            update, state = optimiser.update(uphill, state)
            trial = visit(project(optax.apply_updates(best[1], update)))
            best = jax.tree.map(lambda a, b: jnp.where(trial[0] > best[0], a, b), trial, best)
            return (best, state), None

        # The first pass takes a step of length 0, so the function is differentiated only once.
        unseen = jnp.array(-jnp.inf, centre.dtype), position, optax.tree.zeros_like(position)
        (best, _), _ = jax.lax.scan(step, (unseen, optimiser.init(position)), guesses)
        return best[:2]

    draws = jax.vmap(project)(_draws(starts * _DRAWS, len(centre), extra))
    drawn = _rank(jax.lax.stop_gradient(jax.vmap(evaluate)(draws)))

    def search(output: Array) -> tuple[Array, Array]:
        rows = jnp.argmax(drawn[:, output].reshape(starts, _DRAWS), axis=1)
        rows = rows + _DRAWS * jnp.arange(starts)
        values, ends = jax.vmap(climb, (0, None))((draws[0][rows], draws[1][rows]), output)
        best = ends[0][jnp.argmax(values)], ends[1][jnp.argmax(values)]
        return evaluate(best)[output], place(best)

    return jax.vmap(search)(jnp.arange(drawn.shape[1]))


def _rank(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def _draws(count: int, inputs: int, extra: int) -> _Position:
    """The centre, then points that favour the sphere and the cube's corners, as maxima do."""
    rng = np.random.RandomState(0)
    ball = rng.standard_normal((count, inputs))
    lengths = np.minimum(rng.uniform(0, 2, (count, 1)), 1)
    ball *= lengths / np.linalg.norm(ball, axis=1, keepdims=True)
    cube = np.clip(rng.uniform(-2, 2, (count, extra)), -1, 1)
    ball[0], cube[0] = 0, 0
    return jnp.asarray(ball, float), jnp.asarray(cube, float)
