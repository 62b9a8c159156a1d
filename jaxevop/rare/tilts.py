"""Learn which noise makes an algorithm decide wrongly, and draw more of it.

A tilted cycle takes its normals from a mixture. Scouts, chosen anew for each cycle, inflate a
random subset of them. Where a scout finds a step towards a violation, a shift of the mean is born.
Each shift then climbs, by cross-entropy updates, to the likeliest noise that makes such a step.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxevop.core.pytree import Numbers
from jaxevop.rare.kernel import Mixture

SHIFTS = 16
SCOUTS = 8

_MATURE = 4  # updates that a shift gets before it has to earn its place
_MINOR = 1e-3  # the worth below which a mature shift makes way for a new one
_NEGLIGIBLE = 1e-5  # the worth below which it goes in any case
_LEAST_REACH = 3.0  # in σ; untilted draws get this far by themselves
_MEMORY = 0.5  # the weight of earlier populations, at each update
_ENOUGH = 30  # effective draws behind a shift's update
_LENIENCE = (0.5, 0.5, 0.0)  # for each birth, how much of a draw's improbability is forgiven


class Draws(NamedTuple):
    """Tilted draws that raised a campaign's chance of violating.

    Attributes:
        normals: Shape ``(count, d)``.
        centres: The mean that each was drawn around.
        components: Its component of the mixture.
        gains: The probability of violating that it added.
    """

    normals: np.ndarray
    centres: np.ndarray
    components: np.ndarray
    gains: np.ndarray


class Tilts:
    """The shifts learnt so far, for cycles of ``probes`` experiments with these noisy outputs."""

    def __init__(self, probes: int, noisy: np.ndarray) -> None:
        self._shape, self._noisy = (probes, len(noisy)), noisy
        self._means = np.zeros((SHIFTS, probes * len(noisy)))
        self._gains = np.zeros(SHIFTS)  # shares of all gain; 0 marks a free slot
        self._ages = np.zeros(SHIFTS, int)
        self._evidence = 0.0

    def mixture(self, rng: np.random.Generator, reach: float, scouting: float) -> Mixture:
        """The standard normal, the shifts, and new scouts that get about ``reach`` σ out."""
        shares = np.where(self._gains > 0, np.sqrt(self._worth()) + 0.1 * self._need(), 0)
        shares *= (1 - scouting) / (shares.sum() or 1)
        means, scales = self._scouts(rng, reach)
        return Mixture(
            np.concatenate([np.zeros_like(means[:1]), self._means, means]),
            np.concatenate([np.ones((1 + SHIFTS, means.shape[1])), scales]),
            np.concatenate([[0], shares, np.full(SCOUTS, (1 - shares.sum()) / SCOUTS)]),
        )

    def learn(self, draws: Draws) -> None:
        """Move each shift towards its useful draws, retire the idle, and start new ones."""
        if not len(draws.gains):
            return
        # A population that found little has less to say than those before it.
        say = math.sqrt(draws.gains.sum())
        self._evidence = _MEMORY * self._evidence + say
        step = say / self._evidence
        draws = draws._replace(gains=draws.gains / draws.gains.sum() * step)
        for slot in np.flatnonzero(self._gains):
            own = (draws.components == 1 + slot) & (draws.gains > 0)
            self._gains[slot] = (1 - step) * self._gains[slot] + draws.gains[own].sum()
            self._ages[slot] += 1
            if own.any():
                self._means[slot] = _climb(self._means[slot], draws.normals[own], draws.gains[own])
        self._gains[(self._ages >= _MATURE) & (self._worth() < _NEGLIGIBLE)] = 0
        gains, self._gains = self._gains, np.zeros(SHIFTS)
        for slot in np.argsort(-gains):  # of two that have met, the better one stays
            if not self._is_near_any(self._means[slot]):
                self._gains[slot] = gains[slot]
        self._give_birth(draws)

    def direction(self) -> np.ndarray:
        """The shifts' mean, weighted by their worth."""
        return self._worth() @ self._means

    def _need(self) -> np.ndarray:
        """Near 1 for a long shift, and near 0 for one whose steps untilted draws make as well."""
        squares = np.sum(self._means**2, axis=1)
        return (squares / (squares + 9)) ** 2

    def _worth(self) -> np.ndarray:
        return self._gains * self._need()

    def _scouts(self, rng: np.random.Generator, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Means and scales of components that each disturb some of the cycle's measurements.

        In turn they take two opposite probes (which make one slope), one to three probes at
        random, all probes, and all probes with readings that are too low. Most take one output.
        """
        probes, outputs = self._shape
        kinds, numbers = np.arange(SCOUTS)[:, None] % 4, np.arange(probes)
        pair, few, every, size = rng.random((4, SCOUTS, 1))
        ranks = np.argsort(rng.random((SCOUTS, probes)), axis=1)
        opposite = numbers // 2 == np.floor(pair * ((probes + 1) // 2))
        rows = np.where(kinds == 0, opposite, (kinds > 1) | (ranks <= 3 * few))
        lots = rng.random((SCOUTS, outputs)) * self._noisy
        columns = self._noisy & ((every < 0.2) | (lots == lots.max(axis=1, keepdims=True)))
        chosen = (rows[:, :, None] & columns[:, None]).reshape(SCOUTS, -1)
        count = np.maximum(chosen.sum(axis=1, keepdims=True), 1)
        sizes = chosen * ((_LEAST_REACH + (reach - _LEAST_REACH) * size) / np.sqrt(count))
        return -sizes * (kinds == 3), np.hypot(1, np.where(kinds == 3, sizes / 2, sizes))

    def _give_birth(self, draws: Draws) -> None:
        """Start from the heaviest draw, then from scouts' draws that no shift explains.

        A new route's first draws lie far beyond its likeliest noise, so their gain understates it.
        """
        heaviest = int(np.argmax(draws.gains))
        if draws.gains[heaviest] > 0.01:
            self._start(_essence(draws, [heaviest])[0], draws.gains[heaviest])
        scouted = np.flatnonzero((draws.components > SHIFTS) & (draws.gains > 0))
        starts, gains = _essence(draws, scouted), draws.gains[scouted]
        squares = np.sum(starts**2, axis=1)
        open_ = squares >= 1
        for lenience in _LENIENCE:
            means = self._means[self._gains > 0]
            lengths = np.sum(means**2, axis=1)
            explained = (starts @ means.T > 0.75 * lengths) & (lengths > 0.4 * squares[:, None])
            open_ &= ~explained.any(axis=1)
            if open_.any():
                best = np.argmax(np.where(open_, np.log(gains) + lenience * squares / 2, -np.inf))
                self._start(starts[best], gains[best])
                open_[best] = False

    def _start(self, mean: np.ndarray, gain: float) -> None:
        claims = np.where((self._gains > 0) & (self._ages < _MATURE), np.inf, self._worth())
        slot = np.argmin(claims)
        if claims[slot] < max(_MINOR, gain) and not self._is_near_any(mean):
            self._means[slot], self._gains[slot], self._ages[slot] = mean, gain, 0

    def _is_near_any(self, mean: np.ndarray) -> bool:
        """Whether a shift, or the standard normal, already draws such noise."""
        distances = np.sum((self._means[self._gains > 0] - mean) ** 2, axis=1)
        return bool(min(distances.min(initial=np.inf), mean @ mean) < 1 + 0.1 * (mean @ mean))


def _essence(draws: Draws, rows: Numbers) -> np.ndarray:
    """Some draws, without the deviations that are no larger than chance makes them."""
    normals, centres = draws.normals[rows], draws.centres[rows]
    return np.where((normals - centres) ** 2 > 2 * math.log(normals.shape[1]), normals, centres)


def _climb(mean: np.ndarray, normals: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The draws' weighted mean, with weights flattened until enough of them count."""
    weights = gains / gains.max()
    while (count := weights.sum() ** 2 / (weights @ weights)) < min(_ENOUGH, len(gains) / 2):
        weights = weights**0.7
    if count < 4:
        return mean
    centre = weights @ normals / weights.sum()
    return np.where(centre**2 * count > 4, centre, 0)  # the rest is within 2 standard errors of 0
