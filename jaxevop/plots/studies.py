"""A study: how its campaigns converge, and where and when they violate."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevop.core import checks
from jaxevop.plots import arguments, landscape, style
from jaxevop.plots.traces import places
from jaxevop.problems.plant import traits
from jaxevop.statistics.accumulators import First
from jaxevop.studies import report
from jaxevop.studies.result import StudyResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS = 12
_BAR: dict[str, Any] = {"facecolor": style.PALE_RED, "edgecolor": style.VERMILION, "hatch": "////"}
_ALL_FAILED = "every campaign failed"


def convergence(
    result: StudyResult, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The mean true cost of the reference by cycle, in a band of one standard deviation.

    The band is the spread between campaigns of the change since the start, not the mean's error.

    Args:
        result: A study, or one point of a sweep. It may have been loaded.
        label: The curve's name; by default the algorithm's.
        ax: Where to draw; by default on a new figure. Several results on one get different styles.

    Returns:
        The axes, with a line at the optimal cost if that is known.
    """
    arguments.study(result)
    ax = style.axes(ax)
    mean, spread = result.mean_cost_by_cycle, result.cost_spread_by_cycle
    cycles = np.arange(len(mean))
    line, hatch = style.next_series(ax)
    band = {"color": line["color"], "alpha": 0.15, "linewidth": 0, "hatch": hatch}
    ax.fill_between(cycles, mean - spread, mean + spread, **band)
    for edge in (mean - spread, mean + spread):
        ax.plot(cycles, edge, color=line["color"], linestyle=line["linestyle"], linewidth=0.6)
    ax.plot(cycles, mean, label=_name(result, label), markevery=max(len(mean) // 8, 1), **line)
    if (best := result.settings["problem"]["optimal_cost"]) is not None:
        ax.axhline(best, label="optimal cost", **style.OPTIMAL_COST)
    if np.isnan(mean).all():
        style.note(ax, _ALL_FAILED)
    ax.set(xlabel="cycle", ylabel="true cost of the reference, mean ± s.d.")
    ax.locator_params(axis="x", integer=True)
    style.legend(ax)
    return ax


def cost_distribution(
    result: StudyResult, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The share of campaigns that end at or below each true cost, of those that didn't fail.

    Args:
        result: A study, or one point of a sweep. It may have been loaded.
        label: The curve's name; by default the algorithm's.
        ax: Where to draw; by default on a new figure. Several results on one get different styles.

    Returns:
        The axes, with a line at the optimal cost if that is known.
    """
    arguments.study(result)
    ax = _cumulative(result, result.cost_quantiles, "final true cost", label, ax)
    if (best := result.settings["problem"]["optimal_cost"]) is not None:
        ax.axvline(best, label="optimal cost", **style.OPTIMAL_COST)
    style.legend(ax)
    return ax


def distribution(
    result: StudyResult, statistic: str, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The share of campaigns at or below each value of one of your own statistics.

    Args:
        result: A study, or one point of a sweep. It may have been loaded.
        statistic: Its name among the study's ``statistics``.
        label: The curve's name; by default the algorithm's.
        ax: Where to draw; by default on a new figure. Several results on one get different styles.

    Returns:
        The axes, which for a boolean show its probability and interval instead.
    """
    arguments.study(result)
    result.statistic_quantiles(statistic)
    if statistic in report.own_numbers(result):
        quantiles = functools.partial(result.statistic_quantiles, statistic)
        ax = _cumulative(result, quantiles, statistic, label, ax)
    else:
        ax, share = style.axes(ax), result.statistics[statistic]
        line, row = style.next_series(ax)[0], len(ax.lines)
        line["linestyle"] = "none"
        ax.plot(share.value, row, label=_name(result, label), **line)
        ax.hlines(row, share.low, share.high, line["color"])
        ax.set(yticks=[], ylim=(-1, row + 1))
        level = f"{100 * result.confidence:g}% interval"
        ax.set_xlabel(f"probability of {statistic} ({level})", parse_math=False)
        ax.locator_params(axis="x", nbins=5)
    style.legend(ax)
    return ax


def _cumulative(
    result: StudyResult, quantiles: Callable[..., Any], name: str, label: str | None, ax: Any
) -> "Axes":
    ax, shares = style.axes(ax), np.linspace(0, 1, 1001)
    line: dict[str, Any] = style.next_series(ax)[0] | {"marker": "none"}
    values = quantiles(shares)
    ax.plot(values, shares, drawstyle="steps-post", label=_name(result, label), **line)
    ax.locator_params(axis="x", nbins=6)
    if np.isnan(values).all():
        style.note(ax, _ALL_FAILED if result.failed_campaigns == result.campaigns else "no value")
    ax.set(ylabel="share of campaigns at or below", ylim=(0, 1.02))
    ax.set_xlabel(name, parse_math=False)
    return ax


def violations_by_cycle(result: StudyResult, *, ax: "Axes | None" = None) -> "Axes":
    """The share of campaigns that first violate in each cycle, and that have done so by then.

    Cycle 0 is the first experiment, so a bar there means an unsafe start.

    Args:
        result: A study, or one point of a sweep. It may have been loaded.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, which hold only a note if no campaign violated.
    """
    arguments.study(result)
    ax = style.axes(ax)
    first = result.first_violations_by_cycle / result.campaigns
    edges = np.arange(len(first) + 1) - 0.5
    ax.set(xlabel="cycle", ylabel="share of campaigns", xlim=edges[[0, -1]])
    ax.locator_params(axis="x", integer=True)
    if not result.violating_campaigns:
        return _none_seen(ax, result)
    ax.stairs(first, edges, fill=True, linewidth=1, label="first violation in this cycle", **_BAR)
    ax.stairs(first.cumsum(), edges, baseline=None, color="black", lw=1.5, label="violated by then")
    style.legend(ax)
    return ax


def violations_by_constraint(result: StudyResult, *, ax: "Axes | None" = None) -> "Axes":
    """The share of campaigns that violate each constraint, with its worst value.

    Of more than 12 constraints, it shows the 12 that are violated most often.

    Args:
        result: A study, or one point of a sweep. It may have been loaded.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, which hold only a note if no campaign violated.
    """
    arguments.study(result)
    ax = style.axes(ax)
    counts, worst = result.violating_campaigns_by_constraint, result.worst_violation
    shown = np.sort(np.argsort(-counts, kind="stable")[:_BARS])
    which = "" if len(shown) == len(counts) else f" ({_BARS} of {len(counts)})"
    ax.set(xlabel="share of campaigns that violate it", ylabel=f"constraint{which}")
    if not result.violating_campaigns:
        return _none_seen(ax, result)
    rows = np.arange(len(shown))
    bars = ax.barh(rows, counts[shown] / result.campaigns, 0.6, **_BAR)
    remarks = [f"by up to {worst[j]:.3g}" if counts[j] else "never" for j in shown]
    ax.bar_label(bars, remarks, padding=4, fontsize="small")
    ax.set_yticks(rows, [f"$g_{{{j + 1}}}$" for j in shown])
    ax.set(xlim=(0, 1.4 * counts.max() / result.campaigns), ylim=(len(shown), -1))
    ax.set_xticks([x for x in ax.get_xticks() if x <= min(1, ax.get_xlim()[1])])
    return ax


def violation_map(
    result: StudyResult,
    *,
    campaigns: int | None = None,
    inputs: Sequence[int] | None = None,
    resolution: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where the first violating campaigns violate. A cross grows with the violations at its point.

    Args:
        result: A study that still has its plant, so not a loaded one.
        campaigns: How many to replay, up to 100. By default 100, or 1 on a ``from_python`` plant.
        inputs: The one or two to show, from 0; by default those in which the violations lie
            farthest from the start. The plant is sliced at the mean violation.
        resolution: The points along each axis at which the plant is evaluated, as in
            ``decision_space``.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, with the crosses over the infeasible region.
    """
    arguments.study(result)
    if (problem := result.problem) is None:
        raise ValueError(
            "a loaded result has no plant to replay; draw violations_by_cycle or "
            "violations_by_constraint, or run the study again"
        )
    if campaigns is None:
        campaigns = 1 if traits(problem.plant).in_python else First.KEPT
    indices = result.first_violating[: checks.integer("campaigns", campaigns, 1, First.KEPT)]
    rows = np.concatenate(
        [np.empty((0, problem.n_inputs + 1)), *(_violations(result, i) for i in indices)]
    )
    points, costs = rows[:, :-1], rows[:, -1]
    through = points.mean(axis=0) if len(points) else problem.start
    distance = np.abs(through - problem.start) / (problem.upper - problem.lower)
    shown = arguments.shown_inputs(inputs, distance)
    size = landscape.grid_size(problem, resolution, len(shown))
    cycles = len(result.violations_by_cycle) - 1
    ax = style.axes(ax)
    landscape.draw(ax, problem, shown, through, size, cycles)
    if len(points):
        sites, counts = np.unique(places(points, costs, shown), axis=0, return_counts=True)
        x, y = sites.T
        area = np.maximum(160 * counts / max(counts.max(), 5), 12)
        label = f"violations in {len(indices)} campaign{'s' if len(indices) > 1 else ''}"
        ax.scatter(
            x, y, area, style.VERMILION, marker="X", ec="black", lw=0.4, zorder=4, label=label
        )
    else:
        style.note(ax, _no_violations(result))
    where = "the mean violation" if len(points) else "the start"
    style.legend(ax, landscape.caveat(problem, shown, size, where, cycles))
    return ax


def _violations(result: StudyResult, index: int) -> np.ndarray:
    """The inputs and then the cost of each violating experiment of one campaign."""
    trace = result.replay(index)
    return np.column_stack([trace.points, trace.cost])[np.asarray(trace.violations)]


def _name(result: StudyResult, label: str | None) -> str:
    return report.algorithm_label(result.settings["algorithm"]) if label is None else label


def _no_violations(result: StudyResult) -> str:
    return f"no violations in {result.campaigns:,} campaigns"


def _none_seen(ax: "Axes", result: StudyResult) -> "Axes":
    style.note(ax, _no_violations(result))
    ax.set_yticks([])
    return ax
