"""Ready-made problems."""

from collections.abc import Callable

from jaxevop.problems.case_studies import cstr, polystyrene, williams_otto
from jaxevop.problems.problem import Problem

BUILT_IN: dict[str, Callable[[], Problem]] = {
    "williams-otto": williams_otto,
    "polystyrene": polystyrene,
    "cstr": cstr,
}
"""The problems by the names that the command line uses."""

__all__ = ["cstr", "polystyrene", "williams_otto"]
