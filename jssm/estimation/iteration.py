"""Fits that take a model and return a better one: their result, and the loop of EM."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from jssm.estimation.status import ConvergenceWarning, FitStatus

EM_STEPS = 2000
_REMAINING_GAIN = 1e-6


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


def report(model: Any, history: list[float], status: FitStatus) -> FittedModel:
    """The result, with a warning to the caller's caller unless it converged."""
    if status != FitStatus.CONVERGED:
        warnings.warn(status.message, ConvergenceWarning, stacklevel=3)
    return FittedModel(model=model, loglik=history[-1], status=status, history=np.array(history))


def read_names(estimate: Iterable[str] | str, allowed: tuple[str, ...]) -> tuple[str, ...]:
    """Check the names of the fields to estimate."""
    names = (estimate,) if isinstance(estimate, str) else tuple(estimate)
    if unknown := [name for name in names if name not in allowed]:
        raise ValueError(f"estimate may name {', '.join(allowed)} here; found {unknown[0]!r}.")
    return tuple(name for name in allowed if name in names)


def run_em(
    step: Callable[[Any], tuple[float, Any]], start: Any, limit: int
) -> tuple[Any, list[float], FitStatus]:
    """Iterate `step`, which returns the log-likelihood of its argument and the next point.

    EM's gains shrink by a nearly constant ratio, so one small gain proves little. It stops when the
    sum of all gains to come, at the ratio of the last two, is small (Aitken's estimate).
    """
    point, (loglik, proposal) = start, step(start)
    history, last = [loglik], 0.0
    while len(history) <= limit:
        loglik, following = step(proposal)
        gain = loglik - history[-1]
        if not gain > 0:  # In exact arithmetic EM never loses, so rounding has the last word.
            at_rest = gain > -_REMAINING_GAIN and last < _REMAINING_GAIN**0.5
            return point, history, FitStatus.CONVERGED if at_rest else FitStatus.STALLED
        point, proposal = proposal, following
        history.append(loglik)
        if max(last, gain) < _REMAINING_GAIN and gain * last < _REMAINING_GAIN * (last - gain):
            return point, history, FitStatus.CONVERGED
        last = gain
    return point, history, FitStatus.STEP_LIMIT
