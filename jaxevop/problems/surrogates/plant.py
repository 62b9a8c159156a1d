"""A plant that is fitted to a simulator's answers, and gives NaN where it can't stand for it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.problems.plant import Plant, as_row
from jaxevop.problems.surrogates.calls import Calls
from jaxevop.problems.surrogates.fit import Fit, fit, squared_distances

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
        errors: Each output's root-mean-square and largest error, at the calls held back.
    """

    names: list[str]
    low: np.ndarray
    high: np.ndarray
    fits: list[Fit]
    holes: np.ndarray
    radii: np.ndarray
    failed: list[str]
    calls: int
    errors: np.ndarray | None = None

    @classmethod
    def of(
        cls, calls: Calls, names: list[str], low: np.ndarray, high: np.ndarray, noise: np.ndarray
    ) -> "Surrogate":
        """Fit the calls that aren't held back, and measure the error at the others."""
        free, answered = low < high, np.isfinite(calls.values).all(axis=1)
        points = 2 * (calls.rows - low)[:, free] / (high - low)[free] - 1
        used = answered & ~calls.held_back
        if used.sum() < max(2 * points.shape[1] + 4, len(points) / 5):
            raise ValueError(
                f"the simulator failed in {len(calls.failures):,} of {len(points):,} calls, which "
                f"leaves too few to fit: {calls.failures[0]}; narrow the box or the ranges"
            )
        pairs = zip(calls.values[used].T, noise, strict=True)
        fits = [fit(points[used], values, _AIM * sigma) for values, sigma in pairs]
        holes = points[~answered], _radii(points, answered)
        made = cls(names, low, high, fits, *holes, calls.failures, len(points))

        # The error is that of the plant as JAX computes it, rounding included.
        tested = answered & calls.held_back
        found = np.asarray(jax.jit(jax.vmap(made._values))(calls.rows[tested]), np.float64)
        misses = np.abs(found - calls.values[tested])[np.isfinite(found).all(axis=1)]
        misses = misses if len(misses) >= _FEWEST_TESTS else np.full((1, len(fits)), np.inf)
        made.errors = np.stack([np.sqrt(np.mean(misses**2, axis=0)), misses.max(axis=0)])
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

    def failures(self) -> list[str]:
        """The simulator's own are among a surrogate's caveats already."""
        first = len(self.low) - len(self.names)
        ranges = zip(self.names, self.low[first:], self.high[first:], strict=True)
        stated = ", ".join(f"{name} from {low:g} to {high:g}" for name, low, high in ranges)
        return [f"a campaign fails if it leaves the surrogate's ranges: {stated}"] * bool(stated)

    def caveats(self) -> list[str]:
        if not self.failed:
            return []
        return [
            f"the simulator failed in {len(self.failed):,} of the surrogate's {self.calls:,} calls"
            f", and campaigns that come near those points fail too; first, {self.failed[0]}"
        ]

    def to_json(self) -> dict[str, Any]:
        plain = {k: x.tolist() if isinstance(x, np.ndarray) else x for k, x in vars(self).items()}
        return plain | {"fits": [each.to_json() for each in self.fits]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Surrogate":
        arrays = {x: np.array(stored[x]) for x in ("low", "high", "holes", "radii", "errors")}
        fields: Any = stored | arrays | {"fits": list(map(Fit.from_json, stored["fits"]))}
        return cls(**fields)

    @property
    def _slack(self) -> np.ndarray:
        return _SLACK * (self.high - self.low) + 1e-6 * np.abs([self.low, self.high]).max(axis=0)

    def _values(self, row: Array) -> Array:
        middle, half = (self.low + self.high) / 2, (self.high - self.low) / 2
        known = jnp.all(jnp.abs(row - middle) <= half + self._slack)
        z = jnp.stack([(row[i] - middle[i]) * (1 / half[i]) for i in np.flatnonzero(half)])
        if len(self.holes):
            known &= jnp.all(squared_distances(z, self.holes) > self.radii**2)
        return jnp.where(known, jnp.stack([each(z) for each in self.fits]), jnp.nan)


def _radii(points: np.ndarray, answered: np.ndarray) -> np.ndarray:
    """Around a failure: out to the nearest answer, and as far again as neighbours lie apart."""
    from scipy.spatial import KDTree

    spacing = np.median(KDTree(points).query(points, [3])[0])
    return KDTree(points[answered]).query(points[~answered])[0] + spacing
