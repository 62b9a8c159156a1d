"""GpEvop on the suite, with wrong models, and on hard plants: ``python -m benchmarks.gp_evop``.

A gap is the share of the start's that is left. Budgets are in experiments for each input, n. All
sections take about 20 minutes on two cores.
"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxevop as je
from benchmarks import sections
from jaxevop.studies.suite import gap_left

ENOUGH = 3000  # campaigns without a violation put the risk under 1e-3, with 95% confidence
FEW = 96  # give a gap to within about 5%
LEAST_GAP = 1e-3  # in a ratio, smaller gaps count as this


def run(problem, algorithm, campaigns, per_input, seed=0):
    budget = per_input * problem.n_inputs
    return je.study(problem, algorithm, campaigns, experiments=budget, seed=seed, progress=False)


def unsafe(result):
    return round(result.risk.value * result.campaigns)


def ratio(first, second):
    return max(gap_left(first), LEAST_GAP) / max(gap_left(second), LEAST_GAP)


def geometric_mean(values):
    return np.exp(np.mean(np.log(values), axis=0))


def suite():
    """The gaps of GpEvop and, after the stroke, PooledEvop; and their unsafe campaigns."""
    sections.header("Problem", "10 n", "20 n", "80 n", "Unsafe at 20 n", "Unsafe at 80 n")
    ratios = []
    for name, make in je.problems.SUITE.items():
        problem = make()
        counts = {10: 2 * FEW, 20: ENOUGH, 80: ENOUGH if problem.n_inputs == 2 else FEW}
        pairs = [
            [run(problem, x, count, budget) for x in (je.GpEvop(), je.PooledEvop())]
            for budget, count in counts.items()
        ]
        gaps = (f"{gap_left(a):.2g} / {gap_left(b):.2g}" for a, b in pairs)
        risks = (f"{unsafe(a)} / {unsafe(b)} of {a.campaigns:,}" for a, b in pairs[1:])
        sections.row(name, *gaps, *risks)
        ratios.append([ratio(*pair) for pair in pairs])
    sections.row(
        "Geometric mean of the ratio", *(f"{x:.2f}" for x in geometric_mean(ratios)), "", ""
    )
    sections.row("Worst ratio", *(f"{x:.2f}" for x in np.max(ratios, axis=0)), "", "")


def models():
    """The gap with a wrong model over that with none: at 10 n if useful, and at 20 n if not."""
    budgets = {"inexact": 10, "simplified": 10, "loose": 20, "mirrored": 20}
    simplified = "williams-otto", "cstr", "williams-otto2", "benoit"
    sections.header("Problem", *budgets, "Unsafe at 20 n")
    ratios = {kind: [] for kind in budgets}
    for name in [*je.problems.SUITE, "benoit"]:
        problem, cells, risks = je.problems.BUILT_IN[name](), [], []
        count = 1000 if problem.n_inputs == 2 else FEW
        for kind, budget in budgets.items():
            if kind == "simplified" and name not in simplified:
                cells.append("")
                continue
            algorithm = je.GpEvop(je.problems.rough_model(problem, kind))
            long = run(problem, algorithm, count, 20)
            helped = long if budget == 20 else run(problem, algorithm, FEW, budget)
            ratios[kind].append(ratio(helped, run(problem, je.GpEvop(), FEW, budget)))
            cells.append(f"{ratios[kind][-1]:.2f}")
            risks.append(unsafe(long))
        sections.row(name, *cells, f"{', '.join(map(str, risks))} of {count:,}")
    sections.row("Geometric mean", *(f"{geometric_mean(x):.2f}" for x in ratios.values()), "")


def faults():
    """The case studies at 80 n, with 1% of readings missing and 1% off by 20σ."""
    sections.header("Problem", "Failed", "Unsafe", "Gap", "Over that with clean readings")
    for problem in je.problems.williams_otto(), je.problems.polystyrene(), je.problems.cstr():
        noises = (je.noise.Gaussian(missing=x, outliers=x) for x in (0.01, 0.0))
        spoilt, clean = (
            run(problem.replace(noise_model=noise), je.GpEvop(), count, 80)
            for noise, count in zip(noises, (ENOUGH, 4 * FEW), strict=True)
        )
        counts = spoilt.failed_campaigns, f"{unsafe(spoilt)} of {ENOUGH:,}"
        sections.row(
            problem.name, *counts, f"{gap_left(spoilt):.2g}", f"{ratio(spoilt, clean):.2f}"
        )


def _walled(u, params):
    cost, constraints = _RANDOM_PLANT(u, params["plant"])
    rise = params["rates"] * constraints / params["plant"]["scale"][1:]
    return cost, params["plant"]["scale"][1:] * jnp.expm1(rise) / params["rates"]


_RANDOM_PLANT = je.problems.random_problem(inputs=1, constraints=1).plant


def walled(seed, inputs=2, constraints=2):
    """A random problem whose limits look flat, and grow e times steeper over 0.04 to 0.2."""
    base = je.problems.random_problem(seed, inputs=inputs, constraints=constraints)
    params = {
        "plant": base.params,
        "rates": np.random.RandomState(seed).uniform(5, 25, constraints),
    }
    return base.replace(plant=_walled, params=params, optimal_cost=base.optimal_cost)


def _kinked(seed):
    return je.problems.random_problem(seed, inputs=2, constraints=2, pieces=3)


FAMILIES = {
    "smooth": lambda seed: je.problems.random_problem(seed, inputs=2, constraints=2),
    "walls": walled,
    "kinks, marked": _kinked,
    "kinks, not marked": lambda seed: _kinked(seed).replace(kinked=None),
}


def caution():
    """On 40 random problems with 2 inputs, 96 campaigns each, at 20 n: unsafe campaigns (gap)."""
    levels = 0.5, 0.75, 1.0, 1.5
    sections.header("Limits", *(f"`caution={x:g}`" for x in levels))
    for name, make in FAMILIES.items():
        problems, cells = [make(seed) for seed in range(1000, 1040)], []
        for level in levels:
            found = [run(x, je.GpEvop(caution=level), FEW, 20) for x in problems]
            gap = geometric_mean([max(gap_left(x), LEAST_GAP) for x in found])
            cells.append(f"{sum(map(unsafe, found))} ({gap:.2g})")
        sections.row(name, *cells)


def decision():
    """The seconds of one `tell` and `ask` with 10 inputs and 5 limits, after 200 experiments."""
    problem, algorithm = je.problems.random_problem(0, inputs=10, constraints=5), je.GpEvop()
    task, rng = problem.task, np.random.RandomState(0)

    @jax.jit
    def decide(state, probes, measured):
        state, _ = algorithm.tell(task, state, probes, measured)
        return state, algorithm.ask(task, state)

    def measure(points):
        true = np.column_stack(problem.evaluate(task.unscale(points)))
        return true + task.noise * rng.standard_normal(true.shape)

    state = algorithm.init(task, measure(task.start[None])[0], jax.random.key(0))
    probes = algorithm.ask(task, state)
    for _ in range(200):
        measured, began = measure(probes.points), time.perf_counter()
        state, probes = jax.block_until_ready(decide(state, probes, measured))
    print(f"{time.perf_counter() - began:.3g} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections.run(__doc__, [suite, models, faults, caution, decision])
