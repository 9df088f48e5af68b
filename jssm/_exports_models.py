"""Public names."""

from jssm.estimation.systems import bind
from jssm.models.custom import Custom
from jssm.models.multivariate import common, correlated, independent
from jssm.models.periodic import Cycle
from jssm.models.regression import Intervention, Regression
from jssm.models.structural import Spline
from jssm.models.vector import VARMA, DynamicFactor

__all__ = [
    "VARMA",
    "Custom",
    "Cycle",
    "DynamicFactor",
    "Intervention",
    "Regression",
    "Spline",
    "bind",
    "common",
    "correlated",
    "independent",
]
