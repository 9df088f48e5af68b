"""How a fit ended."""

import enum


class FitStatus(enum.StrEnum):
    """How the fit of one series ended. The members are strings, and compare equal to them."""

    CONVERGED = "converged"
    STEP_LIMIT = "step_limit"
    STALLED = "stalled"
    DEGENERATE = "degenerate"
    NOT_FINITE = "not_finite"
    TOO_SHORT = "too_short"
    INVALID_DATA = "invalid_data"

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    FitStatus.CONVERGED: "The optimiser converged.",
    FitStatus.STEP_LIMIT: "The optimiser did not converge within max_steps. Raise max_steps.",
    FitStatus.STALLED: (
        "The optimiser stopped short of a maximum. It may be at the edge of the parameter space; "
        "try another start or a simpler model."
    ),
    FitStatus.DEGENERATE: (
        "The fit is degenerate: the model describes the data exactly with no noise, so every "
        "variance is zero and the likelihood has no upper bound."
    ),
    FitStatus.NOT_FINITE: "The log-likelihood is not finite at the starting values.",
    FitStatus.TOO_SHORT: "The series has too few observations for the model.",
    FitStatus.INVALID_DATA: "The series is not an array of finite numbers and NaN.",
}


class ConvergenceWarning(UserWarning):
    """A fit ended without converging. Its `status` and `message` say why."""
