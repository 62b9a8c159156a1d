import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxevop as je
from jaxevop import plots
from jaxevop.cli import cli
from jaxevop.plots import paper


@pytest.fixture(scope="module")
def trace(risky):
    return jax.device_get(risky.replay(risky.first_violating[0]))


def covers(ax, name, points):
    (region,) = (x for x in ax.collections if x.get_gid() == name)
    assert all(region.hatches)
    return region.get_paths()[0].contains_points(points).tolist()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_decision_space_shows_the_campaign_over_the_true_region(problem, trace, ax, drawn):
    assert plots.decision_space(problem, trace, ax=ax) is ax
    unsafe = trace.points.sum(axis=1) > 12
    assert unsafe.any()
    assert_array_equal(drawn(ax, "violation"), trace.points[unsafe])
    assert_array_equal(drawn(ax, "experiment"), trace.points[trace.made & ~unsafe])
    assert_array_equal(drawn(ax, "reference"), trace.reference)
    assert_array_equal(drawn(ax, "final reference"), trace.reference[-1:])
    assert_array_equal(drawn(ax, "optimum"), [[6, 6]])
    points = np.random.default_rng(0).uniform([0, 0], [10, 20], (300, 2))
    assert covers(ax, "infeasible", points) == (points.sum(axis=1) > 12).tolist()
    markers = [line.get_marker() for line in ax.lines if line.get_linestyle() == "None"]
    assert len(set(markers)) == len(markers) == 5


def test_probes_that_were_not_made_are_left_out(problem, trace, drawn):
    trace = trace.replace(made=np.arange(25) != 2)
    left, right = Figure().subplots(1, 2)
    plots.decision_space(problem, trace, resolution=0, ax=left)
    assert len(drawn(left, "experiment")) + len(drawn(left, "violation")) == 24
    plots.cost_trace(problem, trace, ax=right)
    cost = np.delete(trace.cost, 2)
    assert_array_equal(drawn(right, "true cost").T, [np.arange(1, 25), cost])
    assert_array_equal(drawn(right, "measured cost")[:, 1], np.delete(trace.measured_cost, 2))
    assert_array_equal(drawn(right, "reference").T, [[1, *range(4, 25, 4)], trace.reference_cost])
    assert_array_equal(drawn(right, "violation")[:, 1], trace.cost[trace.points.sum(axis=1) > 12])
    assert set(drawn(right, "optimal cost")[:, 1]) == {8}


def test_more_inputs_are_sliced_at_the_final_reference(trace, ax, drawn):
    problem = je.Problem(
        lambda u: (u[0], [u[0], u[0] + u[1] + u[2] - 12]),
        [-20, -9, 0],
        [0, 9, 20],
        [-1, 0, 1],
        0,
        0,
    )
    path = np.linspace([-1, 0, 1], [-8, 1, 9], 7)
    trace = trace.replace(points=np.zeros((25, 3)), reference=path)
    plots.decision_space(problem, trace, ax=ax)
    assert_array_equal(drawn(ax, "reference"), path[:, [0, 2]])
    assert covers(ax, "infeasible", [[-5, 15.8], [-5, 16.2]]) == [False, True]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$u_{1}$", "$u_{3}$")
    assert "sliced" in ax.get_legend().get_title().get_text()
    assert "optimum" not in legend(ax)


def test_one_input_is_drawn_against_the_cost(ax, drawn):
    problem = je.Problem(
        lambda u: (u[0] ** 2, [1 - u[0]]), [-2], [3], [2], 0, 0, optimum=[1], optimal_cost=1
    )
    plots.decision_space(problem, ax=ax)
    x, y = drawn(ax, "cost").T
    assert_allclose(y, x**2, atol=1e-5)
    band = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert_allclose([band.min(), band.max()], [-2, 1], atol=0.005)
    assert_array_equal(drawn(ax, "optimum"), [[1, 1]])


def test_known_limits_and_failures_are_marked_without_measured_constraints(ax):
    problem = je.Problem(
        lambda u: jnp.sqrt(u[0]), [-1, 0], [1, 4], [0.5, 1], 0, known_constraints=lambda u: u[1] - 3
    )
    plots.decision_space(problem, ax=ax)
    points = [[0.5, 2.9], [0.5, 3.1], [-0.5, 1]]
    assert covers(ax, "infeasible", points) == [False, True, False]
    assert covers(ax, "plant fails", points) == [False, False, True]


def test_a_python_simulator_is_called_sparingly():
    problem = je.Problem.from_python(
        lambda u: (u[0], [u[1] - 0.7]), [0, 0], [1, 1], [0.1, 0.1], 0, 0
    )
    slow, quick = Figure().subplots(1, 2)
    problem.plant.seconds = 60.0
    plots.decision_space(problem, ax=slow)
    assert problem.plant.calls == 1
    assert slow.get_legend().get_title().get_text() == "plant not drawn"
    problem.plant.seconds = 0.0
    plots.decision_space(problem, ax=quick)
    assert problem.plant.calls == 1 + 15**2
    assert covers(quick, "infeasible", [[0.5, 0.69], [0.5, 0.71]]) == [False, True]


def test_at_the_backoff_the_ball_touches_the_polytope(ax, drawn):
    plots.lipschitz_polytope([-2.5], [[3, 4]], 0.5, centre=[1, 2], ax=ax)
    corners = drawn(ax, "Lipschitz polytope") - [1, 2]
    assert_allclose(np.abs(corners) @ [3, 4], 2.5)
    ball = ax.patches[0].get_xy() - [1, 2]
    assert_allclose(np.hypot(*ball.T), 0.5)
    assert (np.abs(ball) @ [3, 4]).max() == pytest.approx(2.5, rel=1e-4)


def test_a_section_that_looks_safe_says_that_the_ball_is_not(ax, drawn):
    plots.lipschitz_polytope([-1.5], [[0, 1, 1, 1]], 1, inputs=(0, 1), ax=ax)
    assert np.isfinite(drawn(ax, "Lipschitz polytope")).all()
    assert ax.get_legend().get_title().get_text() == "section; back-off not met"


def test_without_axes_a_figure_is_opened():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    ax = plots.lipschitz_polytope(-1, [1, 1], 0.5)
    assert ax is plt.gca()
    plt.close(ax.figure)


def test_bad_input_is_refused(problem, trace):
    batch = jax.tree.map(lambda x: x[None], trace)
    for call, words in [
        (lambda: plots.decision_space(trace, problem), "problem must be a Problem"),
        (lambda: plots.cost_trace(problem, batch), "pick one campaign"),
        (lambda: plots.cost_trace(je.problems.quadratic(3), trace), "that it was run on"),
        (lambda: plots.decision_space(problem, inputs=(0, 2)), "from 0 to 1, not 2"),
        (lambda: plots.decision_space(problem, inputs=(1, 1)), "different"),
        (lambda: plots.decision_space(problem, resolution=1), "resolution"),
        (lambda: plots.decision_space(problem, ax=Figure()), "one matplotlib Axes"),
        (lambda: plots.lipschitz_polytope([0.1], [[1, 1]], 1), "below 0"),
        (lambda: plots.lipschitz_polytope([-1, -1], [[1, 1]], 1), "a row for each"),
        (lambda: plots.lipschitz_polytope([-1], [[1]], 1), "two inputs"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_the_figures_command(problem, trace, monkeypatch, tmp_path, drawn):
    """Cheap stand-ins take the place of the case studies and their long campaigns."""
    asked, saved = [], {}

    def run(plant, algorithm, key, cycles):
        asked.append((algorithm.backoff, algorithm.anneal, cycles))
        assert key == jax.random.fold_in(jax.random.key(7), 0)
        return trace

    cases = {name: (lambda: problem, *words) for name, (_, *words) in paper.CASES.items()}
    monkeypatch.setattr(paper, "CASES", cases)
    monkeypatch.setattr(paper, "run", run)
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: saved.update({path: figure}))
    folder = tmp_path / "new"
    result = CliRunner().invoke(
        cli, ["figures", str(folder), "--seed", "7", "--format", "pdf"], catch_exceptions=False
    )
    assert result.output.splitlines() == [str(path) for path in saved]
    assert folder.is_dir()
    assert {(path.parent, path.suffix) for path in saved} == {(folder, ".pdf")}
    assert [len(figure.axes) for figure in saved.values()] == [1, 6, 2, 6]
    assert asked == [(True, False, 40)] * 3 + [(False, False, 40)] + [(True, True, 100)] * 3
    # The stand-in's limit is 10 x1 + 20 x2 = 12 in scaled inputs, which the ball must touch.
    (ax,) = next(iter(saved.values())).axes
    assert (ax.patches[-1].get_xy() @ [10, 20]).max() == pytest.approx(12, abs=1e-3)
    assert (drawn(ax, "Lipschitz polytope") @ [10, 20]).max() == pytest.approx(12, abs=1e-3)
