"""Any algorithm runs a campaign, and none goes on past a limit."""

import copy
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je
from jaxevop.campaigns.decisions import retelling
from jaxevop.campaigns.decisions.teller import Teller
from jaxevop.cli import main
from tests.campaigns.reactor import (
    EXAMPLE,
    measure,
    operate,
    points,
    quietly,
    record,
    settings,
    started,
    tell,
    truth,
)

SLOPES = [[0.01, 0.001]]
PLAIN = {k: v for k, v in settings().items() if k not in ("algorithm", "radius")}


class Climber(je.Algorithm):
    """It walks at random toward more of the first input, and knows of no limit."""

    stride: float = 0.04
    gives_up: Any = je.function(default=lambda measured: False)

    def init(self, task, measured, key):
        return task.start, key, jnp.array(False)

    def ask(self, task, state):
        move = self.stride * jnp.array([1.0, 0]) * (1 + jax.random.key_data(state[1])[0] % 2) / 2
        return je.Probes((state[0] + move)[None], ~state[2][None])

    def tell(self, task, state, probes, measured):
        lost = state[2] | self.gives_up(measured[0])
        status = jnp.where(lost, je.Status.UNCERTIFIED, je.Status.MOVED)
        key = jax.random.wrap_key_data(jax.random.key_data(state[1]) * 3 + 1 >> 1)
        point = jnp.where(probes.made[0], probes.points[0], state[0])
        return (point, key, lost), je.parts.Report(status, measured[0, 1:], jnp.zeros(1))

    def reference(self, task, state):
        return state[0]


def wastes(campaign):
    return np.array([truth(**e.asked)[1] for e in campaign.status().experiments])


@pytest.mark.parametrize(
    "algorithm",
    [je.SafeOpt(), je.Losbo(SLOPES), je.SafeLineBO(), je.Shielded(je.Evop(backoff=False), SLOPES)],
    ids=lambda x: type(x).__name__,
)
def test_a_built_in_algorithm_is_kept_in_the_record_and_gains(algorithm, tmp_path):
    campaign = operate(je.Campaign.new(PLAIN, tmp_path, algorithm=algorithm), 8)
    kept = json.loads(record(tmp_path))["settings"]
    assert campaign.ask() == operate(je.Campaign.new(kept, None), 8).ask()
    assert truth(**je.Campaign(tmp_path).status().reference)[0] > truth(3.5, 72)[0]
    assert wastes(campaign).max() <= 0.08
    with pytest.raises(ValueError, match="passed has Evop"):
        je.Campaign(tmp_path, algorithm=je.Evop())


def test_a_users_own_is_passed_again_and_goes_on_from_the_saved_state(tmp_path, monkeypatch):
    unbroken = operate(je.Campaign.new(PLAIN | {"algorithm": Climber()}, None), 15)
    operate(je.Campaign.new(PLAIN, tmp_path, algorithm=Climber()), 13)
    with pytest.raises(ValueError, match=r"runs Climber, and a record holds no code"):
        je.Campaign(tmp_path)
    with pytest.raises(ValueError, match=r"stride = 0.04, but .* has 0.1"):
        je.Campaign(tmp_path, algorithm=Climber(0.1))

    told, advance = [], Teller.advance
    monkeypatch.setattr(Teller, "advance", lambda *given: told.append(1) or advance(*given))
    operate(je.Campaign(tmp_path, algorithm=Climber()), 1)
    assert len(told) == 2
    (tmp_path / retelling.FILE_NAME).write_bytes(b"damaged")
    campaign = operate(je.Campaign(tmp_path, algorithm=Climber()), 1)
    assert len(told) == 2 + 14
    assert campaign.status().decisions == unbroken.status().decisions
    # Other code must not take over the saved state.
    operate(je.Campaign(tmp_path, algorithm=Climber(gives_up=lambda y: y[1] > 9)), 1)
    assert len(told) == 2 + 14 + 15

    assert campaign.forecast(3, plants=2).gains.shape == (2, 4)
    quietly(campaign.amend, {"stride": 0.02})
    assert je.Campaign(tmp_path, algorithm=Climber(0.02)).ask() == campaign.ask()


@pytest.mark.slow
def test_a_model_is_passed_again_and_can_be_exchanged(tmp_path):
    def model(u):
        profit, waste = truth(*u)
        return -profit, [waste - 0.08]

    operate(je.Campaign.new(PLAIN | {"algorithm": "gp-evop", "model": model}, tmp_path), 6)
    with pytest.raises(ValueError, match=r"model = a function, but .* has none"):
        je.Campaign(tmp_path, algorithm=je.GpEvop())
    campaign = operate(je.Campaign(tmp_path, algorithm=je.GpEvop(model)), 6)
    assert truth(**campaign.status().reference)[0] > truth(3.5, 72)[0] + 2
    assert wastes(campaign).max() <= 0.08
    quietly(campaign.amend, {"algorithm": je.GpEvop()})
    assert je.Campaign(tmp_path).ask() == campaign.ask() != []


def test_the_command_line_takes_an_algorithm_from_a_file(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import jaxevop as je\nclass Mine(je.Evop): ...\nalgorithm = Mine()"
    )
    option, folder = ["--algorithm", str(tmp_path / "mine.py")], str(tmp_path / "c")
    for arguments, code in (
        (["new", str(EXAMPLE), folder, *option], 0),
        (["ask", folder], 2),
        (["summary", folder, *option], 0),
    ):
        with pytest.raises(SystemExit, match=str(code)):
            main(["--no-cache", "campaign", *arguments])
    out, error = capsys.readouterr()
    assert "chosen by Mine" in out
    assert "--algorithm file.py:name" in error


def test_on_a_log_scale_constants_and_functions_are_in_the_users_units():
    content = {
        "inputs": {"x": {"lower": 1, "upper": 100, "start": 20, "scale": "log"}},
        "responses": {"y": {"goal": "maximize", "max": 50, "noise": 0.01}},
    }
    campaign = je.Campaign.new(content, None, algorithm=je.Losbo([[1.0]]))
    for _ in range(12):
        status = tell(campaign, [row | {"y": row["x"]} for row in campaign.ask()])
    assert 40 < max(e.asked["x"] for e in status.experiments) <= 50
    task = status._record.settings.task({"x": 10})
    assert float(task.unscale(task.start)[0]) == pytest.approx(10)


def test_an_algorithm_that_ignores_a_trip_is_kept_from_it():
    campaign = operate(je.Campaign.new(PLAIN, None, algorithm=Climber()), 3)
    (row,) = campaign.ask()
    tell(campaign, tripped=[row["experiment"]])
    assert campaign.ask() == []


def test_nothing_is_asked_or_recommended_once_the_algorithm_knows_nothing_safe():
    algorithm = Climber(gives_up=lambda measured: measured[1] > 0)
    campaign = operate(je.Campaign.new(PLAIN, None, algorithm=algorithm), 3)
    (row,) = measure(campaign.ask())
    status = tell(campaign, row | {"waste": 0.09})
    assert "no setting that is safe" in status.warnings[0]
    assert (campaign.ask(), campaign.summary().recommendation) == ([], None)
    assert quietly(campaign.amend, {"budget": 50}).pending == []
    assert len(tell(campaign, row, correct=True).pending) == 1


@pytest.fixture(scope="module", params=["evop", "pooled", "safeopt"])
def at_the_limit(request):
    responses = settings()["responses"] | {"waste": {"max": 0.06, "noise": 0.0005}}
    return operate(
        je.Campaign.new(PLAIN | {"algorithm": request.param, "responses": responses}, None), 14
    )


@pytest.mark.parametrize("shift", [0.008, 0.03])
def test_after_a_shift_it_goes_back_or_stops_and_never_advises_staying(at_the_limit, shift):
    campaign, violating = copy.deepcopy(at_the_limit), 0
    for _ in range(7):
        if rows := campaign.ask():
            violating += truth(*points(rows).T)[1].max() + shift > 0.06
            status = tell(campaign, [x | {"waste": x["waste"] + shift} for x in measure(rows)])
        if truth(**status.reference)[1] + shift > 0.0615:
            assert status.pays is not False
            assert "go back" in status.warnings[0]
            assert not any("use the reference" in text for text in status.warnings)
    assert violating <= 3


def test_a_complete_earlier_run_past_a_limit_rules_out_its_surroundings():
    campaign = started(None)
    quietly(campaign.import_runs, {"feed": 3.8, "temperature": 72, "profit": 180, "waste": 0.1})
    assert [3.8, 72] not in points(
        e.asked for e in operate(campaign, 4).status().experiments
    ).tolist()


def test_the_reason_after_a_check_run_says_so():
    campaign = started(None, sheets=3, inputs=settings()["inputs"] | {"stirrer": {"fixed": 300}})
    quietly(campaign.amend, {"inputs": {"stirrer": {"fixed": 350}}})
    reason = operate(campaign, 1).status().decisions[-1].reason
    assert reason == "stayed: this cycle only tried the reference itself"
