import json
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxevop as je
from jaxevop.rare import estimator, kernel
from jaxevop.rare.guide import systematic
from jaxevop.rare.population import Score
from jaxevop.rare.result import mean_of_populations
from jaxevop.rare.tilts import Tilts
from tests.plants import RAMP_PROBABILITY, ramp


def rare(problem, algorithm, cycles, seed=0, **options):
    return je.rare_violation_probability(
        problem, algorithm, cycles, seed, **{"campaigns": 100_000, **options}
    )


def assert_finds(estimate, truth, largest_error=0.1):
    assert estimate.reliable, estimate.message
    assert estimate.low < estimate.value < estimate.high
    assert estimate.relative_error < largest_error
    assert abs(estimate.value - truth) < 4 * estimate.relative_error * estimate.value


class Info(NamedTuple):
    status: Any
    upper_bound: Any
    backoff: Any


class Toy(je.Algorithm):
    """Measures twice where it stands. Its state starts with its steps from the start."""

    def init(self, task, measured, key):
        return jnp.zeros(3)

    def reference(self, task, state):
        return task.start + 0.05 * state[0]

    def ask(self, task, state):
        return je.Probes(jnp.tile(self.reference(task, state), (2, 1)), jnp.ones(2, bool))


class Walker(Toy):
    """Steps down if two costs differ by ``down`` σ, else up if g reads ``up`` σ low, else home."""

    up: float
    down: float

    def tell(self, task, state, probes, measured):
        down = (measured[0, 0] - measured[1, 0]) / math.sqrt(2) > self.down
        state = jnp.where(down, state - 1, jnp.where(measured[0, 1] + 1 < -self.up, state + 1, 0))
        return state, Info(jnp.int32(0), measured[0, 1:], jnp.zeros(1))


class LatticeWalker(Walker):
    def lattice_spacing(self, task):
        return 0.05


class Averager(Toy):
    """Steps up if the errors of its first ten readings of g add up to ``-limit``.

    It reports nothing of the sum, which is multiplied by ``sign`` in each cycle.
    """

    limit: float
    sign: float = 1.0

    def tell(self, task, state, probes, measured):
        total, count = self.sign * state[1] + jnp.sum(measured[:, 1] + 1), state[2] + 2
        state = jnp.stack([1.0 * ((count == 10) & (total < -self.limit)), total, count])
        return state, Info(jnp.int32(0), jnp.zeros(1), jnp.zeros(1))


def _cliffs(u, edges):
    steps = (u[0] - 0.5) / 0.05
    return 0.0, [jnp.where((steps < 0.5 - edges[0]) | (steps > edges[1] - 0.5), 1.0, -1.0)]


def cliffs(below, above, **options):
    """g is -1, and gives no hint of the cliffs so many steps below and above the start."""
    return je.Problem(_cliffs, [0], [1], [0.5], 1, [1], params=np.r_[below, above] * 1.0, **options)


def falls(below, above, up, down, cycles):
    """The walker's chance of reaching each cliff, from its Markov chain."""
    lower = special.ndtr(-down)
    higher = special.ndtr(-up) * (1 - lower)
    chances, fallen = np.eye(below + above + 1)[below], np.zeros(2)
    for _ in range(cycles - 1):
        home = chances.sum() * (1 - lower - higher)
        chances = lower * np.roll(chances, -1) + higher * np.roll(chances, 1)
        chances[below] += home
        fallen += chances[[0, -1]]
        chances[[0, -1]] = 0
    return fallen


@pytest.mark.parametrize(("c", "truth"), [(4.0, 1.2206e-6), (2.0, 3.217e-14)])
def test_the_exact_case(c, truth):
    estimate = rare(ramp(c), je.Evop(), 2)
    assert_finds(estimate, truth)
    assert estimate.method == "splitting"
    assert estimate.message == ""
    assert estimate.first_violation_by_cycle == (0, estimate.value)
    assert 90_000 < estimate.campaigns <= 100_000


def test_the_interval_covers_the_truth():
    estimates = [rare(ramp(2.0), je.Evop(), 2, seed) for seed in range(12)]
    assert all(e.reliable for e in estimates)
    assert sum(e.low <= 3.217e-14 <= e.high for e in estimates) >= 10
    ratios = np.array([e.value for e in estimates]) / 3.217e-14
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.slow
def test_the_cstr_agrees_with_the_reference():
    assert_finds(rare(je.problems.cstr(), je.Evop(0.044), 40), 3.85e-5)


@pytest.mark.parametrize("settings", [(1, 4, 3.05, 7.0), (2, 6, 2.5, 5.2)])
@pytest.mark.slow
def test_one_large_error_and_a_run_of_small_ones_both_count(settings):
    routes = falls(*settings, cycles=8)
    assert routes.min() > routes.sum() / 4
    assert_finds(rare(cliffs(*settings[:2]), Walker(*settings[2:]), 8), routes.sum(), 0.15)


@pytest.mark.slow
def test_float64_reaches_far_below_the_range_of_float32(float64):
    assert_finds(rare(cliffs(1, 9), Walker(20.0, 16.0), 2), special.ndtr(-16), 0.15)


@pytest.mark.slow
def test_errors_that_add_up_over_cycles_under_correlated_noise():
    problem = cliffs(1, 1, noise_model=je.noise.Gaussian(autocorrelation=0.5))
    spread = math.sqrt(np.sum(0.5 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10)))))
    estimate = rare(problem, Averager(5 * spread), 6)
    assert_finds(estimate, special.ndtr(-5), 0.2)
    assert "noise model's own draws" in estimate.message


@pytest.mark.slow
def test_degenerate_weights_give_no_value_and_a_true_interval():
    estimate = rare(cliffs(1, 1), Averager(9 * math.sqrt(10), sign=-1.0), 6)
    assert not estimate.reliable
    assert math.isnan(estimate.value)
    assert estimate.low <= special.ndtr(-9) <= estimate.high
    assert "degenerated" in estimate.message


@pytest.mark.slow
def test_a_drawn_plant_is_kept_by_copies_and_widens_the_interval():
    def draw(key):
        return jnp.array([9.0, jnp.where(jax.random.bernoulli(key, 0.5), 2, 9)])

    estimate = rare(cliffs(9, 9).uncertain(params=draw), Walker(3.0, 20.0), 4)
    assert_finds(estimate, 0.5 * falls(9, 2, 3, 20, 4).sum(), 0.15)
    assert estimate.high > estimate.value + 3 / estimate.campaigns
    assert "plant's draw" in estimate.message


@pytest.mark.slow
def test_a_drifting_plant_is_met_in_the_right_cycle():
    problem = cliffs(9, 9, drift=lambda edges, cycle: jnp.where(cycle == 3, 1, edges))
    estimate = rare(problem, Walker(5.0, 20.0), 3)
    assert_finds(estimate, special.ndtr(-5))
    assert estimate.first_violation_by_cycle[:2] == (0, 0)
    assert not rare(problem, Walker(5.0, 20.0), 2).reliable


@pytest.mark.slow
def test_a_python_plant_is_asked_once_for_each_site():
    problem = je.Problem.from_python(lambda u: (0, [np.sign(u[0] - 0.52)]), [0], [1], [0.5], 1, [1])
    assert_finds(rare(problem, LatticeWalker(6.0, 20.0), 2), special.ndtr(-6))
    assert problem.plant.calls <= 4


def test_common_violations_are_counted():
    estimate = rare(ramp(), je.Evop(), 2, confidence=0.99, campaigns=195_000)
    assert_finds(estimate, RAMP_PROBABILITY)
    assert (estimate.method, estimate.plain_campaigns) == ("plain", estimate.campaigns)
    exact = stats.binomtest(estimate.plain_violations, estimate.campaigns).proportion_ci(0.99)
    assert (estimate.low, estimate.high) == pytest.approx(exact)


def test_a_violating_start_is_certain():
    estimate = rare(cliffs(0, 0), Walker(5.0, 5.0), 3)
    assert (estimate.value, estimate.high, estimate.reliable) == (1, 1, True)


def test_no_route_gives_no_value():
    estimate = rare(cliffs(9, 9), Walker(1.0, 1.0), 3)
    assert not estimate.reliable
    assert math.isnan(estimate.value)
    assert estimate.low == 0
    assert estimate.high == pytest.approx(1 - 0.025 ** (1 / estimate.plain_campaigns))
    assert "unknown" in str(estimate)
    assert "No route" in str(estimate)
    assert json.loads(json.dumps(estimate.to_dict(), allow_nan=False))["value"] is None


def test_a_failure_never_looks_safe():
    estimate = rare(ramp(6.0, broken_above=0.57), je.Evop(), 2)
    assert estimate.low == 0
    assert estimate.high == pytest.approx(RAMP_PROBABILITY, rel=0.15)
    assert "isn't finite" in estimate.message


def test_the_result_repeats_and_prints(capsys):
    first, other = (rare(ramp(4.0), je.Evop(), 2, seed) for seed in (1, 2))
    assert rare(ramp(4.0), je.Evop(), 2, 1, progress=True) == first != other
    assert "campaigns" in capsys.readouterr().err
    assert isinstance(first, je.Estimate)
    assert "Evop(radius=0.05) on ramp" in str(first)
    assert "<table>" in first._repr_html_()
    data = json.loads(json.dumps(first.to_dict(), allow_nan=False))
    assert data["violation_probability"] == {key: data[key] for key in ("value", "low", "high")}
    assert (data["value"], data["reliable"]) == (float(first), True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"campaigns": 10}, "campaigns must be a whole number from 1,000"),
        ({"confidence": 95}, "confidence must be between 0 and 1"),
        ({"cycles": 0}, "cycles must be"),
        ({"seed": -1}, "seed must be"),
        ({"algorithm": "evop"}, "algorithm must be an Algorithm"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        je.rare_violation_probability(**{"problem": ramp(), "algorithm": je.Evop(), **options})


def test_tracing_is_refused():
    with pytest.raises(ValueError, match="can't be traced"):
        jax.jit(lambda radius: rare(ramp(), je.Evop(radius), 2).value)(0.05)


@pytest.mark.parametrize(
    ("hits", "pilot", "message"), [(0, 1e-3, "pilot found"), (5, 1e-9, "contradict")]
)
def test_other_evidence_overrules_steady_populations(hits, pilot, message):
    def scores(totals, hits=1):
        return [Score(np.array([total]), 0.0, hits) for total in totals]

    steady = scores(np.linspace(0.9e-9, 1.1e-9, 30))
    runs = estimator._Runs(1000, scores([hits / 1000], hits), scores([pilot, 1e-9]), steady)
    verdict = estimator._weigh(runs, "", 0.95)
    assert math.isnan(verdict.value)
    assert message in verdict.message


def test_the_interval_allows_for_skew():
    samples = np.random.default_rng(0).lognormal(0, 1.2, (400, 30))
    intervals = [mean_of_populations(sample, 0.95) for sample in samples]
    assert np.mean([x.low <= math.exp(0.72) <= x.high for x in intervals]) > 0.95


def test_resampling_is_unbiased_and_even():
    rng, shares = np.random.default_rng(0), np.array([0, 0.003, 0.5, 0, 0.26, 0.237, 0])
    counts = np.array([np.bincount(systematic(shares, 10, rng), minlength=7) for _ in range(2000)])
    assert np.all(np.abs(counts - 10 * shares) < 1)
    assert np.all(np.abs(counts.mean(axis=0) - 10 * shares) <= 4 * stats.sem(counts))


def test_the_density_ratio_is_scipys():
    rng = np.random.default_rng(0)
    mixture = Tilts(2, np.array([True, True])).mixture(rng, 8.0, 0.5)
    normals = 4 * rng.standard_normal((4, 2048))
    each = stats.norm.logpdf(normals, mixture.means[..., None], mixture.scales[..., None]).sum(1)
    wanted = special.logsumexp(each, axis=0, b=mixture.shares[:, None]) - each[0]
    found = jax.vmap(kernel.log_ratio, (None, 1))(mixture, normals)
    np.testing.assert_allclose(found, wanted, atol=1e-3)
