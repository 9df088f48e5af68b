import jax
import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima_process import arma_acovf

import jssm
from jssm.models.constraints import Invertible, Stationary


def test_the_likelihood_is_that_of_the_differences_with_a_constant_for_each_lost_value():
    model = jssm.ARIMA((2, 1, 1), seasonal=(1, 1, 1, 4))
    params = dict(zip(model.param_names, (0.5, -0.2, 0.4, 0.3, -0.6, 1.7), strict=True))
    y = np.random.default_rng(0).normal(size=40).cumsum()
    w = np.diff(y[4:] - y[:-4])
    ar = np.convolve([1, -0.5, 0.2], [1, 0, 0, 0, -0.3])
    ma = np.convolve([1, 0.4], [1, 0, 0, 0, -0.6])
    cov = toeplitz(arma_acovf(ar, ma, len(w), sigma2=1.7))
    expected = multivariate_normal(cov=cov).logpdf(w) - 5 * np.log(2 * np.pi) / 2

    assert jssm.loglik(model.state_space(params), y) == pytest.approx(expected, rel=1e-11)


def test_the_arma_states_start_as_in_durbin_and_koopman_5_6_3():
    phi, theta = 0.6, 0.3
    ssm = jssm.ARIMA((1, 1, 1)).state_space(
        {"arima.ar1": phi, "arima.ma1": theta, "arima.var": 2.0}
    )
    top = (1 + theta**2 + 2 * phi * theta) / (1 - phi**2)
    expected = 2 * np.array([[0, 0, 0], [0, top, theta], [0, theta, theta**2]])
    np.testing.assert_allclose(ssm.initial_cov, expected, rtol=1e-13)
    np.testing.assert_array_equal(ssm.diffuse, [[1], [0], [0]])


@pytest.mark.parametrize(("kind", "sign"), [(Stationary, -1), (Invertible, 1)])
def test_any_free_numbers_put_the_roots_outside_the_unit_circle(kind, sign):
    group = kind(("a", "b", "c", "d"))
    for free in np.random.default_rng(0).uniform(-1.5, 1.5, (200, 4)):
        coefficients = group.constrain(free, 1.0)
        assert np.abs(np.roots([1, *sign * coefficients])).max() < 1
        np.testing.assert_allclose(group.unconstrain(coefficients, 1.0), free, atol=1e-7)


def test_a_system_built_in_32_bit_mode_from_python_numbers_is_not_rounded():
    with jax.enable_x64(False):
        ssm = jssm.ARIMA((1, 0, 0)).state_space({"arima.ar1": 0.3, "arima.var": 1.0})
    assert ssm.initial_cov[0, 0] == pytest.approx(1 / 0.91, rel=1e-14)


def test_a_nonstationary_coefficient_is_refused():
    with pytest.raises(ValueError, match=r"arima\.ar1.*stationary"):
        jssm.ARIMA((1, 0, 0)).state_space({"arima.ar1": 1.0, "arima.var": 1.0})


@pytest.mark.parametrize(
    ("arguments", "name"),
    [(((1, 1),), "order"), (((1, -1, 0),), "order"), (((0, 1, 1), (0, 1, 1, 1)), "seasonal")],
)
def test_bad_orders_are_named(arguments, name):
    with pytest.raises(ValueError, match=name):
        jssm.ARIMA(*arguments)
