"""A convex quadratic on the unit box, of any size and without other constraints."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.problems.problem import Problem


def quadratic(
    inputs: int = 2, *, optimum: str = "inside", coupling: float = 0.3, noise: Numbers = 0.002
) -> Problem:
    """A quadratic of any size in the unit box, without other constraints.

    Minimise ``s·d + d·H·d``, where ``d = u - u*``, over the unit box. The optimal cost is 0.

    Args:
        inputs: The number of inputs.
        optimum: Where u* lies: ``"inside"`` the box, on a ``"bound"`` (the first input's upper
            one), or in a ``"corner"``. The slope s presses u* against each bound that it touches.
        coupling: How strongly the inputs interact: ``H_ik = coupling^|i - k|``.
        noise: The σ of a measured cost.

    Returns:
        A problem whose start lies at 0.3, 0.7, 0.3, ...

    >>> quadratic(3, optimum="corner").optimum.tolist()
    [1.0, 0.0, 1.0]
    """
    n = checks.integer("inputs", inputs, 1, checks.MAX_INPUTS)
    pressed = {"inside": 0, "bound": 1, "corner": n}
    axes = np.arange(n)
    on_bound = axes < pressed[checks.choice("optimum", optimum, pressed)]
    coupling = checks.number("coupling", coupling)
    checks.require("coupling", coupling, lambda x: abs(x) < 1, "between -1 and 1")

    side = np.where(axes % 2 == 0, 1.0, -1.0)
    best = 0.5 + side * np.where(on_bound, 0.5, np.linspace(0.27, 0.13, n))
    params = {
        "centre": best,
        "slope": np.where(on_bound, -0.5 * side, 0.0),
        "curvature": coupling ** np.abs(axes[:, None] - axes[None]),
    }
    return Problem(
        _plant,
        lower=np.zeros(n),
        upper=np.ones(n),
        start=0.5 - 0.2 * side,
        cost_noise=checks.non_negative("noise", noise),
        params=params,
        optimum=best,
        optimal_cost=0.0,
        name="quadratic",
    )


def _plant(u: Array, params: dict[str, Array]) -> Array:
    d = u - params["centre"]
    return jnp.sum(d * (params["slope"] + jnp.sum(params["curvature"] * d[None], axis=1)))
