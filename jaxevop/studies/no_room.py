"""Tell when known constraints, such as a mixture's sum, leave an input no room to be probed."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Probes
from jaxevop.core.pytree import as_arrays
from jaxevop.core.task import Task
from jaxevop.problems.problem import Problem

_SHORT_PROBE = 1e-3


def no_room(problem: Problem, stuck: np.ndarray, call: Callable[..., Any]) -> list[str]:
    """A warning about those ``stuck`` inputs that can go neither way from the start, if any."""
    if problem.known_constraints is None or not stuck.any():
        return []
    blocked = np.flatnonzero(stuck & ~np.asarray(call(_has_room, as_arrays(problem.task))))
    warning = (
        f"the known constraints leave no room to probe input {', '.join(map(str, blocked + 1))}, "
        "which most campaigns never moved; if they fix a sum, as in a mixture, leave one input out "
        "and compute it in the plant"
    )
    return [warning] if len(blocked) else []


def _has_room(task: Task) -> Array:
    moves = _SHORT_PROBE * jnp.eye(len(task.start))
    return Probes.permitted(task, task.start[None, None] + jnp.stack([moves, -moves])).made.any(0)
