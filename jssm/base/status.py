"""The codes that say how a pass over the data or a fit has ended, and which route ran."""

import enum


class Status(enum.IntEnum):
    """How a pass over the data ended. Compare with `==`, or read `Status(int(code)).message`."""

    OK = 0
    UNIDENTIFIED = 1
    IMPOSSIBLE = 2
    INACCURATE = 3
    PLAN_MISMATCH = 4
    INVALID_DATA = 5
    INVALID_SYSTEM = 6
    NO_MODE = 7

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "All is well.",
    Status.UNIDENTIFIED: (
        "The data leave some diffuse directions unidentified. States that depend on them have "
        "infinite variance; everything else is exact."
    ),
    Status.IMPOSSIBLE: (
        "An observation differs from a prediction that has zero variance, so the log-likelihood "
        "is minus infinity. Give the model some noise."
    ),
    Status.INACCURATE: (
        "Rounding or overflow would spoil the result on this route. Use method='auto' and "
        "float64, and make states diffuse in place of giving them a huge variance."
    ),
    Status.PLAN_MISMATCH: (
        "plan does not fit this system or the gaps in this y. Make a new one with "
        "jssm.plan(ssm, y), or leave plan out."
    ),
    Status.INVALID_DATA: (
        "y holds an infinite value, or one that its family cannot take. Mark a missing value with "
        "NaN."
    ),
    Status.INVALID_SYSTEM: (
        "The system has a non-finite entry or an invalid covariance. Build it outside jit to get "
        "an error that names the field."
    ),
    Status.NO_MODE: (
        "The posterior of the states has no mode that could be found, so there is no likelihood. "
        "It rises without end where counts are all zero, in the series, in one season or after an "
        "intervention, and where regressors separate successes from failures. Drop that term, or "
        "give its state a finite initial variance."
    ),
}


class Route(enum.IntEnum):
    """The route that produced a result. Its lower-case name is the `method` that asks for it."""

    EXACT = 0
    MULTIVARIATE = 1
    SQUARE_ROOT = 2
    AUGMENTED = 3
    COLLAPSED = 4
    PARALLEL = 5


# These carry `[a | A]` through the diffuse phase, and so have no use for a rank pattern.
AUGMENTING = (Route.AUGMENTED, Route.COLLAPSED, Route.PARALLEL)


class FitStatus(enum.StrEnum):
    """How the fit of one series ended. The members are strings, and compare equal to them."""

    CONVERGED = "converged"
    STEP_LIMIT = "step_limit"
    STALLED = "stalled"
    DEGENERATE = "degenerate"
    NOT_FINITE = "not_finite"
    TOO_SHORT = "too_short"
    INVALID_DATA = "invalid_data"
    NO_MODE = "no_mode"

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _FIT_MESSAGES[self]


_FIT_MESSAGES = {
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
    FitStatus.NO_MODE: Status.NO_MODE.message,
}


class ConvergenceWarning(UserWarning):
    """A fit ended without converging. Its `status` and `message` say why."""

    __module__ = "jssm"  # for pickles
