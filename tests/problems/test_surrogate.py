"""Surrogates, against the simulators that they stand for."""

import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import jaxevop as je
from jaxevop import kernel
from jaxevop.problems.surrogates import fit
from tests import scipy_plants

DATA = Path(__file__).parents[1] / "data"
POINTS = np.random.default_rng(0).random((4000, 2))


def smooth(u, params):
    return np.exp(-params["k"] * u[0]) + u[1] ** 2, [u[0] * u[1] + params["offset"]]


def wrapped(simulator=smooth, **options):
    options = {"params": {"k": 2.0, "offset": -0.5}} | options
    return je.Problem.from_python(simulator, [0, 0], [1, 1], [0.2, 0.2], 0.01, [0.01], **options)


def values(problem, points=POINTS):
    return np.column_stack(jax.jit(problem.evaluate)(points))


def truth(simulator, **params):
    return np.array([np.append(*simulator(u, {"k": 2.0, "offset": -0.5} | params)) for u in POINTS])


@pytest.fixture(scope="module")
def model():
    return wrapped().surrogate(150, ranges={"k": (1, 3)})


def test_it_follows_the_inputs_and_the_ranges_and_no_farther(model):
    other = model.replace(params={"k": 2.7, "offset": -0.5})
    assert np.abs(values(other) - truth(smooth, k=2.7)).max() < 0.1 * 0.01
    slope = jax.grad(lambda u: model.evaluate(u)[0])(np.array([0.5, 0.5]))
    assert slope == pytest.approx([-2 / np.e, 1], abs=5e-3)
    assert np.isnan(values(model, np.array([[1.01, 0.5]]))).all()
    for changes, message in [
        ({"params": {"k": 3.5, "offset": -0.5}}, "k = 3.5 is outside"),
        ({"params": {"k": 2.0, "offset": -0.4}}, "offset = -0.4 is outside"),
        ({"upper": [1, 2]}, r"upper\[1\] = 2 is outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.replace(**changes)


def test_the_stated_error_is_the_true_one():
    def rough(u, params):
        return 0.02 * np.sin(40 * u[0] * u[1]), [0.1 * abs(u[0] - 0.4) - 1]

    problem = wrapped(rough)
    with pytest.warns(UserWarning, match="too much to trust"):
        poor = problem.surrogate(200)
    assert problem.plant.calls == 200
    true = np.sqrt(np.mean((values(poor) - truth(rough)) ** 2, axis=0)) / 0.01
    # Squared errors are heavy-tailed, and 40 of them give their mean to a factor of about 4.
    assert np.all(np.abs(np.log2(poor.surrogate_error / true)) < 1.5)
    assert true[1] < 0.05
    louder = poor.replace(cost_noise=0.1)
    assert louder.surrogate_error == pytest.approx(poor.surrogate_error * [0.1, 1])
    assert "too much" not in str(louder)


def test_a_long_polynomial_is_numpys_in_pieces():
    series = np.random.default_rng(1).normal(size=(6, 6, 6))
    degrees, none = np.array(list(np.ndindex(series.shape))), np.empty((0, 3))
    long = fit.Fit(degrees, series.ravel(), none, np.empty(0), np.ones(3))
    points = 2 * POINTS[:48].reshape(-1, 3) - 1
    expected = np.polynomial.legendre.legval3d(*points.T, series)
    for batched in (jax.vmap(long), lambda x: kernel.vmap(long, x, "kernel")):
        assert jax.jit(batched)(np.tile(points, (8, 1)))[:32] == pytest.approx(expected, abs=1e-4)


def test_the_spline_is_scipys():
    points = 2 * POINTS[:60] - 1
    heights, level = np.abs(points).sum(axis=1), np.zeros((1, 2), int)
    ours = fit._spline(points, heights, fit.Fit(level, np.ones(1), *[None] * 3), 0)
    scipys = RBFInterpolator(points, heights, kernel="cubic")(POINTS[60:99] - 0.5)
    assert ours.at(POINTS[60:99] - 0.5) == pytest.approx(scipys, abs=1e-3)
    assert jax.vmap(ours)(POINTS[60:99] - 0.5) == pytest.approx(scipys, abs=1e-3)


def test_where_the_simulator_fails_so_does_its_surrogate():
    def brittle(u, params):
        if np.hypot(*(u - 0.7)) < 0.2:
            raise RuntimeError("no convergence")
        return smooth(u, params)

    with pytest.warns(UserWarning, match=r"failed in \d+ of the surrogate's 300.*no convergence"):
        holed = wrapped(brittle).surrogate(300)
    distance, missing = np.hypot(*(POINTS - 0.7).T), np.isnan(values(holed)).all(axis=1)
    assert missing[distance < 0.2].all()
    assert not missing[distance > 0.4].any()


def test_results_say_that_they_are_of_a_surrogate(model, tmp_path):
    family = model.uncertain(params={"k": [2.0, 5.0]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a good surrogate is noted, and raises no alarm
        je.study(family, je.Evop(), 100, 2).save(tmp_path / "result.json")
    result = je.load(tmp_path / "result.json")
    assert result.surrogate_error == pytest.approx(model.surrogate_error)
    assert "on a surrogate of the simulator" in str(result)
    assert any("its error is" in text for text in result.warnings)
    assert result.failed_campaigns == 50  # those beyond the range
    assert any("k from 1 to 3" in text for text in result.warnings)


@pytest.mark.slow
def test_so_do_the_other_results(model):
    pair, run = (model, je.Evop()), {"cycles": 2}
    for result in (
        je.sweep(*pair, {"k": [1.5, 2]}, 100, **run),
        je.compare(*pair, je.Evop(0.04), 100, **run),
        je.sensitivity(*pair, "noise_margin", 200, **run),
        je.rare_violation_probability(*pair, campaigns=10_000, **run),
        je.tune(*pair, max_violation_probability=0.2, campaigns=10_000, **run),
    ):
        for text in (str(result), str(result.to_dict())):
            assert "of a surrogate, not of the simulator: its error is" in text


def test_no_call_is_lost_or_made_twice(tmp_path, model):
    made = []

    def simulator(u, params):
        made.append(tuple(u))
        if len(made) == 37:
            raise KeyboardInterrupt
        return smooth(u, params)

    options = {"ranges": {"k": (1, 3)}, "checkpoint": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        wrapped(simulator).surrogate(100, **options)
    wrapped(simulator).surrogate(100, **options)
    resumed = wrapped(simulator).surrogate(150, **options)
    assert len(made) == 150 + 1 + 2  # the interrupted call, and each new wrapping's start
    assert resumed.plant.to_json() == model.plant.to_json()

    before = (tmp_path / "calls.json").read_bytes()
    with pytest.raises(ValueError, match="ranges was"):
        wrapped().surrogate(150, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="at the start, and now gives"):
        wrapped(lambda u, params: (1.0, [0.0])).surrogate(150, **options)
    assert (tmp_path / "calls.json").read_bytes() == before


def test_it_is_saved_whole_or_says_what_is_missing(model, tmp_path):
    file = tmp_path / "model.json"
    model.replace(optimal_cost=0.1).save(file)
    for copy in (je.Problem.load(file), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(values(copy), values(model))
    assert str(je.Problem.load(file)) == str(model.replace(optimal_cost=0.1))
    with pytest.raises(ValueError, match="but a jaxevop surrogate"):
        je.load(file)

    model.replace(known_constraints=lambda u: u[0] - 0.9).save(file)
    with pytest.raises(ValueError, match="had known_constraints"):
        je.Problem.load(file)
    assert je.Problem.load(file, known_constraints=lambda u: u[0] - 0.9).known_constraints
    with pytest.raises(ValueError, match="only a surrogate"):
        wrapped().save(file)


def test_version_1_of_both_formats_keeps_opening(tmp_path):
    stored = je.Problem.load(DATA / "surrogate-v1.json")
    assert np.abs(values(stored) - truth(smooth)).max() < 0.01
    (tmp_path / "calls.json").write_bytes((DATA / "calls-v1.json").read_bytes())
    problem = wrapped()
    with pytest.warns(UserWarning, match="only the answer at the start shows"):
        problem.surrogate(40, checkpoint=tmp_path)
    assert problem.plant.calls == 1
    with pytest.raises(ValueError, match="saved without its calls"):
        je.study(stored, je.Evop(), 10, 2).refit_surrogate(problem)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wrapped().surrogate(5), "calls must be a whole number from 20"),
        (lambda: wrapped().surrogate(ranges={"kk": (1, 3)}), "did you mean 'k'"),
        (lambda: wrapped().surrogate(ranges={"k": (3, 4)}), "around its value 2"),
        (lambda: wrapped().uncertain(params={"k": [1, 2]}).surrogate(), "k varies"),
        (lambda: wrapped(drift=lambda p, k: p | {"k": 2.0 + k}).surrogate(), "k varies"),
        (lambda: wrapped(params={"k": [1, 2]}), "must be one number"),
        (lambda: wrapped(params=[1, 2]), "must be a dict of numbers"),
        (lambda: wrapped(lambda u, p: (1 / int(u[0] == 0.2), [0])).surrogate(20), "too few to fit"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_a_python_simulator_gets_its_params_on_a_lattice():
    grid = je.sweep(wrapped(), je.Evop(), {"k": [2.0, 3.0]}, 64, 2)
    starts = [result.mean_cost_by_cycle[0] for result in grid]
    assert starts == pytest.approx(np.exp([-0.4, -0.6]) + 0.04)


@pytest.mark.slow
def test_pooled_evop_ends_alike_on_the_scipy_reactor():
    exact = je.problems.williams_otto()
    shared = exact.lower, exact.upper, exact.start, exact.cost_noise, exact.constraint_noise
    slow = je.Problem.from_python(
        scipy_plants.williams_otto, *shared, optimal_cost=exact.optimal_cost
    )
    gaps = [je.study(x, je.PooledEvop(), 4000).mean_gap.value for x in (exact, slow.surrogate(500))]
    assert gaps[1] == pytest.approx(gaps[0], rel=0.03)
