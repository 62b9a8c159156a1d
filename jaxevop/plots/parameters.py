"""The risk and the gap against the parameters that were drawn."""

from typing import TYPE_CHECKING

import numpy as np

from jaxevop.core import checks
from jaxevop.plots import arguments, style
from jaxevop.statistics.estimate import Estimate
from jaxevop.studies.by_parameter import Effect, explains
from jaxevop.studies.result import StudyResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def by_parameter(result: StudyResult, *, bins: int = 10, parameters: int = 4) -> "Figure":
    """The risk and the gap against each drawn parameter, from the one that explains most.

    Args:
        result: A study of an uncertain problem, run with ``keep_campaigns=True``.
        bins: The number of marks in a panel. Each is a bin of ``result.by_parameter(bins)``, with
            its interval.
        parameters: The most parameters to show, each in a column.

    Returns:
        A figure that is made without pyplot; save it with ``savefig``.
    """
    arguments.study(result)
    found = result.by_parameter(bins)
    shown = list(found.items())[: checks.integer("parameters", parameters, 1, 12)]
    figure, panels = style.figure(2, len(shown))
    figure.set_size_inches(max(3.3 * len(shown), 6), 5.6)
    risks, gaps = panels[: len(shown)], panels[len(shown) :]
    for (name, effect), top, bottom in zip(shown, risks, gaps, strict=True):
        _draw(top, effect, effect.violation_probability, effect.explains_risk, style.VERMILION)
        _draw(bottom, effect, effect.mean_gap or effect.mean_cost, effect.explains_gap, style.BLUE)
        top.sharey(risks[0])
        bottom.sharey(gaps[0])
        bottom.set_xlabel(name, parse_math=False)
    highest = max(x.high for _, effect in shown for x in effect.violation_probability)
    risks[0].set(ylabel="violation probability", ylim=(-0.03 * highest, 1.05 * highest))
    gaps[0].set_ylabel("mean final cost" if shown[0][1].mean_gap is None else "mean gap")
    level = f"{100 * result.confidence:g}% intervals"
    return style.headed(
        figure, [f"{found.title}; {level}", *(f"warning: {x}" for x in found.warnings[:3])]
    )


def _draw(ax: "Axes", effect: Effect, means: list[Estimate], share: float, colour: str) -> None:
    value, low, high = np.array([(x.value, x.low, x.high) for x in means]).T
    style.axes(ax).plot(effect.middle, value, "o-", color=colour, markersize=3.5, linewidth=1)
    ax.vlines(effect.middle, low, high, colour, linewidth=1.2)
    ax.set_title(explains(share), loc="left", fontsize="medium")
    ax.locator_params(axis="x", nbins=5)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
