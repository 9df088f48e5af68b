import numpy as np
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

from jssm.results.diagnostics import diagnose, obstacle

E = np.random.default_rng(1).standard_t(6, size=101) * np.linspace(1, 1.5, 101)


def test_the_three_tests_equal_those_of_statsmodels():
    found = diagnose(np.r_[np.nan, np.nan, E], lags=8, fitted=2)
    expected = {
        "ljung_box": acorr_ljungbox(E, [8], model_df=2).iloc[0].tolist(),
        "normality": jarque_bera(E)[:2],
        "heteroskedasticity": tuple(breakvar_heteroskedasticity_test(E))[:2],
    }
    for name, (statistic, p_value) in expected.items():
        assert (found[name].statistic, found[name].p_value) == pytest.approx((statistic, p_value))
    assert [test.df for test in found.values()] == [6, 2, 34]


def test_ljung_box_keeps_its_size_with_gaps():
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((2000, 200)) < 0.4, np.nan, rng.normal(size=(2000, 200)))
    rejected = np.mean([diagnose(e, lags=10)["ljung_box"].p_value < 0.05 for e in noise])
    assert rejected == pytest.approx(0.05, abs=0.015)  # three standard errors


def test_lags_that_no_pair_spans_are_not_counted():
    alternate = np.where(np.arange(101) % 2, np.nan, E)
    found, expected = diagnose(alternate, lags=8)["ljung_box"], acorr_ljungbox(E[::2], [4])
    assert (found.statistic, found.df) == (pytest.approx(expected.lb_stat.item()), 4)


@pytest.mark.parametrize(
    ("residuals", "reason"), [(E[:3], "there are 3 residuals"), (np.zeros(9), "all equal")]
)
def test_residuals_that_cannot_be_tested_give_nan_and_a_reason(residuals, reason):
    np.testing.assert_array_equal(list(diagnose(residuals).values()), [[np.nan, 0, np.nan]] * 3)
    assert reason in obstacle(residuals)


@pytest.mark.parametrize(
    ("residuals", "lags", "message"),
    [
        (E, 101, "lags must be less than the 101"),
        (E, 0, "lags must be a whole number"),
    ],
)
def test_impossible_lags_are_refused(residuals, lags, message):
    with pytest.raises(ValueError, match=message):
        diagnose(residuals, lags)
