"""A surrogate's error in units of its problem's σ, in numbers and in words."""

import numpy as np

from jaxevop.problems.plant import traits
from jaxevop.problems.surrogates.modelled import Modelled

LIMITS = (0.25, 1.0)
"""In σ: the root-mean-square error and the largest error above which a surrogate is poor."""


def errors(problem: Modelled) -> np.ndarray | None:
    """Each output's root-mean-square error, and below it the largest; None for another plant."""
    if (found := traits(problem.plant).errors) is None:
        return None
    noise = np.append(problem.cost_noise, problem.constraint_noise)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(found == 0, 0, found / noise)


def is_poor(problem: Modelled) -> bool:
    """Whether a surrogate's error is above one of the ``LIMITS``."""
    found = errors(problem)
    return found is not None and bool(np.any(found.T > LIMITS))


def caveats(problem: Modelled) -> list[str]:
    """What every result must say of this problem's plant; nothing, unless it is a surrogate."""
    if (found := errors(problem)) is None:
        return []
    shown = np.sort(np.argsort(-found[0], kind="stable")[:4])
    sizes = ", ".join(f"{found[0, i]:.2g}σ in {output_name(i)}" for i in shown)
    text = f"this is of a surrogate, not of the simulator: its error is {sizes}"
    if len(shown) < found.shape[1]:
        text += ", less in the rest"
    if is_poor(problem):
        text += (
            f", and up to {found[1].max():.2g}σ at a single call. That is too much to trust "
            f"(the limits are {LIMITS[0]:g}σ and {LIMITS[1]:g}σ); allow more calls, narrow the box "
            "and the ranges, or use a study's refit_surrogate"
        )
    return [text, *traits(problem.plant).caveats()]


def output_name(index: int) -> str:
    return f"constraint {index}" if index else "the cost"
