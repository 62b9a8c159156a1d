"""Differentiate a study's hard statistics in named settings."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks
from jaxevop.engine import Engine
from jaxevop.gradients.result import Sensitivity
from jaxevop.gradients.score import derivative_problem, score_slopes
from jaxevop.gradients.smoothing import smoothed_slope
from jaxevop.gradients.windows import DEFAULT_WIDTH, scale
from jaxevop.problems.problem import Problem
from jaxevop.simulation.settings import assign, read

FEWEST_CAMPAIGNS = 100


def sensitivity(
    problem: Problem,
    algorithm: Algorithm,
    settings: str | Sequence[str],
    campaigns: int = 100_000,
    cycles: int = 40,
    seed: int = 0,
    *,
    smoothing: Mapping[str, float] | None = None,
    confidence: float = 0.95,
    progress: bool | None = None,
) -> Sensitivity:
    """The derivatives of the violation probability, the violations and the final cost.

    They are those of the real, hard campaign. A plant parameter gets the unbiased score-function
    estimator where that applies: one plant, an algorithm on a lattice, white Gaussian noise on each
    output that the parameter moves, and slopes from JAX that agree with the plant's own changes at
    every point that a campaign visits. That gives the slope between the jumps which the risk makes
    where a lattice site crosses a limit. Any other derivative is that of the statistic smoothed
    over a parabolic window of the setting, from differences on common random numbers. The result
    says which it is.

    Args:
        problem: The plant and its noise.
        algorithm: What chooses the experiments.
        settings: Names such as ``radius``, ``noise_margin``, ``noise`` (a factor on every σ),
            ``start``, ``start[0]`` or a plant parameter. A list gives a derivative for each entry.
        campaigns: How many to run for all unsmoothed derivatives, and how many pairs for each
            smoothed one.
        cycles: The length of each.
        seed: Decides all noise.
        smoothing: Half-widths of windows by name, in the setting's units. The default is 2% of its
            value, or for the start and the bounds 2% of the input's range. A plant parameter that
            is named here is smoothed too.
        confidence: The level of the intervals.
        progress: Whether to show a progress bar; by default on a terminal or in a notebook.

    Returns:
        A ``Sensitivity``, with a ``Derivative`` for each statistic and setting.

    >>> import jaxevop as je
    >>> problem = je.Problem(lambda u: (-u[0], [u[0] - 0.58]), [0], [1], [0.3], 0.01, [0.03])
    >>> algorithm = je.Evop(noise_margin=0.5, slope_margin=1)
    >>> result = sensitivity(problem, algorithm, "noise_margin", campaigns=20_000, cycles=10)
    >>> result.violation_probability["noise_margin"].high < 0
    True
    """
    engine = Engine("sensitivity", [(problem, algorithm)], cycles, seed)
    campaigns = checks.integer("campaigns", campaigns, FEWEST_CAMPAIGNS, checks.MAX_CAMPAIGNS)
    confidence = checks.probability("confidence", confidence)
    asked = [settings] if isinstance(settings, str) else list(settings)
    names = list(dict.fromkeys(x for name in asked for x in _entries(problem, algorithm, name)))
    if not names:
        raise ValueError("settings is empty; name at least one, such as 'radius'")
    if not isinstance(smoothing, Mapping | None):
        raise ValueError(f"smoothing must be a dict such as {{'radius': 0.001}}, not {smoothing!r}")
    given = {
        checks.choice("setting in smoothing", entry, names): checks.positive("a smoothing", width)
        for name, width in (smoothing or {}).items()
        for entry in _entries(problem, algorithm, name)
    }

    tried = {x: derivative_problem(engine, problem, algorithm, x) for x in names if x not in given}
    exact = {name: derivative for name, derivative in tried.items() if derivative is not None}
    widths = {x: _width(problem, algorithm, x, given.get(x)) for x in names if x not in exact}
    slopes = {}
    with engine.showing(campaigns * (len(widths) + bool(exact)), progress):
        engine.verify(campaigns=campaigns * (2 * len(widths) + bool(exact)))
        if exact:
            scored = score_slopes(engine, problem, algorithm, list(exact.values()), campaigns)
            slopes = dict(zip(exact, scored, strict=True))
        for name, slope in slopes.items():
            if not np.isfinite(slope.values).all():  # JAX has no slope at some site, or a wrong one
                widths[name] = _width(problem, algorithm, name, None)
        for name, width in widths.items():
            slopes[name] = smoothed_slope(engine, problem, algorithm, name, width, campaigns)
    used = {name: widths.get(name, 0.0) for name in names}
    run = campaigns, engine.cycles, engine.seed, confidence
    return Sensitivity(used, *run, slopes, engine.warnings())


def _entries(problem: Problem, algorithm: Algorithm, name: str) -> list[str]:
    """The names of a setting's single numbers."""
    shape = np.shape(read(problem, algorithm, str(name)))
    if len(shape) > (0 if name.endswith("]") else 1):
        raise ValueError(f"{name} has shape {shape}; only numbers and flat lists have names")
    return [f"{name}[{i}]" for i in range(shape[0])] if shape else [name]


def _width(problem: Problem, algorithm: Algorithm, name: str, width: float | None) -> float:
    """The half-width of a setting's window, checked to hold valid settings only."""
    value = float(read(problem, algorithm, name))
    if width is None:
        base, _, index = name.rstrip("]").partition("[")
        sizes = scale(problem, base, read(problem, algorithm, base))
        width = DEFAULT_WIDTH * float(sizes[int(index)] if index else sizes)
    remedy = f"give a width, as smoothing={{{name!r}: ...}}"
    if width == 0:
        raise ValueError(f"{name} is 0, so its window has no default size; {remedy}")
    try:
        for end in (value - width, value + width):
            assign(problem, algorithm, {name: end})
    except ValueError:
        raise ValueError(
            f"the window {value:g} ± {width:g} leaves the values that {name} may take; move it "
            f"inside, or {remedy}"
        ) from None
    return width
