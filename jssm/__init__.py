"""Linear Gaussian state-space models in JAX, with exact diffuse initialisation.

The names in `__all__` are the public interface. Everything else may change.
"""

from jssm import datasets
from jssm.analysis.forecast import Forecast
from jssm.estimation.fitting import fit, fit_many
from jssm.estimation.results import Fit, Fits
from jssm.estimation.status import ConvergenceWarning, FitStatus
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
from jssm.models.arima import ARIMA
from jssm.models.model import Model
from jssm.models.structural import Irregular, Level, Seasonal, Trend
from jssm.system.statespace import StateSpace
from jssm.system.stationary import stationary_start

__all__ = [
    "ARIMA",
    "Collapsed",
    "Concentrated",
    "ConvergenceWarning",
    "Draws",
    "FilterResult",
    "Fit",
    "FitStatus",
    "Fits",
    "Forecast",
    "InitialEstimate",
    "Irregular",
    "Level",
    "Model",
    "Plan",
    "Route",
    "Seasonal",
    "SmoothResult",
    "StateSpace",
    "Status",
    "Trend",
    "concentrated_loglik",
    "datasets",
    "filter",
    "fit",
    "fit_many",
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

import contextlib

from jssm._exports_models import *  # noqa: F403
from jssm._exports_results import *  # noqa: F403

with contextlib.suppress(ModuleNotFoundError):
    from jssm._exports_multiscale import *  # type: ignore[import-not-found, import-untyped, unused-ignore]  # noqa: F403
