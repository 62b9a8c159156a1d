"""Give ``SafeOpt`` the readings of a run of the authors' package, and see what it would choose."""

from pathlib import Path

import jax
import numpy as np

import jaxevop as je

RECORDED = Path(__file__).parent / "data" / "safeopt-0.16.json"


def replayed(run):
    """The point that it asks for before each of the run's experiments, and its recommendation."""
    start, points, readings = (np.array(run[name]) for name in ("start", "points", "readings"))
    task = je.Task(0 * start, 0 * start + 1, start, np.array(run["noise"]))

    @jax.jit
    def choices(algorithm):
        def cycle(state, experiment):
            point, reading = (x[None] for x in experiment)
            told, _ = algorithm.tell(task, state, je.Probes(point, np.ones(1, bool)), reading)
            return told, algorithm.ask(task, state).points[0]

        state = algorithm.init(task, readings[0])
        state, asked = jax.lax.scan(cycle, state, (points, readings[1:]))
        return asked, algorithm.reference(task, state)

    with jax.enable_x64(True):
        return jax.device_get(choices(je.SafeOpt(prior_mean=0, **run["settings"])))
