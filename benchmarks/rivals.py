"""SafeOpt against its authors' package, and SafeLineBO on its authors' problem.

The package needs a Python of its own, given as ``--python``; docs/evidence/rivals.md says how.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import jax
import numpy as np

import jaxevop as je
from benchmarks import sections
from tests.replay import RECORDED, replayed

SCRIPT = Path(__file__).parent / "baselines" / "safeopt_package.py"
ON_CSTR = {
    "beta": 2.0,
    "kernel": "rbf",
    "length_scale": 0.2,
    "amplitude": [10.0, 1.5, 1.5],
    "grid": 51,
}
"""The defaults, but for the cost's amplitude: the package's prior mean is 0, far from the cost."""

CASES = {
    "cstr": ("cstr", ON_CSTR),
    "matern32, own length scales": (
        "cstr",
        ON_CSTR
        | {
            "kernel": "matern32",
            "length_scale": [[0.9, 0.7], [0.5, 0.8], [0.4, 0.6]],
            "grid": [41, 31],
            "beta": 3.0,
        },
    ),
    "lipschitz, threshold": ("cstr", ON_CSTR | {"lipschitz": [[2.0], [3.0]], "threshold": 0.2}),
    "ucb, matern52": ("cstr", ON_CSTR | {"ucb": True, "kernel": "matern52", "length_scale": 0.4}),
    "three inputs": ("bowl", ON_CSTR | {"amplitude": [1.0, 0.5], "length_scale": 0.5, "grid": 11}),
}


def bowl():
    def plant(u):
        return ((u - np.array([0.7, 0.6, 0.8])) ** 2).sum(), [u[0] ** 2 + u[1] * u[2] - 0.6]

    return je.Problem(plant, [0] * 3, [1] * 3, [0.233, 0.317, 0.371], 0.02, [0.01])


def package_run(python, name, cycles, seed):
    """One campaign of the package, on one thread."""
    plant, settings = CASES[name]
    with jax.enable_x64(True):
        problem = je.problems.cstr() if plant == "cstr" else bowl()
        task = problem.task
        grid = je.parts.Grid.even(je.parts.Domain(task), settings["grid"]).points
        truth = np.column_stack(problem.evaluate(task.unscale(np.vstack([task.start, grid]))))
    run = {"settings": settings, "start": task.start.tolist(), "noise": task.noise.tolist()}
    plant = {
        "grid": grid.tolist(),
        "truth_at_start": truth[0].tolist(),
        "truth": truth[1:].tolist(),
    }
    given = json.dumps(run | plant | {"cycles": cycles, "seed": seed})
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [python, SCRIPT], input=given, stdout=subprocess.PIPE, text=True, check=True, env=one_thread
    )
    return run | json.loads(done.stdout)


def agreement(arguments):
    """Given the package's readings in float64, how often does SafeOpt choose the same point?"""
    sections.header("case", "choices", "the same", "the same recommendation")
    runs = {}
    for name in CASES:
        run = runs[name] = package_run(arguments.python, name, 159 if name == "cstr" else 60, 0)
        asked, best = replayed(run)
        same = np.all(np.isclose(asked, run["points"]), axis=1)
        sections.row(name, len(same), same.sum(), np.allclose(best, run["recommendation"]))
        del run["seconds"]
    if arguments.record:
        lines = (f"{json.dumps(name)}: {json.dumps(run)}" for name, run in runs.items())
        RECORDED.write_text("{" + ",\n".join(lines) + "}\n", encoding="utf-8")


def camel(_):
    """SafeLineBO's authors' check: the six-hump camel, whose best value is 1.0316, safe above 0."""

    def height(a, b):
        return -((4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2)

    lower, upper = np.array([-2, -1]), np.array([2, 1])
    starts = np.random.default_rng(0).uniform(lower, upper, (1000, 2))
    starts = starts[height(*starts.T) > 0.2][:4]
    problem = je.Problem(lambda u: (-height(*u), [-height(*u)]), lower, upper, starts[0], 0.2, [0])
    prior = {
        "length_scale": 0.2 / (upper - lower),
        "amplitude": 1,
        "prior_mean": 0,
        "model_noise": 0.2,
    }
    sections.header("direction", "campaigns", "violating", "mean final value")
    for direction in ("random", "coordinate", "ascent"):
        algorithm = je.SafeLineBO(direction=direction, **prior)
        results = [
            je.study(problem.replace(start=x), algorithm, 16, 399, seed=i)
            for i, x in enumerate(starts)
        ]
        final = -np.mean([x.mean_cost.value for x in results])
        sections.row(
            direction, 16 * len(starts), sum(x.violating_campaigns for x in results), f"{final:.3f}"
        )


def speed(arguments):
    """Campaigns a processor-second on the CSTR with 160 experiments, on the same grid."""
    theirs = [package_run(arguments.python, "cstr", 159, seed)["seconds"] for seed in range(5)]
    sections.header("", "campaigns", "processor-seconds each", "times the package's speed")
    sections.row("safeopt 0.16", len(theirs), f"{np.mean(theirs):.3g}", 1)
    same = je.SafeOpt(prior_mean=0, **ON_CSTR)
    for name, algorithm, wide in (
        ("SafeOpt, the same settings", same, False),
        ("the same in float64", same, True),
        ("SafeOpt()", je.SafeOpt(), False),
    ):
        with jax.enable_x64(wide):
            je.study(je.problems.cstr(), algorithm, 32, 159)
            began = time.process_time()
            je.study(je.problems.cstr(), algorithm, 512, 159, seed=1)
            each = (time.process_time() - began) / 512
        sections.row(name, 512, f"{each:.3g}", f"{np.mean(theirs) / each:.0f}")


def gp_evop(arguments):
    """The same for `GpEvop()`, with 40 experiments."""
    theirs = [package_run(arguments.python, "cstr", 39, seed)["seconds"] for seed in range(5)]
    je.study(je.problems.cstr(), je.GpEvop(), 32, experiments=40)
    began = time.process_time()
    je.study(je.problems.cstr(), je.GpEvop(), 2048, experiments=40, seed=1)
    each = (time.process_time() - began) / 2048
    print(
        f"{np.mean(theirs):.3g} s and {each:.3g} s a campaign: {np.mean(theirs) / each:.0f} times"
    )


if __name__ == "__main__":
    options = {
        "--python": {"default": "python3.9", "help": "a Python that has safeopt 0.16"},
        "--record": {"action": "store_true", "help": "keep the package's runs for the tests"},
    }
    sections.run(__doc__, [agreement, speed, gp_evop, camel], options=options)
