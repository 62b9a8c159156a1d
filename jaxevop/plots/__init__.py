"""Figures. Each function takes matplotlib axes, or makes them, and returns them.

matplotlib is imported when the first plot is drawn.
"""

from jaxevop.plots.campaign import campaign_forecast, campaign_history
from jaxevop.plots.parameters import by_parameter
from jaxevop.plots.polytope import lipschitz_polytope
from jaxevop.plots.progress import gap_curve, regret_curve
from jaxevop.plots.studies import (
    convergence,
    cost_distribution,
    distribution,
    violation_map,
    violations_by_constraint,
    violations_by_cycle,
)
from jaxevop.plots.suite import risk_against_gap
from jaxevop.plots.summaries import summary
from jaxevop.plots.sweeps import heat_map, sweep_curve
from jaxevop.plots.traces import cost_trace, decision_space

__all__ = [
    "by_parameter",
    "campaign_forecast",
    "campaign_history",
    "convergence",
    "cost_distribution",
    "cost_trace",
    "decision_space",
    "distribution",
    "gap_curve",
    "heat_map",
    "lipschitz_polytope",
    "regret_curve",
    "risk_against_gap",
    "summary",
    "sweep_curve",
    "violation_map",
    "violations_by_constraint",
    "violations_by_cycle",
]
