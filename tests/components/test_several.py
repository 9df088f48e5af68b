import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize

import jssm
from tests.oracle import oracle

SEATS = np.log(jssm.datasets.seat_belts()[["front", "rear"]])
MACRO = sm.datasets.macrodata.load_pandas().data
GROWTH = np.log(MACRO[["realgdp", "realcons", "realinv", "realdpi", "cpi"]]).diff().iloc[1:]
GROWTH = (GROWTH - GROWTH.mean()) / GROWTH.std()
NOISE = jssm.independent(jssm.Irregular())

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def system(model, y, values):
    bound = jssm.bind(model, y)
    return bound.state_space(dict(zip(bound.param_names, values, strict=True)))


def loglik(model, y, values):
    return oracle(system(model, y, values), np.asarray(y), smooth=False, digits=60).loglik


def test_correlated_levels_reach_the_maximum_of_a_hand_written_statsmodels_system():
    y = SEATS.to_numpy()[:90].copy()
    y[[0, 40], 1] = np.nan
    peer = sm.tsa.statespace.MLEModel(y, k_states=2, initialization="diffuse")
    peer["design"] = peer["transition"] = peer["selection"] = np.eye(2)

    def deviance(x):
        for name, (a, b, c) in zip(("state_cov", "obs_cov"), x.reshape(2, 3) / 10, strict=True):
            peer[name] = [[a * a, a * b], [a * b, b * b + c * c]]
        return -peer.ssm.loglike()

    best = minimize(deviance, np.array([1.0, 0, 1, 1, 0, 1]))
    deviance(best.x)
    fit = jssm.fit(jssm.correlated(jssm.Level() + jssm.Irregular()), y)
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert fit.params["level.cov[0,1]"] == pytest.approx(peer["state_cov"][0, 1], rel=1e-3)

    units = np.array([1e-6, 1e9])
    rescaled = jssm.fit(fit.model, y * units + [0, 1e12])
    assert rescaled.params["level.cov[0,1]"] / 1e3 == pytest.approx(
        fit.params["level.cov[0,1]"], rel=1e-5
    )


def test_uncorrelated_copies_have_the_sum_of_the_single_likelihoods():
    y, part = SEATS.iloc[:30], jssm.Trend(damped=True) + jssm.Cycle() + jssm.Irregular()
    front, rear = [0.1, 0.2, 0.8, 7.0, 0.9, 0.3, 0.4], [0.5, 0.6, 0.8, 7.0, 0.9, 0.7, 0.8]
    expected = loglik(part, y["front"], front) + loglik(part, y["rear"], rear)
    separate = [*front[:3], *rear[:3], *front[3:6], *rear[3:6], front[6], rear[6]]
    assert loglik(jssm.independent(part), y, separate) == pytest.approx(expected, rel=1e-11)
    joint = [0.1, 0, 0.5, 0.2, 0, 0.6, 0.8, 7.0, 0.9, 0.3, 0, 0.7, 0.4, 0, 0.8]
    assert loglik(jssm.correlated(part), y, joint) == pytest.approx(expected, rel=1e-11)


def test_a_common_level_is_a_correlated_one_of_rank_one():
    y = SEATS.iloc[:30]
    shared = loglik(jssm.common(jssm.Level()) + NOISE, y, [0.3, 2.0, 0.1, 0.2])
    full = loglik(jssm.correlated(jssm.Level()) + NOISE, y, [0.3, 0.6, 1.2, 0.1, 0.2])
    assert shared == pytest.approx(full, rel=1e-11)


@pytest.mark.exhaustive
def test_a_common_trend_s_loadings_are_recovered_from_series_that_start_late():
    rng = np.random.default_rng(0)
    trend = (0.2 * rng.normal(size=90)).cumsum().cumsum()
    y = np.outer(trend, [1, -2, 50]) + [0, 30, 1e4] + rng.normal(size=(90, 3)) * [1, 1, 40]
    y[:10, 2] = np.nan
    model = jssm.common(jssm.Trend("smooth")) + NOISE
    fit = jssm.fit(model, pd.DataFrame(y, columns=list("abc")))
    assert fit.converged
    loadings = [fit.params[f"trend.loading[{name},factor1]"] for name in "bc"]
    np.testing.assert_allclose(loadings, [-2, 50], rtol=0.03)
    values = np.array(list(fit.params.values()))
    expected = oracle(system(model, y, values), y, smooth=False).loglik
    assert fit.loglik == pytest.approx(expected, rel=1e-9)
    assert all(loglik(model, y, values * step) < fit.loglik for step in 1 + 1e-4 * np.eye(6))
    assert all(loglik(model, y, values * step) < fit.loglik for step in 1 - 1e-4 * np.eye(6))


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("order", [(2, 0), (1, 1)])
def test_a_varma_fit_is_a_maximum_of_statsmodels_likelihood(order):
    y = GROWTH[["realcons", "realinv"]].reset_index(drop=True)
    peer, fit = (
        sm.tsa.VARMAX(y, order=order, trend="n", tolerance=0),
        jssm.fit(jssm.VARMA(order), y),
    )
    values = np.array(list(fit.params.values()))
    ar, ma = (
        part.reshape(-1, 2, 2).swapaxes(0, 1) for part in np.split(values[:-3], [4 * order[0]])
    )
    root = np.linalg.cholesky(values[-3:][np.array([[0, 1], [1, 2]])])[np.tril_indices(2)]
    theirs = np.concatenate([ar.ravel(), ma.ravel(), root])
    assert fit.converged
    assert fit.loglik == pytest.approx(peer.loglike(theirs), rel=1e-10)
    assert np.abs(peer.score(theirs)).max() < 1e-3


@pytest.mark.exhaustive
@pytest.mark.parametrize(("factors", "order"), [(1, 2), (2, 1)])
def test_a_dynamic_factor_model_with_a_ragged_edge_reaches_statsmodels_maximum(factors, order):
    y = GROWTH.reset_index(drop=True)
    y.iloc[-2:, 0] = y.iloc[-1, 2] = y.iloc[:8, 3] = np.nan
    peer = sm.tsa.DynamicFactor(y, k_factors=factors, factor_order=order, tolerance=0)
    fit = jssm.fit(jssm.DynamicFactor(factors, order=order) + NOISE, y)
    assert fit.converged
    assert fit.loglik > peer.fit(disp=False, maxiter=1000).llf - 1e-6

    names, ours = [f"factor{j + 1}" for j in range(factors)], fit.params
    values = [ours.get(f"factors.loading[{column},{f}]", 0.0) for column in y for f in names]
    values += [ours[f"irregular.var[{column}]"] for column in y]
    values += [
        ours[f"factors.ar{k + 1}[{f},{g}]"] for f in names for k in range(order) for g in names
    ]
    assert fit.loglik == pytest.approx(peer.loglike(np.array(values)), rel=1e-9)


@pytest.mark.exhaustive
def test_a_covariance_held_at_zero_gives_the_separate_fits():
    y = GROWTH[["realcons", "realinv"]]
    zeros = dict.fromkeys(
        [
            "varma.ar1[realcons,realinv]",
            "varma.ar1[realinv,realcons]",
            "varma.cov[realcons,realinv]",
        ],
        0,
    )
    with pytest.warns(jssm.ConvergenceWarning, match="Series 0.*same columns"):
        fits = jssm.fit_many(jssm.VARMA((1, 0)), [SEATS, y, -y], fixed=zeros)
    expected = jssm.fit_many(jssm.ARIMA((1, 0, 0)), y).loglik.sum()
    assert fits.status.tolist() == ["invalid_data", "converged", "converged"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fits)).loglik[1:], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jssm.Level() + NOISE, "one series and of several"),
        (lambda: jssm.fit(jssm.Level(), SEATS), "jssm.correlated"),
        (lambda: jssm.fit(jssm.DynamicFactor(3), SEATS), "factors is 3.*2 columns"),
        (lambda: jssm.fit(NOISE, SEATS.assign(rear=np.nan)), "'rear'.*no observed"),
        (lambda: NOISE.param_names, "jssm.bind"),
        (lambda: system(jssm.VARMA((0, 0)), SEATS, [1, 2, 1]), "semidefinite"),
        (lambda: system(jssm.VARMA((1, 0)), SEATS, [0.5, 1, 1, 0.5, 1, 0, 1]), "stationary"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
