"""A plant that is fitted to a simulator's answers, and gives NaN where it can't stand for it."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.problems.plant import Plant, as_row
from jaxevop.problems.surrogates.calls import Calls
from jaxevop.problems.surrogates.fit import Fit, fit, squared_distances
from jaxevop.problems.surrogates.patches import Patches
from jaxevop.problems.surrogates.steps import Steps

_AIM = 0.002  # in σ: a fit that is this exact gets no more terms
_SLACK = 1e-5  # of a range, for rounding
_FEWEST_TESTS = 3


@dataclasses.dataclass(eq=False, repr=False)
class Surrogate(Plant):
    """The simulator's variables are its inputs, and then its parameters in alphabetical order.

    Attributes:
        names: The parameters.
        low: Each variable's least value.
        high: Its largest, which is the same for a parameter that was held fixed.
        fits: One for each output, in the variables that weren't fixed, scaled to [-1, 1].
        holes: The scaled points at which the simulator failed.
        radii: How far around each of them the surrogate fails too.
        failed: Those failures in words.
        calls: How often the simulator was called.
        steps: Those of the inputs, to which the calls kept.
        answers: The calls themselves; None if an earlier version saved it without them.
        patches: What is added to the fits at calls that violated although the fits didn't.
        errors: Each output's root-mean-square error at the calls held back, and below it the
            largest at any call. They are those of the fits, without the patches.
    """

    names: list[str]
    low: np.ndarray
    high: np.ndarray
    fits: list[Fit]
    holes: np.ndarray
    radii: np.ndarray
    failed: list[str]
    calls: int
    steps: Steps
    answers: Calls | None = None
    patches: Patches | None = None
    errors: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        calls: Calls,
        names: list[str],
        low: np.ndarray,
        high: np.ndarray,
        noise: np.ndarray,
        steps: Steps,
    ) -> "Surrogate":
        """Fit the calls that aren't held back, and judge the fit by every call."""
        points, answered = _scaled(calls.rows, low, high), np.isfinite(calls.values).all(axis=1)
        used = answered & ~calls.held_back
        if used.sum() < max(2 * points.shape[1] + 4, len(points) / 5):
            raise ValueError(
                f"the simulator failed in {len(calls.failures):,} of {len(points):,} calls, which "
                f"leaves too few to fit: {calls.failures[0]}; narrow the box or the ranges"
            )
        pairs = zip(calls.values[used].T, noise, strict=True)
        fits = [fit(points[used], values, _AIM * sigma) for values, sigma in pairs]
        holes = points[~answered], _radii(points, answered)
        made = cls(names, low, high, fits, *holes, calls.failures, len(points), steps, calls)

        # The error is that of the plant as JAX computes it, rounding included.
        found = np.asarray(jax.jit(jax.vmap(made._values))(calls.rows), np.float64)
        judged = answered & np.isfinite(found).all(axis=1)
        misses, tested = np.abs(found - calls.values), judged & calls.held_back
        made.errors = np.full((2, len(fits)), np.inf)
        if tested.sum() >= _FEWEST_TESTS:
            # Neither the error over the box nor that where campaigns go may hide the other.
            designed = np.arange(len(points)) < calls.designed
            groups = tested, tested & designed, tested & ~designed
            squares = [np.mean(misses[x] ** 2, axis=0) for x in groups if x.sum() >= _FEWEST_TESTS]
            made.errors = np.stack([np.sqrt(np.max(squares, axis=0)), misses[judged].max(axis=0)])
        patches = Patches.of(points, calls.values, found, noise)
        made.patches = patches if len(patches.centres) else None
        return made

    def __call__(self, point: Array, params: Any = None) -> tuple[Array, Array]:
        values = self._values(as_row(point, params, self.names))
        return values[0], values[1:]

    def check(self, lower: Any, upper: Any, params: Any) -> None:
        if checks.is_traced(lower, upper, params):
            return
        inputs = len(self.low) - len(self.names)
        if len(lower) != inputs or sorted(params or ()) != self.names:
            raise ValueError(
                f"the surrogate has {inputs} inputs and the parameters {self.names}; keep those, "
                "or make another"
            )
        given = [(i, f"lower[{i}]", x) for i, x in enumerate(lower)]
        given += [(i, f"upper[{i}]", x) for i, x in enumerate(upper)]
        given += [(i, name, params[name]) for i, name in enumerate(self.names, inputs)]
        for i, name, value in given:
            if not abs(np.clip(value, self.low[i], self.high[i]) - value) <= self._slack[i]:
                raise ValueError(
                    f"{name} = {value:g} is outside what the surrogate was fitted to, "
                    f"{self.low[i]:g} to {self.high[i]:g}; make another with a range that holds it"
                )

    def check_steps(self, start: Any, steps: Any) -> None:
        if not checks.is_traced(start, steps):
            self.steps.check(start, steps)

    def definition(self) -> Any:
        """Its calls, since another machine rounds the fit to them differently."""
        return self if self.answers is None else self.answers

    def failures(self) -> list[str]:
        """The simulator's own are among a surrogate's caveats already."""
        first = len(self.low) - len(self.names)
        ranges = zip(self.names, self.low[first:], self.high[first:], strict=True)
        stated = ", ".join(f"{name} from {low:g} to {high:g}" for name, low, high in ranges)
        said = [f"a campaign fails if it leaves the surrogate's ranges: {stated}"] if stated else []
        if self.steps.sizes.any():
            said.append("a campaign fails if it goes between the steps that the surrogate knows")
        return said

    def caveats(self) -> list[str]:
        said = []
        if self.patches is not None:
            first, half = self.low.copy(), _half(self.low, self.high)
            first[self.low < self.high] += (self.patches.centres[0] + 1) * half
            said.append(
                f"the fit was safe at {len(self.patches.centres):,} of the calls that violated, "
                f"first at {checks.show(first.round(6))}; it was mended there, but how far the "
                "unsafe region reaches is unknown"
            )
        if self.failed:
            said.append(
                f"the simulator failed in {len(self.failed):,} of the surrogate's {self.calls:,} "
                "calls, and campaigns that come near those points fail too; first, "
                f"{self.failed[0]}"
            )
        if self.answers is None:
            said.append(
                "an earlier version saved this surrogate, and judged it by a fifth of its calls; "
                "make it again to judge it by all"
            )
        return said

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        """Rows of all variables as rows of the free ones, in [-1, 1]."""
        return _scaled(rows, self.low, self.high)

    def fitted(self, rows: np.ndarray) -> np.ndarray:
        """The fits' outputs at rows of all variables, in NumPy."""
        parts = np.array_split(self.scaled(rows), len(rows) // 1000 + 1)  # to bound the memory
        return np.vstack([np.column_stack([each.at(x) for each in self.fits]) for x in parts])

    def settings_near(self, rows: np.ndarray) -> np.ndarray:
        """The rows that lie within its ranges, without what rounding did to them."""
        inside, n = np.clip(rows, self.low, self.high), len(self.steps.sizes)
        kept = np.all(np.abs(inside - rows) <= self._slack, axis=1)
        return self.steps.nearest(inside[kept], self.low[:n], self.high[:n])

    def to_json(self) -> dict[str, Any]:
        return {name: _plain(value) for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Surrogate":
        def arrays(given: dict[str, Any], names: Iterable[str]) -> Any:
            return given | {name: np.array(given[name]) for name in names}

        fields = arrays(stored, ("low", "high", "holes", "radii", "errors"))
        fields["fits"] = list(map(Fit.from_json, stored["fits"]))
        fields["steps"] = Steps(**arrays(stored["steps"], Steps._fields))
        if stored.get("patches"):
            fields["patches"] = Patches(**arrays(stored["patches"], Patches._fields))
        if stored.get("answers"):
            fields["answers"] = Calls(**arrays(stored["answers"], ("rows", "values")))
        return cls(**fields)

    @property
    def _slack(self) -> np.ndarray:
        return _SLACK * (self.high - self.low) + 1e-6 * np.abs([self.low, self.high]).max(axis=0)

    def _values(self, row: Array) -> Array:
        middle, half = (self.low + self.high) / 2, (self.high - self.low) / 2
        known = jnp.all(jnp.abs(row - middle) <= half + self._slack)
        known &= self.steps.hold(row, self._slack)
        z = jnp.stack([(row[i] - middle[i]) * (1 / half[i]) for i in np.flatnonzero(half)])
        if len(self.holes):
            known &= jnp.all(squared_distances(z, self.holes) > self.radii**2)
        values = jnp.stack([each(z) for each in self.fits])
        if self.patches is not None:
            values += self.patches(z)
        return jnp.where(known, values, jnp.nan)


def _half(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (high - low)[low < high] / 2


def _scaled(rows: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (rows - low)[:, low < high] / _half(low, high) - 1


def _plain(value: Any) -> Any:
    """Arrays as lists, and named tuples as dicts."""
    if isinstance(value, tuple):
        return {name: _plain(x) for name, x in value._asdict().items()}  # type: ignore
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def _radii(points: np.ndarray, answered: np.ndarray) -> np.ndarray:
    """Around a failure: out to the nearest answer, and as far again as neighbours lie apart."""
    from scipy.spatial import KDTree

    spacing = np.median(KDTree(points).query(points, [3])[0])
    return KDTree(points[answered]).query(points[~answered])[0] + spacing
