"""Smoothed states, signals and parts of the signal, as means and standard deviations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jssm.analysis.passes import run
from jssm.kalman.forward import Forward
from jssm.kalman.health import Answer
from jssm.kalman.smoothing import smooth_task
from jssm.system.linalg import variances
from jssm.system.statespace import StateSpace, unchecked

Part = tuple[slice, Float[np.ndarray, "*n p k"]]  # some states, and their columns of the design


class Moments(NamedTuple):
    """What the data do not identify has a mean of NaN and an infinite standard deviation."""

    mean: Float[np.ndarray, "n k"]
    sd: Float[np.ndarray, "n k"]


class Smoothed(NamedTuple):
    """Everything is given all the data."""

    state: Moments
    signal: Moments
    noise: Moments
    parts: list[Moments]


def _moments(mean: np.ndarray, var: np.ndarray) -> Moments:
    return Moments(np.where(np.isinf(var), np.nan, mean), np.sqrt(np.maximum(var, 0)))


def _task(forward: Forward) -> Answer:
    answer = smooth_task(forward)
    fields = answer.value
    kept = {
        name: (fields[f"{name}_mean"], variances(fields[f"{name}_cov"]))
        for name in ("state", "signal", "obs_disturbance")
    }
    return answer._replace(value=(kept, fields["state_cov"]))


def smoothed(ssm: StateSpace, y: Float[np.ndarray, "n p"], parts: Sequence[Part] = ()) -> Smoothed:
    """Smooth y. Each of the parts is some states' contribution to the signal."""
    (found, cov), n = run(_task, ssm, y).value, len(y)
    each = {name: _moments(mean[:n], var[:n]) for name, (mean, var) in found.items()}
    state = each["state"]
    if parts and np.isinf(state.sd).any():
        sums = _as_signals(ssm, y, parts)
    else:
        sums = [
            _moments(
                (Z @ state.mean[:, own, None])[..., 0], np.sum((Z @ cov[:n, own, own]) * Z, axis=-1)
            )
            for own, Z in parts
        ]
    return Smoothed(state, each["signal"], each["obs_disturbance"], sums)


def _as_signals(ssm: StateSpace, y: np.ndarray, parts: Sequence[Part]) -> list[Moments]:
    """The parts as further series that are never observed.

    A sum of unidentified states can be identified, which their own covariance no longer shows.
    """
    p, extra = y.shape[1], y.shape[1] * len(parts)

    def widened(value: np.ndarray, *axes: int) -> np.ndarray:
        return np.pad(value, [(0, extra * (i in axes)) for i in range(-value.ndim, 0)])

    Z = widened(np.asarray(ssm.design), -2)
    for i, (own, columns) in enumerate(parts, start=1):
        Z[..., i * p : (i + 1) * p, own] = columns
    wide = unchecked(
        ssm,
        design=Z,
        obs_cov=widened(np.asarray(ssm.obs_cov), -2, -1) + np.diag(np.arange(p + extra) >= p),
        cross_cov=widened(np.asarray(ssm.cross_cov), -1),
        obs_intercept=widened(np.asarray(ssm.obs_intercept), -1),
    )
    signal = smoothed(wide, np.pad(y, ((0, 0), (0, extra)), constant_values=np.nan)).signal
    means, sds = (np.split(x[:, p:], len(parts), axis=1) for x in signal)
    return [Moments(*pair) for pair in zip(means, sds, strict=True)]
