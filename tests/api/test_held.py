"""Parameters that are fixed, and parameters that a panel shares."""

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jssm

LEVEL = jssm.Level() + jssm.Irregular()
NILE = jssm.datasets.nile().to_numpy()
USERS = np.diff(jssm.datasets.internet_users())


def peer_loglik(y):
    peer = UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    peer.ssm.tolerance = 0
    return lambda level, irregular: peer.loglike(np.array([irregular, level]))


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize("level", [0.0, 300.0, 1e7])
def test_a_fixed_variance_gives_the_profile_likelihood(level, method):
    loglik = peer_loglik(NILE)
    best = minimize_scalar(
        lambda sd: -loglik(level, sd**2), bounds=(0, 500), options={"xatol": 1e-8}
    )
    fit = jssm.fit(LEVEL, NILE, fixed={"level.var": level}, method=method)
    assert (fit.converged, fit.params["level.var"]) == (True, level)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)


def test_with_every_parameter_fixed_the_fit_is_an_evaluation():
    fixed = {"level.var": 2.0, "irregular.var": 3.0}
    for y in (NILE, np.ones(100)):
        fit = jssm.fit(LEVEL, y, fixed=fixed)
        assert (fit.converged, fit.params) == (True, fixed)
        assert fit.loglik == pytest.approx(peer_loglik(y)(2.0, 3.0), rel=1e-11)


@pytest.mark.parametrize(("name", "value"), [("ar2", 0.0), ("ar1", 1.5)])
def test_one_coefficient_of_an_autoregression_can_be_fixed(name, value):
    peer = SARIMAX(USERS, order=(3, 0, 0), tolerance=0)
    place = int(name[-1]) - 1

    def deviance(x):
        params = np.insert(x, place, value)
        stable = np.abs(np.roots([1, *-params[:3]])).max() < 1
        return -peer.loglike(params) if stable and x[-1] > 0 else np.inf

    best = minimize(deviance, [0.5 if place else -0.8, 0.1, 10], method="Nelder-Mead", tol=1e-9)
    fit = jssm.fit(jssm.ARIMA((3, 0, 0)), USERS, fixed={f"arima.{name}": value})
    assert fit.converged
    np.testing.assert_allclose(list(fit.params.values()), np.insert(best.x, place, value), 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": {"level.vr": 1}}, r"level\.vr.*fixed.*level\.var"),
        ({"start": {"level.vr": 1}}, r"level\.vr.*start.*level\.var"),
        ({"shared": ["level.vr"]}, r"level\.vr.*shared.*level\.var"),
        ({"fixed": {"level.var": -1}}, "not negative"),
        ({"fixed": {"level.var": "1"}}, "numbers"),
        ({"fixed": {"level.var": 1}, "shared": "level.var"}, "both fixed and shared"),
    ],
)
def test_bad_names_and_values_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jssm.fit_many(LEVEL, [NILE], **arguments)


def panel():
    rng = np.random.default_rng(0)
    shapes = [(80, 0.5), (100, 1.0), (70, 3.0)]
    return [rng.normal(size=n).cumsum() + sd * rng.normal(size=n) for n, sd in shapes]


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_shared_variance_maximises_the_sum_of_the_likelihoods(method):
    series = panel()
    peers = [peer_loglik(y) for y in series]
    best = minimize(
        lambda sd: -sum(peer(sd[0] ** 2, own**2) for peer, own in zip(peers, sd[1:], strict=True)),
        np.ones(4),
    )
    with pytest.warns(jssm.ConvergenceWarning, match="1 of 4"):
        fits = jssm.fit_many(LEVEL, [*series, [1.0]], shared=["level.var"], method=method)
    assert fits.status.tolist() == ["converged"] * 3 + ["too_short"]
    assert len(set(fits.params["level.var"][:3])) == 1
    assert fits.loglik[:3].sum() == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(fits.params["irregular.var"][:3], best.x[1:] ** 2, rtol=1e-3)


def test_random_walks_that_share_their_variance_pool_their_steps():
    series = panel()
    fits = jssm.fit_many(jssm.Level(), series, shared="level.var")
    steps = np.concatenate([np.diff(y) for y in series])
    np.testing.assert_allclose(fits.params["level.var"], np.mean(steps**2), rtol=1e-6)


def test_copies_in_other_units_share_the_coefficients_of_the_single_fit():
    users = jssm.datasets.internet_users()
    fits = jssm.fit_many(
        jssm.ARIMA((1, 1, 1)), [users, 1e6 * users], shared=["arima.ar1", "arima.ma1"]
    )
    assert fits.converged.all()
    np.testing.assert_allclose(fits.params["arima.ar1"], 0.6504, atol=5e-5)
    np.testing.assert_allclose(fits.params["arima.var"], [9.793, 9.793e12], rtol=1e-4)
