"""Run a function of one campaign on consecutive campaigns, a chunk on each device at a time."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxevop.core import lanes, random
from jaxevop.core.pytree import Pytree, static
from jaxevop.engine import kernels
from jaxevop.engine.hardware import AXIS
from jaxevop.engine.tables import Tabulated
from jaxevop.simulation.simulator import Simulator

CampaignFunction = Callable[..., tuple[Any, Any]]
"""``f(key, counted, cycles, *simulators) -> (own, sums)``, both pytrees.

``own`` is the campaign's result, and in NumPy arrays its ``completed`` says which didn't fail.
``sums`` comes from ``psum`` over the lanes, and must leave out those that aren't ``counted``.
"""


@dataclasses.dataclass(frozen=True)
class Chunks:
    """The compiled function: on each device, up to ``depth`` chunks of ``size`` campaigns in turn.

    It takes the simulators and a row of five ``uint32`` for each device: the seed, the upper and
    the lower word of the first campaign's index, the number of campaigns, and the first one's
    plant. Its results have an axis for the devices and one for the chunks in front.
    """

    function: CampaignFunction
    cycles: int
    size: int
    depth: int
    mesh: Any
    platform: str

    def __call__(self, simulators: list[Simulator], rows: Array) -> "Packed":
        if self.mesh.size == 1:
            return self._on_device(simulators, rows)
        specs = PartitionSpec(), PartitionSpec(AXIS)
        options = {"mesh": self.mesh, "in_specs": specs, "out_specs": specs[1], "check_vma": False}
        return jax.shard_map(self._on_device, **options)(simulators, rows)

    def _on_device(self, simulators: list[Simulator], rows: Array) -> "Packed":
        options: Any = {"platform": self.platform, "plain": simulators[0].plain}
        batched = lanes.vmap(self._one, (None, None, 0), (-1, None), **options)

        @jax.jit
        def chunk(number: Array) -> Packed:
            places = number * self.size + jnp.arange(self.size, dtype=jnp.uint32)
            return Packed.of(batched(simulators, rows[0], places))

        def add(number: Array, results: Packed) -> Packed:
            return jax.tree.map(lambda x, y: x.at[0, number].set(y), results, chunk(number))

        zero = np.uint32(0)
        shapes = chunk.eval_shape(zero)
        empty = jax.tree.map(lambda x: jnp.zeros((1, self.depth, *x.shape), x.dtype), shapes)
        return jax.lax.fori_loop(zero, (rows[0, 3] + (self.size - 1)) // self.size, add, empty)

    def _one(self, simulators: list[Simulator], row: Array, place: Array) -> tuple[Any, Any]:
        seed, high, low, count, plant = row
        counted, place = place < count, jnp.minimum(place, count - 1)  # spare lanes repeat the last
        carry = (low + place < place).astype(jnp.uint32)
        key = random.campaign_words(seed, high + carry, low + place)
        own = (simulator.for_campaign(key, plant + place) for simulator in simulators)
        return self.function(key, counted, self.cycles, *own)


class Packed(Pytree):
    """A pytree as one flat array for each type, since each array costs time to fetch."""

    arrays: dict[str, Any]
    structure: Any = static()
    leaves: tuple[tuple[str, tuple[int, ...]], ...] = static()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        kinds = tuple((x.dtype.name, x.shape) for x in leaves)
        flat = {k: [x.ravel() for x in leaves if x.dtype.name == k] for k, _ in kinds}
        return cls({kind: jnp.concatenate(x) for kind, x in flat.items()}, structure, kinds)

    def unpacked(self) -> Any:
        """The tree, from arrays with one more axis in front."""
        rest, leaves = dict(self.arrays), []
        for kind, shape in self.leaves:
            own, rest[kind] = np.split(rest[kind], [math.prod(shape)], axis=1)
            leaves.append(own.reshape(len(own), *shape))
        return jax.tree.unflatten(self.structure, leaves)


@dataclasses.dataclass(frozen=True)
class Runner:
    """A campaign function with its simulators. ``Engine.runner`` makes it; threads may share it."""

    chunks: Chunks
    cases: Sequence[Tabulated]
    seed: int
    plants: int
    notice: kernels.Notice

    def run(self, first: int, count: int) -> tuple[Any, Any]:
        """In NumPy: the campaigns' own results along the last axis, and the sums of each chunk."""
        most = self.chunks.size * self.chunks.depth * self.chunks.mesh.size
        parts = [self._call(first + i, min(most, count - i)) for i in range(0, count, most)]
        own, sums = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        return jax.tree.map(lambda x: np.concatenate(x, -1)[..., :count], own), sums

    def _call(self, first: int, count: int) -> tuple[Any, Any]:
        """A table with gaps is first tried without asking: then no thread need wait for another."""
        size, devices = self.chunks.size, self.chunks.mesh.size
        chunks = -(-count // (size * devices))
        starts = range(first, first + devices * chunks * size, chunks * size)
        counts = [min(max(first + count - start, 0), chunks * size) for start in starts]
        rows = [
            [self.seed, *divmod(i, 2**32), n, i % self.plants]
            for i, n in zip(starts, counts, strict=True)
        ]
        for asking in (False, True) if any(case.has_gaps for case in self.cases) else (True,):
            arguments = [case.simulator(asking) for case in self.cases], np.array(rows, np.uint32)
            packed = kernels.call(self.chunks, arguments, self.chunks.platform, self.notice, asking)
            used = jax.tree.map(lambda x: np.concatenate(np.asarray(x)[:, :chunks]), packed)
            own, sums = jax.tree.map(lambda x: x[: -(-count // size)], used).unpacked()
            if asking or own.completed.all():
                break
        return own, sums
