"""Intervals on means hold the truth, also where samples are few, skewed or rare."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevop as je
from jaxevop.statistics import dirichlet, estimate
from jaxevop.statistics.accumulators import Rows, Sample
from tests.plants import ramp

REPEATS = 400
ALLOWED = stats.binom.ppf(0.999, REPEATS, 0.05)


def bursts(rng, size):
    """As violations come: seldom, and then many."""
    return np.where(rng.random(size) < 0.02, np.minimum(rng.geometric(0.1, size), 160), 0.0)


CASES = {
    "normal": (lambda rng, size: rng.normal(size=size), 0.0, (3, 30, 1000)),
    "exponential": (lambda rng, size: -rng.exponential(size=size), -1.0, (10, 100, 1000)),
    "lognormal": (lambda rng, size: rng.lognormal(0, 1.5, size), np.exp(1.125), (30, 300, 3000)),
    "bursts": (bursts, 0.2, (10, 100, 1000)),
}


def misses(found, truth):
    return sum(not x.low <= truth <= x.high for x in found)


@pytest.mark.parametrize("case", CASES)
def test_the_interval_on_a_mean_covers(case):
    (draw, truth, sizes), rng = CASES[case], np.random.default_rng(0)
    for size in sizes:
        found = [estimate.mean_of(x, 0.95) for x in draw(rng, (REPEATS, size))]
        assert misses(found, truth) <= ALLOWED, size


def test_students_interval_alone_would_not():
    samples = bursts(np.random.default_rng(0), (REPEATS, 200))
    found = [estimate.student(x.mean(), x.var(ddof=1), 200, 0.95) for x in samples]
    assert misses(found, 0.2) > ALLOWED


@pytest.mark.parametrize("size", [1, 5, 100, 3000])
def test_with_bounds_it_is_finite_and_covers_at_any_size(size):
    samples = bursts(np.random.default_rng(1), (REPEATS, size))
    found = [Sample.of(x).mean(0.95, (0, 160)) for x in samples]
    assert all(0 <= x.low <= x.value < x.high <= 160 for x in found)
    assert misses(found, 0.2) <= ALLOWED


def test_a_normal_sample_loses_little():
    samples = np.random.default_rng(2).normal(size=(100, 30))
    widths = [(x.high - x.low) for x in (estimate.mean_of(y, 0.95) for y in samples)]
    assert np.mean(widths) < 1.25 * 2 * stats.t.ppf(0.975, 29) / np.sqrt(30)


@pytest.mark.parametrize("hits", [0, 1, 7])
def test_a_rare_event_gets_the_exact_binomial_bound(hits):
    found = estimate.mean_of(1.0 * (np.arange(5000) < hits), 0.95, (0, 1))
    assert found.high == pytest.approx(stats.binomtest(hits, 5000).proportion_ci().high, rel=2e-3)


def test_three_moments_give_nearly_the_exact_quantile():
    values = np.random.default_rng(3).lognormal(size=50)
    values -= values.mean()
    skewness = np.mean((values / values.std(ddof=1)) ** 3)
    found = dirichlet.quantile_by_moments(50, values.std(ddof=1), skewness, 20.0, 0.975)
    assert found == pytest.approx(dirichlet.quantile(np.append(values, 20), 0.975), rel=0.03)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e8])
def test_a_sample_with_no_spread_has_no_interval(value):
    values = np.full(1000, value)
    for found in (estimate.mean_of(values, 0.95), Sample.of(values).mean(0.95)):
        assert (found.low, found.high) == (-np.inf, np.inf)
        assert "unknown" in str(found)


def test_rounding_that_hides_the_spread_widens_the_interval():
    values = (2.0**24 + np.random.default_rng(4).normal(0.5, 0.3, 50_000)).astype(np.float32)
    rounded, allowed = (Sample.of(values).mean(0.95, resolution=x) for x in (0.0, 2.0))
    assert misses([rounded], 2.0**24 + 0.5) == 1
    assert misses([allowed], 2.0**24 + 0.5) == 0


def test_an_offset_never_leaves_an_interval_of_no_width():
    """The first reading's error has mean 0 and a standard deviation of 0.01."""

    def shifted(offset):
        return lambda trace: (
            offset + (0.003 + trace.measured_constraints[0, 0] - trace.constraints[0, 0])
        )

    offsets = {"fine": 1e4, "coarse": 5e5, "lost": 1e8}
    own = {name: shifted(x) for name, x in offsets.items()}
    result = je.study(ramp(), je.Evop(), 20_000, 2, statistics=own, confidence=0.999)
    every = je.expectation(ramp(), lambda trace: {x: own[x](trace) for x in own}, 2, 20_000)
    found = every.with_errors(je.Evop(), jax.random.key(0))
    for name, offset in offsets.items():
        assert misses([result.statistics[name]], offset + 0.003) == 0
        value, error = found.value[name], found.value_error[name]
        assert value - 2 * error < value
        assert abs(float(value) - (offset + 0.003)) < 3.3 * float(error)


def test_a_column_of_bfloat16_reloads_as_itself():
    rows = Rows({0: np.array([1.5, -300.0], jnp.bfloat16)})
    for stored in (rows.to_json(), [[0, "<V2", *rows.to_json()[0][2:]]]):
        assert Rows.from_json(stored).value.tolist() == [1.5, -300.0]


@pytest.mark.slow
@pytest.mark.parametrize("campaigns", [20, 300])
def test_a_studys_and_a_comparisons_intervals_cover_where_violations_are_few(campaigns):
    pair, repeats = (je.Evop(), je.Evop(noise_margin=2.5)), 100
    truth = je.compare(ramp(), *pair, 400_000, 6, seed=repeats)
    found = [je.compare(ramp(), *pair, campaigns, 6, seed) for seed in range(repeats)]
    for name in ("risk", "mean_violations", "mean_cost", "mean_experiment_cost"):
        for part in (lambda x: x, lambda x: x.first):
            missed = misses(
                [getattr(part(x), name) for x in found], getattr(part(truth), name).value
            )
            assert missed <= stats.binom.ppf(0.999, repeats, 0.05), name
