"""Estimate the noise of the responses from a campaign's own experiments."""

from typing import NamedTuple

import numpy as np

from jaxevop.campaigns.analysis.surface import readings_of, stated_noise
from jaxevop.campaigns.history.record import Record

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
    """A response's observed and stated standard deviation, and whether repeats show it."""

    deviation: float
    stated: float
    repeats: bool


def excess_scatter(record: Record) -> dict[str, Scatter]:
    """The responses whose recent results scatter far more than their stated σ."""
    settings = record.settings
    recent = [e for cycle in record.cycles()[-_RECENT_CYCLES - 1 :] for e in cycle]
    points = {e.number: settings.scale(e.point) for e in recent}
    found = {}
    for name in settings.needed:
        # One wrong value has a warning of its own, and is no reason to raise σ.
        sound = [e for e in recent if not e.doubts.keys() & {name, *settings.start}]
        readings = readings_of(sound, name)
        if len(readings) < 2:
            continue
        offsets = np.array([points[r.experiment.number] for r in readings])
        offsets = (offsets - settings.scale(record.reference)) / settings.radius
        values = np.array([reading.value for reading in readings])
        stated = float(np.sqrt(np.mean(stated_noise(settings, name, readings) ** 2)))
        noise = max(stated, 1e-9 * np.max(np.abs(values)), 1e-100)
        for repeats, factor, (square, freedom) in (
            (False, FAR_ABOVE_FIT, _about_a_fit(offsets, values)),
            (True, FAR_ABOVE, _among_repeats(offsets, values)),
        ):
            deviation = float(np.sqrt(square / freedom)) if freedom else 0.0
            if deviation > factor * noise and _beyond_chance(deviation / noise, freedom):
                found[name] = Scatter(deviation, stated, repeats)
            elif repeats and freedom >= 4 and deviation < factor * noise:
                # Repeats that agree show that it was the fit which was poor.
                found.pop(name, None)
    return found


def _beyond_chance(ratio: float, freedom: int) -> bool:
    """The χ² test of an observed standard deviation against the stated one."""
    from scipy.special import chdtrc

    return chdtrc(freedom, freedom * ratio**2) < FALSE_ALARM


def _among_repeats(offsets: np.ndarray, values: np.ndarray) -> tuple[float, int]:
    """The sum of squares about the mean of each repeated point, and its degrees of freedom."""
    _, group, sizes = np.unique(
        np.round(offsets, 5) + 0.0, axis=0, return_inverse=True, return_counts=True
    )
    residuals = values - (np.bincount(group.ravel(), values) / sizes)[group.ravel()]
    return float(residuals @ residuals), len(values) - len(sizes)


def _about_a_fit(offsets: np.ndarray, values: np.ndarray) -> tuple[float, int]:
    """The same about a quadratic through the experiments near the reference."""
    near = np.linalg.norm(offsets, axis=1) <= _REACH
    x, y = offsets[near], values[near]
    i, j = np.triu_indices(x.shape[1])
    if len(x) < 2 or len(x) * len(i) > _MAX_DESIGN:
        return 0.0, 0
    design = np.column_stack([np.ones(len(x)), x, x[:, i] * x[:, j]])
    coefficients, _, rank, _ = np.linalg.lstsq(design, y - y.mean())
    return float(np.sum((y - y.mean() - design @ coefficients) ** 2)), len(x) - int(rank)
