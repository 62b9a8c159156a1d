"""Intervals and accumulators, against SciPy and exact arithmetic."""

import functools
import operator
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import jaxevop as je
from jaxevop.statistics import estimate
from jaxevop.statistics.accumulators import Sample, Total
from jaxevop.statistics.stopping import StoppingRule
from tests.plants import RAMP_PROBABILITY, ramp


@pytest.mark.parametrize(("hits", "trials"), [(0, 10), (3, 17), (17, 17), (5, 10**9)])
def test_the_binomial_interval_is_scipys_exact_one(hits, trials):
    expected = stats.binomtest(hits, trials).proportion_ci(0.9, "exact")
    found = estimate.binomial(hits, trials, 0.9)
    np.testing.assert_allclose([found.low, found.high], expected, rtol=1e-3)
    if trials < 100:
        shares = estimate.mean_of_shares(np.arange(trials) < hits, 0.9)
        np.testing.assert_allclose([shares.low, shares.high], expected, rtol=1e-6)


@pytest.mark.parametrize(("a", "b"), [(0.02, 2), (0.5, 1), (30, 70)])
def test_the_interval_over_plants_covers(a, b):
    rng = np.random.default_rng(0)
    found = [
        estimate.mean_of_shares(rng.binomial(50, rng.beta(a, b, 40)) / 50, 0.95) for _ in range(400)
    ]
    assert sum(not x.low <= a / (a + b) <= x.high for x in found) <= stats.binom.ppf(
        0.999, 400, 0.05
    )


@pytest.mark.parametrize("rule", [StoppingRule(relative_precision=0.3), StoppingRule(below=0.002)])
def test_the_interval_covers_wherever_the_rule_stops(rule):
    """With ``below`` at the truth, every stop is a miss, and the usual interval fails."""
    rng, looks = np.random.default_rng(1), list(rule.looks(2_000_000))
    paths = (
        rng.binomial(np.diff(looks, prepend=0), 0.002, (300, len(looks))).cumsum(axis=1).tolist()
    )

    def misses(interval):
        count = 0
        for path in paths:
            for hits, trials in zip(path, looks, strict=True):
                if rule.is_met(found := interval(hits, trials, 0.95)):
                    break
            count += not found.low <= 0.002 <= found.high
        return count

    allowed = stats.binom.ppf(0.999, 300, 0.05)
    assert misses(estimate.anytime_binomial) <= allowed
    assert rule.below is None or misses(estimate.binomial) > allowed


def test_a_study_stops_when_it_is_precise_enough_whatever_the_chunk_size():
    results = [
        je.study(ramp(), je.Evop(), cycles=2, relative_precision=0.1, chunk_size=size)
        for size in (None, 77)
    ]
    found = results[0].violation_probability
    assert results[0].campaigns == results[1].campaigns < 200_000
    assert 0.9 * found.value <= found.low < RAMP_PROBABILITY < found.high <= 1.1 * found.value


@pytest.mark.parametrize(
    ("below", "answer"), [(0.03, True), (0.01, False), (RAMP_PROBABILITY, None)]
)
def test_a_study_settles_a_limit_or_says_that_it_could_not(below, answer):
    result = je.study(ramp(), je.Evop(), 100_000, cycles=2, below=below)
    assert result.is_below is answer
    assert (result.campaigns == 100_000) == (answer is None) == ("wasn't met" in str(result))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_samples_are_exact_in_any_grouping(dtype):
    rng = np.random.default_rng(2)
    values = (rng.normal(size=9000) * 10 ** rng.uniform(-3, 3, 9000)).astype(dtype)
    whole = Sample.of(values)
    merged = functools.reduce(operator.add, map(Sample.of, np.split(values[::-1], [0, 10, 5000])))
    assert merged.to_json() == whole.to_json() == Sample.from_json(whole.to_json()).to_json()
    assert whole.total == sum(map(Fraction, values.tolist()))
    assert len(whole.bins) <= Sample.BINS
    levels = np.array([0, 0.01, 0.25, 0.9, 1])
    expected = np.quantile(values, levels, method="inverted_cdf")
    np.testing.assert_allclose(whole.quantiles(levels), expected, rtol=0.005)


def test_a_large_offset_costs_no_accuracy():
    values = 1e9 + np.random.default_rng(3).normal(size=20_000)
    sample = Sample.of(values)
    found, expected = sample.mean(0.95), stats.ttest_1samp(values - 1e9, 0).confidence_interval()
    np.testing.assert_allclose([found.low - 1e9, found.high - 1e9], expected, atol=1e-6)
    assert abs(sample.quantiles(np.array(0.5)) - np.median(values)) < 0.003


def test_counts_and_sums_stay_right_past_a_billion_campaigns():
    result = je.study(ramp(), je.Evop(), 10_000, cycles=2)
    tally = result._tally
    for _ in range(20):
        tally += tally
    assert isinstance(tally["experiments"], Total)
    assert tally.count("experiments") == result.experiments << 20 > 2**35
    assert tally["cost"].mean(0.95).value == result.mean_cost.value
