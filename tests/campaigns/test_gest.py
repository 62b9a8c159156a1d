"""A campaign as a generator of the gest-api standard, driven as Xopt drives one."""

import copy
import math

import jax.numpy as jnp
import numpy as np
import pytest
from gest_api import Generator
from gest_api.vocs import VOCS, ContinuousVariable

from jaxevop.gest import CampaignGenerator
from tests.campaigns.reactor import measure, points, started, truth

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RANGES = {"feed": [3, 6], "temperature": [70, 100]}
OPTIONS = {
    "start": {"feed": 3.5, "temperature": 72},
    "noise": {"profit": 0.5, "waste": 0.0005},
}


def vocs(**changes):
    given = {
        "variables": RANGES,
        "objectives": {"profit": "MAXIMIZE"},
        "constraints": {"waste": ["LESS_THAN", 0.08]},
        "constants": {"mode": "steady"},
        "observables": {"colour"},
    }
    return VOCS(**given | changes)


def generator(**options):
    return CampaignGenerator(vocs(), **OPTIONS | options)


def evaluate(suggested):
    rows = measure(point | {"experiment": point["_id"]} for point in suggested)
    return [row | {"colour": "red", "xopt_runtime": 0.1, "xopt_error": False} for row in rows]


def test_one_point_at_a_time_through_deep_copies_it_is_the_same_campaign():
    original = made = generator()
    assert isinstance(made, Generator)
    for _ in range(1 + 4 * 5):
        made = copy.deepcopy(made)
        (point,) = made.suggest(1)
        assert point.keys() == {*made.vocs.variable_names, "mode", "_id"}
        made.ingest(evaluate([point]))
    made.finalize()
    assert made.campaign.ask() == started(None, "pooled", sheets=6).ask()
    assert original.campaign.status().pending == [1]


def test_more_points_than_a_cycle_has_are_replicates():
    made = generator(algorithm="evop")
    made.ingest(evaluate(made.suggest(None)))
    suggested = made.suggest(6)
    assert [point["_id"] for point in suggested] == [2, 3, 4, 5, 2, 3]
    results = evaluate(suggested)
    results[4]["profit"] += 0.2
    results[5]["profit"] = math.nan
    made.ingest(results)
    status = made.campaign.status()
    assert (status.cycles, len(status.experiments[1].replicates["profit"])) == (1, 2)


KINDS = [float, np.float32, np.asarray, jnp.asarray, lambda x: jnp.array([x])]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("nothing", "past"), [(math.nan, math.inf), (-9999.0, 9.9e37)])
def test_a_point_that_keeps_failing_is_given_up_and_an_overflow_is_a_trip(kind, nothing, past):
    made = generator(algorithm="evop")
    made.ingest(evaluate(made.suggest(1)))
    bad, hot, *rest = made.suggest(4)
    made.ingest([bad | {"xopt_error": True}, *evaluate(rest), hot | {"waste": kind(past)}])
    (again,) = made.suggest(1)
    assert points([again]).tolist() == points([bad]).tolist()
    made.ingest([again | {"profit": kind(nothing), "waste": kind(nothing)}])
    assert "1 failed, 1 given up, 1 tripped" in repr(made.campaign)
    assert made.campaign.status().cycles == 1


@pytest.mark.parametrize("kind", KINDS[1:])
def test_arrays_are_taken_as_pythons_numbers_are(kind):
    def history(kind):
        options = {k: {name: kind(x) for name, x in v.items()} for k, v in OPTIONS.items()}
        made = generator(algorithm="evop", **options)
        for key in ("_id", "none"):
            for point in made.suggest():
                result = {name: point[name] for name in RANGES} | {key: point["_id"]}
                result |= {"profit": 180.1, "waste": 0.047}
                made.ingest([{name: kind(x) for name, x in result.items()}])
        return [(e.point, e.measured) for e in made.campaign.status().experiments]

    assert history(kind) == history(float)


def test_points_without_an_id_are_matched_or_kept_as_earlier_runs():
    made = generator(algorithm="evop")
    rows = [{"feed": x, "temperature": 72, "_id": math.nan} for x in (3.5, 3.7)]
    made.ingest(
        [row | dict(zip(OPTIONS["noise"], truth(row["feed"], 72), strict=True)) for row in rows]
    )
    status = made.campaign.status()
    assert (len(status.decisions), len(status.earlier_runs)) == (1, 1)
    with pytest.raises(ValueError, match="_id = 99 was never suggested"):
        made.ingest([rows[0] | {"_id": 99}])
    with pytest.raises(ValueError, match="profit must be one number"):
        made.ingest([rows[0] | {"profit": np.ones(2)}])


def test_sets_and_whole_numbers_are_steps():
    variables = {
        "feed": {3 + k / 20 for k in range(61)},
        "temperature": ContinuousVariable(domain=[70, 100], dtype=int, default_value=72),
    }
    made = CampaignGenerator(
        vocs(variables=variables), start={"feed": 3.5}, noise=OPTIONS["noise"], algorithm="evop"
    )
    for _ in range(3):
        suggested = made.suggest()
        assert all(
            p["feed"] in variables["feed"] and type(p["temperature"]) is int for p in suggested
        )
        made.ingest(evaluate(suggested))
    assert made.campaign.status().cycles == 2


def test_a_directory_is_resumed_only_with_the_same_settings(tmp_path):
    made = generator(directory=tmp_path, algorithm="evop")
    made.ingest(evaluate(made.suggest(1)))
    assert generator(directory=tmp_path, algorithm="evop").suggest() == made.suggest()
    with pytest.raises(ValueError, match="other settings"):
        generator(directory=tmp_path, algorithm="evop", radius=0.01)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"objectives": {"profit": "EXPLORE"}}, {}, "exactly one objective"),
        ({"variables": RANGES | {"feed": {3, 3.5, 6}}}, {}, "evenly spaced"),
        ({"variables": RANGES | {"feed": "CONTEXTUAL"}}, {}, "finite range"),
        ({}, {"start": {"feed": 3.5}}, "temperature has no start"),
        ({}, {"noise": {"profit": 1}}, "noise has no 'waste'"),
        ({}, {"steps": {"fed": 1}}, "did you mean 'feed'"),
    ],
)
def test_what_a_campaign_cannot_do_is_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        CampaignGenerator(vocs(**changes), **OPTIONS | options)
