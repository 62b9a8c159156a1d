"""Explaining the two mistakes that are easy to make in declaring an algorithm's settings."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator

from jaxevop.algorithms.protocol import Algorithm
from jaxevop.core import checks
from jaxevop.core.pytree import named_leaves, nodes


def check_declared(algorithm: Algorithm) -> None:
    """Require that JAX can trace each setting that isn't static, and can hash each that is."""
    for name, value in named_leaves(algorithm).items():
        if callable(value) or isinstance(value, str):
            declaration = "function" if callable(value) else "static"
            raise ValueError(
                f"{type(algorithm).__name__}'s setting {name} is {checks.show(value)}, which is no "
                f"number; declare it with jaxevop.{declaration}(default=...)"
            )
    for node in nodes(algorithm):
        for field in dataclasses.fields(node):  # type: ignore[arg-type]
            value = vars(node)[field.name]
            if field.metadata.get("static") and not isinstance(value, Hashable):
                raise ValueError(
                    f"{type(node).__name__}'s setting {field.name} is static, so it must be "
                    f"hashable, not {checks.show(value)}; give a tuple"
                )


@contextlib.contextmanager
def sizes_explained(algorithm: Algorithm) -> Iterator[None]:
    """Where tracing fails for want of a concrete value, name the settings that may be the cause."""
    try:
        yield
    except (TypeError, IndexError) as error:
        whole = [name for name, x in named_leaves(algorithm).items() if isinstance(x, int)]
        if not whole or "trace" not in str(error).lower():
            raise
        raise ValueError(
            f"JAX can't trace {type(algorithm).__name__} ({checks.cause(error)}); if "
            f"{' or '.join(whole)} is a size or a switch, declare it with "
            "jaxevop.static(default=...)"
        ) from error
