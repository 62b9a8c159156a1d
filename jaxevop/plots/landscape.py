"""The true plant behind a picture of the decision space: its cost and its infeasible region."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Domain
from jaxevop.core import checks
from jaxevop.core.task import beyond_limit
from jaxevop.plots import style
from jaxevop.problems.plant import traits
from jaxevop.problems.problem import Problem, unlabelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESOLUTION = 101
PYTHON_RESOLUTION = 15
PYTHON_SECONDS = 5.0
"""A Python simulator gets the coarse grid, and none if even that would take longer than this."""

_NAMED_CONSTRAINTS = 4
_INFEASIBLE: dict[str, Any] = {
    "label": "infeasible",
    "facecolor": style.PALE_RED,
    "edgecolor": style.ROSE,
    "hatch": "///",
}
_FAILING = {"label": "plant fails", "facecolor": "0.93", "edgecolor": "0.7", "hatch": ".."}
_OPTIMUM: dict[str, Any] = {
    "linestyle": "none",
    "marker": "*",
    "markersize": 13,
    "markeredgewidth": 0.6,
    "markeredgecolor": "black",
    "color": style.GREEN,
    "zorder": 5,
}


def grid_size(problem: Problem, resolution: int | None, dimensions: int) -> int:
    """The number of points along each axis at which to evaluate the plant; 0 for none."""
    if resolution is not None:
        return 0 if resolution == 0 else checks.integer("resolution", resolution, 2, 2000)
    if not (plant := traits(problem.plant)).in_python:
        return RESOLUTION
    quick = plant.seconds * PYTHON_RESOLUTION**dimensions <= PYTHON_SECONDS
    return PYTHON_RESOLUTION if quick else 0


def draw(
    ax: "Axes", problem: Problem, shown: list[int], through: np.ndarray, size: int, cycle: int = 0
) -> None:
    """Draw the plant over the shown inputs, the others held at ``through``, and its optimum.

    With one input shown, the vertical axis is the cost.
    """
    if size:
        lines = [np.linspace(problem.lower[i], problem.upper[i], size) for i in shown]
        points = np.tile(np.asarray(through, float), (*[size] * len(shown), 1))
        points[..., shown] = np.stack(np.meshgrid(*lines), axis=-1)
        if (task := problem.task).dials is not None and problem.surrogate_error is not None:
            scaled = (points - problem.lower) / (problem.upper - problem.lower)
            points = np.asarray(task.unscale(task.dials.nearest(scaled)))  # it knows no others
        cost, limits = jax.device_get(_evaluate(unlabelled(problem), points, cycle))
        (_draw_line if len(shown) == 1 else _draw_plane)(ax, lines, cost, limits)
        if len(shown) == 2 and (limits > 0).any():
            _name_limits(ax, lines, limits[..., : problem.n_constraints])
    if problem.optimum is not None and (len(shown) == 2 or problem.optimal_cost is not None):
        place: list[Any] = [*problem.optimum[shown], problem.optimal_cost][:2]
        ax.plot(*place, label="optimum", **_OPTIMUM)
    names = [f"$u_{{{i + 1}}}$" for i in shown]
    ax.set(xlim=(problem.lower[shown[0]], problem.upper[shown[0]]), xlabel=names[0])
    if len(shown) == 1:
        ax.set_ylabel("true cost")
    else:
        ax.set(ylim=(problem.lower[shown[1]], problem.upper[shown[1]]), ylabel=names[1])
        ax.spines[:].set_visible(True)  # the frame is the box


def caveat(problem: Problem, shown: list[int], size: int, through: str, cycle: int) -> str | None:
    """How the plant that is drawn differs from the one that the experiments met."""
    if not size:
        return "plant not drawn"
    remarks = {
        f"plant sliced at\n{through}": len(shown) < problem.n_inputs,
        "nominal plant": problem.uncertainty is not None
        and problem.uncertainty.varied != ("start",),
        f"plant as in cycle {cycle}": problem.drift is not None,
    }
    return "\n".join(text for text, applies in remarks.items() if applies) or None


@jax.jit
def _evaluate(problem: Problem, points: Array, cycle: int) -> tuple[Array, Array]:
    """The cost, and the measured and then the known constraints."""
    cost, measured = problem.evaluate(points, cycle)
    lower, upper = (jnp.broadcast_to(x, points.shape) for x in (problem.lower, problem.upper))
    known = Domain(problem.task).known_values((points - lower) / (upper - lower))
    return cost, jnp.concatenate([measured, known], axis=-1)


def _worst(limits: np.ndarray) -> np.ma.MaskedArray:
    """The largest constraint, each on its own scale so that interpolation finds every boundary."""
    finite = np.ma.masked_invalid(limits)
    scale = np.abs(finite).reshape(-1, limits.shape[-1]).mean(axis=0).filled(0)
    return (finite / np.where(scale > 0, scale, 1)).max(axis=-1)


def _draw_line(ax: "Axes", lines: list[np.ndarray], cost: np.ndarray, limits: np.ndarray) -> None:
    (x,) = lines
    if (limits > 0).any():
        fine = np.linspace(x[0], x[-1], 2001)
        unsafe = np.interp(fine, x, _worst(limits).filled(np.nan)) > 0
        across = ax.get_xaxis_transform()
        ax.fill_between(fine, 0, 1, unsafe, transform=across, **_INFEASIBLE)
    ax.plot(x, cost, color=style.GREY, linewidth=1, label="cost")


def _draw_plane(ax: "Axes", lines: list[np.ndarray], cost: np.ndarray, limits: np.ndarray) -> None:
    if (limits > 0).any():
        worst = _worst(limits)
        _fill_positive(ax, lines, worst, _INFEASIBLE)
        if worst.min() < 0:
            ax.contour(*lines, worst, [0], colors=style.VERMILION, linewidths=1.2, zorder=1.5)
    failed = ~np.isfinite(cost) | ~np.isfinite(limits).all(axis=-1)
    if failed.any():
        _fill_positive(ax, lines, failed - 0.01, _FAILING)
    finite = cost[np.isfinite(cost)]
    if finite.size and np.ptp(finite) > 0:
        # Quantiles spread the lines over the box, however steep one corner is.
        levels = np.unique(np.quantile(finite, np.linspace(0.1, 0.99, 10) ** 2))
        ax.contour(*lines, cost, levels, colors="0.72", linewidths=0.5, linestyles="-", zorder=1)
        ax.plot([], [], color="0.72", linewidth=0.7, label="equal cost")


def _fill_positive(
    ax: "Axes", lines: list[np.ndarray], values: np.ndarray, look: dict[str, Any]
) -> None:
    paint: dict[str, Any] = {
        "colors": [look["facecolor"]],
        "hatches": [look["hatch"]],
        "zorder": 0.5,
    }
    region = ax.contourf(*lines, values, [0, 2 * values.max()], **paint)
    region.set(edgecolor=look["edgecolor"], linewidth=0, gid=look["label"])
    ax.fill([], [], **look)  # a legend can't show contours


def _name_limits(ax: "Axes", lines: list[np.ndarray], limits: np.ndarray) -> None:
    """Write each of a few constraints' names in the region where it alone is violated."""
    if not 1 < limits.shape[-1] <= _NAMED_CONSTRAINTS:
        return
    from scipy import ndimage

    violated = beyond_limit(limits)
    for j in range(limits.shape[-1]):
        alone = violated[..., j] & (violated.sum(axis=-1) == 1)
        depth = ndimage.distance_transform_edt(np.pad(alone, 1))[1:-1, 1:-1]
        if depth.max() > 0.05 * len(depth):
            row, column = np.unravel_index(depth.argmax(), depth.shape)
            backing = {"facecolor": style.PALE_RED, "edgecolor": "none", "pad": 1.5}
            place, text = (lines[0][column], lines[1][row]), f"$g_{j + 1} > 0$"
            ax.annotate(text, place, ha="center", va="center", bbox=backing, zorder=2)
