"""One campaign of the authors' package ``safeopt`` 0.16, which needs a Python of its own.

It reads a case as JSON from standard input, and writes what the package did. The plant comes as a
table of its true outputs on the grid, so no JAX is needed. ``benchmarks.rivals`` calls it.
"""

import json
import sys
import time

import numpy as np

np.float, np.bool = float, bool  # the package is older than NumPy 1.24

import GPy  # noqa: E402
import safeopt  # noqa: E402

KERNELS = {"rbf": GPy.kern.RBF, "matern32": GPy.kern.Matern32, "matern52": GPy.kern.Matern52}


def campaign(case):
    """The package maximises, and calls a point safe above 0, so every output is negated."""
    settings, noise = case["settings"], np.array(case["noise"])
    grid, truth, start = (np.array(case[name]) for name in ("grid", "truth", "start"))
    rng, (k, n) = np.random.default_rng(case["seed"]), (len(noise), len(start))
    readings = [case["truth_at_start"] + noise * rng.normal(size=k)]
    lengths = np.broadcast_to(settings["length_scale"], (k, n))
    began = time.process_time()
    models = [
        GPy.models.GPRegression(
            start[None],
            -readings[0][None, [i]],
            KERNELS[settings["kernel"]](n, settings["amplitude"][i] ** 2, lengths[i], ARD=True),
            noise_var=noise[i] ** 2,
        )
        for i in range(k)
    ]
    constants = settings.get("lipschitz")
    optimiser = safeopt.SafeOpt(
        models,
        grid,
        [-np.inf] + [0.0] * (k - 1),
        lipschitz=None if constants is None else [0.0, *np.ravel(constants)],
        beta=settings["beta"],
        threshold=settings.get("threshold", 0),
    )
    points = []
    for _ in range(case["cycles"]):
        points.append(optimiser.optimize(ucb=settings.get("ucb", False)))
        row = np.argmin(np.sum((grid - points[-1]) ** 2, axis=1))
        readings.append(truth[row] + noise * rng.normal(size=k))
        optimiser.add_new_data_point(points[-1], -readings[-1][None])
    best, _ = optimiser.get_maximum()
    found = {"points": points, "readings": readings, "recommendation": best}
    return {k: np.array(x).tolist() for k, x in found.items()} | {
        "seconds": time.process_time() - began
    }


if __name__ == "__main__":
    json.dump(campaign(json.load(sys.stdin)), sys.stdout)
