"""The worked examples of Durbin and Koopman's chapter 5 and of Koopman (1997)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jssm
from tests.systems import arma, cycle, polynomial, seasonal, structural, with_gaps

H, Q_LEVEL, Q_SLOPE = 1.7, 0.6, 0.3
TREND = structural(polynomial(H * Q_LEVEL, H * Q_SLOPE), noise=H)
Y = np.array([2.5, -1.0, 4.0])
PAIRS, THETA = np.array([[2.0, -3.0], [1.0, 0.5]]), 0.4


def assert_predicts(result, t, mean, finite, diffuse=0.0):
    """t counts from 1, as in print."""
    assert_allclose(result.predicted_mean[t - 1], mean, atol=1e-12, rtol=0)
    assert_allclose(result.predicted_finite_cov[t - 1], finite, atol=1e-12, rtol=0)
    assert_allclose(result.predicted_diffuse_cov[t - 1], diffuse, atol=1e-12, rtol=0)


def test_local_level_starts_from_its_first_observation():
    result = jssm.filter(structural(polynomial(H * Q_LEVEL), noise=H), Y)
    assert_predicts(result, 2, Y[0], H * (1 + Q_LEVEL))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["exact", "multivariate", "square_root", "augmented"])
def test_local_linear_trend_of_section_5_6_1(method):
    result = jssm.filter(TREND, Y, method=method)
    if method != "augmented":
        assert_predicts(result, 2, [Y[0], 0], H * np.diag([1 + Q_LEVEL, Q_SLOPE]), np.ones((2, 2)))
    cross = 3 + Q_LEVEL + Q_SLOPE
    P3 = np.array([[5 + 2 * Q_LEVEL + Q_SLOPE, cross], [cross, 2 + Q_LEVEL + 2 * Q_SLOPE]])
    assert_predicts(result, 3, [2 * Y[1] - Y[0], Y[1] - Y[0]], H * P3)


def test_local_linear_trend_with_its_second_observation_missing():
    cross = 1 + Q_LEVEL / 2 + 1.25 * Q_SLOPE
    P4 = [
        [2.5 + 1.5 * Q_LEVEL + 1.25 * Q_SLOPE, cross],
        [cross, (1 + Q_LEVEL) / 2 + 2.25 * Q_SLOPE],
    ]
    result = jssm.filter(TREND, with_gaps(Y, 1))
    assert_predicts(result, 4, [1.5 * Y[2] - Y[0] / 2, (Y[2] - Y[0]) / 2], H * np.array(P4))


def test_augmented_filter_gives_the_s_matrix_of_section_5_7_4():
    estimate = jssm.initial_estimate(TREND, Y[:2])
    S = np.array([[2 + Q_LEVEL, 1], [1, 1]]) / (H * (1 + Q_LEVEL))
    assert_allclose(np.linalg.inv(estimate.cov), S, rtol=1e-12)
    assert_allclose(estimate.mean, [Y[0], Y[1] - Y[0]], rtol=1e-12)


def test_arma_1_1_start_of_section_5_6_2():
    phi, theta = 0.8, -0.3
    Z, T, _ = arma([phi], [theta])
    ssm = jssm.StateSpace(
        design=Z, obs_cov=[[0]], transition=T, state_cov=[[H]], selection=[[1], [theta]]
    )
    Q0 = [[(1 + theta**2 + 2 * phi * theta) / (1 - phi**2), theta], [theta, theta**2]]
    assert_allclose(jssm.stationary_start(ssm).initial_cov, H * np.array(Q0), rtol=1e-13)


@pytest.mark.exhaustive
@pytest.mark.parametrize("d", [1, 2])
def test_arima_of_section_5_6_3_has_the_likelihood_of_its_differences(d):
    _, block, Q = arma([0.5, -0.2], [0.4], H)
    T, state_cov = np.triu(np.ones((d + 2, d + 2))), np.pad(Q, (d, 0))
    T[:d, -1], T[d:, d:] = 0, block
    ssm = jssm.StateSpace(design=T[:1], obs_cov=[[0]], transition=T, state_cov=state_cov)
    ssm = jssm.stationary_start(ssm, [d, d + 1])
    assert_allclose(ssm.diffuse, np.eye(d + 2, d))

    y = np.random.default_rng(0).normal(size=10).cumsum()
    w = np.diff(y, d)
    Q0 = np.linalg.solve(np.eye(4) - np.kron(block, block), Q.ravel()).reshape(2, 2)
    lags = np.abs(np.subtract.outer(np.arange(len(w)), np.arange(len(w))))
    cov = np.array([(np.linalg.matrix_power(block, k) @ Q0)[0, 0] for k in lags[0]])[lags]
    deviance = np.linalg.slogdet(cov)[1] + w @ np.linalg.solve(cov, w)
    assert_allclose(jssm.loglik(ssm, y), -(10 * np.log(2 * np.pi) + deviance) / 2, rtol=1e-12)


def test_constant_with_ar_1_errors_of_section_5_6_4():
    phi = 0.7
    ssm = structural(polynomial(0.0), stationary=arma([phi], [], H), noise=0.0)
    P2 = H / (1 - phi**2) * np.array([[1, -phi], [-phi, 1]])
    assert_predicts(jssm.filter(ssm, Y), 2, [Y[0], 0], P2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["exact", "multivariate"])
def test_common_level_has_a_nonsingular_diffuse_innovation_variance(method):
    ssm = jssm.StateSpace(
        design=[[1, 0], [THETA, 1]],
        obs_cov=np.eye(2),
        transition=np.eye(2),
        state_cov=np.diag([Q_LEVEL, 0]),
    )
    result, (y1, y2) = jssm.filter(ssm, PAIRS, method=method), PAIRS[0]
    assert_allclose(result.innovation[0], PAIRS[0])
    assert_allclose(result.forecast_finite_cov[0], np.eye(2))
    assert_allclose(result.forecast_diffuse_cov[0], [[1, THETA], [THETA, 1 + THETA**2]])
    P2 = [[1 + Q_LEVEL, -THETA], [-THETA, 1 + THETA**2]]
    assert_predicts(result, 2, [y1, y2 - THETA * y1], P2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["exact", "multivariate"])
def test_restricted_common_level_has_a_singular_diffuse_innovation_variance(method):
    ssm = jssm.StateSpace(
        design=[[1], [THETA]], obs_cov=np.eye(2), transition=[[1]], state_cov=[[Q_LEVEL]]
    )
    result, phi = jssm.filter(ssm, PAIRS, method=method), 1 / (1 + THETA**2)
    assert result.diffuse_rank.tolist() == [1, 0]
    assert_allclose(result.forecast_diffuse_cov[0], [[1, THETA], [THETA, THETA**2]])
    assert_predicts(result, 2, phi * PAIRS[0] @ [1, THETA], phi + Q_LEVEL)


def bivariate(Z, T, Q):
    Z, T, Q = (np.kron(np.eye(2), block) for block in (Z, T, Q))
    return jssm.StateSpace(design=Z, obs_cov=np.eye(2), transition=T, state_cov=Q)


ONE = with_gaps(np.ones(15), [1, 3, 5, 9])
TWO = with_gaps(np.ones((5, 2)), (1, 0), ([0, 2], 1))
SLOPE = polynomial(1.0, 1.0)
TABLE_2 = {
    2: (structural(SLOPE), ONE, "101000000000000", "211000000000000"),
    3: (structural(SLOPE, seasonal(4, 1.0)), ONE, "101010010000010", "544332221111110"),
    5: (
        structural(SLOPE, stationary=cycle(8, 1.0, 0.9)),
        ONE,
        "101000000000000",
        "211000000000000",
    ),
    6: (bivariate(*polynomial(1.0)), TWO, "11000", "21000"),
    7: (bivariate(*SLOPE), TWO, "11110", "43210"),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", TABLE_2)
def test_rank_patterns_of_koopmans_table_2(model):
    ssm, y, *printed = TABLE_2[model]
    of_f, of_p = ([int(digit) for digit in row] for row in printed)
    result = jssm.filter(ssm, y)
    assert jssm.plan(ssm, y).diffuse_rank.tolist() == of_f
    assert result.diffuse_rank.tolist() == of_f
    assert np.linalg.matrix_rank(np.asarray(result.predicted_diffuse_cov[:-1])).tolist() == of_p
