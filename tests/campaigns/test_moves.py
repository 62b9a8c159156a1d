"""A campaign makes the moves of the algorithm that it drives, whatever happens to its record."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from jaxevop.algorithms import ALGORITHMS
from jaxevop.campaigns.decisions import retelling
from jaxevop.campaigns.definition.settings import Settings
from tests.campaigns.reactor import (
    in_probe_order,
    measure,
    operate,
    points,
    settings,
    started,
    tell,
    truth,
)

every_algorithm = pytest.mark.parametrize("algorithm", ["evop", "pooled", "log-barrier"])


def plant(u):
    profit, waste = truth(*u)
    return -profit, jnp.array([waste - 0.08])


@every_algorithm
def test_fed_the_same_measurements_it_moves_as_run_does(algorithm, tmp_path, monkeypatch):
    monkeypatch.setattr(Settings, "resolution", 1e-9)  # ask for settings with all their digits
    with jax.enable_x64(True):
        problem = je.Problem(plant, [3, 70], [6, 100], [3.5, 72], 0.5, [0.0005])
        trace = je.run(problem, ALGORITHMS[algorithm](radius=0.05), jax.random.key(7), cycles=20)
        trace = jax.tree.map(np.asarray, trace)
    campaign = je.Campaign.new(settings(algorithm, seed=7), tmp_path)
    for cycle in range(21):
        rows, (made,) = in_probe_order(campaign), np.nonzero(trace.made & (trace.cycle == cycle))
        np.testing.assert_allclose(points(rows), trace.points[made], atol=1e-7, rtol=0)
        for row, i in zip(rows, made, strict=True):
            row.update(
                profit=-trace.measured_cost[i], waste=trace.measured_constraints[i, 0] + 0.08
            )
        status = tell(campaign, rows)
    references = points(decision.reference for decision in status.decisions)
    np.testing.assert_allclose(references, trace.reference, atol=1e-7, rtol=0)
    assert not np.allclose(references[0], references[-1])
    assert status.limits[0].slack == pytest.approx(-trace.info.upper_bound[-1, 0])
    assert status.limits[0].backoff == pytest.approx(trace.info.backoff[-1, 0])
    assert not jax.config.jax_enable_x64


@every_algorithm
def test_a_mirrored_problem_makes_the_same_moves(algorithm, tmp_path):
    responses = {
        "loss": {"goal": "minimise", "noise": 0.5},
        "yield": {"min": 0.92, "noise": 0.0005},
    }
    campaign = je.Campaign.new(settings(algorithm), tmp_path / "a")
    mirror = je.Campaign.new(settings(algorithm, responses=responses), tmp_path / "b")
    for _ in range(20):
        rows = measure(campaign.ask())
        np.testing.assert_allclose(points(mirror.ask()), points(rows), atol=1e-7, rtol=0)
        status = tell(campaign, rows)
        mirrored = tell(
            mirror,
            [
                {"experiment": r["experiment"], "loss": -r["profit"], "yield": 1 - r["waste"]}
                for r in rows
            ],
        )
    assert mirrored.limits[0].slack == pytest.approx(status.limits[0].slack)
    assert "higher profit" in status.decisions[1].reason
    assert "lower loss" in mirrored.decisions[1].reason


def test_a_band_on_the_goal_itself_holds_from_both_sides(tmp_path):
    for goal, edge in (("maximize", 7), ("minimize", 3)):
        band = {
            "inputs": {"x": {"lower": 0, "upper": 10, "start": 5}},
            "responses": {"y": {"goal": goal, "min": 3, "max": 7, "noise": 0.001}},
        }
        campaign = je.Campaign.new(band | {"algorithm": "evop"}, tmp_path / goal)
        for _ in range(8):
            status = tell(campaign, [row | {"y": row["x"]} for row in campaign.ask()])
        assert all(3 < e.point["x"] < 7 for e in status.experiments)
        assert abs(status.reference["x"] - edge) == 1
        assert f" {edge}" in status.decisions[-1].reason


@every_algorithm
def test_reopened_and_told_piecemeal_it_goes_on_as_an_unbroken_one(algorithm, tmp_path):
    unbroken = started(tmp_path / "a", algorithm, sheets=5)
    je.Campaign.new(settings(algorithm), tmp_path / "b")
    for _ in range(5):
        rows = measure(je.Campaign(tmp_path / "b").ask())[::-1]
        for name in ("waste", "profit"):
            for row in rows:
                tell(je.Campaign(tmp_path / "b"), {key: row[key] for key in ("experiment", name)})
    assert je.Campaign(tmp_path / "b").ask() == unbroken.ask()
    assert je.Campaign(tmp_path / "b").status().decisions == unbroken.status().decisions


def test_only_a_completed_cycle_runs_the_algorithm(tmp_path, monkeypatch):
    started(tmp_path, sheets=3)
    monkeypatch.delattr(retelling.Retelling, "after")
    campaign = je.Campaign(tmp_path)
    assert tell(campaign, measure(campaign.ask())[:1]).pending == campaign.status().pending


@every_algorithm
def test_a_typo_corrected_at_once_leaves_no_trace_in_the_moves(algorithm, tmp_path):
    clean, campaign = (started(tmp_path / name, algorithm, sheets=3) for name in "ab")
    rows = measure(in_probe_order(clean))
    tell(clean, rows)
    tell(campaign, [rows[0] | {"profit": -rows[0]["profit"]}, *rows[1:]])
    misled = campaign.ask()
    status = tell(campaign, rows, correct=True)
    assert status.reference == clean.status().reference
    np.testing.assert_allclose(
        sorted(points(campaign.ask()).tolist()), sorted(points(clean.ask()).tolist()), atol=0.15
    )
    withdrawn = [row for row in misled if row["experiment"] not in status.pending]
    assert withdrawn
    assert status.experiments[rows[0]["experiment"] - 1].corrections[0]["old"] == -rows[0]["profit"]

    late = tell(campaign, measure(withdrawn))
    assert late.pending == status.pending
    assert late.experiments[withdrawn[0]["experiment"] - 1].measured


@every_algorithm
def test_correcting_an_old_cycle_keeps_the_history(algorithm, tmp_path):
    campaign = started(tmp_path, algorithm, sheets=9)
    before = campaign.status()
    after = tell(campaign, {"experiment": 2, "profit": 0.0}, correct=True)
    assert after.decisions[:-1] == before.decisions[:-1]
    step = np.abs(points([after.reference]) - points([before.decisions[-2].reference]))
    assert np.all(step <= 3 * np.array([0.15, 1.5]))
    shutil.copytree(tmp_path, tmp_path / "copy")
    assert operate(campaign, 2).ask() == operate(je.Campaign(tmp_path / "copy"), 2).ask()


def test_correcting_the_kept_measurement_of_the_reference_reaches_the_present(tmp_path):
    inputs = settings()["inputs"] | {"temperature": {"lower": 70, "upper": 71, "start": 71}}
    campaign = started(tmp_path, sheets=22, inputs=inputs)
    before = campaign.status()
    last_move = [d for d in before.decisions if d.outcome == "moved"][-1]
    assert last_move.cycle < before.cycles - 1
    (kept,) = (
        e for e in before.experiments if (e.cycle, e.asked) == (last_move.cycle, before.reference)
    )
    after = tell(campaign, {"experiment": kept.number, "waste": 0.0799}, correct=True)
    assert after.limits[0].slack == pytest.approx(0.08 - 0.0799 - 3 * 0.0005)
    assert after.decisions[-1].outcome == "stalled"


@every_algorithm
def test_a_small_old_correction_hardly_changes_the_back_off(algorithm, tmp_path):
    campaign = started(tmp_path, algorithm, sheets=9)
    before = campaign.status()
    profit = before.experiments[3].measured["profit"]
    after = tell(campaign, {"experiment": 4, "profit": profit + 0.01}, correct=True)
    assert after.limits[0].backoff == pytest.approx(before.limits[0].backoff, rel=0.05)
    assert after.reference == pytest.approx(before.reference, rel=1e-3)


def test_a_restart_keeps_a_shrunken_radius(tmp_path):
    campaign = started(tmp_path, sheets=9, anneal="radius")
    asked = campaign.ask()
    tell(campaign, {"experiment": 2, "profit": 0.0}, correct=True)
    assert campaign.ask() == asked
    assert asked[0]["feed"] - asked[1]["feed"] == pytest.approx(2 * 0.15 / 3)


class Contrary(je.Evop):
    """A release in which the first cycle comes out the other way."""

    def tell(self, task, state, probes, measured):
        flipped = measured.at[:, 0].multiply(jnp.where(state.cycle == 1, -1, 1))
        return super().tell(task, state, probes, flipped)


def test_a_record_goes_on_from_its_reference_when_the_arithmetic_has_changed(tmp_path, monkeypatch):
    expected = started(tmp_path / "a", sheets=7)
    started(tmp_path / "b", sheets=5)
    monkeypatch.setitem(ALGORITHMS, "evop", Contrary)
    assert started(tmp_path / "c", sheets=2).status().reference != (
        expected.status().decisions[1].reference
    )
    assert operate(je.Campaign(tmp_path / "b"), 2).ask() == expected.ask()


class Timid(je.Evop):
    """A release that probes elsewhere."""

    def ask(self, task, state):
        return super().ask(task, state)._replace(made=jnp.array([True, True, True, False]))


def test_results_that_a_release_cannot_use_are_kept_and_the_reference_stays(tmp_path, monkeypatch):
    before = started(tmp_path, sheets=3).status()
    monkeypatch.setitem(ALGORITHMS, "evop", Timid)
    after = operate(je.Campaign(tmp_path), 1).status()
    assert after.reference == before.reference
    assert "afresh" in after.decisions[-1].reason
    assert len(after.pending) == 3
    assert operate(je.Campaign(tmp_path), 1).status().decisions[-1].outcome == "moved"


@pytest.mark.slow
def test_the_order_of_a_cycle_is_random_and_follows_from_the_seed():
    def orders(seed):
        campaign = started(None, sheets=30, seed=seed)
        return [[e.probe for e in cycle] for cycle in campaign.status()._record.cycles()[1:]]

    found = [order for seed in range(4) for order in orders(seed) if len(order) == 4]
    assert orders(0) == orders(0) != orders(1)
    # Each probe should be as often in each place.
    counts = [np.bincount(place, minlength=4) for place in np.transpose(found)]
    assert np.abs(np.subtract(counts, len(found) / 4)).max() < 4 * np.sqrt(len(found) * 3 / 16)
