"""AutoARIMA: what it chooses, the likelihoods that it compares, and the fit that it returns."""

import pickle

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jssm

NILE = jssm.datasets.nile()


@pytest.fixture(scope="module")
def nile():
    return jssm.fit(jssm.AutoARIMA(), NILE)


def test_the_result_is_the_fit_of_the_chosen_model(nile):
    plain = jssm.fit(nile.model, NILE)
    assert nile.params == plain.params
    assert (nile.loglik, nile.aic) == (plain.loglik, plain.aic)
    assert plain.candidates is None
    assert pickle.loads(pickle.dumps(nile)).candidates.equals(nile.candidates)


def test_candidates_have_the_likelihood_and_aicc_of_statsmodels(nile):
    table = nile.candidates
    assert table.aicc.idxmin() == 0
    assert nile.model.order == tuple(table.loc[0, ["p", "d", "q"]])
    simple = table[(table.p + table.q <= 1)]
    assert set(simple.constant) == {False, True}
    for row in simple.itertuples():
        trend = "c" if row.constant else "n"
        model = SARIMAX(np.diff(NILE.to_numpy()) / 100, order=(row.p, 0, row.q), trend=trend)
        peer = model.fit(disp=False)
        # A diffuse state has a term of log(2 pi) / 2, and the estimates integrate a constant out.
        shift, slack = 99 * np.log(100) + np.log(2 * np.pi) / 2, 0.1 if row.constant else 1e-4
        assert row.loglik + shift == pytest.approx(peer.llf, abs=slack)
        assert row.aicc + 2 * row.loglik == pytest.approx(peer.aicc + 2 * peer.llf)


def test_a_batch_gives_each_series_the_result_that_it_has_alone():
    # Their candidates have the same parameters but other differences, and must not share a chunk.
    noise = np.random.default_rng(0).normal(size=(12, 60))
    series = [*noise[:4], *noise[4:8].cumsum(axis=1), *noise[8:].cumsum(axis=1).cumsum(axis=1)]
    model = jssm.AutoARIMA(max_p=1, max_q=1)
    fits = jssm.fit_many(model, series)
    forecast, table = fits.forecast(3), fits.to_frame()
    assert {fit.model.order[1] for fit in fits} == {0, 1, 2}
    for i, y in enumerate(series):
        alone = jssm.fit(model, y)
        assert (fits[i].model, table["model"][i]) == (alone.model, repr(alone.model))
        np.testing.assert_allclose(fits[i].candidates.aicc, alone.candidates.aicc, rtol=1e-9)
        np.testing.assert_allclose(forecast.mean[i], alone.forecast(3).mean, rtol=1e-7, atol=1e-9)
        assert fits.aic[i] == pytest.approx(alone.aic)
