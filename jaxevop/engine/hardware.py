"""Where campaigns run, and in what portions."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxevop.core import checks, lanes

AXIS = "devices"
MAX_CHUNK = 2**22


class Hardware:
    """This process's devices, for campaigns that each hold about ``footprint`` numbers.

    Attributes:
        mesh: The devices; only the first if the plant isn't ``portable``.
        everywhere: Where to put what all of them need.
        chunk_size: How many campaigns one device runs at once.
        depth: How many chunks one call may run in turn, so that a CPU's short ones share its cost.
        threads: How many host threads feed them. A CPU needs one for each core, and spares keep
            the cores busy while others prepare a case or add up their results.
    """

    def __init__(
        self, footprint: int, devices: Sequence[Any] | None, chunk_size: int | None, portable: bool
    ) -> None:
        chosen = tuple(jax.local_devices() if devices is None else np.ravel(devices))
        if not chosen or not all(isinstance(x, jax.Device) and _is_local(x) for x in chosen):
            raise ValueError(f"devices must come from jax.local_devices(), not {devices!r}")
        chosen = chosen if portable else chosen[:1]
        self.mesh, self.platform = Mesh(chosen, (AXIS,)), chosen[0].platform
        self.everywhere = NamedSharding(self.mesh, PartitionSpec()) if chosen[1:] else chosen[0]
        if chunk_size is None:
            chunk_size = lanes.width(self.platform, footprint)
        self.chunk_size = checks.integer("chunk_size", chunk_size, 1, MAX_CHUNK)
        self.depth = 32 if self.platform == "cpu" and self.chunk_size <= 2**12 else 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.threads = 1 + 2 * ((cores or 1) // len(chosen) or 1) if self.platform == "cpu" else 2

    @property
    def stride(self) -> int:
        """How many campaigns all devices run at once."""
        return self.chunk_size * self.mesh.size


def _is_local(device: Any) -> bool:
    return device.process_index == jax.process_index(device.client)
