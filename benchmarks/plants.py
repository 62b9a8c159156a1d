"""Plants as they are: ``python -m benchmarks.plants [SECTION ...]``."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxevop as je
from benchmarks import sections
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


def ignoring():
    """The risk of `Evop`, which never sees the context; in brackets, the share of the gap left."""
    sections.header("Problem", "Wandering", "After a jump")
    for pair in zip(context_problems().values(), context_problems(jump).values(), strict=True):
        found = (je.study(problem, je.Evop(), 2000, 100) for problem in pair)
        sections.row(pair[0].name, *(f"{x.risk.value:.2g} ({gap_left(x):.2f})" for x in found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections.run(__doc__, [ignoring])
