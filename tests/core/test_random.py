import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxevop.core import random


def draw(cycle=1):
    keys = jax.random.key_data(jax.random.split(jax.random.key(0), 50_000))
    return np.asarray(jax.jit(jax.vmap(lambda key: random.normals(key, cycle, (5,))))(keys))


def test_campaign_keys_are_jax_own_folded_keys():
    for seed, index in [(0, 0), (7, 12345), (2**31 - 1, 2**32 - 1)]:
        assert random.campaign_key(seed, index) == jax.random.fold_in(jax.random.key(seed), index)
    assert random.campaign_key(0, 2**32) != random.campaign_key(0, 0)


def test_normals_are_independent_and_normal():
    values = np.hstack([draw(1), draw(2)])
    assert stats.kstest(values.ravel(), "norm").pvalue > 1e-3
    for powers in (values, values**2):
        off_diagonal = np.corrcoef(powers.T) - np.eye(10)
        assert np.abs(off_diagonal).max() < 4.5 / np.sqrt(len(values))
    expected = values.size * 2 * stats.norm.sf(3)
    assert abs((np.abs(values) > 3).sum() - expected) < 4 * np.sqrt(expected)


def test_both_precisions_draw_the_same_normals():
    single = draw()
    with jax.enable_x64(True):
        assert np.quantile(np.abs(draw() - single), 0.999) < 1e-5


def test_the_tail_goes_past_seven_sigma(precision):
    extreme = random._box_muller(jnp.uint32(0), jnp.uint32(2**31))
    assert np.hypot(*extreme) == pytest.approx(np.sqrt(2 * 41 * np.log(2)), rel=1e-6)


@pytest.mark.parametrize("key", [3, np.zeros(3, np.uint32), np.zeros(2)])
def test_what_is_not_a_key_is_refused(key):
    with pytest.raises(ValueError, match="JAX key"):
        random.key_words(key)
