"""The two ways to run a function of one campaign for many: the kernel, and ``jit(vmap(...))``."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxevop import kernel
from jaxevop.engine import compiled
from jaxevop.engine.hardware import AXIS, Hardware

Function = Callable[[Any, Any], tuple[Any, Any]]
"""``f(shared, row) -> (own, terms)``, all pytrees of arrays.

``own`` is the campaign's result. ``terms``, which may be None, come straight from a ``scan``, and
are wanted only as sums over the campaigns.
"""


class Fused(NamedTuple):
    """A kernel, the structure of its results, and how long it took to trace and compile."""

    kernel: kernel.Kernel
    results: Any
    seconds: float

    def run(self, shared: Any, rows: Any) -> tuple[Any, Any]:
        own, sums = self.kernel(jax.tree.leaves((shared, rows)))
        return jax.tree.unflatten(self.results, [*own, *sums])


class Batch(NamedTuple):
    """A function, ready for arguments of some shapes.

    Attributes:
        run: Takes what is shared, and the rows, with the campaigns along the first axis. It gives
            their own results in the same way, and for each term a list: its sum, and for floats
            the sum of squares.
        reason: Why it takes the plain path, or None if it runs in the kernel.
        fused: The kernel.
    """

    run: Callable[[Any, Any], tuple[Any, Any]]
    reason: str | None
    fused: Fused | None = None


@dataclasses.dataclass(frozen=True)
class Paths:
    """Chooses between the two, and compiles. ``reason`` says why, if ``path`` is the plain one."""

    hardware: Hardware
    path: kernel.Path
    notice: compiled.Notice
    reason: str = "it was asked for"

    def batch(
        self,
        function: Function,
        shared: Any,
        rows: Any,
        *,
        size: int | None = None,
        any_length: bool = False,
    ) -> Batch:
        """The function, for arguments like these.

        Args:
            size: How many campaigns each device runs at once on the plain path, if not the usual.
            any_length: Whether the first leaf of ``shared`` is only what the terms' ``scan`` runs
                over. Another length then needs no other kernel.
        """
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
        found: Fused | str = self.reason
        if self.path != "plain" and self.hardware.platform != "cpu":
            found = f"the kernel is for CPUs, and this is a {self.hardware.platform.upper()}"
        elif self.path != "plain":
            leaves, structure = jax.tree.flatten((shared, row))
            key = function, structure, compiled.signature(leaves[int(any_length) :])
            make = functools.partial(_fused, function, shared, row, any_length)
            found = compiled.once(key, make, self.notice)
            if isinstance(found, str) and self.path == "kernel":
                found = compiled.once((key, self.path), lambda: make(insist=True), self.notice)
        if not isinstance(found, str):
            return Batch(found.run, None, found)
        if self.path == "kernel":
            raise kernel.refusal(found)
        chunk = size or self.hardware.chunk_size()
        return Batch(functools.partial(self._plain, function, size=chunk), found)

    def _plain(self, function: Function, shared: Any, rows: Any, size: int) -> tuple[Any, Any]:
        """Chunks of one size, so that any number of campaigns needs one compilation."""
        mesh, count = self.hardware.mesh, len(jax.tree.leaves(rows)[0])
        shardings = tuple(NamedSharding(mesh, x) for x in (PartitionSpec(), PartitionSpec(AXIS)))
        own, sums = [], []
        for first in range(0, count, size * mesh.size):
            wanted = np.arange(first, first + size * mesh.size)  # spare places repeat the last
            chunk = jax.tree.map(lambda x, i=wanted: x.take(i, 0, mode="clip"), rows)
            given = shared, chunk
            program = compiled.by_xla(
                Chunk(function, mesh), given, self.notice, in_shardings=shardings
            )
            results, terms = program(*given)
            own.append(jax.device_get(results))
            with jax.enable_x64(True):
                sums.append(
                    jax.device_get(_sums(terms, wanted < count)) if terms is not None else None
                )
        own = jax.tree.map(lambda *x: np.concatenate(x)[:count], *own)
        return own, jax.tree.map(lambda *x: np.sum(x, axis=0), *sums)


@dataclasses.dataclass(frozen=True)
class Chunk:
    """The plain path's program: ``vmap`` of a function, with a part of the rows on each device."""

    function: Function
    mesh: Any

    def __call__(self, shared: Any, rows: Any) -> tuple[Any, Any]:
        every = jax.vmap(self.function, (None, 0))
        if self.mesh.size > 1:
            specs = PartitionSpec(), PartitionSpec(AXIS)
            every = jax.shard_map(
                every, mesh=self.mesh, in_specs=specs, out_specs=specs[1], check_vma=False
            )
        return every(shared, rows)


@jax.jit
def _sums(terms: Any, counted: Array) -> Any:
    def sums(x: Array) -> list[Array]:
        x = jnp.where(counted[:, None], x, 0)
        if jnp.issubdtype(x.dtype, jnp.floating):
            return [jnp.sum(x.astype(jnp.float64) ** power, axis=0) for power in (1, 2)]
        return [jnp.sum(x, axis=0, dtype=jnp.int64)]

    return jax.tree.map(sums, terms)


def _fused(
    function: Function, shared: Any, row: Any, any_length: bool, insist: bool = False
) -> Fused | str:
    """The kernel, or why there is none."""
    began = time.thread_time()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(shared, row)
    varying = [False] * len(jax.tree.leaves(shared)) + [True] * len(jax.tree.leaves(row))
    try:
        made = kernel.Kernel(
            closed, varying, len(jax.tree.leaves(shapes[1])), 0 if any_length else None, insist
        )
    except kernel.UnsupportedError as reason:
        return str(reason)
    return Fused(made, jax.tree.structure(shapes), time.thread_time() - began)
