"""Forecasts, budgets and summaries."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxevop as je
from jaxevop.campaigns.analysis.surface import DRAWN, Surface, trusted
from tests.campaigns.reactor import measure, operate, quietly, settings, started, tell, truth


def test_drawn_plants_have_the_mean_and_the_error_of_the_fit():
    record = started(None, sheets=4).status()._record
    fit = Surface(record.settings, "profit", trusted(record, "profit", 3), 3, DRAWN)
    places = [record.reference, {"feed": 4.4, "temperature": 76}]
    scaled = np.tile([record.settings.scale(x) for x in places], (2000, 1, 1))
    values, (means, errors) = fit.draw(2000, np.random.default_rng(0))(scaled), fit.at(places)
    assert np.all(np.abs(values.mean(axis=0) - means) < 4 * errors / np.sqrt(2000))
    # A mixture over heights has heavy tails: at a kurtosis of 20, a σ is off by 5%.
    np.testing.assert_allclose(values.std(axis=0), errors, rtol=0.15)


def test_a_forecast_holds_the_gain_and_sees_the_risk_of_a_reckless_algorithm():
    campaign = started(None, sheets=5)
    before, found = campaign.status(), campaign.forecast([8, 20], plants=64)
    assert campaign.status() == before
    assert found == campaign.forecast([20, 8], plants=64)
    for runs, gain in found.gain.items():
        later = operate(copy.deepcopy(campaign), runs // 4).status().reference
        true = truth(**later)[0] - truth(**before.reference)[0]
        assert 0 < gain.low < true < gain.high < 2 * true
    assert found.violation_probability[20].value < 0.1
    assert "can't foresee what the readings haven't shown" in repr(found)
    quietly(
        campaign.amend,
        {"noise_margin": 0, "responses": {"waste": {"max": 0.056}}, "backoff": False},
    )
    risky = campaign.forecast(20, plants=64)
    assert risky.violation_probability[20].value > 0.8
    axes = je.plots.campaign_forecast(risky)
    assert axes[1].lines[0].get_ydata()[-1] == 100 * risky.violation_probability[20].value
    plt.close(axes[0].figure)
    with pytest.raises(ValueError, match="run more first"):
        started(None).forecast()


@pytest.mark.parametrize("algorithm", ["evop", "pooled"])
def test_a_budget_ends_with_runs_at_the_reference_and_can_be_raised(algorithm, tmp_path):
    campaign = started(tmp_path, algorithm, 5, budget=22)
    reference, rows = campaign.status().reference, measure(campaign.ask())
    assert [row | reference for row in rows] == rows
    assert [row["experiment"] for row in rows] == [18, 19, 20]
    assert tell(campaign, rows).ended
    summary = je.Campaign(tmp_path).summary()
    assert (campaign.ask(), summary.recommendation, summary.confirmed) == ([], reference, True)
    assert summary.confirmation["waste"].value == pytest.approx(np.mean([x["waste"] for x in rows]))
    assert "20 of a budget of 22" in repr(summary)

    tell(campaign, rows[0] | {"waste": 0.2}, correct=True)
    summary = campaign.summary()
    assert (summary.recommendation, summary.confirmed, summary.violations) == (None, False, [18])
    tell(campaign, rows[0], correct=True)
    assert len(campaign.amend({"budget": 30}).pending) == 4
    assert operate(campaign, 3).status().ended
    assert campaign.summary().runs == 27


def test_confirmation_runs_that_were_called_off_confirm_nothing():
    campaign = started(None, sheets=3, budget=12)
    campaign.amend({"budget": 16})
    assert (operate(campaign, 2).summary().runs, campaign.summary().confirmed) == (16, True)


def test_failures_and_their_repeats_stay_within_a_budget():
    campaign = started(None, budget=9)
    for _ in range(12):
        tell(campaign, failed=campaign.status().pending[:1])
    assert (campaign.summary().runs, campaign.summary().confirmed, campaign.ask()) == (9, None, [])


def test_a_safe_radius_reaches_the_algorithm_and_lapses_with_the_limits():
    def radius(status, start):
        teller = je.campaigns.decisions.teller.Teller(status._record)
        return teller.task(status._record.settings.scale(start)).safe_radius

    campaign, start = started(None, safe_radius=0.1), {"feed": 3.5, "temperature": 72}
    assert radius(campaign.status(), start) == 0.1
    assert radius(campaign.status(), start | {"feed": 3.65}) == pytest.approx(0.05)
    tighter = {"responses": settings()["responses"] | {"waste": {"max": 0.07}}}
    assert radius(campaign.amend(tighter), start) == 0
