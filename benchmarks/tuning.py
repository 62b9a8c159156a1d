"""Tuning and gradients against their targets: python -m benchmarks.tuning [SECTION ...]"""

import argparse
import functools
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxevop as je
from jaxevop.engine import Engine
from jaxevop.simulation.settings import assign, read
from jaxevop.tuning import search
from jaxevop.tuning.confirm import confirm
from jaxevop.tuning.space import Space
from jaxevop.tuning.trials import Trials
from jaxevop.tuning.tune import batch_size, default_campaigns, distinct

CYCLES, LIMIT = 40, 1e-3
TARGETS = {"williams-otto": 0.5, "polystyrene": 0.5, "cstr": 0.3}
MARGINS = ["radius", "noise_margin", "slope_margin"]


@functools.cache
def gap_at_defaults(name):
    return je.study(je.problems.BUILT_IN[name](), je.Evop(), 20_000).mean_gap.value


@functools.cache
def tuned(name, seed):
    return je.tune(je.problems.BUILT_IN[name](), je.Evop(), CYCLES, LIMIT, seed)


def worst_between(problem, algorithm, radii=16, campaigns=20_000):
    """The highest violation probability that studies find at random radii within 2%."""
    factors = np.random.default_rng(0).uniform(0.98, 1.02, radii)
    others = (algorithm.replace(radius=algorithm.radius * factor) for factor in factors)
    return max(je.study(problem, a, campaigns).violation_probability.value for a in others)


def targets(names, seeds):
    """Evop at 40 cycles and 1e-3. Gaps are over that at the paper's settings."""
    for name in names:
        problem = je.problems.BUILT_IN[name]()
        for seed in seeds:
            result = tuned(name, seed)
            gaps = np.array([result.mean_cost.value, result.worst_mean_cost]) - problem.optimal_cost
            ratio, worst = gaps / gap_at_defaults(name)
            print(
                f"{name} seed {seed}: {result.settings}\n"
                f"  gap {ratio:.3f} (target {TARGETS[name]}), {worst:.3f} at the worst radius;  "
                f"{result.seconds:.0f} s (target 120);  {result.campaigns:,} campaigns\n"
                f"  risk {result.violation_probability}, under {result.upper_bound:.4g} at all "
                f"radii;  worst seen between them {worst_between(problem, result.algorithm):.2g}",
                flush=True,
            )


def random_search(problem, algorithm, settings, seed, ramps):
    """The same region, search budget and confirmation as tune's. Returns the gap and the cost."""
    campaigns, rng = default_campaigns(problem, algorithm, CYCLES), np.random.default_rng(seed)
    space, batch = Space(problem, algorithm, settings), 2 * batch_size(campaigns)
    engine = Engine("random search", [(problem, algorithm)], CYCLES, seed)
    engine.run_at_most(batch)
    trials = Trials(engine, problem, batch)
    shape = (campaigns // batch, len(space.start))
    points = space.scatter(shape[0], rng) if ramps else rng.uniform(space.low, space.high, shape)
    ranked = search.scan(trials, space, points, LIMIT)
    check = confirm(trials, distinct(space, search.spread_out(ranked, 36)), LIMIT, 0.95)
    return check.counts.mean_cost[0] - problem.optimal_cost if check else np.nan, trials.spent


def report(name, seed, outcomes):
    cells = (
        f"{label} {gap / gap_at_defaults(name):.3f} ({spent / 1e6:.1f} million campaigns)"
        for label, (gap, spent) in outcomes.items()
    )
    print(f"{name} seed {seed}:  " + "  ".join(cells), flush=True)


def random(names, seeds):
    """The confirmed gap against random search's, with 3 settings."""
    for name in names:
        for seed in seeds:
            result = tuned(name, seed)
            blind = random_search(je.problems.BUILT_IN[name](), je.Evop(), MARGINS, seed, False)
            report(name, seed, {"tune": (result.mean_gap.value, result.campaigns), "random": blind})


def schedule(names, seeds):
    """The same with 13 settings: 10 factors on the radius too, drawn singly or as ramps."""
    algorithm, settings = je.Evop(schedule=[1] * 10), [*MARGINS, "schedule"]
    for name in names:
        problem = je.problems.BUILT_IN[name]()
        for seed in seeds:
            result = je.tune(problem, algorithm, CYCLES, LIMIT, seed, settings=settings)
            outcomes = {
                "tune": (result.mean_gap.value, result.campaigns),
                "random": random_search(problem, algorithm, settings, seed, False),
                "random ramps": random_search(problem, algorithm, settings, seed, True),
            }
            report(name, seed, outcomes)


def pooled(names, seeds):
    """PooledEvop, tuned and as it comes."""
    for name in names:
        problem = je.problems.BUILT_IN[name]()
        given = je.study(problem, je.PooledEvop(), 8192)
        print(f"{name} as it comes: gap {given.mean_gap}, risk {given.violation_probability}")
        for seed in seeds:
            print(je.tune(problem, je.PooledEvop(), CYCLES, LIMIT, seed), flush=True)


def exact_slope(c):
    """The derivative in c of P(w₊ + |w₊ - w₋| / 2 ≤ c - 3 - 3√2), by quadrature."""
    level, pdf = c - 3 - 3 * 2**0.5, stats.norm.pdf

    def density(w):
        return 2 * pdf(w) * (pdf(2 * level - w) + pdf(3 * w - 2 * level))

    return integrate.quad(density, -12, level, epsabs=0)[0]


def gradients(*_):
    """Derivatives of the violation probability against quadrature and differences of studies."""

    def wall(u, p):
        return -u[0], [-0.01 * p["c"] + 1000 * jnp.maximum(u[0] - 0.57, 0) ** 2]

    def show(label, result, name, other):
        slope = result.violation_probability[name]
        print(f"{label}: {slope.value:.4g} ± {slope.standard_error:.2g}  against {other:.4g}")

    for c, campaigns in ((6.0, 4e6), (5.0, 1e7)):
        problem = je.Problem(wall, [0], [1], [0.5], 0, [0.01], params={"c": c})
        for label, smoothing in (("score", None), ("smoothed ±0.05", {"c": 0.05})):
            result = je.sensitivity(problem, je.Evop(), "c", campaigns, 2, smoothing=smoothing)
            show(f"exact case, c = {c:g}, {label}", result, "c", exact_slope(c))

    problem, names = je.problems.cstr(), ["noise", "noise_margin", "slope_margin"]
    result = je.sensitivity(problem, je.Evop(), names, 200_000, seed=1)
    for name in names:
        value = read(problem, je.Evop(), name)
        above, below = (
            je.study(*assign(problem, je.Evop(), {name: value * factor}), 200_000)
            for factor in (1.02, 0.98)
        )
        rise = above.violation_probability.value - below.violation_probability.value
        show(f"cstr, {name}", result, name, rise / (0.04 * value))


def relaxed(names, _):
    """The relaxed statistics, and their slopes in noise_margin, against the hard ones."""
    keys = jax.random.split(jax.random.key(0), 4000)

    @jax.jit
    def means(problem, algorithm, temperature):
        def one(key):
            def statistics(margin):
                trace = je.run(problem, algorithm.replace(noise_margin=margin), key)
                gap = trace.final_cost - problem.optimal_cost
                return jnp.stack([je.soft_violation(trace, temperature), gap])

            return jnp.concatenate(jax.jvp(statistics, (3.0,), (1.0,)))

        rows = jax.vmap(one)(keys)
        return rows.mean(axis=0), rows.std(axis=0) / len(keys) ** 0.5

    def show(label, values, errors):
        cells = (
            f"{x:.3g} ± {error:.2g}".ljust(22) for x, error in zip(values, errors, strict=True)
        )
        print(f"  {label:<8}", *cells, flush=True)

    for name in names:
        problem = je.problems.BUILT_IN[name]()
        print(f"{name}: temperature, violation probability, gap, and the slope of each")
        for temperature in (1.0, 0.3, 0.1, 0.01, 1e-3, 1e-4):
            algorithm = je.RelaxedEvop(temperature=temperature)
            show(temperature, *means(problem, algorithm, temperature))
        hard, slopes = (
            je.study(problem, je.Evop()),
            je.sensitivity(problem, je.Evop(), "noise_margin"),
        )
        rows = [hard.violation_probability, hard.mean_gap]
        rows += [slopes.violation_probability["noise_margin"], slopes.mean_cost["noise_margin"]]
        show("hard", [x.value for x in rows], [(x.high - x.low) / 3.92 for x in rows])


def memory(names, _):
    """The working memory of reverse mode through one campaign of 1,000 cycles."""

    def cost(pair):
        return je.run(*pair, jax.random.key(0), cycles=1000).final_cost

    for name in names:
        for algorithm in (je.Evop(), je.RelaxedEvop(temperature=1), je.PooledEvop()):
            pair = jax.tree.map(
                lambda x: jnp.asarray(x, float), (je.problems.BUILT_IN[name](), algorithm)
            )
            compiled = jax.jit(jax.grad(cost)).lower(pair).compile()
            size, slope = compiled.memory_analysis().temp_size_in_bytes, compiled(pair)[1].radius
            print(f"{name}, {type(algorithm).__name__}: {size / 1e3:.0f} kB, ∂/∂radius {slope:.3g}")


SECTIONS = {f.__name__: f for f in (targets, random, schedule, pooled, gradients, relaxed, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--problems", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    print(f"JAX {jax.__version__}, Python {sys.version.split()[0]}, {os.cpu_count()} cores")
    for section in arguments.sections or SECTIONS:
        print(f"\n{section}: {SECTIONS[section].__doc__}", flush=True)
        SECTIONS[section](arguments.problems, arguments.seeds)
