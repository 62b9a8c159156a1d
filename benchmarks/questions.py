"""Own statistics and surrogates: ``python -m benchmarks.questions [SECTION ...]``."""

import time
import warnings

import jax.numpy as jnp
import numpy as np

import jaxevop as je
from benchmarks import sections
from jaxevop.studies import sobol
from jaxevop.studies.by_parameter import ByParameter
from tests.scipy_plants import williams_otto

STATISTICS = {
    "none": None,
    "a boolean": lambda trace: trace.violated,
    "a constraint's highest value": lambda trace: trace.constraints[:, 1].max(),
    "the mean measured cost": lambda trace: trace.measured_cost.sum() / trace.made.sum(),
    "an input's highest value": lambda trace: jnp.where(trace.made, trace.points[:, 1], 0).max(),
}


def fastest(studies, repeats=5):
    """The least time of each, taken in turns after a first call that compiles."""
    seconds = np.empty((1 + repeats, len(studies)))
    for turn, i in np.ndindex(seconds.shape):
        began = time.perf_counter()
        studies[i]()
        seconds[turn, i] = time.perf_counter() - began
    return seconds[1:].min(axis=0)


def statistics():
    """The time of a study with one statistic, over that of a plain one. The target is 1.5."""
    problem = je.problems.cstr()
    for algorithm, campaigns in ((je.Evop(), 1_000_000), (je.PooledEvop(), 100_000)):
        options = [{"statistics": f and {"own": f}} for f in STATISTICS.values()]
        options.append({"keep_campaigns": True})
        run = [lambda a=algorithm, n=campaigns, o=o: je.study(problem, a, n, **o) for o in options]
        seconds = fastest(run)
        for name, ratio in zip([*STATISTICS, "a row each"], seconds / seconds[0], strict=True):
            print(f"{type(algorithm).__name__:12}{name:32}{ratio:.2f}", flush=True)


def surrogate():
    """PooledEvop on a surrogate of the SciPy Williams-Otto: gap within 3%, time within 3 times."""
    exact = je.problems.williams_otto()
    shared = exact.lower, exact.upper, exact.start, exact.cost_noise, exact.constraint_noise
    slow = je.Problem.from_python(williams_otto, *shared, optimal_cost=exact.optimal_cost)
    model = slow.surrogate(calls=500)
    run = [lambda p=problem: je.study(p, je.PooledEvop()) for problem in (exact, model)]
    seconds, gaps = fastest(run), [study().mean_gap for study in run]
    print(f"{slow.plant.calls} calls, errors {model.surrogate_error.round(4)}σ")
    print(f"gap {gaps[1]} against {gaps[0]}: {gaps[1].value / gaps[0].value - 1:+.2%}")
    print(f"time {seconds[1] / seconds[0]:.2f} times the built-in plant's")


def bowl(inputs, shape):
    """A bowl behind a curved limit, with σ at about 1% of each output's range.

    ``shape`` adds to both outputs a ripple of height 3σ and so many periods across the box, or a
    kink through the optimum.
    """
    rng = np.random.default_rng(inputs)
    tilts = rng.uniform(0.5, 1.5, (3, inputs))
    tilts /= tilts.sum(axis=1, keepdims=True)

    def plant(u):
        if shape == "kink":
            extra = 30 * jnp.abs(tilts[2] @ u - 0.55)
        else:
            extra = 3 * jnp.sin(2 * np.pi * shape * (tilts[2] @ u))
        cost = jnp.log1p(3 * tilts[0] @ (u - 0.8) ** 2)
        return cost + 0.01 * extra, [jnp.tanh(tilts[1] @ u**2 - 0.35) + 0.01 * extra]

    return je.Problem(plant, [0] * inputs, [1] * inputs, [0.25] * inputs, 0.01, [0.01])


def limits():
    """With 500 calls: the larger error in σ, and PooledEvop's gain and risk beside the plant's."""
    for shape in (0, 1, 4, "kink"):
        for inputs in (2, 4, 8, 16):
            problem = bowl(inputs, shape)
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                model = problem.surrogate(calls=500)
                warned = bool(said)
                results = [je.study(p, je.PooledEvop(), 2000) for p in (problem, model)]
            exact, fitted = (r.mean_cost_by_cycle[0] - r.mean_cost.value for r in results)
            risks = " and ".join(f"{r.violation_probability.value:.3g}" for r in results)
            print(
                f"shape {shape!s:5}{inputs:3} inputs: error {model.surrogate_error.max():6.2g}σ"
                f"{', warned' if warned else '':9} gain {fitted / exact - 1:+7.1%}  risks {risks}",
                flush=True,
            )


def shares():
    """by_parameter on made-up rows with a known truth: the shares, and the bins' coverage."""
    rng = np.random.default_rng(0)

    def effect(x, violated, cost, **more):
        rows = {"params.x": x, "violated": violated, "failed": x < 0, "final_cost": cost} | more
        return ByParameter.of(rows, 5, 0.95, "", [])["x"]

    sections.header("Violations, of 100,000", "True share", "Mean of 100", "Standard deviation")
    for width, chance in ((3e-4, 1), (2e-3, 1), (4e-3, 0.5), (0.1, 0.2), (1, 0.002)):
        draws = (rng.random((2, 100_000)) for _ in range(100))
        found = [
            sobol.first_order(x, (abs(x - 0.5) < width / 2) & (luck < chance)).value
            for x, luck in draws
        ]
        truth = chance * (1 - width) / (1 - chance * width)
        numbers = (f"{x:.3f}" for x in (truth, np.mean(found), np.std(found)))
        sections.row(f"{width * chance * 1e5:,.0f}", *numbers)
    sections.header("Draws, in 1,000 bins", "A risk of 0.02", "An exponential cost")
    for plants, campaigns in ((None, 50), (None, 2000), (50, 2000)):
        held = []
        for _ in range(200):
            plant = np.arange(campaigns) % (plants or campaigns)
            x, luck = rng.random((2, plants or campaigns))[:, plant]
            violated = rng.random(campaigns) < 0.04 * luck
            found = effect(x, violated, -np.log(luck), **{"plant": plant} if plants else {})
            pairs = zip(found.violation_probability, found.mean_cost, strict=True)
            held += [(a.low <= 0.02 <= a.high, b.low <= 1 <= b.high) for a, b in pairs]
        label = f"{plants} plants" if plants else f"{campaigns:,} campaigns"
        sections.row(label, *(f"{x:.1%}" for x in np.mean(held, axis=0)))


if __name__ == "__main__":
    sections.run(__doc__, [statistics, surrogate, limits, shares])
