"""Derivatives in plant parameters by the score function, without smoothing.

An algorithm sees the plant only through measurements ``y = g(θ) + σw``. So the derivative of a
statistic is its covariance with the score ``Σ w · (∂g/∂θ) / σ``, plus its own derivative at fixed
measurements. On a lattice the latter is 0 for violations, except where a site crosses a limit.
Two things reduce the variance: the covariance centres the statistic, and the score of the
violation probability stops before the cycle that decides it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms import Algorithm
from jaxevop.core import random
from jaxevop.core.pytree import Numbers, as_arrays, stored, unchecked
from jaxevop.engine import Engine
from jaxevop.gradients.errors import standard_error
from jaxevop.gradients.moments import Slope, delta, products, statistics, typical_step
from jaxevop.gradients.windows import DEFAULT_WIDTH
from jaxevop.problems.noise import Gaussian
from jaxevop.problems.plant import may_raise, outputs
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings
from jaxevop.simulation.lattice import fixed_spacing
from jaxevop.simulation.simulator import Outcome, Simulator
from jaxevop.statistics.tally import Tally

_TRIAL_POINTS = 256
_SLOPE_TOLERANCE = 0.01  # of a slope; rounding and solvers' tolerances stay well below this
_NEGLIGIBLE = 1e-3  # in σ: a change over a whole window that no study would notice


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """The plant whose outputs are another's derivatives along a direction in its parameters.

    JAX gives 0 or a wrong slope for a bisection, a table or a ``stop_gradient``. So an output is
    NaN unless the plant's own change over a window agrees with JAX's slopes in that window.
    """

    plant: Callable[..., Any]

    def __call__(self, point: Array, given: tuple[Any, Any, Array, Array]) -> tuple[Array, Array]:
        params, direction, width, noise = given

        def along(t: Array) -> Array:
            def shifted(x: Array, direction: Array) -> Array:
                return x + t * direction if jnp.issubdtype(x.dtype, jnp.floating) else x

            return outputs(self.plant, point, jax.tree.map(shifted, params, direction))

        places = width * jnp.array([-1.0, 0.0, 1.0])
        values, slopes = jax.vmap(lambda t: jax.jvp(along, (t,), (jnp.ones_like(t),)))(places)
        # At the end of a parameter's range, the side that has values must do.
        known = jnp.isfinite(values) & jnp.isfinite(slopes)
        values, slopes = (jnp.where(known, x, x[1:2]) for x in (values, slopes))
        places = jnp.where(known, places[:, None], 0)
        span, change = places[2] - places[0], values[2] - values[0]
        rounding = 16 * jnp.finfo(values.dtype).eps * jnp.abs(values[1])
        # Simpson's rule errs by a part of the slopes' own range, most of all beside a kink.
        expected, bend = span * (slopes.sum(axis=0) + 3 * slopes[1]) / 6, span * jnp.ptp(slopes, 0)
        slack = _SLOPE_TOLERANCE * jnp.abs(change) + _NEGLIGIBLE * noise + rounding + bend / 10
        checked = jnp.where((span > 0) & (jnp.abs(change - expected) <= slack), slopes[1], jnp.nan)
        return checked[0], checked[1:]


def derivative_problem(
    engine: Engine, problem: Problem, algorithm: Algorithm, name: str
) -> Problem | None:
    """The problem whose plant is the derivative in a setting; None if the score isn't exact."""
    noise = problem.noise_model
    white = type(noise) is Gaussian and noise.correlation is noise.autocorrelation is None
    # With these, a parameter acts on a reading otherwise than through its own mean.
    shifts = problem.carry_over is problem.relative_noise is noise.relative is None
    if not (white and shifts) or fixed_spacing(problem, algorithm) is None:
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
    derivative = unchecked(problem, plant=_Derivative(stored(problem, "plant")))
    deviations, width = np.asarray(_deviations(problem)), DEFAULT_WIDTH * (abs(value) or 1.0)
    derivative = unchecked(derivative, params=(here, direction, width, deviations))
    exact = deviations == 0
    shape = (_TRIAL_POINTS, problem.n_inputs)
    trials = np.random.default_rng(0).uniform(problem.lower, problem.upper, shape)
    points = trials if exact.any() else problem.start[None]
    with may_raise():  # as for odeint, which has no forward derivatives
        slopes = np.column_stack(engine.call(Problem.evaluate, *as_arrays((derivative, points))))
        # An output without noise has no density, and must not depend on the setting.
        return None if np.any(slopes[:, exact] != 0) else derivative
    return None


def score_slopes(
    engine: Engine,
    problem: Problem,
    algorithm: Algorithm,
    derivatives: Sequence[Problem],
    campaigns: int,
) -> list[Slope]:
    """The derivatives in several plant parameters, from one set of campaigns."""
    runner = engine.runner(_Scorer(), *((each, algorithm) for each in (problem, *derivatives)))

    def tally(first: int, count: int) -> Tally:
        own, _ = runner.run(first, count)
        values, counted = statistics(
            own.violations, own.cost, own.completed, engine.rounding().cost
        )
        scores = np.where(counted, np.stack([own.early, own.whole, own.whole], axis=1), 0)
        scores = np.where(np.isfinite(scores), scores, np.nan)  # which sums without a warning
        joint = values * scores
        joint[:, 2] += np.where(counted[2], own.direct, 0)
        terms, hits = products(counted, values, scores, joint), np.count_nonzero(own.violations)
        failed = np.count_nonzero(~own.completed)
        fourths = products(joint**2, joint * scores, scores**2)
        sums = {"products": terms, "fourths": fourths, "hits": hits, "failed": failed}
        return Tally.of_totals(sums)

    (total,) = engine.add_up(lambda _: tally, [Tally()], campaigns)
    events = min(total.count("hits"), campaigns - total.count("hits"))
    slopes, variances = delta(total["products"].value, _covariance)
    errors = standard_error(variances, _step(total["products"].value, total["fourths"].value))
    return [Slope(*row, events, total.count("failed")) for row in zip(slopes, errors, strict=True)]


def _step(sums: np.ndarray, fourths: np.ndarray) -> np.ndarray:
    """How far one campaign moves a slope, which is the mean of ``joint - mean value · score``."""
    with np.errstate(invalid="ignore", divide="ignore"):
        count = sums[..., 0, 0]
        mean = sums[..., 0, 1] / count
        parts = sums[..., 3, 3] + mean**2 * sums[..., 2, 2]
        squares = parts - 2 * mean * sums[..., 2, 3]
        squares = np.where(squares < 1e-12 * parts, 0, squares)  # the rest is rounding
        factors = np.stack([np.ones_like(mean), -2 * mean, mean**2], axis=-1)
        fourth = np.einsum("...i,...ij,...j->...", factors, fourths, factors)
        return typical_step(squares, fourth, count) / count


def _covariance(value: Any, score: Any, joint: Any) -> Any:
    return joint - value * score, (-score, -value, 1)


def _deviations(problem: Problem) -> Numbers:
    return problem.task.noise * problem.noise_model.scale


class _Scored(NamedTuple):
    """A campaign's end; its score before its first violation and in all; its cost's own slopes."""

    violations: Array
    cost: Array
    completed: Array
    early: Array
    whole: Array
    direct: Array


@dataclasses.dataclass(frozen=True)
class _Scorer:
    any_length = False

    def __call__(self, key: Array, watched: Array, cycles: Array, *simulators: Any) -> Any:
        return _campaign(key, cycles, *simulators), None


def _campaign(key: Array, cycles: Array, simulator: Simulator, *derivatives: Simulator) -> _Scored:
    def score(outcome: Outcome, cycle: Array, noise_factor: Numbers) -> Array:
        points, made = outcome.probes
        deviations = _deviations(simulator.problem) * noise_factor
        pulls = random.normals(key, cycle, outcome.true.shape) / deviations[None]
        slopes = [derivative.true_values(points, cycle) for derivative in derivatives]
        return jnp.stack(
            [jnp.sum(jnp.where(made[:, None] & (x != 0), x * pulls, 0)) for x in slopes]
        )

    def advance(carry: tuple[Any, ...], cycle: Array) -> tuple[tuple[Any, ...], None]:
        standing, violations, early, whole = carry
        standing, outcome = simulator.advance(standing, key, cycle)
        early = jnp.where(violations > 0, early, whole)
        whole += score(outcome, cycle, simulator.algorithm.noise_factor(cycle))
        return (
            standing,
            violations + jnp.sum(outcome.violations, dtype=jnp.int32),
            early,
            whole,
        ), None

    standing, first = simulator.begin(key)
    whole = score(first, jnp.int32(0), 1.0)
    start = (standing, jnp.sum(first.violations, dtype=jnp.int32), jnp.zeros_like(whole), whole)
    (standing, violations, early, whole), _ = jax.lax.scan(advance, start, cycles)
    last = simulator.reference(standing)[None]
    cost, *direct = (x.true_values(last, cycles[-1])[0, 0] for x in (simulator, *derivatives))
    completed = ~standing.failed & jnp.isfinite(cost)
    return _Scored(violations, cost, completed, early, whole, jnp.stack(direct))
