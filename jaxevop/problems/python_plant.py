"""A plant that JAX can't trace, called on the host once for each point that is needed."""

import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.problems.plant import Plant, as_row, numeric_params

_REMEMBERED = 2_000_000


class _HaltedError(Exception):
    """Nobody wants the answer any more."""


class PythonPlant(Plant):
    """Wraps ``simulator(u) -> (cost, constraints)`` as a plant. It remembers every answer.

    The simulator is never called from two threads at once. With ``params`` it gets them as a
    second argument, and a point here is a row of the inputs and then those.

    Attributes:
        calls: How often the simulator has been called.
        width: The number of outputs, 1 + m.
        lattices: The sites visited on each lattice that a study has used.
        latest_table: The table of the last of them, kept for the next study.
    """

    in_python = True
    latest_table: np.ndarray | None = None

    def __init__(
        self, simulator: Callable[..., Any], start: np.ndarray, params: Any = None
    ) -> None:
        if not callable(simulator):
            raise ValueError(f"simulator must be a function, not {checks.show(simulator)}")
        self._simulator = simulator
        self.__name__ = getattr(simulator, "__name__", type(simulator).__name__)
        self._lock = threading.Lock()
        self._failures: dict[bytes, str] = {}
        numbers = numeric_params(params)
        self._inputs, self._names = len(start), None if params is None else list(numbers)
        row = np.append(start, list(numbers.values()))
        self.lattices: dict[Any, Any] = {}
        self.calls, self.seconds, self._halted = 0, 0.0, False
        try:
            first = self._simulate(row)
        except Exception as error:
            raise ValueError(
                f"the simulator failed at the start {start.tolist()} ({checks.cause(error)}); it "
                "must return a finite cost and constraints there"
            ) from error
        self.width = len(first)
        self._known = {row.tobytes(): first}

    def __call__(self, point: Array, params: Any = None) -> tuple[Array, Array]:
        point = as_row(point, params, self._names or [])
        values = on_host(self.values, _refuse_derivative(point), point.dtype, self.width)
        return values[0], values[1:]

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps the answers, and has its own lock and lattices."""
        return vars(self) | {"_lock": None, "lattices": {}, "latest_table": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def values(self, points: np.ndarray) -> np.ndarray:
        """The outputs at each row of ``points``; NaN where the simulator fails."""
        distinct, places = np.unique(points.astype(np.float64), axis=0, return_inverse=True)
        return np.array([self._value(point) for point in distinct])[places.reshape(-1)]

    def answer(self, point: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The outputs at one point, and why they are NaN, if they are."""
        return self._value(point), self._failures.get(point.tobytes())

    def check(self, lower: Any, upper: Any, params: Any) -> None:
        if list(numeric_params(params)) != (self._names or []):
            raise ValueError(
                f"the simulator was wrapped with the params {self._names or []}; give those, or "
                "call from_python again"
            )

    def definition(self) -> Any:
        return self._simulator

    def failures(self) -> list[str]:
        return list(self._failures.values())

    def abandon(self, wait: Callable[[], None]) -> None:
        """Answer NaN at once, and remember none of it, so that abandoned work ends quickly."""
        self._halted = True
        try:
            wait()
        finally:
            self._halted = False

    def _value(self, point: np.ndarray) -> np.ndarray:
        with self._lock:
            if self._halted:
                raise _HaltedError
            if point.tobytes() not in self._known:
                if len(self._known) >= _REMEMBERED:
                    self._known.clear()
                try:
                    values = self._simulate(point)
                    if len(values) != self.width:
                        raise ValueError(f"it returned {len(values) - 1} constraints")
                except Exception as error:
                    values = np.full(self.width, np.nan)
                    where = " with ".join(map(checks.show, self._arguments(point.round(10))))
                    failure = f"the simulator failed at {where} ({checks.cause(error)})"
                    self._failures[point.tobytes()] = failure
                self._known[point.tobytes()] = values
            return self._known[point.tobytes()]

    def _arguments(self, point: np.ndarray) -> list[Any]:
        inputs, numbers = np.split(point.copy(), [self._inputs])
        if self._names is None:
            return [inputs]
        return [inputs, dict(zip(self._names, numbers.tolist(), strict=True))]

    def _simulate(self, point: np.ndarray) -> np.ndarray:
        self.calls += 1
        began = time.perf_counter()
        returned = self._simulator(*self._arguments(point))
        self.seconds += (time.perf_counter() - began - self.seconds) / self.calls
        cost, constraints = returned if isinstance(returned, tuple | list) else (returned, ())
        values = np.append(
            np.asarray(cost, float).item(), [] if constraints is None else constraints
        )
        if not np.isfinite(values).all():
            raise FloatingPointError(f"it returned {checks.show(values)}")
        return values


@jax.custom_jvp
def _refuse_derivative(point: Array) -> Array:
    return point


@_refuse_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "a simulator from Problem.from_python has no derivatives; use its surrogate, or write "
        "the plant with jax.numpy"
    )


def on_host(
    function: Callable[[np.ndarray], np.ndarray], rows: Array, dtype: Any, width: int
) -> Array:
    """Apply a NumPy function of a matrix's rows to ``rows``, shape ``(..., n)``, in one call.

    The data cross as 32-bit words, since XLA's threads don't see a local ``jax.enable_x64``.
    """
    given, words = np.dtype(rows.dtype), np.dtype(dtype).itemsize // 4

    def call(data: Any) -> np.ndarray:
        data = np.ascontiguousarray(data).view(given)
        try:
            values = np.ascontiguousarray(function(data.reshape(-1, data.shape[-1])), dtype)
        except _HaltedError:
            values = np.full((*data.shape[:-1], width), np.nan, dtype)
        return values.view(np.uint32).reshape(*data.shape[:-1], width * words)

    batch = rows.shape[:-1]
    data = jax.lax.bitcast_convert_type(rows, jnp.uint32).reshape(*batch, -1)
    shape = jax.ShapeDtypeStruct((*batch, width * words), jnp.uint32)
    values = jax.pure_callback(call, shape, data, vmap_method="expand_dims")
    values = values if words == 1 else values.reshape(*batch, width, words)
    return jax.lax.bitcast_convert_type(values, dtype)
