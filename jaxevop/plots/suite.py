"""Risk against gap, for each problem of a suite."""

from typing import TYPE_CHECKING

from jaxevop.plots import style
from jaxevop.studies.suite import Suite, share_left

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 4
_CLOSED = 1e-5  # a smaller share of the start's gap is drawn here


def risk_against_gap(suite: Suite) -> "Figure":
    """A panel for each problem. A hollow mark is an upper bound, where no violation was seen."""
    columns = min(len(suite.results), _COLUMNS)
    rows = -(-len(suite.results) // columns)
    figure, panels = style.figure(rows, columns)
    figure.set_size_inches(max(3.2 * columns, 7), 2.6 * rows + 1.2)
    for (name, row), ax in zip(suite.results.items(), map(style.axes, panels), strict=False):
        for label, result in row.items():
            risk, left = result.violation_probability, max(share_left(result), _CLOSED)
            look = style.next_series(ax)[0]
            look.update(linestyle="none", markersize=8)
            ax.plot([], [], label=label, **look)
            look["gid"] = None
            if result.violating_campaigns:
                ax.vlines(left, risk.low, risk.high, look["color"])
                ax.plot(left, risk.value, **look)
            else:
                ax.plot(left, risk.high, markerfacecolor="none", **look)
            if ax is not panels[0]:
                ax.sharex(panels[0])
                ax.sharey(panels[0])
        ax.set(title=name, xscale="log", yscale="log")
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    low, high = panels[0].get_xlim()
    panels[0].set_xlim(min(low / 1.5, 0.08), max(high, 1.5))  # at least two labelled ticks
    for ax in panels[len(suite.results) :]:
        ax.remove()
    figure.supylabel("violation probability")
    figure.suptitle(
        "Across: the mean gap over that of the start. Lower left is better.\n"
        "A hollow mark had no violation, and stands at the upper end of its interval."
    )
    style.shared_legend(figure, style.MAX_SERIES)
    return figure
