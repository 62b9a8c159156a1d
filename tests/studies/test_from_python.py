import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from tests import scipy_plants


def wrapped(simulator, like):
    """A problem like ``like`` around a Python function, and the list of points that it is asked."""
    asked = []

    def recorded(u):
        asked.append(tuple(u))
        return simulator(u)

    noise = like.cost_noise, like.constraint_noise
    return je.Problem.from_python(recorded, like.lower, like.upper, like.start, *noise), asked


@pytest.mark.slow
def test_a_scipy_model_gives_the_built_in_figures_from_a_few_calls():
    built_in = je.problems.williams_otto()
    problem, asked = wrapped(scipy_plants.williams_otto, built_in)
    result, expected = (je.study(p, je.Evop(), 100_000) for p in (problem, built_in))
    assert result.violating_campaigns == result.failed_campaigns == 0
    assert expected.mean_cost.low < result.mean_cost.value < expected.mean_cost.high
    gap = result.mean_cost.value - built_in.optimal_cost
    assert abs(gap - 20.316) < 4 * np.hypot(0.014, 0.02)  # the reference figure, and both errors
    assert len(asked) == len(set(asked)) < 500
    assert (np.array(asked) >= problem.lower).all()


def bowl(u):
    return ((u - 0.9) ** 2).sum(), [u.sum() / len(u) - 0.52]


@pytest.mark.slow
def test_six_inputs_call_only_the_sites_that_campaigns_reach(float64):
    twin = je.Problem(bowl, [0] * 6, [1] * 6, [0.4] * 6, 0.02, 0.001)
    problem, asked = wrapped(bowl, twin)
    result = je.study(problem, je.Evop(), 50, cycles=15)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(50))
    traces = jax.jit(jax.vmap(lambda key: je.run(twin, je.Evop(), key, 15)))(keys)
    reached = {tuple(point) for point in np.round(np.asarray(traces.points), 9).reshape(-1, 6)}
    assert sorted(tuple(np.round(point, 9)) for point in asked) == sorted(reached)
    assert result.mean_cost.value == pytest.approx(float(traces.final_cost.mean()))


@pytest.mark.parametrize("path", ["kernel", "plain"])
def test_sites_that_find_no_room_in_a_small_table_are_still_right(path, monkeypatch):
    monkeypatch.setattr("jaxevop.engine.tables.MAX_VALUES", 100)
    twin = je.Problem(bowl, [0] * 3, [1] * 3, [0.4] * 3, 0.02, 0.001)
    problem, asked = wrapped(bowl, twin)
    found, expected = (je.study(x, je.Evop(), 200, 9, path=path) for x in (problem, twin))
    assert found.mean_cost.value == pytest.approx(expected.mean_cost.value)
    assert 32 < len(asked) == len(set(asked))


LINE = je.Problem(bowl, [0], [1], [0.2], 0.01, 0.001)


def test_a_simulator_that_fails_is_reported_with_the_point():
    def fragile(u):
        if u[0] > 0.32:
            raise RuntimeError("no steady state")
        return bowl(u) if u[0] > 0.17 or u[0] < 0.1 else (np.nan, [0.0])

    problem, _ = wrapped(fragile, LINE)
    result = je.study(problem, je.Evop(), 20, cycles=6)
    assert result.failed_campaigns == 20
    assert "failed at [0.15] (FloatingPointError: it returned [nan, 0.0])" in str(result)
    result = je.study(problem.replace(start=[0.3]), je.Evop(), 20, cycles=6)
    assert "failed at [0.35] (RuntimeError: no steady state)" in str(result)
    with pytest.raises(ValueError, match=r"failed at the start \[0.5\].*no steady state"):
        wrapped(fragile, LINE.replace(start=[0.5]))


@pytest.mark.slow
def test_off_the_lattice_it_says_how_slow_and_still_works():
    problem, _ = wrapped(lambda u: (float(jnp.sum((u - 0.9) ** 2)), u - 0.52), LINE)
    with pytest.warns(UserWarning, match="called 380 times, which would take about 0:0"):
        result = je.study(problem, je.Evop(anneal=True), 20, cycles=6)
    expected = je.run(LINE, je.Evop(anneal=True), jax.random.fold_in(jax.random.key(0), 3), 6)
    np.testing.assert_allclose(result.replay(3).measured_cost, expected.measured_cost, atol=1e-6)
    assert result.cost_quantiles(0) <= expected.final_cost + 1e-6
    with pytest.raises(ValueError, match="no derivatives"):
        jax.grad(lambda u: problem.evaluate(u)[0])(jnp.ones(1))


def test_ctrl_c_stops_the_calls_and_spoils_nothing(press_ctrl_c):
    def interrupting(u):
        if len(asked) == 4:
            press_ctrl_c()
        return bowl(u)

    asked = []
    problem, asked = wrapped(interrupting, LINE)
    assert je.study(problem, je.Evop(), 10**8, cycles=6).partial
    assert je.study(problem, je.Evop(), 100, cycles=6).failed_campaigns == 0
