"""Train a policy on a family of plants, against tuned constants: python -m benchmarks.policy"""

import argparse
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize

import jaxevop as je

LIMIT = 1e-3
SPREADS = {"k1": 0.2, "k2": 0.2, "inlet_a": 0.1, "heat_limit": 0.1, "byproduct_limit": 0.1}
"""The family is the CSTR, with each of these parameters uniform within such a fraction."""

BASE = {"radius": 0.02, "noise_margin": 3.0, "slope_margin": 3.0}
NOMINAL = je.problems.cstr()


def draw(key):
    factors = jax.random.uniform(key, (len(SPREADS),), float, -1, 1)
    pairs = zip(SPREADS.items(), factors, strict=True)
    return {name: NOMINAL.params[name] * (1 + spread * x) for (name, spread), x in pairs}


def network(layers, seen):
    """Factors of up to e³ on the base settings."""
    x = seen.features
    for weights, biases in layers[:-1]:
        x = jnp.tanh(x @ weights + biases)
    factors = jnp.exp(3 * jnp.tanh((x @ layers[-1][0] + layers[-1][1]) / 3))
    return {name: value * x for (name, value), x in zip(BASE.items(), factors, strict=True)}


def untrained(sizes, seed):
    """A policy with hidden layers of these sizes, which starts near the base settings."""
    rng, sizes = np.random.default_rng(seed), [8, *sizes, len(BASE)]
    layers = [(rng.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in itertools.pairwise(sizes)]
    layers[-1] = (0.01 * layers[-1][0], layers[-1][1])
    return je.Policy(je.Evop(), network, jax.tree.map(jnp.asarray, layers), exploration=0.2)


def outcomes(trace):
    """The cost, whether it violated, and a nearness that is 1 then, and 1/e at half a σ short."""
    sigmas = jnp.where(trace.made[:, None], trace.constraints / NOMINAL.constraint_noise, -jnp.inf)
    return trace.final_cost, trace.violated, jnp.exp(2 * jnp.minimum(sigmas.max(), 0))


def train(family, seed, steps):
    """Adam on the cost plus a price on nearness, which moves until the risk is half the limit."""
    policy, means = untrained([16, 16], seed), je.expectation(family, outcomes, 40, 4096)
    rate = optax.cosine_decay_schedule(0.004, steps, 0.02)
    optimiser = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate))

    @jax.jit
    def step(layers, state, price, number):
        def loss(layers):
            key = jax.random.fold_in(jax.random.key(1000 + seed), number)
            cost, risk, nearness = means(policy.replace(params=layers), key)
            return cost + price * nearness, risk

        gradient, risk = jax.grad(loss, has_aux=True)(layers)
        changes, state = optimiser.update(gradient, state)
        price *= jnp.exp(5 * rate(number) * jnp.minimum(risk / (LIMIT / 2) - 1, 3))
        return optax.apply_updates(layers, changes), state, price

    layers, state, price = policy.params, optimiser.init(policy.params), jnp.float32(3)
    for number in range(steps):
        layers, state, price = step(layers, state, price, number)
    return policy.replace(params=jax.block_until_ready(layers))


def fresh_plants(count=1000):
    """A list from the family, with optimal costs from SciPy."""
    plant = jax.jit(lambda u, params: NOMINAL.replace(params=params).evaluate(u))

    def optimal_cost(params):
        with jax.enable_x64(True):
            limits = {"type": "ineq", "fun": lambda u: -np.asarray(plant(u, params)[1])}
            box = list(zip(NOMINAL.lower, NOMINAL.upper, strict=True))
            found = minimize(
                lambda u: float(plant(u, params)[0]),
                NOMINAL.optimum,
                bounds=box,
                constraints=limits,
            )
        assert found.success
        return found.fun

    return NOMINAL.uncertain(params=draw, plants=count, optimal_cost=optimal_cost, seed=77)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=1200)
    arguments = parser.parse_args()
    family, listed = NOMINAL.uncertain(params=draw), fresh_plants()

    def judged(label, algorithm, seconds):
        gap = je.study(listed, algorithm, 100_000, seed=5).mean_gap
        risk = je.study(family, algorithm, 400_000, seed=6).violation_probability
        longer = je.study(family, algorithm, 40_000, 120, seed=7).violation_probability
        print(
            f"{label}: {seconds:.0f} s\n  gap {gap}, risk {risk}, in 120 cycles {longer}",
            flush=True,
        )
        return gap.value

    print(f"JAX {jax.__version__}")
    judged("PooledEvop as it comes", je.PooledEvop(), 0)
    constant, trained = [], []
    for seed in arguments.seeds:
        began = time.perf_counter()
        policy = train(family, seed, arguments.steps)
        trained.append(judged(f"seed {seed}, {policy}", policy, time.perf_counter() - began))
        tuned = je.tune(family, je.Evop(), 40, LIMIT, seed)
        constant.append(judged(f"seed {seed}, {tuned.settings}", tuned.algorithm, tuned.seconds))
    ratios = ", ".join(f"{gap / min(constant):.2f}" for gap in trained)
    print(f"each policy's gap over that of the best constants: {ratios} (target 0.75)")


if __name__ == "__main__":
    main()
