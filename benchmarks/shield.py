"""The shield's bound, its progress and its price: ``python -m benchmarks.shield [SECTION ...]``."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.stats import qmc

import jaxevop as je
from benchmarks import sections
from benchmarks.baselines import simd
from jaxevop.algorithms.domain import Domain
from jaxevop.algorithms.protocol import Report
from jaxevop.studies.suite import gap_left

RECKLESS = je.Evop(noise_margin=0, slope_margin=0, backoff=False)


class Leaper(je.Algorithm):
    """It tries random points in the whole box, and recommends its farthest corner."""

    def init(self, task, measured, key):
        return key

    def ask(self, task, state):
        points = jax.random.uniform(state, (2, len(task.start)))
        return je.Probes.permitted(task, Domain(task).nearest(points))

    def tell(self, task, state, probes, measured):
        none = jnp.zeros(len(task.noise) - 1)
        return jax.random.split(state)[0], Report(jnp.int32(je.Status.STAYED), none, none)

    def reference(self, task, state):
        return jnp.ones(len(task.start))

    def check_steps(self, task):
        """It keeps to them."""


def peak():
    """A limit that rises from the start by exactly its constants, every way; and those constants.

    The cost is the slack, so the gap says how near the limit a campaign comes.
    """
    slopes, start = np.array([[0.1, 20.0]]), np.array([102.0, 0.03])

    def plant(u):
        limit = slopes[0] @ jnp.abs(u - start) - 0.5
        return -limit, [limit]

    return je.Problem(plant, [100, 0], [110, 0.1], start, 0.02, 0.02, optimal_cost=0.0), slopes


def steepest(problem):
    """Each slope's largest size at the corners and at 16,384 points of the box, and 5% more."""
    n = problem.n_inputs
    corners = np.stack(np.meshgrid(*[[0, 1]] * n), -1).reshape(-1, n)
    places = np.vstack([corners, qmc.Sobol(n, seed=0).random(2**14)])
    points = problem.lower + places * (problem.upper - problem.lower)
    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda u: problem.evaluate(u)[1])))(points)
    return 1.05 * np.nanmax(np.abs(slopes), axis=0)


def bound():
    """The risk of 20,000 campaigns, with exact constants, around algorithms that are reckless."""
    (problem, slopes), noise = peak(), je.noise
    cases = [
        *(("Random points", Leaper(), noise.Gaussian(), x, 100) for x in (1e-3, 0.1, 0.9)),
        ("Random points", Leaper(), noise.Gaussian(), 0.9, 1000),
        ("`Evop` with no margins", RECKLESS, noise.Gaussian(), 0.9, 100),
        ("Random points, uniform noise", Leaper(), noise.Uniform(), 0.9, 100),
        ("Random points, twice the stated σ", Leaper(), noise.Gaussian(scale=2), 1e-3, 100),
        ("Random points, Student's t noise (3)", Leaper(), noise.StudentT(3), 1e-3, 100),
    ]
    sections.header("Inside", "`risk`", "Cycles", "Unsafe campaigns", "Slack at the end, in σ")
    for name, inside, model, risk, cycles in cases:
        shielded = je.Shielded(inside, slopes, risk)
        found = je.study(problem.replace(noise_model=model), shielded, 20_000, cycles)
        slack = found.mean_gap.value / problem.constraint_noise[0]
        sections.row(name, f"{risk:g}", f"{cycles:,}", f"{found.risk.value:.2g}", f"{slack:.1f}")


def progress():
    """The share of the gap that a shielded `Evop` with no margins closes in 40 cycles on bowls."""
    sections.header("Inputs x constraints", "Gap closed", "Unsafe of 10,000", "Without the shield")
    for size in ((2, 1), (2, 2), (4, 3), (3, 6), (10, 5)):
        problem, normals = simd.problem(size), simd.normals(*size)
        limit = optimize.LinearConstraint(normals, ub=0.3 + normals @ problem.start)
        best = optimize.minimize(lambda u: np.sum((u - 0.8) ** 2), problem.start, constraints=limit)
        problem = problem.replace(optimal_cost=best.fun)
        ours, bare = (
            je.study(problem, x, 10_000) for x in (je.Shielded(RECKLESS, normals), RECKLESS)
        )
        unsafe = (f"{10_000 * x.risk.value:,.0f}" for x in (ours, bare))
        sections.row("{} x {}".format(*size), f"{1 - gap_left(ours):.0%}", *unsafe)


def price():
    """The share of the gap that is left after 160 experiments; in brackets, the risk."""
    problems = {
        name: je.problems.BUILT_IN[name]() for name in ("williams-otto", "polystyrene", "cstr")
    }
    algorithms = {
        "`Evop`": je.Evop(),
        "`Evop` with no margins": RECKLESS,
        "`PooledEvop`": je.PooledEvop(),
    }
    sections.header("Algorithm", *problems)
    for name, inside in algorithms.items():
        both = {name: inside, f"{name}, shielded": lambda p, x=inside: je.Shielded(x, steepest(p))}
        found = je.suite(problems, both, 10_000, experiments=160).results.values()
        for label in both:
            cells = (f"{gap_left(x[label]):.2f} ({x[label].risk.value:.2g})" for x in found)
            sections.row(label, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections.run(__doc__, [bound, progress, price])
