"""LogBarrier against its formulas in NumPy. test_pooled.py holds the edge cases of both."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je

SLOPES, SMOOTHNESS = np.array([2, 1.5, 3]), np.array([1.0, 2, 0.5])
NOISE = np.array([0.002, 0.001, 0.003])


def plant(u):
    return jnp.sum((u - 0.9) ** 2), [jnp.sum(u**2) - 1, 3 * u[0] - 2]


def problem():
    return je.Problem(plant, [0] * 3, [1] * 3, [0.2, 0.3, 0.25], NOISE[0], NOISE[1:])


def literal_step(x, points, measured, eta, nu=0.02, n=3):
    f, sigma, c = measured / SLOPES, NOISE / SLOPES, np.sqrt(np.log(100) / n)
    mean = f[:n].mean(axis=0)
    pairs = zip((points[n:] - x) / nu, f[n:], strict=True)
    gradients = len(x) / n * sum(np.outer(value - mean, s) / nu for s, value in pairs)
    alpha = np.maximum(1e-4, -mean - c * sigma - nu)[1:]
    g = gradients[0] + eta * (gradients[1:].T / alpha).sum(axis=1)
    size = np.linalg.norm(g)
    theta = np.abs(gradients[1:] @ g) / size + c * np.sqrt(2 * len(x)) * sigma[1:] / nu
    m = SMOOTHNESS[0] + 2 * eta * sum(SMOOTHNESS[1:] / alpha) + 4 * eta * sum(theta**2 / alpha**2)
    gamma = min(min(alpha / (2 * theta + np.sqrt(alpha * SMOOTHNESS[1:]))) / size, 1 / m)
    return np.clip(x - gamma * g, 0, 1)


@pytest.fixture(scope="module")
def trace():
    algorithm = je.LogBarrier(0.02, slopes=SLOPES, smoothness=SMOOTHNESS, stage_cycles=20)
    with jax.enable_x64(True):
        return jax.device_get(je.run(problem(), algorithm, jax.random.key(0), 200))


def test_every_step_follows_the_formulas(trace):
    measured = np.column_stack([trace.measured_cost, trace.measured_constraints])
    for k in range(200):
        rows = trace.cycle == k + 1
        eta = 0.1 * 0.7 ** (k // 20)
        expected = literal_step(trace.reference[k], trace.points[rows], measured[rows], eta)
        np.testing.assert_allclose(trace.reference[k + 1], expected, atol=1e-10)


def test_probes_are_repeats_and_uniform_directions(trace):
    offsets = (trace.points[1:].reshape(200, 6, 3) - trace.reference[:-1, None]) / 0.02
    directions = offsets[:, 3:].reshape(-1, 3)
    assert not offsets[:, :3].any()
    np.testing.assert_allclose(np.linalg.norm(directions, axis=1), 1)
    # Four standard errors of 600 draws.
    np.testing.assert_allclose(directions.mean(axis=0), 0, atol=4 * (1 / 3 / 600) ** 0.5)
    np.testing.assert_allclose(np.cov(directions.T), np.eye(3) / 3, atol=4 * 0.3 / 600**0.5)


def test_it_nears_the_optimum_from_the_safe_side(trace):
    assert not trace.violated
    assert 0 < trace.final_cost - 3 * (0.9 - 3**-0.5) ** 2 < 0.06


@pytest.mark.parametrize(
    "options",
    [
        {"slopes": [1, 0]},
        {"smoothness": -1},
        {"barrier_weight": 0},
        {"stage_cycles": 0},
        {"failure_probability": 1},
    ],
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        je.LogBarrier(**options)


def test_constants_must_match_the_outputs():
    with pytest.raises(ValueError, match="slopes has 2 values; give one, or 3"):
        je.run(problem(), je.LogBarrier(slopes=[1, 2]), jax.random.key(0))
