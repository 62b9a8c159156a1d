"""SafeOpt, Losbo and SafeLineBO: against the authors' package, and on what each promises."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from jaxevop.cli.options import build_algorithm
from tests.replay import RECORDED, replayed

RUNS = json.loads(RECORDED.read_text(encoding="utf-8"))
SMALL = {"capacity": 23}
SLOPES = np.array([[2.0, 0.1]])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "cstr")) for name in RUNS]
)
def test_safeopt_chooses_the_points_that_the_authors_package_did(name):
    asked, recommended = replayed(RUNS[name])
    np.testing.assert_allclose(asked, RUNS[name]["points"], atol=1e-12)
    np.testing.assert_allclose(recommended, RUNS[name]["recommendation"], atol=1e-12)


def plant(u, units):
    cost = (u[0] - 0.9) ** 2 + (u[1] / 10 - 0.8) ** 2
    return units[0] * cost, [units[1] * (u[0] ** 2 + u[1] / 10 - 1)]


def fenced(units=(1.0, 1.0)):
    """Its optimum, with a cost of 0.18, is at (0.6, 5) on the known constraint."""
    options = {"params": np.array(units), "steps": [0.02, 0.25], "known_constraints": fence}
    return je.Problem(
        plant, [0, 0], [1, 10], [0.2, 2], 0.01 * units[0], [0.01 * units[1]], **options
    )


def fence(u):
    return [u[0] + u[1] / 10 - 1.1001]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda unit: je.Losbo(SLOPES * unit, grid=26, **SMALL),
        lambda unit: je.SafeOpt(beta=3, **SMALL),
        lambda unit: je.SafeLineBO(
            direction="ascent", points=40, max_experiments=8, beta=3, **SMALL
        ),
    ],
    ids=["Losbo", "SafeOpt", "SafeLineBO"],
)
def test_it_improves_past_its_capacity_on_steps_within_limits_and_in_any_units(make):
    keys = jax.random.split(jax.random.key(0), 16)
    trace = jax.device_get(je.run_many(fenced(), make(1), keys, 70))
    points = np.concatenate([trace.points, trace.reference], axis=1)
    assert trace.made.all()
    assert not trace.violated.any()
    assert np.all((points >= 0) & (points <= [1, 10]))
    assert np.all(fence(points.T)[0] <= 0)
    np.testing.assert_allclose(points / [0.02, 0.25], np.round(points / [0.02, 0.25]), atol=1e-4)
    assert np.all(trace.info.upper_bound[:, -1] <= 0)
    assert trace.final_cost.mean() < 0.18 + (0.85 - 0.18) / 3
    # Powers of two round nothing.
    rescaled = je.run_many(fenced((2.0**-70, 2.0**70)), make(2.0**70), keys, 70)
    np.testing.assert_array_equal(rescaled.points, trace.points)


def test_losbo_is_safe_whatever_its_model_says_and_waits_where_nothing_is():
    keys = jax.random.split(jax.random.key(0), 16)
    wrong = je.Losbo(SLOPES, grid=26, beta=1e-3, **SMALL)
    assert not je.run_many(fenced(), wrong, keys, 70).violated.any()
    assert je.run_many(
        fenced(), wrong.replace(lipschitz=SLOPES / 20, beta=2), keys, 70
    ).violated.any()
    waiting = je.run_many(
        fenced().replace(start=[0.22, 2.5]), wrong.replace(lipschitz=100 * SLOPES), keys, 70
    )
    assert np.all(waiting.status == je.Status.STALLED)
    assert np.allclose(waiting.points, np.array([0.22, 2.5]))


@pytest.mark.slow
def test_safelinebo_measures_the_incumbent_and_then_keeps_to_one_axis_after_another():
    problem = je.Problem(lambda u: jnp.sum((u - 0.7) ** 2), [0] * 3, [1] * 3, [0.4] * 3, 0.002)
    algorithm = je.SafeLineBO(direction="coordinate", points=41, max_experiments=5, **SMALL)
    trace = jax.device_get(je.run(problem, algorithm, jax.random.key(0), 18))
    for axis, line in enumerate(trace.points[1:].reshape(3, 6, 3)):
        np.testing.assert_array_equal(line[0], trace.reference[6 * axis])
        assert np.flatnonzero(np.ptp(line, axis=0)).tolist() == [axis]
    np.testing.assert_allclose(trace.final_reference, 0.7, atol=0.06)


@pytest.mark.slow
def test_a_reading_that_is_not_finite_is_reported_and_certifies_nothing():
    task, algorithm = fenced().task, je.SafeOpt(grid=11, **SMALL)

    @jax.jit
    def told(measured):
        state = algorithm.init(task, jnp.array([0.85, -0.76]))
        far = je.Probes(jnp.array([[0.7, 0.3]]), jnp.ones(1, bool))
        state, report = algorithm.tell(task, state, far, measured[None])
        return (
            report.status,
            algorithm.situation(task, state)[0].is_safe(far.points)[0],
            state.reference,
        )

    assert told(jnp.array([0.3, -0.2]))[1]
    for bad in (np.nan, -np.inf):
        status, is_safe, reference = told(jnp.array([0.3, bad]))
        assert status != je.Status.FAILED
        assert not is_safe
        assert np.abs(reference - task.start).max() < 0.15


@pytest.mark.parametrize("algorithm", [je.SafeOpt(), je.Losbo(1), je.SafeLineBO()])
def test_a_problem_needs_no_constraint(algorithm):
    problem = je.Problem(lambda u: u[0] ** 2, [0], [1], [0.5], 0)
    trace = jax.eval_shape(lambda: je.run(problem, algorithm, jax.random.key(0), 2))
    assert trace.info.upper_bound.shape == (2, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: je.SafeOpt(grid=5000),
            "25,000,000 points is too large .* set grid=1182 .* SafeLineBO",
        ),
        (lambda: je.SafeOpt(grid=(5, 5, 5)), "grid has 3 counts"),
        (lambda: je.SafeOpt(grid=1), "grid must be a whole number from 2"),
        (lambda: je.SafeOpt(beta=0), "beta must be above 0"),
        (lambda: je.SafeOpt(kernel="matern"), "did you mean"),
        (lambda: je.SafeOpt(amplitude=[1, 2, 3]), "amplitude has 3 values; give one, or 2"),
        (lambda: je.SafeOpt(length_scale=[1, 2, 3]), r"length_scale has shape \(3,\)"),
        (lambda: je.Losbo(), "lipschitz is missing"),
        (lambda: je.Losbo(-1), "lipschitz must be 0 or more"),
        (lambda: je.Losbo([[1], [2]]), r"lipschitz has shape \(2, 1\)"),
        (lambda: je.Losbo(1, noise_bound=[1, 2]), "noise_bound has 2 values"),
        (lambda: je.SafeLineBO(direction="up"), "unknown direction"),
    ],
)
def test_bad_settings_are_refused_with_the_remedy(make, message):
    task = fenced().task
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: make().init(task, task.noise, jax.random.key(0)))


def test_exact_constants_do_not_let_in_a_point_that_rounding_puts_beyond_the_limit():
    task = je.Task(np.zeros(1), np.ones(1), np.zeros(1), np.zeros(2))
    first = je.parts.Readings.first(task, np.array([0, -0.5]))
    safe_set = je.parts.LipschitzSet(je.parts.Lipschitz.of(task, 1), capacity=1).init(None, first)
    assert (safe_set.upper_bounds(None, np.array([[0.4999], [0.5]])) <= 0).tolist() == [
        [True],
        [False],
    ]


def test_one_prior_mean_is_the_costs_and_makes_no_unseen_point_safe():
    task = fenced().task
    algorithm = je.SafeOpt(prior_mean=-50, grid=2, capacity=2)
    assert jax.jit(lambda: algorithm.init(task, task.noise).model.prior_mean)().tolist() == [-50, 0]


def test_a_flat_list_of_constants_is_refused_where_it_could_mean_two_things():
    task = je.problems.cstr().task
    assert je.parts.Lipschitz.of(task, [1, 2, 3, 4]).constants.tolist() == [[49, 98], [147, 196]]
    with pytest.raises(ValueError, match="a row of slopes for each constraint"):
        je.parts.Lipschitz.of(task, [1, 2])


def test_the_command_line_builds_them():
    algorithm, others = build_algorithm("losbo", None, {}, ["lipschitz=2,1", "grid=9,7", "k1=3"])
    assert (algorithm.lipschitz.tolist(), algorithm.grid, others) == ([2, 1], (9, 7), {"k1": 3})
