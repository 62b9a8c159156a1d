"""The compiled part: one cycle of a population of campaigns, whose noise may be tilted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import random
from jaxevop.core.pytree import Numbers, Pytree, static
from jaxevop.core.task import beyond_limit
from jaxevop.simulation.simulator import Outcome, Simulator, Standing

CELL_BITS = 14
"""Cells are hashed to so many bits. A collision costs efficiency, and brings no bias."""


class Mixture(NamedTuple):
    """Normal distributions for one cycle's d normals. The first is the standard one.

    Attributes:
        means: Shape ``(k, d)``.
        scales: Standard deviations, shape ``(k, d)``.
        shares: How often each is used among tilted draws, shape ``(k,)``; the first is 0.
    """

    means: Numbers
    scales: Numbers
    shares: Numbers


class Particles(NamedTuple):
    """Campaigns between two cycles, along the first axis.

    Attributes:
        standing: Where each stands, with any JAX keys as their words, which NumPy can hold.
        origin: The key that settled its plant, which its copies inherit.
    """

    standing: Standing
    origin: Array


class Seen(NamedTuple):
    """What the host needs to know of each campaign after a cycle.

    The next probes are settled by then, so their fate counts already.

    Attributes:
        violated: Whether an experiment violated, or one of the next cycle will.
        failed: The same for a value that isn't finite.
        recommended: Whether the reference lies beyond a limit.
        unjudged: Whether the plant failed there.
        ended: Whether the budget allows no further cycle.
        place: The cell of the reference.
        level: The cell of the next probes' slack and of the errors that the campaign carries.
    """

    violated: Numbers
    failed: Numbers
    recommended: Numbers
    unjudged: Numbers
    ended: Numbers
    place: Numbers
    level: Numbers

    @property
    def over(self) -> Numbers:
        """Whether the campaign needs no further cycle."""
        return self.violated | self.failed | self.ended


class _Key(Pytree):
    words: Numbers
    impl: Any = static()


def step(shared: Any, row: Any) -> tuple[tuple[Particles, Seen, Array, Array], None]:
    """One campaign's cycle, or its first experiment if it has no particle yet.

    It also gives the cycle's normals, and their ``log_ratio``.

    Args:
        shared: The simulator, the size of a cell, the mixture, and four counters: the seed, the
            population's number, the cycle, and the last cycle.
        row: Its parent's particle, its place in the population, and its component of the mixture.
    """
    simulator, spacing, mixture, (seed, number, cycle, last) = shared
    particle, place, component = row
    is_last = cycle == last
    key, cycle = random.campaign_words(seed, number, place), cycle.astype(jnp.int32)
    mean, scale = (jnp.asarray(x)[component] for x in (mixture.means, mixture.scales))
    normals = mean + scale * random.normals(key, cycle, mean.shape)
    rows = normals.reshape(-1, 1 + simulator.problem.n_constraints)
    origin = key if particle is None else particle.origin
    simulator = simulator.for_campaign(origin)
    if particle is None:
        standing, outcome = simulator.begin(key, rows[:1])
    else:
        standing = jax.tree.map(_as_key, particle.standing, is_leaf=lambda x: isinstance(x, _Key))
        standing, outcome = simulator.advance(standing, key, cycle, rows)
    seen = _look(simulator, spacing, standing, outcome, cycle, is_last)
    particle = Particles(jax.tree.map(_as_words, standing), origin)
    return (particle, seen, normals, log_ratio(mixture, normals)), None


def _as_words(leaf: Any) -> Any:
    is_key = jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
    return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key else leaf


def _as_key(leaf: Any) -> Any:
    return jax.random.wrap_key_data(leaf.words, impl=leaf.impl) if isinstance(leaf, _Key) else leaf


def _look(
    simulator: Simulator,
    spacing: Array,
    standing: Standing,
    outcome: Outcome,
    cycle: Array,
    is_last: Array,
) -> Seen:
    task, reference = simulator.problem.task, outcome.reference
    _, (points, made), spending = simulator.next_probes(standing, cycle + 1)
    made = made & ~is_last
    ahead = jnp.where(made[:, None], simulator.true_values(points, cycle + 1), 0)
    here = outcome.reference_constraints
    fate = (
        jnp.any(outcome.violations) | jnp.any(beyond_limit(ahead[:, 1:])),
        standing.failed | ~jnp.all(jnp.isfinite(ahead)),
        outcome.unsafe_recommendation,
        ~jnp.all(jnp.isfinite(here)),
        is_last if spending is None else spending.ended,
    )
    place = _cell(list((reference - task.start) / spacing))
    if not simulator.problem.n_constraints:
        return Seen(*fate, place, place)

    sigma = jnp.where(task.noise[1:] > 0, task.noise[1:], 1)
    slack = -jnp.max(jnp.where(made[:, None], ahead[:, 1:], here[None]), axis=0) / sigma
    nearest = jnp.argmin(slack)
    believed = outcome.measured[0, 1:] if outcome.info is None else outcome.info.upper_bound
    # The error to expect of the next measurement: constant, unless the noise has a memory.
    _, expected = simulator.problem.noise_model.errors(
        standing.memory, jnp.zeros_like(ahead[:1]), jnp.ones(1, bool), jax.random.key(0)
    )
    features = [
        nearest,
        _graded(jnp.min(slack)),
        _graded(((believed - here) / sigma)[nearest]),
        2 * expected[0, 1:][nearest],
    ]
    return Seen(*fate, place, _cell(features))


def _graded(room: Array) -> Array:
    """A distance in σ as a level. Levels are σ/8 wide near 0, and widen by 28% each beyond."""
    return 4 * jnp.sign(room) * jnp.log1p(2 * jnp.abs(room))


def _cell(features: list[Array]) -> Array:
    """A hash of the nearest whole numbers."""
    word = jnp.uint32(1)
    for feature in features:
        whole = jnp.floor(jnp.clip(feature + 0.5, -1e9, 1e9)).astype(jnp.int32)
        word = ((word ^ (word >> 15)) + whole.astype(jnp.uint32)) * np.uint32(0x9E3779B1)
    return (word >> (32 - CELL_BITS)).astype(jnp.int32)


def log_ratio(mixture: Mixture, normals: Array) -> Array:
    """The log of the tilted density over the standard one, at one campaign's normals."""
    means, scales, shares = (field[1:] for field in mixture)
    precisions = scales**-2
    constant = jnp.log(shares) - jnp.sum(jnp.log(scales) + means**2 * precisions / 2, axis=1)
    coefficients = jnp.concatenate([means * precisions, (1 - precisions) / 2], axis=1)
    powers = jnp.concatenate([normals, normals**2])
    terms = constant + jnp.matmul(coefficients, powers, precision="highest")
    return jnp.max(terms) + jnp.log(jnp.sum(jnp.exp(terms - jnp.max(terms))))
