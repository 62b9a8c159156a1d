"""Ways to choose experiments. An algorithm sees measurements and never the true plant."""

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.evop import Evop
from jaxevop.algorithms.gp_evop import GpEvop
from jaxevop.algorithms.log_barrier import LogBarrier
from jaxevop.algorithms.pooled import PooledEvop
from jaxevop.algorithms.priors import LipschitzModel
from jaxevop.algorithms.protocol import Algorithm
from jaxevop.algorithms.safe_bo import Losbo, SafeLineBO, SafeOpt

ALGORITHMS: dict[str, type[Algorithm]] = {
    "evop": Evop,
    "pooled": PooledEvop,
    "gp-evop": GpEvop,
    "log-barrier": LogBarrier,
    "safeopt": SafeOpt,
    "losbo": Losbo,
    "safe-line-bo": SafeLineBO,
}
"""The algorithms by the names that the command line and settings files use."""

__all__ = [
    "Algorithm",
    "Evop",
    "GpEvop",
    "LipschitzModel",
    "LogBarrier",
    "Losbo",
    "PooledEvop",
    "Probes",
    "SafeLineBO",
    "SafeOpt",
]
