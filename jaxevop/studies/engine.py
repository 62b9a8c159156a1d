"""Compile the study kernel for this machine's devices, and run spans of campaigns on it."""

import functools
import os
import re
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks, lanes
from jaxevop.core.pytree import Frozen, unchecked
from jaxevop.problems.problem import Problem
from jaxevop.problems.python_plant import PythonPlant
from jaxevop.simulation.lattice import LazyLattice, tabulate
from jaxevop.simulation.simulator import Simulator
from jaxevop.studies.kernel import Chunk, CycleSums, Summary, simulate_chunk
from jaxevop.studies.tally import Tally, completed, tally_campaigns

MAX_CHUNK = 2**22
_DEVICES = "devices"
_ONE_AT_A_TIME = threading.Lock()


class Hardware:
    """Where a study runs, and in what portions.

    Attributes:
        devices: This process's devices.
        chunk_size: How many campaigns one device runs at once.
        threads: How many host threads feed them. A CPU device needs one for each core, and spares
            keep the cores busy while others prepare a case or add up their results.
    """

    def __init__(
        self, problem: Problem, devices: Sequence[Any] | None, chunk_size: int | None
    ) -> None:
        self.devices = tuple(jax.local_devices() if devices is None else np.ravel(devices))
        if not self.devices or not set(self.devices) <= _addressable(self.devices):
            raise ValueError(f"devices must come from jax.local_devices(), not {devices!r}")
        platform = self.devices[0].platform
        if chunk_size is None:
            chunk_size = default_chunk_size(platform, problem.n_inputs, problem.n_constraints)
        self.chunk_size = checks.integer("chunk_size", chunk_size, 1, MAX_CHUNK)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.threads = 1 + 2 * ((cores or 1) // len(self.devices) or 1) if platform == "cpu" else 2

    @property
    def stride(self) -> int:
        """How many campaigns one call of the kernel runs."""
        return self.chunk_size * len(self.devices)


def _addressable(devices: Sequence[Any]) -> set[Any]:
    return set(jax.local_devices(backend=getattr(devices[0], "platform", None)))


def default_chunk_size(platform: str, inputs: int, constraints: int) -> int:
    """As many campaigns as keep a cycle's arrays in a CPU's cache, or fill an accelerator."""
    measurements = 2 * inputs * (1 + constraints)
    budget, most, unit = (2**16, 5120, 32) if platform == "cpu" else (2**24, 2**18, 1024)
    return min(max(budget // measurements // unit, 1) * unit, most)


class Engine:
    """A problem and an algorithm made ready to run: the plant tabulated, the kernel compiled."""

    def __init__(
        self, problem: Problem, algorithm: Algorithm, cycles: int, seed: int, hardware: Hardware
    ) -> None:
        self.problem, self._seed, self._hardware = problem, seed, hardware
        self._tabulate = functools.partial(tabulate, problem, algorithm, cycles)
        self._everywhere = NamedSharding(Mesh(hardware.devices, (_DEVICES,)), PartitionSpec())
        self._simulator = Simulator(problem, algorithm).normalised()
        self._answers = -1
        leaves, structure = jax.tree.flatten(self._refresh())
        shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in leaves)
        self._kernel, self._may_wait = _compile(
            structure, shapes, cycles, hardware.chunk_size, hardware.devices
        )

    def simulate(self, first: int, count: int) -> tuple[Summary, CycleSums]:
        """Summaries of consecutive campaigns, and a row of sums for each chunk, in NumPy."""
        starts = range(first, first + count, self._hardware.stride)
        results = self._execute([self._chunks(start, first + count) for start in starts])
        summaries, sums = zip(*results, strict=True)
        summary = (np.concatenate(field, -1)[..., :count] for field in zip(*summaries, strict=True))
        return Summary(*summary), CycleSums(*map(np.concatenate, zip(*sums, strict=True)))  # type: ignore

    def tally(self, first: int, count: int) -> Tally:
        """The statistics of consecutive campaigns."""
        return tally_campaigns(self.problem, first, *self.simulate(first, count))

    def _execute(self, calls: list[np.ndarray]) -> list[tuple[Summary, CycleSums]]:
        """Run the kernel on each row of chunks.

        JAX's CPU runtime can deadlock when several running programs wait for its own threads, as
        batched LAPACK calls do, and callbacks that use JAX. Those run one at a time.
        """
        simulator = self._refresh()
        lazy = isinstance(simulator.lattice, LazyLattice) and simulator.lattice.columns
        results = [None] * len(calls)
        if lazy or not self._may_wait:
            results = jax.device_get([self._kernel(simulator, chunks) for chunks in calls])
        for i, result in enumerate(results):
            if result is None or (lazy and not completed(result[0]).all()):
                with _ONE_AT_A_TIME:
                    simulator = self._refresh()
                    if isinstance(simulator.lattice, LazyLattice):
                        simulator = unchecked(simulator, lattice=simulator.lattice.asking())
                    results[i] = jax.device_get(self._kernel(simulator, calls[i]))
        return results  # type: ignore[return-value]

    def _refresh(self) -> Simulator:
        """Put the table on the devices: at first, and whenever a Python plant has learnt more."""
        lattices = (
            self.problem.plant.lattices if isinstance(self.problem.plant, PythonPlant) else {}
        )
        answers = sum(len(visited.known[0]) for visited in list(lattices.values()))
        if answers != self._answers:
            self._answers = answers
            simulator = self._simulator.on_lattice(self._tabulate())
            self._simulator = jax.tree.map(self._place, simulator)
        return self._simulator

    def _place(self, leaf: Any) -> jax.Array:
        """A leaf on the devices. The points of a sweep have most small ones in common."""
        if isinstance(leaf, np.ndarray) and leaf.size <= 64:
            return _constant(Frozen.of(leaf), self._everywhere)
        return jax.device_put(leaf, self._everywhere)

    def _chunks(self, first: int, stop: int) -> np.ndarray:
        """A row for each device, with the fields of a ``Chunk``."""
        size, plants = self._hardware.chunk_size, self.problem.n_plants or 1
        rows = []
        for start in range(first, first + self._hardware.stride, size):
            index = min(start, stop - 1)
            count = max(min(stop - start, size), 0)
            rows.append([self._seed, *divmod(index, 2**32), count, index % plants])
        return np.array(rows, np.uint32)


@functools.lru_cache(maxsize=1024)
def _constant(leaf: Frozen, sharding: Any) -> jax.Array:
    return jax.device_put(leaf.array, sharding)


def sharded_kernel(cycles: int, size: int, mesh: Any, platform: str) -> Any:
    """The jitted function from a simulator and a chunk for each device to their results."""

    def on_device(simulator: Simulator, row: jax.Array) -> tuple[Summary, CycleSums]:
        summary, sums = simulate_chunk(
            simulator, Chunk(*row[0]), cycles=cycles, size=size, scalars=platform == "cpu"
        )
        return summary, CycleSums(*(total[None] for total in sums))

    split, by_row = PartitionSpec(_DEVICES), PartitionSpec(None, _DEVICES)
    summary = Summary(*[split] * len(Summary._fields))._replace(by_constraint=by_row, worst=by_row)  # type: ignore
    sharded = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=(summary, split),
        check_vma=False,
    )
    return jax.jit(sharded, compiler_options=lanes.compiler_options(platform))


@functools.lru_cache(maxsize=64)
def _compile(
    structure: Any, shapes: tuple[Any, ...], cycles: int, size: int, devices: tuple[Any, ...]
) -> tuple[Any, bool]:
    """The kernel, compiled so that threads don't each trace it, and whether it calls out of XLA."""
    mesh = Mesh(devices, (_DEVICES,))
    by_device = NamedSharding(mesh, PartitionSpec(_DEVICES))
    rows = jax.ShapeDtypeStruct((len(devices), len(Chunk._fields)), np.uint32, sharding=by_device)
    kernel = sharded_kernel(cycles, size, mesh, devices[0].platform)
    lowered = kernel.lower(jax.tree.unflatten(structure, shapes), rows)
    return lowered.compile(), bool(
        re.search(r"custom_call @(lapack|\w*callback)", lowered.as_text())
    )
