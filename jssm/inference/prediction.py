"""One-step predictions, and the state from which filtering can go on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jssm.base.linalg import variances
from jssm.inference.filtering import filter_task
from jssm.kalman.forward import Forward
from jssm.kalman.records import Answer
from jssm.routes.choose import run_on_host
from jssm.system.checks import check_values
from jssm.system.statespace import StateSpace, unchecked

_MOST_LOSS = np.finfo(float).eps ** (-1 / 2)


class Start(NamedTuple):
    """The distribution of a state, under the names that a `StateSpace` has for its first one."""

    initial_mean: Float[np.ndarray, " m"]
    initial_cov: Float[np.ndarray, "m m"]
    diffuse: Float[np.ndarray, "m q"]

    def of(self, ssm: StateSpace) -> StateSpace:
        """A copy of the system whose first state has this distribution."""
        return unchecked(ssm, **self._asdict())


class Predictions(NamedTuple):
    """The moments of each observation given those before it."""

    mean: Float[np.ndarray, "n p"]  # NaN where the variance is infinite
    var: Float[np.ndarray, "n p"]
    loglik: float
    rank: int  # the diffuse directions that these steps identify
    end: Start  # the state one step past the data
    well_conditioned: bool  # the covariance form kept at least half of its digits


def _task(forward: Forward) -> Answer:
    fields = filter_task(forward).value
    var = variances(fields["forecast_cov"])
    end = fields["predicted_mean"][-1], fields["predicted_finite_cov"][-1], fields["next_diffuse"]
    checks = forward.final.peak_var, _cancellation(forward, var)
    return Answer((fields["forecast_mean"], var, forward.totals.rank, end, *checks))


def _cancellation(forward: Forward, var: Float[Array, "n p"]) -> Any:
    """The most by which a prediction's variance is smaller than the start's terms in it."""
    Z = forward.timeline.Z
    terms = jnp.sum(Z**2 * variances(forward.ssm.initial_cov)[(None,) * (Z.ndim - 1)], axis=-1)
    return jnp.where(var > 0, jnp.atleast_2d(terms) / var, 0).max()


def _semidefinite(cov: np.ndarray, peak_var: np.ndarray) -> np.ndarray:
    """Undo rounding that has left a singular covariance indefinite.

    The change is of the size of that rounding, which each state's largest variance sets.
    """
    try:
        check_values({"initial_cov": cov})
    except ValueError:
        sd = np.sqrt(np.maximum(peak_var, np.diagonal(cov)))
        safe = np.where(sd > 0, sd, 1)
        values, vectors = np.linalg.eigh(cov / np.outer(safe, safe))
        factor = sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))
        return factor @ factor.T
    return cov


def is_noiseless(ssm: StateSpace) -> bool:
    """Whether the diffuse vector alone determines everything, as in a degenerate fit."""
    return not any(np.any(cov) for cov in (ssm.obs_cov, ssm.state_cov, ssm.initial_cov))


def predict(ssm: StateSpace, y: Float[np.ndarray, "n *p"]) -> Predictions:
    """The one-step predictions of y. Rows of NaN at its end make them a forecast."""
    outcome, n = run_on_host(_task, ssm, y), len(y)
    mean, var, rank, (state, cov, diffuse), peak_var, cancelled = outcome.value
    var = np.maximum(var[:n], 0)
    if is_noiseless(ssm):  # The augmented route leaves rounding in these zeros.
        var, cov = np.where(np.isinf(var), var, 0), np.zeros_like(cov)
    mean = np.where(np.isinf(var), np.nan, mean[:n])
    end, sound = Start(state, _semidefinite(cov, peak_var), diffuse), bool(cancelled < _MOST_LOSS)
    return Predictions(mean, var, float(outcome.loglik), int(rank), end, sound)
