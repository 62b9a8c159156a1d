"""Sharing small results between the processes of a ``jax.distributed`` run."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


class ProcessLostError(ConnectionError):
    """Another process of the study has ended or can't be reached."""


def gather(message: Any) -> list[Any]:
    """Every process's message, in the order of their ranks. A message is anything JSON can hold."""
    if jax.process_count() == 1:
        return [message]
    from jax.experimental import multihost_utils

    data = json.dumps(message).encode()
    try:
        lengths = multihost_utils.process_allgather(np.int32(len(data)))
        # Few distinct lengths mean few compilations.
        padded = data.ljust(max(4096, 1 << int(lengths.max()).bit_length()))
        rows = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ProcessLostError(
            "lost contact with another process of this study; start them all again, with the same "
            "checkpoint to go on where they were"
        ) from error
    return [json.loads(row.tobytes()) for row in rows]


def from_leader(action: Callable[[], Any]) -> Any:
    """Do something in process 0 alone, and give every process its result or its error."""
    if jax.process_count() == 1:
        return action()
    message: dict[str, Any] = {}
    if jax.process_index() == 0:
        try:
            message = {"result": action()}
        except (OSError, ValueError) as error:
            message = {"error": str(error), "system": isinstance(error, OSError)}
    message = gather(message)[0]
    if "error" in message:
        raise (OSError if message["system"] else ValueError)(message["error"])
    return message["result"]
