"""Section 3.1: Lipschitz constants from a model, and from measurements. Both are estimates."""

import functools
import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxevop.core import checks
from jaxevop.core.numerics import safe_divide
from jaxevop.core.pytree import Numbers
from jaxevop.theory import arguments
from jaxevop.theory.least_squares import fit_slopes
from jaxevop.theory.search import maximise

_SECANT = 0.02  # of the radius: short enough to pass for a slope, and long beside rounding


def model_lipschitz(
    model: Callable[..., Any],
    centre: Numbers,
    radius: Numbers,
    params_lower: Any = None,
    params_upper: Any = None,
    *,
    lower: Numbers = -math.inf,
    upper: Numbers = math.inf,
    starts: int = 16,
    steps: int = 60,
) -> Array:
    """The largest ``|∂g_j/∂u_i|`` that a search finds over the ball and a box of parameters.

    A search can miss the maximum, so the result is not a certificate. JAX gives a slope of 0 for a
    bisection or a table, so a second search takes differences of the model's values, and its result
    counts where it is larger. The ascents start from fixed points, so the result is repeatable, and
    its derivatives are taken at the maximiser. Each call compiles, so put repeated calls under
    ``jit``.

    Args:
        model: ``model(u, params) -> constraints`` in ``jax.numpy``; ``model(u)`` without params.
        centre: The ball's centre, shape ``(n,)``.
        radius: Its radius δ, in the centre's units, or one for each input.
        params_lower: The parameters' lowest values: a number, an array, or a dict or tuple of them.
        params_upper: Their highest values, in the same form; by default the same.
        lower: Lower bounds on the inputs. The model is evaluated only inside them.
        upper: Upper bounds.
        starts: The number of ascents for each constant. Raise it for a model with many peaks.
        steps: The length of each.

    Returns:
        The constants κ in the model's units, shape ``(m, n)``; NaN where the search met a NaN
        slope.

    >>> kappa = model_lipschitz(lambda u, a: a * u[0] ** 2, [1.0], 0.5, 1.0, 2.0)
    >>> round(float(kappa[0, 0]), 4)
    6.0
    """
    centre, radius = arguments.ball(centre, radius)
    params_lower, params_upper = parameter_box(params_lower, params_upper)
    low, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), params_lower))
    high = ravel_pytree(params_upper)[0]
    low, high = low.astype(centre.dtype), high.astype(centre.dtype)

    def at(corner: Array) -> Callable[[Array], Array]:
        params = unravel((low * (1 - corner) + high * (1 + corner)) / 2)
        return lambda u: constraint_vector(model, u, params)

    def slopes(point: Array, corner: Array) -> Array:
        return jnp.abs(jax.jacfwd(at(corner))(point)).reshape(-1)

    def secants(point: Array, corner: Array) -> Array:
        """Along each axis, over a short way towards the centre, less what rounding may add."""
        point, corner = jax.lax.stop_gradient((point, corner))
        inward = (point > centre) | ((point == centre) & (point >= box[1]))
        ends = jnp.clip(point + jnp.where(inward, -_SECANT, _SECANT) * radius, *box)
        moved = jnp.where(jnp.eye(len(point), dtype=bool), ends[None], point[None])
        values = jax.vmap(at(corner))(jnp.concatenate([point[None], moved]))
        rounding = 8 * jnp.finfo(values.dtype).eps * jnp.abs(values[:1])
        rise = jnp.maximum(jnp.abs(values[1:] - values[:1]) - rounding, 0)
        found = safe_divide(rise, jnp.abs(ends - point)[:, None])
        return jax.lax.stop_gradient(found.T.reshape(-1))

    box = arguments.box(lower, upper, centre.shape)
    options = {"lower": lower, "upper": upper, "extra": len(low), "starts": starts, "steps": steps}
    largest, seen = (maximise(f, centre, radius, **options)[0] for f in (slopes, secants))
    # No secant is steeper than the steepest slope, unless JAX's slopes are wrong or there's a jump.
    largest = jnp.where(seen > (1 + _SECANT) * largest, seen, largest)
    return largest.reshape(-1, len(centre))


def refine_lipschitz(
    prior: Numbers,
    points: Numbers,
    values: Numbers,
    noise: Numbers = 0.0,
    *,
    margin: Numbers = 3.0,
    local: bool = False,
) -> Array:
    """Raise prior constants until no two measurements contradict Lemma 1.

    Two points that differ along one axis raise that axis's constant alone. Any other pair makes
    the smallest change that explains it. Constants that the data don't contradict stay as they are.

    Args:
        prior: The constants κ, shape ``(m, n)``.
        points: Where the constraints were measured, shape ``(p, n)``.
        values: The measurements, shape ``(p, m)``. Those that aren't finite are left out.
        noise: Each constraint's σ, shape ``(m,)``, or one for all.
        margin: How many standard deviations of a difference to put down to noise.
        local: True first lowers each constant to its regression slope plus twice that margin, as
            in step 5. That is sound only if the constraints are nearly linear over the points and
            over the ball that the constants are for.

    Returns:
        The constants, shape ``(m, n)``. Data can show that a constant is too small, but never that
        it is large enough.

    >>> refine_lipschitz([[1.0, 1.0]], [[0.0, 0.0], [0.5, 0.0]], [[0.0], [2.0]]).tolist()
    [[4.0, 1.0]]
    """
    lipschitz = jnp.atleast_2d(arguments.non_negative("prior", prior))
    points, values = arguments.finite("points", points), jnp.asarray(values, float)
    chex.assert_rank([lipschitz, points], 2)
    chex.assert_shape(points, (None, lipschitz.shape[1]))
    chex.assert_shape(values, (len(points), len(lipschitz)))
    noise = jnp.broadcast_to(arguments.non_negative("noise", noise), len(lipschitz))
    allowance = noise * checks.non_negative("margin", margin)
    if len(points) == 0:
        return lipschitz
    return _refine(lipschitz, points, values, allowance, bool(local))


@functools.partial(jax.jit, static_argnames="local")
def _refine(lipschitz: Array, points: Array, values: Array, allowance: Array, local: bool) -> Array:
    def refine(lipschitz: Array, values: Array, allowance: Array) -> Array:
        usable = jnp.isfinite(values)
        values = jnp.where(usable, values, 0)
        if local:
            fit = fit_slopes(points, values[:, None], usable)
            estimate = jnp.abs(fit.gradients[0]) + 2 * allowance * fit.deviations
            lipschitz = jnp.where(fit.determined, jnp.minimum(lipschitz, estimate), lipschitz)

        def shortfall(row: Array, lipschitz: Array, most_axes: int) -> Array:
            """What the constants lack to explain this row beside each of the others."""
            apart = jnp.abs(points - points[row][None])
            rise = jnp.abs(values - values[row]) - math.sqrt(2) * allowance
            excess = rise - jnp.sum(lipschitz[None] * apart, axis=1)
            counts = usable & usable[row] & (jnp.sum(apart > 0, axis=1) <= most_axes) & (excess > 0)
            share = safe_divide(jnp.where(counts, excess, 0), jnp.sum(apart**2, axis=1))
            return jnp.max(share[:, None] * apart, axis=0)

        for most_axes in (1, len(lipschitz)):
            lacks = functools.partial(shortfall, lipschitz=lipschitz, most_axes=most_axes)
            lipschitz = lipschitz + jnp.max(jax.lax.map(lacks, jnp.arange(len(points))), axis=0)
        return lipschitz

    return jax.vmap(refine)(lipschitz, values.T, allowance)


def parameter_box(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The checked corners of a box of parameters, in which a list counts as an array."""

    def arrays(name: str, tree: Any) -> Any:
        leaf = functools.partial(checks.array, name)
        return jax.tree.map(leaf, tree, is_leaf=lambda x: isinstance(x, list))

    lower = arrays("params_lower", lower)
    upper = lower if upper is None else arrays("params_upper", upper)
    shapes = [jax.tree.map(lambda x: x.shape, corner) for corner in (lower, upper)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "params_lower and params_upper must have the same names and shapes, "
            f"not {checks.show(shapes[0])} and {checks.show(shapes[1])}"
        )
    if not checks.is_traced(lower, upper):
        for (path, low), high in zip(
            jax.tree.leaves_with_path(lower), jax.tree.leaves(upper), strict=True
        ):
            if (low > high).any():
                raise ValueError(
                    f"params_lower{jax.tree_util.keystr(path)} = {checks.show(low)} is above its "
                    f"upper value {checks.show(high)}; swap them"
                )
    return lower, upper


def constraint_vector(function: Callable[..., Any], point: Array, params: Any = None) -> Array:
    """A user's constraints at one point, shape ``(m,)``."""
    if not callable(function):
        raise ValueError(f"constraints must be given as a function, not {checks.show(function)}")
    values = function(point) if params is None else function(point, params)
    try:
        return jnp.asarray(values, float).reshape(-1)
    except (TypeError, ValueError):
        raise ValueError(
            "the function must return only the constraints, as a number or a flat list; "
            "for a plant, pass lambda *args: plant(*args)[1]"
        ) from None
