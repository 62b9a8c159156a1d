"""The numbers of a problem and an algorithm by name, for whatever varies or differentiates them.

A name is a traced field of the algorithm (``radius``) or of the problem (``start``), a field of
its noise model (``noise_model.scale``), or a plant parameter (``k1`` or ``params.k1``), optionally
with an index (``start[0]``). ``noise`` is a factor on every stated σ, and reads as 1. An
option that is off, such as ``noise_model.missing`` or ``carry_over``, is turned on by assigning it.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, Pytree, functions, unchecked
from jaxevop.problems.problem import Problem

NOT_SETTINGS = ("optimum", "optimal_cost")

_OPTIONS = ("relative_noise", "noise_origin", "carry_over")
_NOISE_OPTIONS = ("correlation", "autocorrelation", "missing", "outliers", "relative")


def read(problem: Problem, algorithm: Algorithm, name: str) -> Numbers:
    """The present value of a setting."""
    if name == "noise":
        return 1.0
    position, index = locate(problem, algorithm, name)
    value = jax.tree.leaves((algorithm, problem))[position]
    return value if index is None else value[index]


def assign(
    problem: Problem, algorithm: Algorithm, values: Mapping[str, Numbers]
) -> tuple[Problem, Algorithm]:
    """Copies with the named settings changed. Values may be traced; others are checked."""
    problem = _with_options(problem, values)
    old, structure = jax.tree.flatten((algorithm, problem))
    new = list(old)
    for name, value in values.items():
        if name != "noise":
            position, index = locate(problem, algorithm, name)
            new[position] = _written(name, new[position], index, checks.array(name, value))
    changed_algorithm, changed_problem = jax.tree.unflatten(structure, new)
    problem, algorithm = _checked(problem, changed_problem), _checked(algorithm, changed_algorithm)
    if "noise" in values:
        factor = checks.non_negative("noise", values["noise"])
        model, share = problem.noise_model, problem.relative_noise
        if model.relative is not None:
            model = model.replace(**functions(model), relative=model.relative * factor)
        problem = problem.replace(
            **functions(problem),
            cost_noise=problem.cost_noise * factor,
            constraint_noise=problem.constraint_noise * factor,
            relative_noise=None if share is None else share * factor,
            noise_model=model,
        )
    return problem, algorithm


def leaf_names(problem: Problem, algorithm: Algorithm) -> list[str]:
    """The name of each leaf of ``(algorithm, problem)``."""
    leaves = jax.tree.leaves_with_path((algorithm, problem))
    return [jax.tree_util.keystr(path[1:], simple=True, separator=".") for path, _ in leaves]


def locate(problem: Problem, algorithm: Algorithm, name: str) -> tuple[int, int | None]:
    """The position of a setting among the leaves, and the index that its name ends with."""
    paths, leaves = leaf_names(problem, algorithm), jax.tree.leaves((algorithm, problem))
    names = {path: i for i, path in enumerate(paths) if path not in NOT_SETTINGS}
    names = {path.removeprefix("params."): i for path, i in names.items()} | names
    indexed = re.fullmatch(r"(.+)\[(\d+)\]", name)
    base, index = (indexed[1], int(indexed[2])) if indexed else (name, None)
    if base not in names:
        refuse_unset(algorithm, base)
        short = [known for known in names if not known.startswith("params.")]
        raise checks.unknown("setting", base, [*short, "noise"])
    if problem.uncertainty is not None and problem.uncertainty.sets(paths[names[base]]):
        raise ValueError(f"{base} is uncertain in this problem, so it has no one value to change")
    shape = np.shape(leaves[names[base]])
    if index is not None and (not shape or index >= shape[0]):
        raise ValueError(f"{name} doesn't exist: {base} has shape {shape}, counted from 0")
    return names[base], index


def refuse_unset(algorithm: Algorithm, name: str) -> None:
    """Raise if this names a setting that could be a number, and is None."""
    for field in dataclasses.fields(algorithm):  # type: ignore[arg-type]
        if field.name == name and vars(algorithm)[name] is None and "static" not in field.metadata:
            raise ValueError(
                f"{name} is None, so it has no value to start from; give one, as "
                f"{type(algorithm).__name__}({name}=...)"
            )


def _with_options(problem: Problem, values: Mapping[str, Numbers]) -> Problem:
    """The problem with a 0 for each of these options that is None, and so has no leaf to set."""
    for name, value in values.items():
        base, indexed, _ = name.partition("[")
        zero = np.zeros(1 + problem.n_constraints if indexed else np.shape(value))
        model, option = problem.noise_model, base.removeprefix("noise_model.")
        if base in _OPTIONS and vars(problem)[base] is None:
            if not (isinstance(problem.params, dict) and base in problem.params):
                problem = problem.replace(**functions(problem), **{base: zero})
        elif option != base and option in _NOISE_OPTIONS and vars(model)[option] is None:
            model = model.replace(**functions(model), **{option: zero})
            problem = unchecked(problem, noise_model=model)
    return problem


def _written(name: str, whole: Numbers, index: int | None, value: Numbers) -> Numbers:
    shape = np.shape(whole) if index is None else np.shape(whole)[1:]
    if value.shape not in ((), shape):
        raise ValueError(f"{name} needs a value of shape {shape}, not {checks.show(value)}")
    if index is None:
        return value * np.ones(shape) if value.shape != shape else value
    if checks.is_traced(whole, value):
        return jnp.asarray(whole, float).at[index].set(value)
    whole = np.array(whole, np.float64)
    whole[index] = value
    return whole


def _checked(old: Any, new: Any) -> Any:
    """``old`` with the fields that differ in ``new``, put in through ``replace``."""
    changes = {
        name: _checked(vars(old)[name], value) if isinstance(value, Pytree) else value
        for name, value in vars(new).items()
        if any(
            before is not after
            for before, after in zip(*map(jax.tree.leaves, (vars(old)[name], value)), strict=True)
        )
    }
    return old.replace(**functions(old), **changes) if changes else old
