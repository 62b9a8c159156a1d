"""One simulated campaign: where it went, and what that cost."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevop.core.task import Status, beyond_limit
from jaxevop.plots import arguments, landscape, style
from jaxevop.problems.problem import Problem
from jaxevop.simulation.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE: dict[str, Any] = {
    "color": style.BLUE,
    "lw": 1.6,
    "zorder": 3,
    "snap": False,
    "label": "reference",
}
_END: dict[str, Any] = {"linestyle": "none", "markersize": 6.5, "zorder": 6}


def decision_space(
    problem: Problem,
    trace: Trace | None = None,
    *,
    inputs: Sequence[int] | None = None,
    resolution: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The infeasible region and the optimum, with a campaign's experiments and references.

    Of more than two inputs, two are shown: points are projected, and the plant is sliced at the
    final reference. A safe experiment may then lie over the infeasible region; the crosses always
    mark the true violations. A single input is drawn against the cost.

    A region where the plant gives NaN is dotted. Of an uncertain or drifting plant, the nominal one
    is drawn as in the last cycle, and the legend says so.

    Args:
        problem: The plant and its box.
        trace: A campaign on it. Without one, the problem alone is drawn.
        inputs: The one or two to show, from 0; by default those in which the reference moved most.
        resolution: The number of points along each axis at which the plant is evaluated, or 0 for
            none. By default 101. A ``from_python`` plant gets 15, or 0 if that would take over 5 s.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, in the user's units. A star marks the optimum if that is known.
    """
    arguments.require_kind("problem", problem, Problem, "jaxevop.Problem or jaxevop.problems")
    trace = None if trace is None else arguments.campaign(problem, trace)
    path = np.array([problem.start] if trace is None else trace.reference)
    shown = arguments.shown_inputs(inputs, np.ptp(path, axis=0) / (problem.upper - problem.lower))
    size = landscape.grid_size(problem, resolution, len(shown))
    cycles = 0 if trace is None else int(np.count_nonzero(trace.status != Status.ENDED.value))
    ax = style.axes(ax)
    landscape.draw(ax, problem, shown, path[-1], size, cycles)
    if trace is not None:
        _draw_campaign(ax, trace, shown)
    elif len(shown) == 2:
        _draw_start(ax, path[0, shown])
    through = "the start" if trace is None else "the final reference"
    style.legend(ax, landscape.caveat(problem, shown, size, through, cycles))
    return ax


def cost_trace(problem: Problem, trace: Trace, *, ax: "Axes | None" = None) -> "Axes":
    """The true and measured cost of each experiment, the reference's true cost, and the optimum.

    Args:
        problem: The plant that the campaign ran on. It gives the optimal cost, if that is known.
        trace: One campaign, from ``run`` or a result's ``replay``.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, with the experiments counted across from 1, and a cross at each violation.
    """
    trace = arguments.campaign(problem, trace)
    ax = style.axes(ax)
    cost, unsafe = trace.cost[trace.made], _unsafe(trace)[trace.made]
    number = np.arange(1, len(cost) + 1)
    measured = trace.measured_cost[trace.made]
    ax.plot(number, measured, ".", color=style.GREY, markersize=3, label="measured cost")
    ax.plot(number, cost, color=style.SKY, linewidth=0.8, zorder=1.9, label="true cost")
    chosen_after = np.bincount(trace.cycle, trace.made).cumsum()
    ax.step(chosen_after, trace.reference_cost, where="post", **_REFERENCE)
    if unsafe.any():
        cross: dict[str, Any] = style.VIOLATION | {"markersize": 6}
        ax.plot(number[unsafe], cost[unsafe], label="violation", **cross)
    if problem.optimal_cost is not None:
        ax.axhline(problem.optimal_cost, label="optimal cost", **style.OPTIMAL_COST)
    ax.set(xlabel="experiment", ylabel="cost")
    ax.locator_params(axis="x", integer=True)
    style.legend(ax)
    return ax


def places(points: Any, cost: Any, shown: list[int]) -> np.ndarray:
    """Where points lie in the picture, shape ``(k, 2)``: two inputs, or one and the cost."""
    return np.column_stack([points[:, shown], cost])[:, :2]


def _unsafe(trace: Trace) -> np.ndarray:
    return np.any(beyond_limit(np.asarray(trace.constraints)), axis=1)


def _draw_start(ax: "Axes", place: np.ndarray) -> None:
    ax.plot(*place, marker="s", color="white", markeredgecolor="black", label="start", **_END)


def _draw_campaign(ax: "Axes", trace: Trace, shown: list[int]) -> None:
    experiments, unsafe = places(trace.points, trace.cost, shown), _unsafe(trace)
    path = places(trace.reference, trace.reference_cost, shown)
    ax.plot(*experiments[trace.made & ~unsafe].T, label="experiment", **style.EXPERIMENT)
    if unsafe.any():
        ax.plot(*experiments[unsafe].T, label="violation", **style.VIOLATION)
    ax.plot(*path.T, **_REFERENCE)
    _draw_start(ax, path[0])
    diamond: dict[str, Any] = {"marker": "D", "color": style.BLUE, "markeredgecolor": "white"}
    ax.plot(*path[-1], label="final reference", **diamond, **_END)
