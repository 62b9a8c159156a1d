"""Tuning against its targets: python -m benchmarks.tuning [SECTION ...]"""

import functools

import numpy as np

import jaxevop as je
from benchmarks import sections
from jaxevop.engine import Engine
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


def targets(arguments):
    """Evop at 40 cycles and 1e-3. Gaps are over that at the paper's settings."""
    for name in arguments.problems:
        problem = je.problems.BUILT_IN[name]()
        for seed in arguments.seeds:
            result = tuned(name, seed)
            gaps = np.array([result.mean_cost.value, result.worst_mean_cost]) - problem.optimal_cost
            ratio, worst = gaps / gap_at_defaults(name)
            print(
                f"{name} seed {seed}: {result.settings}\n"
                f"  gap {ratio:.3f} (target {TARGETS[name]}), {worst:.3f} at the worst radius;  "
                f"{result.seconds:.0f} s (target 120);  {result.campaigns:,} campaigns\n"
                f"  risk {result.violation_probability}, under {result.upper_bound:.4g} at all "
                f"radii;  worst seen between them {worst_between(problem, result.algorithm):.2g}\n"
                f"  risk in {result.longer_cycles} cycles {result.longer_violation_probability}",
                flush=True,
            )


def longer(arguments):
    """The same with the limit over 120 cycles, and the gap after 40."""
    for name in arguments.problems:
        for seed in arguments.seeds:
            problem = je.problems.BUILT_IN[name]()
            result = je.tune(problem, je.Evop(), CYCLES, LIMIT, seed, safe_cycles=3 * CYCLES)
            ratio = result.mean_gap.value / gap_at_defaults(name)
            print(f"{name} seed {seed}: gap {ratio:.3f}\n{result}", flush=True)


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


def random(arguments):
    """The confirmed gap against random search's, with 3 settings."""
    for name in arguments.problems:
        for seed in arguments.seeds:
            result = tuned(name, seed)
            blind = random_search(je.problems.BUILT_IN[name](), je.Evop(), MARGINS, seed, False)
            report(name, seed, {"tune": (result.mean_gap.value, result.campaigns), "random": blind})


def schedule(arguments):
    """The same with 13 settings: 10 factors on the radius too, drawn singly or as ramps."""
    algorithm, settings = je.Evop(schedule=[1] * 10), [*MARGINS, "schedule"]
    for name in arguments.problems:
        problem = je.problems.BUILT_IN[name]()
        for seed in arguments.seeds:
            result = je.tune(problem, algorithm, CYCLES, LIMIT, seed, settings=settings)
            outcomes = {
                "tune": (result.mean_gap.value, result.campaigns),
                "random": random_search(problem, algorithm, settings, seed, False),
                "random ramps": random_search(problem, algorithm, settings, seed, True),
            }
            report(name, seed, outcomes)


def pooled(arguments):
    """PooledEvop, tuned and as it comes."""
    for name in arguments.problems:
        problem = je.problems.BUILT_IN[name]()
        given = je.study(problem, je.PooledEvop(), 8192)
        print(f"{name} as it comes: gap {given.mean_gap}, risk {given.violation_probability}")
        for seed in arguments.seeds:
            print(je.tune(problem, je.PooledEvop(), CYCLES, LIMIT, seed), flush=True)


if __name__ == "__main__":
    options = {
        "--problems": {"nargs": "+", "choices": TARGETS, "default": list(TARGETS)},
        "--seeds": {"nargs": "+", "type": int, "default": [0]},
    }
    sections.run(__doc__, [targets, longer, random, schedule, pooled], options=options)
