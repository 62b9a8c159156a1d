"""Steps, digits, log scales, fixed inputs and input limits, in real campaigns and in studies."""

import jax
import numpy as np
import pytest

import jaxevop as je
from tests.campaigns.reactor import (
    DATA,
    in_probe_order,
    measure,
    operate,
    points,
    quietly,
    settings,
    started,
    tell,
    truth,
)
from tests.campaigns.test_moves import plant

EXAMPLE = DATA.parents[1] / "examples" / "reactor.toml"


def inputs(**changes):
    given = settings()["inputs"]
    return {name: given.get(name, {}) | changes.get(name, {}) for name in given | changes}


def asked(campaign):
    status = campaign.status()
    return points(
        [*(e.asked for e in status.experiments), *(d.reference for d in status.decisions)]
    )


def is_on(values, step):
    return all(float(f"{round(x / step) * step:.10g}") == x for x in values)


@pytest.mark.parametrize("algorithm", ["evop", pytest.param("pooled", marks=pytest.mark.slow)])
def test_it_asks_for_steps_safely_and_moves_as_a_simulation_with_them(algorithm):
    stepped = inputs(feed={"step": 0.05}, temperature={"step": 1})
    with jax.enable_x64(True):
        problem = je.Problem(plant, [3, 70], [6, 100], [3.5, 72], 0.5, [0.0005], steps=[0.05, 1])
        method = {"pooled": je.PooledEvop, "evop": je.Evop}[algorithm](radius=0.05)
        trace = jax.tree.map(np.asarray, je.run(problem, method, jax.random.key(0), cycles=25))
    campaign = started(None, algorithm, 0, inputs=stepped)
    for cycle in range(26):
        rows, (made,) = in_probe_order(campaign), np.nonzero(trace.made & (trace.cycle == cycle))
        np.testing.assert_allclose(points(rows), trace.points[made], atol=1e-9, rtol=0)
        for row, i in zip(rows, made, strict=True):
            row.update(
                profit=-trace.measured_cost[i], waste=trace.measured_constraints[i, 0] + 0.08
            )
        tell(campaign, rows)
    feed, temperature = asked(campaign).T
    assert is_on(feed, 0.05)
    assert is_on(temperature, 1)
    assert 0.07 < truth(feed, temperature)[1].max() <= 0.08


@pytest.mark.slow
def test_steps_can_be_given_midway():
    campaign = started(None, "pooled", sheets=14)
    count = len(campaign.status().experiments)
    quietly(campaign.amend, {"inputs": {"feed": {"step": 0.1}, "temperature": {"step": 0.5}}})
    later = operate(campaign, 10).status().experiments[count:]
    feed, temperature = points(e.asked for e in later).T
    assert is_on(feed, 0.1)
    assert is_on(temperature, 0.5)
    assert truth(feed, temperature)[1].max() <= 0.08


def test_without_steps_a_setting_has_a_few_digits():
    feed, temperature = asked(started(None, "pooled", sheets=8)).T
    assert is_on(feed, 0.0001)
    assert is_on(temperature, 0.001)
    assert len(set(feed)) > 20


def test_the_example_shows_its_units():
    status = operate(je.Campaign.new(EXAMPLE, None), 2).status()
    assert all(unit in repr(status) for unit in (" kg/s", " °C", " kg/kg, limit 0.08"))


def test_a_log_scale_probes_by_a_ratio_and_a_fixed_input_is_on_every_sheet():
    given = inputs(feed={"lower": 0.035, "upper": 350, "scale": "log"}, speed={"fixed": 300})
    campaign = started(None, inputs=given)
    up, down, *_ = rows = in_probe_order(campaign)
    assert up["feed"] / 3.5 == pytest.approx(10**0.2, rel=1e-3)
    assert 3.5 / down["feed"] == pytest.approx(10**0.2, rel=1e-3)
    assert {row["speed"] for row in rows} == {300}
    with pytest.warns(UserWarning, match="speed = 330, where 300 was asked"):
        campaign.tell(measure([up | {"speed": 330}]))


@pytest.mark.parametrize("algorithm", ["evop", pytest.param("pooled", marks=pytest.mark.slow)])
def test_a_limit_on_the_inputs_is_reached_and_never_passed(algorithm):
    limit = {"weights": {"feed": 10, "temperature": 1, "speed": 0.01}, "max": 118}
    given = inputs(speed={"fixed": 300})
    campaign = started(None, algorithm, 15, inputs=given, input_limits={"duty": limit})
    assert 114 < (asked(campaign) @ [10, 1]).max() <= 115 + 1e-9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": inputs(feed={"step": 0.25})}, r"inputs.feed has step = 0.25.*radius = 0.0834"),
        ({"inputs": inputs(feed={"step": 0.15})}, "no whole number of steps.*such as 3.45"),
        ({"inputs": inputs(feed={"step": 0})}, "inputs.feed.step must be above 0"),
        ({"inputs": inputs(feed={"lower": 0, "scale": "log"})}, "lower and start above 0"),
        ({"inputs": inputs(feed={"fixed": 3})}, "is fixed, so it takes no lower"),
        ({"inputs": inputs(feed={"unit": 3})}, "unit must be text"),
        ({"inputs": inputs(feed={"step": 0.1}), "algorithm": "log-barrier"}, "keep to steps"),
        ({"input_limits": {"a": {"weights": {"fed": 1}, "max": 5}}}, "did you mean 'feed'"),
        ({"input_limits": {"a": {"weights": {"feed": 1}, "max": 3}}}, "past its limit of 3"),
        ({"on_doubt": "stop"}, "choose from warn, hold"),
    ],
)
def test_inputs_that_cannot_work_are_refused_with_the_remedy(changes, message):
    with pytest.raises(ValueError, match=message):
        je.Campaign.new(settings("pooled") | changes, None)


def test_a_study_refuses_a_step_that_is_too_coarse():
    with pytest.raises(ValueError, match=r"too coarse for the radius; set radius = 0\.1 "):
        je.study(je.problems.williams_otto().replace(steps=[0, 3]), je.PooledEvop(), 10)


def test_a_surrogate_keeps_the_steps_and_calls_the_simulator_once_on_each(tmp_path):
    calls = []

    def simulator(u):
        calls.append(tuple(u))
        return (u[0] - 4) ** 2 + u[1], [u[0] - 9]

    problem = je.Problem.from_python(
        simulator, [0.5, 0], [9.5, 1], [2, 0.5], 0.1, [0.1], steps=[1, 0.1]
    )
    calls.clear()
    model = problem.surrogate(calls=100)
    model.save(tmp_path / "model.json")
    assert je.Problem.load(tmp_path / "model.json").steps.tolist() == [1, 0.1]
    assert 50 < len(set(calls)) == len(calls) <= 100
    assert {u for u, _ in calls} == set(range(1, 10))
    assert all(10 * v == pytest.approx(round(10 * v)) for _, v in calls)
    assert float(model.evaluate([7, 0.3])[0]) == pytest.approx(9.3, abs=1e-3)
    with pytest.raises(ValueError, match="the steps leave 9 different settings"):
        problem.replace(steps=[3, 0.5]).surrogate(calls=100)
