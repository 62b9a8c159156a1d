import dataclasses
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding

import jaxevop as je
from jaxevop.core import batches, random
from jaxevop.engine import Engine
from jaxevop.engine.paths import Chunk
from jaxevop.engine.runner import Campaign, arguments
from jaxevop.simulation.summary import summarise
from tests.plants import counts, ramp


@pytest.mark.parametrize("path", ["kernel", "plain"])
def test_chunk_size_changes_nothing(path):
    sizes = None, 77
    results = [je.study(ramp(), je.Evop(), 30_001, 2, chunk_size=x, path=path) for x in sizes]
    assert counts(results[0]) == counts(results[1])


def test_the_number_of_threads_changes_nothing(monkeypatch):
    expected = counts(je.study(ramp(), je.Evop(), 30_001, 2))
    for cores in (1, 7):
        monkeypatch.setattr("jaxevop.core.threads.cores", lambda cores=cores: cores)
        assert counts(je.study(ramp(), je.Evop(), 30_001, 2)) == expected


SEVERAL_DEVICES = """
import json, jax, numpy as np, jaxevop as je
from jaxevop.engine import Engine
from jaxevop.engine.paths import Chunk
from tests.plants import counts, ramp

assert jax.local_device_count() == 3
results = [je.study(ramp(), je.Evop(), 30_001, 2, path=x) for x in ("auto", "plain")]
print(json.dumps(list(map(counts, results))))

with jax.default_device(last := jax.devices()[2]):
    meshes, call = [], Chunk.__call__
    Chunk.__call__ = lambda self, *given: meshes.append(self.mesh) or call(self, *given)
    je.study(ramp(), je.Evop(), 10, 2, path="plain")
    assert [mesh.devices.tolist() for mesh in meshes] == [[last]]
    engine = Engine("", [(ramp(), je.Evop())], 2, 0)
    assert engine.call(jax.numpy.sin, np.ones(2, "f")).devices() == {last}

keys = jax.random.split(jax.random.key(0), 300)
costs = lambda keys: je.run_many(ramp(), je.Evop(), keys, 3).final_cost
for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    mesh = jax.make_mesh((3,), ("x",), (kind,))
    sharded = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("x")))
    with jax.set_mesh(mesh):
        found = costs(sharded), jax.jit(costs)(sharded)
    for x in (*found, costs(sharded)):
        np.testing.assert_allclose(x, costs(keys), 1e-6)
        assert len(x.devices()) == 3
    other = jax.random.split(jax.random.key(0, impl="rbg"), 300)
    np.testing.assert_allclose(costs(jax.device_put(other, sharded.sharding)), costs(other), 1e-6)
"""


@pytest.mark.slow
def test_several_devices_a_default_one_and_sharded_keys():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", SEVERAL_DEVICES], env=env)
    alone = [counts(je.study(ramp(), je.Evop(), 30_001, 2, path=x)) for x in ("auto", "plain")]
    assert json.loads(output) == alone


@dataclasses.dataclass(frozen=True)
class KeysAndCounts:
    any_length = True

    def __call__(self, key, watched, cycles, simulator):
        return key, jax.lax.scan(lambda _, cycle: (None, cycle * 1), None, cycles)[1]


@pytest.mark.parametrize("path", ["kernel", "plain"])
@pytest.mark.parametrize(("first", "count"), [(0, 1), (5, 1000), (2**32 - 100, 200)])
def test_any_function_gets_each_campaigns_key_once(first, count, path):
    pair = ramp(), je.Evop()
    engine = Engine("a test", [pair], cycles=2, seed=7, chunk_size=8, path=path)
    keys, (sums,) = engine.runner(KeysAndCounts(), pair).run(first, count)
    assert sums.tolist() == [count, 2 * count]
    assert len(np.unique(keys, axis=1).T) == count
    for i in {0, count // 2, count - 1}:
        assert keys[:, i].tolist() == random.key_words(random.campaign_key(7, first + i)).tolist()


@pytest.fixture
def compiled(monkeypatch):
    """What is compiled from now on: XLA's programs as text, and None for each kernel."""
    programs, by_xla, by_llvm = [], jax.stages.Lowered.compile, je.kernel.Kernel.__init__
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda x: programs.append(x.as_text()) or by_xla(x)
    )
    monkeypatch.setattr(
        je.kernel.Kernel, "__init__", lambda *x: programs.append(None) or by_llvm(*x)
    )
    return programs


@pytest.mark.parametrize("algorithm", [je.Evop, je.PooledEvop])
def test_other_numbers_of_cycles_or_campaigns_and_other_settings_need_no_compiling(
    algorithm, compiled
):
    problem = je.problems.cstr()
    je.study(problem, algorithm(0.05), 100, cycles=3)
    compiled.clear()
    je.study(problem, algorithm(0.002, noise_margin=2), 5000, cycles=70, seed=9, chunk_size=3)
    je.study(problem.replace(cost_noise=1, optimal_cost=0), algorithm(np.float32(0.1)), 1, 1)
    je.sweep(problem, algorithm(), {"radius": [0.01, 0.3], "noise": [0, 2], "k1": [1, 2]}, 10, 5)
    assert not compiled
    je.study(problem, algorithm(), 100, cycles=3, statistics={"rows": lambda x: len(x.made) + 0.5})
    assert compiled == [None]


def test_a_statistic_of_the_traces_length_follows_the_number_of_cycles():
    rows = {"rows": lambda trace: len(trace.made)}
    found = [je.study(ramp(), je.Evop(), 5, k, statistics=rows).statistics["rows"] for k in (2, 3)]
    assert [x.value for x in found] == [5, 7]


@pytest.mark.slow
def test_worker_threads_inherit_the_matmul_precision(compiled):
    wide = np.random.default_rng(0).normal(size=(200, 200)).astype(np.float32)

    def plant(u):
        return jnp.sum(jnp.cos(u[0] * wide[0]) @ wide)

    problem = je.Problem(plant, [0], [1], [0.5], 0.1)
    with jax.default_matmul_precision("highest"):
        je.study(problem, je.Evop(anneal=True), 10, cycles=1, path="plain")
    je.study(problem, je.Evop(anneal=True), 10, cycles=1, path="plain")
    assert ["HIGHEST" in program for program in compiled] == [True] * 2 + [False] * 2  # with checks


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("anneal", [False, True])
def test_the_plain_path_lowers_for_accelerators(platform, anneal):
    pair = je.problems.cstr(), je.Evop(anneal=anneal)
    simulator = Engine("a test", [pair], 40, 0).simulator(*pair)
    size = batches.width(platform, simulator.footprint())
    assert size >= 50 * batches.width("cpu", simulator.footprint())
    mesh = AbstractMesh((4,), ("devices",))
    shared, rows = arguments([simulator], 40, 0, np.arange(1))
    sharding = NamedSharding(mesh, jax.P("devices"))
    rows = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((4 * size,), x.dtype, sharding=sharding), rows
    )
    traced = jax.jit(Chunk(Campaign(summarise), mesh)).trace(shared, rows)
    module = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "mhlo.num_partitions = 4" in module
    assert "callback" not in module


def test_a_study_runs_with_jit_disabled():
    problem = je.Problem(lambda u: (-u[0], [u[0] - 0.9]), [0], [1], [0.3], 0.01, [0.01])
    with jax.disable_jit():
        found = [je.study(problem, je.Evop(), 8, 2, path=path) for path in ("auto", "plain")]
    assert [x.mean_cost.value for x in found] == pytest.approx([-0.4, -0.4])


NOTEBOOK = """
import gc, psutil, jax.numpy as jnp, jaxevop as je

def size():
    gc.collect()
    return psutil.Process().memory_info().rss / 1e6, len(open("/proc/self/maps").readlines())

for k in range(50):
    before = size() if k <= 30 else before
    problem = je.Problem(lambda u: (jnp.sin(u[0] * k), [u[0] - 0.9]), [0], [1], [0.3], 0.01, [0.01])
    je.study(problem, je.Evop(), 10, 2)
print(*((now - then) / 20 for now, then in zip(size(), before)))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts memory maps in /proc")
def test_a_long_notebook_stays_small():
    megabytes, maps = map(float, subprocess.check_output([sys.executable, "-c", NOTEBOOK]).split())
    assert megabytes < 2
    assert maps < 5


def test_the_progress_bar_goes_to_standard_error_and_only_when_wanted(capsys):
    je.study(ramp(), je.Evop(), 10, cycles=2)
    assert capsys.readouterr() == ("", "")
    je.study(ramp(), je.Evop(), 10, cycles=2, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "campaigns" in err


def test_the_bar_says_when_it_waits_for_the_compiler(capsys):
    problem = je.Problem(lambda u: -u[0], [0], [1], [0.5], 0.1)
    for expected in (True, False):
        je.study(problem, je.Evop(), 10, cycles=2, progress=True)
        assert ("compiling" in capsys.readouterr().err) == expected


def test_a_plant_that_calls_lapack_does_not_deadlock():
    def plant(u):
        return jnp.linalg.svd(jnp.outer(u, u) + jnp.eye(2), compute_uv=False)[0]

    problem = je.Problem(plant, [0, 0], [1, 1], [0.5, 0.25], 0)
    result = je.study(problem, je.Evop(anneal=True), 20_000, cycles=1)
    assert result.mean_cost.value == pytest.approx(1 + 0.45**2 + 0.25**2)


def test_nor_does_a_sweep_that_makes_tables_of_such_a_plant():
    def plant(u):
        return jnp.linalg.svd(jnp.outer(u, u) + jnp.eye(2), compute_uv=False)[0]

    problem, radii = je.Problem(plant, [0, 0], [1, 1], [0.5, 0.25], 0), np.linspace(0.01, 0.1, 12)
    result = je.sweep(problem, je.Evop(), {"radius": radii}, 10, cycles=1)
    np.testing.assert_allclose(result.values("mean_cost"), 1 + (0.5 - radii) ** 2 + 0.25**2, 1e-5)
    slopes = je.sensitivity(problem, je.Evop(), "radius", 100, cycles=1)
    assert slopes.mean_cost["radius"].value == pytest.approx(-0.9, rel=0.01)
