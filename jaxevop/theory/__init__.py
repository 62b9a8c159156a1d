"""The paper's mathematics as pure array functions, for use under ``jit``, ``vmap`` and ``grad``."""

from jaxevop.theory.backoff import backoff, satisfies_backoff
from jaxevop.theory.multipliers import fit_multipliers
from jaxevop.theory.regression import estimate_lipschitz, local_regression

__all__ = [
    "backoff",
    "estimate_lipschitz",
    "fit_multipliers",
    "local_regression",
    "satisfies_backoff",
]
