"""Where campaigns run, and in what portions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxevop.core import batches, checks, threads

AXIS = "devices"
MAX_CHUNK = 2**22

_LANES = 32  # a multiple of every kernel's
_STRIDE_SECONDS = 0.002  # threads finish a round within this of each other
_MOST_BLOCKS = 32  # in case the pace was measured too low, as on campaigns that fail at once


class Hardware:
    """This process's devices.

    Args:
        footprint: Gives about how many numbers a campaign holds. That needs tracing, so it is
            called only for the plain path.

    Attributes:
        mesh: The devices; only the first if the plant isn't ``portable``.
        most: A limit on how many campaigns one device runs at once.
        threads: How many host threads there are. A CPU needs one for each core, and a spare keeps
            the cores busy while another waits for Python's lock.
    """

    def __init__(
        self,
        footprint: Callable[[], int],
        devices: Sequence[Any] | None,
        chunk_size: int | None,
        portable: bool,
    ) -> None:
        chosen = tuple(_usual_devices() if devices is None else np.ravel(devices))
        if not chosen or not all(isinstance(x, jax.Device) and _is_local(x) for x in chosen):
            raise ValueError(f"devices must come from jax.local_devices(), not {devices!r}")
        chosen = chosen if portable else chosen[:1]
        self.mesh, self.platform = Mesh(chosen, (AXIS,)), chosen[0].platform
        self._footprint, self._given = functools.cache(footprint), chunk_size is not None
        self.most = (
            checks.integer("chunk_size", chunk_size, 1, MAX_CHUNK) if self._given else MAX_CHUNK
        )
        self.threads = 1 + (threads.cores() if self.platform == "cpu" else 1)

    def make_room(self, numbers: int) -> None:
        """Run so few at once that each can store this many numbers, unless the user set a size."""
        if not self._given:
            self.most = min(self.most, batches.room(self.platform, numbers))

    def chunk_size(self) -> int:
        """How many campaigns one device runs at once on the plain path."""
        if self._given:
            return self.most
        return min(self.most, batches.width(self.platform, self._footprint()))

    def stride(self, pace: float) -> int:
        """The fewest campaigns to hand to a thread, if the kernel takes ``pace`` seconds for each.

        The pace is infinite where that isn't known, or the kernel doesn't run.
        """
        if self._given or pace == math.inf:
            return self.chunk_size() * self.mesh.size
        return _LANES * min(max(int(_STRIDE_SECONDS / (_LANES * pace)), 1), _MOST_BLOCKS)


def _usual_devices() -> Sequence[Any]:
    """All local ones, unless ``jax.default_device`` names a device or a platform."""
    chosen = jax.default_device.value  # type: ignore[attr-defined]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def _is_local(device: Any) -> bool:
    return device.process_index == jax.process_index(device.client)
