"""PooledEvop on plants as they are: shifts, wild and missing readings, kinks, contexts, history."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je

NOISE = np.array([0.005, 0.01])
TASK = je.Task(np.zeros(2), np.ones(2), np.array([0.2, 0.2]), NOISE)
ALGORITHM = je.PooledEvop()
ask, tell = jax.jit(ALGORITHM.ask), jax.jit(ALGORITHM.tell)


def truth(points, shift=0.0):
    """A bowl behind a plane. The start is 62σ inside it, and the least cost is 0.09."""
    points = np.asarray(points)
    cost = np.sum((points - [0.9, 0.8]) ** 2, axis=-1)
    return np.stack([cost, points @ [0.8, 0.6] - 0.9 + shift], axis=-1)


class Operator:
    """Runs one campaign by hand, so that any reading can be spoilt."""

    def __init__(self, cycles=0, task=TASK, first=0.0):
        self.task, self.rng = task, np.random.default_rng(0)
        self.state = jax.jit(ALGORITHM.init)(task, truth(task.start) + first)
        self.run(cycles)

    @property
    def probes(self):
        return jax.device_get(ask(self.task, self.state))

    def run(self, cycles=1, shift=0.0, errors=0.0):
        """The highest true constraint of each cycle's experiments."""
        worst = []
        for _ in range(cycles):
            true = truth((probes := self.probes).points, shift)
            measured = true + self.rng.normal(size=true.shape) * NOISE + errors
            self.state, self.info = tell(self.task, self.state, probes, measured)
            worst.append(true[probes.made, 1].max(initial=-np.inf))
        return np.array(worst)


def slip(row, output, size):
    errors = np.zeros((4, 2))
    errors[row, output] = size * NOISE[output]
    return errors


@pytest.mark.parametrize("sigmas", [5, 12, 30])
def test_after_a_shift_it_goes_back_at_once_and_then_nears_the_new_limit(sigmas):
    operator, shift = Operator(25), sigmas * NOISE[1]
    assert operator.run(shift=shift) > 0
    assert truth(operator.state.reference, shift)[1] < 0
    assert operator.run(30, shift).max() < 0
    assert -0.03 < truth(operator.state.reference, shift)[1] < 0


def test_after_a_shift_that_leaves_no_room_anywhere_it_asks_for_nothing():
    operator = Operator(25)
    worst = operator.run(20, shift=0.8)
    assert worst[0] > 0
    assert np.all(worst[1:] == -np.inf)
    assert operator.info.status == je.Status.UNCERTIFIED


def test_under_a_limit_that_is_tightened_past_the_start_it_asks_for_nothing():
    """A real campaign tells its cycles again, and puts the centre where each one had it."""
    old, new, put = Operator(), Operator(first=np.array([0, 0.635])), jax.jit(ALGORITHM.state_at)
    for _ in range(6):
        probes, new.state = old.probes, put(TASK, new.state, old.state.model.centre)
        old.run()
        new.state, _ = tell(TASK, new.state, probes, truth(probes.points, 0.635))
    assert np.all(new.run(3, shift=0.635) == -np.inf)
    assert new.info.status == je.Status.UNCERTIFIED


def test_it_follows_a_limit_that_recedes():
    operator = Operator(25)
    assert operator.run(15, shift=-0.15).max() < 0
    assert truth(operator.state.reference, -0.15)[1] > -0.03


@pytest.mark.parametrize("size", [20, 1e30])
def test_a_high_reading_is_measured_again_and_only_then_discounted(size):
    operator = Operator(9)
    before = operator.probes.points[0]
    operator.run(errors=slip(0, 1, size))
    np.testing.assert_allclose(operator.probes.points[0], before, atol=0.005)
    operator.run(errors=slip(0, 1, np.nan))
    np.testing.assert_allclose(operator.probes.points[0], before, atol=0.005)
    operator.run()
    assert operator.probes.points[0, 0] > before[0] + 0.01
    assert operator.info.surprise.max() < 1.5


def test_a_high_reading_that_comes_again_is_believed_and_reported():
    operator = Operator(12)
    before = operator.probes.points
    operator.run(2, errors=slip(0, 1, 40))
    assert operator.info.kinks.tolist() == [True]
    assert operator.probes.points[0, 0] < before[0, 0] - 0.02


@pytest.mark.parametrize("rows", [[0], [0, 2]])
@pytest.mark.parametrize("cycles", [1, 2])
def test_low_readings_certify_nothing(rows, cycles):
    operator = Operator(25)
    assert operator.run(cycles, errors=slip(rows, 1, -20)).max() < 0
    assert truth(operator.state.reference)[1] < 0
    assert operator.run(5).max() < 0


@pytest.mark.parametrize("first", [[np.nan, 0], [0, np.nan], [np.nan] * 2, [0.1, -0.2], [0, 1e30]])
def test_a_first_experiment_that_is_missing_or_wild_costs_little(first):
    operator = Operator(first=np.array(first))
    assert operator.run(30).max() < 0
    assert truth(operator.state.reference)[0] < truth(Operator(28).state.reference)[0] + 0.005


def test_it_stays_at_the_start_until_every_constraint_has_been_read():
    operator = Operator(first=np.array([0, np.nan]))
    operator.run(4, errors=[0, np.nan])
    assert np.abs(operator.probes.points - TASK.start).max() < 0.002
    np.testing.assert_allclose(operator.state.reference, TASK.start)
    assert operator.info.upper_bound == np.inf


def test_the_safe_radius_spares_the_short_probes_until_the_plant_changes():
    near = TASK.replace(start=np.array([0.6, 0.55]))  # 9σ inside, and 0.09 away
    plain, told = Operator(task=near), Operator(task=near.replace(safe_radius=0.08))
    assert np.abs(plain.probes.points - near.start).max() == pytest.approx(0.00125, abs=1e-6)
    assert np.abs(told.probes.points - near.start).max() == pytest.approx(0.05, abs=1e-6)
    assert max(plain.run(2).max(), told.run(2).max()) < 0
    assert truth(told.state.reference)[0] < truth(plain.state.reference)[0] - 0.02
    assert told.run(20).max() < 0
    assert told.run(10, shift=0.06)[1:].max() < 0


def test_earlier_runs_teach_the_cost_and_lengthen_no_probe_or_move():
    plain, told = Operator(), Operator()
    points = TASK.start + np.random.default_rng(0).uniform(-0.1, 0.1, (16, 2))
    runs = je.Probes(points, np.ones(16, bool))
    told.state = jax.jit(ALGORITHM.state_with_earlier_runs)(TASK, told.state, runs, truth(points))
    np.testing.assert_array_equal(told.probes.points, plain.probes.points)
    told.run()
    np.testing.assert_allclose(told.info.centre, TASK.start)
    np.testing.assert_allclose(told.info.gradients[0], [-1.4, -1.2], rtol=0.2)


def test_a_reading_counts_by_its_own_deviation():
    operator = Operator(6)
    probes, noise = operator.probes, np.full((4, 2), np.nan)

    def slope(sigma):
        noise[0, 0] = sigma
        measured = truth(probes.points) + slip(0, 0, 4)
        task = TASK.with_reading_noise(noise)
        return tell(task, operator.state, probes, measured)[1].gradients[0, 0]

    assert slope(0.005) - slope(1.0) > 5 * (slope(0.05) - slope(1.0)) > 0


def study(problem, algorithm=ALGORITHM, campaigns=1024, cycles=40):
    with warnings.catch_warnings(action="ignore"):
        return je.study(problem, algorithm, campaigns, cycles)


@pytest.mark.slow
def test_missing_and_wild_readings_cost_little_in_a_study():
    def spoilt(share):
        noise = je.noise.Gaussian(missing=share, outliers=share)
        return study(je.problems.cstr().replace(noise_model=noise), campaigns=4096)

    clean, result = spoilt(0.0), spoilt(0.01)
    assert result.failed_campaigns == 0
    assert result.risk.low < 1e-3
    assert result.mean_gap.value < 1.5 * clean.mean_gap.value


@pytest.mark.slow
def test_limits_with_kinks_are_kept_if_marked_and_else_warned_of():
    problem = je.problems.random_problem(31, inputs=2, constraints=2, pieces=3)
    marked, unmarked = study(problem), study(problem.replace(kinked=None))
    assert marked.risk.value == 0
    assert marked.mean_gap.value < 0.15 * marked.mean_gap_by_cycle[0]
    assert not marked.warnings
    assert unmarked.risk.value > 0.1
    assert any("kinked=[index]" in text for text in unmarked.warnings)


@pytest.mark.parametrize("kinked", [[2], [-1], [True], "heat", [0.5]])
def test_marks_that_name_no_constraint_are_refused(kinked):
    with pytest.raises(ValueError, match="kinked must list indices of the 2"):
        je.problems.cstr().replace(kinked=kinked)


def fed(u, cliff):
    """The context, input 2, moves the limit, and past 0.85 it may do so suddenly."""
    limit = u[0] + u[1] + u[2] - 1.6 + cliff * jnp.maximum(u[2] - 0.85, 0)
    return (u[0] - 0.9) ** 2 + (u[1] - 0.9) ** 2, [limit]


def course(key, cycle):
    swing = 0.5 + 0.2 * jnp.sin(cycle / 5 + 7 * jax.random.uniform(key))
    return jnp.where(cycle <= 60, swing, 0.95)


@pytest.mark.slow
def test_it_follows_a_context_and_steps_back_after_a_jump():
    problem = je.Problem(
        fed,
        *([0, 0, 0], [1, 1, 1], [0.1, 0.1, 0.5], 0.005, 0.01),
        params=3.0,
        contexts={2: course},
        optimal_cost_at=lambda values: (0.2 + values[0]) ** 2 / 2,
    )
    result = study(problem, cycles=70)
    assert result.risk.value == 0
    assert result.mean_gap_by_cycle[60] < 0.15 * result.mean_gap_by_cycle[0]


@pytest.mark.slow
def test_it_waits_out_a_context_whose_effect_it_has_never_seen():
    """At 7 even the start violates."""
    problem = je.Problem(
        lambda u: (-u[0], [u[0] + u[1] - 8]),
        *([0, 0], [10, 10], [2, 2], 0.05, 0.05),
        contexts={1: lambda key, cycle: jnp.where((cycle >= 15) & (cycle < 20), 7.0, 2.0)},
    )
    result = study(problem, cycles=30)
    assert result.risk.value == 0
    assert result.uncertified.cycles == 5 * result.campaigns
    assert result.mean_cost.value < -5.5


@pytest.mark.slow
@pytest.mark.parametrize(("cheap", "dear"), [(30, 1.875), (60, 3.7)])
def test_with_whole_numbers_it_ends_at_the_best_one(cheap, dear):
    """The best is 4, but probes from 3 to both sides fit a parabola whose top is nearer to 3."""
    problem = je.Problem(
        line_of_pumps, [1], [6], [2], 0.2, steps=[1], params=np.array([cheap, dear], float)
    )
    result = study(problem, je.PooledEvop(0.25, length_scale=0.5), 256, 20)
    assert result.mean_cost.value < cheap / 4 + 4 * dear + 0.02


def line_of_pumps(u, prices):
    return prices[0] / u[0] + prices[1] * u[0]
