"""Statistics of fixed size that can be added up in any grouping and stored as JSON."""

import base64
import dataclasses
import math
from fractions import Fraction
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxevop.statistics import estimate


@dataclasses.dataclass(frozen=True, eq=False)
class _ArrayStatistic:
    value: np.ndarray

    def to_json(self) -> Any:
        return self.value.tolist()

    @classmethod
    def from_json(cls, stored: Any) -> Self:
        return cls(np.array(stored))


class Total(_ArrayStatistic):
    """Sums, in 64 bits."""

    def __add__(self, other: Self) -> Self:
        return type(self)(self.value + other.value)


class Largest(_ArrayStatistic):
    """Maxima."""

    def __add__(self, other: Self) -> Self:
        return type(self)(np.maximum(self.value, other.value))


class First(_ArrayStatistic):
    """The lowest few campaign indices."""

    KEPT = 100

    def __add__(self, other: Self) -> Self:
        return type(self)(np.sort(np.append(self.value, other.value).astype(np.int64))[: self.KEPT])


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """Every value, in parts that are each known by the number of their first row."""

    parts: dict[int, np.ndarray]

    def __add__(self, other: Self) -> Self:
        return type(self)(self.parts | other.parts)

    @property
    def value(self) -> np.ndarray:
        """The rows in their order. From then on they are kept as one part."""
        if len(self.parts) > 1:
            first, whole = min(self.parts), np.concatenate([x for _, x in self._in_order()])
            self.parts.clear()
            self.parts[first] = whole
        return next(iter(self.parts.values()))

    @property
    def is_whole(self) -> bool:
        """Whether it begins at row 0. A column that was added to a checkpoint later doesn't."""
        return 0 in self.parts

    def to_json(self) -> Any:
        return [
            [first, _type_name(x.dtype), x.shape, base64.b64encode(x.tobytes()).decode()]
            for first, x in self._in_order()
        ]

    @classmethod
    def from_json(cls, stored: Any) -> Self:
        return cls(
            {
                first: np.frombuffer(base64.b64decode(data), _type(name)).reshape(shape).copy()
                for first, name, shape, data in stored
            }
        )

    def _in_order(self) -> list[tuple[int, np.ndarray]]:
        return [(first, self.parts[first]) for first in sorted(self.parts)]


def _type_name(dtype: np.dtype) -> str:
    """NumPy's code with the byte order. JAX's own types, such as bfloat16, have only a name."""
    return dtype.str if dtype.isbuiltin == 1 else dtype.name


def _type(name: str) -> np.dtype:
    """Files of version 2 have a bfloat16 as two raw bytes."""
    return jnp.dtype("bfloat16" if name[1:] == "V2" else name)


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """The mean, variance and quantiles of finite numbers, whatever the order they came in.

    The sums are exact fractions. Quantiles come from a histogram over the numbers' leading bits,
    which drops just enough trailing bits to keep ``BINS`` bins: none while the values are few.

    Attributes:
        total: The sum of the values.
        squares: The sum of their squares.
        dropped: How many trailing bits of a float64 the histogram ignores.
        bins: The remaining bits of each occupied bin, sorted.
        counts: How many values each holds.
    """

    total: Fraction
    squares: Fraction
    dropped: int
    bins: np.ndarray
    counts: np.ndarray

    BINS = 4096

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """The statistics of up to 2**26 values."""
        if values.dtype == bool:  # counting is much quicker than sorting
            both = np.array([len(values) - (hits := np.count_nonzero(values)), hits])
            distinct, counts = np.flatnonzero(both), both[both > 0]
        else:
            values = values if values.dtype.isbuiltin == 1 else values.astype(np.float32)
            distinct, counts = np.unique(values, return_counts=True)
        x = distinct.astype(np.float64) + 0.0
        total, squares = _exact_sums(x, counts)
        return cls(total, squares, *cls._histogram(0, x.view(np.uint64), counts))

    def __add__(self, other: Self) -> Self:
        dropped = max(self.dropped, other.dropped)
        bins = np.concatenate([part.bins >> (dropped - part.dropped) for part in (self, other)])
        histogram = self._histogram(dropped, bins, np.append(self.counts, other.counts))
        return type(self)(self.total + other.total, self.squares + other.squares, *histogram)

    @classmethod
    def _histogram(
        cls, dropped: int, bins: np.ndarray, counts: np.ndarray
    ) -> tuple[int, np.ndarray, np.ndarray]:
        order = np.argsort(bins, kind="stable")
        bins, counts = bins[order], counts[order]
        if len(bins) > cls.BINS:
            # Two neighbours fall together once all bits in which they differ are dropped.
            more = int(np.partition(bins[1:] ^ bins[:-1], -cls.BINS)[-cls.BINS]).bit_length()
            dropped, bins = dropped + more, bins >> more
        starts = np.flatnonzero(np.append(True, bins[1:] != bins[:-1]))[: len(bins)]
        return dropped, bins[starts], np.add.reduceat(counts, starts)

    @property
    def size(self) -> int:
        """How many values there are."""
        return int(self.counts.sum())

    @property
    def average(self) -> float:
        """Their mean; NaN if there are none."""
        return float(self.total / self.size) if self.size else math.nan

    def mean(
        self,
        confidence: float,
        bounds: tuple[float, float] = estimate.UNBOUNDED,
        resolution: float = 0.0,
    ) -> estimate.Estimate:
        """The mean, with the interval of ``estimate.mean_of_histogram``."""
        n = self.size
        spread = (self.squares - self.total**2 / n) / (n - 1) if n > 1 else Fraction()
        variance = max(float(spread), 0.0) if spread < 1e300 else math.inf
        sample = self.average, variance, self._middles(), self.counts
        return estimate.mean_of_histogram(*sample, confidence, bounds, resolution)

    def _middles(self) -> np.ndarray:
        return ((self.bins << self.dropped) | (2**self.dropped // 2)).view(np.float64)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """For each level, the least value with at least that share of the sample at or below it."""
        if len(self.bins) == 0:
            return np.full(levels.shape, np.nan)
        middles = self._middles()
        order = np.argsort(middles)
        below = np.cumsum(self.counts[order])
        return middles[order][np.searchsorted(below, levels * below[-1])]

    def to_json(self) -> Any:
        sums = [str(self.total), str(self.squares)]
        return [*sums, self.dropped, self.bins.tolist(), self.counts.tolist()]

    @classmethod
    def from_json(cls, stored: Any) -> Self:
        total, squares, dropped, bins, counts = stored
        histogram = np.array(bins, np.uint64), np.array(counts, np.int64)
        return cls(Fraction(total), Fraction(squares), dropped, *histogram)


def _exact_sums(values: np.ndarray, counts: np.ndarray) -> tuple[Fraction, Fraction]:
    """``Σ counts · values`` and ``Σ counts · values²``, of sorted values.

    A value is a whole number of 53 bits times a power of 2. In three digits of 18 bits, the
    products for all values with one power add up within 64 bits.
    """
    if len(values) == 0:
        return Fraction(), Fraction()
    fractions, exponents = np.frexp(values)
    whole = np.ldexp(fractions, 53, out=fractions).astype(np.int64)
    digits = {0: whole & 2**18 - 1, 18: whole >> 18 & 2**18 - 1, 36: whole >> 36}
    starts = np.flatnonzero(np.append(True, exponents[1:] != exponents[:-1]))
    least = int(exponents.min())
    shifts = (exponents[starts] - least).tolist()

    def summed(terms: np.ndarray, power: int) -> int:
        parts = zip(np.add.reduceat(terms, starts).tolist(), shifts, strict=True)
        return sum(part << power * shift for part, shift in parts)

    total = squares = 0
    for place, digit in digits.items():
        weighted = digit * counts
        total += summed(weighted, 1) << place
        for other in (x for x in digits if x >= place):
            product = summed(np.multiply(weighted, digits[other], out=whole), 2) << place + other
            squares += product if other == place else 2 * product
    unit = Fraction(2) ** (least - 53)
    return total * unit, squares * unit**2
