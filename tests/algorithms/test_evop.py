"""Algorithm 1 against a literal version, and the points on which the paper is silent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from jaxevop.core import random
from tests import literal


def assert_same_decisions(problem, plant, seeds, cycles, **variant):
    """``plant`` takes the user's units."""
    width = problem.upper - problem.lower
    sigma = np.append(problem.cost_noise, problem.constraint_noise)
    shape = (2 * problem.n_inputs, len(sigma))
    statuses = set()
    for seed in seeds:
        key = jax.random.key(seed)
        trace = jax.device_get(je.run(problem, je.Evop(0.05, **variant), key, cycles))
        errors = np.column_stack(
            [trace.measured_cost - trace.cost, trace.measured_constraints - trace.constraints]
        )
        normals = errors[1:].reshape(cycles, *shape) / sigma
        if variant.get("anneal") is True:
            normals *= np.sqrt(np.arange(1, cycles + 1))[:, None, None]
        steps = literal.campaign(
            lambda x: plant(problem.lower + x * width),
            (problem.start - problem.lower) / width,
            sigma,
            0.05,
            normals,
            errors[0] / sigma,
            **variant,
        )
        violations = (trace.constraints > 0).any(axis=1)
        for k, step in enumerate(steps):
            scaled = (trace.reference[k + 1] - problem.lower) / width
            np.testing.assert_allclose(scaled, step["reference"], atol=1e-9)
            np.testing.assert_allclose(trace.info.lipschitz[k], step["lipschitz"], rtol=1e-5)
            np.testing.assert_array_equal(trace.info.active[k], step["active"])
            assert trace.made[trace.cycle == k + 1].sum() == step["experiments"]
            assert violations[trace.cycle == k + 1].sum() == step["violations"]
            assert (trace.status[k] == je.Status.STALLED) == step["stalled"]
        statuses |= set(trace.status.tolist())
    assert je.Status.MOVED in statuses


@pytest.mark.parametrize(
    ("name", "variant"),
    [
        pytest.param("williams-otto", {}, marks=pytest.mark.slow),
        pytest.param("polystyrene", {}, marks=pytest.mark.slow),
        ("cstr", {}),
        ("cstr", {"backoff": False}),
        ("cstr", {"anneal": True}),
        pytest.param("cstr", {"anneal": "radius"}, marks=pytest.mark.slow),
    ],
)
def test_case_studies_match_the_literal_version(float64, name, variant):
    problem = je.problems.BUILT_IN[name]()
    evaluate = jax.jit(lambda u: jnp.append(*problem.evaluate(u)))
    assert_same_decisions(problem, lambda u: np.asarray(evaluate(u)), range(8), 40, **variant)


def curved(u, p):
    d = u - p["start"]
    return ((u - p["target"]) ** 2).sum(), (p["normals"] @ d + p["bends"] @ d**2 - p["slack"]) * p[
        "scale"
    ]


@pytest.mark.parametrize(
    ("n", "m"),
    [
        (1, 0),
        (1, 3),
        (3, 2),
        (5, 4),
        *(pytest.param(n, 12, marks=pytest.mark.slow) for n in (2, 10)),
    ],
)
def test_generated_problems_match_the_literal_version(float64, n, m):
    rng = np.random.default_rng(100 * n + m)
    for _ in range(4):
        start = rng.choice([0, 1, 0.02, 0.97, 0.05 - 5e-7, 0.5, 0.333], n)
        normals = rng.normal(size=(m, n))
        params = {
            "start": start,
            "target": np.where(start < 0.4, 1, -0.2) + rng.uniform(0, 0.2, n),
            "normals": normals / np.linalg.norm(normals, axis=1, keepdims=True),
            "bends": rng.uniform(-0.5, 1, (m, n)),
            "slack": rng.uniform(0.25, 0.4, m),
            "scale": 10.0 ** rng.uniform(-4, 6, m),
        }
        noise = 0.002 * params["scale"]
        problem = je.Problem(curved, [0] * n, [1] * n, start, 0.005, noise, params=params)
        assert_same_decisions(problem, lambda u, p=params: np.append(*curved(u, p)), range(3), 40)


def test_twenty_steps_reach_the_bound_and_stop_probing_past_it(precision):
    problem = je.Problem(lambda u: -u[0], [3], [7], [3], 0)
    trace = je.run(problem, je.Evop(0.05), jax.random.key(0), 25)
    assert trace.reference[20:, 0].tolist() == [7] * 6
    assert trace.made.sum() == 1 + 1 + 2 * 19 + 5
    assert (trace.points.min(), trace.points.max()) == (3, 7)


def tell(cost, constraints, reference=(0.0, -1.0), start=0.5):
    """One cycle in one input without noise, given the measurements at the two probes."""
    task = je.Problem(lambda u: (u[0], u), [0], [1], [start], 0, 0).task
    algorithm = je.Evop(0.1)
    state = algorithm.init(task, jnp.array(reference))
    measured = jnp.array([cost, constraints]).T
    return algorithm.tell(task, state, algorithm.ask(task, state), measured)


@pytest.mark.slow
def test_the_reference_keeps_the_measurement_it_was_chosen_with():
    state, info = tell([-1.0, 1.0], [-0.96875, -1.0])
    assert info.status == je.Status.MOVED
    assert state.measured.tolist() == [-1.0, -0.96875]


def test_a_tie_goes_to_the_first_admissible_candidate():
    # The constraint opposes the cost and is nearly active, so the Lagrangian is flat.
    state, info = tell([-1.0, 1.0], [-0.25, -1.75])
    assert info.lagrangian_gradient == 0
    assert info.admissible.tolist() == [True, False, True]
    assert (info.status, state.offset) == (je.Status.STAYED, 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_never_admissible(bad):
    state, info = tell([-1.0, 1.0], [bad, -1.0])
    assert (info.status, state.offset) == (je.Status.FAILED, 0)
    assert "NaN" in je.Status(int(info.status)).message


def test_a_probe_that_was_not_made_is_ignored():
    state, info = tell([np.nan, -1.0], [np.nan, -1.0], start=1.0)
    assert (info.status, state.offset) == (je.Status.MOVED, -1)


@pytest.mark.parametrize("anneal", [True, "radius"])
def test_annealing_shrinks_the_plants_noise_only_as_the_paper_does(anneal):
    problem = je.Problem(lambda u: 0 * u[0], [0], [1], [0.5], 2.0)
    key = jax.random.key(3)
    trace = je.run(problem, je.Evop(0.05, anneal=anneal), key, 4)
    normals = random.normals(random.key_words(key), 4, (2,))
    np.testing.assert_allclose(
        trace.measured_cost[-2:], normals * (1 if anneal is True else 2), 1e-5
    )
    np.testing.assert_allclose(trace.points[-2] - trace.points[-1], 0.05, 1e-5)
