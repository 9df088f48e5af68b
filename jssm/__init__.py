"""Linear Gaussian state-space models in JAX, with exact diffuse initialisation.

The names in `__all__` are the public interface. Everything else may change.
"""

from jssm.kalman.filtering import Collapsed, filter
from jssm.kalman.initial import InitialEstimate, fix_start, initial_estimate
from jssm.kalman.likelihood import Concentrated, concentrated_loglik, loglik
from jssm.kalman.planning import Plan, plan
from jssm.kalman.results import FilterResult, SmoothResult
from jssm.kalman.scoring import score
from jssm.kalman.simulation import Draws, simulate
from jssm.kalman.simulation_smoothing import simulate_smoothed
from jssm.kalman.smoothing import smooth
from jssm.kalman.status import Route, Status
from jssm.system.statespace import StateSpace
from jssm.system.stationary import stationary_start

__all__ = [
    "Collapsed",
    "Concentrated",
    "Draws",
    "FilterResult",
    "InitialEstimate",
    "Plan",
    "Route",
    "SmoothResult",
    "StateSpace",
    "Status",
    "concentrated_loglik",
    "filter",
    "fix_start",
    "initial_estimate",
    "loglik",
    "plan",
    "score",
    "simulate",
    "simulate_smoothed",
    "smooth",
    "stationary_start",
]
