"""The paper's four figures, on this package's plants."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop import problems
from jaxevop.algorithms import Evop
from jaxevop.core import random
from jaxevop.plots import style
from jaxevop.plots.polytope import lipschitz_polytope
from jaxevop.plots.traces import cost_trace, decision_space
from jaxevop.problems.problem import Problem
from jaxevop.simulation.run import run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RADIUS = 0.05
CASES = {
    "P2": (problems.williams_otto, "Williams-Otto", "feed of B (kg/s)", "temperature (°C)"),
    "P3": (problems.polystyrene, "polystyrene", "first switch (s)", "second switch (s)"),
    "P6": (problems.cstr, "CSTR", "feed of A (L/min)", "feed of B (L/min)"),
}
"""Each case study's problem, name and inputs."""


def figures(seed: int) -> Iterator[tuple[str, "Figure"]]:
    """Each figure with a name for its file. Every campaign is number 0 of a study with ``seed``."""
    key = random.campaign_key(seed, 0)
    yield "figure-1-ball", _inscribed_ball()
    yield "figure-2-backoff", _campaigns(list(CASES), Evop(RADIUS), key, 40)
    yield "figure-3-no-backoff", _campaigns(["P2"], Evop(RADIUS, backoff=False), key, 40)
    yield "figure-4-annealed", _campaigns(list(CASES), Evop(RADIUS, anneal=True), key, 100)


def _campaigns(cases: list[str], algorithm: Evop, key: Array, cycles: int) -> "Figure":
    figure, axes = style.figure(len(cases), 2)
    for case, left, right in zip(cases, axes[::2], axes[1::2], strict=True):
        make, name, across, up = CASES[case]
        problem = make()
        trace = run(problem, algorithm, key, cycles)
        decision_space(problem, trace, ax=left).set(xlabel=across, ylabel=up)
        cost_trace(problem, trace, ax=right)
        count = f"{np.sum(trace.violations)} of {np.sum(trace.made)} experiments violate"
        left.set_title(f"{case}: {name}", loc="left", fontsize="medium")
        right.set_title(count, loc="right", fontsize="medium")
    style.shared_legend(figure, 6)
    return figure


def _inscribed_ball() -> "Figure":
    """Williams-Otto in scaled inputs, where the way from start to optimum meets the back-off."""
    from scipy import optimize

    problem = CASES["P2"][0]()
    task = problem.task
    scaled = Problem(lambda x: problem.evaluate(task.unscale(x)), [0, 0], [1, 1], task.start, 0, 0)
    angles = np.linspace(0, 2 * np.pi, 72)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    ball = RADIUS * np.concatenate([share * ring for share in np.linspace(0, 1, 5)])
    start = np.asarray(task.start, float)
    way = (problem.optimum - problem.lower) / (problem.upper - problem.lower) - start

    @jax.jit
    def value_and_constants(points: Array) -> tuple[Array, Array]:
        values, slopes = jax.vmap(jax.value_and_grad(lambda x: scaled.evaluate(x)[1].max()))(points)
        return values[0], jnp.abs(slopes).max(axis=0)

    def shortfall(share: float) -> float:
        value, constants = value_and_constants(start + share * way + ball)
        return float(value) + RADIUS * float(np.linalg.norm(constants))

    centre = start + optimize.brentq(shortfall, 0, 1, xtol=1e-6) * way
    figure, (ax,) = style.figure(1, 1)
    decision_space(scaled, ax=ax)
    for line in list(ax.lines):
        if line.get_label() == "start":
            line.remove()
    value, constants = value_and_constants(centre + ball)
    lipschitz_polytope(value, constants, RADIUS, centre=centre, ax=ax)
    ax.annotate(
        "", centre + RADIUS * ring[9], centre, arrowprops={"arrowstyle": "->", "shrinkB": 0}
    )
    ax.annotate(r"$\delta_e$", centre + RADIUS * ring[9] / 2, (3, -10), textcoords="offset points")
    ax.set(xlabel="feed of B, scaled", ylabel="temperature, scaled")
    figure.set_figheight(5.2)
    style.shared_legend(figure, 3)
    return figure
