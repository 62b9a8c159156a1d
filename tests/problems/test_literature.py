import jax
import numpy as np
import pytest
from scipy import optimize

import jaxevop as je

NAMES = list(je.problems.SUITE)[3:]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_the_start_is_safe_and_scipy_descends_to_the_published_cost(name, float64):
    problem = je.problems.SUITE[name]()
    task = problem.task

    def outputs(x):
        return jax.numpy.append(*problem.evaluate(task.unscale(x))) / task.noise / 1000

    values, slopes = jax.jit(outputs), jax.jit(jax.jacfwd(outputs))
    assert np.all(values(task.start)[1:] < 0)
    x = np.array(task.start)
    for _ in range(60):  # in short steps, as an algorithm would go
        x = optimize.minimize(
            lambda x: float(values(x)[0]),
            x,
            jac=lambda x: np.array(slopes(x))[0],
            bounds=np.clip([x - 0.02, x + 0.02], 0, 1).T,
            constraints={
                "type": "ineq",
                "fun": lambda x: -np.array(values(x))[1:],
                "jac": lambda x: -np.array(slopes(x))[1:],
            },
            tol=1e-12,
        ).x
    assert problem.evaluate(task.unscale(x))[0] == pytest.approx(problem.optimal_cost, rel=1e-5)
