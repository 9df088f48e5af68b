"""Averages over intervals at several resolutions, from models on trees and graphs.

The names in `__all__` are the public interface. The models are those of Högn and Czado, Theoretical
Foundations of Autoregressive Models for Time Series on Acyclic Directed Graphs (SFB 386 paper 326).
"""

from jssm._storage import register_loaded as _register_loaded
from jssm.multiscale.fitting import fit
from jssm.multiscale.inference import Estimates, filter, loglik, score, smooth
from jssm.multiscale.models.conversion import state_space
from jssm.multiscale.models.graph import Graph
from jssm.multiscale.models.tree import Tree
from jssm.multiscale.simulation import covariance, simulate
from jssm.multiscale.summary import Summary, summarise

__all__ = [
    "Estimates",
    "Graph",
    "Summary",
    "Tree",
    "covariance",
    "filter",
    "fit",
    "loglik",
    "score",
    "simulate",
    "smooth",
    "state_space",
    "summarise",
]


_register_loaded()
