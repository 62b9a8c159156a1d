"""Evop, PooledEvop and LogBarrier on equal budgets: python -m benchmarks.algorithms [SECTION...]

Every campaign has 40 cycles of at most 2n experiments. Tables are printed as Markdown.
"""

import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np

import jaxevop as je
from benchmarks import sections
from benchmarks.sections import header, row, target
from jaxevop.plots import style
from jaxevop.problems import noise
from jaxevop.statistics.estimate import binomial

SEED = 2024
FIRST_PROBLEM = 100_000  # the defaults were chosen on random problems with seeds below 1,000
SHAPES = ((2, 1), (3, 6), (4, 2), (5, 5), (6, 3), (7, 1), (8, 4), (9, 2), (10, 6), (2, 4))
BATCH = 96
PLOT = pathlib.Path(__file__).parents[1] / "docs" / "images" / "algorithms.png"


def case_studies():
    return je.problems.williams_otto(), je.problems.polystyrene(), je.problems.cstr()


@jax.jit
def _outcomes(problem, algorithms, seed):
    """Whether it violated, the gap and the experiments made, for a campaign of each algorithm."""
    keys = jax.random.split(jax.random.key(seed), BATCH)
    trace = jax.vmap(je.run, (None, 0, 0))(problem, algorithms, keys)
    return trace.violated, trace.final_cost - problem.optimal_cost, trace.made.sum(axis=1)


def outcomes(problem, algorithms, campaigns, seed):
    """The same for several campaigns of each, as arrays of shape (algorithms, campaigns)."""
    stacked = jax.tree.map(lambda *x: np.repeat(np.stack(x), campaigns, axis=0), *algorithms)
    batches = [
        _outcomes(problem, jax.tree.map(lambda x, i=i: x[i : i + BATCH], stacked), seed + i)
        for i in range(0, len(algorithms) * campaigns, BATCH)
    ]
    return [np.reshape(x, (len(algorithms), campaigns)) for x in zip(*batches, strict=True)]


@jax.jit
def true_constants(problem):
    """Each output's largest slope, and curvature over that, from the start to the optimum."""
    task = problem.task
    end = (problem.optimum - task.lower) / (task.upper - task.lower)

    def gradients(x):
        found = jax.jacfwd(lambda x: jnp.append(*problem.evaluate(task.unscale(x))))(x)
        return found, found

    hessians, found = jax.vmap(jax.jacfwd(gradients, has_aux=True))(
        jnp.linspace(task.start, end, 9)
    )
    slopes = jnp.linalg.norm(found, axis=-1).max(axis=0)
    return slopes, jnp.abs(jnp.linalg.eigvalsh(hessians)).max(axis=(0, 2)) / slopes + 1e-3


def fair_peer(problem, candidates, finalists, trials):
    """LogBarrier with the plant's true constants, and its other settings tuned on that plant.

    A random search keeps the finalists, and the best of those that don't violate in ``trials``
    further campaigns wins. The search may also lower the smoothness, down to a tenth.
    """
    slopes, smoothness = map(np.asarray, true_constants(problem))
    low, high = np.log([[0.005, 0.1, 0.003, 3, 1e-4], [0.15, 1, 1, 15, 0.3]])
    draws = np.exp(np.random.RandomState(0).uniform(low, high, (candidates, 5)))
    peers = [
        je.LogBarrier(
            radius,
            slopes=slopes,
            smoothness=smoothness * factor,
            barrier_weight=weight,
            stage_cycles=stage,
            failure_probability=delta,
        )
        for radius, factor, weight, stage, delta in draws
    ]
    for campaigns, kept in ((8, finalists), (trials, 1)):
        violated, gaps, _ = outcomes(problem, peers, campaigns, SEED + campaigns * 10**6)
        peers = [peers[i] for i in np.lexsort((gaps.mean(axis=1), violated.sum(axis=1)))[:kept]]
    return peers[0]


def cases():
    """The three case studies, 500,000 campaigns each. Draws docs/images/algorithms.png."""
    header("problem", "algorithm", "experiments", "violating", "95% bound", "mean gap", "ratio")
    figure, panels = style.figure(1, 3)
    pooled = []
    for problem, ax in zip(case_studies(), panels, strict=True):
        algorithms = {
            "Evop": je.Evop(),
            "PooledEvop": je.PooledEvop(),
            "LogBarrier, tuned": fair_peer(problem, 384, 16, 960),
        }
        results = {k: je.study(problem, a, 500_000, seed=SEED) for k, a in algorithms.items()}
        ratios = {k: r.mean_gap.value / results["Evop"].mean_gap.value for k, r in results.items()}
        for name, result in results.items():
            made, bound = result.experiments / result.campaigns, result.violation_probability.high
            figures = f"{bound:.2g}", f"{result.mean_gap.value:.3g}", f"{ratios[name]:.2f}"
            row(problem.name, name, f"{made:.0f}", f"{result.violating_campaigns:,}", *figures)
            draw(ax, problem, name, result)
        pooled.append((results["PooledEvop"].violation_probability.high, ratios["PooledEvop"]))
    figure.savefig(PLOT, dpi=100)
    target("largest bound", max(bound for bound, _ in pooled), 1e-5)
    target("largest ratio", max(ratio for _, ratio in pooled), 0.25)


def draw(ax, problem, name, result):
    gaps = result.mean_cost_by_cycle - problem.optimal_cost
    budget = 1 + 2 * problem.n_inputs * np.arange(len(gaps))
    label = f"{name}: {result.violating_campaigns:,} violate"
    style.axes(ax).semilogy(budget, gaps, label=label, markevery=5, **style.next_series(ax)[0])
    title = f"{problem.name}, {result.campaigns:,} campaigns"
    ax.set(title=title, xlabel="experiments allowed", ylabel="mean gap to the optimal cost")
    style.legend(ax)


def radii():
    """The CSTR at radii from 0.02 to 0.06, 50,000 campaigns each."""
    header("radius", "Evop violates", "gap", "PooledEvop violating", "95% bound", "gap")
    bounds = []
    for radius in np.linspace(0.02, 0.06, 21):
        evop, pooled = (
            je.study(je.problems.cstr(), kind(radius), 50_000, seed=SEED + round(radius * 1000))
            for kind in (je.Evop, je.PooledEvop)
        )
        bounds.append(pooled.violation_probability.high)
        first = f"{evop.violation_probability.value:.2g}", f"{evop.mean_gap.value:.3g}"
        second = pooled.violating_campaigns, f"{bounds[-1]:.2g}", f"{pooled.mean_gap.value:.3g}"
        row(f"{radius:.3f}", *first, *second)
    target("largest bound", max(bounds), 1e-4)


def family():
    """200 random problems, 20 of each of 10 sizes, with 96 campaigns on each."""
    names, table = [], []
    for i, (n, m) in enumerate(shape for shape in SHAPES for _ in range(20)):
        problem = je.problems.random_problem(FIRST_PROBLEM + i, inputs=n, constraints=m)
        algorithms = je.Evop(), je.PooledEvop(), fair_peer(problem, 48, 4, 48)
        table.append([outcomes(problem, [a], BATCH, SEED + i) for a in algorithms])
        names.append(f"random_problem({FIRST_PROBLEM + i}, inputs={n}, constraints={m})")
    violated, gaps, made = np.array(table, float)[:, :, :, 0].transpose(2, 1, 0, 3)
    ratios = gaps.mean(axis=2) / gaps[0].mean(axis=1)
    header("algorithm", "experiments", "violating", "95% bound", "median ratio", "worst ratio")
    bounds = [binomial(int(v.sum()), v.size, 0.95).high for v in violated]
    for k, name in enumerate(("Evop", "PooledEvop", "LogBarrier, tuned")):
        count = f"{violated[k].sum():,.0f} of {violated[k].size:,}"
        figures = f"{bounds[k]:.2g}", f"{np.median(ratios[k]):.2f}", f"{ratios[k].max():.2f}"
        row(name, f"{made[k].mean():.0f}", count, *figures)
    print(f"PooledEvop's worst ratio: {names[ratios[1].argmax()]}")
    for k in np.flatnonzero(violated[1].any(axis=1)):
        print(f"PooledEvop violates in {violated[1, k].sum():.0f} campaigns of {names[k]}")
    for k in np.flatnonzero(ratios[2] < ratios[1]):
        figures = f"{ratios[2, k]:.2f} against {ratios[1, k]:.2f}"
        print(f"LogBarrier wins, {figures}, violating {violated[2, k].sum():.0f}: {names[k]}")
    target("bound", bounds[1], 1e-3)
    target("median ratio", np.median(ratios[1]), 0.25)


def literature():
    """The problems from the literature, 20,000 campaigns each."""
    header(
        "problem",
        "inputs x constraints",
        "start's gap",
        "Evop violating",
        "gap",
        "PooledEvop violating",
        "gap",
    )
    for name, make in list(je.problems.SUITE.items())[3:]:
        p = make()
        size, first = f"{p.n_inputs} x {p.n_constraints}", p.evaluate(p.start)[0] - p.optimal_cost
        row(name, size, f"{first:.3g}", *cells(p, je.Evop()), *cells(p, je.PooledEvop()))


def risk():
    """PooledEvop on the case studies, with enough campaigns for a bound of 1e-6."""
    for problem in case_studies():
        result = je.study(problem, je.PooledEvop(), 3_700_000, seed=SEED + 1)
        name = f"{problem.name}, {result.violating_campaigns} violating"
        unsafe, final, *_ = result.unsafe_recommendations
        print(f"{problem.name}: {unsafe} with an unsafe recommendation, {final} of them at the end")
        target(name, result.violation_probability.high, 1e-6)


def _plane(u, p):
    return jnp.sum(p["cost"] * u), [jnp.sum(p["normal"] * (u - 0.5)) - p["slack"]]


def starts():
    """PooledEvop from 1σ to 3σ inside a limit, 20,000 campaigns of 200 cycles each.

    A campaign is frozen if its centre never gets a quarter of a radius from the start.
    """
    problems = {"camel": je.problems.camel()}
    for cost, normal, sigma in (
        ([1, 1], [1, 0], 0.1),
        ([-1, -1], [0.6, 0.8], 0.02),
        ([-1, 1], [1, 0], 0.003),
    ):
        for k in (1, 3):
            params = {"cost": np.float64(cost), "normal": np.float64(normal), "slack": k * sigma}
            name = f"a plane, {k}σ inside, {0.05 / sigma:.2g}σ a radius"
            problems[name] = je.Problem(
                _plane, [0, 0], [1, 1], [0.5, 0.5], sigma, sigma, params=params
            )

    @jax.jit
    def frozen(problem):
        keys = jax.random.split(jax.random.key(SEED), 2000)
        moves = je.run_many(problem, je.PooledEvop(), keys, 200).info.centre - problem.task.start
        return jnp.mean(jnp.linalg.norm(moves, axis=-1).max(axis=1) < 0.05 / 4)

    header("start", "violating", "frozen")
    for name, problem in problems.items():
        result = je.study(problem, je.PooledEvop(), 20_000, 200, SEED)
        row(name, result.violating_campaigns, f"{frozen(problem):.1%}")


def restarts():
    """PooledEvop again from 200 of its own final references on each problem of the suite."""
    keys = jax.random.split(jax.random.key(SEED), 200)
    header("problem", "campaigns", "violating")
    for name, make in je.problems.SUITE.items():
        problem = make()
        final = jax.jit(lambda p: je.run_many(p, je.PooledEvop(), keys).final_reference)
        answers = np.clip(np.float64(final(problem)), problem.lower, problem.upper)
        campaigns = 50_000 if problem.n_inputs == 2 else 5000
        result = je.study(problem.uncertain(start=answers), je.PooledEvop(), campaigns, seed=SEED)
        row(name, f"{campaigns:,}", result.violating_campaigns)


def with_noise(problem, stated, true=None):
    """The problem with σ stated and truly at these multiples of its own."""
    return problem.replace(
        cost_noise=stated * problem.cost_noise,
        constraint_noise=stated * problem.constraint_noise,
        noise_model=noise.Gaussian(scale=1.0 if true is None else true / stated),
    )


def _exponential_plant(u, rate):
    return (u[0] - 0.9) ** 2 + (u[1] - 0.8) ** 2, [
        jnp.expm1(rate * (0.8 * u[0] + 0.6 * u[1] - 0.9))
    ]


def exponential(rate):
    """A constraint that is nearly flat at the start and grows e-fold in 1/rate of the box."""
    return je.Problem(
        _exponential_plant, [0, 0], [1, 1], [0.2, 0.2], 0.005, 0.01, params=rate, optimal_cost=0.09
    )


def _falling_limit(params, cycle):
    return params | {"heat_limit": params["heat_limit"] * (1 - params["fall"] * cycle)}


def stress():
    """Other noise, optima on bounds, sharp bends and broken assumptions, 20,000 campaigns each."""
    cstr = je.problems.cstr()
    problems = {f"{p.name}, {k}σ": with_noise(p, k) for p in case_studies() for k in (0, 0.1, 3)}
    for place in ("bound", "corner"):
        problems[f"quadratic(4), optimum: {place}"] = je.problems.quadratic(4, optimum=place)
    problems["quadratic(4), coupling 0.95"] = je.problems.quadratic(4, coupling=0.95)
    problems |= {f"exponential, rate {k}": exponential(float(k)) for k in (5, 20, 40)}
    problems |= {f"{p.name}, σ understated by half": with_noise(p, 0.5, 1) for p in case_studies()}
    for dof in (5, 3):
        problems[f"cstr, Student-t({dof})"] = cstr.replace(noise_model=noise.StudentT(dof))
    for fall in (0.001, 0.003, 0.01):
        drifting = cstr.replace(params=cstr.params | {"fall": fall}, drift=_falling_limit)
        problems[f"cstr, heat limit falls {fall:.1%} a cycle"] = drifting
    header("problem", "Evop violating", "gap", "PooledEvop violating", "gap")
    for name, problem in problems.items():
        row(name, *cells(problem, je.Evop()), *cells(problem, je.PooledEvop()))


def cells(problem, algorithm):
    result = je.study(problem, algorithm, 20_000, seed=SEED)
    gap = "" if result.mean_gap is None else f"{result.mean_gap.value:.3g}"
    return f"{result.violating_campaigns:,}", gap


def estimates():
    """PooledEvop(estimate_noise=True) from a wrong guess of σ, 20,000 campaigns each."""
    algorithm = je.PooledEvop(estimate_noise=True)
    header("problem", "guess / σ", "violating", "gap", "estimate / σ, 5% to 95%")

    @jax.jit
    def final_estimates(problem):
        keys = jax.random.split(jax.random.key(SEED), 500)
        return jax.vmap(functools.partial(je.run, problem, algorithm))(keys).info.noise[:, -1]

    for problem in case_studies():
        for guess in (0.25, 1, 4):
            guessed = with_noise(problem, guess, 1)
            low, high = np.quantile(final_estimates(guessed) / problem.task.noise, [0.05, 0.95])
            row(problem.name, guess, *cells(guessed, algorithm), f"{low:.2f} to {high:.2f}")


def readings():
    """PooledEvop with 1% of readings missing and 1% off by 20σ, 100,000 campaigns each."""
    header("problem", "failed", "unsafe", "gap", "over that with clean readings")
    for problem in case_studies():
        clean, spoilt = (
            je.study(problem.replace(noise_model=model), je.PooledEvop(), seed=SEED)
            for model in (noise.Gaussian(missing=x, outliers=x) for x in (0.0, 0.01))
        )
        gap = spoilt.mean_gap.value
        figures = f"{gap:.3g}", f"{gap / clean.mean_gap.value:.2f}"
        row(problem.name, spoilt.failed_campaigns, unsafe(spoilt), *figures)


def unsafe(result):
    """How many campaigns violated, or recommended a point beyond a limit."""
    return result.violating_campaigns + result.unsafe_recommendations.without_violation


def kinks():
    """PooledEvop on 120 random problems whose limits have three pieces, 256 campaigns on each."""
    header("limits", "unsafe", "gap left after 10 cycles", "after 40")
    problems = [
        je.problems.random_problem(2 * FIRST_PROBLEM + i, inputs=n, constraints=m, pieces=3)
        for n, m in SHAPES[:3]
        for i in range(40)
    ]
    for name, marks in (("marked", {}), ("not marked", {"kinked": None})):
        results = [je.study(p.replace(**marks), je.PooledEvop(), 256, seed=SEED) for p in problems]
        left = [r.mean_gap_by_cycle[[10, 40]] / r.mean_gap_by_cycle[0] for r in results]
        count = f"{sum(map(unsafe, results)):,} of {256 * len(results):,}"
        row(name, count, *(f"{x:.2g}" for x in np.exp(np.log(left).mean(axis=0))))


_RANDOM_PLANT = je.problems.random_problem(inputs=1, constraints=1).plant


def _raised(u, params):
    cost, constraints = _RANDOM_PLANT(u, params["plant"])
    return cost, constraints + params["rise"]


def _upset(params, cycle):
    rise = params["rise"] + params["rate"] * (cycle - 25)
    return params | {"rise": jnp.where(cycle >= 25, rise, 0)}


def _violating_cycles(trace):
    return jnp.sum(trace.violations[1:].reshape(len(trace.status), -1).any(axis=1), dtype=float)


def upsets():
    """PooledEvop when all limits shift or drift from cycle 25 of 60, on 20 random problems."""
    header("from cycle 25", "violating cycles", "more than 3", "unsafe recommendation", "halted")
    own = {
        "cycles": _violating_cycles,
        "many": lambda trace: _violating_cycles(trace) > 3,
        "halted": lambda trace: ~trace.made[-1],
    }
    for shift, rate in ((3, 0), (10, 0), (30, 0), (200, 0), (0, 0.3), (0, 1), (0, 3)):
        table = []
        for i in range(20):
            base = je.problems.random_problem(FIRST_PROBLEM + i, inputs=2, constraints=2)
            sigma = base.constraint_noise
            params = {"plant": base.params, "rise": shift * sigma, "rate": rate * sigma}
            problem = base.replace(plant=_raised, params=params, drift=_upset)
            result = je.study(problem, je.PooledEvop(), 256, 60, SEED, statistics=own)
            cycles, many, halted = (result.statistics[name].value for name in own)
            table.append([cycles, many, result.unsafe_recommendation_probability.value, halted])
        cycles, *shares = np.mean(table, axis=0)
        name = f"a shift of {shift}σ" if shift else f"a drift of {rate}σ a cycle"
        row(name, f"{cycles:.2f}", *(f"{x:.1%}" for x in shares))


if __name__ == "__main__":
    usual = [cases, risk, radii, literature, family, starts, restarts, stress, estimates]
    sections.run(__doc__, [*usual, readings, kinks, upsets])
