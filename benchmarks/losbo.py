"""The experiment of Fiedler et al. (2024): how often do LoSBO and SafeOpt violate?

The functions are drawn as theirs were, from the kernel's own space with a norm of 10, but they are
not the same ones. So each standard error includes the differences between functions.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxevop as je
from benchmarks import sections
from jaxevop import kernel, parts

STEPS, POINTS = 20, 501
NOISE, NOISE_BOUND = 0.01, 0.02
PRIOR = {"length_scale": 0.02**0.5, "amplitude": 1, "model_noise": 0.1, "capacity": STEPS + 2}
ORDERS = np.arange(21)
NORMS = np.array([math.sqrt(2**n / math.factorial(n)) for n in range(21)])


class Grown(parts.SafeSet):
    """A safe set that grows from the last one, at first the seeds, by a Lipschitz constant.

    The state is a bound at each point of the grid, and then at each seed.
    """

    lipschitz: parts.Lipschitz
    seeds: jax.Array
    rule: str = je.static()

    def init(self, model, first):
        return self.with_state(jnp.append(jnp.ones(POINTS), -jnp.ones(2)))

    def observe(self, model, readings):
        confidence, points = (
            parts.ConfidenceSet(2.0),
            jnp.vstack([model.tracked.points, self.seeds]),
        )
        upper = jnp.append(
            confidence.tracked_bounds(model), confidence.upper_bounds(model, self.seeds)
        )
        rises = self.lipschitz.rise(points[:POINTS, None] - points[None])[:, :, 0]
        own = upper[:POINTS, None] if self.rule == "paper" else upper[None]
        bounds = jnp.min(jnp.where(self.state[None] <= 0, own + rises, jnp.inf), axis=1)
        return self.with_state(jnp.append(bounds, jnp.ones(2)))

    def tracked_bounds(self, model):
        return self.state[:POINTS, None]

    def upper_bounds(self, model, points):
        return self.tracked_bounds(model)[jnp.round(points[:, 0] * (POINTS - 1)).astype(int)]


class WithSafeOptSet(je.Losbo):
    """LoSBO's choice of points, from one of SafeOpt's safe sets."""

    seeds: jax.Array = None
    rule: str = je.static(default="bound")

    def parts(self, task):
        model, _, proposal = super().parts(task)
        if self.rule == "bound":
            return model, parts.ConfidenceSet(self.beta), proposal
        return model, Grown(proposal.lipschitz, self.seeds, self.rule), proposal


def value(weights, x):
    x = x[..., None] / 0.2
    return (weights * NORMS * x**ORDERS * jnp.exp(-(x**2))).sum(-1)


def drawn(rng, runs):
    """A function's weights, threshold and Lipschitz constant, and each run's seeds and noise."""
    weights, x = np.zeros(21), np.linspace(0, 1, 10_001)
    count = rng.integers(10, 20)
    weights[rng.choice(21, count, replace=False)] = rng.normal(size=count)
    weights *= 10 / np.linalg.norm(weights)
    y = np.asarray(value(weights, x))
    threshold, constant = y.mean() - 0.2 * y.std(), 1.1 * np.abs(np.diff(y) / np.diff(x)).max()
    tried, errors = rng.uniform(size=100 * runs), rng.uniform(-NOISE, NOISE, 100 * runs)
    good = np.flatnonzero(value(weights, tried) + errors > threshold + NOISE_BOUND)[: 2 * runs]
    noise = np.hstack([errors[good].reshape(runs, 2), rng.uniform(-NOISE, NOISE, (runs, STEPS))])
    return (weights, threshold, constant, y.max()), tried[good].reshape(runs, 2, 1), noise


def campaign(rule, function, seeds, noise):
    """Whether a measurement violated, whether it couldn't start, and how near it came."""
    weights, threshold, constant, best = function
    settings = PRIOR | {"prior_mean": jnp.array([0, threshold]), "noise_bound": NOISE_BOUND}
    if rule == "losbo":
        algorithm = je.Losbo(constant, **settings)
    else:
        algorithm = WithSafeOptSet(constant, seeds=seeds, rule=rule, **settings)
    task = je.Task(jnp.zeros(1), jnp.ones(1), seeds[0], jnp.zeros(2))

    def measure(point, error):
        y = value(weights, point[0]) + error
        return jnp.array([-y, threshold - y])

    def told(state, point, error):
        measured, probes = measure(point, error), je.Probes(point[None], jnp.ones(1, bool))
        return algorithm.tell(task, state, probes, measured[None])[0], measured[1] > 0

    def cycle(state, error):
        return told(state, algorithm.ask(task, state).points[0], error)

    state, _ = told(algorithm.init(task, measure(seeds[0], noise[0])), seeds[1], noise[1])
    now, _ = algorithm.situation(task, state)
    stuck = jnp.all(now.safe_set.tracked_bounds(now.model) > 0)
    state, violations = jax.lax.scan(cycle, state, noise[2:])
    reached = value(weights, algorithm.reference(task, state)[0])
    return violations.any() & ~stuck, stuck, (reached - threshold) / (best - threshold)


@functools.partial(jax.jit, static_argnums=0)
def run(rule, function, seeds, noise):
    return kernel.vmap(lambda row: campaign(rule, function, *row), (seeds, noise), "auto")


def table(arguments):
    """Percent of runs, with standard errors."""
    count, runs = arguments.functions, arguments.runs
    rules = {
        "losbo": "LoSBO",
        "paper": "SafeOpt, l(x) - L dist(x, S) ≥ h",
        "sui": "SafeOpt, l(x') - L dist(x, x') ≥ h",
        "bound": "SafeOpt, l(x) ≥ h",
    }
    sections.header("safe set", "violates", "on the worst function", "can't start", "final value")
    with jax.enable_x64(True):
        functions = [drawn(np.random.default_rng(seed), runs) for seed in range(count)]
        for rule, name in rules.items():
            means = 100 * np.array([np.mean(run(rule, *each), axis=1) for each in functions])
            errors = means.std(axis=0, ddof=1) / count**0.5
            violates, stuck, final = (
                f"{x:.3g} ± {error:.2g}"
                for x, error in zip(means.mean(axis=0), errors, strict=True)
            )
            sections.row(name, violates, f"{means[:, 0].max():.0f}", stuck, final)


if __name__ == "__main__":
    options = {
        "--functions": {"type": int, "default": 100},
        "--runs": {"type": int, "default": 100},
    }
    sections.run(__doc__, [table], options=options)
