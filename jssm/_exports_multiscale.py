"""The top-level names that come from the layers for coloured noise and for trees and graphs."""

from jssm import multiscale

__all__ = ["multiscale"]
