"""The paper's mathematics as pure array functions, for use under ``jit``, ``vmap`` and ``grad``.

Sections, steps, lemmas and theorems are those of Bunin (2016). Shapes are for n inputs and m
constraints. Nothing is scaled: points, radii and Lipschitz constants only need the same units. A
bad value raises ``ValueError`` unless JAX is tracing it, and a bad shape raises chex's
``AssertionError``. A constraint value that is NaN or infinite passes no check.
"""

from jaxevop.theory.backoff import (
    backoff,
    in_polytope,
    lipschitz_bound,
    safe_radius,
    satisfies_backoff,
)
from jaxevop.theory.confidence import chebyshev_margin, gaussian_margin, upper_bound
from jaxevop.theory.designs import axial_design, factorial_design, random_design, simplex_design
from jaxevop.theory.least_squares import fit_slopes
from jaxevop.theory.lipschitz import model_lipschitz, refine_lipschitz
from jaxevop.theory.multipliers import fit_multipliers
from jaxevop.theory.numerical import (
    linear_maximum,
    lipschitz_maximum,
    reflect_into_bounds,
    satisfies_bounds,
    search_maximum,
)
from jaxevop.theory.radius import balanced_radius, snr_radius
from jaxevop.theory.regression import estimate_lipschitz, local_regression
from jaxevop.theory.remedies import Slack, halve_radius, safer_reference

__all__ = [
    "Slack",
    "axial_design",
    "backoff",
    "balanced_radius",
    "chebyshev_margin",
    "estimate_lipschitz",
    "factorial_design",
    "fit_multipliers",
    "fit_slopes",
    "gaussian_margin",
    "halve_radius",
    "in_polytope",
    "linear_maximum",
    "lipschitz_bound",
    "lipschitz_maximum",
    "local_regression",
    "model_lipschitz",
    "random_design",
    "refine_lipschitz",
    "reflect_into_bounds",
    "safe_radius",
    "safer_reference",
    "satisfies_backoff",
    "satisfies_bounds",
    "search_maximum",
    "simplex_design",
    "snr_radius",
    "upper_bound",
]
