"""Safe experimental optimisation in JAX."""

from jaxevop import plots, problems, theory
from jaxevop.algorithms import Algorithm, Evop, LipschitzModel, LogBarrier, PooledEvop, Probes
from jaxevop.algorithms.relaxed import RelaxedEvop
from jaxevop.campaigns.campaign import Campaign
from jaxevop.core.task import Status, Task
from jaxevop.problems import noise
from jaxevop.problems.problem import Problem
from jaxevop.simulation.run import run
from jaxevop.simulation.soft_violation import soft_violation
from jaxevop.simulation.trace import Trace
from jaxevop.studies.compare import Comparison, compare
from jaxevop.studies.estimate import Estimate
from jaxevop.studies.gradients.result import Sensitivity
from jaxevop.studies.gradients.sensitivity import sensitivity
from jaxevop.studies.rare import RareEstimate, rare_violation_probability
from jaxevop.studies.result import StudyResult
from jaxevop.studies.study import study
from jaxevop.studies.sweep import sweep
from jaxevop.studies.sweep_result import SweepResult, load
from jaxevop.studies.tuning.result import TuningResult
from jaxevop.studies.tuning.tune import tune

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
    "RareEstimate",
    "RelaxedEvop",
    "Sensitivity",
    "Status",
    "StudyResult",
    "SweepResult",
    "Task",
    "Trace",
    "TuningResult",
    "compare",
    "load",
    "noise",
    "plots",
    "problems",
    "rare_violation_probability",
    "run",
    "sensitivity",
    "soft_violation",
    "study",
    "sweep",
    "theory",
    "tune",
]
