"""Run one population of weighted campaigns, and trace its violations back to their causes."""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core.pytree import as_arrays
from jaxevop.engine import Engine
from jaxevop.engine.paths import Batch
from jaxevop.problems.problem import Problem
from jaxevop.rare import kernel
from jaxevop.rare.guide import TILTED, VIEWS, Guide, Traffic, systematic
from jaxevop.rare.kernel import CELL_BITS, Mixture, Particles, Seen
from jaxevop.rare.tilts import Draws, Tilts
from jaxevop.rare.trend import Sums, Trend
from jaxevop.simulation.simulator import Simulator

LIGHTEST = 1e-280
"""A campaign that weighs less is dropped, before its weight underflows."""

_FEWEST_POPULATIONS = 48
_LARGEST = 2**13
_MOST_NORMALS = 2**25  # a pilot population keeps all of its normals
_RELEVANT = 0.01  # of the probability, a cell's weight below which it is not explored
_BLIND_REACHES = (6.0, 9.0, 14.0, 22.0, 34.0)  # in σ, tried in turn while no violation is known
_CELL = 0.05  # the scaled size of a cell, for an algorithm without a radius
_GOLDEN = (math.sqrt(5) - 1) / 2


class Score(NamedTuple):
    """One population's unbiased estimates.

    Attributes:
        violated: The probability of a first violation in each cycle, from 1.
        failed: That of meeting a value that isn't finite, before any violation.
        hits: How many of its campaigns violated.
    """

    violated: np.ndarray
    failed: float
    hits: int


class _Generation(NamedTuple):
    """One cycle of a pilot population. ``tilted`` is the chance that a tilt made each draw."""

    parents: np.ndarray
    components: np.ndarray
    centres: np.ndarray
    normals: np.ndarray
    tilted: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    seen: Seen


class Sampler:
    """Runs independent populations of one problem and algorithm.

    With ``recommendations``, an unsafe one counts as a violation.

    Attributes:
        size: The campaigns in a population.
        reason: Why they took the plain path, or None.
        left_out: Whether a campaign that counted as safe has recommended a point beyond a limit.
    """

    def __init__(
        self,
        engine: Engine,
        problem: Problem,
        algorithm: Algorithm,
        campaigns: int,
        recommendations: bool,
    ) -> None:
        self._engine, self._simulator = engine, engine.simulator(problem, algorithm)
        # Each step sees the next cycle's probes, so only the last recommendation needs one more.
        self._cycles = engine.cycles + 1 if recommendations else engine.cycles
        self._recommendations, self.left_out = recommendations, False
        self._rng = np.random.default_rng(engine.seed)
        task = problem.task
        lengths = (algorithm.lattice_spacing(task), algorithm.nominal_radius(), _CELL)
        self._spacing = as_arrays(float(next(x for x in lengths if x is not None)))
        probes = Simulator(problem, algorithm).shapes()[1].made.size
        noisy = np.asarray(task.noise) > 0
        self._tilts, self._guide = Tilts(probes, noisy), Guide()
        self._trend = Trend(np.tile(-1.0 * np.append(False, noisy[1:]), probes))
        self._totals: list[float] = []
        self.reason: str | None = None
        self._batches: dict[bool, Batch] = {}
        self._blind_reaches = itertools.cycle(_BLIND_REACHES)
        # A budget usually ends a campaign early: at a corner, half of the probes are still made.
        rows = min(self._cycles * probes, 2 * (engine.experiments or self._cycles * probes))
        room = _MOST_NORMALS // (rows * len(task.noise))
        most = min(campaigns // _FEWEST_POPULATIONS, _LARGEST, max(room, 64))
        self.size, self._number = 1 << (most.bit_length() - 1), 0

    def plain(self) -> Score:
        """Ordinary campaigns, each of weight ``1 / size``."""
        self._number += 1
        mixture = self._tilts.mixture(self._rng, 0, 1)
        choices = np.stack([np.arange(self.size), np.zeros(self.size, int)])
        running, particles = np.ones(self.size, bool), None
        hits, failed = np.zeros(self._cycles, int), 0
        for cycle in range(self._cycles):
            particles, seen, *_ = self._step(mixture, particles, choices, cycle)
            self.left_out |= bool(np.any(running & seen.recommended & ~seen.violated))
            hits[cycle] = np.count_nonzero(running & seen.violated)
            failed += int(np.count_nonzero(running & seen.failed & ~seen.violated))
            running &= ~seen.over
            if not running.any():
                break
        return Score(hits / self.size, failed / self.size, int(hits.sum()))

    def pilot(self) -> Score:
        """A weighted population that explores widely, and from which later ones learn."""
        history: list[_Generation] = []
        sums = self._trend.sums(self.size, learning=True)
        score = self._weighted(0.6, sums, history)
        total = float(score.violated.sum())
        if total > 0:
            traffic, draws = _trace_back(history)
            self._guide.learn(traffic, total)
            self._tilts.learn(draws)
            self._trend.learn(sums, total, self._tilts.direction())
            self._totals.append(total)
        return score

    def weighted(self) -> Score:
        """A weighted population that changes nothing for the next."""
        return self._weighted(0.3, self._trend.sums(self.size, learning=False), None)

    def _weighted(self, exploring: float, sums: Sums, history: list[_Generation] | None) -> Score:
        """``exploring`` is the share of guided copies, and of tilts, that look for new routes."""
        self._number += 1
        rng, size = self._rng, self.size
        floor, reach = self._depth()
        tilted = round(TILTED * size)
        counts, ladder = (size - tilted, tilted), np.arange(tilted) * _GOLDEN % 1
        weights, cells = np.full(size, 1 / size), np.zeros((VIEWS, size), np.intp)
        violated, failed, hits, particles = np.zeros(self._cycles), 0.0, 0, None
        for cycle in range(self._cycles):
            shares = self._guide.shares(weights, cells, floor, exploring)
            order = np.argsort(cells[0].astype(np.uint16), kind="stable")
            parents = np.concatenate(
                [order[systematic(s[order], n, rng)] for s, n in zip(shares, counts, strict=True)]
            )
            mixture = self._tilts.mixture(rng, reach, exploring)
            components = np.zeros(size, np.intp)
            components[-tilted:] = _dealt(mixture.shares, ladder, rng)
            choices = np.stack([parents, components])
            particles, seen, normals, log_ratio = self._step(mixture, particles, choices, cycle)

            # The balance heuristic: a draw's weight is the same whichever way it was made.
            by_tilt = counts[1] * shares[1][parents] * np.exp(np.minimum(log_ratio, 690))
            expected = counts[0] * shares[0][parents] + by_tilt
            weights = weights[parents] / expected
            weights[weights < LIGHTEST] = 0
            trend = sums.advance(cycle, parents, normals, weights * seen.violated)
            cells = np.stack([seen.place, seen.level, trend], dtype=np.intp)
            if history is not None:
                drawn = normals, by_tilt / expected, weights, cells
                history.append(_Generation(parents, components, mixture.means, *drawn, seen))
            violated[cycle] = weights[seen.violated].sum()
            failed += weights[seen.failed & ~seen.violated].sum()
            hits += int(np.count_nonzero(weights[seen.violated]))
            self.left_out |= bool(weights[seen.recommended & ~seen.violated].any())
            weights = np.where(seen.over, 0, weights)
            if not weights.any():
                break
        return Score(violated, float(failed), hits)

    def _depth(self) -> tuple[float, float]:
        """The least weight worth exploring, and the number of σ that is about as improbable."""
        if not self._totals:
            return LIGHTEST, next(self._blind_reaches)
        floor = _RELEVANT * min(float(np.median(self._totals[-3:])), 1)
        return floor, math.sqrt(-2 * math.log(floor))

    def _step(
        self, mixture: Mixture, particles: Particles | None, choices: np.ndarray, cycle: int
    ) -> tuple[Particles, Seen, np.ndarray, np.ndarray]:
        counters = np.array(
            [self._engine.seed, self._number, cycle, self._engine.cycles], np.uint32
        )
        parents, components = choices

        def inherited(rows: np.ndarray) -> np.ndarray:
            """The kernel keeps the campaigns side by side in memory, where this is quickest."""
            return rows.reshape(len(rows), rows[0].size).T.take(parents, 1).T.reshape(rows.shape)

        places = np.arange(self.size, dtype=np.uint32)
        rows = jax.tree.map(inherited, particles), places, components.astype(np.int32)
        shared = self._simulator, self._spacing, as_arrays(mixture), counters
        if (first := particles is None) not in self._batches:
            self._batches[first] = self._engine.batch(kernel.step, shared, rows)
            self.reason = self.reason or self._batches[first].reason
        (particles, seen, normals, log_ratio), _ = self._batches[first].run(shared, rows)
        if self._recommendations:
            violated, failed = seen.violated | seen.recommended, seen.failed | seen.unjudged
            seen = seen._replace(violated=violated, failed=failed)
        return particles, seen, normals.T, log_ratio.astype(float)


def _dealt(shares: np.ndarray, ladder: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A component for each rung, with these chances, and evenly spread among neighbours."""
    uniform = ladder + rng.random()
    uniform -= uniform >= 1
    ends = np.cumsum(shares)
    return np.searchsorted(ends / ends[-1], uniform, side="right")


def _trace_back(history: list[_Generation]) -> tuple[Traffic, Draws]:
    """Where the violations came through, and the draws that brought them closer.

    Campaigns that share all cells share their chance of violating, so a route's early steps are
    judged on all that took them, not on the few whose own descendants got through.
    """
    traffic, draws = Traffic.none(), []
    chances = history[-1].seen.violated.astype(float)
    for cycle in reversed(range(len(history))):
        now, size = history[cycle], len(chances)
        flux = now.weights * chances
        if cycle == 0:
            before = np.full(size, flux.sum())
        else:
            *_, weights, cells, seen = history[cycle - 1]
            weights = np.where(seen.over, 0, weights)
            ways = [np.bincount(now.parents, flux * x, size) for x in (1 - now.tilted, now.tilted)]
            traffic.add(cells, weights, np.stack(ways))
            joint = np.ravel_multi_index(tuple(cells), (1 << CELL_BITS,) * VIEWS)
            _, cell = np.unique(joint, return_inverse=True)
            pooled = np.bincount(cell, sum(ways)) / np.maximum(np.bincount(cell, weights), LIGHTEST)
            before = np.where(seen.violated, 1, np.where(seen.failed | seen.ended, 0, pooled[cell]))
        gains = now.weights * (chances - before[now.parents])
        useful = np.flatnonzero((gains > 0) & (now.components > 0))
        components = now.components[useful]
        centres = now.centres.astype(now.normals.dtype)[components]
        draws.append((now.normals.T[useful], centres, components, gains[useful]))
        chances = before
    return traffic, Draws(*map(np.concatenate, zip(*draws, strict=True)))
