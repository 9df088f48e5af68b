"""The loop of the EM algorithm, and the rule that stops it."""

from collections.abc import Callable
from typing import Any

from jssm.base.progress import advance
from jssm.base.status import FitStatus

EM_STEPS = 2000
_REMAINING_GAIN = 1e-6


def run_em(step: Callable[[Any], Any], point: Any, limit: int) -> tuple[Any, list, FitStatus]:
    """Iterate `step`, which returns the log-likelihood of its argument and the next point.

    EM's gains shrink by a nearly constant ratio, so one small gain proves little. It stops when the
    sum of all gains to come, at the ratio of the last two, is small (Aitken's estimate).
    """
    loglik, proposal = step(point)
    history, last = [loglik], 0.0
    while len(history) <= limit:
        loglik, following = step(proposal)
        gain = loglik - history[-1]
        if not gain > 0:  # In exact arithmetic EM never loses, so rounding has the last word.
            at_rest = gain > -_REMAINING_GAIN and last < _REMAINING_GAIN**0.5
            return point, history, FitStatus.CONVERGED if at_rest else FitStatus.STALLED
        point, proposal = proposal, following
        history.append(loglik)
        advance("steps")
        if max(last, gain) < _REMAINING_GAIN and gain * last < _REMAINING_GAIN * (last - gain):
            return point, history, FitStatus.CONVERGED
        last = gain
    return point, history, FitStatus.STEP_LIMIT
