"""Violation probabilities far below one over the number of campaigns."""

from jaxevop.rare.estimator import rare_violation_probability
from jaxevop.rare.result import RareEstimate

__all__ = ["RareEstimate", "rare_violation_probability"]
