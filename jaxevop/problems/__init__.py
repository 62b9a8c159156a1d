"""Ready-made problems."""

from collections.abc import Callable

from jaxevop.problems.builtin.case_studies import cstr, polystyrene, williams_otto
from jaxevop.problems.builtin.literature import (
    benoit,
    camel,
    g04,
    g09,
    gaussian2,
    gramacy,
    reducer,
    welded_beam,
    williams_otto2,
)
from jaxevop.problems.builtin.quadratics import quadratic
from jaxevop.problems.builtin.random_problems import random_problem
from jaxevop.problems.builtin.rough_models import rough_model
from jaxevop.problems.problem import Problem

SUITE: dict[str, Callable[[], Problem]] = {
    "williams-otto": williams_otto,
    "polystyrene": polystyrene,
    "cstr": cstr,
    "gaussian2": gaussian2,
    "camel": camel,
    "williams-otto2": williams_otto2,
    "gramacy": gramacy,
    "g04": g04,
    "g09": g09,
    "welded-beam": welded_beam,
    "reducer": reducer,
}
"""The problems on which ``jaxevop suite`` compares algorithms."""

BUILT_IN: dict[str, Callable[[], Problem]] = SUITE | {
    "benoit": benoit,
    "quadratic": quadratic,
    "random": random_problem,
}
"""The problems by the names that the command line uses."""

__all__ = [
    "benoit",
    "camel",
    "cstr",
    "g04",
    "g09",
    "gaussian2",
    "gramacy",
    "polystyrene",
    "quadratic",
    "random_problem",
    "reducer",
    "rough_model",
    "welded_beam",
    "williams_otto",
    "williams_otto2",
]
