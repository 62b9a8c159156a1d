"""What an algorithm declares about itself is true, also from inside a wrapper."""

import jax
import numpy as np
import pytest

import jaxevop as je


@pytest.mark.parametrize(
    ("algorithm", "radius"),
    [
        (je.Evop(0.05, schedule=[0.2, 0.4]), 0.02),
        (je.Evop(0.05, schedule=[1, 4], anneal="radius"), 0.2 / 2**0.5),
        pytest.param(je.PooledEvop(0.3), 0.125, marks=pytest.mark.slow),
    ],
)
def test_the_nominal_radius_is_that_of_the_longest_probe(algorithm, radius):
    problem = je.Problem(lambda u: (u[0] - 0.5) ** 2, [0], [1], [0.5], 0.01)
    for wanted, copy in ((radius, algorithm), (0.01, algorithm.with_nominal_radius(0.01))):
        points = je.run(problem, copy, jax.random.key(0), 4).points[1:].reshape(4, 2)
        assert copy.nominal_radius() == pytest.approx(wanted)
        assert np.ptp(points, axis=1).max() / 2 == pytest.approx(wanted, rel=1e-4)


def test_a_radius_that_would_not_be_used_is_refused():
    with pytest.raises(ValueError, match="raise length_scale"):
        je.PooledEvop().with_nominal_radius(0.2)
