"""The paper's three case studies: box, start and noise from its table, around our plants."""

from typing import Any

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers
from jaxevop.problems.builtin import cstr_plant, polystyrene_plant, williams_otto_plant
from jaxevop.problems.problem import Problem


def williams_otto(**params: Numbers) -> Problem:
    """The Williams-Otto reactor (the paper's P2): feed of B in kg/s and temperature in °C.

    Three reactions, A + B → C, B + C → P + E and C + P → G, run at steady state in a stirred tank.
    The cost is the negated profit, and the mass fraction of G may not pass 0.08. Five balances have
    a closed form in the fraction of B, and Newton's method solves the sixth.

    Without the constraint its optimum is (4.787, 89.70), against (4.784, 89.65) in a public
    implementation after Forbes and Marlin (1996). The limit of 0.08 is the usual one in that
    literature, and wasn't checked against the paper's model.

    Args:
        **params: Plant parameters to change: ``feed_a`` (kg/s), ``holdup`` (kg), the
            pre-exponential factors ``k1``, ``k2`` and ``k3`` (1/s), ``price_p``, ``price_e``,
            ``price_a``, ``price_b``, and ``waste_limit`` (a mass fraction).

    Returns:
        The problem, with the paper's box, start and noise. If a parameter is changed, its optimum
        is unknown, so a study reports the cost and no gap.
    """
    return _changed(_williams_otto(), params)


def polystyrene(**params: Numbers) -> Problem:
    """A polystyrene batch reactor modelled on the paper's P3: two switching times in s.

    An emulsion polymerisation is held at 343 K until the first time, cooled until the second, and
    then left adiabatic. The cost is the time to 60% conversion, and the number-average molecular
    weight must reach 2e6 g/mol.

    This is not the paper's plant. The equations are modelled on Gentric et al. (1999) and François
    et al. (2005), and are unverified against those texts. They leave out emulsifier depletion and
    the jacket's dynamics, and nothing was fitted. The plant shares what the paper describes: a safe
    start, an active constraint and a flat valley along it. It is integrated in 24 fixed Runge-Kutta
    steps, which assumes that the cooling ends before the batch does.

    Args:
        **params: Plant parameters to change: ``initiator`` and ``monomer`` (mol/L), ``emulsifier``
            (g/L), ``heat_transfer`` (W/K), ``jacket_temperature`` (K), ``heat_capacity`` (J/K),
            ``reaction_heat`` (J/mol), and ``min_weight`` (g/mol).

    Returns:
        The problem, with the paper's box, start and noise. If a parameter is changed, its optimum
        is unknown, so a study reports the cost and no gap.
    """
    return _changed(_polystyrene(), params)


def cstr(**params: Numbers) -> Problem:
    """A stirred tank with A + B → C and 2B → D (the paper's P6): the feeds of A and B in L/min.

    The cost is a feed penalty less the productivity of C. The constraints are the heat released and
    the mole fraction of D, each divided by its limit, less 1.

    The model is meant to be that of François and Bonvin (2013), but its values are unverified
    against their text. With the mismatched parameters ``k1=0.75, k2=1.5, inlet_a=2``, its optimum
    is (14.518, 14.901), which is the start in Bunin's table. That is strong evidence that this is
    his plant, but no proof.

    Args:
        **params: Plant parameters to change: ``k1`` and ``k2`` (L/(mol min)), ``inlet_a`` and
            ``inlet_b`` (mol/L), ``volume`` (L), ``heat_limit``, and ``byproduct_limit`` (a mole
            fraction).

    Returns:
        The problem, with the paper's box, start and noise. If a parameter is changed, its optimum
        is unknown, so a study reports the cost and no gap.

    >>> cstr().optimal_cost is None, cstr(k1=1.1).optimal_cost is None
    (False, True)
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
