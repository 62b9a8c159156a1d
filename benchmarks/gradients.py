"""Gradients against their targets: python -m benchmarks.gradients [SECTION ...]"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxevop as je
from benchmarks import sections
from benchmarks.policy import BASE, network, untrained
from benchmarks.questions import fastest
from jaxevop.simulation.settings import assign, read
from tests.gradients import known
from tests.plants import ramp, ramp_probability

CSTR, KEY = je.problems.cstr(), jax.random.key(0)


def outcomes(trace):
    return {"violation_probability": trace.violated, "mean_cost": trace.final_cost}


def differenced(algorithm, name, campaigns, fraction):
    """Each outcome's slope on the CSTR from a comparison of two settings, with its error."""
    value = read(CSTR, algorithm, name)
    above, below = (
        assign(CSTR, algorithm, {name: value * (1 + x)})[1] for x in (fraction, -fraction)
    )
    result = je.compare(CSTR, below, above, campaigns, seed=1)
    found = {
        outcome: getattr(result, outcome) for outcome in ("violation_probability", "mean_cost")
    }
    return {
        outcome: np.array([x.value, (x.high - x.low) / 3.92]) / (2 * fraction * value)
        for outcome, x in found.items()
    }


def timed(objective, algorithm):
    """The value and the gradient in every setting, with errors."""
    began = time.perf_counter()
    compiled = jax.jit(objective.with_errors).lower(algorithm, KEY).compile()
    ready = time.perf_counter()
    found = jax.block_until_ready(compiled(algorithm, KEY))
    print(f"compiled in {ready - began:.1f} s, ran in {time.perf_counter() - ready:.1f} s")
    return found


def show(label, value, error, other):
    print(
        f"  {label:42}{value:10.4g} ± {error:<8.2g}({abs(error / value):4.1%})  against {other}",
        flush=True,
    )


def agreement():
    """expectation and sensitivity. The targets are 10% error in 30 s, and 30 s to compile."""
    exact = (ramp_probability(6.001) - ramp_probability(5.999)) / 0.002
    print("the exact case, 4,000,000 campaigns: ", end="")
    found = timed(je.expectation(ramp(), lambda trace: trace.violated, 2, 4_000_000), je.Evop())
    for name, factor in (("noise_margin", -1), ("slope_margin", -(0.5**0.5))):
        slope = (getattr(x, name) for x in (found.gradient, found.gradient_error))
        show(f"violation_probability in {name}", *slope, f"{factor * exact:.4g}")
    slope = je.sensitivity(ramp(), je.Evop(), "c", 4_000_000, 2).violation_probability["c"]
    show("in c, by sensitivity's score", slope.value, slope.standard_error, f"{exact:.4g}")

    cases = (
        (je.Evop(), 1_000_000, ["noise_margin", "slope_margin"], 2_000_000),
        (je.PooledEvop(), 200_000, ["noise_margin", "probe_margin", "length_scale"], 500_000),
    )
    for algorithm, campaigns, names, compared in cases:
        print(f"{type(algorithm).__name__} on the CSTR, {campaigns:,} campaigns: ", end="")
        found = timed(je.expectation(CSTR, outcomes, 40, campaigns), algorithm)
        for name in names:
            for outcome, (other, error) in differenced(algorithm, name, compared, 0.02).items():
                slope = [getattr(x[outcome], name) for x in (found.gradient, found.gradient_error)]
                if slope[0]:
                    show(f"{outcome} in {name}", *slope, f"{other:.4g} ± {error:.2g}")
        slope = (x["mean_cost"].radius for x in (found.gradient, found.gradient_error))
        show("mean_cost in radius", *slope, "nothing")


def radius():
    """PooledEvop's slope in the radius alone, so that every pair of campaigns goes to it."""
    objective = je.expectation(CSTR, lambda trace: trace.final_cost, 40, 10_000)
    slope = jax.jit(jax.grad(lambda radius, key: objective(je.PooledEvop(radius), key)))
    first, *keys = jax.random.split(KEY, 26)
    slope(0.05, first).block_until_ready()
    began = time.perf_counter()
    slopes = np.array([slope(0.05, key) for key in keys])
    print(f"250,000 campaigns: ran in {time.perf_counter() - began:.1f} s")
    other, error = differenced(je.PooledEvop(), "radius", 500_000, 0.02)["mean_cost"]
    found = slopes.mean(), slopes.std(ddof=1) / len(keys) ** 0.5
    show("mean_cost in radius", *found, f"{other:.4g} ± {error:.2g}")


def cost():
    """The time of a value with its gradient over that of the value. The target is 4."""
    objective = je.expectation(
        CSTR, lambda trace: trace.final_cost + 10 * trace.violated, 40, 30_000
    )
    policy = untrained([32, 20], 0)
    cases = {
        "Evop's 3 settings": je.Evop(),
        "a schedule of 1,000": je.Evop(schedule=np.ones(1000)),
        "a policy of 1,011 on Evop": policy,
        "the same on PooledEvop": je.Policy(je.PooledEvop(), on_pooled, policy.params),
    }
    for label, algorithm in cases.items():
        began = time.perf_counter()
        both = jax.jit(jax.value_and_grad(objective)).lower(algorithm, KEY).compile()
        compiling = time.perf_counter() - began
        calls = [
            lambda f=f, a=algorithm: jax.block_until_ready(f(a, KEY))
            for f in (jax.jit(objective), both)
        ]
        seconds = fastest(calls)
        ratio = seconds[1] / seconds[0]
        print(f"{label:28}{ratio:.2f} times {seconds[0]:.2f} s; compiled in {compiling:.1f} s")


def on_pooled(layers, seen):
    radius, noise_margin, slope_margin = map(network(layers, seen).get, BASE)
    return {"radius": radius, "noise_margin": noise_margin, "probe_margin": slope_margin / 20}


def through_run():
    """The mean of grad(run) in noise_margin, for the final cost on the CSTR."""
    keys = jax.random.split(KEY, 1024)
    for algorithm in (je.Evop(), je.PooledEvop()):

        def slope(key, algorithm=algorithm):
            def final_cost(margin):
                return je.run(CSTR, algorithm.replace(noise_margin=margin), key).final_cost

            return jax.jvp(final_cost, (algorithm.noise_margin,), (1.0,))[1]

        slopes = np.asarray(jax.jit(jax.vmap(slope))(keys))
        found = f"mean {slopes.mean():.3g}, median {np.median(slopes):.3g}"
        print(f"{type(algorithm).__name__}: {found}, largest in size {np.abs(slopes).max():.3g}")


def coverage():
    """How often the 95% intervals hold a known truth, and how often they are infinite."""

    def show(case, *shares):
        sections.row(
            case, *(f"{held:.1%}" + f" ({none:.0%})" * bool(none) for held, none in shares)
        )

    sections.header("expectation, 1,000 runs", "value", "slope")
    for c, campaigns in ((6.0, 20_000), (6.0, 100), (4.5, 2000), (4.0, 20_000)):
        case = f"A risk of {ramp_probability(c):.1g}, {campaigns:,} campaigns"
        show(case, *known.by_expectation(c, campaigns, 1000))
    for spread, campaigns in ((1, 10), (1, 1000), (2, 100), (2, 10_000)):
        case = f"Lognormal with σ = {spread}, {campaigns:,} campaigns"
        show(case, *known.skewed(spread, campaigns, 1000))
    sections.header("expectation, 1,000 runs", "slope of a cost", "slope of a probability")
    for size in (20, 64):
        show(f"One entry in an array of {size}", *known.long_array(size, 1000))
    for level, campaigns in ((1, 10_000), (3, 2000), (1, 100)):
        case = f"A policy, an event beyond {level}σ, {campaigns:,} campaigns"
        show(case, *known.by_policy(level, campaigns, 1000))
    sections.header("sensitivity, 300 runs", "by the score", "smoothed")
    for c, campaigns in ((6.0, 20_000), (6.0, 100), (4.5, 2000), (4.0, 20_000)):
        case = f"A risk of {ramp_probability(c):.1g}, {campaigns:,} campaigns"
        show(case, *(known.by_sensitivity(c, campaigns, width, 300) for width in (0, 0.3)))
    show("A jump, at 100 places in the window, smoothed", known.at_a_jump(100))


def memory():
    """The working memory of reverse mode through one campaign of 1,000 cycles."""

    def cost(pair):
        return je.run(*pair, jax.random.key(0), cycles=1000).final_cost

    for algorithm in (je.Evop(), je.PooledEvop()):
        pair = jax.tree.map(lambda x: jnp.asarray(x, float), (CSTR, algorithm))
        compiled = jax.jit(jax.grad(cost)).lower(pair).compile()
        size, slope = compiled.memory_analysis().temp_size_in_bytes, compiled(pair)[1].radius
        print(f"{type(algorithm).__name__}: {size / 1e3:.0f} kB, ∂/∂radius {slope:.3g}")


if __name__ == "__main__":
    sections.run(__doc__, [agreement, radius, cost, through_run, memory, coverage])
