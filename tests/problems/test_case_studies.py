from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxevop as je

NAMES = ["williams-otto", "polystyrene", "cstr"]
evaluate = jax.jit(je.Problem.evaluate)


@pytest.mark.parametrize("name", NAMES)
def test_plants_meet_the_reference_grids(precision, name):
    problem = je.problems.BUILT_IN[name]()
    path = Path(__file__).parents[1] / "data" / f"{name}-grid.csv"
    grid = np.loadtxt(path, delimiter=",", skiprows=1)
    errors = (np.column_stack(evaluate(problem, grid[:, :2])) - grid[:, 2:]) / problem.task.noise
    solved_exactly = precision == "float64" and name != "polystyrene"
    assert np.abs(errors).max() < (1e-6 if solved_exactly else 0.02)


@pytest.mark.parametrize("name", NAMES)
def test_the_known_optimum_is_what_scipy_finds(float64, name):
    problem = je.problems.BUILT_IN[name]()
    task = problem.task
    scaled = jax.jit(lambda x: jnp.append(*problem.evaluate(task.unscale(x))) / task.noise / 100)
    found = minimize(
        lambda x: float(scaled(x)[0]),
        task.start,
        method="SLSQP",
        bounds=[(0, 1)] * 2,
        constraints={"type": "ineq", "fun": lambda x: -np.asarray(scaled(x)[1:])},
        tol=1e-12,
    )
    assert abs(found.fun * 100 - problem.optimal_cost / problem.cost_noise) < 0.005
    np.testing.assert_allclose(task.unscale(found.x), problem.optimum, rtol=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_matters_and_the_solvers_hold_far_from_nominal(name):
    make = je.problems.BUILT_IN[name]
    nominal = make()
    corners = np.stack(np.meshgrid(*np.linspace(nominal.lower, nominal.upper, 5).T), -1).reshape(
        25, 2
    )
    before = np.column_stack(evaluate(nominal, corners))
    for parameter, value in nominal.params.items():
        for factor in (0.9, 1.1) if name == "polystyrene" else (0.25, 4):
            changed = make(**{parameter: value * factor})
            after = np.column_stack(
                evaluate(
                    nominal.replace(params=changed.params, optimum=nominal.optimum, optimal_cost=0),
                    corners,
                )
            )
            assert np.isfinite(after).all(), (parameter, factor)
            assert (after != before).any()
            assert changed.optimal_cost is None


def test_a_mistyped_parameter_gets_a_suggestion():
    with pytest.raises(ValueError, match="did you mean 'volume'"):
        je.problems.cstr(volumen=400)
