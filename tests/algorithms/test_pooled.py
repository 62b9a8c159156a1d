"""PooledEvop in whole campaigns, and what it and LogBarrier must both put up with."""

import functools
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from jaxevop.problems.noise import Gaussian

COUNT = 128
DATA = Path(__file__).parents[1] / "data"
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
BOTH = pytest.mark.parametrize(
    "algorithm", [je.PooledEvop(), je.LogBarrier()], ids=["pooled", "lb"]
)


def campaigns(problem, algorithm=None, count=COUNT, cycles=40):
    problem = problem.replace(optimum=None, optimal_cost=None)
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(je.run_many(problem, algorithm or je.PooledEvop(), keys, cycles))


def wall_plant(u, p):
    x = jnp.where(p["mirrored"] > 0, 1 - u, u)
    along = 0.8 * x[0] + 0.6 * x[1] - p["limit"]
    cost = jnp.where(x[0] > p["broken"], jnp.nan, jnp.sum((x - p["centre"]) ** 2))
    return p["units"][0] * cost, p["units"][1] * jnp.array([jnp.expm1(p["rate"] * along), -1.0])


def wall(start=(0.2, 0.2), noise=1.0, true_noise=1.0, **changes):
    """A bowl behind an exponential limit, and a constant one. The least cost is 0.09."""
    params = {"centre": np.array([0.9, 0.8]), "limit": 0.9, "rate": 4.0, "units": np.ones(2)}
    params |= {"mirrored": 0.0, "broken": 2.0} | changes
    sigma = noise * np.array([0.005, 0.01]) * params["units"]
    model = Gaussian(scale=true_noise)
    return je.Problem(wall_plant, [0, 0], [1, 1], start, *sigma, params=params, noise_model=model)


@pytest.mark.slow
def test_on_the_cstr_it_is_safe_and_four_times_nearer_than_algorithm_1():
    problem = je.problems.cstr()
    for radius in (0.02, 0.05, 0.06):
        trace = campaigns(problem, je.PooledEvop(radius))
        assert not trace.violated.any()
        assert trace.final_cost.mean() - problem.optimal_cost < 4.8 / 4


@pytest.mark.parametrize("rate", [4.0, 15.0])
@pytest.mark.parametrize("noise", [0, 0.1, 1, 3])
@pytest.mark.slow
def test_it_closes_in_on_an_exponential_limit_without_crossing(noise, rate):
    trace = campaigns(wall(noise=noise, rate=rate))
    assert not trace.violated.any()
    assert trace.final_cost.min() > 0.09
    assert trace.final_cost.mean() < 0.09 + 0.03  # a whole radius from the limit costs 0.0325


@pytest.mark.slow
def test_the_margin_is_what_keeps_it_safe():
    assert campaigns(wall(), je.PooledEvop(noise_margin=0)).violated.mean() > 0.5


def test_reported_bounds_hold_at_every_reference():
    trace = campaigns(wall())
    true = np.expm1(4 * (trace.reference[:, 1:] @ [0.8, 0.6] - 0.9))
    assert np.all(true <= trace.info.upper_bound[..., 0])


@pytest.mark.parametrize("radius", [0.05, 0.5])
def test_probes_are_axial_and_nothing_reaches_past_the_radius(radius):
    trace = campaigns(wall(), je.PooledEvop(radius))
    reach = min(radius, 0.125) + 1e-6
    centres = np.concatenate([trace.reference[:, :1], trace.info.centre], axis=1)
    offsets = trace.points[:, 1:].reshape(COUNT, 40, 4, 2) - centres[:, :-1, None]
    assert max(np.abs(offsets[..., :2, 1]).max(), np.abs(offsets[..., 2:, 0]).max()) < 1e-6
    assert np.abs(offsets).max() <= reach
    assert np.linalg.norm(np.diff(centres, axis=1), axis=-1).max() <= reach
    assert np.linalg.norm(trace.reference - centres, axis=-1).max() <= reach
    assert not trace.violated.any()


@pytest.mark.parametrize(("centre", "best"), [([1.3, 0.5], [1, 0.5]), ([1.3, -0.2], [1, 0])])
@pytest.mark.parametrize("start", [(0.2, 0.2), (0, 1)])
def test_it_finds_an_optimum_on_a_bound_or_in_a_corner(centre, best, start):
    trace = campaigns(wall(start, noise=0.2, centre=np.array(centre), limit=2.0))
    np.testing.assert_allclose(trace.final_reference.mean(axis=0), best, atol=0.01)


def test_mirrored_inputs_give_mirrored_moves():
    plain = campaigns(wall((0.2, 0.3), noise=0))
    mirrored = campaigns(wall((0.8, 0.7), noise=0, mirrored=1.0))
    np.testing.assert_allclose(1 - mirrored.reference, plain.reference, atol=2e-3)


@BOTH
def test_the_outputs_units_do_not_matter(algorithm):
    scaled = campaigns(wall(units=2.0 ** np.array([30, -30])), algorithm)
    np.testing.assert_allclose(scaled.reference, campaigns(wall(), algorithm).reference, atol=1e-5)


def test_an_unsafe_start_is_reported_and_left():
    trace = campaigns(wall((0.75, 0.7)))
    assert np.all(trace.status[:, 0] == je.Status.STALLED)
    assert trace.cycle[trace.violations].max() <= 8
    assert trace.final_cost.mean() < 0.12


@pytest.mark.parametrize("sigmas", [1, 3])
@pytest.mark.slow
def test_a_start_within_the_noise_of_a_limit_gets_away_safely(sigmas):
    trace = campaigns(wall((0.9 + np.log1p(-0.01 * sigmas) / 3.2, 0.3)), cycles=200)
    assert not trace.violated.any()
    assert trace.final_cost.max() < 0.125  # 0.25 at the start


@pytest.mark.slow
def test_no_probe_has_length_zero_and_what_cannot_move_says_so():
    problem = je.Problem(lambda u: (u[0] + u[1], u[0] - 0.6), [0, 0], [1, 1], [0.5, 0.5], 0.1, 0.1)
    trace = campaigns(problem, cycles=200)
    centres = np.concatenate([trace.reference[:, :1], trace.info.centre], axis=1)
    offsets = trace.points[:, 1:].reshape(COUNT, 200, 4, 2) - centres[:, :-1, None]
    assert np.abs(offsets).max(axis=2).min() > 0.001
    still = np.all(centres[:, 1:] == centres[:, :-1], axis=-1)
    assert not np.any(trace.status[still] == je.Status.MOVED)
    assert np.mean(trace.status[:, 3] == je.Status.STALLED) > 0.9
    assert not trace.violated.any()
    assert np.median(trace.final_cost) < 0.5  # 1 at the start


@pytest.mark.parametrize("noise", [0, 0.1, 1])
def test_it_can_start_again_from_its_own_answer(noise):
    answers = campaigns(wall(noise=noise)).final_reference
    slack = 0.9 - answers @ [0.8, 0.6]
    assert slack.mean() < 0.1 * 0.05  # in radii, a probe's room would be 0.1 more
    assert not campaigns(wall(answers[slack.argmin()], noise)).violated.any()


def test_it_sees_a_wall_coming():
    assert campaigns(wall(rate=40.0)).violated.sum() <= 1


@pytest.mark.slow
def test_it_learns_a_drift_and_retreats_before_it():
    rate = 0.01 / 3 / 4  # the constraint's slope at its limit is 4, and its σ is 0.01
    problem = wall().replace(drift=lambda p, cycle: p | {"limit": p["limit"] - rate * cycle})
    trace = campaigns(problem, cycles=80)
    assert trace.info.drift[:, -1, 1].mean() == pytest.approx(0.01 / 3, rel=0.2)
    assert trace.violated.mean() < 0.05


@pytest.mark.parametrize(("revision", "cycles", "count"), [(1, 3, 200), (2, 40, 40)])
def test_a_checkpoint_of_an_earlier_revision_is_refused_but_opens(
    tmp_path, revision, cycles, count
):
    own = {"worst": lambda trace: trace.constraints.max()} if revision == 2 else None
    shutil.copy(DATA / f"checkpoint-pooled-v{revision}.json", tmp_path / "result.json")
    with pytest.raises(ValueError, match=f"revision {revision} of PooledEvop, and revision 3 dec"):
        je.study(
            je.problems.cstr(), je.PooledEvop(), 400, cycles, statistics=own, checkpoint=tmp_path
        )
    assert je.load(tmp_path).campaigns == count


@pytest.mark.slow
def test_a_real_campaign_of_the_first_revision_goes_on_safely(tmp_path):
    shutil.copy(DATA / "campaign-pooled-v1.json", tmp_path / "record.json")
    problem, campaign, rng = je.problems.cstr(), je.Campaign(tmp_path), np.random.default_rng(0)
    for _ in range(15):
        rows = campaign.ask()
        cost, g = problem.evaluate([[row["a"], row["b"]] for row in rows])
        assert g.max() < 0
        seen = np.column_stack([cost, g]) + rng.normal(size=(len(g), 3)) * problem.task.noise
        names = "cost", "heat", "waste"
        campaign.tell(
            [x | dict(zip(names, y, strict=True)) for x, y in zip(rows, seen, strict=True)]
        )
    assert cost.mean() < problem.optimal_cost + 1.5


def test_understated_noise_shows_as_surprise():
    stated, understated = (campaigns(wall(true_noise=k)).info.surprise[:, -1] for k in (1.0, 3.0))
    assert np.all(stated.mean(axis=0) < 1.05)
    assert np.all(understated.mean(axis=0) > 2)


@pytest.mark.parametrize("guess", [0.25, 1, 4])
@pytest.mark.slow
def test_it_estimates_noise_from_a_rough_guess(guess):
    trace = campaigns(wall(noise=guess, true_noise=1 / guess), je.PooledEvop(estimate_noise=True))
    ratios = trace.info.noise[:, -1] / [0.005, 0.01, 0.01]
    # 160 measurements give σ to 6%, and a guess four times too large adds up to 15%.
    np.testing.assert_allclose(ratios.mean(axis=0), 1, atol=0.2)
    assert ratios.std(axis=0).max() < 0.1
    assert not trace.violated.any()
    assert trace.final_cost.mean() < 0.12


@pytest.mark.slow
def test_a_long_campaign_keeps_what_it_gained():
    trace = campaigns(wall(noise=3), count=8, cycles=3000)
    assert not trace.violated.any()
    assert trace.final_cost.mean() < trace.reference_cost[:, 40].mean() + 0.002


@BOTH
def test_a_measurement_of_nan_fails_the_campaign(algorithm):
    trace = campaigns(wall(broken=0.3), algorithm)
    assert trace.failed.all()
    assert np.isfinite(trace.reference).all()


@BOTH
@pytest.mark.parametrize("noise", [0, 1])
def test_a_start_in_a_corner_stays_in_the_box_and_improves(algorithm, noise):
    trace = campaigns(wall((0, 0), noise), algorithm)
    assert trace.made.shape[1] == 1 + 40 * 4
    assert 0 <= trace.points.min() <= trace.points.max() <= 1
    assert trace.final_cost.mean() < trace.reference_cost[0, 0] / 2


@BOTH
@pytest.mark.slow
def test_known_constraints_are_never_crossed(algorithm, float64):
    problem = je.Problem(
        lambda u: -u[0] - 2 * u[1] - 2 * u[2],
        [0] * 3,
        [1] * 3,
        [0.5, 0, 0],
        cost_noise=0.002,
        known_constraints=lambda u: jnp.sum(u**2) - 0.5,
    )
    trace = campaigns(problem, algorithm, count=16)
    assert trace.points.dtype == np.float64
    assert np.sum(trace.points**2, axis=-1).max() <= 0.5 + 1e-12
    assert np.sum(trace.reference**2, axis=-1).max() <= 0.5 + 1e-12
    gap = trace.final_cost.mean() + 3 * 0.5**0.5  # 1.6 at the start
    assert gap < (0.05 if isinstance(algorithm, je.PooledEvop) else 0.5)


@pytest.mark.slow
def test_many_inputs_and_constraints():
    problem = je.problems.random_problem(1, inputs=12, constraints=14)
    trace = campaigns(problem, count=2)
    gaps = trace.reference_cost.mean(axis=0) - problem.optimal_cost
    assert not trace.violated.any()
    assert gaps[-1] < 0.05 * gaps[0]


@pytest.mark.slow
@BOTH
def test_reverse_mode_is_finite_and_agrees_with_differences(algorithm, float64):
    def cost(radius, problem):
        return je.run(problem, algorithm.replace(radius=radius), jax.random.key(0), 8).final_cost

    def line(start, noise):
        return je.Problem(
            line_plant, [0], [1], [start], 0.01 * noise, 0.01 * noise, params=np.array(0.5)
        )

    differentiate = quick_jit(jax.value_and_grad(cost, (0, 1)))
    for problem in (line(0.3, 1), line(0.3, 0), line(0.0, 0)):
        slope, rest = differentiate(0.05, problem)[1]
        up, down = (float(differentiate(0.05 + h, problem)[0]) for h in (1e-7, -1e-7))
        assert float(slope) == pytest.approx((up - down) / 2e-7, rel=1e-3, abs=1e-6)
        assert abs(slope) > 1e-4
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(rest))


def line_plant(u, limit):
    return (u[0] - 1) ** 2, [jnp.expm1(u[0] - limit), -1.0]


@quick_jit
def first_cycle(algorithm, points, made, measured):
    task = je.Task(np.zeros(2), np.ones(2), np.array([0.5, 0.5]), np.zeros(1))
    state = algorithm.init(task, jnp.zeros(1), jax.random.key(0))
    return state, *algorithm.tell(task, state, je.Probes(points, made), measured)


def test_points_count_as_they_were_run():
    points = 0.5 + np.array([[0.04, 0.01], [-0.03, 0], [0.01, 0.05], [-0.005, -0.045]])
    measured = (points - 0.5) @ [[2.0], [-1.0]]
    info = first_cycle(je.PooledEvop(), points, np.ones(4, bool), measured)[2]
    assert je.PooledEvop.takes_points_as_run
    np.testing.assert_allclose(info.gradients, [[2, -1]], atol=0.05)


@BOTH
def test_infinity_counts_only_in_rows_that_were_made(algorithm):
    points = 0.5 + np.array([[0, 0], [0, 0], [0.05, 0], [0, 0.05]])
    measured = np.array([[0], [0], [0.1], [np.inf]])
    before, after, info = first_cycle(algorithm, points, np.ones(4, bool), measured)
    assert info.status == je.Status.FAILED
    np.testing.assert_array_equal(before.reference, after.reference)
    _, after, info = first_cycle(algorithm, points, np.arange(4) < 3, measured)
    assert info.status == je.Status.MOVED
    assert after.reference[0] < 0.5 == after.reference[1]


@pytest.mark.parametrize(
    "options",
    [
        {"radius": 0.6},
        {"noise_margin": -1},
        {"probe_margin": np.nan},
        {"length_scale": 0},
        {"estimate_noise": "yes"},
    ],
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        je.PooledEvop(**options)
