"""One-step predictions, and the state from which filtering can go on."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jssm.base.batching import where
from jssm.base.linalg import variances
from jssm.base.namespace import xp
from jssm.inference.filtering import moments_of
from jssm.kalman.forward import Forward, join
from jssm.kalman.records import Answer, Belief
from jssm.kalman.timeline import Slice, scan_run
from jssm.routes.host import run_on_host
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
    settled: Bool[np.ndarray, " m"]  # the states whose variances in `end` did so


def one_step_moments(forward: Forward, so_far: Any = None) -> tuple[Array, Array]:
    """The mean and variance of each observation given those before it, (n, p) each."""

    def step(_: None, now: Slice, inputs: tuple[Belief, Any]) -> tuple[None, tuple[Array, Array]]:
        mean, cov, diffuse = moments_of(now.Z, *inputs)
        return None, (mean + now.d, xp.where(diffuse.any(axis=1), xp.inf, variances(cov + now.H)))

    stacks = []
    for run, record in zip(forward.runs, forward.records, strict=True):
        starts = jax.tree.map(lambda x: x[:-1], None if run.start else so_far)
        stacks.append(scan_run(step, None, forward.timeline, run, (record.before, starts))[1])
    return join(stacks)


def _task(n: Array, forward: Forward) -> Answer:
    so_far = None if forward.estimate is None else (forward.running_estimates(), forward.loadings())
    mean, var = one_step_moments(forward, so_far)
    # The state after n steps is the final one, unless the series has been padded.
    run, A = forward.runs[-1], forward.ssm.diffuse
    place = xp.minimum(n, run.stop - 1) - run.start
    inner = jax.tree.map(lambda x: x[place], forward.records[-1].before)
    belief = where(n == run.stop, forward.final, inner)
    start = None if run.start else jax.tree.map(lambda x: x[n], so_far)
    a, P, B = moments_of(xp.eye(len(A), dtype=A.dtype), belief, start)
    end = a, P, B if B.shape[1] else xp.zeros_like(A)
    settled = forward.factored | (variances(P) * _MOST_LOSS > belief.peak_var)
    checks = belief.peak_var, _cancellation(forward, var), settled
    return Answer((mean, var, forward.totals.rank, end, *checks))


def _cancellation(forward: Forward, var: Float[Array, "n p"]) -> Any:
    """The most by which a prediction's variance is smaller than the start's terms in it."""
    Z = forward.timeline.Z
    terms = xp.sum(Z**2 * variances(forward.ssm.initial_cov)[(None,) * (Z.ndim - 1)], axis=-1)
    return xp.where(var > 0, xp.atleast_2d(terms) / var, 0).max()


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
    mean, var, rank, (state, cov, diffuse), peak_var, cancelled, settled = outcome.value
    var = np.maximum(var[:n], 0)
    if is_noiseless(ssm):  # The augmented route leaves rounding in these zeros.
        var, cov = np.where(np.isinf(var), var, 0), np.zeros_like(cov)
    mean = np.where(np.isinf(var), np.nan, mean[:n])
    end, sound = Start(state, _semidefinite(cov, peak_var), diffuse), bool(cancelled < _MOST_LOSS)
    return Predictions(mean, var, float(outcome.loglik), int(rank), end, sound, settled)
