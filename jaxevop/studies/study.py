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
        below: Stop once it is settled whether the ``risk`` is below this. Under either rule, the
            intervals on probabilities hold wherever the study stops, and are about twice as wide.
        checkpoint: A folder in which the study saves itself every second, and from which the same
            call goes on. Asking for more campaigns extends a finished study. A kill or a full disk
            leaves the last save whole. If another program holds the file open on Windows, the study
            warns and tries again later.
        progress: Whether to show a progress bar; by default on a terminal or in a notebook.
        devices: The local devices to use; all by default.
        chunk_size: How many campaigns a device runs at once; by default what suits it. That falls
            as the algorithm's state grows: from 1,024 to 64 on a CPU, to stay in cache, and from
            2²⁰ on an accelerator, to fit a 16 GB card. Lower it for a plant with large arrays, or
            to save more often where campaigns are slow.
        statistics: Your own, by name. Each is a function ``f(trace)``, written with ``jax.numpy``,
            that gives a number or a boolean for one campaign. Only the fields that it reads are
            stored. See ``result.statistics``.
        keep_campaigns: Whether to keep a row for each campaign, as ``result.per_campaign``. Memory
            then grows with their number, and a saved result by about 80 bytes for each. A study
            whose rows wouldn't fit in the free memory is refused at once.
        path: ``"kernel"`` insists on the fused kernel, and ``"plain"`` on ``jit(vmap(...))``. By
            default the kernel runs wherever it can. See ``result.path``.
        cross_check: Whether to run some whole campaigns on both paths first, and take the plain
            one if they disagree. By default that is done where it adds under a tenth to the time.

    Returns:
        The risk, the costs and your own statistics, each with its interval. It prints as a table.

    Reproducibility:
        Counts, means and quantiles don't change with the chunk size or the number of devices or
        processes, because the sums are exact. The curves by cycle, and the means for each plant,
        can differ in their last digits. Another processor, precision or path rounds differently,
        which flips the odd decision that lies on a threshold. The normals come from Threefry-2x32
        by the Box-Muller transform, with 40 bits for the length, so they reach 7.5σ in float32 and
        float64 alike.

    Checkpoints:
        A checkpoint is refused, and left as it is, if it is damaged or in use, if the algorithm has
        since been revised, or if any of these differs: a setting, the seed, the precision, the
        names of the statistics, ``keep_campaigns``, or your code. Code is the same if it traces to
        the same operations. That can't be told for a Python simulator or a callback, or after an
        upgrade. A study that has run for under 30 s is then run again, and must give the saved
        numbers. A longer one must have the same Python source, with the same values in its globals
        and closures, and its first 128 campaigns must end as before. A long checkpoint of 0.1 or
        0.2 holds no record of the code, and resumes with a warning.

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
