"""A statistic's mean and its slopes, summed over blocks of campaigns in one pure function.

A block's lanes hold the same campaigns up to four times, on the same noise: as they are; with the
algorithm exploring, for the score gradient; and with some settings moved up, and moved down. One
loop runs them all, so the campaign is compiled once.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop import kernel
from jaxevop.algorithms import Algorithm
from jaxevop.core import batches, random
from jaxevop.core.pytree import unchecked
from jaxevop.core.snapshot import Program
from jaxevop.core.task import Status
from jaxevop.gradients import windows
from jaxevop.gradients.errors import standard_error
from jaxevop.simulation.run import simulate, trace_shapes
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.statistic import Statistic

_FEWEST_LANES = 256  # in a block, whose fixed cost then matters little
_FEWEST_PAIRS = 2  # for each group, since one has no standard error
_BATCHES = 16  # a block's parts, from whose spread the score gradient gets its standard error


class Question(NamedTuple):
    """What is asked, apart from the problem, the algorithm and the key."""

    statistic: Statistic
    cycles: int
    campaigns: int
    windows: windows.Windows
    allow_failures: bool


class Means(NamedTuple):
    """The answer. Each array has a row for each number that the statistic gives.

    Attributes:
        value: The means, in the statistic's own structure.
        error: Their standard errors, likewise.
        slopes: An array for each leaf that moved.
        slope_errors: Their standard errors, if those were asked for.
        failed: How many of the campaigns behind the value failed.
    """

    value: Any
    error: Any
    slopes: list[Array]
    slope_errors: list[Array]
    failed: Array


class _Sums(NamedTuple):
    """Of some terms and their squares; the largest in size; their number; how many failed."""

    terms: Array
    squares: Array
    largest: Array
    number: Array
    failed: Array

    def merged(self, other: "_Sums") -> "_Sums":
        total = jax.tree.map(jnp.add, self, other)
        return total._replace(largest=jnp.maximum(self.largest, other.largest))

    def estimate(self, allow_failures: bool) -> tuple[Array, Array]:
        count = self.number.astype(float)[None]
        mean = self.terms / count
        variance = jnp.maximum(self.squares / count - mean**2, 0) / (count - 1)
        spoilt = jnp.where(allow_failures | (self.failed == 0), 0, jnp.nan)[None]
        return mean + spoilt, standard_error(variance, self.largest / count) + spoilt


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def means(
    question: Question,
    code_digest: Hashable,
    moving: tuple[int, ...],
    errors: bool,
    pair: Any,
    key: Array,
) -> Means:
    """For ``pair = (algorithm, problem)``, with slopes in its leaves at the places ``moving``."""
    blocks = _Blocks(question, pair, moving, errors)
    block = jax.jit(functools.partial(blocks.sums, key))
    nothing = jnp.zeros(blocks.results.num_leaves)

    def add(number: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        centre, sums = block(number, carry[0])
        return centre, jax.tree.map(
            _Sums.merged, carry[1], sums, is_leaf=lambda x: type(x) is _Sums
        )

    empty = jax.tree.map(jnp.zeros_like, block.eval_shape(np.uint32(0), nothing))
    centre, (own, slopes) = jax.lax.fori_loop(np.uint32(0), np.uint32(blocks.count), add, empty)
    value, error = own.estimate(question.allow_failures)
    value = centre[:, None] + value
    # A large offset may leave the values no finer than their spread. Their rounding errors then
    # don't average out, and their differences say nothing of a slope.
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(value)
    hidden = error * question.campaigns**0.5 < rounding
    error = jnp.hypot(error, rounding)
    found = [slopes[i].estimate(question.allow_failures) for i in moving]
    found = [(slope, jnp.where(hidden, jnp.inf, own_error)) for slope, own_error in found]
    shapes = [(len(value), *blocks.leaves[i].shape) for i in moving]
    return Means(
        jax.tree.unflatten(blocks.results, list(value[:, 0])),
        jax.tree.unflatten(blocks.results, list(error[:, 0])),
        [x.reshape(shape) for (x, _), shape in zip(found, shapes, strict=True)],
        [x.reshape(shape) for (_, x), shape in zip(found, shapes, strict=True) if errors],
        own.failed[0],
    )


def scored_leaves(simulator: Simulator, cycles: int) -> tuple[list[int], list[int]]:
    """The leaves that the algorithm's ``log_likelihood`` reads: its own, and its report's."""
    algorithm = simulator.algorithm
    if algorithm.with_exploration(True) is None:
        return [], []
    report = trace_shapes(simulator, cycles).info
    report = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), report)
    read = Program.of(type(algorithm).log_likelihood, algorithm, report).reads()
    own, reported = np.split(read, [len(jax.tree.leaves(algorithm))])
    return np.flatnonzero(own).tolist(), np.flatnonzero(reported).tolist()


class _Blocks:
    """How the campaigns are laid out, and the sums of one block.

    Attributes:
        count: The number of blocks. The last may go beyond the campaigns that were asked for. The
            value leaves those out, and the slopes use them.
        results: The structure of what the statistic gives.
    """

    def __init__(self, question: Question, pair: Any, moving: Sequence[int], errors: bool) -> None:
        self._question, self._errors = question, errors
        self.leaves, self._structure = jax.tree.flatten(pair)
        self._algorithm, problem = pair
        simulator = Simulator(problem, self._algorithm)
        shapes = trace_shapes(simulator, question.cycles)
        examined = question.statistic.examine(shapes, several=True)
        self.results = examined.results
        self._half_widths = question.windows.half_widths(problem, self._algorithm)

        scored, self._reported = scored_leaves(simulator, question.cycles) if moving else ([], [])
        self._scored = [i for i in moving if i in scored]
        self._paired = [i for i in moving if i not in scored]
        self._reported *= bool(self._scored)
        self._report = jax.tree.flatten(shapes.info)
        stored = examined.reads.sum() + sum(self._report[0][i].size for i in self._reported)
        held = simulator.footprint() + sum(self.leaves[i].size for i in self._paired) // 8

        quarters = _quarters(bool(self._scored), [self.leaves[i].size for i in self._paired])
        platform = jax.default_backend()
        most = min(batches.width(platform, held), batches.room(platform, int(stored)))
        self.count = -(-question.campaigns * int(quarters.sum()) // (4 * max(most, _FEWEST_LANES)))
        quarter = max(question.campaigns / (4 * self.count), _FEWEST_LANES / quarters.sum())
        unit = 16 // np.gcd.reduce(quarters)  # whole vectors
        self._sizes = (quarters * unit * int(np.ceil(quarter / unit))).tolist()
        self.count = -(-question.campaigns // self._sizes[0])

        groups = windows.count_groups([self.leaves[i].shape for i in self._paired])
        if self.count * self._sizes[2] < _FEWEST_PAIRS * groups:
            raise ValueError(
                f"{question.campaigns:,} campaigns are too few for a gradient in {groups:,} "
                "separate settings; raise campaigns, or differentiate in fewer"
            )

    def sums(self, key: Array, number: Array, centre: Array) -> tuple[Array, Any]:
        """The centre that the first block sets, and the sums for the value and for each slope."""
        count, exploring, pairs, _ = self._sizes
        indices = number * count + jnp.arange(count, dtype=jnp.uint32)
        own_key = jax.random.wrap_key_data(
            jnp.stack(random.threefry(key, np.uint32(1), number)), impl="threefry2x32"
        )
        shapes = [self.leaves[i].shape for i in self._paired]
        turns = number * pairs + jnp.arange(pairs, dtype=jnp.uint32)
        drawn = dict(zip(self._paired, windows.draw(own_key, turns, shapes), strict=True))

        def in_lanes(i: int) -> Array:
            value = self.leaves[i].reshape(-1, 1)
            step = self._half_widths[i].reshape(-1, 1) * drawn[i].offsets
            parts = [jnp.tile(value, count + exploring), value + step, value - step]
            return jnp.hstack(parts).astype(value.dtype).reshape(*self.leaves[i].shape, -1)

        on = np.repeat([False, True, False, False], self._sizes) if exploring else None
        every = jnp.concatenate([indices[:size] for size in self._sizes])
        rows = {i: jnp.moveaxis(in_lanes(i), -1, 0) for i in drawn}, on, every
        found = kernel.vmap(lambda row: self._campaign(self.leaves, key, *row), rows)
        values, failed, report = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)
        ends = np.cumsum(self._sizes[:-1])
        own, explored, above, below = jnp.split(values, ends, axis=1)
        failures = jnp.split(failed, ends)

        centre = jnp.where(number == 0, own[:, 0], centre)
        counted = (indices < self._question.campaigns)[None]
        sums = _summed(own - centre[:, None], counted.astype(float), counted, failures[0])
        slopes = {
            i: _summed(
                above - below,
                each.weights / self._half_widths[i].reshape(-1, 1),
                each.moved,
                failures[2] | failures[3],
            )
            for i, each in drawn.items()
        }
        if exploring:
            reported, running = jax.tree.map(lambda x: x[..., count : count + exploring], report)
            changes, spoilt = explored - own[:, :exploring], failures[1] | failures[0][:exploring]
            slopes |= self._scores(changes, reported, running, spoilt)
        return centre, (sums, slopes)

    def _campaign(
        self, leaves: list[Array], key: Array, moved: dict[int, Array], on: Any, index: Array
    ) -> tuple[Array, Array, Any]:
        """A lane's statistic, whether it failed, and what its score will need."""
        algorithm, problem = jax.tree.unflatten(
            self._structure, [moved.get(*x) for x in enumerate(leaves)]
        )
        simulator = Simulator(problem, algorithm)
        if on is not None:
            simulator = unchecked(simulator, algorithm=algorithm.with_exploration(on))
        words = jnp.stack(random.threefry(key, np.uint32(0), index))
        trace = simulate(simulator, words, self._question.cycles)
        values = [x.astype(float) for x in jax.tree.leaves(self._question.statistic(trace))]
        reported = jax.tree.leaves(trace.info)
        running = jnp.append(True, trace.status[:-1] != Status.FAILED.value)
        report = None if on is None else ([reported[i] for i in self._reported], running)
        return jnp.stack(values), trace.failed | ~jnp.isfinite(trace.final_cost), report

    def _scores(
        self, changes: Array, reported: list[Array], running: Array, failed: Array
    ) -> dict[int, _Sums]:
        """Each campaign's score times what exploring changed, as means over batches of them."""
        leaves, structure = jax.tree.flatten(self._algorithm)
        unread = [np.zeros(x.shape[1:], x.dtype) for x in self._report[0]]

        def likelihood(moved: dict[int, Array], reported: list[Array]) -> Array:
            algorithm: Algorithm = jax.tree.unflatten(
                structure, [moved.get(*x) for x in enumerate(leaves)]
            )
            read = dict(zip(self._reported, reported, strict=True))
            report = jax.tree.unflatten(self._report[1], [read.get(*x) for x in enumerate(unread)])
            return algorithm.log_likelihood(report)

        def batch(changes: Array, reported: list[Array], running: Array) -> dict[int, Array]:
            rows = [jax.lax.collapse(jnp.moveaxis(x, -1, 1), 0, 2) for x in reported]
            weights = jnp.where(running[None], changes[:, None] / changes.shape[1], 0)
            scored = {i: leaves[i] for i in self._scored}
            _, back = jax.vjp(lambda x: jax.vmap(likelihood, (None, 0))(x, rows), scored)
            return jax.tree.map(lambda *x: jnp.stack(x), *(back(x.ravel())[0] for x in weights))

        count = _BATCHES if self._errors else 1
        parts = jax.tree.map(
            lambda x: jnp.moveaxis(x.reshape(*x.shape[:-1], count, -1), -2, 0),
            (changes, reported, running),
        )
        counts = jnp.full(1, count, jnp.int32), jnp.sum(failed, dtype=jnp.int32)[None]
        found = jax.lax.map(lambda part: batch(*part), parts)  # batched products are slow
        found = {i: x.reshape(count, len(changes), -1) for i, x in found.items()}
        # A batch with a rare event stands out from the others by that event's size.
        return {
            i: _Sums(x.sum(0), (x**2).sum(0), jnp.abs(x - x.mean(0)[None]).max(0), *counts)
            for i, x in found.items()
        }


def _quarters(explores: bool, sizes: list[int]) -> np.ndarray:
    """The lanes of each kind for every four campaigns. All cost under four times the value."""
    if explores:
        return np.array([4, 2, 1, 1] if sizes else [4, 3, 0, 0])
    pairs = 0 if not sizes else 4 if max(sizes) <= windows.MOST_SINGLY else 2
    return np.array([4, 0, pairs, pairs])


def _summed(changes: Array, weights: Array, counted: Array, failed: Array) -> _Sums:
    """Over lanes, of each row of ``changes`` times each of ``weights``, where that is counted."""
    terms = jnp.where(counted[None], changes[:, None] * weights[None], 0)
    counts = (jnp.sum(x, axis=1, dtype=jnp.int32) for x in (counted, counted & failed[None]))
    return _Sums(terms.sum(axis=2), (terms**2).sum(axis=2), jnp.abs(terms).max(axis=2), *counts)
