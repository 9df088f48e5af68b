"""Inputs that are well posed but badly scaled or barely identified, and some never identified.

`HARD` and `UNIDENTIFIED` map a name to a function that returns `(StateSpace, y)`. The functions'
arguments make harsher inputs of the same kind.
"""

import numpy as np

from jssm import StateSpace
from tests.systems import (
    arma,
    cycle,
    observe,
    polynomial,
    regressors,
    seasonal,
    structural,
    with_gaps,
)

N = 60
LEVEL = polynomial(0.5)


def _noise(seed, n=N):
    return np.random.default_rng(seed).normal(size=n)


def units(unit):
    ssm = structural(polynomial(0.5 * unit**2, 0.1 * unit**2), noise=unit**2)
    return ssm, observe(ssm, N, delta=5 * unit)


def scaled_regressors(*scales):
    ssm = structural(LEVEL, regressors(*(s * _noise(i + 1) for i, s in enumerate(scales))))
    return ssm, observe(ssm, N, delta=2 / np.array([1, *scales]))


def timestamp_regressor(start=1.7e9, step=60.0):
    ssm = structural(LEVEL, regressors(start + step * np.arange(N)))
    return ssm, observe(ssm, N, delta=np.array([-start / step, 1 / step]) / 4)


def year_and_its_square(degree=2, per_year=1):
    year = 1960 + np.arange(N) / per_year
    ssm = structural(LEVEL, regressors(*(year**k for k in range(1, degree + 1))))
    return ssm, observe(ssm, N) + 0.01 * (year[:, None] - 1980) ** 2


def slow_harmonics(harmonics=3, period=365.25, n=800):
    cycles = [cycle(period / k, 1e-4) for k in range(1, harmonics + 1)]
    ssm = structural(polynomial(0.01, 1e-6), *cycles)
    return ssm, observe(ssm, n, delta=np.r_[10, 0.01, np.ones(2 * harmonics)])


def long_leading_gap(gap=1000, component=None):
    ssm = structural(component or polynomial(0.5, 0.1))
    return ssm, np.vstack([np.full((gap, 1), np.nan), observe(ssm, 40, delta=1.0)])


def faded_slope(damping=0.9, gap=1000):
    """A damped trend, whose diffuse slope has all but died out when the data begin."""
    return long_leading_gap(gap, (np.eye(1, 2), np.array([[1, 1], [0, damping]]), np.eye(2)))


def large_offset(offset=1e8):
    ssm = structural(polynomial(0.5, 0.1), seasonal(7, 0.2))
    return ssm, observe(ssm, N) + offset


def near_unit_root(distance=1e-10):
    ssm = structural(polynomial(0.0), stationary=arma([1 - distance], []), noise=0.5)
    return ssm, observe(ssm, N)


def loud_idle_state(loudness=1e12):
    idle = np.zeros((1, 1)), np.array([[0.5]]), np.array([[loudness]])
    ssm = structural(polynomial(1e-6), stationary=idle, noise=1e-6)
    return ssm, observe(ssm, N)


def spline_near_tie(tie=1e-6):
    spacing = np.r_[tie, np.random.default_rng(0).uniform(0.1, 2, N - 1)]
    ssm = StateSpace(
        design=[[1, 0]],
        obs_cov=[[1]],
        transition=[[[1, h], [0, 1]] for h in spacing],
        state_cov=[[[h**3 / 3, h**2 / 2], [h**2 / 2, h]] for h in spacing],
    )
    return ssm, observe(ssm, N, delta=1.0)


def timestamp_with_arima_errors():
    time = 1.7e9 + 3600.0 * np.arange(N)
    ssm = structural(LEVEL, regressors(time), stationary=arma([0.5], [0.25]), noise=0.0)
    return ssm, observe(ssm, N)


def late_dummy_and_timestamp():
    ssm = structural(LEVEL, regressors(1.7e9 + 60.0 * np.arange(N), np.arange(N) >= 45))
    return ssm, observe(ssm, N, delta=np.array([1, 0, 4]))


def series_in_different_units(ratio=1e12):
    unit = np.array([1 / ratio, ratio])
    ssm = StateSpace(
        design=unit[:, None] * [[1, 0], [0.5, 1]],
        obs_cov=np.outer(unit, unit) * [[1, 0.3], [0.3, 2]],
        transition=np.eye(2),
        state_cov=[[0.5, 0.1], [0.1, 0.2]],
    )
    return ssm, with_gaps(observe(ssm, N, delta=3.0), (0, 0), (5, 1))


def collinear_regressors(scale=1.0, ratio=2.0):
    x = scale * _noise(1)
    ssm = structural(LEVEL, regressors(x, ratio * x))
    return ssm, observe(ssm, N, delta=np.array([1, 1 / scale, 0]))


def one_month_never_seen(period=12):
    ssm = structural(polynomial(0.5, 0.1), seasonal(period, 0.2))
    return ssm, with_gaps(observe(ssm, 72, delta=1.0), slice(3, None, period))


def unobserved_state():
    ssm = structural(LEVEL, regressors(np.zeros(N)))
    return ssm, observe(ssm, N, delta=1.0)


HARD = {
    "tiny_units": lambda unit=1e-12: units(unit),
    "huge_units": lambda unit=1e12: units(unit),
    "tiny_regressor": lambda scale=1e-9: scaled_regressors(scale),
    "huge_regressor": lambda scale=1e9: scaled_regressors(scale),
    "mixed_regressors": lambda scale=1e8: scaled_regressors(scale, 1 / scale),
    "timestamp_regressor": timestamp_regressor,
    "year_and_its_square": year_and_its_square,
    "slow_harmonics": slow_harmonics,
    "long_leading_gap": long_leading_gap,
    "large_offset": large_offset,
    "near_unit_root": near_unit_root,
    "loud_idle_state": loud_idle_state,
    "spline_near_tie": spline_near_tie,
    "timestamp_with_arima_errors": timestamp_with_arima_errors,
    "late_dummy_and_timestamp": late_dummy_and_timestamp,
    "series_in_different_units": series_in_different_units,
}
UNIDENTIFIED = {
    "collinear_regressors": collinear_regressors,
    "one_month_never_seen": one_month_never_seen,
    "unobserved_state": unobserved_state,
}
