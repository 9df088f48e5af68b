"""Default arguments on inputs where an early collapse or an absolute threshold goes wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jssm
from tests.comparison import FILTERED, SMOOTHED, along, assert_matches
from tests.hard_inputs import HARD, UNIDENTIFIED, N, faded_slope
from tests.oracle import derivative, oracle
from tests.systems import observe, polynomial, regressors, structural

INPUTS = HARD | UNIDENTIFIED | {"slow_harmonics": lambda: HARD["slow_harmonics"](n=200)}


@pytest.mark.exhaustive(after=1)
@pytest.mark.parametrize("name", INPUTS)
def test_likelihood_smoother_and_score_match_the_oracle(name):
    ssm, y = INPUTS[name]()
    result, expected = jssm.smooth(ssm, y), oracle(ssm, y)
    assert result.status == (jssm.Status.OK if name in HARD else jssm.Status.UNIDENTIFIED)
    assert_allclose(result.loglik, expected.loglik, rtol=1e-7)
    assert_matches(result, expected, SMOOTHED, 1e-6, np.nanstd(y))
    score = vars(jssm.score(ssm, y))
    for field in ("obs_cov", "state_cov"):
        direction = {field: getattr(ssm, field)}
        assert_allclose(along(score, direction), derivative(ssm, y, direction), 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("name", "route"),
    [("tiny_units", "exact"), ("huge_regressor", "exact"), ("timestamp_regressor", "augmented")],
)
def test_auto_leaves_the_fast_route_only_for_lost_digits(name, route):
    assert jssm.smooth(*HARD[name]()).method == route


def test_a_named_route_refuses_what_it_cannot_answer():
    with pytest.raises(FloatingPointError, match="method='auto'"):
        jssm.smooth(*HARD["timestamp_regressor"](), method="exact")


@pytest.mark.exhaustive
def test_no_route_answers_where_a_regressor_varies_only_in_its_last_digits():
    with pytest.raises(FloatingPointError):
        jssm.smooth(*HARD["timestamp_regressor"](start=1.7e12, step=1.0))


def test_identified_results_stay_accurate_beside_collinear_timestamps():
    time = 1.7e9 + 60.0 * np.arange(N)
    ssm = structural(polynomial(0.5), regressors(time, 2 * time))
    y = observe(ssm, N)
    assert_matches(jssm.smooth(ssm, y), oracle(ssm, y), SMOOTHED, 1e-7)


@pytest.mark.exhaustive
def test_a_forecast_has_infinite_variance_at_every_diffuse_step():
    result = jssm.filter(*INPUTS["slow_harmonics"]())
    assert np.flatnonzero(np.isinf(result.forecast_cov)).tolist() == list(range(8))


@pytest.mark.exhaustive
def test_auto_keeps_the_exact_route_where_the_augmented_one_would_lose_a_direction():
    ssm, y = faded_slope()
    result, expected = jssm.filter(ssm, y), oracle(ssm, y, smooth=False, digits=250)
    assert_allclose(result.loglik, expected.loglik, rtol=1e-12)
    assert_matches(result, expected, FILTERED, 1e-9)


@pytest.mark.parametrize("method", ["auto", "exact", "square_root"])
def test_smoothing_back_to_a_state_that_has_faded_is_refused(method):
    with pytest.raises(FloatingPointError):
        jssm.smooth(*faded_slope(), method=method)


@pytest.mark.exhaustive
def test_the_augmented_route_refuses_where_it_would_lose_a_direction_that_has_decayed():
    ssm = jssm.StateSpace(
        design=[[1, 0]], obs_cov=[[1]], transition=[[1, 1], [0, 0.9]], state_cov=np.eye(2)
    )
    y = np.append(np.full(1000, np.nan), np.random.default_rng(0).normal(size=20))
    expected = oracle(ssm, y, smooth=False, digits=200).loglik
    assert jssm.loglik(ssm, y) == pytest.approx(expected, rel=1e-9)
    with pytest.raises(FloatingPointError):
        jssm.loglik(ssm, y, method="augmented")
