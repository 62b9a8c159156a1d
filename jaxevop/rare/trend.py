"""A fading sum of each campaign's past noise, along the direction that leads to violations.

An algorithm that pools measurements can be misled a little in each of many cycles, with nothing to
show for it until the last. The sum stands in for the error that its state has gathered.
"""

import numpy as np

from jaxevop.rare.kernel import CELL_BITS

_FADINGS = np.array([0.4, 0.6, 0.75, 0.85, 0.93, 1.0])  # the factors on a sum, for each cycle
_FIRST = 3
_MEMORY = 0.5  # the weight of earlier populations, at each update
_LEVEL_BITS = 6
_LEVELS_PER_SIGMA = 2


class Trend:
    """The direction and the fading that the pilot has learnt."""

    def __init__(self, direction: np.ndarray) -> None:
        self._fits, self._best = np.zeros(len(_FADINGS)), _FIRST
        self._direction = _unit(direction)

    def sums(self, size: int, learning: bool) -> "Sums":
        """Sums for a new population: at every fading if it is to be learnt from."""
        if learning:
            return Sums(self._direction, _FADINGS, self._best, size)
        return Sums(self._direction, _FADINGS[[self._best]], 0, size)

    def learn(self, sums: "Sums", total: float, direction: np.ndarray) -> None:
        """Take the fading under which the violating campaigns stood out most."""
        self._fits = _MEMORY * self._fits + sums.at_violations / np.sqrt(total)
        self._best = int(np.argmax(self._fits))
        if direction.any():
            self._direction = _unit(direction)


class Sums:
    """The sums of one population.

    Attributes:
        at_violations: For each fading, the weighted total of violating campaigns' sums, in σ.
    """

    def __init__(self, direction: np.ndarray, fadings: np.ndarray, used: int, size: int) -> None:
        self._direction, self._fadings, self._used = direction, fadings[:, None], used
        self._sums, self._variances = np.zeros((len(fadings), size)), np.zeros((len(fadings), 1))
        self.at_violations = np.zeros(len(fadings))

    def advance(
        self, cycle: int, parents: np.ndarray, normals: np.ndarray, violating: np.ndarray
    ) -> np.ndarray:
        """Each campaign's cell after a cycle. ``violating`` is its weight if it violated, or 0."""
        if cycle == 0:
            return np.zeros(len(parents), np.intp)
        along = np.einsum("d,dn->n", self._direction.astype(normals.dtype), normals)
        self._sums = self._fadings * self._sums.take(parents, axis=1) + along
        self._variances = self._fadings**2 * self._variances + 1
        standard = self._sums / np.sqrt(self._variances)
        self.at_violations += np.einsum("kn,n->k", standard, violating)
        level = _LEVELS_PER_SIGMA * standard[self._used] + 8  # all below -4σ share level 0
        level = np.clip(level, 0, (1 << _LEVEL_BITS) - 1).astype(np.intp)
        return (cycle << _LEVEL_BITS) % (1 << CELL_BITS) + level


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / (np.linalg.norm(vector) or 1)
