"""The stationary start."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jssm
from tests.systems import arma, cycle, polynomial, random_system, structural

AR = structural(arma([0.5], [], 2.0)).replace(state_intercept=[3.0])


def autoregression(phi):
    return jssm.stationary_start(AR.replace(transition=phi * np.ones((1, 1))))


def test_mean_and_covariance_solve_their_equations():
    ssm = random_system(0, varying=False)[0]
    T, R = 0.8 * ssm.transition, ssm.selection
    start = jssm.stationary_start(ssm.replace(transition=T))
    P = np.linalg.solve(np.eye(9) - np.kron(T, T), (R @ ssm.state_cov @ R.T).ravel())
    assert_allclose(start.initial_cov, P.reshape(3, 3), rtol=1e-12)
    assert_allclose(start.initial_mean, np.linalg.solve(np.eye(3) - T, ssm.state_intercept))
    assert start.diffuse.shape == (3, 0)


@pytest.mark.parametrize("phi", [0.0, -0.9, 1 - 1e-6, 1 - 1e-9, 1 - 1e-12, -1 + 1e-12])
def test_a_root_near_the_unit_circle_is_accurate(phi):
    start = autoregression(phi)
    assert_allclose(start.initial_cov, 2 / ((1 - phi) * (1 + phi)), rtol=1e-8)
    assert_allclose(start.initial_mean, 3 / (1 - phi), rtol=1e-12)


@pytest.mark.parametrize("phi", [0.0, 0.6])
def test_first_and_second_derivatives_have_their_closed_forms(phi):
    def moments(phi):
        start = autoregression(phi)
        return jax.numpy.stack([start.initial_mean[0], start.initial_cov[0, 0]])

    first = [3 / (1 - phi) ** 2, 4 * phi / (1 - phi**2) ** 2]
    second = [6 / (1 - phi) ** 3, (4 + 12 * phi**2) / (1 - phi**2) ** 3]
    assert_allclose(jax.jit(jax.jacrev(moments))(phi), first, rtol=1e-12)
    assert_allclose(jax.jit(jax.hessian(moments))(phi), second, rtol=1e-12)


def test_an_intercept_of_2_and_a_coefficient_of_a_half_give_the_mean_4_and_its_gradient():
    def mean(c, phi):
        ssm = AR.replace(state_intercept=[c], transition=[[phi]])
        return jssm.stationary_start(ssm).initial_mean[0]

    value, gradient = jax.jit(jax.value_and_grad(mean, (0, 1)))(2.0, 0.5)
    assert_allclose([value, *gradient], [4, 2, 8], rtol=1e-14)


@pytest.mark.parametrize(
    "component",
    [arma([1.0], []), arma([-1.01], []), arma([1.5, -0.5], []), cycle(7, 1.0), cycle(12, 1.0)],
    ids=["unit root", "explosive", "hidden unit root", "weekly cycle", "monthly cycle"],
)
def test_a_root_on_or_outside_the_unit_circle_is_refused(component):
    with pytest.raises(ValueError, match="transition has a root of modulus 1"):
        jssm.stationary_start(structural(component))
    assert np.isnan(jax.jit(jssm.stationary_start)(structural(component)).initial_cov).all()


def test_other_states_keep_their_start():
    ssm = structural(polynomial(1.0), arma([0.5], [], 3.0), polynomial(1.0))
    ssm = ssm.replace(initial_mean=[1, 2, 3], initial_cov=np.diag([0, 0, 7]), diffuse=np.eye(3, 2))
    start = jssm.stationary_start(ssm, [1])
    assert_array_equal(start.diffuse, np.eye(3, 1))
    assert_allclose(start.initial_mean, [1, 0, 3])
    assert_allclose(start.initial_cov, np.diag([0, 4, 7]))


def test_states_driven_by_others_are_refused():
    ssm = structural(polynomial(1.0, 1.0)).replace(transition=[[0.5, 1], [0, 1]])
    with pytest.raises(ValueError, match="other states drive"):
        jssm.stationary_start(ssm, [0])


@pytest.mark.parametrize("states", [[1], [-1], [0.5], [True]])
def test_bad_positions_are_named(states):
    with pytest.raises(ValueError, match="states must list positions"):
        jssm.stationary_start(AR, states)
