"""Codes that travel with a result, also under `jit` and `vmap`."""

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
    Status.INVALID_DATA: "y holds an infinite value. Mark a missing value with NaN.",
    Status.INVALID_SYSTEM: (
        "The system has a non-finite entry or an invalid covariance. Build it outside jit to get "
        "an error that names the field."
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


# These carry `[a | A]` to the end, and so have no use for a rank pattern.
AUGMENTING = (Route.AUGMENTED, Route.PARALLEL)
