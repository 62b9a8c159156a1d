import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxevop as je

CSTR = je.problems.cstr()


@jax.jit
def campaigns(algorithm):
    keys = jax.random.split(jax.random.key(0), 400)
    return jax.vmap(lambda key: je.run(CSTR, algorithm, key))(keys)


@pytest.mark.slow
def test_campaigns_become_the_hard_ones_as_the_temperature_falls():
    hard = campaigns(je.Evop())
    assert 0.2 < hard.violated.mean() < 0.4
    assert (hard.info.lagrangian_gradient == 0).all(-1).mean() > 0.2  # so ties are tested

    soft = jax.jit(je.soft_violation)
    distances, misses = [], []
    for temperature in (1, 1e-2, 1e-4, 1e-6):
        relaxed = campaigns(je.RelaxedEvop(temperature=temperature))
        distances.append(np.abs(np.asarray(relaxed.reference) - hard.reference).mean())
        misses.append(np.abs(soft(relaxed, temperature) - hard.violated).mean())
    assert np.all(np.diff(distances) < 0)
    assert distances[0] > 0.1 > 0.002 > distances[-1]
    assert misses[0] > 0.1 > 0.005 > misses[-1]
    assert (relaxed.status == hard.status).mean() > 0.999


def test_half_active_constraints_get_a_ridge_penalty():
    gradients = np.array([[-2.0, -1.0], [3.0, 0.0], [0.1, 0.2]])
    active = np.array([0.5, 0.8])
    ridge = np.diag(np.linalg.norm(gradients[1:], axis=1) * (1 - active) / active)
    expected, _ = optimize.nnls(np.vstack([gradients[1:].T, ridge]), [2, 1, 0, 0])
    multipliers, direction = jax.jit(je.RelaxedEvop()._lagrangian)(gradients, active)
    np.testing.assert_allclose(multipliers, expected, rtol=1e-5)
    np.testing.assert_allclose(direction * 5**0.5, np.append(1, expected) @ gradients, atol=1e-5)


def test_a_failed_measurement_keeps_the_reference():
    algorithm, task = je.RelaxedEvop(), CSTR.task

    @jax.jit
    def cycle(measured):
        state = algorithm.init(task, jnp.array([1.0, -1, -1]))
        return algorithm.tell(task, state, algorithm.ask(task, state), measured)

    state, info = cycle(np.full((4, 3), np.nan))
    assert info.status == je.Status.FAILED
    assert state.offset.tolist() == [0, 0]
    assert state.measured.tolist() == [1, -1, -1]


def test_bad_input():
    with pytest.raises(ValueError, match="temperature must be above 0"):
        je.RelaxedEvop(temperature=0)
    with pytest.raises(ValueError, match="trace must come from"):
        je.soft_violation(CSTR)


def test_both_warn_at_the_user_s_line():
    trace = je.run(CSTR, je.Evop(), jax.random.key(0), 1)
    for call in (je.RelaxedEvop, lambda: je.soft_violation(trace)):
        with pytest.warns(DeprecationWarning, match="jaxevop.expectation") as said:
            call()
        assert [x.filename for x in said] == [__file__]
