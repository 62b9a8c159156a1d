"""A surrogate is never safe where its simulator was seen not to be, nor used where it is blind."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxevop as je

DATA = Path(__file__).parents[1] / "data"


def wrapped(limit, answers=None, **options):
    def simulator(u, params=None):
        g = limit(u) if params is None else limit(u, params)
        answers.append([*u, g])
        return -u[0] - u[1], [g]

    answers = [] if answers is None else answers
    return je.Problem.from_python(simulator, [0, 0], [1, 1], [0.2, 0.2], 0.01, [0.005], **options)


def cliff(u):
    return -0.1 + 0.15 * (u[0] + u[1] > 1.94)


def hot_start(u):
    return -0.1 + 0.15 * np.exp(-np.sum((u - 0.2) ** 2) / 2e-4)


def hidden(u):
    """Narrower than the spacing of the calls, and just where every campaign ends."""
    return -0.1 + 0.15 * (u.min() > 0.985)


@pytest.mark.parametrize(("limit", "seed"), [(cliff, 1), (hot_start, 2)])
def test_it_violates_at_every_call_that_did(limit, seed, tmp_path):
    answers = []
    with pytest.warns(UserWarning, match=r"too much to trust.*the fit was safe at \d of the calls"):
        wrapped(limit, answers).surrogate(300, seed=seed).save(tmp_path / "model.json")
    rows, model = np.array(answers), je.Problem.load(tmp_path / "model.json")
    fitted = jax.jit(model.evaluate)(rows[:, :2])[1][:, 0]
    assert np.array_equal(fitted > 0, rows[:, 2] > 0)
    assert fitted.max() == pytest.approx(0.05, abs=1e-4)
    with pytest.warns(UserWarning, match="the fit was safe"):
        assert je.study(model, je.Evop(), 100).violating_campaigns == 100  # as on the simulator


@pytest.mark.filterwarnings("ignore:this is of a surrogate")
def test_a_refit_finds_what_lies_where_the_campaigns_go(tmp_path):
    slow = wrapped(hidden)
    first = je.study(slow.surrogate(100), je.Evop(), 500)
    assert first.violating_campaigns == 0
    model = first.refit_surrogate(slow, 60, checkpoint=tmp_path)
    assert slow.plant.calls == model.plant.calls == 160
    truth = je.study(wrapped(hidden), je.Evop(), 500).violation_probability.value
    assert je.study(model, je.Evop(), 500).violation_probability.value == pytest.approx(
        truth, abs=0.05
    )
    assert truth > 0.9

    again = wrapped(hidden)
    assert (
        first.refit_surrogate(again, 60, checkpoint=tmp_path).plant.to_json()
        == model.plant.to_json()
    )
    assert again.plant.calls == 2  # the start, and the first new call as a check
    for other, message in [
        (model, "must be the Problem"),
        (wrapped(np.sum), "isn't the simulator"),
    ]:
        with pytest.raises(ValueError, match=message):
            first.refit_surrogate(other)


@pytest.mark.slow
def test_a_refit_follows_the_drawn_parameters_and_keeps_to_the_steps():
    answers, options = [], {"params": {"k": 1.0}, "steps": [0.01, 0]}
    slow = wrapped(lambda u, params: params["k"] * u[0] - 0.6, answers, **options)
    model = slow.surrogate(40, ranges={"k": (0.5, 1.5)}).uncertain(params={"k": [0.8, 1.2]})
    better = je.study(model, je.Evop(), 100, experiments=41).refit_surrogate(slow, 20)
    first, _, g = np.transpose(answers[40:])
    assert set(np.round((g + 0.6) / first, 5)) == {0.8, 1.2}
    assert first == pytest.approx(first.round(2), abs=1e-12)
    assert (better.n_plants, better.plant.calls) == (2, 60)


def test_it_is_not_used_between_its_steps(tmp_path):
    def ripple(u):  # it is 0 at every step
        return np.sin(20 * np.pi * u[0]) ** 2 - 0.1

    wrapped(ripple, steps=[0.05, 0]).surrogate(40).save(tmp_path / "model.json")
    model = je.Problem.load(tmp_path / "model.json")
    for changes in (
        {"steps": None},
        {"steps": [0.025, 0]},
        {"steps": [0.07, 0]},
        {"start": [0.22, 0.2]},
    ):
        with pytest.raises(ValueError, match=r"knows input 0 only in steps of 0.05 from 0.2"):
            model.replace(**changes)
    coarser = model.replace(steps=[0.1, 0.03], start=[0.35, 0.21])
    assert np.isnan(coarser.evaluate([[0.35, 0.123], [0.36, 0.2]])[0]).tolist() == [False, True]
    assert je.study(model, je.Evop(), 100, 10).failed_campaigns == 0


@pytest.mark.slow
def test_a_spline_still_runs_after_a_study():
    with warnings.catch_warnings(action="ignore"):
        model = wrapped(lambda u: 0.3 * abs(u[0] - u[1] - 0.1) - 0.2).surrogate(100)
        result = je.study(model, je.Evop(anneal=True), 10, 2, keep_campaigns=True)
    assert len(model.plant.fits[1].weights)
    assert result.replay(0).final_cost == pytest.approx(result.per_campaign["final_cost"][0], 1e-5)
    assert model.evaluate([0.5, 0.2])[1][0] == pytest.approx(-0.14, abs=0.005)


def test_a_checkpoint_of_calls_knows_a_simulator_that_changed_far_from_the_start(tmp_path):
    def make(edge, seconds):
        problem = wrapped(lambda u: -0.1 + (u[0] > edge))
        problem.plant.seconds = seconds
        return problem.surrogate(20, checkpoint=tmp_path)

    make(2.0, 0)
    with pytest.raises(ValueError, match="and now gives"):
        make(0.8, 0)
    make(3.0, 0)  # other code, with the same answers
    make(3.0, 60)
    with pytest.raises(ValueError, match="can't be shown to be the same"):
        make(2.0, 60)
    (tmp_path / "unchanged").touch()
    make(2.0, 60)


def test_version_2_of_both_formats_keeps_opening(tmp_path):
    stored = je.Problem.load(DATA / "surrogate-v2.json")
    assert stored.evaluate(stored.start)[1][0] == pytest.approx(0.05, abs=1e-4)
    assert np.isnan(stored.evaluate([0.205, 0.2])[0])
    (tmp_path / "calls.json").write_bytes((DATA / "calls-v2.json").read_bytes())
    with pytest.warns(UserWarning, match="the fit was safe"):
        again = wrapped(hot_start, steps=[0.01, 0]).surrogate(40, checkpoint=tmp_path)
    assert np.array_equal(again.plant.answers.values, stored.plant.answers.values)
