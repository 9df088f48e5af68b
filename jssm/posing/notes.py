"""Notes on what the data do not determine, for the message of a fit."""

import jax
import numpy as np

from jssm.base.status import FitStatus
from jssm.data.series import Series
from jssm.estimation.problem import Estimate
from jssm.inference.smoothed import smoothed
from jssm.models.builders import ModelBuilder
from jssm.models.model import Model
from jssm.nongaussian.predictive import COUNTS
from jssm.posing.problems import case_of, free_numbers

_VANISHED, _UNBOUNDED = 1e-5, 1e4  # standard deviations, relative to the data's own steps
_SEPARATED = (
    "The likelihood rises without end as a variance grows, because the states can then separate "
    "successes from failures, or zeros from other counts. Fix that variance, or drop its term."
)


def _at_a_limit(model: Model, series: Series, estimate: Estimate) -> Estimate | None:
    """For non-Gaussian observations, what to report if the search has run off to no maximum."""
    if not model._family_of or estimate.values is None:
        return None
    free = np.abs(free_numbers(model, series, estimate.values))
    power = np.array([group.power for group in model._groups for _ in group.names])
    if not set(model._family_of.values()) & set(COUNTS):
        exact = np.all(free[power != 0] < _VANISHED)
        return estimate._replace(loglik=np.inf, status=FitStatus.DEGENERATE) if exact else None
    if estimate.status != FitStatus.CONVERGED and np.any(free[power > 0] > _UNBOUNDED):
        return Estimate.refused(FitStatus.NO_MODE, _SEPARATED)
    return None


def with_notes(model: Model, series: Series, estimate: Estimate) -> Estimate:
    """The estimate, with a note on any states or columns that the data do not determine."""
    if limit := _at_a_limit(model, series, estimate):
        return limit
    if estimate.values is None or (estimate.identified and series.y.ndim == 1):
        return estimate
    case, notes = case_of(model, series), [estimate.note] * bool(estimate.note)
    if not estimate.identified and np.isfinite(estimate.loglik):
        # The answer does not depend on the noise, so take the kind that is easiest to smooth.
        ssm = jax.device_get(ModelBuilder(model).system(estimate.values, case.known, None)[0])
        silent = {n: 0 * getattr(ssm, n) for n in ("state_cov", "cross_cov", "initial_cov")}
        ssm = ssm.replace(obs_cov=np.eye(len(ssm.obs_cov)), **silent)
        lost = np.isinf(smoothed(ssm, 0 * case.y.reshape(len(case.y), -1)).state.sd[0])
        if lost.any():
            notes.append(
                f"These states are unidentified: {', '.join(np.array(model._state_names)[lost])}. "
                "The data cannot tell them apart, or never show them, so their values mean "
                "nothing. The signal is not affected. Drop the redundant terms."
            )
    counts = np.count_nonzero(~np.isnan(case.y.reshape(len(case.y), -1)), axis=0)
    needed = max(1, case.diffuse // len(counts)) + 1
    if len(counts) > 1 and counts.min() < needed:
        notes.append(
            f"The columns of y at positions {np.flatnonzero(counts < needed).tolist()} have fewer "
            f"than {needed} observed values, so the parameters that belong to them alone are "
            "unidentified."
        )
    return estimate._replace(note=" ".join(notes))
