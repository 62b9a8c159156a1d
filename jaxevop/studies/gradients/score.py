"""Derivatives in plant parameters by the score function, without smoothing.

An algorithm sees the plant only through measurements ``y = g(θ) + σw``. So the derivative of a
statistic is its covariance with the score ``Σ w · (∂g/∂θ) / σ``, plus its own derivative at fixed
measurements. On a lattice the latter is 0 for violations, except where a site crosses a limit.
Two things reduce the variance: the covariance centres the statistic, and the score of the
violation probability stops before the cycle that decides it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core import lanes, random
from jaxevop.core.pytree import Numbers, unchecked
from jaxevop.problems.noise import Gaussian
from jaxevop.problems.plant import outputs
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings
from jaxevop.simulation.lattice import fixed_spacing, tabulate
from jaxevop.simulation.simulator import Outcome, Simulator
from jaxevop.studies.batches import add_up
from jaxevop.studies.engine import Hardware
from jaxevop.studies.gradients.moments import Slope, delta, products, statistics

_TRIAL_POINTS = 256


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """The plant whose outputs are another's derivatives along a direction in its parameters."""

    plant: Callable[..., Any]

    def __call__(self, point: Array, both: tuple[Any, Any]) -> tuple[Array, Array]:
        def along(t: Array) -> Array:
            def shifted(x: Array, direction: Array) -> Array:
                return x + t * direction if jnp.issubdtype(x.dtype, jnp.floating) else x

            return outputs(self.plant, point, jax.tree.map(shifted, *both))

        slopes = jax.jacfwd(along)(jnp.zeros(()))
        return slopes[0], slopes[1:]


def derivative_problem(problem: Problem, algorithm: Algorithm, name: str) -> Problem | None:
    """The problem whose plant is the derivative in a setting; None if the score isn't exact."""
    noise = problem.noise_model
    white = type(noise) is Gaussian and noise.correlation is noise.autocorrelation is None
    if not white or fixed_spacing(problem, algorithm) is None:
        return None
    value = float(settings.read(problem, algorithm, name))
    try:
        here, there = (
            settings.assign(problem, algorithm, {name: x})[0].params
            for x in (value, value + abs(value) + 1)
        )
    except ValueError:  # a plant parameter may take any value
        return None
    direction = jax.tree.map(lambda a, b: np.not_equal(a, b).astype(float), here, there)
    if not any(map(np.any, jax.tree.leaves(direction))):
        return None
    derivative = unchecked(problem, plant=_Derivative(problem.plant), params=(here, direction))
    exact = np.asarray(_deviations(problem)) == 0
    if exact.any():  # an output without noise has no density, and must not depend on the setting
        shape = (_TRIAL_POINTS, problem.n_inputs)
        points = np.random.default_rng(0).uniform(problem.lower, problem.upper, shape)
        slopes = np.column_stack(jax.jit(Problem.evaluate)(derivative, points))
        if np.any(slopes[:, exact] != 0):
            return None
    return derivative


def score_slopes(
    problem: Problem,
    algorithm: Algorithm,
    derivatives: Sequence[Problem],
    *,
    campaigns: int,
    cycles: int,
    seed: int,
    bar: Any,
) -> list[Slope]:
    """The derivatives in several plant parameters, from one set of campaigns."""
    hardware = Hardware(problem, jax.local_devices()[:1], None)
    simulators = jax.device_put(
        [
            unchecked(Simulator(p, algorithm).normalised(), lattice=tabulate(p, algorithm, cycles))
            for p in (problem, *derivatives)
        ]
    )
    kernel = _kernel(cycles, hardware.devices[0].platform)

    def chunk(first: int) -> Any:
        indices = first + np.arange(hardware.chunk_size)
        return kernel(simulators, np.uint32(seed), *np.array(divmod(indices, 2**32), np.uint32))

    def sums(first: int, count: int) -> dict[str, Any]:
        chunks = jax.device_get([chunk(i) for i in range(first, first + count, hardware.stride)])
        violations, cost, failed, early, whole, direct = (
            np.concatenate(field, -1)[..., :count] for field in zip(*chunks, strict=True)
        )
        values, counted = statistics(violations, cost, ~failed & np.isfinite(cost))
        scores = np.where(counted, np.stack([early, whole, whole], axis=1), 0)
        joint = values * scores
        joint[:, 2] += np.where(counted[2], direct, 0)
        hits = np.count_nonzero(violations)
        return {"products": products(counted, values, scores, joint), "hits": hits}

    chunk(0)  # compile before the threads start
    totals = add_up(lambda _: sums, 1, campaigns, hardware, bar)
    events = int(min(totals["hits"][0], campaigns - totals["hits"][0]))
    rows = zip(*delta(totals["products"][0], _covariance), strict=True)
    return [Slope(values, variances, events) for values, variances in rows]


def _covariance(value: Any, score: Any, joint: Any) -> Any:
    return joint - value * score, (-score, -value, 1)


def _deviations(problem: Problem) -> Numbers:
    return problem.task.noise * problem.noise_model.scale


@functools.cache
def _kernel(cycles: int, platform: str) -> Any:
    one = functools.partial(_campaign, cycles=cycles)
    batched = lanes.vmap(one, (None, None, 0, 0), -1, platform=platform)
    return jax.jit(batched, compiler_options=lanes.compiler_options(platform))


def _campaign(
    simulators: list[Simulator], seed: Array, high: Array, low: Array, cycles: int
) -> tuple[Array, ...]:
    """The violations, final cost and failure; the early and whole scores; the cost's slopes."""
    simulator, *derivatives = simulators
    key = random.campaign_words(seed, high, low)

    def score(outcome: Outcome, cycle: Array, noise_factor: Numbers) -> Array:
        points, made = outcome.probes
        deviations = _deviations(simulator.problem) * noise_factor
        pulls = random.normals(key, cycle, outcome.true.shape) / deviations[None]
        slopes = [derivative.true_values(points, cycle) for derivative in derivatives]
        return jnp.stack(
            [jnp.sum(jnp.where(made[:, None] & (x != 0), x * pulls, 0)) for x in slopes]
        )

    def advance(carry: tuple[Any, ...], cycle: Array) -> tuple[tuple[Any, ...], None]:
        progress, violations, early, whole = carry
        progress, outcome = simulator.advance(progress, key, cycle)
        early = jnp.where(violations > 0, early, whole)
        whole += score(outcome, cycle, simulator.algorithm.noise_factor(cycle))
        return (
            progress,
            violations + jnp.sum(outcome.violations, dtype=jnp.int32),
            early,
            whole,
        ), None

    progress, first = simulator.begin(key)
    whole = score(first, jnp.int32(0), 1.0)
    start = (progress, jnp.sum(first.violations, dtype=jnp.int32), jnp.zeros_like(whole), whole)
    numbers = jnp.arange(1, cycles + 1, dtype=jnp.int32)
    (progress, violations, early, whole), _ = jax.lax.scan(advance, start, numbers)
    last = simulator.algorithm.reference(simulator.problem.task, progress.state)[None]
    cost, *direct = (each.true_values(last, jnp.int32(cycles))[0, 0] for each in simulators)
    return violations, cost, progress.failed, early, whole, jnp.stack(direct)
