"""Run a function of one campaign on consecutive campaigns of a study."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxevop.core import random
from jaxevop.engine.paths import Paths
from jaxevop.simulation.simulator import Simulator


class CampaignFunction(Protocol):
    """What a question wants of each campaign. It is hashable, since it is a key of a cache."""

    @property
    def any_length(self) -> bool:
        """Whether it only scans over the cycles, so that one kernel serves any number of them."""

    def __call__(self, key: Array, watched: Array, cycles: Array, *simulators: Any) -> Any:
        """The campaign's own result, and terms to sum over the campaigns, as in ``paths``.

        ``cycles`` holds their numbers from 1. In the cycle ``watched``, it may note what it sees.
        """


class _Row(NamedTuple):
    """A campaign: the two words of its index, its place in a list of plants, a cycle to watch."""

    high: Any
    low: Any
    plant: Any
    watched: Any


@dataclasses.dataclass(frozen=True)
class Campaign:
    """A campaign function, with its key and its plant settled."""

    function: CampaignFunction

    def __call__(self, shared: Any, row: _Row) -> tuple[Any, Any]:
        cycles, seed, simulators = shared
        key = random.campaign_words(seed, row.high, row.low)
        own = (simulator.for_campaign(key, row.plant) for simulator in simulators)
        return self.function(key, row.watched, cycles, *own)


def arguments(
    simulators: Sequence[Simulator], cycles: int, seed: int, indices: np.ndarray, watched: Any = 0
) -> tuple[Any, _Row]:
    """What ``Campaign`` takes: what is shared, and a row for each index."""
    shared = np.arange(1, cycles + 1, dtype=np.int32), np.uint32(seed), list(simulators)
    plants = simulators[0].problem.n_plants
    words = indices.astype("<u8").view("<u4")
    plant = (indices % plants).astype(np.uint32) if plants else np.uint32(0)
    rest = (np.broadcast_to(x, indices.shape) for x in (plant, np.asarray(watched, np.int32)))
    return shared, _Row(words[1::2], words[::2], *rest)  # type: ignore[call-arg]


class Runner:
    """A campaign function with its simulators. ``Engine.runner`` makes it; threads may share it."""

    def __init__(
        self,
        paths: Paths,
        function: CampaignFunction,
        simulators: Sequence[Simulator],
        cycles: int,
        seed: int,
    ) -> None:
        self.simulators, self._given = simulators, (simulators, cycles, seed)
        like = arguments(*self._given, np.arange(0))
        self.batch = paths.batch(Campaign(function), *like, any_length=function.any_length)

    def run(self, first: int, count: int) -> tuple[Any, Any]:
        """In NumPy: the campaigns' own results along the last axis, and the sums over them."""
        return self.watch(np.arange(first, first + count), 0)

    def watch(self, indices: np.ndarray, cycles: Any) -> tuple[Any, Any]:
        """The same for any campaigns, each with a cycle to watch."""
        own, sums = self.batch.run(*arguments(*self._given, indices, cycles))
        return jax.tree.map(lambda x: x.transpose(*range(1, x.ndim), 0), own), sums
