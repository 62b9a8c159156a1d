"""Checks on what the plots are given, made before any figure is opened."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxevop.core import checks
from jaxevop.problems.problem import Problem
from jaxevop.simulation.trace import Trace
from jaxevop.studies.result import StudyResult


def require_kind(name: str, value: Any, kind: type, source: str) -> None:
    """Refuse anything but a ``kind``, and say where one comes from."""
    if not isinstance(value, kind):
        given = type(value).__name__
        raise ValueError(f"{name} must be a {kind.__name__}, from {source}, not a {given}")


def campaign(problem: Problem, trace: Trace) -> Trace:
    """The trace of one campaign on this problem, as NumPy arrays."""
    require_kind("problem", problem, Problem, "jaxevop.Problem or jaxevop.problems")
    require_kind("trace", trace, Trace, "jaxevop.run or result.replay")
    if np.ndim(trace.status) != 1:
        raise ValueError(
            f"trace holds a batch of shape {np.shape(trace.status)[:-1]}; pick one campaign with "
            "jax.tree.map(lambda x: x[0], trace)"
        )
    sizes = trace.points.shape[1], trace.constraints.shape[1]
    if sizes != (problem.n_inputs, problem.n_constraints):
        raise ValueError(
            f"the trace has {sizes[0]} inputs and {sizes[1]} constraints, but the problem has "
            f"{problem.n_inputs} and {problem.n_constraints}; give the problem that it was run on"
        )
    return jax.device_get(trace)


def study(result: StudyResult) -> None:
    """Require a study with something to draw."""
    require_kind("result", result, StudyResult, "jaxevop.study or one point of a sweep")
    if result.campaigns == 0:
        raise ValueError("the result has no campaigns, as the study was interrupted; run it again")


def shown_inputs(inputs: Sequence[int] | None, spread: np.ndarray) -> list[int]:
    """The one or two inputs to draw: those asked for, or those with the largest ``spread``."""
    if inputs is None:
        return sorted(np.argsort(-spread, kind="stable")[:2].tolist())
    given = np.ravel(inputs).tolist()
    chosen = [checks.integer("each of inputs", i, 0, len(spread) - 1) for i in given]
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise ValueError(f"inputs must be one or two different indices, not {checks.show(inputs)}")
    return chosen
