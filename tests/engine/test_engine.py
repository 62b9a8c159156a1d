import json
import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding

import jaxevop as je
from jaxevop.core import lanes, random
from jaxevop.engine import Engine, kernels
from jaxevop.engine.runner import Chunks
from jaxevop.simulation.lattice import tabulate
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.summary import summarise
from tests.plants import counts, ramp


def test_chunk_size_changes_nothing():
    results = [je.study(ramp(), je.Evop(), 30_001, 2, chunk_size=size) for size in (None, 77)]
    assert counts(results[0]) == counts(results[1])


@pytest.mark.slow
def test_device_count_changes_nothing():
    code = (
        "import jax, json, jaxevop as je; from tests.plants import *; "
        "assert jax.local_device_count() == 3; "
        "print(json.dumps(counts(je.study(ramp(), je.Evop(), 30_001, 2))))"
    )
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", code], env=env)
    assert json.loads(output) == counts(je.study(ramp(), je.Evop(), 30_001, 2))


class Own(NamedTuple):
    key: jax.Array
    completed: jax.Array


def keys_and_count(key, counted, cycles, simulator):
    return Own(key, counted), jax.lax.psum(counted.astype(jnp.int32), lanes.AXIS)


@pytest.mark.parametrize(("first", "count"), [(0, 1), (5, 1000), (2**32 - 100, 200)])
def test_any_function_gets_each_campaigns_key_once(first, count):
    pair = ramp(), je.Evop()
    engine = Engine("a test", [pair], cycles=2, seed=7, chunk_size=8)
    own, sums = engine.runner(keys_and_count, pair).run(first, count)
    assert sums.sum() == count == len(np.unique(own.key, axis=1).T)
    for i in {0, count // 2, count - 1}:
        assert (
            own.key[:, i].tolist() == random.key_words(random.campaign_key(7, first + i)).tolist()
        )


@pytest.fixture
def compiled(monkeypatch):
    """The programs that are compiled from now on, as text."""
    programs, compile_ = [], kernels._compile

    def noted(function, arguments, *rest):
        programs.append(jax.jit(function).lower(*arguments).as_text())
        return compile_(function, arguments, *rest)

    monkeypatch.setattr(kernels, "_compile", noted)
    return programs


@pytest.mark.slow
def test_changing_numbers_does_not_compile_again(compiled):
    je.study(ramp(), je.Evop(0.05), 100, cycles=3)
    compiled.clear()
    je.study(ramp(c=5.0), je.Evop(0.001, noise_margin=2), 5000, cycles=3, seed=9)
    je.study(
        ramp().replace(cost_noise=1, start=[0.1], optimal_cost=0), je.Evop(np.float32(0.5)), 1, 3
    )
    je.sweep(ramp(), je.Evop(), {"radius": [0.01, 0.3], "noise": [0, 2], "c": [3, 9]}, 10, cycles=3)
    assert not compiled
    je.study(ramp(), je.Evop(0.05), 100, cycles=3, chunk_size=3)
    assert len(compiled) == 1


@pytest.mark.slow
def test_worker_threads_inherit_the_matmul_precision(compiled):
    wide = np.random.default_rng(0).normal(size=(200, 200)).astype(np.float32)

    def plant(u):
        return jnp.sum(jnp.cos(u[0] * wide[0]) @ wide)

    problem = je.Problem(plant, [0], [1], [0.5], 0.1)
    with jax.default_matmul_precision("highest"):
        je.study(problem, je.Evop(anneal=True), 10, cycles=1)
    je.study(problem, je.Evop(anneal=True), 10, cycles=1)
    assert ["HIGHEST" in program for program in compiled] == [
        True,
        True,
        False,
        False,
    ]  # and its check


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("anneal", [False, True])
def test_the_kernel_lowers_for_accelerators(platform, anneal):
    problem, algorithm = je.problems.cstr(), je.Evop(anneal=anneal)
    simulator = (
        Simulator(problem, algorithm).normalised().on_lattice(tabulate(problem, algorithm, 40))
    )
    size = lanes.width(platform, simulator.footprint())
    assert size >= 50 * lanes.width("cpu", simulator.footprint())
    mesh = AbstractMesh((4,), ("devices",))
    function = jax.jit(Chunks(summarise, 40, size, 1, mesh, platform))
    rows = jax.ShapeDtypeStruct((4, 5), np.uint32, sharding=NamedSharding(mesh, jax.P("devices")))
    module = function.trace([simulator], rows).lower(lowering_platforms=(platform,)).as_text()
    assert "mhlo.num_partitions = 4" in module
    assert "callback" not in module
    assert "optimization_barrier" not in module


def test_the_progress_bar_goes_to_standard_error_and_only_when_wanted(capsys):
    je.study(ramp(), je.Evop(), 10, cycles=2)
    assert capsys.readouterr() == ("", "")
    je.study(ramp(), je.Evop(), 10, cycles=2, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "campaigns" in err


def test_the_bar_says_when_it_waits_for_the_compiler(capsys):
    for expected in (True, False):
        je.study(ramp(), je.Evop(), 10, cycles=2, chunk_size=5, progress=True)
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
