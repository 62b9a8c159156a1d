"""An algorithm that gives the four required methods, and nothing else, works everywhere."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxevop as je


class Report(NamedTuple):
    status: jax.Array
    upper_bound: jax.Array
    backoff: jax.Array


class Climber(je.Algorithm):
    """Step up while the last measurement is far enough below the limit."""

    stride: float = 0.1
    stop_margin: float = 1.0

    def init(self, task, measured, key):
        return {"point": task.start, "room": -measured[1]}

    def ask(self, task, state):
        going = state["room"] > self.stop_margin * task.noise[1]
        return je.Probes(state["point"][None] + self.stride, going[None])

    def tell(self, task, state, probes, measured):
        new = {"point": probes.points[0], "room": -measured[0, 1]}
        state = jax.tree.map(lambda a, b: jnp.where(probes.made[0], a, b), new, state)
        return state, Report(jnp.int32(je.Status.MOVED), -state["room"][None], jnp.zeros(1))

    def reference(self, task, state):
        return state["point"]


def line(u):
    return -u[0], [u[0] - 0.55]


PROBLEM = je.Problem(line, [0], [1], [0.5], 0, 0.05)


def risk(margin):
    """Its one step violates, and is taken if the start, 1 σ inside, measures so many σ inside."""
    return stats.norm.sf(margin - 1)


def agrees(estimate, margin):
    return abs(estimate.value - risk(margin)) < estimate.high - estimate.low  # 4 standard errors


def test_studies_sweeps_and_comparisons():
    result = je.study(PROBLEM, Climber(), 4000, 1)
    assert agrees(result.violation_probability, 1)
    assert "Climber" in str(result)
    grid = je.sweep(PROBLEM, Climber(), {"stop_margin": [1, 2]}, 4000, cycles=1)
    assert agrees(grid[1].violation_probability, 2)
    difference = je.compare(PROBLEM, Climber(), Climber(0.1, 2), 4000, 1).violation_probability
    assert difference.value == pytest.approx(np.diff(grid.values()).item())
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(4000))
    assert je.run_many(PROBLEM, Climber(), keys, 1).violated.sum() == result.violating_campaigns


def test_rare_events():
    assert agrees(je.rare_violation_probability(PROBLEM, Climber(0.1, 6), 1), 6)


def test_sensitivity():
    slopes = je.sensitivity(PROBLEM, Climber(), "stop_margin", 200_000, 1)
    found = slopes.violation_probability["stop_margin"]
    assert abs(found.value + stats.norm.pdf(0)) < found.high - found.low < 0.1


@pytest.mark.slow
def test_tuning():
    tuned = je.tune(PROBLEM, Climber(0.1, 2), 1, 0.05, campaigns=20_000)
    assert risk(tuned.algorithm.stop_margin) < 0.05 < risk(2)


class Repeater(Climber):
    count: int = je.static(default=3)
    shift: object = je.function(default=lambda x: x + 0.01)

    def ask(self, task, state):
        points = jnp.tile(self.shift(state["point"]), (self.count, 1))
        return je.Probes(points, jnp.ones(self.count, bool))


def test_a_setting_may_be_a_size_or_a_function():
    for algorithm, points in (
        (Repeater(), [0.51] * 3),
        (Repeater(count=2, shift=lambda x: x / 2), [0.25] * 2),
    ):
        trace = je.run(PROBLEM, algorithm, jax.random.key(0), 1)
        np.testing.assert_allclose(trace.points[1:, 0], points)


class UndeclaredSize(Repeater):
    count: int = 3


class UndeclaredFunction(Repeater):
    shift: object = abs


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (UndeclaredSize(), r"if count is a size .* jaxevop\.static"),
        (UndeclaredFunction(), r"setting shift .* jaxevop\.function"),
        (Repeater(stride="long"), r"setting stride .* jaxevop\.static"),
        (Repeater(count=[3]), "count is static, so it must be hashable"),
    ],
)
def test_the_error_says_how_to_declare_it(algorithm, message):
    with pytest.raises(ValueError, match=message):
        je.study(PROBLEM, algorithm, 10, 1)
    with pytest.raises(ValueError, match=message):
        je.run(PROBLEM, algorithm, jax.random.key(0), 1)
