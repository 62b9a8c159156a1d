"""How often the intervals on means hold the truth: ``python -m benchmarks.coverage``.

Each population is a large study's campaigns, whose own mean is the truth for samples from it.
"""

import numpy as np

import jaxevop as je
from benchmarks import sections
from jaxevop.statistics import estimate

SIZES, REPEATS = (10, 30, 100, 1000, 10_000), 1000


def populations():
    """Each with its bounds."""

    def rows(algorithm):
        return je.study(je.problems.cstr(), algorithm, 400_000, keep_campaigns=True).per_campaign

    often, seldom, pooled = (
        rows(je.Evop()),
        rows(je.Evop(slope_margin=7.5)),
        rows(je.PooledEvop()),
    )
    rng, free = np.random.default_rng(0), estimate.UNBOUNDED
    for each in (often, seldom):
        yield (
            f"Violations, in {each['violated'].mean():.1%} of campaigns",
            each["violations"],
            (0, 161),
        )
    yield "Final gap of `Evop`", often["gap"], free
    yield "Final gap of `PooledEvop`", pooled["gap"], free
    yield "Paired difference of gaps", often["gap"] - seldom["gap"], free
    yield "Normal", rng.normal(size=400_000), free
    yield "Lognormal, σ = 1.5", rng.lognormal(0, 1.5, 400_000), free


def means():
    """The percentage of 95% intervals that hold it; in brackets, that of Student's."""
    rng = np.random.default_rng(1)
    sections.header("Values", *(f"{size:,}" for size in SIZES))
    for name, values, bounds in populations():
        truth, cells = values.mean(dtype=float), []
        for size in SIZES:
            held = np.zeros(2)
            for _ in range(REPEATS):
                x = rng.choice(values, size).astype(float)
                plain = estimate.student(x.mean(), x.var(ddof=1) + 1e-300, size, 0.95)
                held += [
                    y.low <= truth <= y.high for y in (estimate.mean_of(x, 0.95, bounds), plain)
                ]
            cells.append("{:.0f} ({:.0f})".format(*100 * held / REPEATS))
        sections.row(name, *cells)


if __name__ == "__main__":
    sections.run(__doc__, [means])
