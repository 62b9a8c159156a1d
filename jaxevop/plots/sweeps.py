"""A statistic over the grid of a sweep."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxevop.core import checks
from jaxevop.core.display import distinct
from jaxevop.plots import arguments, style
from jaxevop.studies import report
from jaxevop.studies.sweep_result import SweepResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROBABILITY = "violation_probability"
_NAMES = {
    "mean_violations": "violations a campaign",
    "mean_cost": "mean final cost",
    "mean_gap": "mean gap to the optimum",
    "mean_experiment_cost": "mean cost of an experiment",
}
_WRITTEN_CELLS = 7
_MOST_TICKS = 8
"""A heat map with at most this many columns and rows has its numbers written in."""


class _Axis(NamedTuple):
    """A swept setting along a plot's axis. Vectors and repeated values are evenly spaced ticks."""

    name: str
    order: np.ndarray
    positions: np.ndarray
    ticks: list[str] | None
    log: bool

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> "_Axis":
        if values.ndim > 1 or not 1 < len(np.unique(values)) == len(values):
            order = np.arange(len(values))
            return cls(name, order, order, [_text(value) for value in values], False)
        x = np.sort(values)
        wide = len(x) > 2 and x[0] > 0 and x[-1] >= 8 * x[0]
        log = bool(wide and _unevenness(np.log(x)) < _unevenness(x))
        return cls(name, np.argsort(values), x, None, log)

    def edges(self) -> np.ndarray:
        x = np.log(self.positions) if self.log else self.positions
        padded = np.pad(x, 1, "reflect", reflect_type="odd") if len(x) > 1 else np.arange(-1, 2)
        return self.middles(np.exp(padded) if self.log else padded)

    def middles(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(x[1:] * x[:-1]) if self.log else (x[1:] + x[:-1]) / 2

    def label(self, ax: "Axes", side: str, cells: bool = False) -> None:
        """With ``cells``, as in a heat map, every tick is one of the swept values."""
        axis = ax.xaxis if side == "x" else ax.yaxis
        axis.set_label_text(self.name, parse_math=False)
        if self.log:
            ax.set(**{f"{side}scale": "log"})
        if self.ticks is not None:
            axis.set_ticks(self.positions, self.ticks)
        elif cells or (self.log and len(self.positions) <= _WRITTEN_CELLS):
            shown = self.positions[:: -(-len(self.positions) // _MOST_TICKS)]
            axis.set_ticks(shown, distinct(shown, 3))
            axis.set_ticks([], minor=True)


def sweep_curve(
    result: SweepResult,
    statistic: str = _PROBABILITY,
    *,
    log: bool | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A statistic with its intervals against the swept value; a curve for each of a second axis.

    On a log scale, a point at which nothing was seen is an open triangle at its upper bound.

    Args:
        result: A sweep over one axis, or over two with up to 6 values on the second.
        statistic: A name that ``result.values`` takes.
        log: Whether the scale is logarithmic; by default for the built-in probabilities.
        label: The curve's name, for several sweeps on one ``ax``.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, with the first swept setting across.
    """
    axes, (values, low, high), log = _read(result, statistic, log)
    if len(axes) > 2 or values[0].size > style.MAX_SERIES:
        raise ValueError(
            f"a sweep of shape {result.shape} has too many curves; use heat_map for two axes, or "
            "to_xarray() for more"
        )
    names = [label]
    if len(axes) == 2:
        second, prefix = axes[1], f"{label}, " if label else ""
        names = [
            f"{prefix}{second.name} = {_text(x)}" for x in result.axes[second.name][second.order]
        ]
    ax, x = style.axes(ax), axes[0].positions
    columns = (array.reshape(len(x), -1).T for array in (values, low, high))
    for name, y, below, above in zip(names, *columns, strict=True):
        line, unseen = style.next_series(ax)[0], (y == 0) & log
        ax.plot(x, np.where(unseen, np.nan, y), label=name, **line)
        bars = np.column_stack([below, above, np.nan * x])[~unseen].ravel()
        ax.plot(x[~unseen].repeat(3), bars, color=line["color"], linewidth=1.2, gid="intervals")
        if unseen.any():
            faint: dict[str, Any] = line | {
                "marker": "none",
                "alpha": 0.45,
                "lw": 0.8,
                "zorder": 1.9,
                "gid": None,
            }
            ax.plot(x, np.where(unseen, above, y), **faint)
            ax.plot(x[unseen], above[unseen], "v", color=line["color"], mfc="white", gid="bounds")
    if log and (values == 0).any():
        ax.plot([], [], "v", color="black", markerfacecolor="white", label="none seen: upper bound")
    if np.isnan(values).all():
        style.note(ax, "no result")
    elif log:
        _log_scale(ax)
    axes[0].label(ax, "x")
    title = _title(statistic)
    if _has_interval(result, statistic):
        title += f" ({100 * first_point(result).confidence:g}% intervals)"
    ax.set_ylabel(title, parse_math=False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    style.legend_above(ax)
    return ax


def heat_map(
    result: SweepResult,
    statistic: str = _PROBABILITY,
    *,
    log: bool | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A statistic over two swept axes, the first across. Darker is larger.

    On a log scale, cells in which nothing was seen are hatched. Cells without a result are dotted.

    Args:
        result: A sweep over exactly two axes.
        statistic: A name that ``result.values`` takes.
        log: Whether the colours are logarithmic; by default for the built-in probabilities.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, beside which the figure gets a colour bar. Up to 7 by 7 cells have their numbers
        written in.
    """
    axes, (values, _, high), log = _read(result, statistic, log)
    if len(axes) != 2:
        raise ValueError(
            f"a heat map needs a sweep over two axes, not {len(axes)}; use sweep_curve for one, or "
            "to_xarray() for more"
        )
    ax = style.axes(ax)
    unseen, missing = (values == 0) & log, ~np.isfinite(values)
    coloured = np.ma.masked_where(unseen | missing, values)
    edges = [axis.edges() for axis in axes]
    if coloured.count():
        mesh = ax.pcolormesh(*edges, coloured.T, cmap="viridis_r", norm="log" if log else "linear")
        if log and statistic == _PROBABILITY:  # all that can be seen, so that pale means rare
            mesh.set_clim(min(coloured.min(), 1 / max(2, result.values("campaigns").max())), 1)
        ax.figure.colorbar(mesh, ax=ax, label=_title(statistic))
        if max(values.shape) <= _WRITTEN_CELLS:
            _write_cells(ax, axes, coloured, mesh.norm)
    if unseen.any():
        bound = high[unseen].max()
        label = f"none seen (below {bound:.2g})" if np.isfinite(bound) else "none seen"
        _hatch_cells(ax, edges, unseen, "///", label)
    if missing.any():
        _hatch_cells(ax, edges, missing, "..", "no result")
    for axis, side in zip(axes, "xy", strict=True):
        axis.label(ax, side, cells=True)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    ax.spines[:].set_visible(True)
    style.legend_above(ax)
    return ax


def first_point(result: SweepResult) -> Any:
    """The study at the grid's first point, which has the settings that all share."""
    return result[(0,) * len(result.shape)]


def has_gap(result: SweepResult) -> bool:
    """Whether the optimal cost is known at every point."""
    return all(result[index].mean_gap is not None for index in np.ndindex(result.shape))


def _has_interval(result: SweepResult, statistic: str) -> bool:
    return statistic in (*report.ESTIMATES, *report.RISKS, *first_point(result).statistics)


def _read(
    result: SweepResult, statistic: str, log: bool | None
) -> tuple[list[_Axis], list[np.ndarray], bool]:
    """The axes, the statistic and its interval's ends in their order, and whether to take logs."""
    arguments.require_kind("result", result, SweepResult, "jaxevop.sweep")
    if statistic == "mean_gap" and not has_gap(result):
        raise ValueError(
            "the optimal cost isn't known at every point of the sweep; use 'mean_cost'"
        )
    values = result.values(statistic).astype(float)
    own = first_point(result).statistics
    log = statistic in {_PROBABILITY, *report.RISKS} - own.keys() if log is None else bool(log)
    if log and (values < 0).any():
        least = checks.show(np.nanmin(values))
        raise ValueError(f"{statistic} goes down to {least}, so it has no log scale; leave log out")
    ends = [np.full(result.shape, np.nan)] * 2
    if _has_interval(result, statistic):
        ends = [result.values(f"{statistic}_{end}") for end in ("low", "high")]
    axes = [_Axis.of(name, x) for name, x in result.axes.items()]
    order = np.ix_(*(axis.order for axis in axes))
    return axes, [array[order] for array in (values, *ends)], log


def _log_scale(ax: "Axes") -> None:
    """A logarithmic vertical axis of at least a decade, labelled at powers of ten alone."""
    ax.set_yscale("log")
    ax.tick_params(axis="y", which="minor", labelleft=False)
    low, high = ax.dataLim.minposy, ax.dataLim.y1
    if 0 < low <= high < 100 * low:
        decades = np.array([np.floor(np.log10(low)), np.ceil(np.log10(high))])
        decades[0] = min(decades[0], decades[1] - 1)
        ax.update_datalim(np.column_stack([decades, 10**decades]), updatex=False)
        ax.autoscale_view()


def _hatch_cells(
    ax: "Axes", edges: list[np.ndarray], cells: np.ndarray, hatch: str, label: str
) -> None:
    look: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.65", "hatch": hatch, "lw": 0}
    (x, y), (i, j) = edges, np.nonzero(cells)
    ax.bar(x[i], np.diff(y)[j], np.diff(x)[i], y[j], align="edge", label=label, **look)


def _write_cells(ax: "Axes", axes: list[_Axis], values: np.ma.MaskedArray, shade: Any) -> None:
    across, up = (axis.middles(axis.edges()) for axis in axes)
    for (i, j), value in np.ma.ndenumerate(values):
        colour = "white" if shade(value) > 0.45 else "black"
        place = across[i], up[j]
        text = f"{value:.2g}" if abs(value) < 1 else f"{value:.4g}"
        ax.text(*place, text, ha="center", va="center", fontsize="x-small", color=colour)


def _unevenness(x: np.ndarray) -> float:
    return np.diff(x).max() / np.diff(x).min()


def _text(value: np.ndarray) -> str:
    numbers = ", ".join(f"{x:.4g}" for x in np.ravel(value)[:3])
    if np.size(value) > 3:
        numbers += ", …"
    return f"({numbers})" if np.ndim(value) else numbers


def _title(statistic: str) -> str:
    return _NAMES.get(statistic, statistic.replace("_", " "))
