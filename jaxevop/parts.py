"""The parts from which model-based algorithms are built, and the bases to build them on."""

from jaxevop.algorithms.domain import Domain
from jaxevop.algorithms.model_based import ModelBased
from jaxevop.algorithms.parts.gaussian_process import GaussianProcess
from jaxevop.algorithms.parts.grid import Grid
from jaxevop.algorithms.parts.grid_proposals import LosboProposal, SafeOptProposal
from jaxevop.algorithms.parts.line_proposal import LineProposal
from jaxevop.algorithms.parts.local.axial import AxialProposal
from jaxevop.algorithms.parts.local.model import LocalQuadratic
from jaxevop.algorithms.parts.local.safe_set import LocalSafeSet
from jaxevop.algorithms.parts.protocols import (
    Decision,
    Model,
    Prediction,
    Proposal,
    Readings,
    SafeSet,
    Situation,
)
from jaxevop.algorithms.parts.safe_sets import ConfidenceSet, Lipschitz, LipschitzSet
from jaxevop.algorithms.protocol import Report
from jaxevop.algorithms.safe_bo import SafeBO
from jaxevop.algorithms.wrapper import Wrapper

__all__ = [
    "AxialProposal",
    "ConfidenceSet",
    "Decision",
    "Domain",
    "GaussianProcess",
    "Grid",
    "LineProposal",
    "Lipschitz",
    "LipschitzSet",
    "LocalQuadratic",
    "LocalSafeSet",
    "LosboProposal",
    "Model",
    "ModelBased",
    "Prediction",
    "Proposal",
    "Readings",
    "Report",
    "SafeBO",
    "SafeOptProposal",
    "SafeSet",
    "Situation",
    "Wrapper",
]
