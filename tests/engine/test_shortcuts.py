"""Tables and lanes give what plain ``run`` gives, or notice that they can't."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxevop as je
from jaxevop.core.lanes import rules
from jaxevop.simulation import lattice
from tests import plants

pytestmark = pytest.mark.compiler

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


@settings(max_examples=40)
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
    columns = lattice._columns
    monkeypatch.setattr(lattice, "_columns", lambda *a: (columns(*a)[0], columns(*a)[1] - 1))
    problem = je.Problem(lambda u: (-u[0], [u[0] - 0.32]), [0], [1], [0.3], 0.01, 0.01)
    with pytest.warns(UserWarning, match="the fast path disagreed"):
        result = assert_as_run(problem, je.Evop())
    result.save(tmp_path / "r.json")
    assert result.violating_campaigns == CAMPAIGNS
    assert "the fast path disagreed" in str(je.load(tmp_path / "r.json"))


def test_a_wrong_rewriting_rule_is_caught(monkeypatch):
    monkeypatch.setitem(rules._RULES, "cbrt", lambda graph, equation, x: x)

    def plant(u, limit):
        return -u[0], [jnp.cbrt(u[0]) - limit]

    problem = je.Problem(plant, [0], [1], [0.3], 0.01, 0.01, params=0.6)
    with pytest.warns(UserWarning, match="the fast path disagreed"):
        result = je.study(problem.uncertain(params=np.array([0.6, 0.62])), je.Evop(), 64, 2)
    assert result.violating_campaigns == 64
