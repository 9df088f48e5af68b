"""The rank-one route that `loglik` takes by itself, and the cases that it must hand back."""

import jax
import numpy as np
import pytest

import jssm
from jssm.routes.differencing import rank_one_loglik
from tests.comparison import along
from tests.oracle import derivative, oracle
from tests.systems import (
    cycle,
    observe,
    polynomial,
    random_direction,
    seasonal,
    structural,
    with_gaps,
)

BASIC = structural(polynomial(0.5, 0.0), seasonal(4, 0.2)).replace(
    cross_cov=[[0.1], [0], [-0.05], [0], [0]],
    obs_intercept=[3.0],
    state_intercept=[0.1, 0.02, 0, 0.3, 0],
)
WAVES = structural(polynomial(0.1), cycle(7.3, 0.05, damping=0.9), noise=0.0)
Y = observe(BASIC, 40, delta=2.0)
PLAN = jssm.plan(BASIC, Y)
WANTED = ("obs_cov", "state_cov", "cross_cov", "selection", "obs_intercept", "state_intercept", "y")


def holds(ssm, y, plan=None):
    form = (plan or jssm.plan(ssm, y))._differencing
    return bool(rank_one_loglik(form, ssm, y.reshape(-1, 1), wanted=())[1])


@pytest.mark.parametrize("ssm", [BASIC, WAVES], ids=["whole numbers", "a damped cycle"])
def test_the_value_and_every_gradient_are_the_oracle_s(ssm):
    assert holds(ssm, Y)
    plan, direction = jssm.plan(ssm, Y), random_direction(ssm, Y, WANTED)

    def loglik(moved):
        fields = {name: value for name, value in moved.items() if name != "y"}
        return jssm.loglik(ssm.replace(**fields), moved["y"], plan=plan)

    value, grad = jax.value_and_grad(loglik)({n: getattr(ssm, n, Y) for n in WANTED})
    assert value == pytest.approx(oracle(ssm, Y, smooth=False).loglik, rel=1e-11)
    assert along(grad, direction) == pytest.approx(derivative(ssm, Y, direction), rel=1e-8)


@pytest.mark.exhaustive
def test_a_second_derivative_is_the_oracle_s():
    found = jax.grad(jax.grad(lambda h: jssm.loglik(BASIC.replace(obs_cov=[[h]]), Y)))(1.0)
    along_h = {"obs_cov": np.ones((1, 1))}
    assert found == pytest.approx(derivative(BASIC, Y, along_h, along_h), rel=1e-9)


@pytest.mark.exhaustive
def test_what_it_cannot_answer_goes_to_the_general_routes_under_jit():
    loglik = jax.jit(lambda ssm, y: jssm.loglik(ssm, y, plan=PLAN))
    damped = BASIC.replace(transition=BASIC.transition * [1, 0.9, 1, 1, 1])
    correlated = BASIC.replace(cross_cov=[[0.7], [0], [0], [0], [0]])
    for ssm, y in [(damped, Y), (correlated, Y), (BASIC, Y + 1e7)]:
        assert not holds(ssm, y, PLAN)
        assert loglik(ssm, y) == pytest.approx(oracle(ssm, y, smooth=False).loglik, rel=1e-9)
    negative = jax.tree.map(lambda field: -field if field is BASIC.obs_cov else field, BASIC)
    assert np.isnan([loglik(negative, Y), loglik(BASIC, with_gaps(Y, 20))]).all()


@pytest.mark.exhaustive
def test_a_long_fixed_trend_is_found_to_lose_digits():
    ssm = structural(polynomial(0.0, 0.0))
    y = observe(ssm, 3000)
    assert not holds(ssm, y)
    expected = oracle(ssm, y, smooth=False, digits=40).loglik
    assert jssm.loglik(ssm, y) == pytest.approx(expected, rel=1e-11)


@pytest.mark.exhaustive
def test_a_batch_gets_each_series_own_value():
    batch = np.stack([Y, 2 * Y, Y[::-1]])
    found = jax.vmap(lambda y: jssm.loglik(BASIC, y, plan=PLAN))(batch)
    expected = [oracle(BASIC, y, smooth=False).loglik for y in batch]
    np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.exhaustive
@pytest.mark.parametrize("ratio", [1.0, 1e-3, 1e-7, 0.0])
def test_a_long_local_level_is_the_oracle_s_whether_or_not_its_gain_settles(ratio):
    ssm = structural(polynomial(ratio))
    y = observe(ssm, 4000)
    expected = oracle(ssm, y, smooth=False, digits=40).loglik
    assert holds(ssm, y) or ratio < 1e-3
    assert jssm.loglik(ssm, y) == pytest.approx(expected, rel=1e-11)


def test_by_name_it_has_no_fallback():
    found = jax.jit(lambda y: jssm.loglik(BASIC, y, method="rank_one"))
    assert found(Y) == pytest.approx(oracle(BASIC, Y, smooth=False).loglik, rel=1e-11)
    assert np.isnan(found(with_gaps(Y, 20)))
    with pytest.raises(ValueError, match="no gaps"):
        jssm.loglik(BASIC, with_gaps(Y, 20), method="rank_one")
    with pytest.raises(FloatingPointError, match="method='auto'"):
        jssm.loglik(BASIC, Y + 1e7, method="rank_one")


@pytest.mark.parametrize("unit", [1e-120, 1.0, 1e120])
def test_the_rounding_estimate_does_not_depend_on_units(unit):
    y = unit * np.random.default_rng(0).normal(size=300)
    assert not holds(structural(polynomial(0, 0, 0, 0.0), noise=unit**2), y)
    assert holds(structural(polynomial(unit**2), noise=unit**2), y)
