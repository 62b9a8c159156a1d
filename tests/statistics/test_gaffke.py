import numpy as np
import pytest
from scipy import stats

from jaxevop.statistics import dirichlet
from jaxevop.statistics.estimate import mean_of_shares


@pytest.mark.parametrize("level", [0.0005, 0.025, 0.975])
def test_distinct_values_have_a_closed_form(level):
    values = np.array([0, 0.1, 0.35, 0.4, 1.0])
    t = dirichlet.quantile(values, level)
    above = sum(max(x - t, 0) ** 4 / np.prod(x - values[values != x]) for x in values)
    assert 1 - above == pytest.approx(level, abs=1e-7)


@pytest.mark.parametrize("count", [30, 600])
def test_many_values_against_random_weights(count):
    rng, draws = np.random.default_rng(0), 40_000
    values = np.append(rng.beta(0.3, 20, count), 1)
    means = rng.dirichlet(np.ones(count + 1), draws) @ values
    for level in (0.025, 0.975):
        share = np.mean(means <= dirichlet.quantile(values, level))
        assert abs(share - level) < 4 * np.sqrt(0.025 / draws)


def test_very_many_nearly_equal_values_are_a_beta():
    values = np.append(np.linspace(0, 1e-12, 100_000), 1)
    assert dirichlet.quantile(values, 0.975) == pytest.approx(stats.beta.ppf(0.975, 1, 1e5), 1e-4)


@pytest.mark.parametrize("base", [0.2, 0.5])
@pytest.mark.parametrize("confidence", [0.95, 0.999])
def test_coverage_at_the_worst_case(base, confidence):
    """Nearly all plants are alike, and a few always violate. Each bound is tried just above."""
    plants, allowed = 50, (1 - confidence) / 2
    for seen in range(4):
        high = mean_of_shares(np.append([base] * (plants - seen), [1] * seen), confidence).high
        missed = stats.binom.cdf(seen, plants, (high - base) / (1 - base))
        assert missed == pytest.approx(allowed, rel=1e-6)
