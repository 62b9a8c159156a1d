"""Violation probabilities far below one over the number of campaigns."""

from jaxevop.studies.rare.estimator import rare_violation_probability
from jaxevop.studies.rare.result import RareEstimate

__all__ = ["RareEstimate", "rare_violation_probability"]
