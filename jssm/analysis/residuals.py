"""Standardised one-step errors, and the auxiliary residuals that find outliers and breaks."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jssm.analysis.passes import run
from jssm.analysis.predictions import Predictions, is_noiseless
from jssm.kalman.backward import Smoothed, run_backward
from jssm.kalman.forward import Forward
from jssm.kalman.health import Answer
from jssm.system.linalg import epsilon, variances
from jssm.system.statespace import StateSpace


def standardised(predictions: Predictions, y: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n p"]:
    """Each one-step error over its own standard deviation.

    It is NaN where y is missing or F-infinity is not zero, and zero for an exact prediction.
    """
    error, var = y - predictions.mean, predictions.var
    return np.where(var > 0, error / np.sqrt(np.where(var > 0, var, 1)), 0 * np.abs(error))


def _multipliers(step: Smoothed) -> tuple[Array, Array]:
    """u and R' r, and their variances (Durbin and Koopman, section 7.5)."""
    R, later = step.now.R, step.later
    var = jnp.concatenate([variances(step.D), variances(R.T @ later.N @ R)])
    return jnp.vstack([step.u, R.T @ later.r]), var


def _task(forward: Forward) -> Answer:
    columns, var = run_backward(forward, _multipliers)[1]
    # On the augmented route the estimate of the start takes up part of each variance.
    left = var - jnp.sum(columns[..., 1:] ** 2, axis=-1)
    return Answer((columns[..., 0], left, var.max(axis=0)))


def auxiliary(ssm: StateSpace, y: Float[np.ndarray, "n *p"]) -> Float[np.ndarray, "n p+r"]:
    """The t statistic of a shock to each observation and to each state disturbance at each step.

    For uncorrelated disturbances this is the smoothed disturbance over its standard deviation
    (Harvey and Koopman 1992). The disturbance's own variance cancels from that ratio, so the
    statistic exists also where the variance is zero (de Jong and Penzer 1998). It is NaN where the
    data say nothing of such a shock, and zero for a system that describes them without noise.
    """
    if is_noiseless(ssm):
        return np.zeros((len(y), sum(ssm.cross_cov.shape[-2:])))
    value, var, largest = run(_task, ssm, y).value
    seen = var > epsilon(var, 2 / 3) * largest
    return np.where(seen, value / np.sqrt(np.where(seen, var, 1)), np.nan)[: len(y)]
