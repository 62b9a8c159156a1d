"""A whole result on one figure."""

import functools
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxevop.plots import studies, style, sweeps
from jaxevop.plots.traces import decision_space
from jaxevop.studies import report
from jaxevop.studies.result import StudyResult
from jaxevop.studies.sweep_result import SweepResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LETTERS_AN_INCH = 11


def summary(result: StudyResult | SweepResult) -> "Figure":
    """The plots that suit a study, or a sweep over one or two axes: what ``--plot`` writes.

    The figure is made without pyplot, so it needs no display; keep it with ``savefig``. Panels
    with nothing to show are left out: those of violations if there were none, and those that need
    the plant if the result was loaded.
    """
    if isinstance(result, StudyResult):
        return _of_study(result)
    if isinstance(result, SweepResult):
        return _of_sweep(result)
    raise ValueError(
        "result must be a StudyResult or a SweepResult, from jaxevop.study, sweep or load, "
        f"not a {type(result).__name__}"
    )


def _of_study(result: StudyResult) -> "Figure":
    lines = [report.heading(result)]
    if result.campaigns:
        lines.append(f"violation probability {result.violation_probability}")
        panels = _study_panels(result)
        rows = 2 if result.violating_campaigns else 1
        figure, axes = style.figure(rows, len(panels) // rows)
        for ax, (title, draw) in zip(axes, panels.items(), strict=True):
            draw(ax=ax).set_title(title, loc="left", fontsize="medium")
    else:
        figure, (ax,) = style.figure(1, 1)
        ax.set_axis_off()
        style.note(ax, "no campaigns")
    return _headed(figure, lines + [f"warning: {text}" for text in result.warnings[:3]])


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
    if result.problem is None:
        return dict(panels)
    index = [*result.first_violating, 0][0]
    title = f"Campaign {index}" + ", the first that violates" * bool(result.violating_campaigns)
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
    figure, (left, right) = style.figure(1, 2)
    draw: Callable[..., Any] = sweeps.sweep_curve if len(result.shape) == 1 else sweeps.heat_map
    draw(result, ax=left)
    draw(result, "mean_gap" if sweeps.has_gap(result) else "mean_cost", ax=right)
    table = result._table()
    return _headed(figure, [table.title, *(x for x in table.notes if x.startswith("warning"))])


def _headed(figure: "Figure", lines: list[str]) -> "Figure":
    width = int(_LETTERS_AN_INCH * figure.get_figwidth())
    text = "\n".join(textwrap.fill(line, width) for line in lines)
    figure.suptitle(text, fontsize="medium", linespacing=1.5, parse_math=False)
    figure.set_figheight(figure.get_figheight() + 0.2 * text.count("\n"))
    return figure
