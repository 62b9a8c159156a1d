"""Ready-made problems."""

from collections.abc import Callable

from jaxevop.problems.case_studies import cstr, polystyrene, williams_otto
from jaxevop.problems.problem import Problem
from jaxevop.problems.quadratics import quadratic
from jaxevop.problems.random_problems import random_problem

BUILT_IN: dict[str, Callable[[], Problem]] = {
    "williams-otto": williams_otto,
    "polystyrene": polystyrene,
    "cstr": cstr,
    "quadratic": quadratic,
    "random": random_problem,
}
"""The problems by the names that the command line uses."""

__all__ = ["cstr", "polystyrene", "quadratic", "random_problem", "williams_otto"]
