"""What a real campaign tells its operator, on simulated plants: python -m benchmarks.campaigns

Name sections to run only those. Tables are printed as Markdown.
"""

import copy
import functools
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np

import jaxevop as je
from benchmarks import sections
from benchmarks.sections import header, row, target
from jaxevop.campaigns.analysis import doubts
from jaxevop.campaigns.analysis.worksheet import Worksheet
from jaxevop.campaigns.definition.parsing import parse
from jaxevop.campaigns.history.record import Decision, Record

SEED = 2025
FIRST_PROBLEM = 100_000  # the thresholds were chosen on random problems with seeds below 1,000
SHAPES = ((1, 1), (2, 2), (3, 2), (5, 3))
CYCLES = 30
HORIZONS = (20, 50, 100)  # the further runs of a forecast
PLANTS = 6  # campaigns on each plant, and random problems of each shape, that check it
JUDGED = (1, 2, 3, 5, 12, 25)  # the cycles after which the error limits are checked


def case_studies():
    return je.problems.williams_otto(), je.problems.polystyrene(), je.problems.cstr()


def families(count):
    """(name, problems): the paper's plants, each so many times, and as many random ones a shape."""
    yield from ((problem.name, [problem] * count) for problem in case_studies())
    seeds = range(FIRST_PROBLEM, FIRST_PROBLEM + count)
    yield (
        "random",
        [je.problems.random_problem(i, inputs=n, constraints=m) for n, m in SHAPES for i in seeds],
    )


def settings_of(problem):
    box = zip(problem.lower, problem.upper, problem.start, strict=True)
    limits = {f"g{j}": {"max": 0, "noise": x} for j, x in enumerate(problem.constraint_noise)}
    return {
        "inputs": {
            f"u{i}": {"lower": a, "upper": b, "start": c} for i, (a, b, c) in enumerate(box)
        },
        "responses": {"cost": {"goal": "minimize", "noise": problem.cost_noise}} | limits,
    }


@jax.jit
def _truth(problem, points):
    cost, constraints = problem.evaluate(points)
    return jax.numpy.column_stack([cost, constraints])


def truth(problem, points):
    """The true responses at some named points, one at a time to share a compilation."""
    rows = [[point[f"u{i}"] for i in range(problem.n_inputs)] for point in points]
    return np.vstack([_truth(problem, np.array([x], float)) for x in rows])


def records(problem, algorithm, seed):
    """A simulated campaign as a record, after each cycle's results and before its decision."""
    trace = jax.jit(je.run, static_argnames="cycles")(
        problem, algorithm, jax.random.key(seed), cycles=CYCLES
    )
    trace = jax.tree.map(np.asarray, trace)
    record = Record(parse(settings_of(problem)))
    inputs, responses = record.settings.inputs, record.settings.responses
    measured = np.column_stack([trace.measured_cost, trace.measured_constraints]).tolist()
    for cycle in range(CYCLES + 1):
        new = []
        for i in np.flatnonzero(trace.made & (trace.cycle == cycle)):
            new.append(
                record.add(cycle, 0, dict(zip(inputs, trace.points[i].tolist(), strict=True)))
            )
            new[-1].measured = dict(zip(responses, measured[i], strict=True))
        yield record, new
        reference = dict(zip(inputs, trace.reference[cycle].tolist(), strict=True))
        record.decisions.append(Decision(cycle, "moved", reference, [], [], ""))


def is_caught(record, new, slip):
    """Whether the last experiment is named, and no other, when its readings slip."""
    record, new = copy.deepcopy((record, new))
    new[-1].measured |= slip(new[-1].measured)
    doubts.screen(record, new, hold=False)
    return [e for e in new if e.doubts] == new[-1:]


def queries():
    """Clean cycles that are queried, and slips that are caught in cycles 1, 2, 10 and 20."""
    header("plant", "algorithm", "clean cycles", "queried", "50σ slips caught")
    totals = np.zeros(2)
    for name, problems in families(40):
        for algorithm in (je.PooledEvop(), je.Evop(radius=0.05)):
            queried, caught = [], []
            for seed, problem in enumerate(problems, SEED):
                error = 50 * problem.cost_noise * (-1) ** seed
                for record, new in records(problem, algorithm, seed):
                    if new and new[0].cycle in (1, 2, 10, 20):
                        slip = lambda x, error=error: {"cost": x["cost"] + error}  # noqa: E731
                        caught.append(is_caught(record, new, slip))
                    doubts.screen(record, new, hold=False)
                    queried += [any(e.doubts for e in new)] * bool(record.decisions)
                    doubts.confirm(record, [e.number for e in new])
            totals += sum(queried), len(queried)
            kind = type(algorithm).__name__
            row(name, kind, f"{len(queried):,}", sum(queried), f"{np.mean(caught):.0%}")
    target("share of clean cycles queried", totals[0] / totals[1], 1 / 500)


def worksheet():
    """How often the truth is within the error limits: predictions, effects and the gain."""
    header("plant", *(f"cycle {cycle}" for cycle in JUDGED), "said to stop", "gain then forgone")
    for name, problems in families(40):
        hits, forgone = {cycle: [] for cycle in JUDGED}, []
        for seed, problem in enumerate(problems, SEED):
            stopped = None
            for record, _ in records(problem, je.PooledEvop(), seed):
                cycle = len(record.decisions) - 1
                closed = copy.copy(record)
                closed.experiments = [e for e in record.experiments if e.cycle <= cycle]
                sheet = Worksheet(closed)
                if stopped is None and sheet.pays is False:
                    stopped = record.reference
                if cycle in hits:
                    hits[cycle].append(_coverage(functools.partial(truth, problem), closed, sheet))
            if stopped is not None:
                ends = record.settings.start, stopped, record.reference
                first, then, last = truth(problem, ends)[:, 0]
                forgone.append((then - last) / (first - problem.optimal_cost))
        left = f"{np.mean(forgone):.1%}, at most {max(forgone):.0%}" if forgone else ""
        row(name, *map(_shares, hits.values()), f"{len(forgone) / len(problems):.0%}", left)


def drift():
    """The same in 60 campaigns whose four inputs have no effect, while the cost drifts."""
    inputs = {f"u{i}": {"lower": 0, "upper": 100, "start": 50, "step": 1} for i in range(4)}
    settings = {"inputs": inputs, "responses": {"cost": {"goal": "minimize", "noise": 1}}}
    levels = {
        "none": lambda t, walk: 0,
        "0.8σ a cycle": lambda t, walk: -0.8 * t,
        "a random walk of 1σ a cycle": lambda t, walk: walk[int(t)],
        "a jump of 6σ in cycle 3": lambda t, walk: -6 * (t >= 3),
    }
    header("drift", *(f"cycle {cycle}" for cycle in JUDGED[:-1]))
    for name, level in levels.items():
        hits = {cycle: [] for cycle in JUDGED[:-1]}
        for seed in range(SEED, SEED + 60):
            campaign, rng = je.Campaign.new(settings, None), np.random.default_rng(seed)
            walk = np.cumsum(rng.normal(size=CYCLES))
            for cycle in range(max(hits) + 1):
                rows = campaign.ask()
                for i, x in enumerate(rows):
                    x["cost"] = rng.normal(level(cycle + i / len(rows), walk))
                record = campaign.tell(rows)._record
                if cycle in hits:
                    now = level(cycle + 0.5, walk)
                    flat = lambda points, now=now: np.full((len(points), 1), now)  # noqa: E731
                    hits[cycle].append(_coverage(flat, record, Worksheet(record)))
        row(name, *map(_shares, hits.values()))


def _shares(hits):
    return ", ".join(f"{np.mean(np.concatenate(x)):.0%}" for x in zip(*hits, strict=True))


def _coverage(plant, record, sheet):
    here, start = plant([record.reference, record.settings.start])
    effects = []
    for name, (change, responses) in sheet.effects.items():
        x = record.settings.inputs[name]
        low = max(min(record.reference[name] - change / 2, x.upper - change), x.lower)
        below, above = plant([record.reference | {name: u} for u in (low, low + change)])
        effects += zip(responses.values(), above - below, strict=True)
    groups = zip(sheet.predictions.values(), here, strict=True), effects
    groups += ([(sheet.gain, start[0] - here[0])],)
    return [[abs(value - true) <= error for (value, error), true in pairs] for pairs in groups]


def steps():
    """Violating campaigns of PooledEvop in 20,000 of 40 cycles, and the mean gap, by step."""
    fractions = (0, 0.005, 0.0125, 0.025, 0.05)
    header("plant", *(f"{x / 0.05:g} radii" for x in fractions))
    for problem in case_studies():
        cells = []
        for fraction in fractions:
            stepped = problem.replace(steps=fraction * (problem.upper - problem.lower))
            result = je.study(stepped, je.PooledEvop(), 20_000, 40, seed=SEED, progress=False)
            cells.append(f"{result.violating_campaigns:,}; {result.mean_gap.value:.2g}")
        row(problem.name, *cells)


def operate(campaign, problem, rng, cycles):
    """Run some sheets. Returns the true responses of their experiments."""
    found = []
    for _ in range(cycles):
        rows = campaign.ask()
        found.append(truth(problem, rows))
        campaign.tell(measured(problem, rows, found[-1], rng))
    return np.vstack(found)


def measured(problem, rows, values, rng):
    names = list(settings_of(problem)["responses"])
    seen = rng.normal(values, np.append(problem.cost_noise, problem.constraint_noise))
    return [x | dict(zip(names, y, strict=True)) for x, y in zip(rows, seen, strict=True)]


def amendments():
    """After 20 cycles, the nearest limit is tightened by a third of the start's slack."""
    header("plant", "campaigns", "retreats", "of them unwarned", "violating in 10 more cycles")
    for name, problems in families(10):
        counts = np.zeros(3, int)
        for seed, problem in enumerate(problems, SEED):
            campaign, rng = je.Campaign.new(settings_of(problem), None), np.random.default_rng(seed)
            start = operate(campaign, problem, rng, 21)[0, 1:]
            (here,) = truth(problem, [campaign.status().reference])[:, 1:]
            j = np.argmax((here - start) / -start)
            status = campaign.amend({"responses": {f"g{j}": {"max": start[j] / 3}}})
            limits = np.where(np.arange(len(start)) == j, start / 3, 0)
            broken, warned = here[j] > limits[j], any("retreat" in x for x in status.warnings)
            violated = np.any(operate(campaign, problem, rng, 10)[:, 1:] > limits)
            counts += broken, broken and not warned, violated
        row(name, len(problems), *counts)


def earlier():
    """The gap left after 4 cycles, as a share of the start's, with 30 earlier runs or without.

    They lie within three radii of the start, and every response was then 10σ lower.
    """
    header("plant", "campaigns", "without", "with", "violating in 10 cycles, with")
    for name, problems in families(10):
        gaps, violating = ([], []), 0
        for seed, problem in enumerate(problems, SEED):
            for found in gaps:
                rng = np.random.default_rng(seed)
                campaign = je.Campaign.new(settings_of(problem), None)
                if found is gaps[1]:
                    campaign.import_runs(_earlier_runs(problem, rng))
                values = operate(campaign, problem, rng, 5)
                left = truth(problem, [campaign.status().reference])[0, 0] - problem.optimal_cost
                found.append(left / (values[0, 0] - problem.optimal_cost))
            violating += np.any(np.vstack([values, operate(campaign, problem, rng, 6)])[:, 1:] > 0)
        row(name, len(problems), *(f"{np.mean(x):.0%}" for x in gaps), violating)


def _earlier_runs(problem, rng):
    reach = 0.15 / np.sqrt(problem.n_inputs) * (problem.upper - problem.lower)
    points = problem.start + rng.uniform(-1, 1, (30, problem.n_inputs)) * reach
    rows = [
        {f"u{i}": x for i, x in enumerate(point)}
        for point in np.clip(points, problem.lower, problem.upper)
    ]
    shift = 10 * np.append(problem.cost_noise, problem.constraint_noise)
    return measured(problem, rows, truth(problem, rows) - shift, rng)


def forecast():
    """How often a forecast's 90% range holds what the campaign then gains, by when it is made."""
    header("plant", "made after", "forecasts", *(f"{r} runs on" for r in HORIZONS), "violating")
    totals = []
    for name, problems in families(PLANTS):
        found = {cycles: [] for cycles in (1, 3, 8, 20)}
        for seed, problem in enumerate(problems, SEED):
            campaign, rng = je.Campaign.new(settings_of(problem), None), np.random.default_rng(seed)
            costs, spent, past, made = [], [], [], {}
            while len(made) < len(found) or spent[-1] < spent[max(made)] + max(HORIZONS):
                values = operate(campaign, problem, rng, 1)
                costs.append(truth(problem, [campaign.status().reference])[0, 0])
                spent.append(len(values) + sum(spent[-1:]))
                past.append(np.any(values[:, 1:] > 0))
                if len(costs) - 1 in found:
                    made[len(costs) - 1] = campaign.forecast(HORIZONS, plants=128, seed=seed)
            for cycle, told in made.items():
                ends = np.searchsorted(spent, spent[cycle] + np.array(HORIZONS), "right") - 1
                ranges = zip(told.gain.values(), costs[cycle] - np.array(costs)[ends], strict=True)
                risk = told.violation_probability[max(HORIZONS)].value
                happened = any(past[cycle + 1 : ends[-1] + 1])
                found[cycle].append(
                    [*(x.low <= gain <= x.high for x, gain in ranges), risk, happened]
                )
        for cycle, rows in found.items():
            *held, risk, happened = np.mean(rows, axis=0)
            shares = (f"{x:.0%}" for x in held)
            row(name, f"cycle {cycle}", len(rows), *shares, f"{risk:.1%} forecast, {happened:.1%}")
            totals += [x[: len(HORIZONS)] for x in rows]
    target("share of ranges that miss the gain", 1 - np.mean(totals), 0.2)


def decisions():
    """Processor seconds for a tell that decides, with four inputs and two limits, in a new process.

    The first two commands start with an empty cache folder. Python's figure leaves out the import.
    The variable BESIDE names another checkout to compare with.
    """
    header("checkout", "import", "the start", "cycle 1", "cycle 2", "cycle 3 in Python")
    problem = je.problems.random_problem(FIRST_PROBLEM, inputs=4, constraints=2)
    for root in filter(None, (os.environ.get("BESIDE"), pathlib.Path(__file__).parents[1])):
        with tempfile.TemporaryDirectory() as folder:
            environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
            environment |= {"PYTHONPATH": str(root), "XDG_CACHE_HOME": f"{folder}/cache"}
            run = functools.partial(_seconds, folder, environment | {"OPENBLAS_NUM_THREADS": "1"})
            settings, rng = (
                json.dumps(settings_of(problem), default=float),
                np.random.default_rng(SEED),
            )
            run("-c", f"import jaxevop; jaxevop.Campaign.new({settings}, '.')")
            times = [run("-c", "import jaxevop")]
            for command in [("-m", "jaxevop", "campaign", "tell", ".", "sheet.csv")] * 3 + [
                ("-c", _TELL)
            ]:
                rows = je.Campaign(folder).ask()
                rows = measured(problem, rows, truth(problem, rows), rng)
                lines = [",".join(map(str, x)) for x in (rows[0], *(x.values() for x in rows))]
                pathlib.Path(folder, "sheet.csv").write_text("\n".join(lines))
                times.append(run(*command))
        row(root, *(f"{x:.2f}" for x in times))


_TELL = """import time, jaxevop
began = time.process_time()
jaxevop.Campaign(".").tell("sheet.csv")
print("seconds", time.process_time() - began)"""


def _seconds(folder, environment, *arguments):
    """Those of a Python process, unless it prints its own."""
    began, command = sum(os.times()[2:4]), [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    _, printed, own = done.stdout.partition(b"seconds")
    return float(own) if printed else sum(os.times()[2:4]) - began


def sheets():
    """Seconds for tell to take a CSV sheet of four columns."""
    rng = np.random.default_rng(SEED)
    lines = {
        "copies of one row": lambda i: "1,86.4,287,5.47",
        "replicates": lambda i: f"1,{rng.normal(86, 0.3):.2f},{rng.normal(287, 8):.0f},5.{i % 99}",
        "rows without results": lambda i: f"{i},,,",
        "rows of words": lambda i: f"n{'abcdefghij'[i % 10]},a,b,c",
    }
    limits = {name: {"max": 500, "noise": 8} for name in "wp"}
    settings = {
        "inputs": {"x": {"lower": 0, "upper": 1, "start": 0.5}},
        "responses": {"y": {"goal": "maximize", "noise": 0.3}} | limits | {"z": limits["w"]},
    }
    sizes = (60_000, 120_000, 240_000)
    header("sheet", *(f"{size:,} rows" for size in sizes))
    for name, line in lines.items():
        row(name, *map(functools.partial(_time_to_tell, settings, line), sizes))


def _time_to_tell(settings, line, size):
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder) / "sheet.csv"
        path.write_text("\n".join(["experiment,y,w,p", *map(line, range(size))]))
        campaign = je.Campaign.new(settings, folder)
        began = time.perf_counter()
        campaign.tell(path)
        return f"{time.perf_counter() - began:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    sections.run(
        __doc__,
        [queries, worksheet, drift, steps, amendments, earlier, forecast, decisions, sheets],
    )
