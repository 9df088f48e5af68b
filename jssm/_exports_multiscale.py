"""The top-level names that come from the layers for coloured noise and for trees and graphs."""

from jssm import multiscale
from jssm.coloured.inference import ColouredSmoothResult, filter, loglik, plan, score, smooth
from jssm.coloured.system import Coloured
from jssm.estimation.em import fit_em
from jssm.estimation.iteration import FittedModel

__all__ = [
    "Coloured",
    "ColouredSmoothResult",
    "FittedModel",
    "filter",
    "fit_em",
    "loglik",
    "multiscale",
    "plan",
    "score",
    "smooth",
]
