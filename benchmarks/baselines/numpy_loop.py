"""A Python loop with ``lstsq``, ``nnls`` and ``brentq``: the tests' literal version."""

import numpy as np
from scipy.optimize import brentq

from benchmarks.baselines import CYCLES, RADIUS, SIGMA, START, above_root, balance, outputs
from tests import literal


def plant(x):
    feeds = (1 + 49 * x).tolist()
    b = brentq(lambda b: balance(b, *feeds)[0], 0, above_root(*feeds), xtol=1e-10)
    return np.array(outputs(b, *feeds))


def run(campaigns):
    rng, violating = np.random.default_rng(0), 0
    for _ in range(campaigns):
        noise = rng.standard_normal((CYCLES, 4, 3)), rng.standard_normal(3)
        steps = literal.campaign(plant, np.array(START), np.array(SIGMA), RADIUS, *noise)
        violating += sum(step["violations"] for step in steps) > 0
    return violating
