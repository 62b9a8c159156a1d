"""What an algorithm declares about itself is true, also from inside a wrapper."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxevop as je


@pytest.mark.parametrize(
    ("algorithm", "radius"),
    [
        (je.Evop(0.05, schedule=[0.2, 0.4]), 0.02),
        (je.Evop(0.05, schedule=[1, 4], anneal="radius"), 0.2 / 2**0.5),
        pytest.param(je.PooledEvop(0.3), 0.125, marks=pytest.mark.slow),
    ],
)
def test_the_nominal_radius_is_that_of_the_longest_probe(algorithm, radius):
    problem = je.Problem(lambda u: (u[0] - 0.5) ** 2, [0], [1], [0.5], 0.01)
    for wanted, copy in ((radius, algorithm), (0.01, algorithm.with_nominal_radius(0.01))):
        points = je.run(problem, copy, jax.random.key(0), 4).points[1:].reshape(4, 2)
        assert copy.nominal_radius() == pytest.approx(wanted)
        assert np.ptp(points, axis=1).max() / 2 == pytest.approx(wanted, rel=1e-4)


def test_a_radius_that_would_not_be_used_is_refused():
    with pytest.raises(ValueError, match="raise length_scale"):
        je.PooledEvop().with_nominal_radius(0.2)


class Inside(NamedTuple):
    inner: object


class Plain(je.parts.Wrapper):
    def init(self, task, measured, key):
        return Inside(self.algorithm.init(task, measured, key))

    def tell(self, task, state, probes, measured):
        raise NotImplementedError


def same_margin(algorithm):
    return je.Policy(
        algorithm, lambda margin, seen: {"noise_margin": margin}, algorithm.noise_margin
    )


def own_radius(algorithm):
    return je.Policy(algorithm, lambda radius, seen: {"radius": radius}, 0.02)


LINE = je.Problem(lambda u: (-u[0], [u[0] - 0.5]), [0], [1], [0.3], 0.001, [0.001])


def test_a_wrapper_passes_on_every_hook():
    """So a hook that is added to ``Algorithm`` must be added to ``Wrapper`` too."""
    hooks = {name for name in dir(je.Algorithm) if name[0] != "_"} - {"init", "tell", "replace"}
    assert hooks <= vars(je.parts.Wrapper).keys()


@pytest.mark.parametrize("wrap", [Plain, same_margin])
@pytest.mark.parametrize("algorithm", [je.Evop(0.04), je.Evop(anneal=True), je.PooledEvop(0.3)])
def test_a_wrapper_declares_what_its_algorithm_does(wrap, algorithm):
    def declared(x):
        radii = x.nominal_radius(), x.least_radius(9), x.with_nominal_radius(0.01).nominal_radius()
        flags = x.revision, x.risk_jumps_with_radius, x.takes_points_as_run
        return *radii, *flags, x.lattice_spacing(LINE.task), float(x.noise_factor(4))

    assert declared(wrap(algorithm)) == declared(algorithm)
    with pytest.raises(ValueError, match=r"too coarse|fixed radius"):
        wrap(algorithm).check_steps(LINE.replace(steps=[0.2]).task)


@pytest.mark.slow
def test_a_policy_passes_on_the_hooks_of_a_real_campaign():
    task, runs = LINE.task, je.Probes(np.array([[0.28], [0.33], [0.31]]), np.ones(3, bool))

    @jax.jit
    def view(algorithm):
        state = algorithm.init(task, jnp.array([-0.3, -0.2]), jax.random.key(0))
        measured = np.hstack([-runs.points, runs.points - 0.5])
        state = algorithm.state_with_earlier_runs(task, state, runs, measured)
        state = algorithm.state_at(task, state, jnp.array([0.32]))
        return (
            algorithm.centre(task, state),
            algorithm.reference(task, state),
            algorithm.ask(task, state),
        )

    alone = view(je.PooledEvop())
    assert alone[0] == alone[1] == np.float32(0.32)
    jax.tree.map(np.testing.assert_allclose, view(same_margin(je.PooledEvop())), alone)
    policy = same_margin(je.Evop())
    fresh = policy.init(task, task.noise, jax.random.key(0))
    old = fresh._replace(inner=fresh.inner._replace(cycle=7))
    assert policy.state_after_restart(fresh, old).inner.cycle == 7
    assert policy.state_at(task, fresh, task.start) is None


def test_a_policy_that_sets_the_radius_has_no_lattice_or_steps_and_is_scaled_by_tuning():
    policy = own_radius(je.Evop(0.05))
    assert policy.lattice_spacing(LINE.task) is None
    with pytest.raises(ValueError, match="sets the radius"):
        policy.check_steps(LINE.replace(steps=[0.01]).task)
    longer = policy.with_nominal_radius(0.1).with_nominal_radius(0.055)
    state = longer.init(LINE.task, LINE.task.noise, jax.random.key(0))
    assert state.settings["radius"] == pytest.approx(0.022)


class Exploring(je.Evop):
    def with_exploration(self, on):
        return self.replace(slope_margin=7)

    def log_likelihood(self, report):
        return report * self.noise_margin


def test_wrappers_pass_on_an_algorithms_own_exploration():
    assert Plain(je.Evop()).with_exploration(True) is None
    policy, task = same_margin(Exploring()), LINE.task
    state = policy.init(task, task.noise, jax.random.key(0))
    report = SimpleNamespace(report=2.0, settings=state.settings, seen=state.seen)
    for wrapper in (Plain(Exploring()), policy):
        assert wrapper.with_exploration(True).algorithm.slope_margin == 7
        assert wrapper.log_likelihood(report) == 6
