"""Tables and the kernel give what plain ``run`` gives, or notice that they can't."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxevop as je
from jaxevop.engine import compiled, engine, tables
from jaxevop.kernel import machine
from jaxevop.kernel.rules.elementwise import SCALAR
from tests import plants

CAMPAIGNS, CYCLES = 128, 12


class Scaled(je.Evop):
    """It inherits the claim to a lattice. Strides that aren't whole leave it; 3 outruns it."""

    stride: float = 1.0

    def _move(self, choice, moves, values):
        move, kept = super()._move(choice, moves, values)
        return self.stride * move, kept


def by_run(problem, algorithm):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(CAMPAIGNS))
    return jax.vmap(lambda key: je.run(problem, algorithm, key, CYCLES))(keys)


def assert_as_run(problem, algorithm):
    """Rounding may tip a close decision in a campaign or two."""
    result, traces = je.study(problem, algorithm, CAMPAIGNS, CYCLES), by_run(problem, algorithm)
    assert abs(result.violating_campaigns - int(traces.violated.sum())) <= 2
    assert result.failed_campaigns == int(traces.failed.sum())
    assert result.experiments == pytest.approx(int(traces.made.sum()), abs=2 * CYCLES)
    spread = float(np.ptp(traces.reference_cost))
    assert result.mean_cost.value == pytest.approx(
        float(traces.final_cost.mean()), abs=2 * spread / CAMPAIGNS + 1e-5
    )
    return result


def generated(u, p):
    """Bends, a jump, a table, a loop and a branch, each with its own weight."""
    x = (u - p["lower"]) / p["width"]
    parts = [
        jnp.sin(4 * x) @ x[::-1],
        jnp.sum(x > 0.6137),
        jnp.interp(x[0], jnp.linspace(0, 1, 4), p["table"]),
        jax.lax.scan(lambda y, z: (jnp.tanh(y + z), None), 0.0, x)[0],
        jax.lax.cond(x[0] > x[1] + 0.0137, jnp.max, jnp.mean, jnp.outer(x, 1 - x).T),
    ]
    cost, g = p["weights"] @ jnp.stack(parts)
    return 0.2 * cost + p["slope"] @ x, [0.1 * g - p["slope"] @ (x - p["start"]) - p["slack"]]


@pytest.mark.slow
@given(
    seed=st.integers(0, 2**32 - 1),
    offset=st.sampled_from([0.0, -40.0, 101300.0]),
    radius=st.sampled_from([0.04998, 0.05, 0.1, 0.1234]),
    stride=st.sampled_from([None, 1.0, 0.4, 3.0]),
)
@pytest.mark.filterwarnings("ignore:float32 can't resolve", "error:the fast path")
def test_study_is_run_on_generated_plants_boxes_and_subclasses(seed, offset, radius, stride):
    rng = np.random.default_rng(seed)
    lower, width = offset + rng.normal(size=2), rng.uniform(20, 100, 2)
    start = np.where(rng.random(2) < 0.5, rng.random(2), 0.5 + 2e-4 * rng.random(2))
    params = {"lower": lower, "width": width, "start": start, "slack": rng.uniform(0.2, 0.8)}
    params |= {"table": rng.normal(size=4), "weights": rng.normal(size=(2, 5))}
    params |= {"slope": rng.normal(size=2)}
    box = lower, lower + width, lower + start * width
    options = {"radius": radius, "noise_margin": 0.5, "slope_margin": 0.5}
    algorithm = je.Evop(**options) if stride is None else Scaled(**options, stride=stride)
    assert_as_run(je.Problem(generated, *box, 0.03, 0.1, params=params), algorithm)


@pytest.mark.parametrize("stride", [1.0, 0.4])
def test_a_subclass_on_a_python_plant(stride):
    def line(u):
        return -u[0], [u[0] - 0.51]

    problem = je.Problem.from_python(line, [0], [1], [0.3], 0.01, 0.02)
    algorithm = Scaled(noise_margin=0, slope_margin=0, stride=stride)
    je.study(problem, algorithm, CAMPAIGNS, CYCLES)
    assert (problem.plant.calls <= 22) == (stride == 1)  # the lattice has 21 sites
    assert assert_as_run(problem, algorithm).violating_campaigns > 0


@pytest.mark.filterwarnings("ignore:float32 can't resolve")
def test_a_site_that_only_float32_puts_in_the_box():
    def pressure(u):
        return -(u[0] - 101300) / 50, [(u[0] > 101348) - 0.5]

    problem = je.Problem(pressure, [101300], [101350], [101325.0105], 0.001, 0.001)
    assert assert_as_run(problem, je.Evop(0.04998)).violating_campaigns == CAMPAIGNS


def test_a_solver_that_raises_where_no_campaign_goes(tmp_path, caplog):
    def plant(u):
        u = eqx.error_if(u, u[0] > 0.8, "no root")
        return -u[0], [u[0] - 0.52]

    problem = je.Problem(plant, [0], [1], [0.3], 0.01, 0.01)
    result = assert_as_run(problem, je.Evop())
    for campaigns in (CAMPAIGNS // 2, CAMPAIGNS):
        saved = je.study(problem, je.Evop(), campaigns, CYCLES, checkpoint=tmp_path)
    assert plants.counts(saved) == plants.counts(result)
    assert "no root" not in caplog.text
    with pytest.raises(Exception, match="no root"):
        je.study(problem.replace(start=[0.79]), je.Evop(), CAMPAIGNS, CYCLES)


def test_a_wrong_table_is_caught(monkeypatch, tmp_path):
    table = tables._table
    monkeypatch.setattr(tables, "_table", lambda *given: table(*given) - np.float32([0, 1, 0, 0]))
    problem = je.Problem(lambda u: (-u[0], [jnp.sin(u[0] - 0.32)]), [0], [1], [0.3], 0.01, 0.01)
    with pytest.warns(UserWarning, match="the fast path disagreed"):
        result = assert_as_run(problem, je.Evop())
    result.save(tmp_path / "r.json")
    assert result.violating_campaigns == CAMPAIGNS
    assert "the fast path disagreed" in str(je.load(tmp_path / "r.json"))


@pytest.fixture
def miscompile(monkeypatch):
    """Replace a rule, and let no kernel that was made with it, or without it, be used again."""
    compiled._slot.cache_clear()
    yield lambda name, rule: monkeypatch.setitem(SCALAR, name, rule)
    compiled._slot.cache_clear()
    tables._table.cache_clear()


def test_a_wrong_rule_in_the_plant_is_caught(miscompile):
    miscompile("cbrt", lambda x: x)

    def plant(u, limit):
        return -u[0], [jnp.cbrt(u[0]) - limit]

    problem = je.Problem(plant, [0], [1], [0.3], 0.01, 0.01, params=0.6)
    problem = problem.uncertain(params=np.array([0.6, 0.62]))
    with pytest.warns(UserWarning, match="the fast path disagreed with plain evaluation"):
        result = je.study(problem, je.Evop(), 64, 2)
    assert (result.violating_campaigns, result.path) == (64, "plain")
    with pytest.raises(ValueError, match="path is 'kernel', but the kernel disagreed"):
        je.study(problem, je.Evop(), 64, 2, path="kernel")


def test_a_rule_that_no_longer_fits_jax_leads_to_the_plain_path(miscompile):
    miscompile("sqrt", lambda x, accuracy: x)
    with pytest.warns(UserWarning, match="the kernel couldn't be built"):
        assert "TypeError" in je.study(plants.ramp(), je.Evop(), 9, 2).path_reason


def cube_root(trace):
    return jnp.cbrt(trace.measured_cost[-1] + 8)


@pytest.mark.parametrize(
    ("name", "rule", "where"),
    [
        ("cbrt", lambda x: x * 0.26, "statistics.root"),
        ("sqrt", lambda x: x.apply("sqrt") * 0.9, ""),
    ],
)
def test_a_wrong_rule_elsewhere_is_caught_by_whole_campaigns(name, rule, where, miscompile):
    miscompile(name, rule)
    given = plants.ramp(), je.Evop(), 3000, 2
    expected = je.study(*given, statistics={"root": cube_root}, path="plain")
    with pytest.warns(UserWarning, match=f"on whole campaigns, in {where}"):
        result = je.study(*given, statistics={"root": cube_root}, cross_check=True)
    assert result.statistics == expected.statistics
    assert result.violating_campaigns == expected.violating_campaigns
    assert "path" in str(result)
    assert result.path_reason.startswith("the kernel disagreed")


def test_a_long_study_is_cross_checked_unasked_and_starts_again(miscompile, monkeypatch):
    miscompile("sqrt", lambda x: x.apply("sqrt") * 0.9)
    given, rule = (plants.ramp(), je.Evop(), None, 2), {"relative_precision": 0.1}
    expected, wrong = (je.study(*given, **rule, path=path) for path in ("plain", "auto"))
    assert wrong.violation_probability.value != expected.violation_probability.value

    asked, usual = [], engine.Engine._is_time_to_compare

    def after_two_looks(self, campaigns):
        """From then on, as if the plain path took no time."""
        asked.append(campaigns)
        for name in ("_XLA_OVER_KERNEL", "_PLAIN_OVER_KERNEL") if len(asked) == 3 else ():
            monkeypatch.setattr(engine, name, 0)
        return usual(self, campaigns)

    monkeypatch.setattr(engine.Engine, "_is_time_to_compare", after_two_looks)
    with pytest.warns(UserWarning, match="on whole campaigns"):
        assert je.study(*given, **rule).violation_probability == expected.violation_probability
    assert asked == [2048, 4096, 6144]
    assert je.study(*given, **rule, cross_check=False).path == "kernel"


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("algorithm", [je.Evop(anneal=True), je.PooledEvop(), je.LogBarrier()])
def test_rounding_alone_raises_no_alarm(algorithm):
    problem = je.problems.cstr().replace(noise_model=je.noise.StudentT(5, autocorrelation=0.5))
    own = {
        "worst": lambda trace: trace.constraints.max(),
        "late": lambda x: x.violations[-9:].any(),
    }
    assert je.study(problem, algorithm, 10, statistics=own, cross_check=True).path == "kernel"


@pytest.mark.slow
def test_nor_does_it_without_noise_or_where_the_plant_rounds_coarsely():
    def coarse(u):
        return 1e3 + jnp.sin(u).sum(), [(100 + jnp.exp(-u[0])) - 100.8]

    quiet = je.problems.cstr().replace(cost_noise=0, constraint_noise=0), je.PooledEvop()
    reckless = je.Evop(noise_margin=0, backoff=False)
    own = {"worst": lambda trace: trace.constraints.max()}
    for pair in (quiet, (je.Problem(coarse, [0, 0], [1, 1], [0.5, 0.5], 0.01, 0.05), reckless)):
        assert je.study(*pair, 10, statistics=own, cross_check=True).path == "kernel"


def test_a_result_says_which_path_ran_and_why(tmp_path):
    def plant(u):
        return jnp.linalg.eigvalsh(jnp.diag(u))[0]

    problem, given = (
        je.Problem(plant, [0, 0], [1, 1], [0.5, 0.25], 0.1),
        (je.Evop(anneal=True), 9, 1),
    )
    result = je.study(problem, *given)
    result.save(tmp_path / "r.json")
    for found in (result, je.load(tmp_path / "r.json")):
        assert (found.path, found.to_dict()["path"]) == ("plain", "plain")
        assert "plain, since the kernel has no rule for the primitive 'eigh'" in str(found)
    with pytest.raises(ValueError, match="path is 'kernel', but the kernel has no rule"):
        je.study(problem, *given, path="kernel")
    with pytest.raises(ValueError, match="path"):
        je.study(problem, *given, path="fast")
    # On a lattice only the table needs the plant.
    assert je.study(problem, je.Evop(), 9, 1, path="kernel").path_reason is None
    assert je.study(plants.ramp(), je.Evop(), 9, 1, path="plain").path_reason == "it was asked for"


def test_without_llvmlite_the_plain_path_runs(monkeypatch, miscompile):
    expected = je.study(plants.ramp(), je.Evop(), 3000, 2)
    compiled._slot.cache_clear()
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(machine, "this_processor", machine.this_processor.__wrapped__)
    result = je.study(plants.ramp(), je.Evop(), 3000, 2)
    assert result.path_reason.startswith("llvmlite can't be loaded")
    assert result.first_violating == expected.first_violating
    np.testing.assert_allclose(result.mean_cost_by_cycle, expected.mean_cost_by_cycle, 1e-6)


def test_a_point_that_has_no_site_is_not_read_as_safe():
    pair = je.problems.williams_otto(), je.Evop()
    lattice = engine.Engine("test", [pair], 40, 0).simulator(*pair).lattice
    values = lattice.values(jnp.array([pair[0].task.start, [0.5, 7.0]]), None)
    assert np.isfinite(values[0]).all()
    assert np.isnan(values[1]).all()
