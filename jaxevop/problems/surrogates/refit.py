"""Spend more calls of the simulator where campaigns went, and fit the surrogate again."""

import os
from typing import Any, cast

import numpy as np

from jaxevop.core import checks
from jaxevop.core.documents import checksum
from jaxevop.problems.plant import traits
from jaxevop.problems.surrogates.calls import Calls, collect
from jaxevop.problems.surrogates.making import MOST_CALLS, simulator_of
from jaxevop.problems.surrogates.modelled import Modelled
from jaxevop.problems.surrogates.plant import Surrogate

_SAME = 1e-4  # scaled points that are so near each other are one point, rounded
_NEAR_LIMITS = 0.1  # the share of the visits that get every second call to themselves


def check(model: Modelled, original: Any, calls: int) -> None:
    """Refuse what ``refit`` can't work with."""
    if traits(model.plant).errors is None:
        raise ValueError("this study isn't of a surrogate; make one with problem.surrogate()")
    if (earlier := (plant := cast(Surrogate, model.plant)).answers) is None:
        raise ValueError(
            "this surrogate was saved without its calls, by an earlier version; make it again "
            "with problem.surrogate(), which costs no calls if you kept its checkpoint"
        )
    checks.integer("calls", calls, 1, max(MOST_CALLS - plant.calls, 1))
    if not isinstance(original, type(model)) or traits(original.plant).errors is not None:
        raise ValueError("simulator must be the Problem from which the surrogate was made")
    sizes = [(x.n_inputs, sorted(x.params or ())) for x in (model, original)]
    first = earlier.rows[0], earlier.values[0]
    if sizes[0] != sizes[1] or simulator_of(original, plant.names).differs(*first):
        raise ValueError(
            "this isn't the simulator that the surrogate was fitted to: it has other inputs or "
            "parameters, or gives other values at the start; give that one, or make a new surrogate"
        )


def refit(
    model: Modelled,
    original: Modelled,
    visits: np.ndarray,
    calls: int,
    study: dict[str, Any],
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Surrogate:
    """The surrogate of ``model`` after up to so many more calls of the ``original`` problem.

    ``visits`` has a row of inputs and parameters for each point that some campaigns went to.
    ``study`` holds the settings of those campaigns, by which a checkpoint knows them.
    """
    plant = cast(Surrogate, model.plant)
    earlier, simulator = cast(Calls, plant.answers), simulator_of(original, plant.names)
    rows = plant.settings_near(visits)
    noise = np.asarray(model.constraint_noise)
    nearness = np.max(plant.fitted(rows)[:, 1:] / np.maximum(noise, 1e-30), 1, initial=-np.inf)
    rows = rows[_spread(plant.scaled(rows), plant.scaled(earlier.rows), nearness, int(calls))]
    if not len(rows):
        return plant
    settings = {"the surrogate and its study": checksum([earlier.rows.tolist(), study])[:12]}
    made = earlier.extended(collect(simulator, rows, settings, checkpoint, progress))
    noise = np.append(model.cost_noise, noise)
    return Surrogate.of(made, plant.names, plant.low, plant.high, noise, plant.steps)


def _spread(points: np.ndarray, known: np.ndarray, nearness: np.ndarray, count: int) -> list[int]:
    """Which visits to call, one after another.

    Each visit belongs to the nearest call so far. The next call goes to the group whose distances
    add up to most, so to where many campaigns go and little is known, and there to the farthest
    visit. Every second call counts only the visits nearest to a limit, which decide the risk.
    """
    from scipy.spatial import KDTree

    if not len(points):
        return []
    distances, groups = KDTree(known).query(points)
    near = nearness >= np.quantile(nearness, 1 - _NEAR_LIMITS, method="lower")
    chosen: list[int] = []
    while len(chosen) < count and (new := distances > _SAME).any():
        its_turn = len(chosen) % 2 == 1 and (new & near).any()
        weights = np.where(new & near if its_turn else new, distances, 0)
        group = np.argmax(np.bincount(groups, weights))
        pick = int(np.argmax(np.where(groups == group, weights, 0)))
        to_pick = np.linalg.norm(points - points[pick], axis=1)
        groups = np.where(to_pick < distances, len(known) + len(chosen), groups)
        distances = np.minimum(distances, to_pick)
        chosen.append(pick)
    return chosen
