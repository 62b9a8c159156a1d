"""Ready-made problems."""

from collections.abc import Callable

from jaxevop.problems.builtin.case_studies import cstr, polystyrene, williams_otto
from jaxevop.problems.builtin.quadratics import quadratic
from jaxevop.problems.builtin.random_problems import random_problem
from jaxevop.problems.problem import Problem

BUILT_IN: dict[str, Callable[[], Problem]] = {
    "williams-otto": williams_otto,
    "polystyrene": polystyrene,
    "cstr": cstr,
    "quadratic": quadratic,
    "random": random_problem,
}
"""The problems by the names that the command line uses."""

__all__ = ["cstr", "polystyrene", "quadratic", "random_problem", "williams_otto"]
