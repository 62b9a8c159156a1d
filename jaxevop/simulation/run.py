"""Simulate campaigns and keep all of each."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop import kernel
from jaxevop.algorithms import Algorithm
from jaxevop.core import ambient, checks, random
from jaxevop.core.pytree import unchecked
from jaxevop.problems.problem import Problem
from jaxevop.simulation.simulator import Outcome, Simulator, Standing, scan_cycles
from jaxevop.simulation.trace import Trace


def run(
    problem: Problem,
    algorithm: Algorithm,
    key: Array,
    cycles: int = checks.USUAL_CYCLES,
    *,
    experiments: int | None = None,
) -> Trace:
    """Simulate one campaign. It is pure: use ``jit`` (with its length static), ``vmap``, ``grad``.

    Campaign i of a study with seed s has the key ``jax.random.fold_in(jax.random.key(s), i)``.

    Args:
        problem: The plant and its noise.
        algorithm: What chooses the experiments.
        key: A JAX key, which decides all noise.
        cycles: How often the algorithm asks for experiments, after the first one at the start.
        experiments: A budget in place of ``cycles``, the first experiment included. The campaign
            ends before the first cycle that would exceed it.

    Returns:
        Every experiment and every recommendation, with the true and the measured outputs.

    >>> import jaxevop as je
    >>> trace = run(je.problems.cstr(), je.Evop(), jax.random.key(0), cycles=3)
    >>> trace.points.shape, trace.info.lipschitz.shape
    ((13, 2), (3, 2, 2))
    """
    cycles, budget = checks.length(cycles, experiments)
    return simulate(_simulator(problem, algorithm, budget), random.key_words(key), cycles)


def run_many(
    problem: Problem,
    algorithm: Algorithm,
    keys: Array,
    cycles: int = checks.USUAL_CYCLES,
    *,
    experiments: int | None = None,
    path: kernel.Path = "auto",
) -> Trace:
    """The traces of ``jax.vmap(run)`` over an array of keys, much sooner. It is as pure as ``run``.

    Call it under ``jax.jit`` and return what you need: the other fields are then never stored.
    Numbers agree with ``run``'s up to rounding, which may tip a close decision. Derivatives take as
    long as those of ``jax.vmap(run)``, and so do keys that are sharded over several devices.

    Args:
        problem: The plant and its noise.
        algorithm: What chooses the experiments.
        keys: A JAX key for each campaign, of any implementation.
        cycles: The length of each.
        experiments: A budget in place of ``cycles``, as in ``run``.
        path: ``"kernel"`` insists on the fused kernel, and ``"plain"`` does without it.

    Returns:
        A ``Trace`` whose fields have the campaigns along a new first axis.

    >>> import jaxevop as je
    >>> keys = jax.random.split(jax.random.key(0), 10)
    >>> run_many(je.problems.cstr(), je.Evop(), keys, cycles=3).final_cost.shape
    (10,)
    """
    cycles, budget = checks.length(cycles, experiments)
    simulator = _simulator(problem, algorithm, budget)
    words = random.many_key_words(keys)
    return _run_many(simulator, words, cycles, kernel.check_path(path))


def _simulator(problem: Problem, algorithm: Algorithm, budget: int | None) -> Simulator:
    """A loop over keys with the same two objects traces a user's algorithm only once."""
    simulator = Simulator(problem, algorithm, budget=budget)
    if checks.is_traced(simulator):
        return simulator.current()
    return unchecked(_remembered(problem, algorithm, ambient.current()), budget=budget)


@functools.lru_cache(maxsize=8)
def _remembered(problem: Problem, algorithm: Algorithm, settings: Hashable) -> Simulator:
    return Simulator(problem, algorithm).current()


@functools.partial(jax.jit, static_argnames=("cycles", "path"))
def _run_many(simulator: Simulator, keys: Array, cycles: int, path: kernel.Path) -> Trace:
    return kernel.vmap(lambda key: simulate(simulator, key, cycles), keys, path)


def replay(simulator: Simulator, key: Array, cycles: int, index: int, x64: bool) -> Trace:
    """Campaign ``index`` of a study, on its own plant and in the study's precision."""
    plant = index % plants if (plants := simulator.problem.n_plants) else None
    with jax.enable_x64(x64):
        return simulate(simulator.current().normalised(), random.key_words(key), cycles, plant)


@functools.partial(jax.jit, static_argnames="cycles")
def simulate(simulator: Simulator, key: Array, cycles: int, plant: Array | None = None) -> Trace:
    """The campaign of a key's two words; ``plant`` picks from a list in place of the key."""
    simulator = simulator.for_campaign(key, plant)

    # Reverse mode keeps each cycle's small state and computes its workings again.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(carry: tuple[Standing, None], cycle: Array) -> tuple[Any, Outcome]:
        standing, outcome = simulator.advance(carry[0], key, cycle)
        return (standing, None), outcome

    def only_if(needed: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
        return jax.lax.cond(needed, compute, lambda: otherwise)

    standing, first = simulator.begin(key)
    numbers = jnp.arange(1, cycles + 1, dtype=jnp.int32)
    return as_trace(simulator, first, scan_cycles(advance, (standing, None), numbers, only_if)[1])


def trace_shapes(simulator: Simulator, cycles: int) -> Trace:
    """The shapes of a campaign's trace."""
    return simulate.eval_shape(simulator, jax.ShapeDtypeStruct((2,), jnp.uint32), cycles)


def as_trace(simulator: Simulator, first: Outcome, rest: Outcome) -> Trace:
    """The trace of a first experiment and the stacked outcomes of the cycles after it."""

    def rows(head: Array, tail: Array) -> Array:
        return jnp.concatenate([head, jax.lax.collapse(tail, 0, 2)])

    unscale, (cycles, probes) = simulator.problem.task.unscale, rest.probes.made.shape
    return Trace(
        points=unscale(rows(first.probes.points, rest.probes.points)),
        made=rows(first.probes.made, rest.probes.made),
        cycle=(jnp.arange(1 + cycles * probes, dtype=jnp.int32) + (probes - 1)) // probes,
        cost=rows(first.true[..., 0], rest.true[..., 0]),
        constraints=rows(first.true[..., 1:], rest.true[..., 1:]),
        measured_cost=rows(first.measured[..., 0], rest.measured[..., 0]),
        measured_constraints=rows(first.measured[..., 1:], rest.measured[..., 1:]),
        reference=unscale(jnp.concatenate([first.reference[None], rest.reference])),
        reference_cost=jnp.append(first.reference_cost, rest.reference_cost),
        status=rest.status,
        info=rest.info,
        reference_constraints=jnp.concatenate(
            [first.reference_constraints[None], rest.reference_constraints]
        ),
        optimal_cost=jax.tree.map(jnp.append, first.optimal_cost, rest.optimal_cost),
    )
