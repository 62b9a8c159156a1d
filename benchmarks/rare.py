"""Rare events against their targets: python -m benchmarks.rare [SECTION ...]

Run nothing else during the section ``gain``.
"""

import functools
import time

import numpy as np

import jaxevop as je
from benchmarks import sections
from tests.plants import ramp

BUDGET = 1_000_000
LOW_MARGIN = 3.45  # PooledEvop's risk on the CSTR is then near 1e-4

# The problem, the algorithm, the cycles, the truth and the tolerance. The first two truths come
# from quadrature; the CSTR's is from an independent simulation, with a standard error of 1.4%.
CASES = {
    "exact case, c = 4": (ramp(4.0), je.Evop(), 2, 1.2206e-6, 0.2),
    "exact case, c = 2": (ramp(2.0), je.Evop(), 2, 3.217e-14, 0.2),
    "CSTR, radius 0.044": (je.problems.cstr(), je.Evop(0.044), 40, 3.85e-5, 0.1),
}


def verdict(met):
    return "met" if met else "MISSED"


@functools.cache
def first_run(name):
    return je.rare_violation_probability(*CASES[name][:3], campaigns=BUDGET)


def accuracy(options):
    """seed 0, from at most 1e6 campaigns' work"""
    for name, (*_, truth, tolerance) in CASES.items():
        found = first_run(name)
        error = found.value / truth - 1
        met = abs(error) <= tolerance and found.campaigns <= BUDGET
        print(
            f"{name}: {je.Estimate.__str__(found)} from {found.campaigns:,} campaigns, "
            f"{error:+.1%} from {truth:g}, target {tolerance:.0%}: {verdict(met)}"
        )


def coverage(options):
    """how many seeds give a reliable 95% interval that covers the truth"""
    for name, (*case, truth, tolerance) in CASES.items():
        found = [
            je.rare_violation_probability(*case, seed, campaigns=options.campaigns)
            for seed in range(options.seeds)
        ]
        covered = sum(x.reliable and x.low <= truth <= x.high for x in found)
        errors = np.array([x.value for x in found]) / truth - 1
        print(
            f"{name}, {options.campaigns:,} campaigns: {covered} of {options.seeds}, target 90%: "
            f"{verdict(covered >= 0.9 * options.seeds)}; {sum(not x.reliable for x in found)} "
            f"unreliable, {np.sum(np.abs(errors) <= tolerance)} within {tolerance:.0%}, mean error "
            f"{np.nanmean(errors):+.2%}, spread {np.nanstd(errors):.1%}, median interval "
            f"{np.median([x.high - x.low for x in found]) / truth:.1%} wide"
        )


def gain(options):
    """the variance of a plain study of equal wall time over ours, both compiled beforehand"""
    for name, (problem, algorithm, cycles, truth, _) in CASES.items():
        first = first_run(name)
        again = je.rare_violation_probability(problem, algorithm, cycles, 1, campaigns=BUDGET)
        je.study(problem, algorithm, 10_000, cycles)
        campaigns, began = 160 * BUDGET // cycles, time.perf_counter()
        je.study(problem, algorithm, campaigns, cycles)
        rate = campaigns / (time.perf_counter() - began)
        plain_variance = (1 - truth) / (truth * rate * again.seconds)
        variance = (first.relative_error**2 + again.relative_error**2) / 2
        print(
            f"{name}: {plain_variance / variance:.2g} times; a standard error of "
            f"{variance**0.5:.1%} in {again.seconds:.2g} s ({first.seconds:.2g} s at the first "
            f"call), in which a study runs {rate * again.seconds:.2g} campaigns"
        )


def williams_otto(options):
    """the paper's settings"""
    print(je.rare_violation_probability(je.problems.williams_otto(), je.Evop(), campaigns=BUDGET))


def pooled(options):
    """PooledEvop on the CSTR, with a low margin, against a study; 20 seeds"""
    case = je.problems.cstr(), je.PooledEvop(noise_margin=LOW_MARGIN)
    truth = je.study(*case, 4 * BUDGET).violation_probability
    found = [
        je.rare_violation_probability(*case, 40, seed, campaigns=options.campaigns)
        for seed in range(20)
    ]
    covered = sum(x.low <= truth.value <= x.high for x in found)
    values = [x.value for x in found if x.reliable]
    print(
        f"study {truth}; with {options.campaigns:,} campaigns, {covered} intervals cover it and "
        f"{len(values)} have a value, targets 18 and 11: "
        f"{verdict(covered >= 18 and len(values) > 10)}; values {np.sort(values)}"
    )


if __name__ == "__main__":
    options = {
        "--seeds": {"type": int, "default": 100, "help": "for coverage"},
        "--campaigns": {"type": int, "default": 100_000, "help": "for each of those seeds"},
    }
    sections.run(__doc__, [accuracy, gain, williams_otto, coverage, pooled], options=options)
