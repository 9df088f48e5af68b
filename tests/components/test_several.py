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


def only(model, *series):
    return jssm.independent(model, series=series)


@pytest.mark.exhaustive
def test_the_seat_belt_law_on_front_seats_alone_has_the_effect_that_kfas_finds():
    exog = np.log(jssm.datasets.seat_belts()[["petrol_price", "kms"]])
    each = jssm.independent(jssm.Seasonal(12, harmonics=6, fixed=True) + jssm.Regression())
    law = only(jssm.Intervention("1983-02", name="law"), "front")
    fit = jssm.fit(jssm.correlated(jssm.Level() + jssm.Irregular()) + each + law, SEATS, exog=exog)
    assert fit.converged
    assert fit.loglik == pytest.approx(324.862686, abs=1e-6)
    effect = fit.coefficients().loc["law.effect[front]"]
    np.testing.assert_allclose(effect, [-0.337965, 0.028151], atol=1e-6)
    assert not fit.components()["law"]["rear"].any()


@pytest.mark.parametrize(
    ("y", "first", "second"),
    [
        (SEATS, "front", "rear"),
        (SEATS.to_numpy(), 0, np.int64(1)),
        (SEATS.set_axis([1, 0], axis=1), 1, 0),
        (pd.concat({"a": SEATS}, axis=1), ("a", "front"), ("a", "rear")),
    ],
)
def test_terms_for_some_series_have_the_sum_of_the_single_likelihoods(y, first, second):
    trend, level = jssm.Trend() + jssm.Irregular(), jssm.Level()
    expected = loglik(trend, SEATS["rear"][:20], [0.1, 0.2, 0.3])
    expected += loglik(level, SEATS["front"][:20], [0.4])
    model = only(trend, second) + only(level, first)
    assert loglik(model, y[:20], [0.1, 0.2, 0.3, 0.4]) == pytest.approx(expected, rel=1e-11)


def test_chosen_series_keep_the_order_of_y_and_survive_a_pickle():
    model = only(jssm.Level(), "cpi", "realgdp")
    assert repr(model) == "independent(Level(), series=['cpi', 'realgdp'])"
    assert jssm.bind(model + NOISE, GROWTH).param_names[:2] == (
        "level.var[realgdp]",
        "level.var[cpi]",
    )
    assert pickle.loads(pickle.dumps(model)) == model != only(jssm.Level(), "cpi")
    assert jssm.independent(jssm.Level(), series="cpi") == only(jssm.Level(), "cpi")


@pytest.mark.exhaustive
def test_terms_for_some_series_give_the_results_of_separate_fits_in_any_order_and_units():
    y = SEATS[:60] * [1e-5, 1e4] + [0, 1e10]
    x = np.log(jssm.datasets.seat_belts()[["kms"]])[:63]
    own = {"front": jssm.Level() + jssm.Regression(), "rear": jssm.Level(name="walk")}
    alone = {
        "front": jssm.fit(own["front"] + jssm.Irregular(), y["front"][:55], exog=x[:55]),
        "rear": jssm.fit(own["rear"] + jssm.Irregular(), y["rear"][:55]),
    }
    alone["front"] = alone["front"].update(y["front"][55:], exog=x[55:60])
    alone["rear"] = alone["rear"].update(y["rear"][55:])
    ahead = {"front": alone["front"].forecast(3, exog=x[60:]), "rear": alone["rear"].forecast(3)}
    model = only(own["front"], "front") + only(own["rear"], "rear") + NOISE
    for order in (["front", "rear"], ["rear", "front"]):  # These must not share a program.
        fit = jssm.fit(model, y[order][:55], exog=x[:55])
        fit = pickle.loads(pickle.dumps(fit)).update(y[55:], exog=x[55:60])
        assert fit.converged
        assert fit.loglik == pytest.approx(sum(one.loglik for one in alone.values()), abs=1e-4)
        forecast, parts = fit.forecast(3, exog=x[60:]), fit.components()
        for name, one in ahead.items():
            np.testing.assert_allclose((forecast.mean[name] - one.mean) / one.sd, 0, atol=1e-4)
            np.testing.assert_allclose(forecast.sd[name], one.sd, rtol=1e-4)
        np.testing.assert_allclose(parts["walk"]["rear"], alone["rear"].components()["walk"])
        assert not parts["walk"]["front"].any() and not parts["regression"]["rear"].any()


@pytest.mark.exhaustive
def test_a_missing_regressor_leaves_the_signal_of_other_series_known():
    y, x = SEATS[:40].copy(), jssm.datasets.seat_belts()[["kms"]][:40].astype(float)
    y.iloc[7] = x.iloc[7] = np.nan
    model = jssm.independent(jssm.Level()) + only(jssm.Regression(), "front")
    signal = jssm.fit(model, y, exog=x).signal()
    assert np.isnan(signal["front"].iloc[7])
    assert signal["rear"].iloc[7] == pytest.approx(y["rear"].iloc[[6, 8]].mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jssm.Level() + NOISE, "one series and of several"),
        (lambda: jssm.fit(jssm.Level(), SEATS), "jssm.correlated"),
        (lambda: jssm.fit(jssm.DynamicFactor(3), SEATS), "factors is 3.*2 columns"),
        (lambda: jssm.fit(NOISE, SEATS.assign(rear=np.nan)), "'rear'.*no observed"),
        (lambda: jssm.fit(only(jssm.Level(), "side"), SEATS), r"\['side'\].*\['front', 'rear'\]"),
        (lambda: jssm.fit(only(jssm.Level(), 0), SEATS), "as column names"),
        (lambda: jssm.fit(only(jssm.Level(), -1), SEATS.to_numpy()), "positions from 0"),
        (lambda: only(jssm.Level(), "rear", "rear"), "distinct"),
        (lambda: jssm.fit(only(jssm.Level(), "front"), SEATS), r"no term for .*\['rear'\]"),
        (lambda: only(jssm.Level()), "one or more"),
        (lambda: NOISE.param_names, "jssm.bind"),
        (lambda: system(jssm.VARMA((0, 0)), SEATS, [1, 2, 1]), "semidefinite"),
        (lambda: system(jssm.VARMA((1, 0)), SEATS, [0.5, 1, 1, 0.5, 1, 0, 1]), "stationary"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
