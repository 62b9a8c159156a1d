"""The quadratic and the random problems: their stated optima, starts and variety."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxevop as je


@jax.jit
def scaled_outputs(problem, points):
    """The cost above the optimum and the constraints, in multiples of their σ."""
    task = problem.task
    cost, constraints = problem.evaluate(task.unscale(points))
    return (cost - problem.optimal_cost) / task.noise[0], constraints / task.noise[None, 1:]


def scaled(problem, point):
    return (point - problem.lower) / (problem.upper - problem.lower)


def local_minimum(problem, start):
    def outputs(x):
        cost, constraints = scaled_outputs(problem, x[None])
        return np.append(cost, constraints) / 200

    limits = {"type": "ineq", "fun": lambda x: -outputs(x)[1:]}
    return optimize.minimize(
        lambda x: outputs(x)[0],
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=[limits] if problem.n_constraints else [],
        tol=1e-12,
    )


@pytest.mark.parametrize(("where", "on_bounds"), [("inside", 0), ("bound", 1), ("corner", 5)])
def test_quadratic_optimum_is_scipys(float64, where, on_bounds):
    problem = je.problems.quadratic(5, optimum=where, coupling=-0.6)
    found = local_minimum(problem, problem.start)
    np.testing.assert_allclose(found.x, problem.optimum, atol=1e-5)
    assert abs(found.fun) < 1e-8
    assert np.isin(problem.optimum, [0, 1]).sum() == on_bounds


@pytest.mark.parametrize(("n", "m"), [(2, 5), (7, 3)])
def test_random_optimum_is_the_best_of_a_multistart(float64, n, m):
    for seed in range(5):
        problem = je.problems.random_problem(seed, inputs=n, constraints=m)
        starts = np.random.default_rng(seed).uniform(size=(4, n))
        results = [local_minimum(problem, start) for start in starts]
        best = min((result for result in results if result.success), key=lambda r: r.fun)
        np.testing.assert_allclose(best.x, scaled(problem, problem.optimum), atol=1e-4)
        assert abs(best.fun) < 1e-7
        assert abs(scaled_outputs(problem, best.x[None])[1].max()) < 1e-3


def test_limits_of_several_pieces_have_kinks_and_keep_the_optimum(float64):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 201)] * 2), axis=-1).reshape(-1, 2)
    for seed in range(5):
        problem = je.problems.random_problem(seed, inputs=2, constraints=2, pieces=3)
        points = np.vstack([grid, scaled(problem, problem.optimum)])
        cost, limits = map(np.asarray, scaled_outputs(problem, points))
        assert cost[limits.max(axis=1) <= 0].min() > -1e-9
        assert max(abs(cost[-1]), abs(limits[-1].max())) < 1e-9
        # A second difference is of the order of the spacing at a kink, and elsewhere of its square.
        bends = np.abs(np.diff(limits[:-1].reshape(201, 201, 2), 2, axis=0))
        assert bends.max() > 30 * np.median(bends)


@pytest.mark.parametrize(("n", "m", "pieces"), [(1, 2, 1), (2, 6, 1), (10, 4, 1), (3, 2, 3)])
def test_random_start_has_room_and_a_feasible_path(n, m, pieces):
    for seed in range(40):
        problem = je.problems.random_problem(seed, inputs=n, constraints=m, pieces=pieces)
        start, optimum = scaled(problem, problem.start), scaled(problem, problem.optimum)
        probes = start + 0.05 * np.vstack([np.eye(n), -np.eye(n)])
        path = start + np.linspace(0, 0.99, 50)[:, None] * (optimum - start)
        constraints = np.asarray(scaled_outputs(problem, np.vstack([probes, path]))[1])
        assert ((probes > 0) & (probes < 1)).all()
        assert constraints[: 2 * n].max() < -6
        assert constraints.max() < 0


def test_random_problems_vary_and_repeat():
    problems = [je.problems.random_problem(seed) for seed in range(60)]
    assert {problem.n_inputs for problem in problems} == set(range(2, 11))
    assert {problem.n_constraints for problem in problems} == set(range(1, 7))
    spectra = [np.linalg.eigvalsh(bend) for problem in problems for bend in problem.params["bend"]]
    signs = {(np.sign(values[0]), np.sign(values[-1])) for values in spectra}
    assert signs == {(0, 0), (1, 1), (-1, 1), (-1, -1)}
    np.testing.assert_array_equal(je.problems.random_problem(3).start, problems[3].start)


def test_equal_sizes_share_a_structure():
    first, second = (je.problems.random_problem(s, inputs=3, constraints=0) for s in (1, 2))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert first.n_constraints == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: je.problems.quadratic(0), "inputs must be a whole number"),
        (lambda: je.problems.quadratic(optimum="corners"), "did you mean 'corner'"),
        (lambda: je.problems.quadratic(coupling=1), "coupling must be between"),
        (lambda: je.problems.random_problem(-1), "seed must be"),
        (lambda: je.problems.random_problem(0, constraints=2.5), "constraints must be"),
        (lambda: je.problems.random_problem(0, pieces=0), "pieces must be"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
