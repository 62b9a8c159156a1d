"""A whole result on one figure."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevop.plots import studies, style, sweeps
from jaxevop.plots.suite import risk_against_gap
from jaxevop.plots.traces import decision_space
from jaxevop.studies import report
from jaxevop.studies.result import StudyResult
from jaxevop.studies.suite import SuiteResult
from jaxevop.studies.sweep_result import SweepResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OWN = 6
"""A summary shows so many of the user's own statistics."""


def summary(result: StudyResult | SweepResult | SuiteResult) -> "Figure":
    """The plots that suit a study, a suite, or a sweep over one or two axes, as ``--plot`` does.

    Panels with nothing to show are left out: those of violations if there were none, and those that
    need the plant if the result was loaded. Where the optimum is unknown, a sweep shows the cost in
    place of the gap.

    Args:
        result: From ``study``, ``sweep``, ``suite`` or ``load``. An interrupted one is drawn as far
            as it ran, under a warning.

    Returns:
        A figure that is made without pyplot, so it needs no display. Keep it with ``savefig``.
    """
    if isinstance(result, StudyResult):
        return _of_study(result)
    if isinstance(result, SweepResult):
        return _of_sweep(result)
    if isinstance(result, SuiteResult):
        return risk_against_gap(result)
    raise ValueError(
        "result must be a StudyResult or a SweepResult, from jaxevop.study, sweep or load, "
        f"or the result of a suite, not a {type(result).__name__}"
    )


def _of_study(result: StudyResult) -> "Figure":
    lines = [report.heading(result)]
    if result.campaigns:
        lines.append(f"violation probability {result.violation_probability}")
        lines.append(
            f"unsafe recommendation {report.or_lacking(result.unsafe_recommendation_probability)}"
        )
        panels = _study_panels(result)
        figure, axes = _grid(len(panels))
        for ax, (title, draw) in zip(axes, panels.items(), strict=True):
            draw(ax=ax).set_title(title, loc="left", fontsize="medium", parse_math=False)
    else:
        figure, (ax,) = style.figure(1, 1)
        ax.set_axis_off()
        style.note(ax, "no campaigns")
    return style.headed(figure, lines + [f"warning: {text}" for text in result.warnings[:3]])


def _study_panels(result: StudyResult) -> dict[str, Callable[..., Any]]:
    plots: dict[str, Callable[..., Any]] = {
        "Convergence": studies.convergence,
        "Final cost": studies.cost_distribution,
    }
    if result.violating_campaigns:
        if result.problem is not None:
            plots["Where violations happen"] = studies.violation_map
        plots["When violations begin"] = studies.violations_by_cycle
        plots["Which constraints are violated"] = studies.violations_by_constraint
    panels = {title: functools.partial(plot, result) for title, plot in plots.items()}
    for name in list(result.statistics)[:_OWN]:
        panels[f"Your statistic: {name}"] = functools.partial(studies.distribution, result, name)
    if result.problem is None:
        return dict(panels)
    index = [*result.first_violating, 0][0]
    title = f"Campaign {index}"
    if result.violating_campaigns:
        title += ", the first that violates"
    return {
        title: functools.partial(decision_space, result.problem, result.replay(index)),
        **panels,
    }


def _of_sweep(result: SweepResult) -> "Figure":
    if len(result.shape) > 2:
        raise ValueError(
            f"a summary shows a sweep over one or two axes, not {len(result.shape)}; use "
            "to_xarray() to select from it"
        )
    own = list(sweeps.first_point(result).statistics)[:_OWN]
    names = ["violation_probability", "mean_gap" if sweeps.has_gap(result) else "mean_cost", *own]
    counts = (result[index].unsafe_recommendations for index in np.ndindex(result.shape))
    if any(x is not None and x.without_violation for x in counts):
        names.insert(1, "unsafe_recommendation_probability")
    figure, axes = _grid(len(names))
    draw: Callable[..., Any] = sweeps.sweep_curve if len(result.shape) == 1 else sweeps.heat_map
    for name, ax in zip(names, axes, strict=True):
        draw(result, name, ax=ax)
    table = result._table()
    return style.headed(figure, [table.title, *(x for x in table.notes if x.startswith("warning"))])


def _grid(count: int) -> tuple["Figure", list[Any]]:
    """So many panels, in rows of up to three."""
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = style.figure(-(-count // columns), columns)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]
