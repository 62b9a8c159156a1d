import dataclasses
import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxevop as je
from jaxevop import plots
from jaxevop.statistics.tally import Tally


@pytest.fixture(scope="module")
def traces(risky):
    """Every campaign of the study, as an independent source of its statistics."""
    replayed = [jax.device_get(risky.replay(i)) for i in range(risky.campaigns)]
    return jax.tree.map(lambda *rows: np.stack(rows), *replayed)


@pytest.fixture(scope="module")
def empty(risky):
    return dataclasses.replace(risky, partial=True, _tally=Tally())


def along(values, *results):
    return je.SweepResult({"x": np.array(values)}, list(results))


def titles(figure):
    return [ax.get_title("left") for ax in figure.axes]


def test_convergence_is_the_mean_in_a_band_of_one_deviation(risky, safe, traces, ax, drawn):
    plots.convergence(risky, label="a", ax=ax)
    mean, spread = traces.reference_cost.mean(axis=0), traces.reference_cost.std(axis=0)
    assert_allclose(drawn(ax, "a")[:, 1], mean, rtol=1e-5)
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert spread[3] > 0.1
    assert_allclose(np.unique(y[x == 3]), mean[3] + [-spread[3], spread[3]], rtol=1e-4)
    plots.convergence(safe, label="b", ax=ax)
    a, b = (line for line in ax.lines if line.get_label() in "ab")
    assert a.get_linestyle() != b.get_linestyle()
    assert a.get_marker() != b.get_marker()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "optimal cost", "b"]


def test_the_distribution_of_final_costs(risky, traces, ax, drawn):
    costs, shares = drawn(plots.cost_distribution(risky, label="a", ax=ax), "a").T
    expected = np.quantile(traces.reference_cost[:, -1], shares, method="inverted_cdf")
    assert_allclose(costs, expected, rtol=1e-5)


def test_when_violations_begin(risky, traces, ax):
    unsafe = (traces.constraints > 0).any(axis=-1)
    first = traces.cycle[0][unsafe.argmax(axis=1)][unsafe.any(axis=1)]
    bars, total = plots.violations_by_cycle(risky, ax=ax).patches
    assert_allclose(bars.get_data().values, np.bincount(first, minlength=7) / 64)
    assert_allclose(bars.get_data().edges, np.arange(8) - 0.5)
    assert total.get_data().values[-1] == pytest.approx(len(first) / 64)


def test_which_constraints_are_violated(risky, traces, ax):
    plots.violations_by_constraint(risky, ax=ax)
    shares = (traces.constraints > 0).any(axis=1).mean(axis=0)
    assert_allclose([bar.get_width() for bar in ax.patches], shares)
    worst = f"by up to {traces.constraints.max():.3g}"
    assert [text.get_text() for text in ax.texts] == ["never", worst]


def test_where_violations_happen(risky, traces, ax):
    crosses = plots.violation_map(risky, ax=ax).collections[-1]
    unsafe = (traces.constraints > 0).any(axis=-1)
    sites, counts = np.unique(traces.points[unsafe], axis=0, return_counts=True)
    assert_array_equal(crosses.get_offsets(), sites)
    assert crosses.get_sizes().argmax() == counts.argmax()


@pytest.mark.parametrize(
    "plot", [plots.violations_by_cycle, plots.violations_by_constraint, plots.violation_map]
)
def test_no_violations_are_said_in_words(safe, ax, plot):
    assert plot(safe, ax=ax).texts[-1].get_text() == "no violations in 64 campaigns"


def test_a_zero_on_a_log_axis_is_its_upper_bound(risky, safe, ax, drawn):
    plots.sweep_curve(along([2, 1], risky, safe), ax=ax)
    assert ax.get_yscale() == "log"
    hits = risky.violating_campaigns
    assert_allclose(drawn(ax, "series-0"), [[1, np.nan], [2, hits / 64]])
    assert_allclose(drawn(ax, "bounds"), [[1, 1 - 0.025 ** (1 / 64)]])
    low, high = stats.binomtest(hits, 64).proportion_ci()
    assert_allclose(drawn(ax, "intervals"), [[2, low], [2, high], [2, np.nan]])


def test_on_a_linear_axis_a_zero_stays(risky, safe, ax, drawn):
    plots.sweep_curve(along([0.1, 1, 10], safe, risky, risky), log=False, ax=ax)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert drawn(ax, "series-0")[0].tolist() == [0.1, 0]


def test_vectors_become_ticks(risky, safe, ax):
    plots.sweep_curve(along([[3, 4], [1, 2]], safe, risky), "mean_gap", ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["(3, 4)", "(1, 2)"]


def test_a_second_axis_gives_a_curve_for_each_value(grid, ax, drawn):
    plots.sweep_curve(grid, "mean_cost", ax=ax)
    expected = [grid[i, 1].mean_cost.value for i in (1, 2, 0)]
    assert_array_equal(drawn(ax, "noise = 2").T, [[0.001, 0.04, 0.05], expected])


def test_heat_map_cells_lie_at_their_settings(grid, ax):
    (mesh,) = plots.heat_map(grid, ax=ax).collections
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("radius", "noise")
    assert_array_equal(ax.get_xticks(), np.sort(grid.axes["radius"]))
    assert_array_equal(ax.get_yticks(), np.sort(grid.axes["noise"]))
    corners = mesh.get_coordinates()
    for i, j in np.ndindex(grid.shape):
        place = grid.axes["radius"][i], grid.axes["noise"][j]
        cell = (
            np.searchsorted(corners[:, 0, 1], place[1]) - 1,
            np.searchsorted(corners[0, :, 0], place[0]) - 1,
        )
        share = grid[i, j].violating_campaigns / 64
        assert mesh.get_array().filled(0)[cell] == share
        assert any(bar.get_bbox().contains(*place) for bar in ax.patches) == (share == 0)
    assert ax.get_legend().get_texts()[0].get_text() == "none seen (below 0.056)"
    assert mesh.get_clim() == (1 / 64, 1)
    greys = mesh.cmap(np.linspace(0, 1, 20))[:, :3] @ [0.299, 0.587, 0.114]
    assert (np.diff(greys) < 0).all()


def test_summaries_hold_the_panels_that_apply(risky, safe, tmp_path):
    live = plots.summary(risky)
    assert live.canvas.manager is None
    assert len(live.axes) == 6
    assert str(risky.violation_probability) in live.get_suptitle()
    assert titles(plots.summary(safe)) == ["Campaign 0", "Convergence", "Final cost"]
    risky.save(tmp_path / "result.json")
    loaded = je.load(tmp_path / "result.json")
    assert titles(plots.summary(loaded)) == [titles(live)[i] for i in (1, 2, 4, 5)]
    with pytest.raises(ValueError, match="no plant to replay"):
        plots.violation_map(loaded)


def test_interrupted_results_are_drawn_and_say_so(risky, safe, empty):
    half = je.SweepResult(
        {"a": np.array([1, 2]), "b": np.array([3])},
        [dataclasses.replace(risky, partial=True), empty],
    )
    for result in (empty, along([1, 2], empty, empty), half):
        figure = plots.summary(result)
        figure.savefig(io.BytesIO(), format="svg")
        assert "partial result" in figure.get_suptitle()
    assert figure.axes[0].get_legend().get_texts()[0].get_text() == "no result"


def test_without_an_optimum_a_sweep_shows_the_cost(risky):
    settings = risky.settings | {"problem": risky.settings["problem"] | {"optimal_cost": None}}
    result = along([1, 2], risky, dataclasses.replace(risky, settings=settings))
    assert plots.summary(result).axes[1].get_ylabel() == "mean final cost (95% intervals)"
    with pytest.raises(ValueError, match="use 'mean_cost'"):
        plots.sweep_curve(result, "mean_gap")


def test_bad_input_is_refused(grid, risky, empty):
    cube = je.SweepResult(dict.fromkeys("abc", np.ones(1)), [risky])
    for call, words in [
        (lambda: plots.summary(cube), "one or two axes"),
        (lambda: plots.sweep_curve(cube), "too many curves"),
        (lambda: plots.summary(risky.violation_probability), "StudyResult or a SweepResult"),
        (lambda: plots.heat_map(along([1], risky)), "two axes, not 1"),
        (lambda: plots.heat_map(grid, "mean_gapp"), "did you mean 'mean_gap'"),
        (lambda: plots.convergence(grid), "must be a StudyResult"),
        (lambda: plots.convergence(empty), "no campaigns"),
        (lambda: plots.violation_map(risky, campaigns=101), "from 1 to 100"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
