"""Where campaigns run, and in what portions."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxevop.core import batches, checks, threads

AXIS = "devices"
MAX_CHUNK = 2**22


class Hardware:
    """This process's devices, for campaigns that each hold about ``footprint`` numbers.

    Attributes:
        mesh: The devices; only the first if the plant isn't ``portable``.
        chunk_size: How many campaigns one device runs at once.
        threads: How many host threads there are. A CPU needs one for each core, and a spare keeps
            the cores busy while another waits for Python's lock.
    """

    def __init__(
        self, footprint: int, devices: Sequence[Any] | None, chunk_size: int | None, portable: bool
    ) -> None:
        chosen = tuple(_usual_devices() if devices is None else np.ravel(devices))
        if not chosen or not all(isinstance(x, jax.Device) and _is_local(x) for x in chosen):
            raise ValueError(f"devices must come from jax.local_devices(), not {devices!r}")
        chosen = chosen if portable else chosen[:1]
        self.mesh, self.platform = Mesh(chosen, (AXIS,)), chosen[0].platform
        if chunk_size is None:
            chunk_size = batches.width(self.platform, footprint)
        self.chunk_size = checks.integer("chunk_size", chunk_size, 1, MAX_CHUNK)
        self.threads = 1 + (threads.cores() if self.platform == "cpu" else 1)

    @property
    def stride(self) -> int:
        """How many campaigns all devices run at once."""
        return self.chunk_size * self.mesh.size


def _usual_devices() -> Sequence[Any]:
    """All local ones, unless ``jax.default_device`` names a device or a platform."""
    chosen = jax.default_device.value  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def _is_local(device: Any) -> bool:
    return device.process_index == jax.process_index(device.client)
