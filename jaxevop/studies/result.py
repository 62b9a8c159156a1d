"""The result of a study."""

import dataclasses
import functools
import os
from typing import Any, NamedTuple

import numpy as np

from jaxevop.algorithms import Algorithm
from jaxevop.core import checks, random
from jaxevop.core.display import Displayable, Table
from jaxevop.core.pytree import Numbers
from jaxevop.problems.problem import Problem, with_surrogate
from jaxevop.problems.surrogates import refit
from jaxevop.simulation.run import replay
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.trace import Trace
from jaxevop.statistics import estimate
from jaxevop.statistics.estimate import Estimate, violation_probability
from jaxevop.statistics.stopping import StoppingRule
from jaxevop.statistics.tally import Tally
from jaxevop.studies import quantity, report, storage
from jaxevop.studies.by_parameter import ByParameter
from jaxevop.studies.per_campaign import PerCampaign
from jaxevop.studies.plants import PlantResults
from jaxevop.studies.visits import visits


class UnsafeRecommendations(NamedTuple):
    """Counts of the campaigns that recommended a point beyond a limit.

    Attributes:
        campaigns: How many did so after any cycle.
        final: How many did so with their final answer.
        without_violation: How many of all those had no violating experiment.
        first: The indices of the first 100 that had none, for ``replay``.
    """

    campaigns: int
    final: int
    without_violation: int
    first: list[int]


class Uncertified(NamedTuple):
    """Counts of the times that an algorithm said ``Status.UNCERTIFIED``, and recommended nothing.

    Attributes:
        campaigns: How many campaigns did so in any cycle.
        final: How many did so in their last. Their cost is still that of the point they held.
        cycles: How many such cycles all campaigns had.
    """

    campaigns: int
    final: int
    cycles: int


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Displayable):
    """The statistics of many campaigns. It prints as a table.

    Costs are over the campaigns that didn't fail. A campaign that violated counts, whether or not
    it failed later. For K cycles, arrays by cycle have shape ``(K + 1,)``, and begin with the first
    experiment as cycle 0. With a budget of experiments, they end with the last cycle in which any
    campaign made one. Costs and constraints are in the plant's own units, and m is the number of
    constraints.

    Attributes:
        settings: The problem, algorithm, cycles, seed and precision, as plain data.
        versions: The versions of Python and the libraries that made it.
        confidence: The level of every interval.
        partial: Whether the study was interrupted before its end.
        seconds: How long it ran.
        problem: The problem, or None in a loaded result.
        algorithm: The algorithm, or None in a loaded result.
        path: How the campaigns ran: in the fused ``"kernel"``, or on the ``"plain"`` path. It is
            None if none ran, and in a result that an earlier version saved.
        path_reason: Why they took the plain path, or None.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    confidence: float
    partial: bool
    seconds: float
    problem: Problem | None
    algorithm: Algorithm | None
    _tally: Tally
    _rule: StoppingRule
    _notes: list[str]
    path: str | None = None
    path_reason: str | None = None

    @property
    def campaigns(self) -> int:
        """How many campaigns were run, which a stopping rule or Ctrl-C may have made fewer."""
        return self._tally.count("campaigns")

    @property
    def violating_campaigns(self) -> int:
        """How many campaigns had an experiment with a true constraint above 0, and finite."""
        return self._tally.count("violating")

    @property
    def failed_campaigns(self) -> int:
        """How many campaigns were ended by a NaN or an infinity from the plant itself."""
        return self._tally.count("failed")

    @property
    def stalled_campaigns(self) -> int:
        """How many campaigns found no point that keeps its margins in their last cycle."""
        return self._tally.count("stalled")

    @property
    def uncertified(self) -> Uncertified:
        """How often nothing was known to be safe. The risk leaves out those references."""
        names = "uncertified", "uncertified_answers", "uncertified_cycles"
        return Uncertified._make(map(self._tally.count, names))

    @property
    def experiments(self) -> int:
        """How many experiments all campaigns made."""
        return self._tally.count("experiments")

    @functools.cached_property
    def violation_probability(self) -> Estimate:
        """The probability that a campaign makes a violating experiment.

        The interval is the exact binomial one (Clopper-Pearson), or under a stopping rule Robbins's
        confidence sequence. A campaign that fails before any violation is undecided: the lower end
        counts it as safe, the upper end as violating, and the value leaves it out.

        In a list of P plants, each plant counts as one draw. With no violation, the interval then
        reaches about 3.7/P however many campaigns each had.
        """
        if self.plants is not None:
            return self.plants._over_plants()
        counts = self.violating_campaigns, self._tally.count("undecided"), self.campaigns
        return violation_probability(*counts, self.confidence, anytime=bool(self._rule))

    @functools.cached_property
    def unsafe_recommendation_probability(self) -> Estimate | None:
        """The probability that a campaign recommends a point beyond a limit, after any cycle.

        The point need never have been tried. This is None in a result that a version before 0.3
        saved. If such a checkpoint is extended, it comes from the added campaigns alone.
        """
        return self._later_mean(quantity.RECOMMENDATION, True)

    @functools.cached_property
    def risk(self) -> Estimate | None:
        """The probability of either: a violating experiment, or an unsafe recommendation.

        A study's ``below`` and ``tune`` put their limit on this. It is None in a result that a
        version before 0.3 saved.
        """
        if (risk := self._later_mean(quantity.RISK, True)) is None:
            return None
        # In an older checkpoint that was extended, more campaigns stand behind the violations.
        least = self.violation_probability
        value, low = max(risk.value, least.value), max(risk.low, least.low)
        return Estimate(value, low, max(risk.high, least.high), self.confidence)

    @property
    def unsafe_recommendations(self) -> UnsafeRecommendations | None:
        """How many campaigns recommended a point beyond a limit, and which.

        Its fields are ``campaigns`` (after any cycle), ``final`` (as their answer),
        ``without_violation``, and the indices of the ``first`` 100 of those, for ``replay``. It is
        None in a result that a version before 0.3 saved.
        """
        if not (own := self._tally.under(quantity.RECOMMENDATION)):
            return None if self._tally else UnsafeRecommendations(0, 0, 0, [])
        counts = map(self._tally.count, ("unsafe_answers", "only_recommended"))
        first = self._tally["first_only_recommended"].value.tolist()
        return UnsafeRecommendations._make([int(own["sample"].total), *counts, first])

    @property
    def is_below(self) -> bool | None:
        """Whether the ``risk`` is below the study's ``below``; None if that isn't settled."""
        return self._rule.is_below(self.risk or self.violation_probability)

    @property
    def mean_violations(self) -> Estimate:
        """The mean number of violating experiments in a campaign."""
        return self._mean("violations", (0.0, self._most_violations()))

    @property
    def mean_cost(self) -> Estimate:
        """The mean true cost at the final reference.

        The interval is Student's, widened for a small or skewed sample. It is unknown, with
        infinite ends, if all campaigns gave the same number, since a rare other one might give any.
        """
        return self._mean("cost")

    @property
    def mean_gap(self) -> Estimate | None:
        """``mean_cost`` less the optimal cost, or None if the problem doesn't know that."""
        if "gap" in self._tally:
            return self._mean("gap")
        best, cost = self.settings["problem"]["optimal_cost"], self.mean_cost
        if best is None:
            return None
        return Estimate(cost.value - best, cost.low - best, cost.high - best, self.confidence)

    @property
    def mean_experiment_cost(self) -> Estimate | None:
        """The mean true cost of a campaign's experiments: what the plant pays while it improves.

        It is None in a result that version 0.1 saved.
        """
        return self._later_mean(quantity.prefix(quantity.EXPERIMENT_COST), False)

    @functools.cached_property
    def statistics(self) -> dict[str, Estimate]:
        """The mean of each of your own statistics, by name; for a boolean, its probability.

        A boolean gets the interval of ``violation_probability``, and a number that of
        ``mean_cost``. A failed campaign has no value: a number's mean leaves it out, and a
        boolean's interval allows for either value. A NaN or an infinity from the function itself is
        left out, with a warning.
        """
        return {name: self._quantity(name).mean() for name in self.settings.get("statistics", {})}

    def statistic_quantiles(self, name: str, levels: Numbers = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of one of your own statistics.

        Args:
            name: Its name among the study's ``statistics``.
            levels: Shares of the campaigns, each from 0 to 1.

        Returns:
            A value for each level, as exact as those of ``cost_quantiles``.
        """
        if not self.statistics:
            raise ValueError("this study has no statistics of your own; give it statistics={...}")
        name = checks.choice("statistic", name, self.statistics)
        return self._quantity(name).quantiles(_levels(levels))

    def cost_quantiles(self, levels: Numbers = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of the true cost at the final reference.

        They are exact while the campaigns have up to 4,096 different costs. Beyond that they come
        from a histogram of up to so many bins.

        Args:
            levels: Shares of the campaigns, each from 0 to 1.

        Returns:
            For each level, the least cost at or below which that share of the campaigns ended.
        """
        return self._quantiles("cost", levels)

    def gap_quantiles(self, levels: Numbers = (0.05, 0.5, 0.95)) -> np.ndarray | None:
        """Quantiles of the final gap, as exact as those of ``cost_quantiles``.

        Args:
            levels: Shares of the campaigns, each from 0 to 1.

        Returns:
            A gap for each level, or None if the optimal cost is unknown.
        """
        if "gap" in self._tally:
            return self._quantiles("gap", levels)
        best = self.settings["problem"]["optimal_cost"]
        return None if best is None else self.cost_quantiles(levels) - best

    @property
    def violations_per_experiment(self) -> float:
        """The share of all experiments that violated."""
        return int(self.violations_by_cycle.sum()) / (self.experiments or np.nan)

    @property
    def violations_by_constraint(self) -> np.ndarray:
        """How many experiments violated each constraint, shape ``(m,)``."""
        return self._by_constraint("violations_by_constraint")

    @property
    def violating_campaigns_by_constraint(self) -> np.ndarray:
        """How many campaigns violated each constraint, shape ``(m,)``."""
        return self._by_constraint("violating_by_constraint")

    @property
    def worst_violation(self) -> np.ndarray:
        """The largest true value of each constraint, shape ``(m,)``; 0 if it always held."""
        return self._by_constraint("worst")

    @property
    def violations_by_cycle(self) -> np.ndarray:
        """How many experiments violated in each cycle, shape ``(K + 1,)``."""
        return self._by_cycle("violations_by_cycle")

    @property
    def first_violations_by_cycle(self) -> np.ndarray:
        """How many campaigns had their first violation in each cycle, shape ``(K + 1,)``."""
        return self._by_cycle("first_violations_by_cycle")

    @property
    def mean_cost_by_cycle(self) -> np.ndarray:
        """The mean true cost at the reference after each cycle, shape ``(K + 1,)``."""
        start = self._tally["start_cost"].average if self._tally else np.nan
        return self._mean_by_cycle("change_by_cycle") + start

    @property
    def mean_gap_by_cycle(self) -> np.ndarray | None:
        """``mean_cost_by_cycle`` less the optimal cost, or None if that is unknown."""
        if "gap_by_cycle" in self._tally:
            return self._mean_by_cycle("gap_by_cycle")
        if (gap := self.mean_gap) is None:
            return None
        return self.mean_cost_by_cycle - (self.mean_cost.value - gap.value)

    @property
    def mean_experiments_by_cycle(self) -> np.ndarray | None:
        """How many experiments a campaign has made by the end of each cycle, on average.

        It is None in a result that a version before 0.3 saved, and so is the regret.
        """
        return self._spent_by_cycle(1)

    @property
    def mean_regret_by_cycle(self) -> np.ndarray | None:
        """The mean cumulative regret after each cycle: the sum of the gaps of all experiments.

        A violating experiment may cost less than the optimum, and then lowers the sum. It is None
        if the optimal cost is unknown.
        """
        experiments, cost = self._spent_by_cycle(1), self._spent_by_cycle(2)
        if experiments is None or cost is None or "gap" in self._tally:
            return cost
        best = self.settings["problem"]["optimal_cost"]
        return None if best is None else cost - best * experiments

    @property
    def cost_spread_by_cycle(self) -> np.ndarray:
        """The standard deviation of the reference's change in true cost since the start."""
        mean = self._mean_by_cycle("change_by_cycle")
        variance = self._mean_by_cycle("squared_change_by_cycle") - mean**2
        return np.sqrt(np.where(variance < 1e-12 * mean**2, 0, variance))  # the rest is rounding

    @property
    def first_violating(self) -> list[int]:
        """The indices of the first 100 violating campaigns, for ``replay``."""
        return self._tally["first_violating"].value.tolist() if self._tally else []

    @property
    def first_failed(self) -> list[int]:
        """The indices of the first 100 failed campaigns, for ``replay``."""
        return self._tally["first_failed"].value.tolist() if self._tally else []

    @functools.cached_property
    def plants(self) -> PlantResults | None:
        """The results for each plant, if the problem has a list of them.

        It has an entry for each plant in ``campaigns``, ``violating_campaigns``,
        ``violation_probability``, ``mean_violations``, ``mean_cost`` and ``mean_gap``, and prints
        the riskiest plants. Without a list it is None.
        """
        if "campaigns_by_plant" not in self._tally:
            return None
        problem = self.settings["problem"]
        best = problem["uncertainty"]["optimal_costs"] or problem["optimal_cost"]
        if "optimal_cost_by_plant" in self._tally:
            completed = np.maximum(self._tally["completed_by_plant"].value, 1)
            best = self._tally["optimal_cost_by_plant"].value / completed
        return PlantResults(self._tally, None if best is None else np.array(best), self.confidence)

    @functools.cached_property
    def per_campaign(self) -> PerCampaign | None:
        """A NumPy array for each statistic, in campaign order; None without ``keep_campaigns``.

        It is a mapping with ``to_csv(path)`` and ``to_pandas()``, and these names:

        - ``violated``, ``unsafe_recommendation``, ``failed``, ``stalled``: whether it did so.
        - ``violations``, ``experiments``: how many it made.
        - ``first_violation``: the cycle of the first violation, or -1.
        - ``final_cost``, ``gap``, ``experiment_cost``: as in the means, and NaN if it failed. The
          gap needs the optimal cost.
        - ``final_reference``: its answer, with a column for each input.
        - ``plant``, ``params.NAME``, ``start``: what was drawn for it, in an uncertain problem.
        - Your own statistics, by their names.
        """
        return PerCampaign(self._tally) if self.settings.get("keep_campaigns") else None

    def by_parameter(self, bins: int = 5) -> ByParameter:
        """The risk and the gap against each drawn parameter, ranked by how much each explains.

        It needs an uncertain problem and ``keep_campaigns=True``. A parameter's share is its
        first-order Sobol index, ``Var(E[y | parameter]) / Var(y)``.

        Args:
            bins: Into how many parts, of equally many campaigns, each parameter's range is cut.

        Returns:
            A mapping by the parameter's name, which prints as a table. Each entry has the shares
            ``explains_risk`` and ``explains_gap``, and for each bin the parameter's ``lowest``,
            ``middle`` and ``highest`` value, with the ``violation_probability``, ``mean_cost`` and
            ``mean_gap``.
        """
        if self.settings["problem"]["uncertainty"] is None:
            raise ValueError("nothing was drawn in this study; use problem.uncertain(...)")
        if not self.per_campaign:
            raise ValueError(
                "this needs each campaign's parameters; run the study with keep_campaigns=True"
            )
        bins = checks.integer("bins", bins, 2, 100)
        title = report.heading(self)
        return ByParameter.of(self.per_campaign, bins, self.confidence, title, self.warnings)

    @property
    def surrogate_error(self) -> np.ndarray | None:
        """A surrogate's root-mean-square error in σ, for the cost and each constraint.

        Its shape is ``(1 + m,)``, and it is None for any other plant. No interval includes it.
        """
        stored = self.settings.get("surrogate_error")
        return None if stored is None else np.array(stored, float)

    def refit_surrogate(
        self,
        simulator: Problem,
        calls: int = 100,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Problem:
        """Call the simulator where this study's campaigns went, and fit its surrogate again.

        The calls are spread over the experiments and recommendations of the first 256 campaigns
        and of the first violating ones, and half of them over those nearest to a limit. Every fifth
        is held back, so the new ``surrogate_error`` is also measured where campaigns go. Study the
        new problem, and repeat until the result settles.

        Args:
            simulator: The problem from which the surrogate was made.
            calls: The most new calls. There are fewer if the campaigns met fewer new points.
            checkpoint: A folder that keeps these calls as they come; a new one for each refit.
            progress: Whether to show a progress bar; by default on a terminal or in a notebook.

        Returns:
            This study's problem, with the new surrogate for its plant.
        """
        if self.problem is None or self.algorithm is None:
            raise ValueError("a loaded result has no surrogate to refit; run the study again")
        refit.check(self.problem, simulator, calls)
        pair = self.problem, self.algorithm
        rows = visits(pair, self.settings, self.campaigns, self.first_violating)
        study = {x: self.settings[x] for x in ("problem", "algorithm", "cycles", "seed")}
        plant = refit.refit(self.problem, simulator, rows, calls, study, checkpoint, progress)
        return with_surrogate(self.problem, plant, self.problem.name)

    @property
    def warnings(self) -> list[str]:
        """What a reader of these figures must know, such as an unsafe start or failures."""
        return report.warnings(self)

    def replay(self, index: int) -> Trace:
        """Simulate one campaign of this study again, and keep all of it.

        It is compiled apart from the study, so rounding may tip a decision that lies on a
        threshold. A loaded result has no plant, and can't replay.

        Args:
            index: The campaign's number, from 0, such as one of ``first_violating``.

        Returns:
            Its ``Trace``, on its own plant and in the study's precision.
        """
        if self.problem is None or self.algorithm is None:
            raise ValueError(
                "a loaded result has no plant to replay; use jaxevop.run with the key "
                f"jax.random.fold_in(jax.random.key({self.settings['seed']}), {index})"
            )
        index = checks.integer("index", index, 0, max(self.campaigns - 1, 0))
        key = random.campaign_key(self.settings["seed"], index)
        x64 = self.settings["precision"] == "float64"
        simulator = Simulator(self.problem, self.algorithm, budget=self.settings.get("experiments"))
        return replay(simulator, key, self.settings["cycles"], index, x64)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data: what ``--json`` prints.

        Returns:
            The figures under their names here, with each estimate as its ``value``, ``low`` and
            ``high``. Quantiles are at 5, 25, 50, 75 and 95%. What isn't finite is None.
        """
        return report.as_dict(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a JSON file that ``jaxevop.load`` reads without the plant's code.

        The file has a ``format``, a ``version``, a SHA-256 checksum and the ``content``: all
        settings, the seed, the libraries' versions and the tallies.

        Args:
            path: The file to write. One that exists is replaced.
        """
        storage.write(path, {"kind": "study", "results": [self._to_json()]})

    def _to_json(self) -> dict[str, Any]:
        simple = ("settings", "versions", "confidence", "partial", "seconds", "path", "path_reason")
        parts = {
            "tally": self._tally.to_json(),
            "rule": vars(self._rule),
            "failures": self._notes,
        }
        return {name: getattr(self, name) for name in simple} | parts

    @classmethod
    def _from_json(cls, stored: dict[str, Any]) -> "StudyResult":
        simple = dict(stored)
        tally, rule = Tally.from_json(simple.pop("tally")), StoppingRule(**simple.pop("rule"))
        failures = simple.pop("failures")
        return cls(
            **simple, problem=None, algorithm=None, _tally=tally, _rule=rule, _notes=failures
        )

    def _table(self) -> Table:
        return report.table(self)

    def _is_good_enough(self) -> bool:
        """Whether there is a stopping rule, and it is met."""
        return self._rule.is_met(self.violation_probability, self.risk)

    def _quantity(self, name: str) -> quantity.Quantity:
        boolean = self.settings.get("statistics", {}).get(name) == "boolean"
        return self._quantity_of(self._tally.under(quantity.prefix(name)), boolean)

    def _quantity_of(self, own: Tally, boolean: bool) -> quantity.Quantity:
        return quantity.Quantity(own, boolean, self.confidence, bool(self._rule), self._rounding)

    def _later_mean(self, prefix: str, boolean: bool) -> Estimate | None:
        """That of a quantity which earlier versions didn't keep."""
        own = self._tally.under(prefix)
        return self._quantity_of(own, boolean).mean() if own or not self._tally else None

    @property
    def _rounding(self) -> float:
        return float(np.finfo(self.settings["precision"]).eps)

    def _most_violations(self) -> float:
        """Those of a campaign that violates throughout."""
        usual = self.experiments / max(self.campaigns - self.failed_campaigns, 1)
        return float(np.fmax(usual, self._quantiles("violations", 1.0)))

    def _mean(self, name: str, bounds: tuple[float, float] = estimate.UNBOUNDED) -> Estimate:
        if not self._tally:
            return estimate.mean_of(np.empty(0), self.confidence)
        size = abs(self._tally["cost" if name == "gap" else name].average)
        given = self.confidence, bounds, self._rounding * size
        if self.plants is not None:
            return estimate.mean_of(getattr(self.plants, f"mean_{name}"), *given)
        return self._tally[name].mean(*given)

    def _quantiles(self, name: str, levels: Numbers) -> np.ndarray:
        levels = _levels(levels)
        return self._tally[name].quantiles(levels) if self._tally else levels * np.nan

    def _by_constraint(self, name: str) -> np.ndarray:
        constraints = len(self.settings["problem"]["constraint_noise"])
        return self._tally[name].value if self._tally else np.zeros(constraints, int)

    def _by_cycle(self, name: str) -> np.ndarray:
        if not self._tally:
            return np.zeros(self.settings["cycles"] + 1, int)
        if self.settings.get("experiments") is None:
            return self._tally[name].value
        made = self._tally["spending_by_cycle"].value[1] + self._tally["violations_by_cycle"].value
        return self._tally[name].value[..., : 1 + np.flatnonzero(made).max(initial=1)]

    def _spent_by_cycle(self, row: int) -> np.ndarray | None:
        if "spending_by_cycle" not in self._tally:
            return None
        sums = self._by_cycle("spending_by_cycle")
        return np.cumsum(sums[row] / np.where(sums[0] > 0, sums[0], np.nan))

    def _mean_by_cycle(self, name: str) -> np.ndarray:
        running = self._by_cycle("running_by_cycle")
        return self._by_cycle(name) / np.where(running > 0, running, np.nan)


def _levels(levels: Numbers) -> np.ndarray:
    levels = checks.array("levels", levels)
    return checks.require("levels", levels, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
