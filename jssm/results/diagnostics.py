"""Tests of standardised residuals (Durbin and Koopman, section 2.12)."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jssm.base.arguments import check_count
from jssm.inference.prediction import Predictions

Residuals = Float[np.ndarray, " n"]
ByLag = Float[np.ndarray, " lags"]
_FEWEST = 4
_TESTS = "ljung_box", "normality", "heteroskedasticity"


class Statistic(NamedTuple):
    """The outcome of one test."""

    statistic: float
    df: int
    p_value: float


def obstacle(residuals: Residuals) -> str | None:
    """Why the residuals cannot be tested, if they cannot."""
    known = residuals[~np.isnan(residuals)]
    if len(known) < _FEWEST:
        return f"there are {len(known)} residuals, and the tests need {_FEWEST}"
    return "the residuals are all equal" if np.ptp(known) == 0 else None


def autocorrelations(residuals: Residuals, lags: int) -> tuple[ByLag, ByLag]:
    """The autocorrelations from lag one, and their variances for white noise.

    Gaps keep their places, so that lag 12 stays a year. A lag with no pairs has variance zero.
    """
    known = ~np.isnan(residuals)
    e, n = np.where(known, residuals - np.nanmean(residuals), 0), known.sum()
    check_count("lags", lags)
    if lags >= n:
        raise ValueError(f"lags must be less than the {n} residuals; found {lags}.")
    products = np.array([e[k:] @ e[:-k] for k in range(1, lags + 1)])
    pairs = np.array([np.sum(known[k:] & known[:-k]) for k in range(1, lags + 1)])
    return products / (e @ e), pairs / (n * (n + 2))


def diagnose(
    residuals: Residuals, lags: int | None = None, fitted: int = 0
) -> dict[str, Statistic]:
    """Ljung and Box's test, Bowman and Shenton's test of normality, and a variance ratio.

    Where there is an `obstacle`, each test is NaN with no degrees of freedom.

    Args:
        residuals: Standardised residuals, with NaN where there is none.
        lags: The autocorrelations to test. By default the root of their number, plus `fitted`.
        fitted: The degrees of freedom that estimation has taken from the Ljung-Box statistic.
    """
    from scipy import special  # Slow to import.

    if obstacle(residuals):
        return dict.fromkeys(_TESTS, Statistic(np.nan, 0, np.nan))
    e = residuals[~np.isnan(residuals)]
    n = len(e)
    lags = min(math.isqrt(n) + fitted, n - 1) if lags is None else lags
    r, var = autocorrelations(residuals, lags)
    Q, df = np.sum(r[var > 0] ** 2 / var[var > 0]), max(int(np.count_nonzero(var)) - fitted, 0)
    z = (e - e.mean()) / e.std()
    N = n * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24)
    h = round(n / 3)
    with np.errstate(divide="ignore", invalid="ignore"):
        H = np.sum(e[-h:] ** 2) / np.sum(e[:h] ** 2)
    tail = min(special.fdtr(h, h, H), special.fdtrc(h, h, H))
    found = (
        Statistic(float(Q), df, float(special.chdtrc(df, Q)) if df else np.nan),
        Statistic(float(N), 2, float(special.chdtrc(2, N))),
        Statistic(float(H), h, float(2 * tail)),
    )
    return dict(zip(_TESTS, found, strict=True))


def standardised(predictions: Predictions, y: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n p"]:
    """Each one-step error over its own standard deviation.

    It is NaN where y is missing or F-infinity is not zero, and zero for an exact prediction.
    """
    error, var = y - predictions.mean, predictions.var
    return np.where(var > 0, error / np.sqrt(np.where(var > 0, var, 1)), 0 * np.abs(error))
