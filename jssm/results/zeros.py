"""Which variances of a fit are zero, and which components vanish with them.

A search that ends at a variance of zero leaves a number such as 1e-16. Whether that is zero cannot
be told from its size, which has units, so it is judged by its effect on the log-likelihood.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection

import numpy as np
from jaxtyping import Bool

from jssm.models.constraints import Variance
from jssm.models.matrices import Covariance
from jssm.models.model import Model
from jssm.posing.problems import case_of
from jssm.results.history import History
from jssm.results.uncertainty import Uncertainty
from jssm.system.checks import AXES
from jssm.system.statespace import StateSpace

_NEGLIGIBLE = 1e-4  # a change in the log-likelihood: that of moving by 1.4% of a standard error
_ROUNDING = 100  # times the data's resolution: a standard deviation that is only their rounding


def _negligible(uncertainty: Uncertainty, converged: bool) -> set[str]:
    """The parameters that could be zero with no change that matters."""
    history, names, curvature = uncertainty.history, uncertainty.names, uncertainty._curvature
    values = np.array([history.params[name] for name in names])
    small = np.abs(curvature.gradient * values) + (values / curvature.unit) ** 2 / 2 < _NEGLIGIBLE
    if not converged:
        # Where one of several series is described exactly, the likelihood has no upper bound, and
        # the search lowers that series' variances until rounding stops it.
        case = case_of(history.model, history.whole.inputs)
        gauge = case.gauge[history.model._space.among(names)]
        small |= np.abs(values / gauge) < (_ROUNDING * case.resolution) ** 2
    held = {name for name in uncertainty.fixed if history.params[name] == 0}
    return held | set(itertools.compress(names, small))


def zero_variances(uncertainty: Uncertainty, converged: bool) -> list[str]:
    """The estimated variances that stand for zero, and the covariances that go with them.

    Being on a boundary is not enough. So is a correlation of one, and so is a variance that an
    unfinished search was still lowering. Those of a degenerate fit are exactly zero already.
    """
    model = uncertainty.history.model
    if not isinstance(model, Model) or np.isinf(uncertainty.loglik):
        return []
    edge = set(itertools.compress(uncertainty.names, uncertainty.boundary))
    small, zeros = _negligible(uncertainty, converged) if edge else set(), []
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
