"""Ways to choose experiments. An algorithm sees measurements and never the true plant."""

from jaxevop.algorithms.evop import Evop
from jaxevop.algorithms.log_barrier import LogBarrier
from jaxevop.algorithms.pooled import PooledEvop
from jaxevop.algorithms.priors import LipschitzModel
from jaxevop.algorithms.protocol import Algorithm, Probes

ALGORITHMS: dict[str, type[Algorithm]] = {
    "evop": Evop,
    "pooled": PooledEvop,
    "log-barrier": LogBarrier,
}
"""The algorithms by the names that the command line and settings files use."""

__all__ = ["Algorithm", "Evop", "LipschitzModel", "LogBarrier", "PooledEvop", "Probes"]
