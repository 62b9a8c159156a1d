"""Safe experimental optimisation in JAX."""

from jaxevop import parts, plots, problems, theory
from jaxevop.algorithms import (
    Algorithm,
    Evop,
    GpEvop,
    LipschitzModel,
    LogBarrier,
    Losbo,
    PooledEvop,
    Probes,
    SafeLineBO,
    SafeOpt,
)
from jaxevop.algorithms.policy import Policy
from jaxevop.algorithms.relaxed import RelaxedEvop
from jaxevop.algorithms.shielded import Shielded
from jaxevop.campaigns.campaign import Campaign
from jaxevop.core.pytree import function, static
from jaxevop.core.task import Status, Task
from jaxevop.gradients.expectation import Expectation, expectation
from jaxevop.gradients.result import Sensitivity
from jaxevop.gradients.sensitivity import sensitivity
from jaxevop.problems import noise
from jaxevop.problems.problem import Problem
from jaxevop.rare import RareEstimate, rare_violation_probability
from jaxevop.simulation.run import run, run_many
from jaxevop.simulation.soft_violation import soft_violation
from jaxevop.simulation.trace import Trace
from jaxevop.statistics.estimate import Estimate
from jaxevop.studies.compare import Comparison, compare
from jaxevop.studies.result import StudyResult
from jaxevop.studies.study import study
from jaxevop.studies.suite import SuiteResult, suite
from jaxevop.studies.sweep import sweep
from jaxevop.studies.sweep_result import SweepResult, load
from jaxevop.tuning.result import TuningResult
from jaxevop.tuning.tune import tune

__all__ = [
    "Algorithm",
    "Campaign",
    "Comparison",
    "Estimate",
    "Evop",
    "Expectation",
    "GpEvop",
    "LipschitzModel",
    "LogBarrier",
    "Losbo",
    "Policy",
    "PooledEvop",
    "Probes",
    "Problem",
    "RareEstimate",
    "RelaxedEvop",
    "SafeLineBO",
    "SafeOpt",
    "Sensitivity",
    "Shielded",
    "Status",
    "StudyResult",
    "SuiteResult",
    "SweepResult",
    "Task",
    "Trace",
    "TuningResult",
    "compare",
    "expectation",
    "function",
    "load",
    "noise",
    "parts",
    "plots",
    "problems",
    "rare_violation_probability",
    "run",
    "run_many",
    "sensitivity",
    "soft_violation",
    "static",
    "study",
    "suite",
    "sweep",
    "theory",
    "tune",
]
