"""A problem is of the user's code as it was when the problem was built, whatever JAX remembers."""

import contextlib
import copy
import dataclasses
import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from tests import plants

KEY = jax.random.key(0)
LIMIT = 0.8


class Knob:
    """Each way for a function to read a value that changes. ``turn`` changes them all."""

    def __init__(self):
        self.array = np.zeros(1, np.float32)
        self.wide, self.single = np.zeros(1), np.zeros(())  # JAX converts these, and remembers that
        self.turn(0.8)

    def turn(self, value):
        global LIMIT
        LIMIT = self.value = self.array[0] = self.wide[0] = self.single[...] = value

    def method(self, u):
        return -u[0], [u[0] - self.value]


def helper():
    return LIMIT


def by_helper(u):
    return -u[0], [u[0] - helper()]


def plant_reading(way, knob):
    def on_host(u):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return -u[0], [u[0] - jax.pure_callback(lambda: np.float32(knob.value), shape)]

    return {
        "attribute": lambda: knob.method,
        "global": lambda: by_helper,
        "array": lambda f=lambda u: (-u[0], u - knob.array): f,
        "float64 array": lambda f=lambda u: (-u[0], u - knob.wide): f,
        "loop": lambda f=lambda u: (0, jax.lax.fori_loop(0, 1, lambda _, x: x - knob.single, u)): f,
        "callback": lambda: on_host,
    }[way]


def problem(plant, **options):
    return je.Problem(plant, [0], [1], [0.5], 0.01, 0.01, **options)


def violating(case, algorithm=None):
    return je.study(case, algorithm or je.Evop(), 64, 2).violating_campaigns


@contextlib.contextmanager
def compilations():
    found = []

    def listen(event, *_, **__):
        found.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    "way", ["attribute", "global", "array", "float64 array", "loop", "callback"]
)
def test_a_new_problem_has_the_new_plant(way):
    knob = Knob()
    plant = plant_reading(way, knob)
    for limit, expected in ((0.8, 0), (0.3, 64), (0.8, 0)):
        knob.turn(limit)
        assert violating(problem(plant())) == expected


@pytest.mark.slow
def test_in_every_entry_point():
    knob, jitted = Knob(), jax.jit(je.run, static_argnames="cycles")
    for limit in (0.8, 0.3):
        knob.turn(limit)
        case, annealed = problem(knob.method), je.Evop(anneal=True)
        found = [
            je.run(case, annealed, KEY, 2).violated,
            jitted(case, annealed, KEY, cycles=2).violated,
            je.run_many(case, annealed, KEY[None], 2).violated[0],
            je.sweep(case, annealed, {"radius": [0.05]}, 64, 2).values().item(),
            je.compare(case, je.Evop(), annealed, 64, 2).second.violation_probability.value,
            je.rare_violation_probability(case, annealed, 2, campaigns=1000).low > 0.5,
        ]
        assert list(map(bool, found)) == [limit < 0.5] * 6


@pytest.mark.slow
def test_an_old_problem_keeps_its_plant_and_an_unchanged_one_its_kernels():
    knob, annealed = Knob(), je.Evop(anneal=True)
    old = problem(knob.method)
    knob.turn(0.3)
    assert old.plant == knob.method
    assert (violating(old, annealed), violating(old.replace(name="new"), annealed)) == (0, 64)
    with compilations() as found:
        assert violating(problem(knob.method), annealed) == 64
    assert found == []
    with compilations() as found:
        knob.turn(0.9)
        assert violating(problem(knob.method), annealed) == 0
    assert found


def test_a_change_that_only_float64_can_see():
    knob, values = Knob(), []
    for limit in (0.5, 0.5 + 1e-10):
        knob.turn(limit)
        case = problem(knob.method)
        with jax.enable_x64(True):
            values.append(float(jax.jit(je.Problem.evaluate)(case, 0.5)[1][0]))
    assert values == pytest.approx([0, -1e-10], abs=1e-15)


def limited(u, limit):
    return -u[0], [u[0] - limit]


@pytest.mark.parametrize("part", ["known", "drift", "sampler", "noise", "prior", "algorithm"])
@pytest.mark.slow
def test_the_other_functions(part):
    class Stepper(je.Evop):
        def _move(self, choice, moves, values):
            return jnp.full(1, LIMIT), values[0]

    def drawn(*_):
        return jnp.asarray(LIMIT)

    def known(u):
        return u - LIMIT

    def model(u):
        return u * LIMIT * 100

    noise = je.noise.Sampled(lambda key, shape: jnp.full(shape, LIMIT))
    base = problem(limited, params=2.0)
    uncertain = base.uncertain(params=drawn)
    build = {
        "known": lambda: (base.replace(known_constraints=known), je.Evop()),
        "drift": lambda: (base.replace(drift=drawn), je.Evop()),
        "sampler": lambda: (uncertain.replace(name="again"), je.Evop()),
        "noise": lambda: (base.replace(noise_model=noise), je.Evop()),
        "prior": lambda: (base, je.Evop(lipschitz=je.LipschitzModel(model, starts=1, steps=1))),
        "algorithm": lambda: (base, Stepper()),
    }[part]
    knob, seen = Knob(), []
    for limit in (0.8, 0.52):
        knob.turn(limit)
        trace = je.run(*build(), KEY, 1)
        seen.append(np.hstack([x.ravel() for x in jax.tree.leaves(trace)]))
    assert not np.array_equal(*seen)


@dataclasses.dataclass
class Plain:
    limit: np.ndarray

    def __call__(self, u):
        return -u[0], u - self.limit


class Module(eqx.Module):
    limit: jax.Array
    link: object = jnp.tanh
    repeats: int = 2

    def __call__(self, u):
        return -u[0], sum(self.link(u - self.limit) for _ in range(self.repeats))


def through(u, params):
    return params["model"](u)


@pytest.mark.parametrize("kind", [Plain, Module])
@pytest.mark.slow
def test_a_model_object_is_a_plant_or_a_parameter(kind):
    for limit, expected in ((0.8, 0), (0.3, 64)):
        model = kind(jnp.full(1, limit))
        assert problem(model).plant is model
        assert violating(problem(model)) == expected
        assert violating(problem(through, params={"model": model})) == expected


@pytest.mark.slow
def test_a_module_s_arrays_can_be_swept_and_differentiated():
    case = problem(through, params={"model": Module(jnp.full(1, 0.8))})
    assert je.sweep(case, je.Evop(), {"model.limit": [0.8, 0.3]}, 64, 2).values().tolist() == [0, 1]
    slope = jax.grad(lambda x: problem(Module(x)).evaluate(0.5)[1][0])(jnp.full(1, 0.5))
    assert slope == pytest.approx(-2)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.slow
def test_problems_algorithms_and_results_can_be_copied(clone):
    cases = [make() for make in je.problems.BUILT_IN.values()]
    cases += [je.Problem.from_python(np.sum, [0], [1], [0.2], 0.01), problem(Plain(np.ones(1)))]
    for case in cases:
        np.testing.assert_equal(*(jax.device_get(x.evaluate(x.start)) for x in (case, clone(case))))
    for algorithm in (
        je.Evop(lipschitz=je.LipschitzModel(np.sum)),
        je.PooledEvop(),
        je.LogBarrier(),
    ):
        assert repr(clone(algorithm)) == repr(algorithm)
    ramp = plants.ramp(), je.Evop()
    for case in (ramp[0], cases[-2]):
        result = je.study(case, je.Evop(), 500, 2)
        again = je.study(clone(result).problem, je.Evop(), 500, 2)
        assert plants.counts(clone(result)) == plants.counts(result) == plants.counts(again)
    results = je.sweep(*ramp, {"c": [5]}, 100, 2), je.compare(*ramp, ramp[1], 100, 2)
    for result in (*results, je.sensitivity(*ramp, "radius", 100, 2), je.run(*ramp, KEY, 2)):
        assert str(clone(result)) == str(result)


def test_an_unrolled_loop_is_named_at_once():
    def euler(u):
        x = u[0]
        for _ in range(1000):
            x = x - 0.001 * x
        return x

    with pytest.warns(UserWarning, match=r"unrolls to 2,00\d operations.*lax\.scan") as said:
        je.Problem(euler, [0], [1], [0.5], 0.01)
    assert said[0].filename == __file__


@pytest.mark.parametrize("kind", ["root", "einsum", "callback"])
def test_a_constant_deep_inside_a_primitive_is_seen_to_change(kind):
    table = np.ones(2000, np.float32)

    def plant(u):
        if kind == "root":
            solve = lambda f, x: x - f(x)  # noqa: E731
            return jax.lax.custom_root(
                lambda x: x - jnp.sum(table * u[0]), 0.0, solve, lambda f, y: y
            )
        if kind == "einsum":
            return jnp.einsum("i,j->", table, u)
        return jax.pure_callback(
            functools.partial(np.multiply, table.sum()), u[0], u[0], vmap_method="expand_dims"
        )

    def cost():
        return je.study(je.Problem(plant, [0], [1], [0.5], 0), je.Evop(), 1, 1).mean_cost.value

    before, table[1000] = cost(), 2001
    assert cost() == pytest.approx(2 * before)


@pytest.mark.parametrize("broken", ["jaxprs_in_params", "Literal", "partial_eval"])
def test_if_a_jaxpr_can_no_longer_be_read_it_is_compiled_again(broken, monkeypatch):
    monkeypatch.setattr(f"jaxevop.core.snapshot.{broken}", None)
    slope = [1.0]

    def plant(u):
        return slope[0] * u[0]

    def last():
        own = {"last": lambda trace: trace.final_cost}
        problem = je.Problem(plant, [0], [1], [0.5], 0)
        return je.study(problem, je.Evop(), 1, 1, statistics=own).statistics["last"].value

    before, slope[0] = last(), 3.0
    assert last() == pytest.approx(3 * before)
