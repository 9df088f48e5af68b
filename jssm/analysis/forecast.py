"""Forecasts: the filter, run on past the end of the data."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jssm.kalman.filtering import filter
from jssm.kalman.simulation import check_count
from jssm.system.checks import AXES, varies
from jssm.system.data import as_floats
from jssm.system.statespace import StateSpace

_BLOCK = 64  # Lengths are rounded up to a multiple, so that similar ones share a program.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Forecast:
    """Predictions of future observations. They have a series axis if y has one.

    Attributes:
        mean: The expected values.
        sd: Their standard deviations, observation noise included. Infinite where the data do not
            identify the prediction.
    """

    mean: Float[np.ndarray, "h *p"]
    sd: Float[np.ndarray, "h *p"]


def forecast(ssm: StateSpace, y: Any, steps: int) -> Forecast:
    """Predict the given number of observations after y."""
    check_count("steps", steps)
    if not isinstance(ssm, StateSpace):
        raise TypeError(f"forecast needs a jssm.StateSpace; found {type(ssm).__name__}.")
    if changing := [name for name in AXES if varies(name, getattr(ssm, name))]:
        raise ValueError(
            f"{', '.join(changing)} varies in time and has no values past the data. Build the "
            "system for the longer span, append NaN to y, and read jssm.filter's forecast_mean."
        )
    y = as_floats(y)
    extra = steps + -(len(y) + steps) % _BLOCK
    result = filter(ssm, np.concatenate([y, np.full((extra, *y.shape[1:]), np.nan)]))
    ahead, shape = slice(len(y), len(y) + steps), (steps, *y.shape[1:])
    variance = np.diagonal(np.asarray(result.forecast_cov)[ahead], axis1=1, axis2=2)
    mean = np.array(result.forecast_mean)[ahead]
    return Forecast(mean=mean.reshape(shape), sd=np.sqrt(np.maximum(variance, 0)).reshape(shape))
