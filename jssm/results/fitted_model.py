"""What the fits that take a system or a tree return."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from jssm.base.status import ConvergenceWarning, FitStatus


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FittedModel:
    """The output of `jssm.fit_em` and `jssm.multiscale.fit`.

    Attributes:
        model: The model that was given, with the estimates in place of its values, in float64.
        loglik: Its log-likelihood.
        status: A `jssm.FitStatus`.
        history: The log-likelihood at the start, after each step of EM, and at the end.
    """

    model: Any
    loglik: float
    status: FitStatus
    history: Float[np.ndarray, " steps"] = dataclasses.field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum."""
        return self.status == FitStatus.CONVERGED

    @property
    def message(self) -> str:
        """The status in words."""
        return self.status.message


def fitted_model(model: Any, history: list[float], status: FitStatus) -> FittedModel:
    """The result, with a warning to the caller's caller unless it converged."""
    if status != FitStatus.CONVERGED:
        warnings.warn(status.message, ConvergenceWarning, stacklevel=3)
    return FittedModel(model=model, loglik=history[-1], status=status, history=np.array(history))
