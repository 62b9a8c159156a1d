"""The course of a real campaign, and its forecast."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevop.campaigns.campaign import Campaign
from jaxevop.campaigns.files.headings import heading
from jaxevop.campaigns.forecast import RANGE, Forecast
from jaxevop.campaigns.status import CampaignStatus
from jaxevop.plots.style import BLUE, VERMILION
from jaxevop.statistics.estimate import binomial

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def campaign_history(campaign: Campaign | CampaignStatus, *, axes: Any = None) -> np.ndarray:
    """Draw each response with its limits, and each input with its reference, against the cycle.

    Args:
        campaign: A real campaign or its status.
        axes: One for each response and then each input; by default those of a new figure.

    Returns:
        The axes, as a flat array.
    """
    status = campaign.status() if isinstance(campaign, Campaign) else campaign
    settings = status._record.settings
    panels = len(settings.responses) + len(settings.inputs)
    axes = _new_axes(panels) if axes is None else np.ravel(axes)
    if len(axes) != panels:
        raise ValueError(
            f"axes must hold {panels}, one for each response and each input, not {len(axes)}"
        )
    for ax, name in zip(axes, [*settings.responses, *settings.inputs], strict=True):
        (_draw_response if name in settings.responses else _draw_input)(ax, status, name)
        ax.set_ylabel(heading(settings, name), parse_math=False)
        ax.set_xlabel("cycle")
        ax.set_xlim(-0.5, status.cycles + 1.5)
        _finish(ax)
    return axes


def campaign_forecast(forecast: Campaign | Forecast, *, axes: Any = None) -> np.ndarray:
    """Draw the gain with its range, and the chance of a violation, against further runs.

    Args:
        forecast: From ``Campaign.forecast``; or a campaign, for its usual forecast.
        axes: One for the gain and one for the chance; by default those of a new figure.

    Returns:
        The two axes, as an array.
    """
    found = forecast.forecast() if isinstance(forecast, Campaign) else forecast
    axes = _new_axes(2) if axes is None else np.ravel(axes)
    if len(axes) != 2:
        raise ValueError(f"axes must hold 2, for the gain and the violations, not {len(axes)}")
    runs, plants = np.arange(found.gains.shape[1]), len(found.gains)
    gains = np.quantile(found.gains, [0.5, (1 - RANGE) / 2, (1 + RANGE) / 2], axis=0)
    counts = found.violated.sum(axis=0).tolist()
    intervals = {hits: binomial(hits, plants, 0.95) for hits in set(counts)}
    risks = 100 * np.array([(x.value, x.low, x.high) for x in map(intervals.get, counts) if x]).T
    gain = f"improvement of {found.goal}" + (f" ({found.unit})" if found.unit else "")
    panels = (
        (gains, BLUE, gain, "median", "90% of the plants"),
        (
            risks,
            VERMILION,
            "chance of a violation (%)",
            f"share of {plants} plants",
            "95% interval",
        ),
    )
    for ax, ((middle, low, high), colour, title, line, band) in zip(axes, panels, strict=True):
        ax.step(runs, middle, where="post", color=colour, label=line, clip_on=False)
        ax.fill_between(runs, low, high, step="post", color=colour, alpha=0.2, lw=0, label=band)
        ax.set(xlabel="more runs", xlim=(0, runs[-1]))
        ax.set_ylabel(title, parse_math=False)
        _finish(ax)
    axes[1].set_ylim(0, max(5, 1.1 * risks.max()))
    return axes


def _finish(ax: "Axes") -> None:
    ax.locator_params(axis="x", integer=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1,
        handletextpad=0.4,
    )


def _new_axes(panels: int) -> np.ndarray:
    """So many axes on a new figure, in rows."""
    import matplotlib.pyplot as plt

    columns = max(2, round(np.sqrt(panels / 2)))
    rows = -(-panels // columns)
    figure = plt.figure(figsize=(5 * columns, 2.9 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(panels)])


def _draw_response(ax: "Axes", status: CampaignStatus, name: str) -> None:
    record, settings = status._record, status._record.settings
    told = [(e, value) for e in status.experiments if e.is_valid for value in e.readings(name)]
    cycles = np.array([e.cycle for e, _ in told])
    values = np.array([value for _, value in told])
    ax.plot(cycles, values, "o", color="0.45", markersize=3.5, fillstyle="none", label="measured")
    if name == settings.goal:
        closed = np.unique(cycles[cycles <= status.cycles])
        means = [values[cycles == cycle].mean() for cycle in closed]
        ax.plot(closed, means, color=BLUE, label="mean of the cycle")
    past = np.zeros(len(told), bool)
    for limit in settings.limits:
        if limit.response == name:
            style, side = ("--", "max") if limit.sign > 0 else (":", "min")
            edges = np.arange(status.cycles + 3)
            bounds = np.array([record.bound(limit, cycle) for cycle in edges.tolist()], float)
            label = f"{side} {limit.value:g}"
            ax.step(edges - 0.5, bounds, style, where="post", color="black", label=label)
            past |= np.array([record.violates(limit, e.cycle, x) for e, x in told], bool)
    if past.any():
        ax.plot(cycles[past], values[past], "X", color=VERMILION, markersize=8, label="violation")


def _draw_input(ax: "Axes", status: CampaignStatus, name: str) -> None:
    run = [e for e in status.experiments if e.measured and e.is_valid]
    cycles, values = [e.cycle for e in run], [e.point[name] for e in run]
    ax.plot(cycles, values, "o", color="0.45", markersize=3.5, fillstyle="none", label="as run")
    ax.plot([d.reference[name] for d in status.decisions], color=BLUE, label="reference")
    if trips := [(e.cycle, e.point[name]) for e in status.experiments if e.tripped]:
        ax.plot(*zip(*trips, strict=True), "X", color=VERMILION, markersize=8, label="tripped")
    pending = [status.experiments[number - 1] for number in status.pending]
    cycles, values = [e.cycle for e in pending], [e.point[name] for e in pending]
    ax.plot(cycles, values, "+", color="black", label="pending")
