"""A simulator on the devices, with a table of its plant that is kept up to date."""

import functools
from typing import Any

import jax

from jaxevop.core.pytree import Frozen
from jaxevop.engine.kernels import ONE_AT_A_TIME
from jaxevop.simulation.lattice import Lattice, tabulate
from jaxevop.simulation.simulator import Simulator


class Tabulated:
    """A problem and an algorithm made ready to run.

    Attributes:
        has_gaps: Whether the table may lack sites. Campaigns that meet one fail, unless they ask.
    """

    def __init__(self, simulator: Simulator, cycles: int, sharding: Any) -> None:
        pair = simulator.problem, simulator.algorithm
        with ONE_AT_A_TIME:  # it evaluates the plant
            lattice = None if simulator.plain else tabulate(*pair, cycles)
        self.has_gaps = lattice is not None and lattice.has_gaps
        self._simulator = simulator.normalised()
        self._sharding = sharding
        self._last = lattice, self._placed(lattice)

    def simulator(self, asking: bool = True) -> Simulator:
        """With all that the plant has answered. ``asking`` lets it call the plant for the rest."""
        lattice, simulator = self._last
        if lattice is not None and (renewed := lattice.renewed(asking)) is not lattice:
            self._last = _, simulator = renewed, self._placed(renewed)
        return simulator

    def _placed(self, lattice: Lattice | None) -> Simulator:
        def place(leaf: Any) -> jax.Array:
            if leaf.size <= 64:  # the points of a sweep have most small leaves in common
                return _constant(Frozen.of(leaf), self._sharding)
            return jax.device_put(leaf, self._sharding)

        return jax.tree.map(place, self._simulator.on_lattice(lattice))


@functools.lru_cache(maxsize=1024)
def _constant(leaf: Frozen, sharding: Any) -> jax.Array:
    return jax.device_put(leaf.array, sharding)
