"""What all figures share. No meaning rests on colour alone, and no matplotlib setting changes."""

import textwrap
from typing import TYPE_CHECKING, Any

from jaxevop.core import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
SKY = "#56B4E9"
GREY, PALE_BLUE, PALE_RED, ROSE = "0.4", "#DCEBF5", "#FCEFE6", "#EDBB98"

PANEL = (4.8, 3.8)
"""The size of one plot, in inches."""

EXPERIMENT: dict[str, Any] = {
    "linestyle": "none",
    "marker": "o",
    "markersize": 3.5,
    "markeredgewidth": 0.8,
    "markerfacecolor": "none",
    "color": GREY,
}
VIOLATION: dict[str, Any] = {
    "linestyle": "none",
    "marker": "X",
    "markersize": 8,
    "markeredgewidth": 0.6,
    "markeredgecolor": "black",
    "color": VERMILION,
    "zorder": 4,
}
OPTIMAL_COST: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}

_LETTERS_AN_INCH = 11
_LEGEND_LETTERS = 52
_COMPACT: dict[str, Any] = {"labelspacing": 0.35, "handletextpad": 0.5, "columnspacing": 1.3}
_SERIES = (
    (BLUE, "-", "o", ""),
    (VERMILION, "--", "s", "////"),
    (GREEN, "-.", "D", "\\\\\\\\"),
    (PURPLE, ":", "^", "...."),
    (ORANGE, (0, (5, 1, 1, 1, 1, 1)), "P", "xxx"),
    ("black", (0, (8, 2)), "*", "|||"),
)
MAX_SERIES = len(_SERIES)


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new pyplot figure, without the top and right frame."""
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=PANEL, layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {checks.show(ax)}")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure(rows: int, columns: int) -> tuple["Figure", list["Axes"]]:
    """A grid of panels that pyplot doesn't know of, so it needs no display and no closing."""
    from jaxevop.plots.shown import ShownFigure

    made = ShownFigure((PANEL[0] * columns, PANEL[1] * rows + 0.5), dpi=150)
    made.set_layout_engine("constrained", w_pad=0.08, h_pad=0.06)
    return made, list(made.subplots(rows, columns, squeeze=False).flat)


def next_series(ax: "Axes") -> tuple[dict[str, Any], str]:
    """The style of a line, and the hatching of its band, unlike those already on the axes."""
    drawn = sum(str(line.get_gid()).startswith("series") for line in ax.lines)
    colour, dashes, _, hatch = _SERIES[drawn % MAX_SERIES]
    marker = _SERIES[(drawn + drawn // MAX_SERIES) % MAX_SERIES][
        2
    ]  # a repeated colour gets another
    line = {"color": colour, "linestyle": dashes, "marker": marker, "markersize": 4}
    return line | {"gid": f"series-{drawn}"}, hatch


def legend(ax: "Axes", title: str | None = None) -> None:
    """List what is labelled, each label once, where it hides least."""
    if entries := _entries([ax]):
        options: dict[str, Any] = {
            "fontsize": "small",
            "title_fontsize": "small",
            "alignment": "left",
            "title": title,
        } | _COMPACT
        ax.legend(
            entries.values(), entries, loc="best", framealpha=0.92, edgecolor="0.85", **options
        )


def legend_above(ax: "Axes") -> None:
    """The same above the frame, for plots that have no free corner."""
    if entries := _entries([ax]):
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
        options: dict[str, Any] = (
            {"ncols": 2, "frameon": False, "fontsize": "small"} | place | _COMPACT
        )
        ax.legend(entries.values(), entries, **options)


def shared_legend(whole: "Figure", columns: int) -> None:
    """Replace the panels' legends by one below them."""
    entries = _entries(whole.axes)
    for ax in whole.axes:
        if (own := ax.get_legend()) is not None:
            own.remove()
    whole.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        **_COMPACT,
    )


def headed(figure: "Figure", lines: list[str]) -> "Figure":
    """The figure, made taller for these lines above it."""
    width = int(_LETTERS_AN_INCH * figure.get_figwidth())
    text = "\n".join(textwrap.fill(line, width) for line in lines)
    figure.suptitle(text, fontsize="medium", linespacing=1.5, parse_math=False)
    figure.set_figheight(figure.get_figheight() + 0.2 * text.count("\n"))
    return figure


def note(ax: "Axes", text: str) -> None:
    """Say why there is nothing to see."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY)


def _entries(panels: list["Axes"]) -> dict[str, Any]:
    pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in panels)
    return {
        textwrap.fill(label, _LEGEND_LETTERS): handle for pair in pairs for handle, label in pair
    }
