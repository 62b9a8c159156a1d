"""What the surrogates read of a problem. ``Problem`` imports them, so they can't import it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

from jaxevop.core.pytree import Numbers
from jaxevop.problems.uncertainty import Uncertainty


# As a frozen dataclass, it tells a type checker that the fields are only read.
@dataclasses.dataclass(frozen=True, match_args=False)
class Modelled(Protocol):
    """A problem whose plant is a surrogate, or is to get one. ``Problem`` explains the fields."""

    plant: Callable[..., Any]
    lower: Numbers
    upper: Numbers
    start: Numbers
    cost_noise: Numbers
    constraint_noise: Numbers
    params: Any
    drift: Callable[..., Any] | None
    uncertainty: Uncertainty | None
    steps: Numbers | None

    @property
    def n_inputs(self) -> int: ...
