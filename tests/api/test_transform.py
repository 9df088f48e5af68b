"""Fits on the log or a Box-Cox scale, whose results are in the units of y."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jssm
from jssm.data.transform import BoxCox

matplotlib.use("Agg")
AIRLINE = jssm.ARIMA((0, 1, 1), (0, 1, 1, 12))
LEVEL, WALK = jssm.Level() + jssm.Irregular(), jssm.ARIMA((0, 1, 0))
PASSENGERS, FLOW = jssm.datasets.air_passengers(), jssm.datasets.nile()


def test_a_log_forecast_is_lognormal():
    ours = jssm.fit(AIRLINE, PASSENGERS, transform="log").forecast(12)
    logs = jssm.fit(AIRLINE, np.log(PASSENGERS)).forecast(12)
    law = stats.lognorm(logs.sd, scale=np.exp(logs.mean))
    found = ours.mean, ours.sd, ours.median, ours.quantile(0.2), *ours.interval(0.9)
    expected = law.mean(), law.std(), law.median(), law.ppf(0.2), *law.interval(0.9)
    assert_allclose(found, expected, rtol=1e-9)
    assert all(x.index.equals(logs.mean.index) for x in found)
    assert_allclose(ours.to_frame(0.9), np.transpose([*expected[:2], *expected[4:]]), rtol=1e-9)
    assert_allclose(ours.sample(5, seed=1), np.exp(logs.sample(5, seed=1)), rtol=1e-9)
    assert_allclose(logs.quantile(0.2), stats.norm(logs.mean, logs.sd).ppf(0.2))
    with pytest.raises(ValueError, match="probability must be between 0 and 1"):
        ours.quantile(20)


@pytest.mark.parametrize(
    ("power", "mean", "sd"),
    [(0.5, 9, 1), (0.5, -1, 2), (1, 0, 3), (2, 0.1, 1), (0.05, 3, 1), (-0.3, 2, 0.1), (0.5, -3, 1)],
)
def test_box_cox_moments_are_those_of_numerical_integration(power, mean, sd):
    def moment(k):
        low = max(-1 / power, mean - 12 * sd) if power > 0 else mean - 9 * sd
        density = stats.norm(mean, sd).pdf
        return integrate.quad(
            lambda z: special.inv_boxcox(z, power) ** k * density(z), low, mean + 11 * sd
        )[0]

    found = BoxCox(power).moments(np.array([mean], float), np.array([sd], float))
    assert_allclose(np.ravel(found), [moment(1), np.sqrt(moment(2) - moment(1) ** 2)], rtol=1e-4)


def test_a_negative_power_has_no_mean_within_reach_of_its_pole():
    mean, sd = BoxCox(-1.0).moments(np.array([0.5, 0.5, np.nan]), np.array([0.3, 0, np.inf]))
    assert_allclose([mean, sd], [[np.inf, 2, np.nan], [np.inf, 0, np.inf]])


@pytest.mark.parametrize("power", [0, 0.5, -0.5])
def test_the_likelihood_is_the_density_of_y_given_the_first_value(power):
    y = FLOW.to_numpy(float)
    fit, steps = jssm.fit(WALK, y, transform=power), np.diff(special.boxcox(y, power))
    density = stats.norm(0, np.sqrt(np.mean(steps**2))).logpdf(steps) + (power - 1) * np.log(y[1:])
    assert_allclose(fit.loglik, density.sum() + stats.norm.logpdf(0), rtol=1e-9)
    assert_allclose(fit.aic, 4 - 2 * fit.loglik)


def level_function(theta):
    return LEVEL.state_space({"level.var": theta[0] ** 2, "irregular.var": theta[1] ** 2})


@pytest.mark.parametrize(
    ("model", "y", "diffuse"),
    [
        (AIRLINE, PASSENGERS, range(13)),
        (AIRLINE, PASSENGERS.mask(np.arange(144) == 3), [0, 1, 2, *range(4, 13), 15]),
        (LEVEL + jssm.Intervention("1899"), FLOW, [0, 28]),
    ],
)
def test_the_jacobian_leaves_out_the_diffuse_observations(model, y, diffuse):
    found = jssm.fit(model, y, transform="log").loglik - jssm.fit(model, np.log(y)).loglik
    assert_allclose(found, -np.nansum(np.delete(np.log(y.to_numpy()), diffuse)))


@pytest.mark.exhaustive
def test_functions_and_several_series_take_a_transform():
    fit = jssm.fit(level_function, FLOW, start=np.array([0.1, 0.1]), transform="log")
    same = jssm.fit(LEVEL, FLOW, transform="log")
    assert_allclose(fit.loglik, same.loglik)
    assert_allclose(fit.forecast(3).mean, same.forecast(3).mean, rtol=1e-4)
    both = pd.DataFrame({"a": FLOW, "b": 3 * FLOW})
    joint = jssm.fit(jssm.independent(LEVEL), both, transform="log")
    assert_allclose(joint.loglik, 2 * same.loglik - 99 * np.log(3))
    assert_allclose(joint.forecast(3).median["b"], 3 * same.forecast(3).median, rtol=1e-4)
    with pytest.raises(ValueError, match=r"value -1 at position 0 \(1871.* column 'b'"):
        jssm.fit(jssm.independent(LEVEL), both.assign(b=-1.0), transform="log")


def test_the_ranking_of_transforms_does_not_depend_on_the_units():
    def gains(y):
        aic = [jssm.fit(AIRLINE, y, transform=t).aic for t in (None, 1, 0.5, "log")]
        return aic[0] - np.array(aic[1:])

    assert_allclose(gains(PASSENGERS), gains(1e-3 * PASSENGERS), atol=1e-5)
    assert_allclose(gains(PASSENGERS)[0], 0, atol=1e-5)
    assert gains(PASSENGERS)[2] > 20


def test_fitted_values_are_in_the_units_of_y_and_components_are_not():
    ours, logs = jssm.fit(LEVEL, FLOW, transform="log"), jssm.fit(LEVEL, np.log(FLOW))
    law = stats.lognorm(logs.signal("sd"), scale=np.exp(logs.signal()))
    assert_allclose([ours.signal(), ours.signal("sd")], [law.mean(), law.std()])
    errors = logs.residuals(raw=True)
    expected = np.exp(np.log(FLOW) - errors + (errors / logs.residuals()) ** 2 / 2)
    assert_allclose(FLOW - ours.residuals(raw=True), expected)
    assert_allclose(ours.components(), logs.components())
    assert_allclose(ours.residuals(), logs.residuals())
    assert ours.std_errors() == pytest.approx(logs.std_errors())
    assert "Estimates are on the log scale" in str(ours.summary())


def test_an_update_takes_new_values_in_the_units_of_y():
    early = jssm.fit(LEVEL, FLOW[:60], transform=0.5)
    later = pickle.loads(pickle.dumps(early.update(FLOW[60:80]))).update(FLOW[80:])
    whole = jssm.fit(LEVEL, FLOW, transform=0.5, fixed=early.params)
    assert_allclose(later.loglik, whole.loglik)
    stored = pickle.loads(pickle.dumps(later.forecast(4)))
    assert_allclose(stored.to_frame(), whole.forecast(4).to_frame())
    with pytest.raises(ValueError, match="value 0 at position 1"):
        early.update([5.0, 0.0])


def test_the_plot_shows_the_data_and_the_skewed_band():
    fit = jssm.fit(LEVEL, FLOW, transform="log")
    (ax,) = fit.forecast(5).plot(levels=0.9).axes
    assert_allclose(ax.lines[0].get_ydata(), FLOW)
    heights, (lower, upper) = (
        ax.collections[0].get_paths()[0].vertices[:, 1],
        fit.forecast(5).interval(0.9),
    )
    assert_allclose([heights.min(), heights.max()], [lower.min(), upper.max()])
    assert "log scale" in fit.plot_components().axes[0].get_title("left")
    pyplot.close("all")


def test_in_a_batch_a_value_outside_the_domain_marks_its_series_alone():
    each = {
        "a": FLOW,
        "b": FLOW.mask(np.arange(100) == 7, -2.0),
        "c": FLOW[:70].drop(FLOW.index[5]),
    }
    table = pd.concat(each, names=["river", "year"]).rename("flow").reset_index()
    with pytest.warns(
        jssm.ConvergenceWarning, match=r"'b': y has the value -2 at position 7 \(1878"
    ):
        fits = jssm.fit_many(LEVEL, table, id_col="river", transform="log")
    assert fits.status.tolist() == ["converged", "invalid_data", "converged"]
    for view in (fits, pickle.loads(pickle.dumps(fits)), fits[:]):
        found = view.forecast(3).to_frame(long=True).set_index("river")
        assert found.loc["b", "mean":].isna().all(axis=None)
        for i, name in ((0, "a"), (2, "c")):
            alone = jssm.fit(LEVEL, each[name], transform="log")
            assert_allclose(found.loc[name, "mean":], alone.forecast(3).to_frame())
            assert_allclose([view.loglik[i], view[i].loglik], alone.loglik)
            assert_allclose([view.aic[i], view.bic[i]], [alone.aic, alone.bic])


@pytest.mark.parametrize("transform", ["sqrt", True, np.nan, np.log, [0.5]])
def test_an_unknown_transform_is_refused(transform):
    with pytest.raises(ValueError, match='transform must be "log" or a Box-Cox power'):
        jssm.fit_many(LEVEL, [FLOW], transform=transform)


def test_a_power_that_would_lose_the_digits_of_y_is_refused():
    with pytest.raises(ValueError, match="would lose its digits"):
        jssm.fit(LEVEL, 1e6 * FLOW, transform=-2)
