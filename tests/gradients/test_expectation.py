"""The gradient of a mean, against quadrature, closed forms and differences of studies."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, stats

import jaxevop as je
from tests.plants import ramp, ramp_probability

KEY = jax.random.key(0)


def violated(trace):
    return trace.violated


def both(trace):
    return {"risk": trace.violated, "cost": trace.final_cost}


def smoothed_slope(width):
    """That of the ramp's probability at c = 6, under the parabolic kernel."""
    return integrate.quad(lambda t: ramp_probability(6 + width * t) * 1.5 * t / width, -1, 1)[0]


class Report(NamedTuple):
    status: jax.Array
    upper_bound: jax.Array
    backoff: jax.Array


class Leap(je.Algorithm):
    """One experiment, at a weighted sum of the settings."""

    settings: jax.Array

    def init(self, task, measured, key):
        return task.start

    def ask(self, task, state):
        return je.Probes(jnp.sum(self.settings * self.weights).reshape(1, 1), jnp.ones(1, bool))

    def tell(self, task, state, probes, measured):
        return probes.points[0], Report(jnp.int32(0), jnp.zeros(1), jnp.zeros(1))

    def reference(self, task, state):
        return state

    @property
    def weights(self):
        size = self.settings.shape[0]
        return np.arange(1, size + 1) / (size * (size + 1) / 2)


LINE = je.Problem(lambda u: (1000 + u[0], [u[0] - 0.5]), [0], [1], [0.1], 0.01, [0.01])


@pytest.mark.slow
def test_the_value_is_the_mean_over_its_keys():
    family = ramp().uncertain(params={"c": np.array([6.0, 7.0, 8.0])})
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(2500))
    rows = jax.device_get(both(jax.vmap(lambda key: je.run(family, je.Evop(), key, 2))(keys)))
    objective = je.expectation(family, both, 2, 2500)
    value, found = objective(je.Evop(), KEY), objective.with_errors(je.Evop(), KEY)
    for name, row in rows.items():
        assert value[name] == pytest.approx(np.mean(row), rel=1e-5)
        assert found.value[name] == pytest.approx(np.mean(row), rel=1e-5)
        assert found.value_error[name] == pytest.approx(stats.sem(np.float64(row)), rel=1e-3)


@pytest.mark.slow
def test_the_exact_case_has_the_stated_smoothing():
    widths = {"noise_margin": 1.0, "slope_margin": 0.2, "c": 0.5}
    risk = je.expectation(ramp(), violated, 2, 600_000, smoothing=widths)
    found = risk.with_errors(je.Evop(), KEY)
    expected = {
        "noise_margin": -smoothed_slope(1.0),
        "slope_margin": -smoothed_slope(0.2 * 0.5**0.5) * 0.5**0.5,
    }
    for name, slope in expected.items():
        value, error = getattr(found.gradient, name), getattr(found.gradient_error, name)
        assert abs(value - slope) < 4 * error < 0.15 * abs(slope)
        assert getattr(found.smoothing, name) == pytest.approx(widths[name])
    assert smoothed_slope(1.0) > smoothed_slope(0.01) + 8 * found.gradient_error.noise_margin

    def at(c):
        return risk(je.Evop(), KEY, ramp().replace(params={"c": c, "broken_above": 2.0}))

    # The flips have a probability near 2 · 0.375 · slope, and each a weight near 1 / 0.7.
    assert jax.jit(jax.grad(at))(6.0) == pytest.approx(smoothed_slope(0.5), abs=4 * 5e-4)


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.slow
def test_a_jump_is_smoothed_by_the_parabolic_kernel(size):
    """Along any direction, that kernel in k dimensions is a beta distribution."""
    leap = Leap(jnp.full(size, 0.5 - 0.01 / size**0.5))
    found = je.expectation(LINE, both, 1, 100_000, smoothing=0.1).with_errors(leap, KEY)
    width, distance = 0.1 * leap.settings[0], 0.5 - leap.settings[0]
    k, lengths = (1, leap.weights) if size == 3 else (size, np.linalg.norm(leap.weights))
    reach = width * ((k + 4) / 5) ** 0.5 * lengths
    density = stats.beta((k + 3) / 2, (k + 3) / 2, -reach, 2 * reach).pdf(distance)
    for name, expected in (("risk", density * leap.weights), ("cost", leap.weights)):
        slopes, errors = found.gradient[name].settings, found.gradient_error[name].settings
        assert np.all(np.abs(slopes - expected) < 4 * errors + 1e-4)
        assert np.linalg.norm(errors) < 0.06 * np.linalg.norm(expected)


@pytest.mark.slow
def test_grad_gives_that_estimate_and_its_errors_are_its_spread():
    risk, keys = je.expectation(ramp(), violated, 2, 6000, smoothing=0.2), jax.random.split(KEY, 60)
    found = jax.lax.map(lambda key: risk.with_errors(je.Evop(), key), keys)
    slopes, errors = found.gradient.noise_margin, found.gradient_error.noise_margin
    assert abs(np.log(np.std(slopes, ddof=1) / np.sqrt(np.mean(errors**2)))) < 4 / (2 * 59) ** 0.5
    value, gradient = jax.value_and_grad(risk)(je.Evop(), keys[0])
    np.testing.assert_allclose([value, gradient.noise_margin], [found.value[0], slopes[0]], 1e-5)


def test_optax_finds_the_margin_of_a_wanted_risk():
    risk, optimiser = je.expectation(ramp(), violated, 2, 6000, smoothing=0.2), optax.sgd(100.0)

    @jax.jit
    def step(margin, state, key):
        slope = jax.grad(lambda x: (risk(je.Evop(noise_margin=x), key) - 0.05) ** 2 / 2)(margin)
        change, state = optimiser.update(slope / 5, state)
        return optax.apply_updates(margin, change), state

    margin, state = jnp.float32(3), optimiser.init(3.0)
    for key in jax.random.split(KEY, 40):
        margin, state = step(margin, state, key)
    assert ramp_probability(9 - float(margin)) == pytest.approx(0.05, abs=4 * (0.05 / 6000) ** 0.5)


def test_a_failure_never_counts_as_safe():
    broken, risk = ramp(broken_above=0.58), je.expectation(ramp(), violated, 2, 6000, smoothing=0.2)
    with pytest.warns(UserWarning, match="a campaign failed"):
        assert np.isnan(risk(je.Evop(), KEY, broken))
    assert np.isnan(jax.grad(risk)(je.Evop(), KEY, broken).noise_margin)
    unsafe = je.expectation(broken, lambda t: t.violated | t.failed, 2, 6000, allow_failures=True)
    assert unsafe(je.Evop(), KEY) == risk(je.Evop(), KEY) > 0


@pytest.mark.slow
def test_memory_does_not_grow_with_the_campaigns():
    def memory(campaigns):
        slopes = jax.jit(jax.grad(je.expectation(LINE, violated, 1, campaigns)))
        return slopes.lower(Leap(jnp.ones(3)), KEY).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**8) < 1.2 * memory(10**4)


def test_what_has_no_estimate_is_refused():
    def risk(x, statistic=violated):
        return je.expectation(LINE, statistic, 1, 100)(Leap(x * jnp.ones(3)), KEY)

    with pytest.raises(ValueError, match="can't be differentiated again"):
        jax.eval_shape(jax.hessian(risk), 0.4)
    for other in (lambda x: 0.4, lambda x: x):
        with pytest.raises(ValueError, match="closes over"):
            jax.eval_shape(jax.grad(lambda x, f=other: risk(f(x), lambda t: x * t.final_cost)), 0.4)
    hidden = jax.jit(lambda x: risk(0.4, lambda t: x * t.final_cost))
    with pytest.raises(ValueError, match="closes over"):
        jax.eval_shape(jax.grad(hidden), 0.4)
    # A number that is traced but not differentiated may be closed over.
    weighted = jax.jit(lambda price: jax.grad(risk)(0.4, lambda t: price * t.final_cost))
    assert weighted(2.0) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"problem": "cstr"}, "must be a Problem"),
        ({"statistic": 3}, "must be a function of a trace"),
        ({"statistic": lambda trace: trace.cost}, "must give one number"),
        ({"campaigns": 0}, "campaigns must be"),
        ({"smoothing": 0}, "smoothing must be"),
        ({"smoothing": {"radios": 0.1}}, "did you mean 'radius'"),
        ({"smoothing": {"noise": 0.1}}, "constraint_noise"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        je.expectation(**{"problem": ramp(), "statistic": violated} | options)(je.Evop(), KEY)


@pytest.mark.slow
def test_pooled_evop_against_two_studies(float64):
    problem, algorithm = ramp(), je.PooledEvop(noise_margin=2)
    cost = je.expectation(problem, lambda trace: trace.final_cost, 5, 20_000, smoothing=0.1)
    found = cost.with_errors(algorithm, KEY)
    assert found.gradient.noise_margin.dtype == np.float64
    above, below = (
        je.study(problem, algorithm.replace(noise_margin=x), 40_000, 5).mean_cost
        for x in (2.15, 1.85)
    )
    errors = [
        found.gradient_error.noise_margin,
        *((x.high - x.low) / 3.92 / 0.3 for x in (above, below)),
    ]
    expected = (above.value - below.value) / 0.3
    assert abs(found.gradient.noise_margin - expected) < 4 * np.linalg.norm(errors) < abs(expected)
