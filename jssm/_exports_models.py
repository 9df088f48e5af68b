"""Public names."""

from jssm.estimation.systems import bind
from jssm.models.periodic import Cycle
from jssm.models.regression import Intervention, Regression
from jssm.models.structural import Spline

__all__ = ["Cycle", "Intervention", "Regression", "Spline", "bind"]
