"""Safe experimental optimisation in JAX."""

from jaxevop import problems, theory
from jaxevop.algorithms import Algorithm, Evop, Probes
from jaxevop.core.task import Status, Task
from jaxevop.problems.problem import Problem
from jaxevop.simulation.run import run
from jaxevop.simulation.trace import Trace

__all__ = [
    "Algorithm",
    "Evop",
    "Probes",
    "Problem",
    "Status",
    "Task",
    "Trace",
    "problems",
    "run",
    "theory",
]
