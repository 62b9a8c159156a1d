"""A real campaign as a generator of the gest-api standard, for Xopt and other tools that use it."""

import collections
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxevop.campaigns.analysis.codes import non_readings
from jaxevop.campaigns.campaign import Campaign
from jaxevop.campaigns.definition.parsing import parse
from jaxevop.campaigns.definition.settings import EXPERIMENT
from jaxevop.campaigns.files.cells import native
from jaxevop.campaigns.files.results import Result
from jaxevop.campaigns.history.record import Experiment, Record
from jaxevop.campaigns.history.store import FILE_NAME
from jaxevop.core import checks

try:
    from gest_api import Generator
    from gest_api import vocs as kinds
except ImportError as error:
    raise ImportError("jaxevop.gest needs gest-api: pip install 'jaxevop[gest]'") from error

__all__ = ["CampaignGenerator"]

_ID = "_id"
_TRIES = 2  # a point whose evaluation fails so often is given up


class CampaignGenerator(Generator):
    """Suggests a campaign's experiments, and ingests their results.

    Args:
        vocs: The variables, one objective to maximise or minimise, and the constraints. A variable
            is a range, or a set of evenly spaced numbers; an integer ``dtype`` gives whole numbers.
            Constants are passed on, and observables are ignored.
        noise: The standard deviation of one reading of the objective and of each constraint.
        start: A safe value of each variable that has no ``default_value``.
        steps: The step of each variable that can't be set to just any value of its range.
        directory: Where to keep the campaign, or to go on with one that has the same settings. By
            default it is in memory, and a deep copy goes its own way.
        **settings: Other keys of a campaign's settings, such as ``radius``, ``budget``, or
            ``algorithm``, which may be any ``Algorithm``.

    Attributes:
        campaign: The ``Campaign`` behind it, for its ``status``.
    """

    returns_id = True

    def __init__(
        self,
        vocs: kinds.VOCS,
        *,
        noise: Mapping[str, float],
        start: Mapping[str, float] | None = None,
        steps: Mapping[str, float] | None = None,
        directory: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        self._outputs = list(dict.fromkeys([*vocs.objectives, *vocs.constraints]))
        self._suggested: collections.Counter[int] = collections.Counter()
        start, steps = (_by_name(*x, vocs.variables) for x in (("start", start), ("steps", steps)))
        noise = _by_name("noise", noise, self._outputs)
        content = settings | {
            "inputs": {k: _input(k, x, start, steps) for k, x in vocs.variables.items()},
            "responses": {name: _response(name, vocs, noise) for name in self._outputs},
        }
        if directory is None or not (Path(directory).expanduser() / FILE_NAME).exists():
            self.campaign = Campaign.new(content, directory)
            return
        wanted = parse(content)
        self.campaign = Campaign(
            directory, algorithm=wanted.algorithm if wanted.holds_code else None
        )
        if self.campaign.status()._record.settings.as_mapping() != wanted.as_mapping():
            raise ValueError(
                f"{directory} holds a campaign with other settings; give the same ones, amend it "
                "first with Campaign(directory).amend, or choose another directory"
            )

    def _validate_vocs(self, vocs: kinds.VOCS) -> None:
        goals = [type(goal) for goal in vocs.objectives.values()]
        if goals not in ([kinds.MaximizeObjective], [kinds.MinimizeObjective]):
            raise ValueError(
                "a campaign needs exactly one objective, to MAXIMIZE or MINIMIZE; make the others "
                "constraints or observables"
            )

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """The next points; by default, those of the open cycle that it hasn't yet suggested.

        No new point can be judged safe until a cycle's results are in. So if more are wanted than
        the cycle has left, some are suggested again, and count as replicates.

        Args:
            num_points: How many are wanted.

        Returns:
            A dict for each, with the variables, the constants and an ``_id``.

        Raises:
            ValueError: If the budget is spent, or nothing is known to be safe.
        """
        rows = self.campaign.ask()
        if not rows:
            now = self.campaign.status()
            reasons = " ".join(now.warnings) or now.decisions[-1].reason
            raise ValueError(f"the campaign has no experiment to suggest. {reasons}")
        if num_points is None:
            num_points = sum(not self._suggested[row[EXPERIMENT]] for row in rows) or len(rows)
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        points = []
        for _ in range(checks.integer("num_points", num_points, 0, 10**6)):
            row = min(rows, key=lambda row: self._suggested[row[EXPERIMENT]])
            self._suggested[row[EXPERIMENT]] += 1
            inputs = {name: _typed(x, row[name]) for name, x in self.vocs.variables.items()}
            points.append(inputs | constants | {_ID: row[EXPERIMENT]})
        return points

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Tell the campaign some results. Points that it didn't ask for become earlier runs.

        Values may be Python's numbers, or arrays of NumPy or JAX that hold one number. An
        evaluation that lacks an output, or gives NaN or a code for no value such as -9999, is
        repeated once and then given up. A constraint that overflows past its limit is a trip.

        Args:
            results: Points from ``suggest`` with their outputs. One without an ``_id`` counts for a
                pending experiment at the same point, if there is one.
        """
        status = self.campaign.status()
        waiting = [status.experiments[number - 1] for number in status.pending]
        told: list[tuple[Experiment, dict[str, Any]]] = []
        earlier = []
        names = [_ID, *self.vocs.variables, *self._outputs]
        for given in results:
            result = {name: _one(name, given[name]) for name in names if name in given}
            if lacking := [name for name in self.vocs.variables if name not in result]:
                raise ValueError(f"a result has no {lacking[0]!r}: {checks.show(given)}")
            row = {name: result[name] for name in self.vocs.variables}
            experiment = _asked_for(result, row, status.experiments, waiting)
            row |= {y: self._reading(status._record, y, result.get(y)) for y in self._outputs}
            if experiment is None:
                earlier.append(row)
            else:
                told.append((experiment, row | {EXPERIMENT: experiment.number}))
        if earlier:
            self.campaign.import_runs(earlier)
        done = {e.number for e, row in told if "failed" not in row.values() or e.measured}
        rows = [self._ended(e, row, status.experiments, e.number in done) for e, row in told]
        self.campaign.tell(rows, replicate=True)

    def _reading(self, record: Record, name: str, value: Any) -> Any:
        """An output as a sheet would give it."""
        if value is None or value != value:
            return "failed"
        if not isinstance(value, int | float):
            return value
        if math.isfinite(value) and not any(
            non_readings(record, [Result("", 0, {}, {name: value})])
        ):
            return value
        return "tripped" if record.settings.is_past_a_limit(name, value) else "failed"

    @staticmethod
    def _ended(
        experiment: Experiment, row: dict[str, Any], experiments: list[Experiment], is_done: bool
    ) -> dict[str, Any]:
        """A row in which a failure says what to do: nothing if a replicate of it has succeeded."""
        slot = experiment.cycle, experiment.probe
        tries = 1 + sum((e.cycle, e.probe) == slot and e.dropped == "failed" for e in experiments)
        ending = "given up" if tries >= _TRIES and experiment.cycle else "failed"
        return {k: (None if is_done else ending) if x == "failed" else x for k, x in row.items()}


def _one(name: str, value: Any) -> Any:
    if np.ndim(one := native(value)):
        raise ValueError(f"{name} must be one number, not {checks.show(value)}; give a result each")
    return one


def _asked_for(
    result: Mapping[str, Any],
    point: Mapping[str, Any],
    experiments: list[Experiment],
    waiting: list[Experiment],
) -> Experiment | None:
    """The experiment with a result's id, or else a waiting one at its point."""
    number = result.get(_ID)
    if number is not None and number == number:  # a data frame fills in NaN
        if number not in range(1, len(experiments) + 1):
            raise ValueError(
                f"{_ID} = {number!r} was never suggested; leave it out for other points"
            )
        if experiments[int(number) - 1].is_valid:
            return experiments[int(number) - 1]
    for experiment in waiting:
        if all(math.isclose(experiment.asked[name], x, rel_tol=1e-6) for name, x in point.items()):
            waiting.remove(experiment)
            return experiment
    return None


def _by_name(argument: str, given: Any, names: Iterable[str]) -> Mapping[str, float]:
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{argument} must be a dict by name, not {checks.show(given)}")
    for name in given or ():
        checks.choice(f"name in {argument}", name, names)
    return {name: native(value) for name, value in (given or {}).items()}


def _is_whole(variable: Any) -> bool:
    if isinstance(variable, kinds.DiscreteVariable):
        return all(isinstance(value, int | np.integer) for value in variable.values)
    return variable.dtype is not None and np.dtype(variable.dtype).kind in "iu"


def _typed(variable: Any, value: float) -> Any:
    if isinstance(variable, kinds.DiscreteVariable):
        return min(variable.values, key=lambda allowed: abs(allowed - value))
    return round(value) if _is_whole(variable) else value


def _input(
    name: str, variable: Any, start: Mapping[str, float], steps: Mapping[str, float]
) -> dict[str, Any]:
    first = start.get(name, variable.default_value)
    if first is None:
        raise ValueError(f"{name} has no start; give start={{{name!r}: ...}}, a value that is safe")
    step = steps.get(name, 1 if _is_whole(variable) else None)
    if isinstance(variable, kinds.DiscreteVariable):
        values = np.sort(checks.vector(f"the values of {name}", list(variable.values)))
        gaps = np.diff(values)
        if not len(gaps) or not np.allclose(gaps, gaps[0], rtol=1e-9, atol=0):
            raise ValueError(f"the values of {name} must be two or more, and evenly spaced")
        ends, step = (values[0], values[-1]), float(f"{gaps[0]:.12g}")
    elif np.isfinite(variable.domain).all() and not isinstance(variable, kinds.ContextualVariable):
        ends = variable.domain
    else:
        raise ValueError(f"{name} must have a finite range in which the campaign may set it")
    return {"lower": ends[0], "upper": ends[1], "start": first} | ({"step": step} if step else {})


def _response(name: str, vocs: kinds.VOCS, noise: Mapping[str, float]) -> dict[str, Any]:
    if name not in noise:
        raise ValueError(f"noise has no {name!r}; give the standard deviation of one reading")
    entry: dict[str, Any] = {"noise": noise[name]}
    if name in vocs.objectives:
        is_more = isinstance(vocs.objectives[name], kinds.MaximizeObjective)
        entry["goal"] = "maximize" if is_more else "minimize"
    limit = vocs.constraints.get(name)
    if isinstance(limit, kinds.BoundsConstraint):
        entry["min"], entry["max"] = limit.range
    elif limit is not None:
        entry["max" if isinstance(limit, kinds.LessThanConstraint) else "min"] = limit.value
    return entry
