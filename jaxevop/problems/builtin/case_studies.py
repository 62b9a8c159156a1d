"""The paper's three case studies: box, start and noise from its table, around our plants."""

from typing import Any

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.problems.builtin import cstr_plant, polystyrene_plant, williams_otto_plant
from jaxevop.problems.problem import Problem


def williams_otto(**params: Numbers) -> Problem:
    """The Williams-Otto reactor (the paper's P2): feed of B in kg/s and temperature in °C.

    Args:
        **params: Plant parameters to change: ``feed_a``, ``holdup``, ``k1``, ``k2``, ``k3``,
            ``price_p``, ``price_e``, ``price_a``, ``price_b``, ``waste_limit``.
    """
    return _changed(_williams_otto(), params)


def polystyrene(**params: Numbers) -> Problem:
    """A polystyrene batch reactor modelled on the paper's P3: two switching times in s.

    Args:
        **params: Plant parameters to change: ``initiator``, ``monomer``, ``emulsifier``,
            ``heat_transfer``, ``jacket_temperature``, ``heat_capacity``, ``reaction_heat``,
            ``min_weight``.
    """
    return _changed(_polystyrene(), params)


def cstr(**params: Numbers) -> Problem:
    """A stirred tank with A + B → C and 2B → D (the paper's P6): two feeds in L/min.

    Args:
        **params: Plant parameters to change: ``k1``, ``k2``, ``inlet_a``, ``inlet_b``,
            ``volume``, ``heat_limit``, ``byproduct_limit``.
    """
    return _changed(_cstr(), params)


def _changed(problem: Problem, changes: dict[str, Any]) -> Problem:
    """The nominal problem with other plant parameters, whose optimum is then unknown."""
    for name in changes:
        checks.choice("plant parameter", name, problem.params)
    params = problem.params | {name: checks.number(name, value) for name, value in changes.items()}
    if not checks.is_traced(params) and params == problem.params:
        return problem
    return problem.replace(params=params)


def _williams_otto() -> Problem:
    return Problem(
        williams_otto_plant.plant,
        lower=[3, 70],
        upper=[6, 100],
        start=[3.5, 72],
        cost_noise=0.5,
        constraint_noise=[5e-4],
        params=dict(williams_otto_plant.NOMINAL),
        optimum=[4.9747, 84.322],
        optimal_cost=-178.52908,
        name="williams-otto",
    )


def _polystyrene() -> Problem:
    return Problem(
        polystyrene_plant.plant,
        lower=[50, 600],
        upper=[450, 1000],
        start=[242, 945],
        cost_noise=60,
        constraint_noise=[1e4],
        params=dict(polystyrene_plant.NOMINAL),
        optimum=[293.64, 839.64],
        optimal_cost=1867.2831,
        name="polystyrene",
    )


def _cstr() -> Problem:
    return Problem(
        cstr_plant.plant,
        lower=[1, 1],
        upper=[50, 50],
        start=[14.5, 14.9],
        cost_noise=0.1,
        constraint_noise=[0.03, 0.03],
        params=dict(cstr_plant.NOMINAL),
        optimum=[17.202, 30.298],
        optimal_cost=-15.424677,
        name="cstr",
    )
