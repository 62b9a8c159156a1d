"""Forward and reverse derivatives of the building blocks and of ``run``."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxevop as je
from jaxevop.core.numerics import safe_max
from jaxevop.simulation import settings
from jaxevop.theory import backoff, estimate_lipschitz, fit_multipliers, local_regression


def central_differences(function, x, step):
    return np.stack(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))], -1
    )


@functools.partial(jax.jit, static_argnums=0)
def both_modes(function, x):
    return jax.jacfwd(function)(x), jax.jacrev(function)(x)


def test_a_maximum_has_the_derivative_of_its_first_largest_entry():
    x = np.array([1.0, 3, 3, 5, 4, -np.inf])
    for jacobian in both_modes(lambda x: safe_max(x.reshape(2, 3), 1), x):
        np.testing.assert_array_equal(jacobian, np.eye(6)[[1, 3]])


def multiplier_fit(x):
    """Of three inputs; the last constraint is inactive if there are four."""
    rows = x.reshape(-1, 3)
    return jnp.concatenate(fit_multipliers(rows[0], rows[1:], np.arange(len(rows) - 1) < 3))


@pytest.mark.parametrize("constraints", [2, 4])
@pytest.mark.slow
def test_multiplier_fit_has_the_derivatives_of_its_solution(float64, constraints):
    rng, fit = np.random.default_rng(constraints), jax.jit(multiplier_fit)
    for _ in range(10):
        x = rng.standard_normal(3 + 3 * constraints)
        for jacobian in both_modes(multiplier_fit, x):
            np.testing.assert_allclose(jacobian, central_differences(fit, x, 1e-6), 1e-5, 1e-7)

    cost, column = np.array([-1.0, -2, 0]), np.array([1.0, 0, 0])
    for first, rest in [
        (0 * cost, 0 * column),
        (cost, 0 * column),
        (0 * cost, column),
        (cost, column),
        (cost, -cost),
    ]:
        x = np.concatenate([first, *[rest] * constraints])
        assert np.isfinite(both_modes(multiplier_fit, x)).all()


def test_steps_4_and_5_ignore_masked_probes_and_survive_zeros(float64):
    made = np.array([True, False, False, False, True, True])

    def steps(x):
        probes = jnp.where(made, x[1:7], jnp.nan)[:, None]
        slopes = local_regression(x[:1], probes, made, x[7])
        return backoff(estimate_lipschitz(slopes, x[8:], made, x[7]), x[7])

    x = np.array([0.3, 1.0, 5, 5, 5, -0.4, 0.9, 0.05, 0.02])
    for jacobian in both_modes(steps, x):
        np.testing.assert_allclose(
            jacobian, central_differences(jax.jit(steps), x, 1e-7), 1e-6, 1e-7
        )
    assert np.isfinite(both_modes(steps, 0.05 * np.eye(9)[7])).all()


@pytest.mark.parametrize("name", ["cstr", "williams_otto"])
def test_steady_states_agree_with_finite_differences(float64, name):
    problem = getattr(je.problems, name)()
    nominal, unravel = ravel_pytree((problem.start, problem.params))

    def outputs(factors):
        return jnp.append(*problem.plant(*unravel(nominal * factors)))

    ones = np.ones(len(nominal))
    expected = central_differences(jax.jit(outputs), ones, 1e-6)
    scale = np.abs(expected).max(axis=1, keepdims=True)
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(outputs))(ones) / scale, expected / scale, atol=1e-6
    )


def bowl(u, p):
    constraints = jnp.array([u[0] + u[1] ** 2, u[1] - 0.3 * u[0]])
    return p["cost"] * jnp.sum((u - 0.9) ** 2), p["slope"] * constraints - p["limit"]


BOWL = je.Problem(
    bowl, [0, 0], [1, 1], [0.23, 0.31], 0.01, 0.01, params={"cost": 1.0, "slope": 1.0, "limit": 0.7}
)
USUAL = {"radius": 0.05, "noise_margin": 3.0, "noise": 1.0, "start[0]": 0.23, "start[1]": 0.31}
USUAL |= BOWL.params
EDGES = {
    "no noise": {"noise": 0},
    "a flat plant": {"cost": 0, "slope": 0},
    "a flat plant without noise": {"cost": 0, "slope": 0, "noise": 0},
    "all zero": {"cost": 0, "slope": 0, "limit": 0, "noise": 0},
    "a corner": {"start[0]": 0, "start[1]": 0},
    "the optimum, without noise": {"start[0]": 0.9, "start[1]": 0.9, "limit": 9, "noise": 0},
    "inactive constraints": {"limit": 100},
    "no admissible point": {"limit": -1},
}


def forward(function):
    """The value and the gradient, one direction at a time."""
    along = jax.jit(lambda x, direction: jax.jvp(function, (x,), (direction,)))
    return lambda x: (along(x, x)[0], np.array([along(x, axis)[1] for axis in np.eye(len(x))]))


def reverse(function):
    return jax.jit(jax.value_and_grad(function))


@pytest.mark.slow
# Reverse mode transposes forward mode, so it tests both.
@pytest.mark.parametrize(
    ("algorithm", "mode"),
    [(je.Evop(), forward), (je.RelaxedEvop(temperature=0.5), reverse)],
    ids=["evop", "relaxed"],
)
def test_run_has_finite_and_correct_derivatives(float64, algorithm, mode):
    def total(x):
        pair = settings.assign(BOWL, algorithm, dict(zip(USUAL, x, strict=True)))
        trace = je.run(*pair, jax.random.key(1), cycles=6)
        workings = trace.info.backoff.sum() + trace.info.upper_bound.sum()
        workings += trace.info.multipliers.sum() + trace.info.lagrangian_gradient.sum()
        return trace.final_cost + je.soft_violation(trace, 1.0) + 0.1 * workings

    both, usual = mode(total), np.array(list(USUAL.values()))
    expected = central_differences(lambda x: both(x)[0], usual, 1e-7)
    np.testing.assert_allclose(both(usual)[1], expected, rtol=1e-4, atol=1e-6)
    for name, edge in EDGES.items():
        assert np.isfinite(both(np.array(list((USUAL | edge).values()), float))[1]).all(), name


@pytest.mark.slow
def test_reverse_mode_through_1000_cycles_keeps_little():
    def cost(algorithm):
        return je.run(je.problems.cstr(), algorithm, jax.random.key(0), cycles=1000).final_cost

    compiled = jax.jit(jax.grad(cost)).lower(je.Evop()).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200_000
    gradient = compiled(je.Evop())
    assert np.isfinite(gradient.radius)
    assert gradient.radius != 0
    assert gradient.noise_margin == 0  # hard choices hide it
