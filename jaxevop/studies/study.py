"""Run many campaigns and keep their statistics."""

import os
from collections.abc import Sequence
from typing import Any

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.kernel import Path
from jaxevop.problems.problem import Problem
from jaxevop.statistics.stopping import StoppingRule
from jaxevop.studies.driver import Driver
from jaxevop.studies.questions import Statistics
from jaxevop.studies.result import StudyResult

DEFAULT_CAMPAIGNS = 100_000
DEFAULT_LIMIT = 100_000_000


def study(
    problem: Problem,
    algorithm: Algorithm,
    campaigns: int | None = None,
    cycles: int = checks.USUAL_CYCLES,
    seed: int = 0,
    *,
    experiments: int | None = None,
    confidence: float = 0.95,
    relative_precision: float | None = None,
    below: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    statistics: Statistics | None = None,
    keep_campaigns: bool = False,
    path: Path = "auto",
    cross_check: bool | None = None,
) -> StudyResult:
    """Simulate many campaigns, on all local devices and all processes of ``jax.distributed``.

    Memory doesn't grow with the number of campaigns. Ctrl-C ends the study and returns the result
    so far, with ``partial`` set.

    Args:
        problem: The plant and its noise.
        algorithm: What chooses the experiments.
        campaigns: How many to run, 100,000 by default. With a stopping rule it is the most to run,
            100 million by default.
        cycles: The length of each.
        seed: Campaign i's noise depends on ``(seed, i)`` alone.
        experiments: A budget for each campaign in place of ``cycles``, the first experiment
            included. A campaign ends before the first cycle that would exceed it.
        confidence: The level of the intervals.
        relative_precision: Stop once the violation probability is known to within this fraction.
        below: Stop once it is settled whether the ``risk`` is below this.
        checkpoint: A folder in which the study saves itself every second, and from which the same
            call goes on. Asking for more campaigns extends a finished study.
        progress: Whether to show a progress bar; by default on a terminal or in a notebook.
        devices: The local devices to use; all by default.
        chunk_size: How many campaigns a device runs at once; by default what suits it.
        statistics: Your own, by name. Each is a function ``f(trace)``, written with ``jax.numpy``,
            that gives a number or a boolean for one campaign. See ``result.statistics``.
        keep_campaigns: Whether to keep a row for each campaign, as ``result.per_campaign``. Memory
            then grows with their number.
        path: ``"kernel"`` insists on the fused kernel, and ``"plain"`` on ``jit(vmap(...))``. By
            default the kernel runs wherever it can. See ``result.path``.
        cross_check: Whether to run some whole campaigns on both paths first, and take the plain
            one if they disagree. By default that is done where it adds under a tenth to the time.

    Returns:
        The risk, the costs and your own statistics, each with its interval. It prints as a table.

    >>> import jaxevop as je
    >>> study(je.problems.cstr(), je.Evop(), campaigns=100, experiments=21).experiments
    2100
    """
    rule = StoppingRule(relative_precision, below)
    if campaigns is None:
        campaigns = DEFAULT_LIMIT if rule else DEFAULT_CAMPAIGNS
    driver = Driver(
        [(problem, algorithm)],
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
        rule=rule,
    )
    if rule and problem.n_plants:
        raise ValueError(
            "a stopping rule can't be met on a fixed list of plants, whose number limits the "
            "precision; give campaigns, or draw a plant for each campaign"
        )
    return driver.run(progress, checkpoint)[0]
