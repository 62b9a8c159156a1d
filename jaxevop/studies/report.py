"""A study's result in words, as a table and as plain data."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxevop.algorithms import ALGORITHMS
from jaxevop.core.display import Table, distinct
from jaxevop.core.task import Status
from jaxevop.statistics.estimate import Estimate
from jaxevop.studies import quantity

_OF_PLANTS = ("violation_probability", "mean_violations", "mean_cost", "mean_gap")
ESTIMATES = (*_OF_PLANTS, "mean_experiment_cost")
RISKS = ("unsafe_recommendation_probability", "risk")
COUNTS = ("campaigns", "violating_campaigns", "failed_campaigns", "stalled_campaigns")
_DETAILS = (
    "experiments",
    "violations_per_experiment",
    "violations_by_constraint",
    "violating_campaigns_by_constraint",
    "worst_violation",
    "violations_by_cycle",
    "first_violations_by_cycle",
    "mean_cost_by_cycle",
    "cost_spread_by_cycle",
    "mean_gap_by_cycle",
    "mean_experiments_by_cycle",
    "mean_regret_by_cycle",
    "first_violating",
    "first_failed",
    "is_below",
    "partial",
    "warnings",
    "surrogate_error",
    "confidence",
    "seconds",
    "path",
    "path_reason",
    "settings",
    "versions",
)
_UNEQUAL = 1.25  # whole cycles may leave a fifth of ten experiments an input unused
_OFTEN = 0.1  # with 1% of readings wild, chance shows a kink in a few campaigns of 100
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def as_dict(result: Any) -> dict[str, Any]:
    """Every statistic under its own name."""
    data = {name: getattr(result, name) for name in (*COUNTS, *ESTIMATES, *RISKS, *_DETAILS)}
    counts = result.unsafe_recommendations
    data["unsafe_recommendations"] = None if counts is None else counts._asdict()
    data["uncertified"] = result.uncertified._asdict()

    def by_level(values: np.ndarray | None) -> Any:
        return None if values is None else dict(zip(map(str, _LEVELS), values, strict=True))

    for name in ("cost_quantiles", "gap_quantiles"):
        data[name] = by_level(getattr(result, name)(_LEVELS))
    data["statistics"] = result.statistics
    data["statistic_quantiles"] = {
        name: by_level(result.statistic_quantiles(name, _LEVELS)) for name in own_numbers(result)
    }
    if result.plants is not None:
        data["plants"] = {name: getattr(result.plants, name) for name in (*COUNTS[:2], *_OF_PLANTS)}
    return jsonable(data)


def figures(result: Any) -> dict[str, float]:
    """The counts, and each estimate with its ends, for one row of a table."""
    row = {name: getattr(result, name) for name in COUNTS}
    estimates = {name: getattr(result, name) for name in (*ESTIMATES, *RISKS)}
    # A statistic of the user's may be named "risk", and then takes that column.
    for name, found in (estimates | result.statistics).items():
        if found is not None:
            row |= {name: found.value, f"{name}_low": found.low, f"{name}_high": found.high}
    return row


def mean_experiments(result: Any) -> float:
    """How many a campaign made."""
    return result.experiments / (result.campaigns or math.nan)


def unequal_budgets(results: dict[str, Any]) -> list[str]:
    """A warning if some of these results, by name, made many more experiments than others."""
    made = {name: mean_experiments(result) for name, result in results.items()}
    least, most = (choose(made, key=made.__getitem__) for choose in (min, max))
    if not made[most] > _UNEQUAL * made[least]:
        return []
    remedy = "for equal budgets, give experiments in place of cycles"
    if results[least].settings.get("experiments"):
        remedy = f"{least} leaves much of its budget unused, as it stops or its cycles are long"
    return [
        f"{most} makes {made[most]:.4g} experiments a campaign and {least} only "
        f"{made[least]:.4g}, so they aren't compared on equal terms; {remedy}"
    ]


def own_numbers(result: Any) -> list[str]:
    """The names of the user's statistics that aren't booleans."""
    kinds = result.settings.get("statistics", {})
    return [name for name, kind in kinds.items() if kind == "number"]


def jsonable(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so they become None."""
    if isinstance(value, Estimate):
        return value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def algorithm_label(algorithm: dict[str, Any]) -> str:
    """A described algorithm as a short call, with its radius and what isn't the default."""
    kinds = {kind.__name__: kind for kind in ALGORITHMS.values()}
    kind = kinds.get(algorithm["type"])

    def brief(name: str, value: Any) -> str:
        if isinstance(value, dict):
            wrapped = value.get("type") in kinds or (name == "algorithm" and "type" in value)
            return algorithm_label(value) if wrapped else "{...}"
        if isinstance(value, str) and value.startswith("function "):
            return value.removeprefix("function ")
        return "[...]" if isinstance(value, list) else _short(value)

    named = {name: x for name, x in algorithm.items() if name != "type" and name[0] != "_"}
    shown = [
        f"{name}={brief(name, value)}"
        for name, value in named.items()
        if name == "radius" or value != getattr(kind, name, None)
    ]
    return f"{algorithm['type']}({', '.join(shown)})"


def heading(result: Any, varied: Iterable[str] = ()) -> str:
    """What was studied, leaving out the settings that were varied."""
    settings = result.settings
    name = settings["problem"]["name"] or "problem"
    size = f"{result.campaigns:,} campaigns of {length(settings)}"
    fixed = {key: value for key, value in settings["algorithm"].items() if key not in varied}
    return f"{algorithm_label(fixed)} on {name}: {size}, seed {settings['seed']}"


def length(settings: dict[str, Any]) -> str:
    """How long a campaign is."""
    budget = settings.get("experiments")
    return f"{settings['cycles']:,} cycles" if budget is None else f"up to {budget:,} experiments"


def or_lacking(found: Estimate | None) -> str:
    """A figure that earlier versions didn't keep."""
    return "not counted by the version that saved this" if found is None else str(found)


def table(result: Any) -> Table:
    """The short table that a result prints as."""
    rows = [
        ("violation probability", str(result.violation_probability)),
        ("violating campaigns", _with_examples(result.violating_campaigns, result.first_violating)),
    ]
    if result.violating_campaigns:
        share = f"{result.violations_per_experiment:.3g} of all experiments"
        rows.append(("violations a campaign", f"{result.mean_violations}; {share}"))
    for j in np.argsort(-result.violating_campaigns_by_constraint, kind="stable")[:5]:
        if campaigns := result.violating_campaigns_by_constraint[j]:
            worst = result.worst_violation[j]
            rows.append((f"constraint {j + 1}", f"violated in {campaigns:,}, by up to {worst:.4g}"))
    rows += _recommendation_rows(result)
    if (withheld := result.uncertified).campaigns:
        often = f"{withheld.cycles / result.campaigns:.3g} cycles a campaign"
        ends = f"in {withheld.campaigns:,} campaigns, of which {withheld.final:,} ended so"
        rows.append(("nothing known to be safe", f"{often}; {ends}"))
    rows.append(("final cost", str(result.mean_cost)))
    quantiles, label = result.cost_quantiles(), "cost"
    if result.mean_gap is not None:
        rows.append(("gap to the optimum", str(result.mean_gap)))
        quantiles, label = result.gap_quantiles(), "gap"
    rows.append((f"{label} at 5%, 50%, 95%", _listed(quantiles)))
    if result.mean_experiment_cost is not None:
        rows.append(("cost of an experiment", str(result.mean_experiment_cost)))
    for name, mean in result.statistics.items():
        rows.append((name, str(mean)))
        if name in own_numbers(result):
            rows.append(("  at 5%, 50%, 95%", _listed(result.statistic_quantiles(name))))
    if result.settings.get("experiments") and result.campaigns:
        rows.append(("experiments a campaign", f"{mean_experiments(result):.4g}"))
    rows.append(("stalled, failed", f"{result.stalled_campaigns:,}, {result.failed_campaigns:,}"))
    if result.plants is not None:
        risky = np.count_nonzero(result.plants.violating_campaigns)
        rows.append(("plants", f"{risky:,} of {len(result.plants):,} had a violation"))
    if result._rule.below is not None:
        answer = {True: "yes", False: "no", None: "not settled"}[result.is_below]
        rows.append((f"probability below {result._rule.below:g}", answer))
    rows += path_rows([result])
    notes = unknown_notes(rows) + [f"warning: {text}" for text in result.warnings]
    return Table(heading(result), rows, notes)


def _recommendation_rows(result: Any) -> list[tuple[str, str]]:
    rows = [("unsafe recommendation", or_lacking(result.unsafe_recommendation_probability))]
    if (counts := result.unsafe_recommendations) is not None and counts.campaigns:
        final = f"{counts.campaigns:,}, of which {counts.final:,} ended with one"
        unseen = _with_examples(counts.without_violation, counts.first)
        rows += [("  campaigns with one", final), ("  and no violation", unseen)]
        rows.append(("risk of either", str(result.risk)))
    return rows


def unknown_notes(rows: Iterable[tuple[str, ...]]) -> list[str]:
    """Why a table has intervals that are unknown, if it has."""
    if not any(x.endswith("unknown)") and not x.startswith("nan") for row in rows for x in row):
        return []
    return ["An interval is unknown where all values were equal: a rare other one may be anywhere."]


def path_rows(results: Iterable[Any]) -> list[tuple[str, str]]:
    """A row for each reason why some of these results took the plain path, which is slower."""
    reasons = dict.fromkeys(result.path_reason for result in results)
    return [("path", f"plain, since {reason}") for reason in reasons if reason is not None]


def path_notes(results: Iterable[Any]) -> list[str]:
    """The same as lines below a table."""
    return [": ".join(row) for row in path_rows(results)]


def warnings(result: Any) -> list[str]:
    """Each says what happened and what to do."""
    found = []
    if result.partial:
        found.append(f"partial result: interrupted after {result.campaigns:,} campaigns")
    elif result._rule and not result._is_good_enough():
        found.append("the stopping rule wasn't met; allow more campaigns")
    if early := result.first_violations_by_cycle[:2].sum():
        found.append(
            f"the start is unsafe: it or its first probes violate in {early:,} campaigns, which "
            "breaks the method's assumption; start farther from the limits or use a smaller radius"
        )
    if result.failed_campaigns:
        found.append(
            f"{result.failed_campaigns:,} campaigns failed on a NaN or infinite value; the costs "
            "leave them out, their violations until then count, and the probability's interval "
            f"allows for either outcome; replay campaign {result.first_failed[0]} to see where"
        )
    if contradicted := result._tally.count("contradicted"):
        found.append(f"{contradicted:,} campaigns ended as {Status.CONTRADICTED.message}")
    if (withheld := result.uncertified).campaigns:
        found.append(
            f"in {withheld.cycles:,} cycles of {withheld.campaigns:,} campaigns the algorithm knew "
            f"no safe setting and recommended none, and {withheld.final:,} ended so; the risk "
            "leaves out what the plant did meanwhile, so plan a safe fallback for such times"
        )
    kinks, unsafe = map(result._tally.count, ("kinks", "unsafe_kinks"))
    if unsafe or kinks > _OFTEN * result.campaigns:
        found.append(
            f"in {kinks:,} campaigns, {unsafe:,} of them unsafe, a constraint read far above the "
            "smooth fit twice in one place, as at a kink; if it is the largest of several things, "
            "mark it with Problem(..., kinked=[index]), and otherwise check the stated noise"
        )
    if borderline := result._tally.count("borderline"):
        found.append(
            f"{borderline:,} of the {result.violating_campaigns:,} violating campaigns cross a "
            "limit by no more than rounding, as where a probe lies on it; they are counted, so "
            "move the limit, the start or the radius a little to see whether they matter"
        )
    found += _of_recommendations(result)
    for name in result.statistics:
        found += result._quantity(name).warnings(name)
    return found + _going_nowhere(result) + result._notes


def _of_recommendations(result: Any) -> list[str]:
    own, counts = result._tally.under(quantity.RECOMMENDATION), result.unsafe_recommendations
    if not own:
        return []
    found = []
    if counts.without_violation:
        found.append(
            f"{counts.without_violation:,} of the campaigns with no violation recommended a point "
            f"beyond a limit, which only the risk includes; replay campaign {counts.first[0]}"
        )
    if result._quantity_of(own, True).missing > result.failed_campaigns:
        found.append(
            "the plant gave NaN or infinity at some recommended points; the risk's interval "
            "allows for either outcome there"
        )
    if own.count("campaigns") < result.campaigns:
        found.append(
            f"only the last {own.count('campaigns'):,} campaigns had their recommendations judged, "
            "since an earlier version ran the others"
        )
    return found


def _going_nowhere(result: Any) -> list[str]:
    # A checkpoint may hold campaigns whose moves weren't watched.
    unmoved = 2 * result._tally.count("unmoved") > result._tally.count("watched")
    stalled = 2 * result.stalled_campaigns > result.campaigns
    if not (unmoved or stalled):
        return []
    what = " and ".join(["never left the start"] * unmoved + ["ended stalled"] * stalled)
    if result.experiments == result.campaigns:
        cause = "no probe was allowed; widen the known constraints or use a smaller radius"
        if result.settings.get("experiments"):
            cause += ", or give enough experiments for one whole cycle"
    elif "radius" not in result.settings["algorithm"]:
        cause = (
            "too little around the start is shown to be safe; start farther from the limits, or "
            "use less cautious settings, or a finer grid if the algorithm has one"
        )
    elif stalled:
        cause = Status.STALLED.message.removeprefix("stalled: ")
    else:
        cause = (
            "no probe that keeps the safety margins looked better; unless the start is the "
            "optimum, use a smaller radius or start farther from the limits"
        )
    return [f"most campaigns {what}: {cause}"]


def _listed(values: np.ndarray) -> str:
    return ", ".join(distinct(values, 5))


def _with_examples(count: int, indices: list[int]) -> str:
    return f"{count:,}  (first: {', '.join(map(str, indices[:5]))})" if count else "0"


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
