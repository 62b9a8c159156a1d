"""Check the kernel and the table against plain JAX: the plant's values, and whole campaigns."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxevop.core import random
from jaxevop.core.pytree import as_arrays, named_leaves, unchecked, widened
from jaxevop.engine import compiled
from jaxevop.problems.plant import may_raise, traits
from jaxevop.problems.problem import Problem, unlabelled
from jaxevop.simulation.precision import Rounding
from jaxevop.simulation.simulator import Simulator

POINTS = 32
"""At so many of campaign 0's experiments, the plant is checked."""

WITNESSES = 256
"""So many whole campaigns are compared."""

_NUDGE = (
    1e-4  # of σ: more than rounding moves a measurement, and little enough to tip few decisions
)


def check_plant(
    simulator: Simulator, seed: int, visits: np.ndarray, call: Callable[..., Any]
) -> tuple[bool, Rounding]:
    """Whether plain evaluation agrees with some ``Summary.visit``, and how much is rounded.

    Values that agree with float64 need no more, so usually the plant is compiled only for that.
    """
    problem, visits = unlabelled(simulator.problem), visits[np.argsort(visits[:, 0])]
    cycles = visits[:, 0].astype(np.int32)
    points, fast = np.split(visits[:, 1:], [problem.n_inputs], axis=1)
    fast = fast.astype(np.float64)
    if traits(problem.plant).in_python:  # its answers are the table, and each costs a call
        return True, Rounding.of(fast, fast)
    if problem.uncertainty is not None:
        params = call(_first_params, simulator.normalised(), np.uint32(seed))
        problem = unchecked(problem, uncertainty=None, params=jax.device_get(params))
    noise = np.append(problem.cost_noise, problem.constraint_noise)

    def agrees(other: np.ndarray, slack: Any = 0.0) -> bool:
        seen = Rounding.of(other, other)
        tolerance = 0.05 * noise + 1e-4 * seen.ranges + 32 * seen.errors + slack
        return bool(np.isclose(fast, other, 0, tolerance, equal_nan=True).all())

    exact = None
    with may_raise(), jax.enable_x64(True):
        exact = np.asarray(call(_outputs, *widened(as_arrays((problem, points))), cycles))
    if exact is not None and agrees(exact):
        return True, Rounding.of(fast, exact)
    plain = np.asarray(call(_outputs, *as_arrays((problem, points)), cycles), np.float64)
    seen = Rounding.of(plain, plain if exact is None else exact)
    return agrees(plain, 4 * seen.measured), seen


def prepare_check(simulator: Simulator, notice: compiled.Notice) -> None:
    """Compile what ``check_plant`` needs. XLA can do that while the kernel is being made."""
    problem = unchecked(unlabelled(simulator.problem), uncertainty=None)
    if not traits(problem.plant).in_python:
        points, cycles = np.zeros((POINTS, problem.n_inputs)), np.zeros(POINTS, np.int32)
        with may_raise(), jax.enable_x64(True):
            compiled.by_xla(_outputs, (*widened(as_arrays((problem, points))), cycles), notice)


def nudged(simulator: Simulator, doubt: np.ndarray) -> Simulator:
    """With a little more noise than the outputs' ``Rounding.doubt``.

    It shows how far rounding alone may move a result.
    """
    problem = simulator.problem
    noise = np.append(problem.cost_noise, problem.constraint_noise)
    noise = as_arrays(noise * (1 + _NUDGE) + doubt)
    problem = unchecked(problem, cost_noise=noise[0], constraint_noise=noise[1:])
    return unchecked(simulator, problem=problem)


def unexplained(ours: Any, theirs: Any, again: Any, doubt: float = 0.0) -> np.ndarray:
    """Which campaigns differ by more than rounding explains; none if only a few do.

    The arrays have the campaigns along their last axis, and ``again`` is ``ours`` after a nudge.
    Rounding may tip a close decision, and an algorithm that learns may amplify it in every
    campaign. The nudge does both more strongly. It doesn't move the true values at a given
    point, which rounding may move by ``doubt``.
    """
    ours, theirs, again = (np.array(x, np.float64, ndmin=2) for x in (ours, theirs, again))
    with np.errstate(invalid="ignore"):
        size = np.nan_to_num(np.abs(ours), posinf=0).mean(axis=-1, keepdims=True)
        moved = np.quantile(np.nan_to_num(np.abs(again - ours), posinf=0), 0.9, -1, keepdims=True)

    def differs(other: np.ndarray) -> np.ndarray:
        slack = np.clip(doubt, 1e-5 * size, 0.05 * size)  # a result may be in other units
        close = np.isclose(ours, other, 1e-5, slack + 10 * moved, equal_nan=True)
        return ~close.reshape(-1, ours.shape[-1]).all(axis=0)

    found = differs(theirs)
    return found & (found.sum() > 3 + 3 * differs(again).sum())


def disagreement(fast: Any, plain: Any, again: Any, doubt: np.ndarray) -> str | None:
    """The first result in which two runs of ``Runner.run`` differ, if any does."""
    (own, sums), others = fast, [named_leaves(run[0]) for run in (plain, again)]
    tipped = np.zeros(WITNESSES, bool)
    for name, ours in named_leaves(own).items():
        rounded = 0 if ours.dtype.kind != "f" else doubt.max()
        rounded *= own.experiments.max() if name == "excess" else 1  # a sum over them all
        if unexplained(ours, others[0][name], others[1][name], rounded).any():
            return name
        tipped |= (~np.isclose(ours, others[0][name], 1e-3, 0, True)).reshape(-1, WITNESSES).any(0)
    # Each campaign that went another way may move a sum by a few times a campaign's usual part.
    share = 1e-3 + 5 * tipped.mean()
    for (name, ours), theirs in zip(
        named_leaves(sums).items(), jax.tree.leaves(plain[1]), strict=True
    ):
        most = np.abs(theirs).max()
        whole = tipped.sum() if ours.dtype.kind == "i" else 0
        if not np.allclose(ours, theirs, 0, share * most + 5 * whole, equal_nan=True):
            return f"{name.split('.')[0]} by cycle"
    return None


def _first_params(simulator: Simulator, seed: Array) -> Any:
    zero = np.uint32(0)
    return simulator.for_campaign(random.campaign_words(seed, zero, zero), zero).problem.params  # type: ignore


def _outputs(problem: Problem, points: Array, cycles: Array) -> Array:
    return jax.vmap(lambda x, cycle: Simulator.evaluate(problem, x[None], cycle)[0])(points, cycles)
