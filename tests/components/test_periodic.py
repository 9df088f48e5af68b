import numpy as np
import pytest
import statsmodels.api as sm

import jssm
from tests.oracle import oracle

AIR = np.log(jssm.datasets.air_passengers().to_numpy())
LEVEL = jssm.Level() + jssm.Irregular()


def test_all_harmonics_of_twelve_make_eleven_states_with_exact_zeros():
    T = jssm.Seasonal(12, harmonics=6).state_space({"seasonal.var": 1.0}).transition
    assert T.shape == (11, 11)
    np.testing.assert_array_equal(T[4:6, 4:6], [[0, 1], [-1, 0]])
    np.testing.assert_allclose(np.linalg.matrix_power(T, 12), np.eye(11), atol=1e-14)


def test_several_seasonals_with_periods_that_are_not_whole_have_statsmodels_likelihood():
    model = jssm.Seasonal(12.4, harmonics=2) + jssm.Seasonal(4.5, harmonics=[1]) + LEVEL
    waves = [{"period": 12.4, "harmonics": 2}, {"period": 4.5, "harmonics": 1}]
    peer = sm.tsa.UnobservedComponents(
        100 * AIR, "llevel", freq_seasonal=waves, use_exact_diffuse=True, tolerance=0
    )
    fit = jssm.fit(model, 100 * AIR)
    first, second, level, irregular = fit.params.values()
    assert (fit.converged, fit.method) == (True, "rank_one")
    assert fit.loglik == pytest.approx(peer.loglike([irregular, level, first, second]), rel=1e-8)
    assert fit.loglik > peer.fit(disp=False).llf - 1e-5


@pytest.mark.exhaustive
def test_a_yearly_wave_in_daily_data_keeps_its_digits():
    rng, t = np.random.default_rng(0), np.arange(500)
    y = 0.1 * rng.normal(size=500).cumsum() + 3 * np.sin(t / 58.13) + rng.normal(size=500)
    model = jssm.Seasonal(365.25, harmonics=2) + LEVEL
    fit = jssm.fit(model, y)
    assert fit.converged
    expected = oracle(model.state_space(fit.params), y, smooth=False).loglik
    assert fit.loglik == pytest.approx(expected, rel=1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("harmonics", [None, 6])
def test_a_fixed_seasonal_beside_a_line_is_least_squares_on_dummies(harmonics):
    seasonal = jssm.Seasonal(12, harmonics=harmonics, fixed=True)
    fit = jssm.fit(jssm.Trend("fixed") + seasonal + jssm.Irregular(), AIR)
    X = np.column_stack([np.tile(np.eye(12), (13, 1)), np.arange(156)])
    peer = sm.OLS(AIR, X[:144]).fit()
    assert fit.params == {"irregular.var": pytest.approx(peer.scale, rel=1e-6)}
    np.testing.assert_allclose(fit.forecast(12).mean, peer.predict(X[144:]), rtol=1e-10)


@pytest.mark.exhaustive
def test_seasonals_that_share_a_frequency_are_named_and_forecast_like_the_larger():
    larger = LEVEL + jssm.Seasonal(4, harmonics=2, fixed=True)
    with pytest.warns(UserWarning, match=r"unidentified: seasonal\.cos2, seasonal_2\.effect\."):
        fit = jssm.fit(larger + jssm.Seasonal(2, fixed=True), AIR)
    expected = jssm.fit(larger, AIR).forecast(4)
    np.testing.assert_allclose(fit.forecast(4).mean, expected.mean, rtol=1e-7)
    np.testing.assert_allclose(fit.forecast(4).sd, expected.sd, rtol=1e-5)


def test_a_cycle_has_the_autocovariances_of_a_damped_cosine():
    ssm = jssm.Cycle().state_space({"cycle.period": 7.5, "cycle.damping": 0.8, "cycle.var": 2.0})
    lags = np.arange(6)
    found = [(np.linalg.matrix_power(ssm.transition, k) @ ssm.initial_cov)[0, 0] for k in lags]
    np.testing.assert_allclose(found, 2 / 0.36 * 0.8**lags * np.cos(2 * np.pi * lags / 7.5), 1e-12)


def test_the_cycle_of_the_sunspots_is_found_with_no_start():
    y = np.sqrt(sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy())
    model = LEVEL + jssm.Cycle()
    fit = jssm.fit(model, y)
    assert (fit.converged, fit.method) == (True, "rank_one")
    assert 10 < fit.params["cycle.period"] < 11.5
    expected = oracle(model.state_space(fit.params), y, smooth=False).loglik
    assert fit.loglik == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jssm.Seasonal(52.18), "harmonics, up to 26"),
        (lambda: jssm.Seasonal(12, harmonics=7), "from 1 to 6"),
        (lambda: jssm.Seasonal(12, harmonics=[1, 1]), "distinct"),
        (lambda: jssm.Seasonal(12, harmonics=0), "harmonics"),
        (lambda: jssm.Cycle(period_bounds=(8, 4)), "period_bounds"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
