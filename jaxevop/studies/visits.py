"""Where a study's campaigns went: the inputs and the plant's parameters at each experiment."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.pytree import stored
from jaxevop.engine import Engine
from jaxevop.problems.plant import as_row
from jaxevop.problems.problem import Problem
from jaxevop.simulation.run import simulate
from jaxevop.simulation.simulator import Simulator

_MOST_CAMPAIGNS = 256
_MOST_VISITS = 100_000  # choosing among more takes longer than it is worth


def visits(
    pair: tuple[Problem, Algorithm],
    settings: dict[str, Any],
    campaigns: int,
    violating: Sequence[int],
) -> np.ndarray:
    """A row for each experiment and each recommendation of some campaigns of a study.

    Those are its first campaigns, and the ``violating`` ones, which are too rare to be among them.
    """
    with jax.enable_x64(settings["precision"] == "float64"):
        budget = settings.get("experiments")
        cycles = settings["cycles"] if budget is None else checks.USUAL_CYCLES
        engine = Engine("a refit", [pair], cycles, settings["seed"], experiments=budget)
        indices = np.union1d(np.arange(min(campaigns, _MOST_CAMPAIGNS)), violating).astype(np.int64)
        engine.run_at_most(len(indices))
        (rows, made), _ = engine.runner(_Visitor(), pair).watch(indices, 0)
    rows = np.moveaxis(rows, -1, 1)[made].astype(np.float64)
    return rows[np.random.default_rng(0).permutation(len(rows))[:_MOST_VISITS]]


@dataclasses.dataclass(frozen=True)
class _Visitor:
    any_length = False

    def __call__(self, key: Array, watched: Array, cycles: Array, *simulators: Any) -> Any:
        return _campaign(key, cycles, *simulators), None


def _campaign(key: Array, cycles: Array, simulator: Simulator) -> tuple[Array, Array]:
    trace, problem = simulate(simulator, key, len(cycles)), simulator.problem

    def row(point: Array, cycle: Array) -> Array:
        params = problem.params
        if problem.drift is not None:
            params = stored(problem, "drift")(jax.tree.map(jnp.asarray, params), cycle)
        return as_row(point, params, sorted(params or ()))

    points = jnp.concatenate([trace.points, trace.reference[1:]])
    rows = jax.vmap(row)(points, jnp.concatenate([trace.cycle, cycles]))
    return rows, jnp.concatenate([trace.made, jnp.ones(len(cycles), bool)])
