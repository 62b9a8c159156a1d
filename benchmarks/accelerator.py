"""Studies on a GPU: ``python -m benchmarks.accelerator [SECTION ...]``.

With a GPU, it times them. Without one, it compiles their programs for an A100, and prints what
the compiler planned. Those figures are not speeds. They need JAX_PLATFORMS=cpu, and the packages
jax-cuda12-plugin and jax-cuda12-pjrt at JAX's version, with nvidia-cuda-nvcc-cu12.
"""

import math
import re
import sys

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding

import jaxevop as je
from benchmarks import sections
from benchmarks.baselines import simd
from benchmarks.engine import CYCLES, enough, race, violating
from jaxevop.core import batches
from jaxevop.engine import Engine
from jaxevop.engine.hardware import AXIS
from jaxevop.engine.paths import Chunk
from jaxevop.engine.runner import Campaign, arguments
from jaxevop.simulation.summary import ByCycle, summarise

A100 = """
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 85000000000  memory_bandwidth: 2039000000000
}
"""
CARD = 0.75 * 16e9  # JAX takes three quarters of a card's memory
ALGORITHMS = {
    "Evop": je.Evop(),
    "PooledEvop": je.PooledEvop(),
    "LogBarrier": je.LogBarrier(),
    "Evop, factorial": je.Evop(design="factorial"),
}
CASES = [(name, size) for name in ("Evop", "PooledEvop") for size in (None, (4, 3), (10, 5))]
_LAUNCHES = {"fusion", "custom-call", "copy", "sort", "dynamic-slice", "dynamic-update-slice"}


def label(name, size):
    return f"{name:16}{'CSTR' if size is None else f'{size[0]} x {size[1]}':8}"


def compiled(name, size):
    """A study's program for an A100, and its chunk size."""
    pair = simd.problem(size), ALGORITHMS[name]
    simulator = Engine("a benchmark", [pair], CYCLES, 0).simulator(*pair)
    room = batches.room("gpu", len(ByCycle._fields) * CYCLES)
    chunk = min(batches.width("gpu", simulator.footprint()), room)
    try:
        found = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f"skipped: {error}\n\n{__doc__}")
    mesh = Mesh(found.devices, (AXIS,))

    def placed(x):
        return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=NamedSharding(mesh, jax.P()))

    given = jax.tree.map(placed, arguments([simulator], CYCLES, 0, np.arange(chunk)))
    jax.clear_caches()
    return jax.jit(Chunk(Campaign(summarise), mesh)).lower(*given).compile(), chunk


def size_of(shapes):
    """The bytes of all arrays in some HLO text."""
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(int(b or 8) // 8 * math.prod(map(int, re.findall(r"\d+", n))) for b, n in arrays)


def traffic(text):
    """A program's kernel launches, and their operands' and results' bytes.

    A loop of unknown length counts once.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))

    def total(computation):
        lines = re.findall(r"%(\S+) = (.*?) ([\w-]+)\((.*?)\)(.*)", bodies[computation])
        sizes, found = {name: size_of(shape) for name, shape, *_ in lines}, np.zeros(2)
        for name, _, kind, operands, rest in lines:
            if kind in _LAUNCHES:
                found += 1, sum(sizes[x] for x in {name, *re.findall(r"%([\w.-]+)", operands)})
            elif kind in ("while", "call"):
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                inner = re.findall(r"(?:body|condition|to_apply)=%([\w.-]+)", rest)
                found += sum(map(total, inner)) * (int(trips[1]) if trips else 1)
        return found

    return total(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def report(name, size):
    program, chunk = compiled(name, size)
    launches, moved = traffic(program.as_text()) / CYCLES
    memory = program.memory_analysis()
    working = memory.temp_size_in_bytes + memory.output_size_in_bytes
    print(
        f"{label(name, size)}chunk {chunk:9,}  launches a cycle {launches:6.0f}  "
        f"bytes a campaign-cycle {moved / chunk:13,.0f}  working memory {working / 1e9:5.2f} GB",
        flush=True,
    )
    return working


def plans():
    """From compilation: the launches, the traffic and the memory of a study's program."""
    for case in CASES:
        report(*case)


def memory():
    """From compilation: every algorithm's default chunk must fit a 16 GB card."""
    for name in ALGORITHMS:
        sizes = [(10, 20)] if "factorial" in name else [(2, 20), (50, 1), (50, 20)]
        if max(report(name, size) for size in sizes) > CARD:
            sys.exit("that doesn't fit")


def speed():
    """Million campaign-cycles a second, at the default chunk size."""
    for name, size in CASES:
        run = violating(simd.problem(size), ALGORITHMS[name])
        ((*_, figure, _),) = race({name: (run, enough(run, seconds=2))}, repeats=3)
        print(f"{label(name, size)}speed {figure:.2f}", flush=True)


if __name__ == "__main__":
    usual = [speed] if jax.default_backend() == "gpu" else [plans, memory]
    print(f"On {jax.devices()[0].device_kind}")
    sections.run(__doc__, [speed, plans, memory], usual)
