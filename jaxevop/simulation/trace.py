"""The full record of one simulated campaign."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.display import Displayable, Table
from jaxevop.core.pytree import Pytree
from jaxevop.core.task import Status, beyond_limit

_SHOWN = 12


class Trace(Displayable, Pytree):
    """Everything that happened in a campaign of K cycles, with points in the user's units.

    Experiment arrays have ``R = 1 + K·p`` rows: the first experiment, then each cycle's p probes.
    Shapes must be fixed, so a probe that wasn't made keeps its row, with ``made`` False and
    values of 0. Under ``vmap`` every field and property gains the batch axes in front.

    With a budget of N experiments, K is N - 1. The cycles after the budget's end make no
    experiment, keep the reference, and have the status ``ENDED``.

    Attributes:
        points: Each experiment's n inputs, shape ``(R, n)``.
        made: Which rows are experiments, shape ``(R,)``.
        cycle: Each row's cycle; 0 for the first experiment.
        cost: The true cost of each experiment, shape ``(R,)``.
        constraints: Its m true constraints, shape ``(R, m)``.
        measured_cost: The cost with noise; NaN where the reading is missing.
        measured_constraints: The constraints likewise.
        reference: The start, then the reference after each cycle, shape ``(K + 1, n)``.
        reference_cost: The true cost at each of those, shape ``(K + 1,)``.
        status: Each cycle's ``Status`` code, shape ``(K,)``.
        info: The algorithm's reports, stacked by cycle. For ``Evop``: ``lipschitz``, ``backoff``,
            ``active``, ``multipliers`` and more.
        reference_constraints: The true constraints at each reference, shape ``(K + 1, m)``.
        optimal_cost: That in each reference's context, if the problem has ``optimal_cost_at``.
    """

    points: Array
    made: Array
    cycle: Array
    cost: Array
    constraints: Array
    measured_cost: Array
    measured_constraints: Array
    reference: Array
    reference_cost: Array
    status: Array
    info: Any
    reference_constraints: Array = None  # type: ignore[assignment]
    optimal_cost: Array | None = None

    @property
    def violations(self) -> Array:
        """Which rows are experiments with a finite true constraint above 0, shape ``(R,)``."""
        return jnp.any(beyond_limit(self.constraints), axis=-1)

    @property
    def violated(self) -> Array:
        """Whether any experiment violated, the first included. Recommendations don't count."""
        return jnp.any(self.violations, axis=-1)

    @property
    def unsafe_recommendations(self) -> Array:
        """Which references lie beyond a limit, shape ``(K + 1,)``. None need have been tried.

        That of an ``uncertified`` cycle is no recommendation, and so is never unsafe.
        """
        return jnp.any(beyond_limit(self.reference_constraints), axis=-1) & ~self.uncertified

    @property
    def uncertified(self) -> Array:
        """After which cycles nothing was known to be safe, shape ``(K + 1,)``."""
        status = jnp.insert(jnp.asarray(self.status), 0, Status.STAYED.value, axis=-1)
        # The cycles after a budget's end keep the verdict of the last one that ran.
        last = jnp.sum(status != Status.ENDED.value, axis=-1, keepdims=True) - 1
        status = jnp.where(
            status == Status.ENDED.value, jnp.take_along_axis(status, last, -1), status
        )
        return status == Status.UNCERTIFIED.value

    @property
    def failed(self) -> Array:
        """Whether the plant gave NaN or infinity, which ended the campaign."""
        return self.status[..., -1] == Status.FAILED.value

    @property
    def final_reference(self) -> Array:
        """The campaign's answer: the reference after its last cycle, shape ``(n,)``."""
        return self.reference[..., -1, :]

    @property
    def final_cost(self) -> Array:
        """The true cost at ``final_reference``, without noise."""
        return self.reference_cost[..., -1]

    def _table(self) -> Table:
        """A row for each run of equal cycles."""
        if checks.is_traced(self) or np.ndim(self.status) != 1:
            return Table(f"Trace with batch shape {np.shape(self.status)[:-1]}", [])
        status, reference = np.asarray(self.status), np.asarray(self.reference)
        violating = np.any(beyond_limit(np.asarray(self.constraints)), axis=1)
        counts, costs = (
            np.bincount(self.cycle, violating).astype(int),
            np.asarray(self.reference_cost),
        )
        words = ["start", *(Status(code).name.lower() for code in status)]
        lines = [
            (word, ", ".join(f"{x:.5g}" for x in point[:6]), f"{cost:.6g}", str(count))
            for word, point, cost, count in zip(words, reference, costs, counts, strict=True)
        ]
        rows: list[tuple[str, ...]] = []
        first = 0
        for line, repeats in itertools.groupby(lines):
            last = first + len(list(repeats)) - 1
            rows.append((str(first) if first == last else f"{first}-{last}", *line))
            first = last + 1
        if len(rows) > 2 * _SHOWN:
            rows[_SHOWN:-_SHOWN] = [("...",)]
        ran = status[status != Status.ENDED]
        size = f"{len(ran)} cycles, {np.count_nonzero(self.made)} experiments"
        header = ("cycle", "status", "reference", "true cost", "violations a cycle")
        notes = [Status(code).message for code in ran[-1:] if code >= Status.STALLED]
        if self.reference_constraints is not None:
            unsafe = beyond_limit(np.asarray(self.reference_constraints)).any(axis=1)
            unsafe[1:] &= status != Status.UNCERTIFIED
            if after := np.flatnonzero(unsafe[: 1 + len(ran)]).tolist():
                notes.append(f"unsafe recommendations after the cycles {checks.show(after)}")
        return Table(f"Campaign of {size}, {counts.sum()} violating", [header, *rows], notes)
