"""The top-level names that come from the layers for coloured noise and for trees and graphs."""

from jssm import multiscale
from jssm.estimation.iteration import FittedModel

__all__ = ["FittedModel", "multiscale"]
