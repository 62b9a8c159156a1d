"""What more runs would bring: the campaign, run on with plants that fit its readings."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxevop import kernel
from jaxevop.algorithms import Algorithm
from jaxevop.campaigns.analysis.surface import DRAWN, Surface, trusted
from jaxevop.campaigns.decisions.cycles import MAX_EMPTY_CYCLES
from jaxevop.campaigns.decisions.retelling import Retelling
from jaxevop.campaigns.decisions.teller import Teller, ask, tell
from jaxevop.campaigns.definition.settings import Settings
from jaxevop.campaigns.history.record import Record
from jaxevop.campaigns.wording import numbered
from jaxevop.core.display import Displayable, Table
from jaxevop.core.task import Status, Task
from jaxevop.engine import compiled
from jaxevop.statistics.estimate import Estimate, binomial

RANGE = 0.9
"""The share of the plants whose gains a forecast's range holds."""

CAVEAT = (
    "A forecast can't foresee what the readings haven't shown, such as a sharp bend, a drift or a "
    "limit that rises only farther on. So a low risk here is no proof of safety."
)

_PLANTS = (32, 256)  # the ends of a 90% range need a few dozen, and 256 resolve a risk of 1%
_WORK = 2e8  # numbers of state, over all plants and cycles, that take a second or two
_LEAST_WORK = 30_000  # as which any plant's cycle counts, since a small state may be slow too


@dataclasses.dataclass(frozen=True, repr=False)
class Forecast(Displayable):
    """What a campaign would gain by more runs, and how likely a violation is. It prints as a table.

    Attributes:
        runs: The numbers of further runs that were asked about.
        gain: For each, how much better the goal would be than at the present reference, in its
            units: the median over the plants, and the range that holds 90% of them.
        violation_probability: For each, the share of the plants on which a run or a reference is
            truly past a limit by then, with the 95% interval for so many plants.
        gains: Each plant's gain after 0, 1, 2, ... runs, shape ``(plants, 1 + max(runs))``.
        violated: Whether it has had a violation by then, in the same shape.
        goal: The goal's name.
        unit: Its unit, or an empty text.
    """

    runs: tuple[int, ...]
    gain: dict[int, Estimate]
    violation_probability: dict[int, Estimate]
    gains: np.ndarray = dataclasses.field(compare=False)
    violated: np.ndarray = dataclasses.field(compare=False)
    goal: str
    unit: str

    def _table(self) -> Table:
        def amount(value: float) -> str:
            return f"{float(f'{value:.2g}') + 0.0:+g}"

        rows = [["more runs", "gain", "90% range", "chance of a violation"]]
        for runs in self.runs:
            gain, risk = self.gain[runs], self.violation_probability[runs]
            rows.append(
                [
                    str(runs),
                    f"{amount(gain.value)} {self.unit}".rstrip(),
                    f"{amount(gain.low)} to {amount(gain.high)}",
                    f"{risk.value:.1%} ({risk.low:.1%} to {risk.high:.1%})",
                ]
            )
        title = f"Forecast of {self.goal}, on {len(self.gains)} plants that fit the readings"
        return Table(title, rows, [CAVEAT])


def forecast_of(
    record: Record, retelling: Retelling, runs: Sequence[int], count: int | None, seed: int
) -> Forecast:
    """The forecast from a record's last decision."""
    settings, teller, cycle = record.settings, Teller(record), len(record.decisions) - 1
    fits = _fits(record)
    last = record.decisions[-1]
    knowledge, _ = retelling.after(record, cycle if last.resumes is None else last.resumes)
    context = settings.scale_context(last.reference)
    knowledge = teller.in_context(knowledge, context)
    position = teller.position(knowledge)
    if count is None:
        size = sum(x.size for x in jax.tree.leaves(knowledge.state))
        work = max(size, _LEAST_WORK) * max(runs) / len(position.probes.made)
        count = 16 * round(np.clip(_WORK / work, *_PLANTS) / 16)

    rng = np.random.default_rng(seed)
    plants = _Plants(settings, fits, count, rng)
    with jax.enable_x64(True):
        copies = jax.tree.map(lambda x: x[None][np.zeros(count, int)], (knowledge.state, position))
    state, position = copies
    now = np.tile(settings.scale(last.reference), (count, 1, 1))
    present = plants.outputs(now)[0][:, 0, 0]
    gains, violated = (np.zeros((count, 1 + max(runs)), kind) for kind in (float, bool))
    spent, idle = np.zeros((2, count), int)
    shared = jax.tree.map(np.asarray, (teller.algorithm, teller.task(knowledge.start), context))
    while np.any(going := (spent < max(runs)) & (idle < MAX_EMPTY_CYCLES)):
        made = position.probes.made
        true, measured = plants.outputs(position.probes.points)
        given = *shared, (state, position.probes, np.where(made[..., None], measured, 0))
        with jax.enable_x64(True):
            step = compiled.by_xla(_cycle, given, contextlib.nullcontext)
            state, *shown = step(*given)
        position, status = jax.tree.map(np.asarray, shown)
        there = plants.outputs(position.reference[:, None])[0][:, 0]
        # Without a recommendation nothing is gained, and a real campaign then stops if it can.
        lost = np.isin(status, [Status.UNCERTIFIED, Status.CONTRADICTED]) | np.isnan(there[:, 0])
        stops = lost & ~position.probes.made.any(axis=1)
        is_past = np.any(made & np.any(true[..., 1:] > 0, axis=2), axis=1)
        is_past |= np.any(there[:, 1:] > 0, axis=1) & ~lost
        spent = spent + made.sum(axis=1)
        idle = np.where(stops | ~going, MAX_EMPTY_CYCLES, np.where(made.any(axis=1), 0, idle + 1))
        later = going[:, None] & (np.arange(1 + max(runs)) >= spent[:, None])
        gains = np.where(later, np.where(lost, 0, present - there[:, 0])[:, None], gains)
        violated |= later & is_past[:, None]

    quantiles = np.quantile(gains, [0.5, (1 - RANGE) / 2, (1 + RANGE) / 2], axis=0).T.tolist()
    return Forecast(
        tuple(runs),
        {r: Estimate(*quantiles[r], confidence=RANGE) for r in runs},  # type: ignore[misc]
        {r: binomial(int(violated[:, r].sum()), count, 0.95) for r in runs},
        gains,
        violated,
        settings.goal,
        settings.units.get(settings.goal, ""),
    )


def _fits(record: Record) -> dict[str, Surface]:
    settings, fits = record.settings, {}
    if record.knows_nothing_safe:
        raise ValueError("nothing is known to be safe just now, so nothing can be forecast")
    if (pending := record.pending()) and pending[0].cycle < len(record.decisions):
        raise ValueError(f"a closed cycle waits for {numbered(pending)}; tell that first")
    for name in settings.needed:
        readings = trusted(record, name, len(record.decisions))
        readings = [r for r in readings if settings.is_as_fixed(r.experiment.asked)]
        points = np.array([settings.scale(r.experiment.point)[settings.is_free] for r in readings])
        if len(record.decisions) < 2 or len(np.unique(points, axis=0)) <= settings.is_free.sum():
            raise ValueError(
                f"a forecast needs readings of {name} at more than {settings.is_free.sum()} "
                "different settings, in complete cycles; run more first"
            )
        fits[name] = Surface(settings, name, readings, readings[-1].experiment.cycle, DRAWN)
    return fits


class _Plants:
    """Plants drawn from the fits. Their noise is the stated one, unless that is too low."""

    def __init__(
        self, settings: Settings, fits: dict[str, Surface], count: int, rng: np.random.Generator
    ) -> None:
        self._settings, self._rng = settings, rng
        self._draws = {name: fit.draw(count, rng) for name, fit in fits.items()}

    def outputs(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true and the measured outputs, ``(plants, p, 1 + m)``, at ``(plants, p, n)``."""
        true, measured = {}, {}
        for name, draws in self._draws.items():
            true[name] = draws(points)
            noise = draws.excess[:, None] * self._settings.responses[name].noise_at(true[name])
            measured[name] = self._rng.normal(true[name], np.nan_to_num(noise))
        first, second = (np.moveaxis(self._settings.outputs(x), 0, -1) for x in (true, measured))
        return first, second


def _cycle(algorithm: Algorithm, task: Task, context: Array, rows: Any) -> Any:
    def one(row: Any) -> Any:
        state, account = tell(algorithm, task, *row)
        if task.contexts:
            state = algorithm.state_in_context(task, state, context)
        return state, ask(algorithm, task, state), account.status

    return kernel.vmap(one, rows, brief=True)
