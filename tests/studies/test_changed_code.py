"""A checkpoint goes on only with code that is shown to be the same, however rare the difference."""

import dataclasses
import functools
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, optimize

import jaxevop as je
from jaxevop.core.source import source_digest
from jaxevop.simulation.statistic import Statistic
from jaxevop.studies import storage
from jaxevop.studies.code import code_digests
from tests.plants import counts, ramp

DATA = Path(__file__).parents[1] / "data"


def on_host(function, x):
    return jax.pure_callback(function, jax.typeof(x), x, vmap_method="expand_dims")


def changed(part, level):
    """A study's arguments. At these levels the first 128 campaigns show no difference."""

    def rare(x):
        return (x > level).astype(np.float32)

    def error(trace):
        return (trace.measured_constraints[0, 0] - trace.constraints[0, 0]) / 0.01

    def plant(u):  # a stripe between the points at which a checkpoint tries the plant
        return -u[0], [-0.06 + (abs(u[0] - 0.123) < 1e-5 * level)]

    def noise(key, shape):
        normals = jax.random.normal(key, shape)
        return normals - 100 * on_host(rare, normals)

    class Evop(je.Evop):
        def noise_factor(self, cycle):
            return 1.0 + (cycle > 10 * level)

    return {
        "callback statistic": lambda: {"statistics": {"x": lambda t: on_host(rare, error(t)) > 0}},
        "plant": lambda: {"problem": je.Problem(plant, [0], [1], [0.5], 0, [0.01])},
        "callback noise": lambda: {"problem": ramp().replace(noise_model=je.noise.Sampled(noise))},
        "algorithm": lambda: {"algorithm": Evop()},
    }[part]()


def study(folder, campaigns=6000, **options):
    options = {"problem": ramp(), "algorithm": je.Evop()} | options
    return je.study(campaigns=campaigns, cycles=2, checkpoint=folder, **options)


def make_long(folder):
    """As if the study had run for an hour, which is too long to run it again."""
    content = storage.read(folder / "result.json")
    content["results"][0]["seconds"] = 3600.0
    storage.write(folder / "result.json", content)


@pytest.mark.parametrize(
    "part",
    [
        "callback statistic",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ("plant", "callback noise", "algorithm")
        ),
    ],
)
def test_a_rare_difference_is_refused_and_the_same_code_resumes(tmp_path, part):
    study(tmp_path, **changed(part, 5.0))
    for _ in ("short", "long"):
        with pytest.raises(ValueError, match=r"has changed(;|: its)|can't be shown to be the same"):
            study(tmp_path, **changed(part, 3.2))
        assert study(tmp_path, **changed(part, 5.0)).campaigns == 6000
        make_long(tmp_path)


def test_a_python_simulator_that_reads_a_file(tmp_path):
    calls, file, folder = [0], tmp_path / "limit", tmp_path / "run"

    def problem(limit):
        def simulator(u):
            calls[0] += 1  # so its closure is never the same again
            return -u[0], [-0.08 + (u[0] < float(file.read_text()))]

        file.write_text(str(limit))
        return je.Problem.from_python(simulator, [0], [1], [0.5], 0.01, [0.01])

    study(folder, problem=problem(0.0))
    with pytest.raises(ValueError, match="has changed"):
        study(folder, problem=problem(0.48))
    assert counts(study(folder, 7000, problem=problem(0.0))) == counts(
        study(None, 7000, problem=problem(0.0))
    )
    make_long(folder)
    with pytest.raises(ValueError, match=r"can't be shown to be the same.*create the empty file"):
        study(folder, 8000, problem=problem(0.0))
    (folder / "unchanged").touch()
    assert study(folder, 8000, problem=problem(0.0)).campaigns == 8000
    assert not (folder / "unchanged").exists()


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="the sample holds that version's digest")
def test_a_long_checkpoint_of_version_0_2_knows_its_statistic(tmp_path):
    """The sample's algorithm has been revised, so its digests go into a new checkpoint."""
    path, own = tmp_path / "result.json", {"worst": lambda trace: trace.constraints.max()}
    je.study(je.problems.cstr(), je.PooledEvop(), 40, statistics=own, checkpoint=tmp_path)
    old = storage.read(DATA / "checkpoint-pooled-v2.json")["fingerprint"]["behaviour"]
    content = storage.read(path)
    del content["fingerprint"]["code"]
    content["fingerprint"]["behaviour"]["versions"] = old["versions"]
    content["fingerprint"]["behaviour"]["statistics"]["worst"].insert(
        0, old["statistics"]["worst"][0]
    )

    def resume(statistic):
        storage.write(path, content)
        make_long(tmp_path)
        problem, own = je.problems.cstr(), {"worst": statistic}
        return je.study(problem, je.PooledEvop(), 80, statistics=own, checkpoint=tmp_path)

    assert resume(lambda trace: trace.constraints.max()).campaigns == 80
    with pytest.raises(ValueError, match="the statistic 'worst' can't be shown to be the same"):
        resume(lambda trace: trace.constraints.max().clip(max=10))


def test_a_statistic_of_a_trace_s_properties_keeps_the_digest_that_version_0_2_gave_it():
    def literal(trace):
        return jnp.any(jnp.any(trace.constraints > 0, axis=-1), axis=-1)

    statistics = [Statistic.of("a", lambda trace: trace.violated), Statistic.of("b", literal)]
    *_, first, second = code_digests(ramp(), je.Evop(), statistics, 2).values()
    assert first["traced"] == second["traced"] is not None


def test_a_long_checkpoint_with_no_record_of_its_plant_resumes_with_a_warning(tmp_path):
    (tmp_path / "result.json").write_bytes((DATA / "checkpoint-v1.json").read_bytes())
    make_long(tmp_path)
    with pytest.warns(UserWarning, match="only its first 128 campaigns show that the code"):
        assert study(tmp_path, 8000).campaigns == 8000


def ways_to_read(value):
    """Functions that reach a value in different ways."""
    space = {"LIMIT": value, "np": np}
    exec("def helper(): return LIMIT\ndef by_global(u): return np.sum(u) - helper()", space)
    exec(f"def by_constant(u): return [x - {value} for x in u if x in {{'a', 'b', 1}}]", space)
    module = type(sys)("settings")
    module.limit = value
    table = interpolate.CubicSpline([0, 1, 2], [0, value, 1])

    @dataclasses.dataclass
    class Model:
        limit: np.ndarray

        def method(self, u):
            return optimize.brentq(lambda x: np.exp(x) - self.limit[0], -9, u)

    class Kind:
        limit = value

        @staticmethod
        def static():
            return Kind.limit

    return [
        space["by_global"],
        space["by_constant"],
        lambda u: u - value,
        lambda u, limit=value: u - limit,
        lambda u: u - module.limit,
        lambda u: next(iter(vars(module).values())),
        jax.vmap(lambda u: u - value),
        functools.update_wrapper(functools.partial(np.subtract, value), np.sum),
        lambda u: table(u),
        lambda u: Kind.static(),
        Model(np.full(2000, value)).method,
        functools.partial(np.subtract, value),
        functools.cache(lambda u: u - value),
        jax.jit(lambda u: jnp.exp(u) - value),
        np.vectorize(lambda u: u - value),
    ]


def test_source_digests_differ_just_where_the_values_do():
    first, again, other = ([*map(source_digest, ways_to_read(x))] for x in (0.5, 0.5, 0.6))
    assert None not in first
    assert first == again
    assert not set(first) & set(other)
    lock = threading.Lock()
    assert source_digest(lambda: lock) is None


@pytest.mark.slow
def test_source_digests_are_the_same_in_another_process():
    code = f"from {__name__} import *; print(*map(source_digest, ways_to_read(0.5)))"
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, check=True)
    assert done.stdout.decode().split() == [*map(source_digest, ways_to_read(0.5))]
