"""The regression and the multiplier fit against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from jaxevop import theory

regress = jax.jit(theory.local_regression)


@given(
    st.lists(st.sampled_from([(1, 1), (1, 0), (0, 1)]), min_size=4, max_size=4), st.integers(0, 99)
)
def test_regression_is_least_squares(sides, seed):
    made = np.array(sides, bool).ravel()
    values = np.random.default_rng(seed).normal(size=(9, 3))
    offsets = np.vstack([np.zeros(4), np.kron(np.eye(4), [[0.1], [-0.1]])])
    used = np.append(True, made)
    expected = np.linalg.lstsq(np.c_[offsets, np.ones(9)][used], values[used])[0][:4].T
    values[~used] = np.nan
    np.testing.assert_allclose(regress(values[0], values[1:], made, 0.1), expected, atol=1e-4)


def test_lipschitz_margin_doubles_on_a_one_sided_axis():
    kappa = theory.estimate_lipschitz(
        [[-1.0, 2.0]], [0.1], [True, True, False, True], 0.5, margin=3
    )
    np.testing.assert_allclose(kappa, [[1 + 0.3 * 2**0.5, 2 + 0.6 * 2**0.5]], 1e-6)


@pytest.mark.parametrize(("n", "m"), [(3, 1), (2, 2), (4, 2), (2, 5), (10, 12)])
def test_multiplier_fit_is_converged(precision, n, m):
    rng, count = np.random.default_rng(n + m), 600
    columns, cost = rng.normal(size=(count, m, n)), rng.normal(size=(count, n))
    smallest = -7 if precision == "float64" else -1.5  # below this, rounding the input decides
    nudge = rng.normal(size=(count // 3, n)) * 10 ** rng.uniform(smallest, 0, (count // 3, 1))
    columns[::3, -1] = columns[::3, 0] * rng.choice([-1, 1], (count // 3, 1)) + nudge
    columns[1::7, -1] = 2 * columns[1::7, 0]
    columns[2::11, 0] = 0
    cost[3::50] = 0
    columns *= 10 ** rng.uniform(-4, 6, (count, m, 1))
    active = rng.random((count, m)) < 0.85
    multipliers, gradient = map(
        np.array, jax.jit(jax.vmap(theory.fit_multipliers))(cost, columns, active)
    )

    lengths = np.linalg.norm(columns, axis=2)
    unit = columns * (active / np.maximum(lengths, 1e-300))[..., None]
    expected = [b + a.T @ nnls(a.T, -b, maxiter=1000)[0] for a, b in zip(unit, cost, strict=True)]
    size = np.linalg.norm(cost, axis=1)
    tolerance = 1e-7 if precision == "float64" else 2e-5
    assert (np.linalg.norm(gradient - expected, axis=1) <= tolerance * size).all()
    assert (multipliers >= 0).all()
    assert (multipliers[~active] == 0).all()
    rebuilt = cost + np.einsum("cj,cji->ci", multipliers, columns)
    reach = size + (multipliers * lengths).sum(axis=1)
    assert (np.linalg.norm(rebuilt - gradient, axis=1) <= tolerance * reach).all()


@pytest.mark.parametrize("m", [2, 3])
def test_nearly_opposed_constraints_still_give_a_tie_in_float32(m):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    columns = np.array([[1, 1e-4], [-1, 1e-4], [0, 0]])[:m] @ turn
    fit = jax.jit(theory.fit_multipliers)(np.array([0.3, -1]) @ turn, columns)
    assert np.linalg.norm(fit.lagrangian_gradient) < 1e-6
