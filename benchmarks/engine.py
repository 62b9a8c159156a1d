"""The study engine's speed: ``python -m benchmarks.engine [SECTION ...]``.

Speeds are in million campaign-cycles a second, after warm-up, through the public ``study``.
Run nothing else meanwhile.
"""

import argparse
import functools
import os
import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxevop as je
from jaxevop.simulation import lattice
from jaxevop.studies import engine
from tests import scipy_plants

CYCLES = 40
REFERENCE = 61_291 / 200_000  # the CSTR's violation probability in tests/data/studies.csv


def timed(action):
    """The result, the seconds that it took, and the number of cores that were busy."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = action()
    wall = time.perf_counter() - wall
    return result, wall, (time.process_time() - cpu) / wall


def race(entrants, repeats=5):
    """Time each ``(function, campaigns)`` in turn, several times over, and keep the medians."""
    for function, campaigns in entrants.values():
        function(1000 if campaigns > 1000 else 1)
    laps = [
        {name: timed(functools.partial(*entrant)) for name, entrant in entrants.items()}
        for _ in range(repeats)
    ]
    for name, (_, campaigns) in entrants.items():
        results, seconds, cores = zip(*(lap[name] for lap in laps), strict=True)
        speed = campaigns * CYCLES / statistics.median(seconds) / 1e6
        yield name, campaigns, results[0], speed, statistics.median(cores)


def violating(problem, algorithm=None):
    return lambda n: je.study(problem, algorithm or je.Evop(), n, CYCLES).violating_campaigns


def baselines():
    """Against other implementations on the CSTR, each checked for the right probability."""
    from benchmarks.baselines import numba_loop, numpy_loop, plain_jax

    entrants = {
        "jaxevop": (violating(je.problems.cstr()), 1_000_000),
        "plain jit(vmap(scan))": (plain_jax.run, 10_000),
        "Numba": (numba_loop.run, 200_000),
        "Numba with a lattice table": (numba_loop.tabulated, 200_000),
        "NumPy and SciPy loop": (numpy_loop.run, 300),
        "jax.random.normal alone": (plain_jax.draw_noise, 500_000),
    }
    rows = list(race(entrants))
    for name, campaigns, count, speed, cores in rows:
        line = f"{name:27} speed {speed:8.4f}  ratio {rows[0][3] / speed:7.2f}  cores {cores:.2f}"
        if count is not None:
            error = np.sqrt(REFERENCE * (1 - REFERENCE) * (1 / campaigns + 1 / 200_000))
            errors = (count / campaigns - REFERENCE) / error
            line += f"  probability {count / campaigns:.4f} ({errors:+.1f} s.e.)"
            if abs(errors) > 4:
                sys.exit(f"{line}: wrong")
        print(line)


def plants():
    """The three case studies, from their tables and annealed."""
    entrants = {}
    for name in ("cstr", "williams-otto", "polystyrene"):
        problem = je.problems.BUILT_IN[name]()
        entrants[name] = (violating(problem), 500_000)
        size = 25_000 if name == "polystyrene" else 200_000
        entrants[f"{name}, annealed"] = (violating(problem, je.Evop(anneal=True)), size)
    rows = list(race(entrants))
    for name, _, _, speed, _ in rows:
        print(f"{name:24} speed {speed:6.2f}  time over the CSTR's {rows[0][3] / speed:.2f}")


# A child's peak memory starts at its parent's, so a small process stands in between.
LAUNCHER = """
import os, subprocess, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
seconds = time.perf_counter() - began
cores, peak = (usage.ru_utime + usage.ru_stime) / seconds, usage.ru_maxrss / 1024
print(f"{int(sys.argv[-1]):>11,} campaigns {seconds:6.1f} s  cores {cores:.2f}  peak {peak:.0f} MB")
sys.exit(status != 0)
"""


def command(campaigns):
    """Print the seconds, busy cores and peak memory of the command, compilation included."""
    line = [sys.executable, "-m", "jaxevop", "study", "cstr", "--campaigns", str(campaigns)]
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    subprocess.run([sys.executable, "-c", LAUNCHER, *line], env=env, check=True)


def cold():
    """The whole command, from a new process."""
    for campaigns in (10**6, 10**7):
        command(campaigns)


def memory():
    """The same with 1e8 campaigns."""
    command(10**8)


def cycles():
    """Speed against the length of a campaign."""
    for length in (10, 40, 400, 4000):
        run = functools.partial(je.study, je.problems.cstr(), je.Evop(), cycles=length)
        run(1)
        _, seconds, _ = timed(functools.partial(run, 81_920_000 // length))
        print(f"{length:5} cycles  speed {81.92 / seconds:.1f}")


def bowl_and_planes(u, normals):
    return jnp.sum((u - 0.8) ** 2), normals @ (u - 0.3) - 0.3


def sizes():
    """Speed and compile time against the numbers of inputs and constraints, on a cheap plant."""
    for n in (2, 10, 50):
        for m in (1, 5, 20):
            normals = np.abs(np.random.default_rng(0).normal(size=(m, n)))
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            box = [0] * n, [1] * n, [0.3] * n
            run = violating(je.Problem(bowl_and_planes, *box, 0.002, 0.002, params=normals))
            engine._compile.cache_clear()  # an earlier section may have compiled this shape
            first, second = (timed(functools.partial(run, 1))[1] for _ in range(2))
            campaigns = 2 ** int(np.log2(4e6 / (n * (1 + m)) ** 1.6))
            speed = campaigns * CYCLES / timed(functools.partial(run, campaigns))[1] / 1e6
            print(f"{n:3} inputs {m:3} limits  speed {speed:8.4f}  compile {first - second:4.1f} s")


def sweep():
    """A 20 x 20 grid of 10,000 campaigns against one study of 4e6."""
    problem, axes = je.problems.cstr(), {"radius": np.linspace(0.02, 0.06, 20)}
    axes["noise"] = np.linspace(0.5, 2, 20)

    def grid_of(campaigns):
        lattice._columns.cache_clear()  # each lap makes its own tables
        return je.sweep(problem, je.Evop(), axes, campaigns // 400)

    entrants = {
        "study": (violating(problem), 4_000_000),
        "sweep": (grid_of, 4_000_000),
    }
    whole, grid = (speed for _, _, _, speed, _ in race(entrants, repeats=3))
    print(f"study speed {whole:.1f}  sweep speed {grid:.1f}  ratio of times {whole / grid:.2f}")


def python():
    """Williams-Otto by SciPy's fsolve against the built-in one, 1e6 campaigns."""
    built_in = je.problems.williams_otto()
    box = built_in.lower, built_in.upper, built_in.start
    for label in ("with compilation", "a new problem, compiled"):
        wrapped = je.Problem.from_python(scipy_plants.williams_otto, *box, 0.5, 5e-4)
        (_, own, _), (result, seconds, _) = (
            timed(functools.partial(je.study, p, je.Evop(), 10**6)) for p in (built_in, wrapped)
        )
        calls, gap = wrapped.plant.calls, result.mean_cost.value - built_in.optimal_cost
        ratio = (seconds - calls * wrapped.plant.seconds) / own
        print(f"{label}: built-in {own:.2f} s  SciPy {seconds:.2f} s  ratio {ratio:.2f}")
        print(f"  calls {calls}  violating {result.violating_campaigns}  gap {gap:.3f}")


SECTIONS = {f.__name__: f for f in (python, baselines, plants, cycles, sizes, sweep, cold, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    chosen = parser.parse_args().sections or SECTIONS
    print(f"JAX {jax.__version__}, Python {sys.version.split()[0]}, {os.cpu_count()} cores")
    for section in chosen:
        print(f"\n{section}: {SECTIONS[section].__doc__}", flush=True)
        SECTIONS[section]()
