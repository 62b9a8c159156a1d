import csv

import numpy as np
import pandas as pd
import pytest

import jaxevop as je
from tests.plants import counts, ramp

AXES = {"c": [6, 7, 8], "noise": [1, 0.9]}


@pytest.fixture(scope="module")
def result():
    return je.sweep(ramp(), je.Evop(), AXES, 5000, cycles=2, seed=4)


def test_each_point_is_the_study_of_its_settings_on_the_same_noise(result):
    assert result.shape == (3, 2)
    for i, j in np.ndindex(result.shape):
        problem = ramp(c=AXES["c"][i]).replace(constraint_noise=0.01 * AXES["noise"][j])
        assert counts(result[i, j]) == counts(je.study(problem, je.Evop(), 5000, cycles=2, seed=4))
        assert result.values()[i, j] == result[i, j].violation_probability.value


def test_conversions_keep_the_labels(result, tmp_path):
    expected = result[2, 1].violation_probability.high
    assert result.to_xarray().sel(c=8, noise=0.9).violation_probability_high == expected
    frame = result.to_pandas()
    assert frame.set_index(["c", "noise"]).violation_probability_high[8, 0.9] == expected
    result.to_csv(tmp_path / "sweep.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sweep.csv"), frame)
    with (tmp_path / "sweep.csv").open() as file:
        assert next(csv.reader(file))[:3] == ["c", "noise", "campaigns"]


def test_an_axis_may_hold_vectors_or_one_element():
    problem = je.problems.cstr()
    whole = je.sweep(problem, je.Evop(), {"start": [[14.5, 14.9], [14.5, 16]]}, 100)
    element = je.sweep(problem, je.Evop(), {"start[1]": [14.9, 16]}, 100)
    assert whole.values("mean_gap").tolist() == element.values("mean_gap").tolist()
    assert whole.to_xarray()["start[1]"].values.tolist() == [14.9, 16]


def test_changing_the_plant_forgets_its_optimum():
    result = je.sweep(je.problems.cstr(), je.Evop(), {"k1": [1.0]}, 10)
    assert result[0].mean_gap is None


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"radious": [0.1]}, "did you mean 'radius'"),
        ({"radius": [0.1, 0.7]}, "radius must be in"),
        ({"radius": []}, "number of grid points"),
        ({"start[1]": [0.1]}, "doesn't exist"),
        ({"start": [2.0]}, "outside the box"),
        ({"noise_model.scale": [-1]}, "scale must be 0 or more"),
        ([0.1], "axes must be like"),
    ],
)
def test_bad_axes(axes, message):
    with pytest.raises(ValueError, match=message):
        je.sweep(ramp(), je.Evop(), axes)


def test_a_comparison_pairs_the_campaigns():
    first, second = je.Evop(), je.Evop(noise_margin=2.95)
    found = je.compare(ramp(), first, second, 20_000, cycles=2)
    assert counts(found.second) == counts(je.study(ramp(), second, 20_000, cycles=2))
    for name in ("violation_probability", "mean_violations", "mean_cost"):
        a, b, difference = (getattr(x, name) for x in (found.first, found.second, found))
        assert difference.value == pytest.approx(b.value - a.value)
        assert 0 < difference.high - difference.low < (a.high - a.low) / 2
    assert found.violation_probability.low > 0
    assert "second less first" in str(found)


def test_the_interval_on_a_difference_covers():
    """A margin lower by 2 is the same as c higher by 2, so the truth is 2.279e-2 - 1.22e-6."""
    runs = [
        je.compare(ramp(c=4), je.Evop(), je.Evop(noise_margin=1), 500, 2, seed)
        for seed in range(60)
    ]
    assert (
        sum(
            not x.violation_probability.low <= 2.279e-2 <= x.violation_probability.high
            for x in runs
        )
        <= 8
    )
