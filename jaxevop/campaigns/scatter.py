"""Estimate the noise of the responses from a campaign's own experiments."""

from typing import NamedTuple

import numpy as np

from jaxevop.campaigns.record import Record

FAR_ABOVE = 2.0
"""Repeats must scatter by this many stated σ to be reported."""

FAR_ABOVE_FIT = 3.0
"""The same for residuals, which also hold whatever the fit leaves out."""

FALSE_ALARM = 1e-4
"""The probability with which noise of the stated σ would scatter as much."""

_REACH = 2.5
_RECENT_CYCLES = 12
_MAX_DESIGN = 200_000


class Scatter(NamedTuple):
    """A response's observed standard deviation, and whether repeats or residuals show it."""

    deviation: float
    repeats: bool


def excess_scatter(record: Record) -> dict[str, Scatter]:
    """The responses whose recent results scatter far more than their stated σ."""
    settings = record.settings
    recent = record.cycles()[-_RECENT_CYCLES - 1 :]
    done = [e for cycle in recent for e in cycle if record.is_complete(e)]
    if len(done) < 2:
        return {}
    points = [settings.scale(e.point if settings.takes_points_as_run else e.asked) for e in done]
    offsets = (np.array(points) - settings.scale(record.reference)) / settings.radius
    values = np.array([[e.measured[name] for name in settings.responses] for e in done])
    found = {}
    for repeats, factor, (squares, freedom) in (
        (False, FAR_ABOVE_FIT, _about_a_fit(offsets, values)),
        (True, FAR_ABOVE, _among_repeats(offsets, values)),
    ):
        if freedom == 0:
            continue
        for (name, response), square, column in zip(
            settings.responses.items(), squares, values.T, strict=True
        ):
            noise = max(response.noise, 1e-9 * np.max(np.abs(column)), 1e-100)
            deviation = float(np.sqrt(square / freedom))
            if deviation > factor * noise and _beyond_chance(deviation / noise, freedom):
                found[name] = Scatter(deviation, repeats)
            elif repeats and freedom >= 4 and deviation < factor * noise:
                # Repeats that agree show that it was the fit which was poor.
                found.pop(name, None)
    return found


def _beyond_chance(ratio: float, freedom: int) -> bool:
    """The χ² test of an observed standard deviation against the stated one."""
    from scipy.special import chdtrc

    return chdtrc(freedom, freedom * ratio**2) < FALSE_ALARM


def _among_repeats(offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int]:
    """Sums of squares about the mean of each repeated point, and their degrees of freedom."""
    _, group, sizes = np.unique(
        np.round(offsets, 5) + 0.0, axis=0, return_inverse=True, return_counts=True
    )
    means = np.zeros((len(sizes), values.shape[1]))
    np.add.at(means, group.ravel(), values)
    residuals = values - (means / sizes[:, None])[group.ravel()]
    return np.sum(residuals**2, axis=0), len(values) - len(sizes)


def _about_a_fit(offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int]:
    """The same about a quadratic through the experiments near the reference."""
    near = np.linalg.norm(offsets, axis=1) <= _REACH
    x, y = offsets[near], values[near]
    i, j = np.triu_indices(x.shape[1])
    if len(x) < 2 or len(x) * len(i) > _MAX_DESIGN:
        return np.zeros(values.shape[1]), 0
    design = np.column_stack([np.ones(len(x)), x, x[:, i] * x[:, j]])
    coefficients, _, rank, _ = np.linalg.lstsq(design, y - y.mean(axis=0))
    return np.sum((y - y.mean(axis=0) - design @ coefficients) ** 2, axis=0), len(x) - int(rank)
