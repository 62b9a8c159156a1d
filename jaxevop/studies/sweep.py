"""Studies over a grid of settings."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.kernel import Path
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings
from jaxevop.simulation.simulator import Simulator
from jaxevop.studies.driver import Driver
from jaxevop.studies.questions import Statistics
from jaxevop.studies.sweep_result import SweepResult

MAX_POINTS = 100_000


def sweep(
    problem: Problem,
    algorithm: Algorithm,
    axes: Mapping[str, Numbers],
    campaigns: int = 10_000,
    cycles: int = checks.USUAL_CYCLES,
    seed: int = 0,
    *,
    experiments: int | None = None,
    confidence: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    statistics: Statistics | None = None,
    keep_campaigns: bool = False,
    path: Path = "auto",
    cross_check: bool | None = None,
) -> SweepResult:
    """A study at each point of a grid, all with one compilation and the same noise.

    Ctrl-C returns the result so far, with ``partial`` set.

    Args:
        problem: The plant and its noise.
        algorithm: What chooses the experiments.
        axes: The values of each setting to vary. A setting is a number of the algorithm
            (``radius``), the problem (``start``, ``start[0]``) or its noise model
            (``noise_model.scale``), a plant parameter (``k1`` or ``params.k1``), or ``noise``, a
            factor on every σ, both stated and true. With a changed plant parameter the optimum is
            unknown, so there is no gap.
        campaigns: How many to run at each point.
        cycles: The length of each.
        seed: Campaign i gets the same noise at every point, from ``(seed, i)``.
        experiments: A budget for each campaign in place of ``cycles``, the first experiment
            included.
        confidence: The level of the intervals.
        checkpoint: A folder in which the sweep saves itself, and from which the same call goes on.
        progress: Whether to show a progress bar; by default on a terminal or in a notebook.
        devices: The local devices to use; all by default.
        chunk_size: How many campaigns a device runs at once; by default what suits it.
        statistics: Your own functions ``f(trace)`` by name, each giving a number or a boolean.
        keep_campaigns: Whether each result keeps a row for each campaign, as ``per_campaign``.
        path: ``"kernel"`` or ``"plain"`` insists on that way to run, as in ``study``.
        cross_check: Whether to compare some campaigns on both paths first, as in ``study``.

    Returns:
        A ``StudyResult`` for each point, on a grid with the axes in the order given.

    Example:
        ```python
        grid = je.sweep(je.problems.cstr(), je.Evop(), {"radius": [0.04, 0.05], "noise": [1, 2]})
        grid.values("violation_probability")  # shape (2, 2)
        ```
    """
    Simulator(problem, algorithm)
    if not isinstance(axes, Mapping) or not axes:
        raise ValueError(f"axes must be like {{'radius': [0.03, 0.05]}}, not {checks.show(axes)}")
    grid = {name: np.atleast_1d(checks.array(name, values)) for name, values in axes.items()}
    points = math.prod(len(values) for values in grid.values())
    checks.integer("the number of grid points", points, 1, MAX_POINTS)
    pairs = [
        settings.assign(problem, algorithm, dict(zip(grid, values, strict=True)))
        for values in itertools.product(*grid.values())
    ]
    if clash := [name for name in grid if isinstance(statistics, Mapping) and name in statistics]:
        raise ValueError(f"the sweep has an axis named {clash[0]!r} already; rename that statistic")
    driver = Driver(
        pairs,
        campaigns=campaigns,
        cycles=cycles,
        experiments=experiments,
        seed=seed,
        confidence=confidence,
        devices=devices,
        chunk_size=chunk_size,
        statistics=statistics,
        keep_campaigns=keep_campaigns,
        path=path,
        cross_check=cross_check,
        saving=checkpoint is not None,
    )
    return SweepResult(grid, driver.run(progress, checkpoint, SweepResult._header(grid)))
