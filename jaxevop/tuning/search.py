"""Find good settings: a coarse scan, then descent on smoothed statistics of the hard campaign."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxevop.statistics import smoothing
from jaxevop.tuning.space import Space
from jaxevop.tuning.trials import RADIUS_ERROR, Trials, off_by

SCAN_SHARE = 0.2
"""The part of the search's campaigns that the scan gets."""

PAIRS = 8
"""How many antithetic pairs of settings a step simulates."""

WIDTHS = (0.2, 0.03)
"""The standard deviation of the settings that are sampled, in the first and the last step."""

AIM = 0.3
"""The penalty at which risk and cost pull equally hard."""

_MOST_WEIGHT = 3.0
_LONGEST_STEP = 0.3
_RUNGS = (-1, 0, 1, 2, 3, 4.5, 6.5, 9, 13, 20)  # in last widths


class Step(NamedTuple):
    """One step of the optimiser.

    Attributes:
        settings: Where it stood.
        width: The standard deviation of the settings sampled there, about a fraction of each.
        mean_cost: The mean final cost of the settings sampled there.
        violation_probability: Their share of campaigns that violated, failed or made an unsafe
            recommendation.
    """

    settings: dict[str, Any]
    width: float
    mean_cost: float
    violation_probability: float


def scan(trials: Trials, space: Space, points: np.ndarray, limit: float) -> np.ndarray:
    """The points in order: those within the limit by their cost, then the others by their risk."""
    counts = trials.run([space.algorithm(point) for point in points], trials.batch)
    return points[np.lexsort((counts.mean_cost, np.maximum(counts.risk, limit)))]


def spread_out(ranked: np.ndarray, count: int) -> list[np.ndarray]:
    """The best few of some ranked points, and ever fewer of the others."""
    return list(ranked[np.unique(np.geomspace(1, len(ranked) / 2 + 1, count).astype(int) - 1)])


def default_optimizer(steps: int) -> Any:
    """Adam with a short memory, whose steps shrink with the smoothing."""
    import optax

    rate = optax.exponential_decay(WIDTHS[0] / 2, steps, WIDTHS[1] / WIDTHS[0])
    return optax.adam(rate, b1=0.6, b2=0.9)


def descend(
    trials: Trials,
    space: Space,
    point: np.ndarray,
    limit: float,
    optimizer: Any,
    steps: int,
    rng: np.random.Generator,
) -> tuple[list[np.ndarray], list[Step]]:
    """Descend from a point. Returns ladders of ever safer points through the end, and the steps.

    The gradients of the cost and of the penalty ``log(1 + risk / limit)`` are those of a parabolic
    smoothing, with the radius also off by a random error. Each is divided by its statistic's
    spread, so at a constrained optimum they cancel at weight 1, whatever the cost's units.
    """
    campaigns = 2 * trials.batch
    limit = max(limit, 1 / campaigns)  # a smaller risk can't be seen here; the ladders reach it
    update = _updater(optimizer)
    state = optimizer.init(jnp.asarray(point, float))
    history, riskier = [], np.zeros_like(point)
    for width in np.geomspace(*WIDTHS, steps):
        offsets, weights = _pairs(len(point), rng)
        errors = rng.uniform(-1, 1, PAIRS) * RADIUS_ERROR
        samples = zip(np.concatenate([offsets, -offsets]), np.tile(errors, 2), strict=True)
        algorithms = [off_by(space.algorithm(point + width * z), error) for z, error in samples]
        counts = trials.run(algorithms, campaigns)
        cost = np.ma.masked_invalid(counts.mean_cost)
        mean_cost = float(cost.mean()) if cost.count() else np.nan
        history.append(
            Step(space.values(point), float(width), mean_cost, counts.risk.mean().item())
        )

        penalty = np.log1p(counts.risk / limit)
        weight = min(penalty.mean() / AIM, _MOST_WEIGHT)
        risk_slope = _slope(penalty, weights)
        gradient = _slope(cost.filled(mean_cost), weights) + weight * risk_slope
        riskier = 0.85 * riskier + min(weight, 1) * risk_slope
        change, state = update(gradient, state, point, width)
        change = np.clip(np.nan_to_num(np.asarray(change)), -_LONGEST_STEP, _LONGEST_STEP)
        moved = np.maximum(point + change, space.floor)
        point = point if space.algorithm(moved) is None else moved

    # The radius has the steepest effect on risk, but its good range is narrow: try without it too.
    ways = [-way / (np.linalg.norm(way) or 1) for way in (riskier, riskier * space.margins)]
    return [point + rung * WIDTHS[1] * way for way in ways for rung in _RUNGS], history


def _pairs(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """``smoothing.pairs`` whose offsets have variance 1, at right angles as far as they can be."""
    draws = rng.standard_normal((-(-PAIRS // size), size, min(size, PAIRS)))
    directions = np.concatenate(np.linalg.qr(draws).Q.swapaxes(1, 2))[:PAIRS]
    offsets, weights = smoothing.pairs(directions, 1 - rng.random((PAIRS, 1)), size)
    deviation = np.sqrt((size + 2) / (5 * size))
    return offsets / deviation, weights * deviation


def _slope(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The smoothed gradient times the width, over the values' spread."""
    spread = values.std()
    if not spread > 1e-12 * np.abs(values).max():
        return np.zeros(weights.shape[1])
    return (values[:PAIRS] - values[PAIRS:]) @ weights / (PAIRS * spread)


def _updater(optimizer: Any) -> Any:
    """The optimiser's step. One that searches a line or needs a value gets a local quadratic."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def update(gradient: Any, state: Any, point: Any, width: Any) -> Any:
        def model(other: Any) -> Any:
            return jnp.sum((other - point + width * gradient) ** 2) / (2 * width)

        extras = {"value": model(point), "grad": gradient, "value_fn": model}
        return optimizer.update(gradient, state, point, **extras)

    return update
