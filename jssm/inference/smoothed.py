"""Smoothed states, signals and parts of the signal, as means and standard deviations."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jssm.base.linalg import epsilon, inverse_or_zero, variances
from jssm.base.namespace import xp
from jssm.inference.prediction import is_noiseless
from jssm.inference.smoothing import smooth_task
from jssm.kalman.backward import run_backward
from jssm.kalman.forward import Forward
from jssm.kalman.records import Answer, BackwardStep
from jssm.kalman.smoother import step_moments
from jssm.routes.host import run_on_host
from jssm.system.checks import AXES
from jssm.system.statespace import StateSpace, unchecked

Observations = Float[np.ndarray, "n p"]
_Columns = tuple[slice, Float[np.ndarray, "*#n p k"]]  # some states, and their columns of Z


class Moments(NamedTuple):
    """Means and standard deviations. What the data do not identify has NaN and infinity."""

    mean: Float[np.ndarray, "n k"]
    sd: Float[np.ndarray, "n k"]


class Smoothed(NamedTuple):
    """The moments of the state, the signal, the noise and each part, given all the data."""

    state: Moments
    signal: Moments
    noise: Moments
    parts: list[Moments]


def _moments(mean: np.ndarray, var: np.ndarray) -> Moments:
    return Moments(np.where(np.isinf(var), np.nan, mean), np.sqrt(np.maximum(var, 0)))


def _task(_: Array, forward: Forward) -> Answer:
    answer = smooth_task(forward)
    fields = answer.value
    names = "state", "signal", "obs_disturbance"
    kept = {name: (fields[f"{name}_mean"], variances(fields[f"{name}_cov"])) for name in names}
    return answer._replace(value=(kept, fields["state_cov"]))


def parts_task(parts: Sequence[tuple[int, int]], forward: Forward) -> Answer:
    """The means and variances of what some ranges of states add to y, and last of the noise."""
    answer, Z = smooth_task(forward), forward.timeline.Z
    fields, Z = answer.value, Z if Z.ndim == 3 else Z[None]
    means, spreads = [], []
    for own in itertools.starmap(slice, parts):
        means.append(xp.sum(Z[..., own] * fields["state_mean"][:, None, own], axis=-1))
        spreads.append(xp.sum(Z[..., own] @ fields["state_cov"][:, own, own] * Z[..., own], -1))
    means.append(fields["obs_disturbance_mean"])
    spreads.append(variances(fields["obs_disturbance_cov"]))
    return answer._replace(value=(xp.stack(means, -1), xp.stack(spreads, -1)))


def part_means_task(parts: Sequence[tuple[int, int]], forward: Forward) -> Answer:
    """The means of `parts_task` alone, on the exact route. They cost m^2 a step, and not m^3."""

    def emit(step: BackwardStep) -> tuple[Any, None]:
        (a, P, _, B, *_), Z = step.record.before, step.now.Z
        terms = xp.abs(P) @ xp.abs(step.here.r)
        if B is not None:
            terms = terms + xp.abs(B) @ xp.abs(step.here.delta)
        own = [Z[:, i] @ step.state[i] for i in itertools.starmap(slice, parts)]
        noise = step_moments(step).noise[: len(Z)]
        return (xp.hstack([*own, noise]), xp.abs(Z) @ (xp.abs(a) + terms)), None

    means, terms = run_backward(forward, emit).stacked
    # How far the terms have cancelled, beside the data or the largest part at that step.
    size = xp.abs(xp.where(forward.timeline.observed, forward.timeline.y, 0)).max(axis=0)
    cancelled = terms[..., 0] * inverse_or_zero(xp.maximum(xp.abs(means).max(axis=2), size[None]))
    loss = forward.sums.losses[0] * xp.maximum(forward.sums.losses[0], cancelled.max())
    return Answer((means, xp.zeros(0, means.dtype)), loss, loss)


def smoothed(ssm: StateSpace, y: Observations, parts: Sequence[_Columns] = ()) -> Smoothed:
    """Smooth y. Each of the parts is some states' contribution to the signal."""
    (found, cov), n = run_on_host(_task, ssm, y).value, len(y)
    each = {name: _moments(mean[:n], var[:n]) for name, (mean, var) in found.items()}
    state = each["state"]
    if parts and np.isinf(state.sd).any():
        sums = _as_signals(ssm, y, parts)
    else:
        means = [(Z @ state.mean[:, own, None])[..., 0] for own, Z in parts]
        sums = list(map(_moments, means, [np.sum(Z @ cov[:n, i, i] * Z, -1) for i, Z in parts]))
    return Smoothed(state, each["signal"], each["obs_disturbance"], sums)


def _as_signals(ssm: StateSpace, y: np.ndarray, parts: Sequence[_Columns]) -> list[Moments]:
    """The parts as further series that are never observed.

    A sum of unidentified states can be identified, which their own covariance no longer shows.
    """
    p, extra = y.shape[1], y.shape[1] * len(parts)

    def widened(name: str) -> np.ndarray:
        value = np.asarray(getattr(ssm, name))
        return np.pad(value, [(0, extra * (axis == "p")) for axis in AXES[name].rjust(value.ndim)])

    fields = {name: widened(name) for name in AXES}
    fields["obs_cov"] = fields["obs_cov"] + np.diag(np.arange(p + extra) >= p)
    for i, (own, columns) in enumerate(parts, start=1):
        fields["design"][..., i * p : (i + 1) * p, own] = columns
    wide = unchecked(ssm, **fields)
    signal = smoothed(wide, np.pad(y, ((0, 0), (0, extra)), constant_values=np.nan)).signal
    means, sds = (np.split(x[:, p:], len(parts), axis=1) for x in signal)
    return [Moments(*pair) for pair in zip(means, sds, strict=True)]


def _multipliers(step: BackwardStep) -> tuple[tuple[Array, Array], None]:
    """u and R' r, and their variances (Durbin and Koopman, section 7.5)."""
    R, later = step.now.R, step.later
    var = xp.concatenate([variances(step.D), variances(R.T @ later.N @ R)])
    return (xp.vstack([step.u, R.T @ later.r]), var), None


def _multipliers_task(_: Array, forward: Forward) -> Answer:
    columns, var = (backward := run_backward(forward, _multipliers)).stacked
    # On the augmented route the estimate of the start takes up part of each variance.
    left = var - xp.sum(columns[..., 1:] ** 2, axis=-1)
    return Answer((columns[..., 0], left, var.max(axis=0)), backward.loss, backward.loss)


def auxiliary(ssm: StateSpace, y: Float[np.ndarray, "n *p"]) -> Float[np.ndarray, "n p+r"]:
    """The t statistic of a shock to each observation and to each state disturbance at each step.

    For uncorrelated disturbances this is the smoothed disturbance over its standard deviation
    (Harvey and Koopman 1992). The disturbance's own variance cancels from that ratio, so the
    statistic exists also where the variance is zero (de Jong and Penzer 1998). It is NaN where the
    data say nothing of such a shock, and zero for a system that describes them without noise.
    """
    if is_noiseless(ssm):
        return np.zeros((len(y), sum(ssm.cross_cov.shape[-2:])))
    value, var, largest = run_on_host(_multipliers_task, ssm, y).value
    seen = var > epsilon(var, 2 / 3) * largest
    return np.where(seen, value / np.sqrt(np.where(seen, var, 1)), np.nan)[: len(y)]
