"""What is known about the Lipschitz constants before any measurement (section 3.1)."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, Pytree, function, static, stored
from jaxevop.core.task import Task
from jaxevop.theory.lipschitz import model_lipschitz, parameter_box


class LipschitzModel(Pytree):
    """A model of the measured constraints, from which ``Evop`` takes constants in each cycle.

    They come from ``theory.model_lipschitz``, on the ball of twice the radius around the
    reference, within the box. That holds the ball of every candidate, so they don't lag a cycle
    behind a sharply curved limit, as step 5's do. The search is short, and still takes most of a
    simulated cycle's time.

    Attributes:
        model: ``model(u, params) -> constraints`` in the user's units, written with ``jax.numpy``;
            ``model(u)`` if there are no parameters.
        params_lower: The parameters' lowest values: a number, an array, or a dict or tuple of them.
        params_upper: Their highest values; by default the same.
        starts: The number of ascents for each constant, in each cycle.
        steps: The length of each.

    >>> import jaxevop as je
    >>> heat = LipschitzModel(lambda u, gain: [gain * u[0] * u[1] - 1], 1.5, 2.0)
    >>> algorithm = je.Evop(lipschitz=heat)  # for any gain from 1.5 to 2
    """

    model: Callable[..., Any] = function()
    params_lower: Any = None
    params_upper: Any = None
    _: KW_ONLY
    starts: int = static(default=2)
    steps: int = static(default=12)

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise ValueError(f"model must be a function, not {checks.show(self.model)}")
        lower, upper = parameter_box(self.params_lower, self.params_upper)
        self._store(params_lower=lower, params_upper=upper)


def checked_prior(prior: Any) -> Numbers | LipschitzModel:
    """``Evop``'s ``lipschitz`` setting, checked as far as it can be without the problem."""
    if isinstance(prior, LipschitzModel):
        return prior
    if callable(prior):
        raise ValueError("lipschitz is a function; wrap it in jaxevop.LipschitzModel")
    constants = checks.array("lipschitz", prior)
    return checks.require("lipschitz", constants, lambda x: x >= 0, "0 or more")


def prior_constants(
    prior: Numbers | LipschitzModel, task: Task, reference: Array, radius: Numbers
) -> Array:
    """The prior's κ in scaled inputs, shape ``(m, n)``, for the ball of any candidate."""
    m, n = shape = len(task.noise) - 1, len(task.start)
    if isinstance(prior, LipschitzModel):
        width = task.widths
        constants = width[None] * model_lipschitz(
            stored(prior, "model"),
            task.unscale(reference),
            2 * radius * width,
            prior.params_lower,
            prior.params_upper,
            lower=task.lower,
            upper=task.upper,
            starts=prior.starts,
            steps=prior.steps,
        )
        if len(constants) != m:
            raise ValueError(
                f"the Lipschitz model returns {len(constants)} constraints but the problem "
                f"measures {m}; return one value for each"
            )
        return constants
    constants = jnp.asarray(prior, float)
    # A flat list is refused where it could mean either the inputs or the constraints.
    if constants.shape not in ((), shape, (m, 1), (1, n), (n,) if m == 1 else ()):
        raise ValueError(
            f"lipschitz has shape {constants.shape} but the problem has {m} constraints and {n} "
            f"inputs; give a row for each constraint, shape {shape}, or one number"
        )
    return jnp.broadcast_to(constants, shape)
