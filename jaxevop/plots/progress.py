"""What a study's campaigns gain and pay, against the number of experiments."""

from typing import TYPE_CHECKING

import numpy as np

from jaxevop.plots import arguments, style
from jaxevop.studies import report
from jaxevop.studies.result import StudyResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def gap_curve(result: StudyResult, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The mean gap of the recommendation, against the mean number of experiments so far.

    Args:
        result: A study of a problem whose optimal cost is known.
        label: The curve's name; by default the algorithm's.
        ax: Where to draw; by default on a new figure. Draw several results on one to compare them.

    Returns:
        The axes.
    """
    arguments.study(result)
    name = "mean gap of the recommendation"
    return _curve(result, result.mean_gap_by_cycle, name, "steps-post", label, ax)


def regret_curve(
    result: StudyResult, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The mean cumulative regret, against the mean number of experiments so far.

    An experiment's gap is its true cost less the optimal cost, and the regret is the sum of these
    gaps. A violating experiment may cost less than the optimum, and then lowers it.

    Args:
        result: A study of a problem whose optimal cost is known.
        label: The curve's name; by default the algorithm's.
        ax: Where to draw; by default on a new figure. Several results on one get different styles.

    Returns:
        The axes.
    """
    arguments.study(result)
    name = "mean cumulative regret"
    return _curve(result, result.mean_regret_by_cycle, name, "default", label, ax)


def _curve(
    result: StudyResult,
    values: np.ndarray | None,
    name: str,
    joined: str,
    label: str | None,
    ax: "Axes | None",
) -> "Axes":
    if (experiments := result.mean_experiments_by_cycle) is None:
        raise ValueError("the version that saved this result didn't count by cycle; run it again")
    if values is None:
        raise ValueError("this needs the problem's optimal_cost; give it, or draw convergence")
    ax = style.axes(ax)
    label = report.algorithm_label(result.settings["algorithm"]) if label is None else label
    line, every = style.next_series(ax)[0], max(len(values) // 8, 1)
    ax.plot(experiments, values, label=label, drawstyle=joined, markevery=every, **line)
    ax.set(xlabel="experiments", ylabel=name)
    ax.locator_params(axis="x", integer=True)
    style.legend(ax)
    return ax
