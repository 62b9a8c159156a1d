"""Evop and PooledEvop decide as they did when their revisions were last raised.

Checkpoints rest on that. After raising one, ``python -m tests.algorithms.test_recorded`` records
the traces again.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je

TRACES = Path(__file__).parents[1] / "data" / "traces.json"


def bowl(u):
    return jnp.sum((u - jnp.array([0.7, 1.2, 0.6])) ** 2), [u[0] ** 2 + u[2] - 0.62]


def fenced(**options):
    """It reaches a bound, a known constraint and a measured one."""
    known = {"known_constraints": lambda u: [u[0] + u[1] - 1.36]}
    return je.Problem(bowl, [0] * 3, [1] * 3, [0.3, 0.9, 0.3], 0.002, [0.002], **known, **options)


STEPS = [0.02, 0.025, 0]
CASES = {
    "evop": lambda: (je.problems.cstr(), je.Evop()),
    "evop, steps": lambda: (fenced(steps=STEPS), je.Evop()),
    "evop, factorial": lambda: (fenced(), je.Evop(design="factorial", anneal=True, lipschitz=0.5)),
    "pooled": lambda: (je.problems.cstr(), je.PooledEvop()),
    "pooled, steps": lambda: (fenced(steps=STEPS), je.PooledEvop()),
    "pooled, unsafe start": lambda: (
        fenced().replace(start=[0.6, 0.7, 0.3]),
        je.PooledEvop(0.2, estimate_noise=True),
    ),
}


def traced(name):
    with jax.enable_x64(True):
        problem, algorithm = CASES[name]()
        trace = jax.device_get(je.run(problem, algorithm, jax.random.key(3), cycles=14))
    return {
        "revision": algorithm.revision,
        "points": trace.points[trace.made],
        "reference": trace.reference,
        "status": trace.status,
        "upper_bound": trace.info.upper_bound,
    }


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("," in name)) for name in CASES]
)
def test_decisions_are_as_recorded(name):
    recorded = json.loads(TRACES.read_text(encoding="utf-8"))[name]
    for field, found in traced(name).items():
        np.testing.assert_allclose(found, recorded[field], rtol=1e-6, atol=1e-8, err_msg=field)


if __name__ == "__main__":
    runs = {name: {k: np.round(x, 9).tolist() for k, x in traced(name).items()} for name in CASES}
    lines = (f"{json.dumps(name)}: {json.dumps(run)}" for name, run in runs.items())
    TRACES.write_text("{" + ",\n".join(lines) + "}\n", encoding="utf-8")
