"""Risk against gap, for each problem of a suite."""

from typing import TYPE_CHECKING

from jaxevop.plots import arguments, style
from jaxevop.studies.suite import SuiteResult, gap_left

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 4
_CLOSED = 1e-5  # a smaller share of the start's gap is drawn here


def risk_against_gap(suite: SuiteResult) -> "Figure":
    """Each algorithm's risk against the share of the start's gap that it leaves.

    A hollow mark is an upper bound, where no violation or unsafe recommendation was seen.

    Args:
        suite: From ``jaxevop.suite``.

    Returns:
        A figure with a panel for each problem. Keep it with ``savefig``.
    """
    arguments.require_kind("suite", suite, SuiteResult, "jaxevop.suite")
    if not suite.results:
        raise ValueError("the suite has no finished study, as it was interrupted; run it again")
    labels = list(dict.fromkeys(label for row in suite.results.values() for label in row))
    columns = min(len(suite.results), _COLUMNS)
    rows = -(-len(suite.results) // columns)
    figure, panels = style.figure(rows, columns)
    figure.set_size_inches(max(3.2 * columns, 7), 2.6 * rows + 1.2)
    for ax in panels[1 : len(suite.results)]:
        ax.sharex(panels[0])
        ax.sharey(panels[0])
    for ax in panels:
        ax.set(xscale="log", yscale="log")
    for (name, row), ax in zip(suite.results.items(), map(style.axes, panels), strict=False):
        for label in labels:  # each keeps its look, also where another was skipped
            look = style.next_series(ax)[0]
            look.update(linestyle="none", markersize=8)
            ax.plot([], [], label=label, **look)
            look["gid"] = None
            if (result := row.get(label)) is None or result.mean_gap is None:
                continue
            risk = result.risk or result.violation_probability
            left = max(gap_left(result), _CLOSED)
            if risk.value > 0:
                ax.vlines(left, risk.low, risk.high, look["color"])
                ax.plot(left, risk.value, **look)
            else:
                ax.plot(left, risk.high, markerfacecolor="none", **look)
        if any(result.mean_gap is None for result in row.values()):
            style.note(ax, "the optimal cost is unknown")
        ax.set_title(name, parse_math=False)
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
    panels[0].autoscale_view()  # over all panels, lest a high risk fall outside
    low, high = panels[0].get_xlim()
    panels[0].set_xlim(min(low / 1.5, 0.08), max(high, 1.5))  # at least two labelled ticks
    for ax in panels[len(suite.results) :]:
        ax.remove()
    figure.supylabel("risk")
    figure.suptitle(
        "Across: the mean gap over that of the start. Lower left is better.\n"
        "A hollow mark is the upper bound where no campaign was unsafe."
    )
    style.shared_legend(figure, style.MAX_SERIES)
    return figure
