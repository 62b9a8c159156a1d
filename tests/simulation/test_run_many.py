import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je

KEYS = jax.random.split(jax.random.key(3), 300)


def by_vmap(problem, algorithm, keys, cycles):
    return jax.vmap(lambda key: je.run(problem, algorithm, key, cycles))(keys)


def assert_same(got, expected, rtol=1e-7):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for one, other in zip(*map(jax.tree.leaves, (got, expected)), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=rtol, atol=1e-8)


def bowl(centre=0.7):
    def plant(u):
        return jnp.sum((u - centre) ** 2), jnp.sqrt(u[:1]) - 0.8

    return je.Problem(plant, [0], [1], [0.5], 0.01, 0.002)


BOWL = bowl()


@pytest.mark.parametrize(
    ("problem", "algorithm"),
    [
        (je.problems.cstr(), je.Evop()),
        (je.problems.cstr(), je.PooledEvop()),
        (
            je.problems.cstr().uncertain(start=lambda key: 14 + jax.random.uniform(key, (2,))),
            je.LogBarrier(),
        ),
    ],
)
def test_every_field_is_that_of_vmap(problem, algorithm, float64):
    keys = jax.random.split(jax.random.key(0), 777)  # with lanes to spare
    assert_same(
        je.run_many(problem, algorithm, keys, 6, path="kernel"),
        by_vmap(problem, algorithm, keys, 6),
    )


@pytest.mark.parametrize("count", [0, 1])
def test_few_keys_of_the_old_kind(count):
    keys = jax.random.split(jax.random.PRNGKey(3), 300)[:count]
    assert je.run_many(BOWL, je.Evop(), keys, 2).final_cost.shape == (count,)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_keys_of_any_implementation_give_what_run_gives_for_each(impl):
    keys = jax.random.split(jax.random.key(3, impl=impl), 5)
    found = je.run_many(BOWL, je.Evop(), keys, 2, path="kernel").measured_cost
    expected = [je.run(BOWL, je.Evop(), key, 2).measured_cost for key in keys]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_it_runs_in_the_kernel_under_jit_and_plainly_when_exported(monkeypatch):
    calls, call = [], je.kernel.Kernel.__call__
    monkeypatch.setattr(je.kernel.Kernel, "__call__", lambda *x: calls.append(x[2]) or call(*x))
    costs = jax.jit(lambda keys: je.run_many(BOWL, je.Evop(), keys, 3).reference_cost)
    keys = jax.random.key_data(KEYS)
    expected = np.asarray(costs(keys))
    assert [x.shape for x in calls.pop()] == [(300, 4)]  # and no other field
    exported = jax.export.deserialize(jax.export.export(costs)(keys).serialize())
    np.testing.assert_allclose(exported.call(keys), expected, atol=1e-6)
    assert not calls


def test_what_the_kernel_lacks_takes_the_plain_path():
    def plant(u):
        root = jax.lax.custom_root(lambda x: x - u[0], 0.0, lambda f, x: x - f(x), lambda f, y: y)
        return jnp.abs(root + 1j)

    given = je.Problem(plant, [0], [1], [0.5], 0.01), je.Evop(), KEYS[:9], 2
    assert_same(je.run_many(*given), by_vmap(*given), 1e-4)
    with pytest.raises(ValueError, match="no numbers of type complex64"):
        je.run_many(*given, path="kernel")


def test_derivatives_are_those_of_vmap_even_in_what_the_plant_closes_over(float64):
    def slopes(many):
        def cost(radius, centre):
            return many(bowl(centre), je.Evop(radius), KEYS, 3).final_cost.mean()

        return jax.jit(jax.value_and_grad(cost, (0, 1)))(0.03, 0.7)

    value, gradient = slopes(je.run_many)
    assert all(abs(x) > 0.1 for x in gradient)
    assert_same((value, gradient), slopes(by_vmap))


def test_it_can_be_vmapped_itself(float64):
    def costs(many):
        one = jax.vmap(lambda radius: many(BOWL, je.Evop(radius), KEYS, 3).final_cost)
        return jax.jit(one)(jnp.array([0.01, 0.04]))

    assert_same(costs(je.run_many), costs(by_vmap))


def test_fields_that_are_not_used_are_not_stored():
    keys = jax.ShapeDtypeStruct((100_000, 2), np.uint32)
    violated = jax.jit(lambda keys: je.run_many(BOWL, je.Evop(), keys).status).lower(keys)
    assert violated.compile().memory_analysis().temp_size_in_bytes < 1.5 * 100_000 * 40 * 4


@pytest.mark.parametrize("keys", [KEYS[0], jax.random.PRNGKey(0), KEYS.reshape(3, -1), 100])
def test_anything_but_a_row_of_keys_is_refused(keys):
    with pytest.raises(ValueError, match="keys must be a row of JAX keys"):
        je.run_many(BOWL, je.Evop(), keys)
