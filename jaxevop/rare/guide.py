"""How many copies each campaign gets for the next cycle.

Campaigns are grouped into cells in three views: by the place of the reference, by a level (see
``kernel.Seen``), and by the trend of their noise. Copies go to three ends. Some follow the weights
alone, and are as good as plain campaigns. Some spread over all cells, however improbable, to find
routes. The rest go to the cells that earlier violations came through. Any such rule leaves the
estimate unbiased.
"""

from typing import NamedTuple

import numpy as np

from jaxevop.rare.kernel import CELL_BITS

PLAIN = 0.2
"""The share of copies that follow the weights alone, with untilted noise."""

TILTED = 0.4
"""The share of copies whose noise is tilted."""

VIEWS = 3

_CELLS = 1 << CELL_BITS
_MEMORY = 0.8  # the weight of earlier populations, at each update


class Traffic(NamedTuple):
    """The probability that passed through each cell, summed over cycles.

    Attributes:
        mass: All of it, shape ``(views, cells)``.
        flux: What went on to violate, shape ``(views, 2, cells)``: by an untilted draw from that
            cell, and by a tilted one.
    """

    mass: np.ndarray
    flux: np.ndarray

    @classmethod
    def none(cls) -> "Traffic":
        return cls(np.zeros((VIEWS, _CELLS)), np.zeros((VIEWS, 2, _CELLS)))

    def add(self, cells: np.ndarray, mass: np.ndarray, flux: np.ndarray) -> None:
        """Count campaigns in ``cells``, shape ``(views, count)``, with two rows of ``flux``."""
        for view, cell in enumerate(cells):
            self.mass[view] += np.bincount(cell, mass, _CELLS)
            for kind in range(2):
                self.flux[view, kind] += np.bincount(cell, flux[kind], _CELLS)


class Guide:
    """What the pilot has learnt of the cells."""

    def __init__(self) -> None:
        self._traffic = Traffic.none()
        self._promise = np.zeros((VIEWS, 2, _CELLS))

    def learn(self, traffic: Traffic, total: float) -> None:
        """Take in a population whose violations weighed ``total``. Its say is the root of that."""
        mass = _MEMORY * self._traffic.mass + traffic.mass
        flux = _MEMORY * self._traffic.flux + traffic.flux / np.sqrt(total)
        self._traffic = Traffic(mass, flux)
        self._promise = np.sqrt(flux) / np.sqrt(np.where(mass > 0, mass, np.inf))[:, None]

    def shares(
        self, weights: np.ndarray, cells: np.ndarray, floor: float, exploring: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each campaign's share of the untilted copies, and of the tilted ones.

        Cells that weigh less than ``floor`` can't matter, and aren't explored.
        """
        plain = weights / weights.sum()
        guided = np.zeros((2, len(weights)))
        for cell, promise in zip(cells, self._promise, strict=True):
            mass = np.bincount(cell, plain, _CELLS)
            occupied = np.flatnonzero(mass > 0)
            held = mass[occupied]
            novelty = _normalised((held > floor) / (4 - np.log(held)), held)
            within = plain / (mass[cell] + np.finfo(float).tiny)
            for kind in range(2):
                # The root keeps copies for routes that the pilot has underrated.
                learnt = _normalised(promise[kind, occupied] * np.sqrt(held), novelty)
                mass[occupied] = exploring * novelty + (1 - exploring) * learnt
                guided[kind] += within * mass[cell] / len(cells)
        kept = PLAIN / (1 - TILTED)
        return kept * plain + (1 - kept) * guided[0], guided[1]


def _normalised(shares: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    total = shares.sum()
    return shares / total if total > 0 else otherwise


def systematic(shares: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` indices, each ``count * share`` times on average and within 1 of that."""
    ends = np.cumsum(shares)
    ends = np.minimum((ends / ends[-1] * count + rng.random()).astype(np.intp), count)
    return np.cumsum(np.bincount(ends, minlength=count + 1)[:count])
