"""The geometry of Theorem 1."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.plots import arguments, style
from jaxevop.theory import satisfies_backoff

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VIEW = 4.0
"""The most that is shown of a long polytope, in radii."""


def lipschitz_polytope(
    values: Numbers,
    lipschitz: Numbers,
    radius: Numbers,
    *,
    centre: Numbers | None = None,
    inputs: Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The ball of experiments and each constraint's Lipschitz polytope, which should contain it.

    Of more than two inputs it shows a section through the centre. A section can look safe when
    the whole ball isn't, so the legend then says whether the back-off is met.

    Args:
        values: The constraints at the centre, or upper bounds on them, shape ``(m,)``.
        lipschitz: The constants κ, shape ``(m, n)``.
        radius: The ball's radius, or one for each input.
        centre: The point u*; by default the origin.
        inputs: The two to show, from 0; by default those that add most to the back-offs.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes, with equal scales, so that a ball is round.
    """
    values, lipschitz, radii, centre = _checked(values, lipschitz, radius, centre)
    shown = arguments.shown_inputs(inputs, (lipschitz * radii / -values[:, None]).max(axis=0))
    if len(shown) != 2:
        raise ValueError("a polytope is drawn over two inputs; for one, see theory.safe_radius")
    verdict = None
    if len(radii) > 2:
        met = satisfies_backoff(values, lipschitz, radii)
        verdict = f"section; back-off {'met' if met else 'not met'}"
    ax = style.axes(ax)
    middle, radii = centre[shown], radii[shown]
    with np.errstate(divide="ignore"):  # a constant of 0 makes a strip
        reaches = np.minimum(-values[:, None] / lipschitz[:, shown], 1e4 * radii.max())
    corners = np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]])
    for j, reach in enumerate(reaches):
        line: dict[str, Any] = style.next_series(ax)[0] | {"marker": "none"}
        name = "Lipschitz polytope" + (f" of $g_{{{j + 1}}}$" if len(values) > 1 else "")
        ax.plot(*(middle + corners * reach).T, label=name if j < style.MAX_SERIES else None, **line)
    angles = np.linspace(0, 2 * np.pi, 361)
    ball = middle + radii * np.column_stack([np.cos(angles), np.sin(angles)])
    ax.fill(*ball.T, facecolor=style.PALE_BLUE, edgecolor="black", label="excitation ball")
    ax.plot(*middle, "o", color="black", markersize=4, label="centre $u^*$")
    half = 1.3 * np.clip(reaches.max(axis=1).min(), radii.max(), _VIEW * radii.max())
    ax.set(xlim=middle[0] + [-half, half], ylim=middle[1] + [-half, half], aspect="equal")
    ax.set(xlabel=f"$u_{{{shown[0] + 1}}}$", ylabel=f"$u_{{{shown[1] + 1}}}$")
    style.legend(ax, verdict)
    return ax


def _checked(
    values: Numbers, lipschitz: Numbers, radius: Numbers, centre: Numbers | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    values = checks.vector("values", values)
    checks.require("values", values, lambda x: x < 0, "below 0 for a polytope to have an inside")
    lipschitz = np.atleast_2d(checks.array("lipschitz", lipschitz))
    checks.require("lipschitz", lipschitz, lambda x: x >= 0, "0 or more")
    if lipschitz.shape[:-1] != values.shape or not lipschitz.size:
        raise ValueError(
            f"lipschitz must have a row for each of the {len(values)} values, and at least one, "
            f"not shape {lipschitz.shape}"
        )
    n = lipschitz.shape[1]
    radius = checks.require("radius", checks.vector("radius", radius), lambda x: x > 0, "above 0")
    centre = np.zeros(n) if centre is None else checks.vector("centre", centre)
    checks.require("radius", radius, lambda x: len(x) in (1, n), f"one number or {n}")
    checks.require("centre", centre, lambda x: len(x) == n, f"{n} numbers")
    return values, lipschitz, radius * np.ones(n), centre
