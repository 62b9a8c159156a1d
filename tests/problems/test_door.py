"""Bad input gets one line that names the cause, and ordinary input of any type is taken."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je


def plant(u):
    return (u[0] - 1) ** 2 + u[1] ** 2, jnp.array([u[0] + u[1] - 0.8])


GOOD = {"lower": [0, 0], "upper": [1, 1], "start": [0.2, 0.2], "cost_noise": 0.01}


def problem(**changes):
    return je.Problem(**{"plant": plant, **GOOD, "constraint_noise": [0.005]} | changes)


def refused(action, message):
    with pytest.raises(ValueError, match=message) as caught:
        action()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lower": [0, 1]}, r"lower\[1\] = 1 must be below upper\[1\]"),
        ({"upper": [1, math.inf]}, "upper must be finite"),
        ({"upper": [1]}, "upper has 1 values but lower has 2"),
        ({"start": [0.2, 1.5]}, r"start\[1\] = 1.5 is outside the box"),
        ({"start": ["a", "b"]}, "start must hold real numbers"),
        ({"start": [[0.2, 0.2]]}, "start must be a flat list"),
        ({"cost_noise": -1}, "cost_noise must be 0 or more"),
        ({"cost_noise": None}, "cost_noise is missing"),
        ({"constraint_noise": [math.nan]}, "constraint_noise must be finite"),
        ({"constraint_noise": [-1]}, "constraint_noise must be 0 or more"),
        ({"constraint_noise": None}, "constraint_noise is missing"),
        ({"constraint_noise": [1, 1]}, "has 2 values but the plant returns 1"),
        ({"plant": lambda u: (math.sin(u[0]), [0.0])}, "JAX can't trace.*from_python"),
        ({"plant": lambda u: (u[0] if u[0] > 0 else 0, [0.0])}, "JAX can't trace"),
        ({"plant": lambda u: (u[2], [0.0])}, "reads more than the 2 inputs"),
        ({"plant": lambda u: (u, u)}, "one cost and a flat list"),
        ({"plant": lambda u: None}, r"must return \(cost, constraints\)"),
        ({"plant": "cstr"}, "plant must be a function"),
        ({"params": {"k": 1.0}}, r"plant\(u, params\)"),
        ({"params": {"k": "fast"}}, "params must hold only numbers"),
        ({"drift": lambda p, k: p}, "give params"),
        ({"lower": [0] * 201}, "inputs must be a whole number from 1 to 200"),
        ({"plant": lambda u: (u[0], jnp.zeros(201))}, "constraints must be .* 0 to 200"),
        ({"noise_model": "uniform"}, "noise_model must come from"),
        ({"noise_model": je.noise.Gaussian(scale=[1, 2, 3])}, "scale needs one number, or 2"),
        ({"noise_model": je.noise.Gaussian(correlation=1.5)}, "positive definite"),
        ({"noise_model": je.noise.Sampled(lambda key, shape: 0.0)}, "must return that shape"),
    ],
)
def test_bad_problems(changes, message):
    refused(lambda: problem(**changes), message)


@pytest.mark.parametrize("radius", [0, -0.1, 0.51, math.nan, "wide", [0.1, 0.2], None])
def test_bad_radius(radius):
    refused(lambda: je.Evop(radius), "radius")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"campaigns": 0}, "campaigns must be"),
        ({"campaigns": 2.5}, "campaigns must be"),
        ({"cycles": 100_001}, "cycles must be .* to 100,000"),
        ({"seed": -1}, "seed must be"),
        ({"confidence": 95}, "confidence must be between 0 and 1"),
        ({"chunk_size": 0}, "chunk_size must be"),
        ({"devices": []}, "devices must come from"),
        ({"below": 2}, "below must be"),
        ({"problem": je.problems.cstr}, "problem must be a Problem"),
        ({"algorithm": je.Evop}, "algorithm must be an Algorithm"),
    ],
)
def test_bad_studies(changes, message):
    refused(lambda: je.study(**{"problem": problem(), "algorithm": je.Evop()} | changes), message)


@pytest.mark.parametrize("kind", [list, tuple, np.array, jnp.array])
def test_any_sequence_will_do(kind):
    made = problem(
        lower=kind([0, 0]), upper=kind([2, 2]), start=kind([1, 0]), constraint_noise=kind([1])
    )
    assert made.task.start.tolist() == [0.5, 0]
    assert made.task.noise.dtype == jnp.float32


def test_one_sigma_serves_all_constraints_and_none_is_needed_without_any():
    assert problem(plant=lambda u: (u[0], u), constraint_noise=2).constraint_noise.tolist() == [
        2,
        2,
    ]
    assert je.Problem(lambda u: u[0], **GOOD).n_constraints == 0


def test_problems_and_algorithms_can_be_built_from_traced_numbers():
    def first_probe(radius, start):
        return je.run(problem(start=[start, 0.2]), je.Evop(radius), jax.random.key(0), 1).points[1]

    probes = jax.jit(jax.vmap(first_probe))(jnp.array([0.1, 0.2]), jnp.array([0.2, 0.3]))
    np.testing.assert_allclose(probes, [[0.3, 0.2], [0.5, 0.2]], 1e-6)


def test_a_problem_displays():
    assert "2 inputs, 2 measured constraints" in repr(je.problems.cstr())
    assert "<td" in je.problems.cstr()._repr_html_()
