import html.parser
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jssm
from tests.oracle import oracle

LEVEL = jssm.Level() + jssm.Irregular()
REGRESSION = jssm.Level() + jssm.Regression() + jssm.Irregular()
NILE = jssm.datasets.nile()
X = pd.Series(np.random.default_rng(0).normal(size=100), NILE.index)


@pytest.fixture(scope="module")
def nile():
    return jssm.fit(LEVEL, NILE)


@pytest.fixture
def _figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_the_nile_has_its_published_diagnostics(nile):
    tests = nile.diagnostics(9)
    np.testing.assert_allclose(tests["statistic"], [8.84, 0.05, 0.61], atol=0.005)
    assert tests["df"].tolist() == [8, 2, 33]
    assert nile.residuals().index.equals(NILE.index)
    assert nile.residuals(raw=True).iloc[1] == pytest.approx(NILE.iloc[1] - NILE.iloc[0])


def test_auxiliary_residuals_find_the_niles_outlier_and_break(nile):
    largest = nile.auxiliary_residuals().abs().idxmax()
    assert (largest["irregular"].year, largest["level"].year) == (1913, 1898)


@pytest.mark.exhaustive
def test_the_seat_belt_law_and_petrol_price_have_their_published_effects():
    data = jssm.datasets.seat_belts()
    exog = pd.DataFrame({"petrol": np.log(data["petrol_price"]), "law": data["law"]})
    model = jssm.Level() + jssm.Seasonal(12, harmonics=6) + jssm.Regression() + jssm.Irregular()
    fit = jssm.fit(model, np.log(data["drivers"]), exog=exog)
    published = [[-0.29140, 0.09832], [-0.23774, 0.04632]]
    np.testing.assert_allclose(fit.coefficients().loc[["petrol", "law"]], published, atol=5e-6)
    assert fit.residuals().count() == 192 - 14


@pytest.mark.exhaustive
@pytest.mark.usefixtures("_figures")
def test_several_series_keep_their_names_and_match_the_oracle():
    y = np.log(jssm.datasets.seat_belts()[["front", "rear"]])[:100]
    y.iloc[-1, 0] = np.nan
    fit = jssm.fit(jssm.correlated(LEVEL), y[:-2]).update(y[-2:][["rear", "front"]])
    expected = oracle(fit.state_space, np.r_[y, np.full((2, 2), np.nan)])
    sd = np.sqrt(np.diagonal(expected.forecast_cov, axis1=1, axis2=2))
    forecast = fit.forecast(2)
    np.testing.assert_allclose(forecast.to_frame()["sd"][["front", "rear"]], sd[100:])
    np.testing.assert_allclose(
        fit.residuals()[1:], ((y - expected.forecast_mean[:100]) / sd[:100])[1:]
    )
    np.testing.assert_allclose(fit.components()["level"]["rear"], expected.state_mean[:100, 1])
    np.testing.assert_allclose(
        forecast.sample(4000)["rear"].mean(axis=1), forecast.mean["rear"], atol=4 * sd[-1, 1] / 63
    )
    assert fit.diagnostics().index[-1] == ("rear", "heteroskedasticity")
    assert list(fit.auxiliary_residuals())[1:3] == ["irregular[rear]", "level.level[front]"]
    assert str(fit.summary()).startswith("correlated(Level()) + correlated(Irregular())")
    assert [ax.get_ylabel() for ax in forecast.plot().axes] == ["front", "rear"]
    with pytest.raises(ValueError, match=r"one of \['front', 'rear'\].*found 'side'"):
        fit.plot_components(series="side")


def test_components_sum_to_the_data_and_match_the_oracle():
    y, x = NILE.mask(NILE.index.year == 1900), X.mask(NILE.index.year == 1900)
    fit = jssm.fit(REGRESSION, y, exog=pd.DataFrame({"x": x, "z": X**2}))
    table, expected = fit.components(), oracle(fit.state_space, y)
    assert list(table) == ["level", "regression", "irregular"] and table.index.equals(y.index)
    np.testing.assert_allclose(table.sum(axis=1, skipna=False), y)
    np.testing.assert_allclose(fit.components("sd")["level"] ** 2, expected.state_cov[:, 0, 0])
    assert np.flatnonzero(fit.signal().isna()).tolist() == [29]  # Its regressor is not known.
    effects = fit.coefficients()
    assert list(effects.index) == ["x", "z"]
    np.testing.assert_allclose(effects["estimate"], expected.state_mean[-1, 1:])
    np.testing.assert_allclose(effects["std_error"] ** 2, np.diag(expected.state_cov[-1])[1:])
    assert list(fit.states()) == ["level.level", "regression.x", "regression.z"]


@pytest.mark.exhaustive
def test_the_fit_says_what_is_unidentified_and_has_the_reduced_models_signal():
    reduced = jssm.fit(REGRESSION, NILE, exog=X.to_frame("x"))
    with pytest.warns(UserWarning, match="regression.x"):
        fit = jssm.fit(REGRESSION, NILE, exog=pd.DataFrame({"x": X, "twice": 2 * X}))
    assert fit.unidentified == ("regression.x", "regression.twice")
    assert fit.coefficients()["estimate"].isna().all()
    assert "regression.x, regression.twice" in " ".join(str(fit.summary()).split())
    np.testing.assert_allclose(fit.signal(), reduced.signal(), rtol=1e-5)
    np.testing.assert_allclose(fit.components("sd"), reduced.components("sd"), rtol=1e-4)


def test_changing_a_result_changes_no_later_one(nile):
    for view in (nile.components, nile.states, nile.signal, nile.residuals):
        before, changed = view().copy(), view()
        changed.iloc[5] = -1.0
        assert view().equals(before)


def test_the_summary_shows_the_numbers_and_escapes_names():
    name = "<script>alert('&')</script>\x1b"
    fit = jssm.fit(REGRESSION, NILE, exog=X.to_frame(name))
    summary, seen = fit.summary(), []
    parser = html.parser.HTMLParser()
    parser.handle_data = seen.append
    parser.feed(summary._repr_html_())
    assert name in seen and "<script>" not in summary._repr_html_()
    assert "\x1b" not in str(summary)
    for number in (f"{fit.loglik:.4f}", f"{fit.std_errors()['level.var']:.4g}"):
        assert number in seen and number in str(summary)


@pytest.mark.usefixtures("_figures")
def test_plots_draw_the_results(nile):
    forecast = nile.forecast(5)
    (ax,) = forecast.plot(levels=(0.9,), past=20).axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), NILE[-20:])
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), forecast.mean)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(forecast.interval(0.9)[1].max())

    _, level, _ = nile.plot_components().axes
    assert level.get_title("left") == "level"
    np.testing.assert_array_equal(level.lines[0].get_ydata(), nile.components()["level"])

    figure = nile.plot_diagnostics(lags=9)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), nile.residuals())
    figure.canvas.draw()


def test_without_matplotlib_a_plot_says_what_to_install(nile, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jssm\[plot\]"):
        nile.plot_components()
