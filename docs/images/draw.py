"""Redraw the pictures of docs/plots.md and the README: python docs/images/draw.py"""

import io
from pathlib import Path

import numpy as np
from PIL import Image

import jaxevop as je
from jaxevop.plots import style

CAMPAIGNS = 20_000
LARGEST = 140_000  # bytes


def save(figure, name, dpi):
    """Write a PNG, with a palette if it would be large without."""
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=dpi)
    image = Image.open(data).convert("RGB")
    if len(data.getvalue()) > LARGEST:
        image = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(Path(__file__).with_name(name), optimize=True)


def overview(problem, results):
    """Evop's first violating campaign, beside PooledEvop's campaign of the same number."""
    index = results["Evop"].first_violating[0]
    figure, axes = style.figure(1, 2)
    figure.set_size_inches(10.5, 4.9)
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        trace = result.replay(index)
        je.plots.decision_space(problem, trace, resolution=401, ax=ax)
        ax.set(xlim=(3, 31), ylim=(10, 34), xlabel="feed of A (L/min)", ylabel="feed of B (L/min)")
        for name_of_limit in list(ax.texts):
            name_of_limit.remove()
        count = f"{np.sum(trace.violations)} of {np.sum(trace.made)} experiments violate"
        share = f"{result.violating_campaigns:,} of {result.campaigns:,} campaigns violate"
        ax.set_title(name, loc="left", fontsize="x-large", fontweight="bold")
        ax.set_title(f"{share}\nin this one, {count}", loc="right", fontsize="medium")
    style.shared_legend(figure, 8)
    return figure


def main():
    problem = je.problems.cstr()
    results = {
        kind.__name__: je.study(problem, kind(0.05), CAMPAIGNS) for kind in (je.Evop, je.PooledEvop)
    }
    save(overview(problem, results), "overview.png", dpi=150)
    save(je.plots.summary(results["Evop"]), "study-summary.png", dpi=100)

    radii = np.linspace(0.04, 0.06, 11)
    figure, (left, right) = style.figure(1, 2)
    grid = {"radius": radii, "noise": [0.5, 1, 2]}
    je.plots.sweep_curve(je.sweep(problem, je.Evop(), grid, CAMPAIGNS), ax=left)
    grid = {"radius": radii, "noise": np.linspace(0.5, 2.5, 9)}
    je.plots.heat_map(je.sweep(problem, je.Evop(), grid, CAMPAIGNS), ax=right)
    save(figure, "sweeps.png", dpi=130)


if __name__ == "__main__":
    main()
