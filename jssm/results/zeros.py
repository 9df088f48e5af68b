"""Which variances of a fit are zero, and which components vanish with them.

A search that ends at a variance of zero leaves a number such as 1e-16. Whether that is zero cannot
be told from its size, which has units, so it is judged by its effect on the log-likelihood.
"""

import dataclasses
import math
from collections.abc import Collection

import numpy as np
from jaxtyping import Bool

from jssm.models.constraints import Variance
from jssm.models.matrices import Covariance
from jssm.models.model import Model
from jssm.results.history import History
from jssm.results.uncertainty import Uncertainty
from jssm.system.checks import AXES
from jssm.system.statespace import StateSpace

_NEGLIGIBLE = 1e-4  # a change in the log-likelihood: that of moving by 1.4% of a standard error


def zero_variances(uncertainty: Uncertainty) -> list[str]:
    """The estimated variances that are zero, and the covariances that go with them.

    Being on a boundary is not enough. So is a correlation of one, and so is a variance that an
    unfinished search was still lowering.
    """
    model, params, names = uncertainty.history.model, uncertainty.history.params, uncertainty.names
    if not isinstance(model, Model) or not uncertainty.boundary.any():
        return []
    values, change = np.array([params[name] for name in names]), np.zeros(len(names))
    if np.isfinite(uncertainty.loglik):  # In a degenerate fit every variance is zero.
        curvature = uncertainty._curvature
        change = np.abs(curvature.gradient * values) + (values / curvature.unit) ** 2 / 2
    small = {name for name, x in zip(names, change, strict=True) if x < _NEGLIGIBLE}
    small |= {name for name in uncertainty.fixed if params[name] == 0}
    edge, zeros = {n for n, flag in zip(names, uncertainty.boundary, strict=True) if flag}, []
    for group in model._groups:
        if isinstance(group, Variance | Covariance):
            rows, columns = np.tril_indices(math.isqrt(2 * len(group.names)))
            for i in range(rows[-1] + 1):
                row = [group.names[j] for j in np.flatnonzero((rows == i) | (columns == i))]
                if row[i] in edge and small.issuperset(row):
                    zeros += row
    return zeros


def system_without(history: History, zeros: Collection[str]) -> StateSpace:
    """The fitted system with the named parameters at exactly zero."""
    if not zeros:
        return history.ssm
    return dataclasses.replace(history, params={**history.params, **dict.fromkeys(zeros, 0.0)}).ssm


def nonzero(ssm: StateSpace, name: str) -> Bool[np.ndarray, "..."]:
    """Which entries of a field of the system differ from zero at some step."""
    flags = np.asarray(getattr(ssm, name)) != 0
    return np.asarray(flags.any(axis=tuple(range(flags.ndim - len(AXES[name])))))


def contributions(ssm: StateSpace) -> Bool[np.ndarray, "p m"]:
    """Which states can add anything but zero to each series."""
    moving = nonzero(ssm, "selection") @ nonzero(ssm, "state_cov").any(axis=1)
    for name in ("diffuse", "initial_cov", "initial_mean", "state_intercept"):
        moving |= nonzero(ssm, name).reshape(len(moving), -1).any(axis=1)
    transition = nonzero(ssm, "transition")
    while (reached := transition @ moving & ~moving).any():
        moving |= reached
    return nonzero(ssm, "design") & moving[None]
