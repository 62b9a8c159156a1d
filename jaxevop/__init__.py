"""Safe experimental optimisation in JAX."""

from jaxevop import problems, theory
from jaxevop.algorithms import Algorithm, Evop, LipschitzModel, LogBarrier, PooledEvop, Probes
from jaxevop.campaigns.campaign import Campaign
from jaxevop.core.task import Status, Task
from jaxevop.problems import noise
from jaxevop.problems.problem import Problem
from jaxevop.simulation.run import run
from jaxevop.simulation.trace import Trace
from jaxevop.studies.compare import Comparison, compare
from jaxevop.studies.estimate import Estimate
from jaxevop.studies.result import StudyResult
from jaxevop.studies.study import study
from jaxevop.studies.sweep import sweep
from jaxevop.studies.sweep_result import SweepResult, load

__all__ = [
    "Algorithm",
    "Campaign",
    "Comparison",
    "Estimate",
    "Evop",
    "LipschitzModel",
    "LogBarrier",
    "PooledEvop",
    "Probes",
    "Problem",
    "Status",
    "StudyResult",
    "SweepResult",
    "Task",
    "Trace",
    "compare",
    "load",
    "noise",
    "problems",
    "run",
    "study",
    "sweep",
    "theory",
]
