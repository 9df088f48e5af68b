"""Linear Gaussian state-space models in JAX, with exact diffuse initialisation.

The names in `__all__` are the public interface. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jssm import datasets
from jssm.analysis.forecast import Forecast
from jssm.coloured.inference import ColouredSmoothResult, filter, loglik, plan, score, smooth
from jssm.coloured.system import Coloured
from jssm.estimation.em import fit_em
from jssm.estimation.fitting import fit, fit_many
from jssm.estimation.iteration import FittedModel
from jssm.estimation.results import Fit, Fits
from jssm.estimation.status import ConvergenceWarning, FitStatus
from jssm.estimation.systems import bind
from jssm.estimation.variances import fit_variances
from jssm.kalman.filtering import Collapsed
from jssm.kalman.initial import InitialEstimate, fix_start, initial_estimate
from jssm.kalman.likelihood import Concentrated, concentrated_loglik
from jssm.kalman.planning import Plan
from jssm.kalman.results import FilterResult, SmoothResult
from jssm.kalman.simulation import Draws, simulate
from jssm.kalman.simulation_smoothing import simulate_smoothed
from jssm.kalman.status import Route, Status
from jssm.models.arima import ARIMA
from jssm.models.custom import Custom
from jssm.models.model import Model
from jssm.models.multivariate import common, correlated, independent
from jssm.models.periodic import Cycle, Seasonal
from jssm.models.regression import Intervention, Regression
from jssm.models.structural import Irregular, Level, Spline, Trend
from jssm.models.vector import VARMA, DynamicFactor
from jssm.system.statespace import StateSpace
from jssm.system.stationary import stationary_start

if TYPE_CHECKING:
    from jssm import multiscale

__all__ = [
    "ARIMA",
    "VARMA",
    "Collapsed",
    "Coloured",
    "ColouredSmoothResult",
    "Concentrated",
    "ConvergenceWarning",
    "Custom",
    "Cycle",
    "Draws",
    "DynamicFactor",
    "FilterResult",
    "Fit",
    "FitStatus",
    "Fits",
    "FittedModel",
    "Forecast",
    "InitialEstimate",
    "Intervention",
    "Irregular",
    "Level",
    "Model",
    "Plan",
    "Regression",
    "Route",
    "Seasonal",
    "SmoothResult",
    "Spline",
    "StateSpace",
    "Status",
    "Trend",
    "bind",
    "common",
    "concentrated_loglik",
    "correlated",
    "datasets",
    "filter",
    "fit",
    "fit_em",
    "fit_many",
    "fit_variances",
    "fix_start",
    "independent",
    "initial_estimate",
    "loglik",
    "multiscale",
    "plan",
    "score",
    "simulate",
    "simulate_smoothed",
    "smooth",
    "stationary_start",
]


if not TYPE_CHECKING:  # Type checkers would take this to allow any name.

    def __getattr__(name: str) -> Any:
        if name == "multiscale":  # Loaded on first use, to keep `import jssm` short.
            return importlib.import_module("jssm.multiscale")
        raise AttributeError(f"module 'jssm' has no attribute {name!r}", name=name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
