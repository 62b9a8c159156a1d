"""This checkout against an earlier commit: ``python -m benchmarks.release [SECTION ...]``.

Each measurement is made in a new process, without a disk cache, and the two versions take turns.
Run it in a clone, and nothing else meanwhile.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxevop as je
from benchmarks import sections
from benchmarks.baselines import simd
from tests import scipy_plants

ROOT = Path(__file__).parents[1]
CYCLES = 40


def by_diffrax():
    """Two reactions in series in a batch reactor, integrated with adaptive steps."""
    import diffrax

    def rates(time, y, u):
        first, second = u[0] * y[0], u[1] * y[1] ** 2
        return jnp.stack([-first, first - second, second])

    def plant(u):
        control = diffrax.PIDController(1e-5, 1e-7)
        given = diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, 2.0, 0.1, jnp.array([1.0, 0, 0]), u
        (y,) = diffrax.diffeqsolve(*given, stepsize_controller=control).ys
        return -y[1], [y[2] - 0.3]

    return je.Problem(plant, [0.1, 0.1], [3, 3], [0.5, 0.5], 0.002, 0.002)


def by_scipy():
    like = je.problems.williams_otto()
    box = like.lower, like.upper, like.start
    return je.Problem.from_python(scipy_plants.williams_otto, *box, 0.5, 5e-4)


def in_python():
    """Its lattice has too many sites for a row each."""
    box = [0] * 6, [1] * 6, [0.3] * 6
    return je.Problem.from_python(
        lambda u: (np.sum((u - 0.8) ** 2), [u.sum() - 3]), *box, 0.002, 0.002
    )


PROBLEMS = {"Diffrax": by_diffrax, "SciPy": by_scipy, "Python, 6 inputs": in_python}


def measure(name, kind, campaigns):
    """The seconds of a process's first study and of the same again, and the speed of a long one."""

    def seconds(count, seed=0):
        began = time.perf_counter()
        je.study(problem, algorithm, count, CYCLES, seed)
        return time.perf_counter() - began

    warnings.simplefilter("ignore")
    size = tuple(map(int, name.split(" x "))) if " x " in name else None
    problem = PROBLEMS[name]() if name in PROBLEMS else simd.problem(size)
    algorithm = getattr(je, kind)()
    first, again = seconds(campaigns), [seconds(campaigns)]
    while sum(again) < 0.3:
        again.append(seconds(campaigns))
    while (taken := seconds(campaigns, seed=campaigns)) < 0.7:
        campaigns = int(campaigns * min(1 / taken, 8))
    return first, np.median(again), campaigns * CYCLES / taken / 1e6


def in_turns(options, *cases):
    """Print each case's medians here, and the medians of their ratios to the earlier commit's."""
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    sections.header("Problem", "Algorithm", "First study, s", "Repeated, s", "Speed")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit, "jaxevop"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)

        def run(place, case):
            code = f"from benchmarks.release import *; print(json.dumps(measure(*{case})))"
            line = [sys.executable, "-c", code]
            output = subprocess.check_output(line, cwd=place, env=env | {"PYTHONPATH": str(ROOT)})
            return json.loads(output)

        for case in cases:
            laps = np.array(
                [[run(x, case) for x in (ROOT, folder)] for _ in range(options.repeats)]
            )
            figures = zip(
                np.median(laps[:, 0], 0), np.median(laps[:, 0] / laps[:, 1], 0), strict=True
            )
            sections.row(*case[:2], *(f"{ours:.3g} ({ratio:.2f})" for ours, ratio in figures))


def usual(options):
    """First and repeated studies of 10,000 campaigns, and speeds. Ratios are in brackets."""
    names, kinds = ("CSTR", "4 x 3", "10 x 5"), ("Evop", "PooledEvop")
    in_turns(options, *((name, kind, 10_000) for kind in kinds for name in names))


def others(options):
    """The same for other sizes and plants, from 1,000 campaigns; from 16 where each calls SciPy."""
    cases = [(name, "Evop", 1000) for name in ("3 x 6", "20 x 10", *PROBLEMS)]
    pooled = ("3 x 6", 1000), ("Diffrax", 1000), ("SciPy", 16)
    in_turns(options, *cases, *((name, "PooledEvop", count) for name, count in pooled))


if __name__ == "__main__":
    flags = {
        "--commit": {"default": "2fdb2e2", "help": "by default, version 0.2.0"},
        "--repeats": {"type": int, "default": 3},
    }
    sections.run(__doc__, [usual, others], options=flags)
