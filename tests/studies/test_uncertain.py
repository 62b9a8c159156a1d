import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxevop as je
from tests.plants import RAMP_PROBABILITY, ramp


def exact(c):
    """P(w + |w - v|/2 <= c - 3 - 3√2) for standard normals w and v."""
    limit = c - 3 - 3 * np.sqrt(2)

    def inner(w):
        return stats.norm.pdf(w) * (
            stats.norm.cdf(2 * limit - w) - stats.norm.cdf(3 * w - 2 * limit)
        )

    return integrate.quad(inner, -12, limit)[0]


def test_each_listed_plant_has_its_own_result():
    assert exact(6) == pytest.approx(RAMP_PROBABILITY, rel=1e-3)
    values = [5.0, 6.0, 6.5]
    problem = ramp().uncertain(params={"c": values}, optimal_cost=[-1, -2, -3])
    result = je.study(problem, je.Evop(), 90_001, cycles=2, confidence=0.9999)
    plants = result.plants
    assert plants.campaigns.tolist() == [30_001, 30_000, 30_000]
    for c, found in zip(values, plants.violation_probability, strict=True):
        assert found.low < exact(c) < found.high
    np.testing.assert_allclose(plants.mean_gap - plants.mean_cost, [1, 2, 3])
    assert result.mean_gap.value == pytest.approx(plants.mean_gap.mean())
    assert result.gap_quantiles(0.5) == pytest.approx(1.5)
    assert result.violation_probability.high > 0.5  # three plants say little about the next one
    assert all(result.replay(i).violated for i in result.first_violating[:5])
    assert result.to_dict()["plants"]["campaigns"] == plants.campaigns.tolist()
    assert "riskiest of 3 plants" in repr(plants)

    other = je.compare(problem, je.Evop(), je.Evop(noise_margin=2), 3000, cycles=2)
    shift = other.second.violation_probability.value - other.first.violation_probability.value
    assert other.violation_probability.value == pytest.approx(shift)
    assert other.violation_probability.low < 0 < shift


def draw_c(key):
    return {"c": jax.random.uniform(key, minval=5, maxval=6.5)}


@pytest.mark.slow
def test_a_plant_drawn_for_each_campaign():
    result = je.study(ramp().uncertain(params=draw_c), je.Evop(), 200_000, 2, confidence=0.9999)
    expected = integrate.fixed_quad(np.vectorize(exact), 5, 6.5)[0] / 1.5
    assert result.violation_probability.low < expected < result.violation_probability.high
    assert result.plants is None
    assert result.replay(result.first_violating[0]).violated


@pytest.mark.slow
def test_a_list_drawn_once_with_starts():
    problem = ramp().uncertain(params=draw_c, start=lambda key: jax.random.uniform(key), plants=300)
    starts = problem.uncertainty.listed["start"][:, 0]
    result = je.study(problem, je.Evop(), 600, cycles=2)
    assert result.plants.violating_campaigns[starts > 0.6].min() == 2
    assert result.plants.violating_campaigns[starts < 0.4].max() == 0
    assert "start is unsafe" in str(result)


def test_a_drifting_plant():
    problem = ramp().replace(start=[0.0], drift=lambda p, cycle: p | {"c": 3.5 - cycle})
    result = je.study(problem, je.Evop(), 100, cycles=5)
    assert result.first_violations_by_cycle.tolist() == [0, 0, 0, 0, 100, 0]
    assert result.worst_violation == pytest.approx(0.015)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing is uncertain"),
        ({"params": {"cc": [1]}}, "did you mean 'c'"),
        ({"params": {"c": 1}}, "a row .* for each plant"),
        ({"params": {"c": [1, 2]}, "start": [[0.5]]}, r"lengths \[1, 2\]"),
        ({"start": [[0.5], [1.5]]}, "outside the box"),
        ({"start": lambda key: jax.random.normal(key)}, "outside the box"),
        ({"params": lambda key: {"c": float(jax.random.normal(key))}}, "can't trace the sampler"),
        ({"params": draw_c, "optimal_cost": [1]}, "needs a list of plants"),
    ],
)
def test_bad_uncertainty(arguments, message):
    with pytest.raises(ValueError, match=message):
        ramp().uncertain(**arguments)


def test_an_uncertain_setting_can_not_be_swept_nor_a_list_stopped_early():
    problem = ramp().uncertain(params={"c": [5, 6]})
    with pytest.raises(ValueError, match="c is uncertain"):
        je.sweep(problem, je.Evop(), {"c": [1]})
    with pytest.raises(ValueError, match="fixed list of plants"):
        je.study(problem, je.Evop(), below=0.1)
