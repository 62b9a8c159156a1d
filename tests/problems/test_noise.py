"""The errors that a campaign's measurements really have, against SciPy's distributions."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxevop as je

SIGMA = np.array([0.5, 2.0])
CAMPAIGNS = 4000


def flat(u):
    return 0 * u[0], 0 * u + 1  # always violated, so the campaign stays where it starts


def errors(model, start=0.5):
    """Errors in multiples of σ, with the axes (campaign, experiment, output)."""
    problem = je.Problem(flat, [0], [1], [start], *SIGMA, noise_model=model)
    keys = jax.random.split(jax.random.key(1), CAMPAIGNS)
    trace = jax.jit(jax.vmap(lambda key: je.run(problem, je.Evop(), key, 3)))(keys)
    measured = np.dstack([trace.measured_cost, trace.measured_constraints - 1])
    return measured[:, np.asarray(trace.made[0])] / SIGMA


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (je.noise.Gaussian(scale=2, bias=0.5), stats.norm(0.5, 2)),
        (je.noise.Uniform(), stats.uniform(-(3**0.5), 2 * 3**0.5)),
        (je.noise.StudentT(3), stats.t(3, scale=3**-0.5)),
        (je.noise.Sampled(jax.random.exponential), stats.expon()),
    ],
)
def test_distributions(model, expected):
    drawn = errors(model).reshape(CAMPAIGNS, -1)
    assert stats.kstest(drawn.ravel(), expected.cdf).pvalue > 1e-3
    ranks = np.corrcoef(stats.rankdata(drawn, axis=0).T) - np.eye(drawn.shape[1])
    assert np.abs(ranks).max() < 4.5 / np.sqrt(CAMPAIGNS)


@pytest.mark.slow
def test_correlation_between_outputs_and_between_the_experiments_that_were_made():
    model = je.noise.Gaussian(correlation=-0.6, autocorrelation=0.8, scale=[1, 3])
    drawn = errors(model, start=0.0) / [1, 3]  # on the bound, every other probe is left out
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    expected = np.kron(0.8**lags, [[1, -0.6], [-0.6, 1]])
    covariance = np.cov(drawn.reshape(CAMPAIGNS, -1).T)
    np.testing.assert_allclose(covariance, expected, atol=4 * np.sqrt(2 / CAMPAIGNS))


def test_bad_options():
    with pytest.raises(ValueError, match="dof must be above 2"):
        je.noise.StudentT(2)
    with pytest.raises(ValueError, match="autocorrelation must be"):
        je.noise.Uniform(autocorrelation=1)
