"""GpEvop by hand, with spoilt readings, and in studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

import jaxevop as je
from jaxevop.studies.suite import gap_left

NOISE = np.array([0.005, 0.01])
TASK = je.Task(np.zeros(2), np.ones(2), np.array([0.2, 0.2]), NOISE)
ALGORITHM = je.GpEvop(capacity=24)
init, ask, tell = map(jax.jit, (ALGORITHM.init, ALGORITHM.ask, ALGORITHM.tell))


def truth(points, shift=0.0):
    """A bowl behind a plane. The start is 62σ inside it, and the least cost is 0.09."""
    points = np.asarray(points)
    cost = np.sum((points - [0.9, 0.8]) ** 2, axis=-1)
    return np.stack([cost, points @ [0.8, 0.6] - 0.9 + shift], axis=-1)


class Operator:
    def __init__(self, cycles=0, first=(0, 0), task=TASK):
        self.task, self.rng = task, np.random.default_rng(0)
        self.state = init(task, truth(task.start) + NOISE * first, jax.random.key(0))
        self.run(cycles)

    @property
    def probes(self):
        return jax.device_get(ask(self.task, self.state))

    def reference(self, shift=0.0):
        return truth(self.state.reference, shift)

    def run(self, cycles=1, shift=0.0, errors=(0, 0), scale=1.0, moved=0.0):
        """The true constraint of each experiment that was made."""
        seen = []
        for _ in range(cycles):
            points, made = self.probes
            true = truth(points + moved, shift)
            measured = true + NOISE * (scale * self.rng.normal(size=true.shape) + errors)
            probes = je.Probes(np.float32(points + moved), made)
            self.state, self.info = tell(self.task, self.state, probes, measured)
            seen += true[made, 1].tolist()
        return np.array(seen)


def test_it_nears_the_optimum_from_inside_and_learns_the_slopes_in_bounded_memory():
    operator = Operator()
    shapes = jax.tree.map(np.shape, operator.state)
    assert np.linalg.norm(operator.probes.points - TASK.start) == pytest.approx(0.00125, rel=1e-3)
    assert operator.run(60).max() < 0
    cost, constraint = operator.reference()
    assert cost < 0.09 + 0.03
    assert constraint <= operator.info.upper_bound[0] <= 0
    assert operator.info.gradients[1] == pytest.approx([0.8, 0.6], abs=0.3)
    assert jax.tree.map(np.shape, operator.state) == shapes


def test_a_safe_radius_is_probed_at_once():
    operator = Operator(task=TASK.replace(safe_radius=0.1))
    assert np.linalg.norm(operator.probes.points - TASK.start) == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("errors", [(20, 0), (0, 20), (0, -20)])
def test_a_wild_reading_is_measured_again_and_then_forgotten(errors):
    operator = Operator(45)
    point, before = operator.probes.points, operator.reference()
    operator.run(errors=errors)
    assert operator.probes.points == pytest.approx(point)
    if errors[1] > 0:  # until then it may be true
        assert operator.reference(0.2)[1] < 0 or operator.info.status == je.Status.UNCERTIFIED
    assert operator.run(4).max() < 0
    assert operator.reference() == pytest.approx(before, abs=0.03)


@pytest.mark.parametrize("first", [(0, 80), (0, 20), (0, -20), (20, 0), (np.nan, np.nan)])
def test_it_gets_over_a_wild_or_missing_first_reading(first):
    operator = Operator(first=first)
    assert operator.run(70).max() < 0
    assert operator.reference()[0] < 0.09 + 0.05


def test_a_high_reading_that_is_never_repeated_counts():
    operator = Operator(45)
    operator.run(errors=(0, 20))
    operator.run(4, errors=(np.nan, np.nan))
    store = operator.state.model.store
    assert np.max(store.values[1], where=store.usable[1], initial=-1) > 0
    assert operator.reference(0.1)[1] < 0 or operator.info.status == je.Status.UNCERTIFIED


def test_after_a_shift_it_retreats_once_a_repeat_confirms_it():
    operator = Operator(45)
    seen = operator.run(25, shift=0.15)
    assert seen[0] > 0
    assert len(seen) > 20
    assert seen[2:].max() < 0
    assert operator.reference(0.15)[1] < 0


def test_from_an_unsafe_start_it_asks_for_one_repeat_and_recommends_nothing():
    operator = Operator(first=(0, 80))
    assert len(operator.run(6, shift=0.8)) == 1
    assert operator.info.status == je.Status.UNCERTIFIED


def test_it_learns_a_noise_that_was_understated():
    operator = Operator()
    assert operator.run(80, scale=3).max() < 0
    assert operator.info.noise / NOISE == pytest.approx([3, 3], rel=0.45)


def test_it_takes_points_as_they_were_run():
    operator = Operator(10)
    point = operator.probes.points[0] - 0.03
    operator.run(moved=-0.03)
    assert np.abs(operator.state.model.store.points - point).sum(1).min() < 1e-6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": 0.1}, "give other settings by name"),
        ({"caution": 0}, "caution must be"),
        ({"batch": 0}, "batch must be"),
        ({"capacity": 5}, "give at least 6"),
        ({"model": lambda u: (u[0], u)}, "model gives 2 constraints but the plant has 1"),
        ({"model": lambda u: (float(u[0]), 0)}, r"from_python\(...\).surrogate"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(je.GpEvop(**settings).init, TASK, NOISE, jax.random.key(0))


def test_a_step_longer_than_the_radius_is_refused():
    with pytest.raises(ValueError, match=r"radius = 0\.103"):
        je.study(je.problems.cstr().replace(steps=[5, 0]), je.GpEvop(), 16)


def test_a_problem_serves_as_a_model():
    rough = je.problems.cstr(k1=1.0)
    assert je.GpEvop(rough).model(rough.start)[0] == rough.evaluate(rough.start)[0]


def test_the_published_models_are_wrong_as_published():
    model = je.problems.rough_model(je.problems.williams_otto2(), "simplified")
    z, flow = 383.15 / 356.15 - 1, 1.8275 + 6.9
    k1, k2 = 2105.2 * np.exp([-3 - 17 * z, -4 - 29 * z])

    def balances(x):
        first, second = k1 * x[0] * x[1] ** 2, k2 * np.prod(x)
        return (
            np.array([1.8275 - first - second, 6.9 - 2 * first - second, first - second]) - flow * x
        )

    x = fsolve(balances, [0.1, 0.5, 0.1])
    expected = x[0] - 0.12, 3 * k2 * np.prod(x) / flow - 0.08
    assert model(jnp.array([6.9, 83.0]))[1] == pytest.approx(expected, abs=1e-5)
    with pytest.raises(ValueError, match="simplified model"):
        je.problems.rough_model(je.problems.g04(), "simplified")


def study(problem, algorithm, campaigns, experiments):
    return je.study(problem, algorithm, campaigns, experiments=experiments, progress=False)


@pytest.mark.slow
def test_on_unseen_problems_it_is_safe_and_leaves_half_the_gap_of_pooled_evop():
    ratios, algorithms = [], (je.GpEvop(), je.PooledEvop())
    for seed in range(2000, 2006):
        problem = je.problems.random_problem(seed, inputs=2, constraints=2)
        ours, theirs = (study(problem, x, 64, 40) for x in algorithms)
        exact = study(problem.replace(cost_noise=0, constraint_noise=0), algorithms[0], 16, 40)
        assert ours.risk.value == exact.risk.value == 0
        assert gap_left(exact) < 0.1
        ratios.append(gap_left(ours) / gap_left(theirs))
    assert np.exp(np.mean(np.log(ratios))) < 0.5
    assert study(problem, je.GpEvop(caution=0.2), 64, 40).risk.value > 0.1


@pytest.mark.slow
def test_a_useful_model_helps_and_a_misleading_one_does_no_harm():
    problem = je.problems.cstr()
    useful, mirrored = (
        study(problem, je.GpEvop(je.problems.rough_model(problem, kind)), 128, 20)
        for kind in ("inexact", "mirrored")
    )
    alone = gap_left(study(problem, je.GpEvop(), 128, 20))
    assert gap_left(useful) < 0.7 * alone
    assert gap_left(mirrored) < 1.5 * alone
    assert useful.risk.value == mirrored.risk.value == 0


@pytest.mark.slow
def test_batches_keep_to_steps_known_constraints_and_the_context():
    def plant(u):
        return (u[0] - 0.9) ** 2 + (u[1] - 0.9) ** 2, [u[0] + u[1] - 1.6 + u[2]]

    def feed(key, cycle):
        return 0.5 + 0.15 * jnp.sin(cycle / 6) + jnp.where(cycle >= 45, 0.6, 0)

    problem = je.Problem(
        plant,
        [0, 0, 0],
        [1, 1, 1.3],
        [0.1, 0.15, 0.5],
        0.005,
        0.01,
        steps=[0.02, 0, 0],
        known_constraints=lambda u: u[1:2] - 0.45,
        contexts={2: feed},
    )
    keys = jax.random.split(jax.random.key(0), 16)
    trace = jax.device_get(je.run_many(problem, je.GpEvop(batch=2), keys, cycles=48))
    points = np.vstack([trace.points[trace.made], trace.reference.reshape(-1, 3)])
    assert np.abs(points[:, 0] * 50 - np.round(points[:, 0] * 50)).max() < 1e-3
    assert points[:, 1].max() <= 0.45 + 1e-6
    assert not trace.violated.any()
    assert not trace.unsafe_recommendations.any()
    assert trace.reference_cost[:, 44].mean() < 0.55  # from 1.2; the best there is 0.35
    assert (trace.status[:, -1] == je.Status.UNCERTIFIED).all()  # after the jump


@pytest.mark.slow
def test_without_constraints_it_finds_an_optimum_on_a_bound():
    assert gap_left(study(je.problems.quadratic(3, optimum="bound"), je.GpEvop(), 16, 40)) < 0.02
