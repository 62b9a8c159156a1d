"""The study engine's speed: ``python -m benchmarks.engine [SECTION ...]``.

Speeds are in million campaign-cycles a second, after warm-up, through the public ``study``.
Run nothing else meanwhile.
"""

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxevop as je
from benchmarks import sections
from benchmarks.baselines import simd
from jaxevop.engine import tables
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
print(time.perf_counter() - began, usage.ru_maxrss / 1024)
sys.exit(status != 0)
"""


def in_new_process(code, *arguments, cache=""):
    """The numbers that it prints. On Linux the command keeps its programs in ``cache``."""
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"XDG_CACHE_HOME": cache, "JAXEVOP_NO_CACHE": "" if cache else "1"}
    output = subprocess.check_output([sys.executable, "-c", code, *arguments], env=env)
    return [float(x) for x in output.split()]


def command(problem, campaigns, cache=""):
    """The seconds and the peak megabytes of ``jaxevop study``, imports and compilation included."""
    line = [sys.executable, "-m", "jaxevop", "study", problem, "--campaigns", str(campaigns)]
    return in_new_process(LAUNCHER, *line, cache=cache)


def waiting(repeats=3):
    """The command for 1e6 campaigns, and again with its cache."""
    laps = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            laps.append([command("cstr", 10**6, cache)[0] for _ in range(2)])
    first, again = np.array(laps).T
    ratio = np.median(again / first)
    print(f"command {np.median(first):.1f} s  again {np.median(again):.1f} s  ratio {ratio:.2f}")


def memory():
    """The whole command, without its cache."""
    with tempfile.TemporaryDirectory() as folder:
        for size, counts in {None: (6, 7), (10, 5): (4, 6), (20, 10): (4, 5)}.items():
            file = Path(folder) / "problem.py"
            file.write_text(
                f"from benchmarks.baselines import simd\nproblem = simd.problem({size})"
            )
            for power in counts:
                seconds, peak = command(str(file), 10**power)
                print(
                    f"{size or 'CSTR'!s:8} 1e{power} campaigns {seconds:5.1f} s  peak {peak:.0f} MB"
                )


def cycles():
    """Speed against the length of a campaign."""
    for length in (10, 40, 400, 4000):
        run = functools.partial(je.study, je.problems.cstr(), je.Evop(), cycles=length)
        run(1)
        _, seconds, _ = timed(functools.partial(run, 81_920_000 // length))
        print(f"{length:5} cycles  speed {81.92 / seconds:.1f}")


def enough(run, seconds=0.6):
    """About as many campaigns as take so long, in whole vectors. It warms up."""
    run(campaigns := 1024)
    while (taken := timed(functools.partial(run, campaigns))[1]) < seconds / 2:
        campaigns *= 2  # a short study is mostly its fixed cost, so it says little of a long one
    return max(int(campaigns * seconds / taken) // 1024, 1) * 1024


def against_c(size, folder, repeats=7):
    """Print Evop's speed, the C's, and the median of their ratios in alternating runs."""
    problem, by_hand = simd.problem(size), simd.build(size, folder)
    run = functools.partial(je.study, problem, je.Evop())
    campaigns = enough(run)
    laps = [(timed(functools.partial(run, campaigns)), by_hand(campaigns)) for _ in range(repeats)]
    ours, theirs = np.array(
        [[campaigns * CYCLES / 1e6 / x for x in (a[1], b[0])] for a, b in laps]
    ).T
    result, (_, probability, cost) = laps[0][0][0], laps[0][1]
    print(
        f"{'CSTR' if size is None else f'{size[0]} x {size[1]}':8} speed {np.median(ours):7.3f}  "
        f"C {np.median(theirs):7.3f}  ratio {np.median(ours / theirs):.2f}  "
        f"violating {result.violation_probability.value:.4f} and {probability:.4f}  "
        f"cost {result.mean_cost.value:.4f} and {cost:.4f}",
        flush=True,
    )


def limit(sizes=(None, (4, 3), (10, 5), (20, 10))):
    """Evop against SIMD code written by hand in C, on the CSTR and at inputs x constraints."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            for size in sizes:
                against_c(size, folder)
        except simd.UnavailableError as reason:
            print(f"skipped: {reason}")


def sizes():
    """The same at other sizes."""
    limit([(3, 1), (3, 2), (3, 6), (5, 4), (6, 2), (7, 7), (8, 3), (13, 6), (16, 4), (30, 15)])


def pooled():
    """PooledEvop."""
    for size in (None, (4, 3), (10, 5)):
        run = violating(simd.problem(size), je.PooledEvop())
        ((*_, speed, _),) = race({size: (run, enough(run))}, repeats=3)
        print(f"{size or 'CSTR'!s:8} speed {speed:.3f}")


def paths():
    """The kernel against the plain path, and what comparing the two costs."""
    for size in (None, (10, 5)):
        for algorithm in (je.Evop(), je.PooledEvop()):
            runs = {
                path: functools.partial(je.study, simd.problem(size), algorithm, path=path)
                for path in ("kernel", "plain")
            }
            own, other = (timed(functools.partial(run, 1))[1] for run in runs.values())
            entrants = {path: (run, enough(run)) for path, run in runs.items()}
            fast, slow = (speed for *_, speed, _ in race(entrants, repeats=3))
            print(
                f"{size or 'CSTR'!s:8} {type(algorithm).__name__:11} speed {fast:.3f}  plain "
                f"{slow:.3f}  ratio {fast / slow:.0f}  first call {own:.1f} s  plain {other:.1f} s"
            )


def many():
    """``run_many`` against ``vmap(run)`` on the CSTR, under jit, for violated and final_cost."""
    problem = je.problems.cstr()

    def by_vmap(problem, algorithm, keys):
        return jax.vmap(lambda key: je.run(problem, algorithm, key))(keys)

    def entrant(function, algorithm, campaigns):
        @jax.jit
        def fields(keys):
            traces = function(problem, algorithm, keys)
            return traces.violated, traces.final_cost

        keys = jax.random.split(jax.random.key(0), campaigns)
        return lambda _: jax.block_until_ready(fields(keys)), campaigns

    for algorithm, campaigns in ((je.Evop(), 20_000), (je.PooledEvop(), 4000)):
        entrants = {f: entrant(f, algorithm, campaigns) for f in (je.run_many, by_vmap)}
        fast, slow = (speed for *_, speed, _ in race(entrants))
        name = type(algorithm).__name__
        print(f"{name:11} speed {fast:.2f}  vmap {slow:.2f}  ratio {fast / slow:.1f}")


def sweep():
    """A 20 x 20 grid of 10,000 campaigns against one study of 4e6."""
    problem, axes = je.problems.cstr(), {"radius": np.linspace(0.02, 0.06, 20)}
    axes["noise"] = np.linspace(0.5, 2, 20)

    def grid_of(campaigns):
        tables._table.cache_clear()  # each lap makes its own tables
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


if __name__ == "__main__":
    sections.run(
        __doc__,
        [
            python,
            limit,
            sizes,
            pooled,
            paths,
            many,
            baselines,
            plants,
            cycles,
            sweep,
            waiting,
            memory,
        ],
    )
