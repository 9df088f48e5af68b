"""Summaries of signals that wander, on which an AR(1) comes close to a random walk."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import scipy.signal

from jssm import multiscale as ms
from tests.multiscale import dense

pytestmark = pytest.mark.exhaustive

RESOLUTIONS = ["h", "10min", "min"]
TIMES = pd.date_range("2024-05-01 09:00", periods=21_600, freq="s")


def prices(seed):
    rng = np.random.default_rng(seed)
    signal = pd.Series(100 + rng.normal(0, 0.005, len(TIMES)).cumsum(), TIMES)
    return signal, signal + rng.normal(0, 0.02, len(TIMES))


def minutely_autoregression(rng, correlation):
    shocks = rng.normal(0, np.sqrt(1 - correlation**2), 360)
    return pd.Series(np.repeat(scipy.signal.lfilter([1], [1, -correlation], shocks), 60), TIMES)


def errors(summary, signal):
    """The root mean square error at each resolution."""
    truths = (signal.resample(step).mean().to_numpy() for step in RESOLUTIONS)
    pairs = zip(summary.tables[1:], truths, strict=True)
    return np.array([np.sqrt(np.mean((table["mean"] - truth) ** 2)) for table, truth in pairs])


def flagged(reason=""):
    return pytest.warns(UserWarning, match=f"cannot be told from the signal: .*{reason}")


@pytest.mark.parametrize(("model", "coloured"), [("graph", False), ("tree", True), ("graph", True)])
def test_every_model_is_as_accurate_as_the_means_of_the_data(model, coloured):
    for seed in range(6 if coloured else 12):
        signal, y = prices(seed)
        with flagged() if coloured else contextlib.nullcontext():
            summary = ms.summarise(y, RESOLUTIONS, model=model, coloured=coloured)
        assert summary.fit.converged
        plain = [np.sqrt(np.mean((y - signal).resample(step).mean() ** 2)) for step in RESOLUTIONS]
        assert (errors(summary, signal) < 1.1 * np.array(plain)).all()


def test_the_bands_of_a_graph_cover_a_break_in_trading():
    covered = []
    for seed in range(30):
        signal, y = prices(seed)
        minutes = ms.summarise(y.mask(TIMES.hour == 12), RESOLUTIONS, model="graph").tables[3]
        error = minutes["mean"] - signal.resample("min").mean().to_numpy()
        covered.append((error.abs() < 2 * minutes["sd"])[minutes["count"] == 0].mean())
    assert np.mean(covered) > 0.88


def test_a_short_lived_error_is_taken_out_and_an_absent_one_gets_no_variance():
    rng = np.random.default_rng(0)
    signal = pd.Series(np.repeat(rng.normal(size=36), 600), TIMES)
    y = signal + rng.normal(0, 0.02, len(TIMES))
    summary = ms.summarise(y + 0.1 * minutely_autoregression(rng, 0.6), RESOLUTIONS, coloured=True)
    assert abs(summary.fit.model.noise_transition - 0.6) < 0.2
    assert errors(summary, signal)[2] < 0.075  # with the error left in it is 0.1
    assert ms.summarise(y, RESOLUTIONS, coloured=True).fit.model.noise_var == 0


def test_an_error_that_takes_a_stationary_signal_is_flagged():
    rng = np.random.default_rng(0)
    signal = minutely_autoregression(rng, 0.7)
    with flagged("no signal at the coarser resolutions"):
        summary = ms.summarise(signal + rng.normal(0, 0.02, len(TIMES)), RESOLUTIONS, coloured=True)
    assert errors(summary, signal)[2] < 1.2 * 0.02 / np.sqrt(60)


def test_a_random_walk_is_flagged_at_a_single_resolution_too():
    signal, y = prices(3)
    with flagged("a random walk"):
        table = ms.summarise(y, ["10min"], coloured=True).tables[1]
    assert np.abs(table["mean"] - signal.resample("10min").mean().to_numpy()).max() < 0.004


def test_closing_prices_without_noise_are_their_own_averages():
    days = pd.bdate_range("2001-01-01", "2002-12-31")
    y = pd.Series(100 + np.random.default_rng(0).normal(size=len(days)).cumsum(), days)
    with pytest.warns(UserWarning, match="holds two observations"):
        summary = ms.summarise(y, ["YS", "MS", "D"], model="graph")
    table = summary.tables[3][summary.tables[3]["count"] > 0]
    assert (np.abs(table["mean"] - y.to_numpy()) <= 4 * table["sd"] + 1e-9).all()


@pytest.mark.parametrize("correlation", [0.6, 1 - 1e-5])
def test_the_tables_of_a_graph_agree_with_dense_conditioning(correlation):
    rng = np.random.default_rng(0)
    leaves = np.append(0, rng.uniform(0.5, 2, 150).cumsum())
    edges = [leaves[[0, -1]], leaves[[0, 40, 41, 110, 150]], leaves]
    times = rng.uniform(leaves[30], leaves[-1], 200)
    z, variances = rng.normal(size=200), np.array([0.5, 0.2]) / (1 - correlation**2)

    def graph(edges):
        intervals = [[[0, 120], [60, leaves[-1]]], np.column_stack([leaves[:-1], leaves[1:]])]
        noise = {"noise_var": 0.4, "noise_transition": 0.5, "obs_var": 0.3}
        return ms.Graph(
            intervals, scale_vars=variances, scale_transitions=[correlation] * 2, **noise
        )

    summary = ms.summarise(z, edges[1:], times=times, model=graph, estimate=())
    model, lag = summary.fit.model, np.abs(np.arange(150)[:, None] - np.arange(150))
    # A diffuse root takes any constant in a covariance, which spares the oracle its digits.
    noise = [
        var * np.expm1(np.log(correlation) * lag[:n, :n]) + 40
        for var, n in zip(variances, (2, 150), strict=True)
    ]
    rows = [dense.averaging(leaves, scale) for scale in edges]
    expected = dense.regress(
        dense.graph_links(2, model.parents, model.weights),
        noise,
        z,
        np.searchsorted(leaves, times) - 1,
        np.zeros((200, 0)),
        [(np.pad(a, ((0, 0), (3, 0))), 0 * a, a[:, :0]) for a in rows],
        root_var=None,
        obs_var=0.3,
        shared=0.4 * 0.5**lag,
    )
    np.testing.assert_allclose(summary.fit.loglik, expected.loglik, atol=1e-9, rtol=0)
    for table, mean, var in zip(summary.tables, expected.mean, expected.var, strict=True):
        np.testing.assert_allclose(table[["mean", "sd"]].T, [mean, np.sqrt(var)], atol=1e-9)
