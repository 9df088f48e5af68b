import jax
import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jssm

BASIC = jssm.Trend() + jssm.Seasonal(4) + jssm.Irregular()
PARAMS = {"trend.level_var": 0.5, "trend.slope_var": 0.1, "seasonal.var": 0.2, "irregular.var": 2.0}


def test_the_basic_structural_model_has_statsmodels_likelihood_and_gradient():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    y[[1, 17]] = np.nan
    peer = UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    order = ["irregular.var", "trend.level_var", "trend.slope_var", "seasonal.var"]
    values = np.array([PARAMS[name] for name in order])

    value, grad = jax.value_and_grad(lambda p: jssm.loglik(BASIC.state_space(p), y))(PARAMS)

    assert value == pytest.approx(peer.loglike(values), rel=1e-11)
    slopes = [
        (peer.loglike(values + h) - peer.loglike(values - h)) / 2e-6 for h in 1e-6 * np.eye(4)
    ]
    np.testing.assert_allclose([grad[name] for name in order], slopes, rtol=1e-6)


def test_parameters_are_named_in_the_order_of_the_components():
    assert BASIC.param_names == tuple(PARAMS)


def test_components_of_one_kind_keep_their_own_parameters():
    model = jssm.Seasonal(3) + jssm.Seasonal(4) + jssm.Seasonal(5, name="weekly")
    assert model.param_names == ("seasonal.var", "seasonal_2.var", "weekly.var")
    ssm = model.state_space(dict(zip(model.param_names, (1.0, 2.0, 3.0), strict=True)))
    np.testing.assert_array_equal(ssm.state_cov, np.diag([1.0, 2.0, 3.0]))


def test_equal_sums_are_one_key():
    again = jssm.Trend() + (jssm.Seasonal(4) + jssm.Irregular())
    assert len({BASIC, again, jssm.Trend() + jssm.Seasonal(5) + jssm.Irregular()}) == 2


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (PARAMS | {"seasonal.variance": 1.0}, r"seasonal\.variance.*seasonal\.var"),
        ({"seasonal.var": 1.0}, r"trend\.level_var"),
        (PARAMS | {"irregular.var": -1.0}, r"irregular\.var"),
        (PARAMS | {"irregular.var": np.nan}, r"irregular\.var"),
    ],
)
def test_bad_parameters_are_named(params, message):
    with pytest.raises(ValueError, match=message):
        BASIC.state_space(params)


@pytest.mark.parametrize("period", [1, 0, -4, "12"])
def test_a_period_that_is_no_season_is_refused(period):
    with pytest.raises((ValueError, TypeError), match="period"):
        jssm.Seasonal(period)
