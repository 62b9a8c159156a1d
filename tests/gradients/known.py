"""Cases whose true slopes are known, and how often the 95% intervals hold them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxevop as je
from tests.plants import ramp, ramp_probability

LINE = je.Problem(lambda u: -u[0], [0], [1], [0.3], 1e-4)


@functools.cache
def ramp_slope(c, width):
    """The slope in c of the ramp's risk, under the parabolic kernel."""
    return integrate.quad(lambda t: ramp_probability(c + width * t) * 1.5 * t / width, -1, 1)[0]


def covered(values, errors, truth):
    """The share of intervals that hold the truth, and the share that are infinite."""
    values, errors = np.asarray(values), np.asarray(errors)
    return np.mean(np.abs(values - truth) <= 1.96 * errors), np.mean(np.isinf(errors))


def repeated(objective, algorithm, runs):
    keys = jax.random.split(jax.random.key(0), runs)
    return jax.lax.map(lambda key: objective.with_errors(algorithm, key), keys)


def by_sensitivity(c, campaigns, width, runs):
    """The slope of the ramp's risk in c; with a width of 0, by the score."""
    smoothing = {"c": width} if width else None
    found = [
        je.sensitivity(
            ramp(c), je.Evop(), "c", campaigns, 2, seed, smoothing=smoothing
        ).violation_probability["c"]
        for seed in range(runs)
    ]
    truth = ramp_slope(c, width or 1e-3)
    return covered([x.value for x in found], [x.standard_error for x in found], truth)


def by_expectation(c, campaigns, runs):
    """The risk's value, and its slope in the noise margin."""
    risk = je.expectation(ramp(c), lambda x: x.violated, 2, campaigns, smoothing=0.1)
    found = repeated(risk, je.Evop(), runs)
    slopes = found.gradient.noise_margin, found.gradient_error.noise_margin
    return covered(found.value, found.value_error, ramp_probability(c)), covered(
        *slopes, -ramp_slope(c, 0.3)
    )


def skewed(spread, campaigns, runs):
    """A lognormal statistic, whose slope in the radius is its mean."""

    def statistic(trace):
        error = (trace.measured_cost[0] - trace.cost[0]) / 1e-4
        return (trace.final_reference[0] - 0.3) * jnp.exp(spread * error - spread**2 / 2)

    found = repeated(je.expectation(LINE, statistic, 1, campaigns), je.Evop(), runs)
    slopes = found.gradient.radius, found.gradient_error.radius
    return covered(found.value, found.value_error, 0.05), covered(*slopes, 1)


def long_array(size, runs, campaigns=20_000):
    """The only cycle moves by radius · schedule[0]: its cost, and a jump half a window away."""

    def both(trace):
        return trace.final_cost, trace.final_reference[0] > 0.3 + 0.05 * 1.05

    objective = je.expectation(LINE, both, 1, campaigns, smoothing=0.1)
    found = repeated(objective, je.Evop(schedule=np.ones(size)), runs)
    reach = 0.1 * ((size + 4) / 5) ** 0.5
    density = stats.beta((size + 3) / 2, (size + 3) / 2, -reach, 2 * reach).pdf(0.05)
    return [
        covered(slopes.schedule[:, 0], errors.schedule[:, 0], truth)
        for slopes, errors, truth in zip(
            found.gradient, found.gradient_error, (-0.05, density), strict=True
        )
    ]


def by_policy(level, campaigns, runs):
    """The radius is lognormal under exploration: its mean, and its chance to pass a level in σ."""

    def both(trace):
        return trace.final_cost, trace.final_reference[0] > 0.3 + 0.05 * np.exp(0.2 * level)

    policy = je.Policy(je.Evop(), _radius, params=jnp.zeros(()), exploration=0.2)
    found = repeated(je.expectation(LINE, both, 1, campaigns), policy, runs)
    truths = -0.05 * np.exp(0.2**2 / 2), stats.norm.pdf(level) / 0.2
    return [
        covered(slopes.params, errors.params, truth)
        for slopes, errors, truth in zip(found.gradient, found.gradient_error, truths, strict=True)
    ]


def _radius(params, seen):
    return {"radius": 0.05 * jnp.exp(params)}


def at_a_jump(runs):
    """Without noise, the ramp's risk jumps from 0 to 1 at one radius, anywhere in the window."""
    jump, width, problem = 0.07 + 6e-5**0.5, 0.005, ramp().replace(constraint_noise=0)
    places = np.linspace(-0.98, 0.98, runs)
    found = [
        je.sensitivity(
            problem, je.Evop(jump + x * width), "radius", 1600, 1, smoothing={"radius": width}
        ).violation_probability["radius"]
        for x in places
    ]
    truth = 0.75 * (1 - places**2) / width
    return covered([x.value for x in found], [x.standard_error for x in found], truth)
