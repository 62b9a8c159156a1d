"""Evop beyond the paper's defaults: known constraints, the factorial design, priors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevop as je


def campaigns(problem, algorithm, cycles=40, count=20):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.jit(jax.vmap(lambda k: je.run(problem, algorithm, k, cycles)))(keys))


@jax.jit
def ask(algorithm, task):
    return algorithm.ask(task, algorithm.init(task, jnp.zeros_like(task.noise)))


@jax.jit
def tell(algorithm, task, values):
    state = algorithm.init(task, values[0])
    return algorithm.tell(task, state, algorithm.ask(task, state), values[1:])[1]


def unit_task(start, known=None):
    n = len(start)
    return je.Task(np.zeros(n), np.ones(n), np.array(start), np.array([0.1, 0.02]), known)


def ellipse(u):
    return (u[0] / 10) ** 2 + u[1] ** 2 - 0.64


@pytest.mark.parametrize("design", ["axial", "factorial"])
def test_a_known_constraint_is_never_crossed_and_is_followed_to_the_optimum(design):
    def plant(u):
        return -0.1 * u[0] - 2 * u[1], u[0] - 9.5

    problem = je.Problem(plant, [0, 0], [10, 1], [7.1, 0.12], 1e-3, 0.01, known_constraints=ellipse)
    trace = campaigns(problem, je.Evop(0.04, design=design), cycles=60)
    assert ellipse(trace.points[trace.made].T).max() <= 0
    assert not trace.violated.any()
    assert trace.final_cost.max() < -0.8 * np.sqrt(5) + 0.12

    # Step 7 used the true gradient, in scaled inputs.
    info, scaled = trace.info, trace.reference[:, :-1] / [10, 1]
    expected = info.gradients[:, :, 0] + info.multipliers[..., 1:] * 2 * scaled
    assert info.active[..., 1].any()
    assert not info.active[..., 0].any()
    np.testing.assert_allclose(info.lagrangian_gradient, expected, atol=1e-3)


def test_a_blocked_axis_keeps_its_last_slope():
    def wedge(u):
        return [u[0] + u[1] - 1.42, u[0] - u[1] - 0.42]

    problem = je.Problem(
        lambda u: (-u[0], 3 * u[1] - 9), [0, 0], [1, 1], [0.7, 0.5], 0, 0, known_constraints=wedge
    )
    trace = jax.device_get(je.run(problem, je.Evop(), jax.random.key(0), cycles=6))
    assert trace.made[-4:].tolist() == [False, True, False, False]
    np.testing.assert_allclose(trace.info.lipschitz[-1], [[0, 3]], atol=1e-3)


def test_a_cycle_without_any_allowed_probe_stalls():
    task = unit_task([0.5], lambda u: (u - 0.5) ** 2 - 1e-4)
    assert tell(je.Evop(), task, -np.ones((3, 2))).status == je.Status.STALLED


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (lambda u: [u[0] - 2, u[0] - 0.25], "known constraint 1 is 0.25 at the start"),
        (lambda u: jnp.log(-u), "known constraint 0 is nan"),
        (lambda u: float(u[0]), "can't differentiate known_constraints"),
        (lambda u: -jnp.eye(2), "flat list"),
        ([ellipse], "must be one function"),
    ],
)
def test_bad_known_constraints_are_refused(known, message):
    with pytest.raises(ValueError, match=message):
        je.Problem(lambda u: u[0], [0], [1], [0.5], 0.1, known_constraints=known)


@pytest.mark.parametrize(
    ("start", "count"),
    [([0.5, 0.5, 0.5], 8), ([1.0, 0.5, 0.5], 8), ([0.99, 0.0, 0.5], 8), ([1.0, 0.0, 1.0], 7)],
)
def test_factorial_slopes_and_margins_are_those_of_least_squares(start, count):
    algorithm, task = je.Evop(0.1, design="factorial"), unit_task(start)
    points, made = jax.device_get(ask(algorithm, task))
    values = np.random.default_rng(0).normal(size=(9, 2))
    info = tell(algorithm, task, values)

    offsets = points[made] - start
    assert len(np.unique(offsets, axis=0)) == count
    assert np.linalg.norm(offsets, axis=1).max() == pytest.approx(0.1, rel=1e-5)
    inverse = np.linalg.pinv(np.c_[np.vstack([np.zeros(3), offsets]), np.ones(count + 1)])[:3]
    slopes = (inverse @ values[np.append(True, made)]).T
    margins = 6 * 0.02 * np.linalg.norm(inverse, axis=1)
    np.testing.assert_allclose(info.gradients, slopes, atol=1e-3)
    np.testing.assert_allclose(info.lipschitz[0], np.abs(slopes[1]) + margins, atol=1e-3)
    if start == [0.5] * 3:
        np.testing.assert_allclose(margins, 6 * 0.02 * np.sqrt(3 / 2**3) / 0.1, rtol=1e-5)


def test_the_factorial_design_slides_along_a_bound_on_its_lattice():
    problem = je.problems.quadratic(3, optimum="bound", noise=1e-4).replace(start=[1, 0.7, 0.2])
    algorithm = je.Evop(0.06, design="factorial")
    trace = campaigns(problem, algorithm, count=5)
    spacing = algorithm.lattice_spacing(problem.task)
    steps = (trace.points[trace.made] - problem.start) / spacing
    np.testing.assert_allclose(steps, steps.round(), atol=1e-3)
    assert np.abs(trace.final_reference - problem.optimum).max() < 1.5 * spacing


def test_a_prior_is_a_floor_under_step_five():
    task, values = unit_task([0.5, 0.5]), np.random.default_rng(1).normal(size=(5, 2))
    estimate = tell(je.Evop(), task, values).lipschitz
    info = tell(je.Evop(lipschitz=[100, 0]), task, values)
    np.testing.assert_allclose(info.lipschitz, [[100, estimate[0, 1]]], rtol=1e-6)
    np.testing.assert_allclose(info.backoff, 0.05 * np.hypot(100, estimate[0, 1]), rtol=1e-6)


@pytest.mark.slow
def test_a_model_foresees_a_wall_that_the_estimates_miss():
    def wall(u, p):
        return p * jnp.maximum(u[0] - 5.7, 0) ** 2 - 0.1

    problem = je.Problem(lambda u: (-u[0], wall(u, 10)), [0], [10], [3], 0, 0.001)
    assert campaigns(problem, je.Evop(), cycles=9).violated.all()
    trace = campaigns(problem, je.Evop(lipschitz=je.LipschitzModel(wall, 5, 20)), cycles=9)
    assert not trace.violated.any()
    # From the reference at 5, the balls of the candidates reach 6; the box is 10 wide.
    np.testing.assert_allclose(trace.info.lipschitz[:, -1], 10 * 2 * 20 * 0.3, rtol=1e-4)


def test_the_chebyshev_margin_has_the_confidence_of_three_sigma():
    info = tell(je.Evop(noise_margin="chebyshev"), unit_task([0.5, 0.5]), -np.ones((5, 2)))
    margin = (float(info.upper_bound[0]) + 1) / 0.02
    assert 1 / (1 + margin**2) == pytest.approx(stats.norm.sf(3), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": "factoral"}, "did you mean 'factorial'"),
        ({"design": "factorial"}, "at most 10 inputs"),
        ({"noise_margin": "chebychev"}, "did you mean 'chebyshev'"),
        ({"lipschitz": -1}, "lipschitz must be 0 or more"),
        ({"lipschitz": [1, 2]}, r"a row for each constraint, shape \(1, 11\)"),
        ({"lipschitz": ellipse}, "wrap it in jaxevop.LipschitzModel"),
        ({"lipschitz": je.LipschitzModel(lambda u: u)}, "returns 11 constraints"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tell(je.Evop(**options), unit_task([0.5] * 11), np.zeros((23, 2)))
