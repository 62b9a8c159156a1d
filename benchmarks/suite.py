"""Every algorithm on the suite at equal budgets: ``python -m benchmarks.suite [--folder DIR]``.

Each algorithm's settings are searched on each problem, with the plant known, and then measured on
other noise. It takes about half an hour on two cores, and goes on from its folder.
"""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy.stats import qmc

import jaxevop as je
from benchmarks import sections
from benchmarks.shield import RECKLESS, steepest
from jaxevop.simulation.settings import assign
from jaxevop.studies.suite import gap_left

PER_INPUT = 20
ALLOWED = 0.005  # the share of unsafe campaigns that a setting may show in its second test
TRIES = 5
DEFAULTS = "PooledEvop, defaults"


def spreads(problem):
    """Each output's standard deviation over the box."""
    places = qmc.Sobol(problem.n_inputs, seed=0).random(2**10)
    outputs = jax.jit(problem.evaluate)(problem.lower + places * (problem.upper - problem.lower))
    return np.nanstd(np.column_stack(outputs), axis=0)


def contenders(problem):
    """Each algorithm, the values of its settings to search, and how many campaigns to measure."""
    small, sizes, slopes = problem.n_inputs <= 2, spreads(problem), steepest(problem)
    radii, noise = [0.0125, 0.025, 0.05, 0.1, 0.2], problem.constraint_noise
    given = {"capacity": PER_INPUT * problem.n_inputs, "amplitude": sizes, "length_scale": 0.2}
    priors = {
        "length_scale": [0.1, 0.2, 0.4, 0.8, 1.6],
        "beta": [2, 3, 5],
        "amplitude": np.outer([0.3, 1, 3] if small else [1], sizes),
    }
    bounds = {"noise_bound": np.outer([2, 3.5, 5], noise), "length_scale": [0.2, 0.8]}
    bounds["lipschitz"] = [x * slopes for x in (0.25, 0.5, 1)]
    losbo = je.Losbo(slopes, noise_bound=5 * noise, grid=101 if small else None, **given)
    margins = {"noise_margin": [2, 3, 5], "slope_margin": [0, 3, 6, 12]}
    barrier = {"smoothness": [[1], [5], [25]], "barrier_weight": [0.01, 0.1, 1]}
    pooled = {"length_scale": [0.125, 0.25, 0.5], "noise_margin": [3, 4, 5]}
    shield = {"algorithm.radius": radii, "risk": [1e-3, 0.05], "lipschitz": bounds["lipschitz"]}
    # On a grid over four inputs or more, one campaign takes seconds, so few settings are tried.
    # SafeOpt then gets the constants too, with which it finds its expanders much sooner.
    few = {"length_scale": [0.4, 1.6], "beta": [3]}
    return {
        DEFAULTS: (je.PooledEvop(), {}, 2000),
        "PooledEvop": (je.PooledEvop(), {"radius": radii[2:]} | pooled, 2000),
        "Evop": (je.Evop(), {"radius": radii} | margins, 2000),
        "LogBarrier": (je.LogBarrier(), {"radius": radii} | barrier, 2000),
        "Shielded": (je.Shielded(RECKLESS, slopes), shield, 1000),
        "SafeLineBO": (
            je.SafeLineBO(**given),
            priors | {"max_experiments": [5, 30]},
            1000 if small else 200,
        ),
        "SafeOpt": (
            je.SafeOpt(lipschitz=None if small else slopes, **given),
            priors if small else few,
            1000 if small else 16,
        ),
        "Losbo": (
            losbo,
            bounds if small else {"lipschitz": bounds["lipschitz"][::2]},
            1000 if small else 16,
        ),
    }


def searched(problem, algorithm, axes, campaigns, **options):
    """The settings with the least gap that pass two tests of their risk, or else the safest."""
    if not axes:
        return {}
    grid = je.sweep(
        problem, algorithm, axes, max(campaigns // 32, min(campaigns // 8, 16)), seed=1, **options
    )
    risks, gaps = (grid.values(name).ravel() for name in ("risk_high", "mean_gap"))
    settings = [
        {name: values[i].tolist() for (name, values), i in zip(grid.axes.items(), at, strict=True)}
        for at in np.ndindex(grid.shape)
    ]
    order = np.lexsort((gaps, risks))
    # Settings that are nearly as good tend to fail alike, so the later tries are farther apart.
    chosen = order[np.unique(np.geomspace(1, np.sum(risks == risks.min()), TRIES).astype(int) - 1)]
    tested = []
    for i in chosen if campaigns >= 200 else []:
        pair = assign(problem, algorithm, settings[i])
        tested.append(je.study(*pair, campaigns // 2, seed=2, **options).risk.value)
        if tested[-1] <= ALLOWED:
            break
    return settings[chosen[np.argmin(tested or [0])]]


def measured(problem, algorithm, axes, campaigns, file):
    """The result, which is kept in a file beside its settings."""
    if not file.exists():
        options = {"experiments": PER_INPUT * problem.n_inputs}
        options |= {"chunk_size": 2} if campaigns < 200 else {}
        settings = searched(problem, algorithm, axes, campaigns, **options)
        file.with_suffix(".settings").write_text(json.dumps(settings))
        je.study(*assign(problem, algorithm, settings), campaigns, **options).save(file)
    return je.load(file)


def table(options):
    """The share of the gap that is left; in brackets, the share of unsafe campaigns, if any."""
    folder, results = Path(options.folder), {}
    folder.mkdir(exist_ok=True)
    for name, make in je.problems.SUITE.items():
        problem = make()
        row = results[name] = {
            label: measured(problem, *contender, folder / f"{name} {label}.json")
            for label, contender in contenders(problem).items()
        }
        if len(results) == 1:
            sections.header("Problem", "Inputs", *row)
        safe = [x for label, x in row.items() if x.risk.value <= ALLOWED and label != DEFAULTS]
        best = min(safe, key=gap_left, default=None)
        sections.row(name, problem.n_inputs, *(cell(x, x is best) for x in row.values()))
    gaps = np.array([[gap_left(x) for x in row.values()] for row in results.values()])
    means = np.exp(np.log(np.maximum(gaps, 1e-3)).mean(axis=0))
    sections.row("Geometric mean", "", *(f"{x:.2g}" for x in means))
    je.plots.risk_against_gap(je.SuiteResult(results, False)).savefig(folder / "suite.png", dpi=80)


def cell(result, best):
    gap = f"**{gap_left(result):.2g}**" if best else f"{gap_left(result):.2g}"
    return f"{gap} ({result.risk.value:.2g})" if result.risk.value else gap


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    flags = {"--folder": {"default": "suite", "help": "where the results and the figure go"}}
    sections.run(__doc__, [table], options=flags)
