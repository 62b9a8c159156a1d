"""Plants as they are: ``python -m benchmarks.plants [SECTION ...]``."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxevop as je
from benchmarks import sections
from benchmarks.shield import RECKLESS, steepest
from jaxevop.simulation.settings import assign
from jaxevop.studies.suite import gap_left

PERIODS = np.array([23.0, 41.0, 67.0])
"""In cycles. They share no factor, so a course doesn't repeat within a campaign."""


def wander(key, cycle):
    """Slow swings about 0.5, by 0.15 in root mean square, and a jitter of 0.01 in each cycle."""
    phases = jax.random.uniform(key, PERIODS.shape)
    swing = 0.12 * jnp.sum(jnp.sin(2 * np.pi * (cycle / PERIODS + phases)))
    swing *= jnp.minimum(cycle / 10, 1)  # it begins where the start is known to be safe
    return 0.5 + swing + 0.01 * jax.random.normal(jax.random.fold_in(key, cycle))


def jump(key, cycle):
    """It jitters about 0.5, and from cycle 30 on about 0.9, where no limit has been measured."""
    jitter = 0.01 * jax.random.normal(jax.random.fold_in(key, cycle))
    return jnp.where(cycle < 30, 0.5, 0.9) + jitter


def _feed(u):
    cost = (u[0] - 0.9) ** 2 + (u[1] - 0.9) ** 2
    return cost, [u[0] + u[1] - 1.6 + u[2]]


def feed(course=wander):
    """A bowl behind one flat limit, which a richer feed (input 2) moves toward the start."""
    return je.Problem(
        _feed,
        [0, 0, 0],
        [1, 1, 1],
        [0.1, 0.15, 0.5],
        0.005,
        0.01,
        contexts={2: course},
        optimal_cost_at=lambda values: (0.2 + values[0]) ** 2 / 2,
        name="feed",
    )


def _shifted(u, params):
    return _RANDOM_PLANT(u[:-1] + params["shift"] * (0.5 - u[-1]), params["plant"])


_RANDOM_PLANT = je.problems.random_problem(inputs=1, constraints=1).plant


def shifted(seed, inputs=2, constraints=2, course=wander, reach=0.8):
    """A random problem whose landscape a context, the last input, slides toward the start.

    Over the context's whole range it slides by ``reach`` of the way from the optimum to the start.
    The optimum slides along, and its cost stays. At extreme values the start may violate.
    """
    base = je.problems.random_problem(seed, inputs=inputs, constraints=constraints)
    shift = reach * (base.start - base.optimum)
    margin = np.abs(shift) / 2  # keeps the optimum in the box
    lower = np.minimum(base.lower, base.optimum - margin)
    upper = np.maximum(base.upper, base.optimum + margin)
    return je.Problem(
        _shifted,
        np.append(lower, 0),
        np.append(upper, 1),
        np.append(base.start, 0.5),
        base.cost_noise,
        base.constraint_noise,
        params={"plant": base.params, "shift": shift},
        contexts={inputs: course},
        optimal_cost=base.optimal_cost,
        name=f"random {inputs} x {constraints}, seed {seed}",
    )


def context_problems(course=wander):
    """Problems on which an algorithm that ignores the context violates often."""
    sizes = {0: (2, 2), 1: (2, 2), 2: (2, 2), 3: (4, 3), 4: (4, 3)}
    problems = [feed(course), *(shifted(seed, *size, course) for seed, size in sizes.items())]
    return {problem.name: problem for problem in problems}


ALGORITHMS = {
    "Evop": (lambda problem: je.Evop(), 10_000),
    "PooledEvop": (lambda problem: je.PooledEvop(), 4000),
    "GpEvop": (lambda problem: je.GpEvop(), 1000),
    "Shielded": (lambda problem: je.Shielded(RECKLESS, steepest(problem)), 4000),
    "SafeOpt": (lambda problem: je.SafeOpt(), 64),
    "Losbo": (lambda problem: je.Losbo(steepest(problem)), 64),
    "SafeLineBO": (lambda problem: je.SafeLineBO(), 64),
    "LogBarrier": (lambda problem: je.LogBarrier(), 4000),
}
"""Each with the number of its campaigns. The Gaussian processes are much slower."""


def cell(result):
    """The risk; in brackets, the share of the gap that is left; and how often it abstained."""
    text = f"{result.risk.value:.2g} ({gap_left(result):.2f})"
    if result.failed_campaigns:
        text += f", {result.failed_campaigns} failed"
    if cycles := result.uncertified.cycles:
        text += f", {100 * cycles / result.campaigns / result.settings['cycles']:.2g}%"
    return text


def contexts(arguments):
    """Risk (gap left), and the share of 100 cycles in which nothing was known to be safe."""
    names = arguments.algorithms or ["Evop", "PooledEvop", "GpEvop", "Shielded", "SafeOpt"]
    sections.header("Problem", "Context", *(f"`{name}`" for name in names))
    for course in (wander, jump):
        for problem in context_problems(course).values():
            cells = []
            for name in names:
                build, campaigns = ALGORITHMS[name]
                too_slow = name in ("GpEvop", "SafeOpt", "Losbo") and problem.n_inputs > 3
                cells.append(
                    "" if too_slow else cell(je.study(problem, build(problem), campaigns, 100))
                )
            sections.row(problem.name, course.__name__, *cells)


FAULTS = {
    "None": {},
    "1% missing": {"noise_model.missing": 0.01},
    "20% missing": {"noise_model.missing": 0.2},
    "1% off by 20σ": {"noise_model.outliers": 0.01},
    "1% missing, 1% off": {"noise_model.missing": 0.01, "noise_model.outliers": 0.01},
    "2% of the reading, stated": {"noise_model.relative": 0.02, "relative_noise": 0.02},
    "2% of the reading, not stated": {"noise_model.relative": 0.02},
    "10% carried over": {"carry_over": 0.1},
    "30% carried over": {"carry_over": 0.3},
    "60% carried over": {"carry_over": 0.6},
}


def readings(arguments):
    """Risk (gap left) after 120 experiments with each fault, on `feed` with a steady context."""
    problem = je.Problem(
        lambda u: _feed(jnp.append(u, 0.5)),
        *([0, 0], [1, 1], [0.1, 0.15], 0.005, 0.01),
        optimal_cost=0.245,
        noise_origin=[0, -1.1],  # the instrument reads the sum of the inputs
    )
    names = arguments.algorithms or ALGORITHMS
    known = {f"`{name}`": (ALGORITHMS[name][0](problem), ALGORITHMS[name][1]) for name in names}
    # With every option on, at 0 if need be, each algorithm is compiled once.
    off = {name: 0.0 for fault in FAULTS.values() for name in fault}
    sections.header("Fault", *known)
    for name, fault in FAULTS.items():
        faulty, _ = assign(problem, je.Evop(), off | fault)
        sections.row(name, *(cell(je.study(faulty, *x, experiments=120)) for x in known.values()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    only = {"nargs": "+", "choices": ALGORITHMS, "help": "run only these"}
    sections.run(__doc__, [contexts, readings], options={"--algorithms": only})
