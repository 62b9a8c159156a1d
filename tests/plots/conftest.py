import jax.numpy as jnp
import pytest
from matplotlib.figure import Figure

import jaxevop as je


def plane(u):
    """The limit is u1 + u2 = 12, and the optimum is (6, 6) at a cost of 8."""
    return (u[0] - 8) ** 2 + (u[1] - 8) ** 2, jnp.array([u[0] - 20, u[0] + u[1] - 12])


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def drawn():
    """The points of the one line with a label or gid."""

    def find(ax, name):
        (line,) = (x for x in ax.lines if name in (x.get_label(), x.get_gid()))
        return line.get_xydata()

    return find


@pytest.fixture(scope="session")
def problem():
    return je.Problem(plane, [0, 0], [10, 20], [3, 6.1], 2.0, 0.1, optimum=[6, 6], optimal_cost=8)


@pytest.fixture(scope="session")
def grid(problem):
    """With the first radius nothing comes near the limit; with the last most campaigns cross it."""
    axes = {"radius": [0.05, 0.001, 0.04], "noise": [1, 2]}
    return je.sweep(problem, je.Evop(backoff=False), axes, campaigns=64, cycles=6)


@pytest.fixture(scope="session")
def risky(grid):
    return grid[0, 0]


@pytest.fixture(scope="session")
def safe(grid):
    return grid[1, 0]
