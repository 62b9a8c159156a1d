"""What the status says, against the truth of a known plant."""

import re

import numpy as np
import pytest

import jaxevop as je
from tests.campaigns.reactor import measure, operate, settings, started, tell, truth


def test_predictions_effects_and_gain_hold_the_truth_within_their_error_limits():
    hits, errors = [], []
    for seed in range(25):
        campaign = started(None, sheets=0)
        for _ in range(7):
            status = tell(campaign, measure(campaign.ask(), seed=seed))
        here = np.array(truth(**status.reference))
        pairs = [*zip(status.predictions.values(), here, strict=True)]
        pairs.append((status.gain, here[0] - truth(3.5, 72)[0]))
        for name, (change, responses) in status.effects.items():
            low, high = (
                status.reference | {name: status.reference[name] + x * change} for x in (-0.5, 0.5)
            )
            pairs += zip(responses.values(), np.subtract(truth(**high), truth(**low)), strict=True)
        hits.append([abs(value - true) <= error for (value, error), true in pairs])
        errors.append(status.predictions["profit"].error)
    assert np.mean(hits) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / np.size(hits))
    assert np.mean(hits, axis=0).min() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(hits))
    assert np.mean(errors) < 2 * 0.5  # narrower than those of a single reading


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slope", "drift", "cycles"), [(1, 0, (1, 2)), (0, 0.8, (2, 7))], ids=["early", "drifting"]
)
def test_the_limits_hold_on_the_first_tiny_probes_and_drift_is_no_gain(slope, drift, cycles):
    entry = {"lower": 0, "upper": 100, "start": 50} | ({"step": 1} if drift else {})
    inputs = dict.fromkeys("ab", entry)
    content, hits = {"inputs": inputs, "responses": {"y": {"goal": "maximize", "noise": 0.5}}}, []
    for seed in range(20):
        campaign, rng = je.Campaign.new(content, None), np.random.default_rng(seed)
        for cycle in range(max(cycles) + 1):
            rows = campaign.ask()
            for i, row in enumerate(rows):
                row["y"] = rng.normal(slope * row["a"] + drift * (cycle + i / len(rows)), 0.5)
            status = tell(campaign, rows)
            if cycle in cycles:
                change, effects = status.effects["a"]
                pairs = (status.gain, status.reference["a"] - 50), (effects["y"], change)
                hits.append([abs(value - slope * x) <= error for (value, error), x in pairs])
    assert np.mean(hits, axis=0).min() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(hits))


def test_it_speaks_in_the_units_of_the_process():
    responses = settings()["responses"]
    responses["waste"] |= {"unit": "kg/kg"}
    responses["profit"] |= {"min": 100}
    text = repr(started(None, sheets=4, responses=responses))
    assert re.search(r"waste +predicted 0\.05\d+ ± 0\.00\d+ kg/kg, limit 0\.08\n", text)
    assert re.search(r"profit +predicted 1\d\d\.\d+ ± [01]\.\d+, lower limit 100\n", text)
    assert re.search(r"feed \+0\.1 +\+\d\.\d+ ± 0\.\d+ +[-+]0\.00\d+ ± ", text)
    assert re.search(r"gain +\+\d\.\d+ ± \S+ since the start", text)
    assert "slack" not in text


def test_it_says_when_further_cycles_no_longer_pay():
    campaign = started(None, "pooled", sheets=8)
    assert campaign.status().pays is None
    assert operate(campaign, 6).status().pays is True
    while campaign.status().pays is not False and campaign.status().cycles < 60:
        operate(campaign, 1)
    status = campaign.status()
    assert "no longer pay" in repr(status)
    # Along the limit, the best profit is at feed = 5.5 and temperature = 85.
    start, best = truth(3.5, 72)[0], truth(5.5, 85)[0]
    assert truth(**status.reference)[0] - start > 0.93 * (best - start)


def test_a_start_at_the_best_does_not_pay_but_a_slow_start_is_not_given_up():
    best = {name: x | {"start": x["upper"]} for name, x in settings()["inputs"].items()}
    loose, tight = (
        settings()["responses"] | {"waste": {"max": limit, "noise": 0.0005}}
        for limit in (1, 0.0478)
    )
    assert started(None, "pooled", 15, inputs=best, responses=loose).status().pays is False
    assert started(None, "pooled", 15, responses=tight).status().pays is not False
