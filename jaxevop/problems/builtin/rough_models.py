"""Wrong models of the suite's plants, to measure what ``GpEvop(model=...)`` makes of one."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.problems.builtin import literature_plants as plants
from jaxevop.problems.problem import Problem

_OFF = 0.3

_WRONG_PARAMS = {
    "williams-otto": {"k1": 1 + _OFF, "k2": 1 - _OFF, "k3": 1 + _OFF},
    "polystyrene": {"initiator": 1 + _OFF, "emulsifier": 1 - _OFF, "heat_transfer": 1 + _OFF},
    "cstr": {"k1": 1 - _OFF, "k2": 1 + _OFF},
}
_LEFT_OUT = {"williams-otto": {"k3": 0.0}, "cstr": {"k2": 0.0}}
_PUBLISHED = {"williams-otto2": plants.two_reactions, "benoit": plants.benoit_model}


def rough_model(problem: Problem, kind: str = "inexact") -> Callable[[Array], Any]:
    """A model of a problem's plant that is wrong on purpose, for ``GpEvop(model=...)``.

    Args:
        problem: Any problem, unless the kind is ``"simplified"``.
        kind: How it is wrong. The first two are useful, and the last two mislead.

            - ``"inexact"``: a case study has parameters that are 30% off. Any other plant is
              stretched about its start by 30% along each input and output, up and down in turn.
            - ``"simplified"``: a reaction or a term is left out. That is the side reaction of
              ``cstr`` and ``williams_otto``, and as del Rio-Chanona et al. (2021) have it for
              ``williams_otto2`` and ``benoit``.
            - ``"loose"``: each constraint is a tenth as steep, and has ten times the slack.
            - ``"mirrored"``: the plant is reflected in its start, so each slope has the wrong sign.

    Returns:
        ``model(u) -> (cost, constraints)``, in the user's units.

    >>> from jaxevop.problems import benoit
    >>> round(float(rough_model(benoit(), "simplified")(jnp.array([1.0, 1.0]))[0]))
    2
    """
    checks.choice("kind", kind, ("inexact", "simplified", "loose", "mirrored"))
    name, n, m = problem.name or "", problem.n_inputs, problem.n_constraints
    if kind == "simplified":
        checks.choice("the name of a problem with a simplified model", name, _LEFT_OUT | _PUBLISHED)
        return _PUBLISHED[name] if name in _PUBLISHED else _with_factors(problem, _LEFT_OUT[name])
    if kind == "inexact" and name in _WRONG_PARAMS:
        return _with_factors(problem, _WRONG_PARAMS[name])
    first = np.append(*problem.evaluate(problem.start))
    turns, looser = 1 + _OFF * (-1.0) ** np.arange(n + 1 + m), np.append(1, np.full(m, 10.0))
    inputs, outputs, levels = {
        "inexact": (turns[:n], turns[n:], first * turns[n:][::-1]),
        "loose": (1.0, 1 / looser, first * looser),
        "mirrored": (-1.0, 1.0, first),
    }[kind]
    return functools.partial(_distorted, problem, first, inputs, outputs, levels)


def _with_factors(problem: Problem, factors: dict[str, float]) -> Callable[[Array], Any]:
    params = problem.params | {name: problem.params[name] * x for name, x in factors.items()}
    return problem.replace(params=params).evaluate


def _distorted(
    problem: Problem, first: Any, inputs: Any, outputs: Any, levels: Any, u: Array
) -> tuple[Array, Array]:
    point = jnp.clip(problem.start + inputs * (u - problem.start), problem.lower, problem.upper)
    values = levels + outputs * (jnp.append(*problem.evaluate(point)) - first)
    return values[0], values[1:]
